"""The frames of a comparison: those to choose from, and those on which errors are measured."""

import logging
from dataclasses import dataclass

import numpy as np

from torchdpp.numerics.checks import real_number
from torchdpp.numerics.seeds import generator
from torchdpp.structures.pool import Pool, geometry_digest
from torchdpp.structures.reading import PoolLike, open_pool
from torchdpp.structures.splitting import split_by_group
from torchdpp.study.judging import Judging
from torchdpp.training.supervision import check_labels

MAX_NETWORK_ATOMS = 40_000  # Predicting more would take longer than training does.
log = logging.getLogger("torchdpp")


@dataclass(frozen=True)
class StudyFrames:
    """Labelled frames, split once for all trials.

    Attributes:
        pool: All frames of the user's pool.
        among: The indices of those that are not held out.
        validation: The held-out ones.
        test: More frames to transfer to.
        given: Frames that every model is trained on, beside its subset.
        labels_used: Which keys the labels were found under, in words.
        val_fraction: The share of each simulation set that is held out.
        seed: Of the split, and of the first trial.
    """

    pool: Pool
    among: np.ndarray
    validation: Pool
    test: Pool | None
    given: Pool | None
    labels_used: str
    val_fraction: float
    seed: int

    @property
    def held_out(self) -> list[Pool]:
        return [self.validation] if self.test is None else [self.validation, self.test]


def open_frames(
    pool: PoolLike,
    test: PoolLike | None,
    given: PoolLike | None,
    val_fraction: float,
    seed: int,
    judging: Judging,
) -> StudyFrames:
    """Read the frames, check their labels, and split them."""
    if not 0 < real_number("val_fraction", val_fraction) < 1:
        raise ValueError(f"val_fraction must be below 1, not {val_fraction}.")
    frames = open_pool(pool)
    if len(frames) < 4:
        raise ValueError(f"A comparison needs at least 4 frames, not {len(frames)}.")
    needed = ["energy", "forces"] if judging.forces else ["energy"]
    labels_used = check_labels(frames, needed, "pool")
    log.info(f"Labels: {labels_used}.")
    among, held_out = split_by_group(frames.groups, [val_fraction], seed)
    validation, elements = frames[held_out], frames.elements
    if judging.is_network:
        order = generator(seed, 7).permutation(len(validation))
        count = validation.atom_counts[order].cumsum().searchsorted(MAX_NETWORK_ATOMS) + 1
        validation = validation[np.sort(order[:count])]
    given_frames = None if given is None else open_pool(given)
    given_frames = given_frames or None
    if given_frames is not None:
        check_labels(given_frames, needed, "given")
        validation = _without_copies(validation, given_frames)
        elements += given_frames.elements
    test_frames = None if test is None else open_pool(test)
    if test_frames is not None:
        check_labels(test_frames, ["energy"], "test")
        if unseen := sorted(set(test_frames.elements) - set(elements)):
            raise ValueError(f"The test frames hold {', '.join(unseen)}, which the pool does not.")
    return StudyFrames(
        frames, among, validation, test_frames, given_frames, labels_used, val_fraction, seed
    )


def _without_copies(validation: Pool, given: Pool) -> Pool:
    """Every model is trained on the given frames, so none of them may measure its error."""
    trained_on = {geometry_digest(given[at : at + 1]) for at in range(len(given))}
    digests = [geometry_digest(validation[at : at + 1]) for at in range(len(validation))]
    is_new = np.array([digest not in trained_on for digest in digests])
    if not is_new.any():
        raise ValueError("Every validation frame is among the given ones.")
    if not is_new.all():
        log.info(f"{(~is_new).sum()} validation frames are among the given ones, and do not count.")
    return validation[is_new]
