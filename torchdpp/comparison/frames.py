"""The frames of a comparison: their labels, true or forecast by a teacher, and their split."""

import logging
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from ase import Atoms

from torchdpp.curation.settings import Curation
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.numerics.checks import real_number
from torchdpp.numerics.runs import first_to_reach
from torchdpp.numerics.seeds import generator
from torchdpp.potentials.names import load_teacher
from torchdpp.potentials.teacher import Predictions, SiteOutputs, Teacher, predict
from torchdpp.relabelling.stand_ins import FrameLabels, with_labels
from torchdpp.structures.matching import find_copies
from torchdpp.structures.pool import Pool, geometry_of, references_only, stand_in_mask, with_records
from torchdpp.structures.reading import PoolLike, open_pool
from torchdpp.structures.splitting import split_by_group
from torchdpp.structures.supervision import check_weighted_labels
from torchdpp.structures.writing import frame_text
from torchdpp.warning_classes import DataWarning

log = logging.getLogger("torchdpp")


class Forecast(Teacher):
    """Runs the teacher once. As a teacher itself, it repeats those predictions to the selectors.

    Attributes:
        pool: The user's, with the teacher's labels on the ``usable`` frames.
        usable: Indices of the frames that the teacher saw and did not find absurd.
        identity: What a comparison's folder knows the teacher by.
        has_fingerprint: Whether that settles its labels, as a mere name does not.
    """

    def __init__(self, pool: Pool, curation: Curation, store: FeatureStore, seed: int) -> None:
        assert curation.teacher is not None
        self._teacher, self._store = load_teacher(curation.teacher), store
        self.name, fingerprint = self._teacher.name, self._teacher.fingerprint()
        self.identity, self.has_fingerprint = fingerprint or self.name, bool(fingerprint)
        self._teacher.require_elements(pool)
        sample = _sample(pool, curation.shortlist, seed)
        self._predicted = predict(self._teacher, pool[sample], store)
        self._geometry = geometry_of(pool[sample])
        absurd = self._predicted.absurd(curation.max_force, curation.max_energy)
        for cause in absurd.values():
            log.info(f"Left out {cause}.")
        self.usable = np.delete(sample, list(absurd))
        self.pool = _labelled(pool, sample, self._predicted)

    def label(self, frames: Pool) -> Pool:
        """Other frames of the comparison, whose labels must come from the same model."""
        predicted = predict(self._teacher, frames, self._store)
        return _labelled(frames, np.arange(len(frames)), predicted)

    def predict(self, frames: Pool, device: torch.device) -> SiteOutputs:
        seen, numbers = self._predicted, self._predicted.frames.frame_numbers
        order = numbers.argsort()
        places = order[numbers[order].searchsorted(frames.frame_numbers)]
        atoms, counts = self._geometry.atoms_of(places), frames.atom_counts
        energies = torch.from_numpy((seen.energies[places] / counts).repeat(counts)).to(device)
        forces = torch.from_numpy(seen.forces[atoms]).to(device)
        return SiteOutputs(energies, forces, forces[:, :0])


def _sample(pool: Pool, atoms: int, seed: int) -> np.ndarray:
    if atoms == 0 or pool.atom_counts.sum() <= atoms:
        return np.arange(len(pool))
    sample = first_to_reach(atoms, generator(seed, 10).permutation(len(pool)), pool.atom_counts)
    log.info(f"The forecast uses a random {len(sample):,} of the {len(pool):,} frames.")
    return np.sort(sample)


def _labelled(pool: Pool, indices: np.ndarray, predicted: Predictions) -> Pool:
    """Within a forecast these labels play the part of true ones. They are never written."""
    forces = np.split(predicted.forces, predicted.frames.atom_counts.cumsum()[:-1])
    labels: dict[int, FrameLabels] = {
        index: {"energy": float(predicted.energies[place]), "forces": forces[place]}
        for place, index in enumerate(indices.tolist())
    }

    def text_of(index: int, atoms: Atoms) -> str:
        return frame_text(with_labels(atoms, labels.get(index, {}), "forecast"))

    return with_records(pool, (text_of(*entry) for entry in enumerate(pool)), keys={})


@dataclass(frozen=True)
class StudyFrames:
    """Labelled frames, split once for all trials.

    Attributes:
        pool: All frames of the user's pool.
        among: The indices of those that are not held out.
        validation: The held-out ones.
        copies: How many more were held out, but repeat a frame that may be trained on.
        test: More frames to transfer to.
        given: Frames that every model is trained on, beside its subset.
        labels_used: Which keys the labels were found under, in words.
        val_fraction: The share of each group that is held out.
        seed: Of the split, and of the first trial.
        forecast: Where the labels came from, if they are a teacher's.
    """

    pool: Pool
    among: np.ndarray
    validation: Pool
    copies: int
    test: Pool | None
    given: Pool | None
    labels_used: str
    val_fraction: float
    seed: int
    forecast: Forecast | None

    @property
    def held_out(self) -> list[Pool]:
        return [self.validation] if self.test is None else [self.validation, self.test]


def open_frames(
    pool: Pool,
    test: PoolLike | None,
    given: PoolLike | None,
    val_fraction: float,
    seed: int,
    forecast: Forecast | None,
    *,
    forces: bool,
    most_atoms: int | None,
) -> StudyFrames:
    """Read the frames, check their labels, and split them.

    The last two arguments say whether the judge needs forces, and how many atoms it can predict.
    """
    if not 0 < real_number("val_fraction", val_fraction) < 1:
        raise ValueError(f"val_fraction must be below 1, not {val_fraction}.")
    if forecast is None:
        references_only(pool, "pool")  # It warns of the others.
        usable = np.flatnonzero(~stand_in_mask(pool))
    else:
        pool, usable = forecast.pool, forecast.usable
    if len(usable) < 4:
        raise ValueError(f"A comparison needs at least 4 frames, not {len(usable)}.")
    frames, needed = pool[usable], ["energy", "forces"] if forces else ["energy"]
    if forecast is None:
        labels_used = check_weighted_labels(frames, needed, "pool")
    else:
        labels_used = f"model-labelled by {forecast.name}, for a forecast"
    log.info(f"Labels: {labels_used}.")
    among, held_out = split_by_group(frames.groups, [val_fraction], seed)
    validation, elements = frames[held_out], frames.elements
    if most_atoms is not None:
        order = generator(seed, 7).permutation(len(validation))
        sample = first_to_reach(most_atoms, order, validation.atom_counts)
        validation = validation[np.sort(sample)]
    given_frames = _other_frames(given, "given", forecast) or None
    if given_frames is not None:
        check_weighted_labels(given_frames, needed, "given")
        elements += given_frames.elements
    distinct = _without_copies(validation, given_frames, frames[among])
    test_frames = _other_frames(test, "test", forecast)
    if test_frames is not None:
        if len(test_frames) == 0:
            raise ValueError("There are no test frames with true labels.")
        check_weighted_labels(test_frames, ["energy"], "test")
        if unseen := sorted(set(test_frames.elements) - set(elements)):
            raise ValueError(f"The test frames hold {', '.join(unseen)}, which the pool does not.")
        parts = filter(None, [frames[among], given_frames])
        if seen := {index for part in parts for index in find_copies(test_frames, part)}:
            log.info(f"{len(seen):,} test frames may be trained on too, so their errors are low.")
    return StudyFrames(
        pool,
        usable[among],
        distinct,
        len(validation) - len(distinct),
        test_frames,
        given_frames,
        labels_used,
        val_fraction,
        seed,
        forecast,
    )


def _other_frames(source: PoolLike | None, role: str, forecast: Forecast | None) -> Pool | None:
    if source is None:
        return None
    frames = references_only(open_pool(source), role)
    return frames if forecast is None or len(frames) == 0 else forecast.label(frames)


def _without_copies(validation: Pool, given: Pool | None, candidates: Pool) -> Pool:
    """A model's error must not be measured on a structure that it may be trained on."""
    is_new = np.ones(len(validation), dtype=bool)
    if given is not None:
        is_new[list(find_copies(validation, given))] = False
        if not is_new.any():
            raise ValueError("Every validation frame is among the given ones.")
    is_unseen = is_new.copy()
    is_unseen[list(find_copies(validation, candidates))] = False
    if is_unseen.any():
        is_new = is_unseen
    else:
        message = (
            "Every validation frame has a copy among the frames to choose from, so the errors are "
            "too low. Remove the copies, which torchdpp inspect lists."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    if not is_new.all():
        log.info(
            f"{(~is_new).sum():,} validation frames are among the given ones or repeat a frame to "
            "choose from, and do not count."
        )
    return validation[is_new]
