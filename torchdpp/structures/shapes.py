"""What is worked out once for a frame, before it is laid on any number of others."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from torchdpp.structures.geometry import Geometry, lattice_steps, reduced_cell
from torchdpp.structures.neighbours import find_edges

NEIGHBOURS, MAX_CUTOFF = 12, 5.0  # that describe a site, and how far away they may be, in Å
PROBES = 8  # atoms on which a shift is tried before it is tried on all


class Shape:
    """One frame, with what is needed to lay others on it.

    Args:
        numbers: ``[atoms]``.
        positions: ``[atoms, 3]``.
        lattice: ``[periodic directions, 3]``.
        moments: ``[atoms, 3]``, if counterparts must have equal magnetic moments.
    """

    def __init__(
        self,
        numbers: np.ndarray,
        positions: np.ndarray,
        lattice: np.ndarray,
        moments: np.ndarray | None = None,
    ) -> None:
        self.numbers, self.positions, self.lattice = numbers, positions, lattice
        self.moments = np.zeros_like(positions) if moments is None else moments

    @cached_property
    def cell(self) -> np.ndarray:
        """``[3, 3]``: the shortest vectors that span the lattice, and then unit normals."""
        return reduced_cell(self.lattice)

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.cell)

    @cached_property
    def is_periodic(self) -> np.ndarray:
        """``[3]``: along which vectors of ``cell``."""
        return np.arange(3) < len(self.lattice)

    @cached_property
    def lattice_points(self) -> np.ndarray:
        """``[3^directions, 3]``: the origin and the lattice points around it."""
        return lattice_steps(len(self.lattice), 1) @ self.cell[self.is_periodic]

    @cached_property
    def lattice_lengths(self) -> np.ndarray:
        return np.sort(np.linalg.norm(self.lattice_points, axis=1))

    @cached_property
    def written_lengths(self) -> np.ndarray:
        """Those of the vectors of ``lattice``, except any that is longer than all of ``cell``."""
        lengths = np.linalg.norm(self.lattice, axis=1)
        longest = np.linalg.norm(self.cell[self.is_periodic], axis=1).max(initial=0)
        return lengths[lengths <= longest + 1e-9]

    @cached_property
    def offsets(self) -> np.ndarray:
        """``[atoms, 3]``: from the centre, in the directions that are not periodic."""
        normals = self.cell[~self.is_periodic]
        return (self.positions - self.positions.mean(axis=0)) @ normals.T @ normals

    @cached_property
    def shells(self) -> np.ndarray:
        """``[atoms, NEIGHBOURS]``: ascending distances in Å, with a mark of each element added."""
        return shells_of([self])[0]

    @cached_property
    def marks(self) -> np.ndarray:
        """``[atoms]``: a number in [0, 1) for each of the frame's elements."""
        elements = np.flatnonzero(np.bincount(self.numbers))
        return elements.searchsorted(self.numbers) / len(elements)

    @cached_property
    def sites(self) -> np.ndarray:
        """``[atoms, d]``: what an atom has in common with its counterpart in any copy."""
        radii = np.linalg.norm(self.offsets, axis=1)
        return np.column_stack([self.numbers, self.moments, radii, self.shells])

    @cached_property
    def sorted_sites(self) -> np.ndarray:
        return np.sort(self.sites, axis=0)

    @cached_property
    def probes(self) -> np.ndarray:
        """The atoms that are least like the others, such as those around a defect."""
        middle = self.sorted_sites[[(len(self.sites) - 1) // 2, len(self.sites) // 2]]
        oddness = np.square(self.sites - middle.mean(axis=0)).sum(axis=1)
        return np.argsort(-oddness, kind="stable")[:PROBES]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._in_box(self.positions), boxsize=self._box * self.is_periodic)

    @cached_property
    def _box(self) -> np.ndarray:
        return np.linalg.norm(self.cell, axis=1)

    def _in_box(self, points: np.ndarray) -> np.ndarray:
        fractions = points @ self.inverse
        # The remainder of a tiny negative number is one, which lies outside the box.
        return np.where(self.is_periodic, fractions % 1 % 1, fractions) * self._box

    def nearest_atoms(self, points: np.ndarray) -> np.ndarray:
        """The atom at each point, if there is one there."""
        return self._tree.query(self._in_box(points))[1]

    def images(self, gaps: np.ndarray) -> np.ndarray:
        """The lattice vector that each gap nearly is."""
        return ((gaps @ self.inverse).round() * self.is_periodic) @ self.cell


def shells_of(shapes: Sequence[Shape]) -> np.ndarray:
    """``[shapes, atoms, NEIGHBOURS]``: the ``shells`` of frames of one size, by one search."""
    count, cells = len(shapes[0].numbers), np.array([shape.cell for shape in shapes])
    pbc = np.array([shape.is_periodic for shape in shapes])
    numbers, positions, marks = (
        np.concatenate([getattr(shape, name) for shape in shapes])
        for name in ("numbers", "positions", "marks")
    )
    spheres = 1.6 * (abs(np.linalg.det(cells)) / count) ** (1 / 3)  # Each holds about 17 atoms.
    cutoffs = np.where(pbc.all(axis=1), spheres.clip(max=MAX_CUTOFF), MAX_CUTOFF)
    frames = Geometry(np.full(len(shapes), count), cells, pbc, numbers, positions)
    centres, neighbours, vectors = find_edges(frames, cutoffs.max(), any_order=len(shapes) > 1)
    lengths = np.sqrt(np.einsum("ex,ex->e", vectors, vectors)) + 0.2 * marks[neighbours]
    order = (2 * MAX_CUTOFF * centres + lengths).argsort()  # by centre, and then by length
    centres, lengths = centres[order], lengths[order]
    ranks = np.arange(len(centres)) - centres.searchsorted(np.arange(len(numbers)))[centres]
    is_near = ranks < NEIGHBOURS
    shells = np.full((len(numbers), NEIGHBOURS), np.inf)
    shells[centres[is_near], ranks[is_near]] = lengths[is_near]
    return np.minimum(shells.reshape(len(shapes), count, -1), cutoffs[:, None, None])
