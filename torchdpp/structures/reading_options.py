"""The options of ``torchdpp.read`` that need parsing: a cell and a range of frames."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypedDict

import numpy as np
from ase.geometry import cellpar_to_cell

CellLike: TypeAlias = float | str | Sequence[float] | Sequence[Sequence[float]] | np.ndarray
ALL_HEADS = "all"


class ReadingOptions(TypedDict, total=False):
    """The keyword arguments of :func:`read`."""

    format: str | None
    type_map: Sequence[str] | None
    energy_key: str | None
    forces_key: str | None
    stress_key: str | None
    skip_invalid: bool
    units: str | None
    cell: CellLike | None
    frames: slice | str | None
    head: str | None


def parse_cell(cell: CellLike) -> np.ndarray:
    """``[3, 3]``."""
    problem = (
        "cell must be one length, three lengths, three lengths and three angles, or the nine "
        f"numbers of three vectors, in Å and with a volume, not {cell!r}."
    )
    try:
        words = cell.replace(",", " ").split() if isinstance(cell, str) else cell
        numbers = np.array(words, dtype=float).ravel()
        if len(numbers) not in (1, 3, 6, 9) or (len(numbers) < 9 and (numbers <= 0).any()):
            raise ValueError
        vectors = numbers.reshape(3, 3) if len(numbers) == 9 else cellpar_to_cell(numbers)
    except (ValueError, TypeError, AssertionError):  # ASE asserts that the angles are possible.
        raise ValueError(problem) from None
    if not (np.isfinite(vectors).all() and abs(np.linalg.det(vectors)) > 0):
        raise ValueError(problem)
    return vectors


def parse_frames(frames: slice | str) -> slice:
    try:
        if not isinstance(frames, slice):
            start, stop, *step = (int(word) if word.strip() else None for word in frames.split(":"))
            frames = slice(start, stop, *step)
        if frames.indices(1)[2] < 0:
            raise ValueError
    except (ValueError, TypeError, AttributeError):
        raise ValueError(
            "frames must be START:STOP:STEP with a positive step, as in 1000: or ::10, "
            f"not {frames!r}."
        ) from None
    return frames


def range_of(frames: slice, count: Callable[[], int]) -> range:
    """The file is counted only if the slice is measured from its end."""
    is_from_end = min(frames.start or 0, frames.stop or 0) < 0
    return range(count() if is_from_end else 2**62)[frames]
