"""``torchdpp.relabel``: a whole pool's labels from a few true ones and a teacher."""

import logging
import os
import warnings
from itertools import chain
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.curation.settings import Caching, Curation
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.describers import Device
from torchdpp.potentials.names import ModelSource, load_teacher, model_file
from torchdpp.progress import Meter, Progress, meter_for
from torchdpp.relabelling.stand_ins import (
    FrameLabels,
    StandIns,
    make_stand_ins,
    true_labels,
    with_labels,
)
from torchdpp.storage.whole_files import written_together
from torchdpp.structures.formats.text import plain_name
from torchdpp.structures.labels import SOURCE_KEY, is_weight_key
from torchdpp.structures.matching import Match, Placement, find_copies
from torchdpp.structures.overwriting import check_no_label_is_lost, frames_in
from torchdpp.structures.pool import Pool, info_values, input_paths, references_only, with_records
from torchdpp.structures.reading import PoolLike, open_pool
from torchdpp.structures.supervision import check_labels, labelled_mask
from torchdpp.structures.writing import Target, check_target, frame_text, is_folder
from torchdpp.warning_classes import DataWarning

log = logging.getLogger("torchdpp")


def relabel(
    pool: PoolLike,
    given: PoolLike,
    teacher: ModelSource,
    output: str | os.PathLike[str] | None = None,
    *,
    max_force: float | None = None,
    max_energy: float | None = None,
    cache: Caching = False,
    device: Device = None,
    meter: Meter | None = None,
    progress: Progress | bool | None = False,
) -> Pool:
    """Correct a teacher on the true labels, and label the rest of the pool with it.

    The correction fades away from the true labels. The logger ``torchdpp`` gets the share of the
    pool that lies outside them, the error on held-out ones, and whether that holds for the pool.
    Arguments that are not listed here are those of :class:`Curation`.

    Args:
        pool: Paths, a ``Pool`` or a list of ``Atoms``. Its own labels are not used.
        given: The frames with true labels, in any of those forms. They need not be in the pool.
        teacher: A pretrained model's name, a checkpoint or an ASE calculator.
        output: An extended XYZ file for the frames that any trainer can learn from. For
            ``train.xyz``, those that lack an energy or forces go to ``train.set-aside.xyz``.
        progress: As for :func:`select_frames`.
        meter: For the command line's progress bars.

    Returns:
        Every frame of the pool, in order. Its ``label_source`` is ``"reference"`` if all its labels
        are from ``given``, and ``"model"`` otherwise. Stand-ins that cannot be trusted are absent.
        A ``label_novelty`` above one says that a frame is outside the true labels.
    """
    Curation(teacher=teacher, max_force=max_force, max_energy=max_energy)  # It checks the limits.
    frames, labelled = open_pool(pool), references_only(open_pool(given), "given")
    if len(frames) == 0 or len(labelled) == 0:
        raise ValueError("relabel needs frames in the pool, and given frames with true labels.")
    if output is not None:
        _check_output(output, frames, labelled, teacher)
    log.info(f"True labels: {check_labels(labelled, None, 'given')}.")
    labelled = labelled[labelled_mask(labelled)]
    store = FeatureStore(cache, device, meter_for(progress, meter))
    matches, is_used = _matches(frames, labelled)
    stand_ins = make_stand_ins(
        frames, labelled, load_teacher(teacher), store, max_force, max_energy, is_used
    )
    stand_ins.warn_of_gaps(frames, is_used)
    result = _relabelled(frames, labelled, matches, stand_ins)
    if output is not None:
        _write(result, Path(output))
    return result


def _matches(frames: Pool, labelled: Pool) -> tuple[dict[int, Match], np.ndarray]:
    """The given copy of each frame that has one, and which frames still need stand-ins."""
    # Of two given copies of a frame, one with an energy and forces is preferred.
    is_complete = labelled_mask(labelled, all)
    matches = {}
    for part in (np.flatnonzero(~is_complete), np.flatnonzero(is_complete)):
        for index, (place, placement) in find_copies(frames, labelled[part]).items():
            matches[index] = Match(int(part[place]), placement)
    needs_stand_ins = np.ones(len(frames), dtype=bool)
    needs_stand_ins[list(matches)] = [not is_complete[place] for place, _ in matches.values()]
    return matches, needs_stand_ins


def _relabelled(
    frames: Pool, labelled: Pool, matches: dict[int, Match], stand_ins: StandIns
) -> Pool:
    """Each frame with the true labels that are given for it, and stand-ins for the others."""

    def text_of(index: int, labels: FrameLabels) -> str:
        if index in matches:
            source, placement = labelled[matches[index][0]], matches[index][1]
            true = _placed_labels(source, placement)
            # A stand-in stress is left out rather than let it make a true frame model-labelled.
            if labels.keys() - true.keys() <= {"stress"}:
                return frame_text(_as_reference(frames[index], true, source))
            labels = labels | true
        return frame_text(stand_ins.on(frames[index], labels, index))

    texts = (text_of(*entry) for entry in enumerate(stand_ins.trusted(frames)))
    result = with_records(frames, texts, keys={})
    references = info_values(result, SOURCE_KEY).count("reference")
    log.info(
        f"{references:,} frames have true labels, and "
        f"{labelled_mask(result).sum() - references:,} are model-labelled."
    )
    if absent := len(labelled) - len({place for place, _ in matches.values()}):
        log.info(
            f"{absent:,} given frames are not in the pool, or repeat another. They corrected the "
            "teacher, but their labels are not in the result. Train on both files."
        )
    return result


def _placed_labels(source: Atoms, placement: Placement) -> FrameLabels:
    labels = true_labels(source)
    if "forces" in labels:
        labels["forces"] = placement.vectors(np.asarray(labels["forces"]))
    if "stress" in labels:
        labels["stress"] = placement.tensor(np.asarray(labels["stress"]))
    return labels


def _as_reference(atoms: Atoms, labels: FrameLabels, source: Atoms) -> Atoms:
    atoms = with_labels(atoms, labels, "reference")
    weights = {key: value for key, value in source.info.items() if is_weight_key(key)}
    atoms.info = weights | atoms.info
    return atoms


def _set_aside_path(output: Path) -> Path:
    stem = plain_name(output).stem
    return output.with_name(f"{stem}.set-aside{output.name.removeprefix(stem)}")


def _check_output(output: Target, frames: Pool, labelled: Pool, teacher: ModelSource) -> None:
    inputs = [*input_paths(frames), *input_paths(labelled), *filter(None, [model_file(teacher)])]
    if is_folder(output) or check_target(output, inputs, None) != "extxyz":
        raise ValueError(f"{output} must be extended XYZ, which keeps the labels' source.")
    aside = _set_aside_path(Path(output))
    check_target(aside, inputs, None)
    if aside.exists() and not _is_from_relabel(aside):
        raise ValueError(f"{aside} is in the way of the frames set aside. Choose another output.")
    for path in (output, aside):
        check_no_label_is_lost(path, chain(labelled, frames))


def _is_from_relabel(path: Path) -> bool:
    frames = frames_in(path)
    return frames is not None and None not in info_values(frames, SOURCE_KEY)


def _write(result: Pool, output: Path) -> None:
    """No weight or missing key keeps every trainer from a frame, so it must not be in the file."""
    is_whole = labelled_mask(result, all)
    if not is_whole.any():  # Forces alone can be trained on, if no frame has an energy.
        is_whole = np.array(["forces" in true_labels(atoms) for atoms in result])
    if not is_whole.any():
        raise ValueError(f"Every frame of the pool is absurd, so {output} was not written.")
    aside = _set_aside_path(output)
    if is_whole.all():
        result.write(output, "mace")
        aside.unlink(missing_ok=True)  # That of an earlier run would pass for this run's.
        return
    with written_together([output, aside]) as scratches:
        for scratch, mask in zip(scratches, (is_whole, ~is_whole), strict=True):
            result[mask].write(scratch, "mace")
    warnings.warn(
        f"{(~is_whole).sum():,} of the {len(result):,} frames lack an energy or forces, which some "
        f"trainers would take as zero. They are in {aside}, and not in {output}.",
        DataWarning,
        stacklevel=3,
    )
