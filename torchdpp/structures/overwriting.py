"""The rule for an output that is already there: it is replaced only if no label is lost."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.text import head_or_nothing
from torchdpp.structures.labels import KINDS
from torchdpp.structures.pool import Pool, stand_in_mask
from torchdpp.structures.reading import read
from torchdpp.structures.writing import Target

PREDICTED_KEY = "predicted_by"  # Marks the frames that ``predict`` writes.
_OUR_RECORD = re.compile(r'"format": "torchdpp-(jobs|learn|compare)"')
_SIGN_OF_LABELS = re.compile(r"(?i)energy\s*=|forces?:R:3")


def check_no_label_is_lost(path: Target, kept: Iterable[Atoms], advice: str = "") -> None:
    """Refuse to replace a file that holds the only copy of a label.

    Args:
        path: The output, which need not exist.
        kept: The frames that will be written there, and those of any input that stays on disk.
            They are looked at only if the file has labels, and only until all of those are found.
        advice: Another way out, as a sentence.
    """
    lost = frames_with_other_labels(labelled_frames_in(path), kept)
    if lost:
        count = "a labelled frame" if len(lost) == 1 else f"{len(lost):,} labelled frames"
        raise ValueError(
            f"{path} holds {count} that would be lost. Choose another name, or remove the file. "
            f"{advice}".strip()
        )


def labelled_frames_in(path: Target) -> list[Atoms]:
    """The frames with true labels in a file that may be anything, or may not be there."""
    file = Path(path)
    if not file.is_file() or file.stat().st_size == 0:
        return []
    head = head_or_nothing(file)
    if _OUR_RECORD.search(head):
        raise ValueError(f"{path} is the manifest of jobs or of a run. Choose another name.")
    frames = frames_in(file)
    if frames is None:
        if _SIGN_OF_LABELS.search(head):
            raise ValueError(
                f"{path} seems to hold labels, but cannot be read. Choose another name, or "
                "remove the file."
            )
        return []
    return [
        atoms
        for atoms in frames[~stand_in_mask(frames)]
        if PREDICTED_KEY not in atoms.info and _label_digests(atoms)
    ]


def frames_in(path: Target) -> Pool | None:
    """All that can be read without options and without a word, or ``None`` for no structures."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return read(Path(path), skip_invalid=True, head="all")
    except (ValueError, OSError):
        return None


def frames_with_other_labels(frames: list[Atoms], kept: Iterable[Atoms]) -> list[Atoms]:
    """Those of ``frames`` that have a label which none of ``kept`` has."""
    digests = [_label_digests(atoms) for atoms in frames]
    missing = set().union(*digests)
    if not missing:
        return []
    for atoms in kept:
        missing -= _label_digests(atoms)
        if not missing:
            break
    return [atoms for atoms, own in zip(frames, digests, strict=True) if own & missing]


def _label_digests(atoms: Atoms) -> set[tuple[str, ...]]:
    """A few digits of each label, which the order of atoms and a file's rounding leave alone."""
    results = getattr(atoms.calc, "results", {})
    problems = getattr(atoms.calc, "problems", {})
    formula = atoms.get_chemical_formula()
    digests: set[tuple[str, ...]] = set()
    for kind in KINDS:
        if results.get(kind) is not None:
            digests.add((formula, kind, f"{np.linalg.norm(results[kind]):.4f}"))
        elif kind in problems:  # Two keys disagree, say. The frame is then known by its positions.
            digests.add((formula, kind, f"{np.linalg.norm(atoms.positions):.4f}"))
    return digests
