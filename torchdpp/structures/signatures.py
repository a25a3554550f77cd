"""Signatures: lengths in Å that are equal for copies, and move about as little as the atoms do.

They find the few frames that one frame is worth laying on. They are computed for many frames at
once, since a small cell's work takes less time than NumPy's calls do.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from torchdpp.structures.geometry import lattice_steps, reduced_cell
from torchdpp.structures.shapes import Shape, shells_of

CHUNK_ATOMS, CHUNK_FRAMES = 2048, 256
KEPT_SHAPES = 1024
SHORTENINGS = 8


class Stack:
    """Frames of one formula and periodicity. Each is a row, and is made when it is asked for.

    Attributes:
        signatures: ``[rows, d]``.
        checksums: They are equal for frames that are written alike.
    """

    def __init__(self, makers: Sequence[Callable[[], Shape]]) -> None:
        self._makers, self.shape = makers, lru_cache(KEPT_SHAPES)(self._shape)
        self.checksums: list[int] = []
        self._known: list[tuple[np.ndarray, np.ndarray]] = []
        atoms = len(makers[0]().numbers) if makers else 1
        signatures, step = [], int(np.clip(CHUNK_ATOMS // atoms, 1, CHUNK_FRAMES))
        for start in range(0, len(makers), step):
            shapes = [make() for make in makers[start : start + step]]
            cells = _reduced_cells(np.array([shape.lattice for shape in shapes]))
            for shape, cell in zip(shapes, cells, strict=True):
                shape.cell = cell
            shells = shells_of(shapes)
            signatures.append(_signatures(shapes, cells, shells))
            self._known += zip(cells, shells.astype(np.float32), strict=True)
            self.checksums += map(_checksum, shapes)
        self.signatures = np.concatenate(signatures) if makers else np.zeros((0, 1))

    def crowded(self, reach: float) -> list[int]:
        """The rows whose signatures may be within ``reach`` of another's. No other has a copy."""
        distinct, kinds, counts = np.unique(
            self.signatures, axis=0, return_inverse=True, return_counts=True
        )
        gaps, _ = KDTree(distinct).query(distinct, [2], 1.0, np.inf, 2 * reach)
        return np.flatnonzero((np.isfinite(gaps[:, 0]) | (counts > 1))[kinds.ravel()]).tolist()

    def _shape(self, row: int) -> Shape:
        shape = self._makers[row]()
        shape.cell, shape.shells = self._known[row]
        return shape


def _reduced_cells(lattices: np.ndarray) -> np.ndarray:
    """``reduced_cell`` of each. In a crystal, a few sums of its vectors mostly give that."""
    if lattices.shape[1] < 3:
        return np.array([reduced_cell(lattice) for lattice in lattices])
    cells, every = lattices.astype(float), np.arange(len(lattices))
    for _ in range(SHORTENINGS):
        before = cells.copy()
        for axis in range(3):
            sums = cells[:, axis, None] + lattice_steps(2, 1) @ np.delete(cells, axis, axis=1)
            squares = np.square(sums).sum(axis=2)
            is_shorter = squares.min(axis=1) < (1 - 1e-9) * np.square(cells[:, axis]).sum(axis=1)
            cells[is_shorter, axis] = sums[every, squares.argmin(axis=1)][is_shorter]
        if not (has_changed := (cells != before).any(axis=(1, 2))).any():
            break
    for frame in np.flatnonzero(has_changed):
        cells[frame] = reduced_cell(cells[frame])
    return cells


def _signatures(shapes: list[Shape], cells: np.ndarray, shells: np.ndarray) -> np.ndarray:
    positions, directions = np.array([shape.positions for shape in shapes]), len(shapes[0].lattice)
    shells = shells[:, :, [0, 1, 3, 7, 11]]
    parts = [shells.min(axis=1), shells.mean(axis=1), shells.max(axis=1)]
    parts.append(np.sort(np.linalg.norm(cells, axis=2)))
    if directions < 3:
        offsets = (positions - positions.mean(axis=1, keepdims=True)) @ cells[:, directions:].mT
        spreads = np.linalg.svd(np.pad(offsets, [(0, 0), (0, 2), (0, 0)]), compute_uv=False)
        parts.append(spreads / positions.shape[1] ** 0.5)
    if directions > 0:
        parts.append(_diffraction(shapes, cells, positions))
    return np.concatenate(parts, axis=1)


def _diffraction(shapes: list[Shape], cells: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The strength of the longest waves, which shows how defects and elements are arranged."""
    directions = len(shapes[0].lattice)
    steps = lattice_steps(directions, 2)
    waves = 2 * np.pi * steps[: len(steps) // 2] @ np.linalg.inv(cells).mT[:, :directions]
    # No wave outside these steps is as long as this, so the choice of cell does not matter.
    limits = 2 * np.pi * 3 / np.linalg.norm(cells[:, :directions], axis=2).max(axis=1)[:, None]
    shares = (np.linalg.norm(waves, axis=2) / limits).clip(max=1)
    marks = np.array([shape.marks for shape in shapes])
    scatterers = np.dstack([np.ones_like(marks), marks, [shape.moments for shape in shapes]])
    phases = (positions @ waves.mT).astype(np.float32)
    parts = (scatterers.mT @ wave(phases) / positions.shape[1] for wave in (np.cos, np.sin))
    powers = np.add.reduceat(sum(map(np.square, parts)), [0, 1, 2], axis=1)
    weights = np.dstack([(1 - shares) ** 4, (shares * (1 - shares)) ** 2])
    return np.sqrt(powers @ weights).reshape(len(shapes), -1) / limits


def _checksum(shape: Shape) -> int:
    arrays = (shape.numbers, shape.positions, shape.lattice, shape.moments)
    return hash(tuple(array.tobytes() for array in arrays))
