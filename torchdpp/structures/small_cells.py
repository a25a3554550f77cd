"""Neighbours in small frames, by one matrix product of each frame's atoms with their images.

Most frames of a pool are small, and a cell list then takes longer than ACE itself.
"""

import numpy as np

from torchdpp.structures.geometry import Geometry
from torchdpp.structures.limits import MIN_DISTANCE
from torchdpp.structures.neighbours import Edges, pool_edges
from torchdpp.structures.pool import Pool

MAX_IMAGES = 3000  # of all atoms of a frame. Beyond that, a cell list is faster.


def quickest_edges(pool: Pool, geometry: Geometry, first: int, cutoff: float) -> Edges:
    """What ``pool_edges`` gives, in another order. It suits chunks of a few thousand atoms."""
    edges = small_cell_edges(geometry, cutoff)
    return pool_edges(pool, geometry, first, cutoff) if edges is None else edges


def small_cell_edges(geometry: Geometry, cutoff: float) -> Edges | None:
    """``None`` if a frame is large or has two atoms in one place, which is for ``find_edges``."""
    owners, starts, cells = geometry.owners(), geometry.starts, geometry.complete_cells()
    inverses, periodic = np.linalg.inv(cells), geometry.pbc[owners]
    positions = geometry.positions - geometry.positions[starts[owners]]
    fractions = np.einsum("ax,axy->ay", positions, inverses[owners])
    wraps = np.floor(fractions) * periodic
    fractions -= wraps
    positions -= np.einsum("ax,axy->ay", wraps, cells[owners])

    # An image matters if it lies within the cutoff of the box around the frame's atoms.
    reach = cutoff * np.linalg.norm(inverses, axis=1)
    lowest = np.minimum.reduceat(fractions, starts[:-1]) - reach
    highest = np.maximum.reduceat(fractions, starts[:-1]) + reach
    first = np.ceil(lowest[owners] - fractions) * periodic
    copies = np.floor(highest[owners] - fractions) * periodic - first + 1
    totals = copies.prod(axis=1)
    if np.add.reduceat(totals, starts[:-1]).max() > MAX_IMAGES:
        return None
    atoms, images, originals = _images(positions, cells[owners], first, copies.astype(np.int64))
    bounds = atoms.searchsorted(starts)

    # The product of these two is the squared distance less the squared cutoff.
    left = np.column_stack([-2 * positions, np.ones(len(owners)), _squares(positions) - cutoff**2])
    right = np.vstack([images.T, _squares(images), np.ones(len(images))])
    found, row_starts = [], np.concatenate([[0], np.diff(bounds)[owners].cumsum()])
    selves = row_starts[:-1] - row_starts[starts[owners]] + originals - bounds[owners]
    for frame in range(len(geometry)):
        sites = slice(starts[frame], starts[frame + 1])
        is_near = (left[sites] @ right[:, bounds[frame] : bounds[frame + 1]] < 0).ravel()
        is_near[selves[sites]] = False
        found.append(is_near.nonzero()[0] + row_starts[sites.start])
    entries = np.concatenate(found)
    counts = np.diff(entries.searchsorted(row_starts))
    entries -= (row_starts[:-1] - bounds[owners]).repeat(counts)
    vectors = images.take(entries, axis=0)
    vectors -= positions.repeat(counts, axis=0)
    if len(vectors) and _squares(vectors).min() < MIN_DISTANCE**2:
        return None
    return Edges(np.arange(len(owners)).repeat(counts), atoms.take(entries), vectors)


def _images(
    positions: np.ndarray, cells: np.ndarray, first: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along each axis, an atom has so many ``copies``, of which the ``first`` has this shift.

    Returns:
        Each image's atom and position, and for each atom the image that is not shifted.
    """
    atoms = originals = np.arange(len(positions))
    for axis in range(3):
        counts = copies[atoms, axis]
        unshifted = counts.cumsum() - counts - first[atoms, axis].astype(np.int64)
        shifts = np.arange(counts.sum()) - unshifted.repeat(counts)
        steps = cells[atoms, axis].repeat(counts, axis=0)
        positions = positions.repeat(counts, axis=0) + shifts[:, None] * steps
        atoms, originals = atoms.repeat(counts), unshifted[originals]
    return atoms, positions, originals


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ax,ax->a", vectors, vectors)
