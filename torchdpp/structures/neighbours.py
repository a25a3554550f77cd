"""Neighbour lists, for cells of any size, slabs, molecules and lone atoms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import vesin
from ase.data import covalent_radii
from ase.geometry import minkowski_reduce

from torchdpp.structures.geometry import MAX_NEIGHBOURS, MIN_DISTANCE, Geometry
from torchdpp.structures.pool import Pool, geometry_chunks, geometry_of, place_of

MAX_IMAGES = 3000  # of all atoms of a frame. Beyond that, a cell list is faster than a product.


class Edges(NamedTuple):
    """Ordered pairs within the cutoff. Atoms are numbered through the frames."""

    centres: np.ndarray  # [edges]
    neighbours: np.ndarray  # [edges]
    vectors: np.ndarray  # [edges, 3], from the centre to the neighbour's image

    def take(self, rows: np.ndarray) -> "Edges":
        return Edges(*(part[rows] for part in self))

    def shortest(self, atoms: int, most: float) -> np.ndarray:
        """``[atoms]``: the length of each centre's shortest edge, or ``most`` if that is less."""
        lengths = np.full(atoms, most)
        np.minimum.at(lengths, self.centres, np.linalg.norm(self.vectors, axis=1))
        return lengths


def find_edges(
    geometry: Geometry,
    cutoff: float,
    place: Callable[[int], str] = "frame {}".format,
    *,
    any_order: bool = False,
) -> Edges:
    """Every search for neighbours comes through here.

    Args:
        geometry: Of a few thousand atoms, or of one large frame.
        cutoff: In Å.
        place: Names a frame in an error.
        any_order: Whether a frame's edges may come in an order that depends on the other frames.
            Many small frames are then searched faster, and sums differ in their last digits.
    """
    if any_order and (edges := _small_cell_edges(geometry, cutoff)) is not None:
        return edges
    cells, starts = geometry.complete_cells(), geometry.starts.tolist()
    for frame in np.flatnonzero(_images(cells, geometry.pbc, cutoff) > 1000).tolist():
        # A skewed cell has thin faces, but the same lattice may have a plump one.
        cells[frame] = minkowski_reduce(cells[frame], geometry.pbc[frame])[0]
    images = _images(cells, geometry.pbc, cutoff)
    for frame in np.flatnonzero(images * geometry.counts > MAX_NEIGHBOURS).tolist():
        positions = geometry.positions[starts[frame] : starts[frame + 1]]
        if _is_too_crowded(positions, cells[frame], geometry.pbc[frame], cutoff):
            raise ValueError(
                f"{place(frame)}: an atom has over {MAX_NEIGHBOURS:,} neighbours within "
                f"{cutoff:g} Å, which is the limit. Are the lengths in Å?"
            )
    search = vesin.NeighborList(cutoff=cutoff, full_list=True, n_threads=1)
    pairs, vectors = [np.zeros((0, 2), np.int64)], [np.zeros((0, 3))]
    for frame, periodic in enumerate(geometry.pbc.tolist()):
        positions = geometry.positions[starts[frame] : starts[frame + 1]]
        found, displacements = search.compute(positions, cells[frame], periodic, "PD")
        pairs.append(found.astype(np.int64, copy=False) + starts[frame])  # unsigned before 0.7
        vectors.append(displacements)
    centres, neighbours = np.concatenate(pairs).T
    edges = Edges(centres, neighbours, np.concatenate(vectors))
    squares = _squares(edges.vectors)
    if len(squares) and squares.min() < MIN_DISTANCE**2:
        atoms = np.sort([centres[squares.argmin()], neighbours[squares.argmin()]])
        at = int(geometry.owners()[atoms[0]])
        first, second = atoms - starts[at]
        raise ValueError(f"{place(at)}: atoms {first} and {second} are at the same position.")
    return edges


def pool_edges(
    pool: Pool, geometry: Geometry, first: int, cutoff: float, *, any_order: bool = False
) -> Edges:
    """The edges of a chunk of the pool that begins at frame ``first``."""
    return find_edges(
        geometry, cutoff, lambda frame: place_of(pool, first + frame), any_order=any_order
    )


def suggest_cutoff(pool: Pool) -> float:
    """Twice the usual nearest-neighbour distance of the largest element, within 4 to 6.5 Å."""
    sample = pool[:: -(-len(pool) // 200)]
    sample = sample[: max(1, int(sample.atom_counts.cumsum().searchsorted(20_000)))]
    geometry = geometry_of(sample)
    nearest = pool_edges(sample, geometry, 0, 4.0).shortest(len(geometry.numbers), 4.0)
    usual = max(np.median(nearest[geometry.numbers == z]) for z in np.unique(geometry.numbers))
    return round(float(np.clip(2.1 * usual, 4.0, 6.5)), 1)


def closest_approach(pool: Pool, reach: float, least_radius: float = 0.0) -> np.ndarray:
    """``[frames]``: the least distance over the sum of covalent radii, where below ``reach``.

    A radius below ``least_radius``, in Å, counts as that.
    """
    ratios = np.full(len(pool), np.inf)
    for span, geometry in geometry_chunks(pool, 20_000):
        radii = covalent_radii[geometry.numbers].clip(min=least_radius)
        edges = pool_edges(pool, geometry, span.start, 2 * reach * radii.max())
        sums = radii[edges.centres] + radii[edges.neighbours]
        frames = span.start + geometry.owners()[edges.centres]
        np.minimum.at(ratios, frames, np.linalg.norm(edges.vectors, axis=1) / sums)
    return ratios


def _spans(cells: np.ndarray, cutoff: float) -> np.ndarray:
    """``[..., 3]``: the cutoff over the distance between opposite faces."""
    return cutoff * np.linalg.norm(np.linalg.inv(cells), axis=-2)


def _images(cells: np.ndarray, pbc: np.ndarray, cutoff: float) -> np.ndarray:
    return np.where(pbc, 2 * _spans(cells, cutoff) + 1, 1).prod(axis=-1)


def _is_too_crowded(
    positions: np.ndarray, cell: np.ndarray, pbc: np.ndarray, cutoff: float
) -> bool:
    """A skewed cell's thin faces inflate the estimate, so it is judged by its plumpest form."""
    if _crowding(positions, cell, pbc, cutoff) <= MAX_NEIGHBOURS:
        return False
    return _crowding(positions, minkowski_reduce(cell, pbc)[0], pbc, cutoff) > MAX_NEIGHBOURS


def _crowding(positions: np.ndarray, cell: np.ndarray, pbc: np.ndarray, cutoff: float) -> float:
    """About the most neighbours that an atom has, from the fullest bin of the cutoff's size."""
    spans = _spans(cell, cutoff)
    fractions = positions @ np.linalg.inv(cell)
    fractions = np.where(pbc, fractions % 1, fractions - fractions.min(axis=0))
    fullest = np.unique((fractions / spans).astype(np.int64), axis=0, return_counts=True)[1].max()
    return float(4 * fullest * np.where(pbc, np.maximum(spans, 1), 1).prod())


def _small_cell_edges(geometry: Geometry, cutoff: float) -> Edges | None:
    """By one matrix product of each frame's atoms with their images.

    It gives ``None`` if a frame is large or has two atoms in one place.
    """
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
    atoms, images, originals = _shifted_copies(
        positions, cells[owners], first, copies.astype(np.int64)
    )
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


def _shifted_copies(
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
