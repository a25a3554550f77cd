"""The nearest of many points: exact among a few thousand, and by nearby cells among more."""

from typing import NamedTuple

import numpy as np

from torchdpp.numerics.seeds import generator

MAX_EXACT = 8192
CELL_SIZE, PROBED_CELLS = 384, 8
CLUSTERING_ROUNDS, CLUSTERED_PER_CELL = 3, 32
BLOCK_PAIRS = 2**18
SAME_POINT = 1e-4


class Barred(NamedTuple):
    """For each query, the references from ``start`` up to ``stop`` do not count."""

    start: np.ndarray
    stop: np.ndarray

    def of(self, queries: np.ndarray | slice) -> "Barred":
        return Barred(self.start[queries], self.stop[queries])


def nearest(
    queries: np.ndarray, references: np.ndarray, barred: Barred | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each query's distance to its nearest reference and that one's row, or infinity and -1.

    Among many references, one that is a little farther may be found instead. An equal one is
    always found, and no query's answer depends on the other queries.
    """
    rows = np.full(len(queries), -1)
    if len(references) and len(queries):
        kept = _without_repeats(references)
        if barred is not None:
            barred = Barred(kept.searchsorted(barred.start), kept.searchsorted(barred.stop))
        search = _among_all if len(kept) <= MAX_EXACT else _among_cells
        found = search(queries, references[kept], barred)
        rows = np.where(found < 0, -1, kept[found])
    distances = np.full(len(queries), np.inf)
    for start in range(0, len(queries), MAX_EXACT):
        block = start + np.flatnonzero(rows[start : start + MAX_EXACT] >= 0)
        distances[block] = np.linalg.norm(queries[block] - references[rows[block]], axis=1)
    return distances, rows


def _without_repeats(points: np.ndarray) -> np.ndarray:
    """Of equal points, as a perfect crystal has, the first and the last: one may be barred."""
    if len(points) <= CELL_SIZE:
        return np.arange(len(points))
    directions = generator(0).normal(size=(points.shape[1], 4)).astype(points.dtype)
    boxes = (points @ directions / SAME_POINT).round().astype(np.int64)
    keys = boxes @ generator(1).integers(2**62, size=4)
    firsts = np.unique(keys, return_index=True)[1]
    lasts = len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]
    return np.union1d(firsts, lasts)


def _among_all(queries: np.ndarray, references: np.ndarray, barred: Barred | None) -> np.ndarray:
    centre = references.mean(axis=0)  # Rounding grows with the distance from the origin.
    moved = references - centre
    # With a one appended to each query, its product with these is highest for the nearest.
    columns = np.vstack([moved.T, -0.5 * np.square(moved).sum(axis=1)])
    rows, step = np.empty(len(queries), np.int64), max(BLOCK_PAIRS // len(references), 64)
    places = np.arange(len(references), dtype=np.int32)
    for start in range(0, len(queries), step):
        block = slice(start, start + step)
        points = queries[block] - centre
        closeness = np.hstack([points, np.ones_like(points[:, :1])]) @ columns
        found = closeness.argmax(axis=1)
        if barred is not None:
            first, stop = (bound.astype(np.int32) for bound in barred.of(block))
            again = np.flatnonzero((first <= found) & (found < stop))
            is_barred = (places >= first[again, None]) & (places < stop[again, None])
            found[again] = np.where(is_barred, -np.inf, closeness[again]).argmax(axis=1)
        rows[block] = found
    if barred is not None:
        rows[(barred.start <= rows) & (rows < barred.stop)] = -1
    return rows


def _among_cells(queries: np.ndarray, references: np.ndarray, barred: Barred | None) -> np.ndarray:
    centres = _cell_centres(references)
    members = _grouped(_among_all(references, centres, None), len(centres))
    visitors = _grouped(_nearby_cells(queries, centres).ravel(), len(centres))
    squares, rows = np.full(len(queries), np.inf), np.full(len(queries), -1)
    for inside, visits in zip(members, visitors, strict=True):
        if len(inside) == 0:
            continue
        asking = visits // PROBED_CELLS
        here = None
        if barred is not None:
            here = Barred(*(inside.searchsorted(bound) for bound in barred.of(asking)))
        points, candidates = queries[asking], references[inside]
        found = _among_all(points, candidates, here)
        gaps = points - candidates[found]
        new = np.where(found < 0, np.inf, np.einsum("qd,qd->q", gaps, gaps))
        better = new < squares[asking]
        squares[asking[better]], rows[asking[better]] = new[better], inside[found[better]]
    if (lost := np.flatnonzero(rows < 0)).size:
        rows[lost] = _among_all(queries[lost], references, barred and barred.of(lost))
    return rows


def _cell_centres(points: np.ndarray) -> np.ndarray:
    """A few rounds of k-means on a sample."""
    count = len(points) // CELL_SIZE
    sample = points[generator(0).choice(len(points), CLUSTERED_PER_CELL * count, replace=False)]
    centres = sample[:count].copy()
    for _ in range(CLUSTERING_ROUNDS):
        for cell, inside in enumerate(_grouped(_among_all(sample, centres, None), count)):
            if len(inside):
                centres[cell] = sample[inside].mean(axis=0)
    return centres


def _nearby_cells(queries: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """``[queries, PROBED_CELLS]``."""
    halves, step = 0.5 * np.square(centres).sum(axis=1), max(BLOCK_PAIRS // len(centres), 1)
    cells = np.empty((len(queries), PROBED_CELLS), np.int32)
    for start in range(0, len(queries), step):
        remoteness = halves - queries[start : start + step] @ centres.T
        cells[start : start + step] = remoteness.argpartition(PROBED_CELLS)[:, :PROBED_CELLS]
    return cells


def _grouped(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """For each label below ``count``, the ascending places that have it."""
    order = labels.argsort(kind="stable")
    return np.split(order, np.bincount(labels, minlength=count).cumsum()[:-1])
