"""``torchdpp.inspect``: what is in a pool, what is repeated, covered or wrongly labelled."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from ase.data import chemical_symbols

from torchdpp.descriptors.cache import Caching, FeatureStore
from torchdpp.descriptors.describers import Device
from torchdpp.inspection.answers import answers_of
from torchdpp.inspection.report import explorer_of, inspection_report
from torchdpp.inspection.survey import Survey, survey
from torchdpp.potentials.names import ModelSource, load_teacher, model_file
from torchdpp.progress import Meter, Progress, meter_for
from torchdpp.reports.explorer import chemiscope_file
from torchdpp.reports.page import csv_text
from torchdpp.storage.whole_files import write_text, written_together
from torchdpp.structures.overwriting import check_no_label_is_lost
from torchdpp.structures.pool import Pool, geometry_of, has_key, input_paths, references_only
from torchdpp.structures.reading import PoolLike, open_pool
from torchdpp.structures.writing import check_own_files, frame_text
from torchdpp.warning_classes import DataWarning

REPORT, TABLE, STRUCTURES = "report.html", "frames.csv", "chemiscope.json.gz"
ATOMS = "novelty.extxyz"
FILES = (TABLE, REPORT, STRUCTURES, ATOMS)
OUR_MARK = TABLE, b"frame,group,novelty,"
FRAME_NUMBERS = ("duplicate_of", "nearest")  # These have -1 where there is no such frame.


@dataclass(frozen=True)
class Inspection:
    """What ``inspect`` found.

    Attributes:
        frames: The columns of ``frames.csv``. Where that is empty, a frame's number is -1 here,
            and any other number is NaN.
        findings: Each question, with its answer in sentences.
        atom_novelty: For each frame, ``[atoms]``: each atom's novelty. Above 1, it is not covered.
    """

    frames: dict[str, np.ndarray]
    findings: dict[str, list[str]]
    atom_novelty: list[np.ndarray]


@torch.no_grad()
def inspect(
    pool: PoolLike,
    output: str | os.PathLike[str] | None = None,
    *,
    given: PoolLike | None = None,
    teacher: ModelSource | None = None,
    cache: Caching = False,
    device: Device = None,
    progress: Progress | bool | None = False,
    meter: Meter | None = None,
) -> Inspection:
    """Look for absurd cells, copies, novel frames and wrong labels. Nothing is changed or removed.

    Args:
        pool: Paths, a ``Pool`` or a list of ``Atoms``, with or without labels.
        output: A folder for ``report.html``, ``frames.csv``, ``chemiscope.json.gz`` and
            ``novelty.extxyz``.
        given: Structures that are labelled already. Novelty is measured against them, or else
            against the rest of the pool. Their labels help to check the pool's.
        teacher: As for :class:`Curation`. Its predictions help to check the labels.
        cache: Keep the teacher's predictions on disk for the next run.
        device: Where the teacher runs.
        progress: As for :func:`select_frames`.
        meter: For the command line's progress bars.

    Returns:
        An object with ``frames``, the columns of ``frames.csv``; ``findings``, each question with
        its answer; and ``atom_novelty``, an array for each frame.

    Example:
        >>> from ase.build import bulk
        >>> pool = [bulk("Cu", a=3.6), bulk("Cu", a=3.7), bulk("Cu", a=3.6)]
        >>> inspect(pool).frames["duplicate_of"].tolist()
        [-1, -1, 0]
    """
    frames = open_pool(pool)
    known = None if given is None else references_only(open_pool(given), "given")
    if len(frames) == 0:
        raise ValueError("pool has no frames.")
    if known is not None and len(known) == 0:
        raise ValueError("given has no frames that count: it is empty, or all model-labelled.")
    if output is not None:
        inputs = input_paths(frames) + ([] if known is None else input_paths(known))
        inputs += filter(None, [model_file(teacher)])
        check_own_files(Path(output), FILES, inputs, "inspect", OUR_MARK)
        check_no_label_is_lost(Path(output) / ATOMS, [])
    model = None if teacher is None else load_teacher(teacher)
    with torch.autocast("cpu", enabled=False):
        store = FeatureStore(cache, device, meter_for(progress, meter))
        found = survey(frames, known, model, store)
        if model is not None and not found.own.labels.is_labelled.any():
            message = "The teacher is not used: it helps to check labels, and the pool has none."
            warnings.warn(message, DataWarning, stacklevel=2)
        atom_novelty = np.split(found.novelty.atoms, found.own.sites.starts[1:])
        inspection = Inspection(_columns(found), answers_of(found), atom_novelty)
        if output is not None:
            _write(Path(output), found, inspection)
    return inspection


def _write(folder: Path, found: Survey, inspection: Inspection) -> None:
    explorer = explorer_of(found, inspection.frames)
    structures, shown = chemiscope_file(explorer, found.novelty.atoms)
    page = inspection_report(found, explorer, inspection.findings, shown)
    folder.mkdir(parents=True, exist_ok=True)
    with written_together([folder / name for name in FILES]) as scratches:
        write_text(scratches[0], _frames_csv(inspection.frames))
        write_text(scratches[1], page)
        scratches[2].write_bytes(structures)
        _write_atom_novelty(scratches[3], found.own.pool, inspection.atom_novelty)


def _columns(survey: Survey) -> dict[str, np.ndarray]:
    own, scores, check = survey.own, survey.novelty, survey.check
    pool, numbers = own.pool, own.pool.frame_numbers
    known = numbers if survey.given is None else survey.given.pool.frame_numbers
    flags: list[list[str]] = [[] for _ in range(len(pool))]
    for name, mask in survey.flags.items():
        for frame in np.flatnonzero(mask).tolist():
            flags[frame].append(name)
    elements = own.sites.numbers[own.sites.starts + scores.atom]
    return {
        "frame": numbers,
        "group": np.array(pool.groups, dtype=object),
        "novelty": scores.frames,
        "duplicate_of": np.where(survey.copies.of < 0, -1, numbers[survey.copies.of]),
        "label_score": check.scores,
        "flags": np.array([" ".join(names) for names in flags], dtype=object),
        "formula": np.array(own.formulas, dtype=object),
        "atoms": pool.atom_counts,
        "volume_per_atom": survey.contents.volumes,
        "shortest_bond": survey.contents.shortest,
        "novel_atom": scores.atom,
        "novel_element": np.array(chemical_symbols, dtype=object)[elements],
        "atom_novelty": scores.of_atom,
        "nearest": np.where(scores.nearest < 0, -1, known[scores.nearest]),
        "energy_per_atom": own.labels.energies,
        "largest_force": own.largest_forces,
        "energy_error": check.energy_errors,
        "force_error": check.force_errors,
        "source": np.array(own.sources, dtype=object),
    }


def _frames_csv(columns: dict[str, np.ndarray]) -> str:
    """A cell is empty where there is no value."""
    cells = []
    for name, values in columns.items():
        is_missing = values < 0 if name in FRAME_NUMBERS else values != values
        cells.append(np.where(is_missing, "", values.astype(object)).tolist())
    return csv_text(list(columns), zip(*cells, strict=True))


def _write_atom_novelty(path: Path, pool: Pool, novelty: Sequence[np.ndarray]) -> None:
    """For OVITO: the frames without labels, with the column ``novelty``, and any ``id``."""
    frames, has_ids = geometry_of(pool), has_key(pool, "id")
    with path.open("w", encoding="utf-8", newline="") as file:
        for index, number in enumerate(pool.frame_numbers.tolist()):
            rows = slice(*frames.starts[index : index + 2])
            atoms = Atoms(frames.numbers[rows], frames.positions[rows])
            atoms.cell, atoms.pbc = frames.cells[index], frames.pbc[index]
            atoms.info["frame"] = number
            if has_ids:  # A dump's box need not begin at zero either.
                source = pool[index]
                atoms.info["Origin"] = source.get_celldisp().ravel()
                if "id" in source.arrays:
                    atoms.arrays["id"] = source.arrays["id"]
            atoms.arrays["novelty"] = novelty[index].round(3)
            file.write(frame_text(atoms))
