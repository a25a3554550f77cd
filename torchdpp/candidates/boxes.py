"""Periodic boxes around a centre, whose opposite faces hold atoms that are as alike as can be.

A crystal's own lattice vectors join its faces without a fault, so they are found first. Nothing
here knows of crystals, though, and in a liquid the same search finds the faces that fit best.
"""

import itertools
from typing import NamedTuple

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.spatial import KDTree
from scipy.special import softmax

from torchdpp.candidates.parents import SLAB_VACUUM
from torchdpp.candidates.surroundings import Surface, Surroundings
from torchdpp.numerics.seeds import Generator

VECTORS_TRIED, RANDOM_VECTORS, FACE_ATOMS = 1000, 60, 24
SAME_DIRECTION, VECTORS_OF_A_DIRECTION = np.cos(np.radians(18)), 2
IN_PLANE = 0.1  # the largest sine of the angle between a slab's vector and its surface
BOXES_TRIED = 120
SOFT_EDGE = 1.0  # Å, over which a body near a face goes from counting to not counting
OTHER_ELEMENT = 1e3  # Å, along a fourth axis, so that an atom is matched with its own element only

# What a box costs, beside its faces' mismatch, which goes from 0 to 1.
UNUSED_COST = 0.6  # for the share of max_atoms that is not used
NARROW_COST = 1.5  # for the share of the reach by which half the shortest vector falls short
THINNING_COST = 5.0  # for the share of its atoms that it must lose


class Box(NamedTuple):
    """It is filled from the Wigner-Seitz cell, which holds the points nearest to the centre.

    Attributes:
        vectors: ``[3, 3]``. The last of a slab goes through its vacuum.
        shortest: The length of the shortest lattice vector, in Å.
        shares: ``[bodies]``: how much of each is inside. In a crystal their sum is exact.
        beyond: ``[bodies]``: about twice how far each lies outside, in Å.
        cost: Lower is better.
    """

    vectors: np.ndarray
    shortest: float
    shares: np.ndarray
    beyond: np.ndarray
    cost: float


def boxes_around(ball: Surroundings, rng: Generator) -> list[Box]:
    """Boxes that are wide enough for the core and hold about ``max_atoms``. The best come first."""
    surface, faces = ball.surface, Faces(ball)
    if surface is None:
        side = (4 / 3 * np.pi) ** (1 / 3) * ball.reach
    else:
        side = _side_of_slab(ball, surface)
    vectors = _trial_vectors(ball, faces.origin, side, rng)
    vectors = faces.aligned(vectors)
    vectors = vectors[np.linalg.norm(vectors, axis=1) > 2 * ball.core]
    mismatches = faces.mismatches(vectors)
    best = _best_of_each_direction(vectors, mismatches)
    lattices = _lattices(vectors[best], mismatches[best], side, ball)
    boxes = [_box(lattice, ball, faces) for lattice in lattices]
    # Several sets of vectors may span one lattice.
    distinct = {round(box.cost, 3): box for box in boxes if box.shortest > 2 * ball.core}
    return [distinct[cost] for cost in sorted(distinct)]


def lattice_shifts(vectors: np.ndarray) -> np.ndarray:
    """``[..., 3^axes - 1, 3]``: from ``[..., axes, 3]`` vectors to those of the cells around."""
    steps = itertools.product((-1, 0, 1), repeat=vectors.shape[-2])
    return np.array([step for step in steps if any(step)]) @ vectors


class Faces:
    """How well the atoms on one side of the centre land on those of the other, when shifted."""

    def __init__(self, ball: Surroundings) -> None:
        self.ball, self.tolerance = ball, ball.spacing / 2
        self.origin = np.zeros(3)
        if ball.surface is not None:  # The faces of a slab are matched within the solid.
            normal, top, bottom = ball.surface
            self.origin = normal * min(max(top - 0.3 * ball.reach, (top + bottom) / 2), 0)
        self._places = KDTree(ball.positions)
        self._points = np.column_stack([ball.positions, OTHER_ELEMENT * ball.numbers])
        self._atoms = KDTree(self._points)

    def aligned(self, vectors: np.ndarray) -> np.ndarray:
        """A vector between two atoms has their vibrations in it, which a whole face averages."""
        atoms, is_there = self._face(-vectors / 2)
        gaps, fits = self.gaps(atoms, vectors[:, None])
        fits &= is_there
        return vectors + (gaps * fits[..., None]).sum(axis=1) / fits.sum(axis=1).clip(1)[:, None]

    def mismatches(self, vectors: np.ndarray) -> np.ndarray:
        """``[vectors]``, from 0 to 1. Two empty faces match."""
        sums, counts = np.zeros((2, len(vectors)))
        for shifts in (vectors, -vectors):
            atoms, is_there = self._face(-shifts / 2)
            sums += (self.misfits(atoms, shifts[:, None]) * is_there).sum(axis=1)
            counts += is_there.sum(axis=1)
        return sums / counts.clip(min=1)

    def misfits(self, atoms: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        gaps, fits = self.gaps(atoms, shifts)
        return np.where(fits, np.square(gaps / self.tolerance).sum(axis=-1), 1.0)

    def gaps(self, atoms: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each shifted atom to the nearest of its element, and whether there is one near."""
        points = self._points[atoms]
        points[..., :3] += shifts
        distances, found = self._atoms.query(points, distance_upper_bound=self.tolerance)
        fits = np.isfinite(distances)
        return self.ball.positions[np.where(fits, found, 0)] - points[..., :3], fits

    def _face(self, middles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radius = max(0.65 * self.ball.reach, 1.5 * self.ball.spacing)
        distances, atoms = self._places.query(
            self.origin + middles, FACE_ATOMS, distance_upper_bound=radius
        )
        return np.where(np.isfinite(distances), atoms, 0), np.isfinite(distances)


def _side_of_slab(ball: Surroundings, surface: Surface) -> float:
    """The side of a square slab that holds ``max_atoms``, and is nearly as thick as it is wide."""
    heights = ball.positions @ surface.normal
    areas = np.pi * (ball.distances**2 - heights**2)
    is_solid = _is_in_solid(heights, ball, surface)
    for side in ball.reach * np.geomspace(0.8, 1.8, 40):
        depth = max(0.5 * side, 0.8 * side - surface.top)
        if np.sum(is_solid & (heights > -depth) & (areas < side**2)) >= ball.max_atoms:
            break
    return max(float(side), 2.2 * ball.core)


def _is_in_solid(heights: np.ndarray, ball: Surroundings, surface: Surface) -> np.ndarray:
    """Whatever lies across the vacuum is left out."""
    return (surface.bottom - ball.core < heights) & (heights < surface.top + ball.core)


def _trial_vectors(
    ball: Surroundings, origin: np.ndarray, side: float, rng: Generator
) -> np.ndarray:
    """Those between like bodies on opposite sides of the centre, and a few for empty space."""
    near = np.flatnonzero(np.linalg.norm(ball.centroids - origin, axis=1) < 0.85 * side)
    first, second = np.meshgrid(rng.permutation(near)[:300], near)
    is_like = ball.kind_of[first] == ball.kind_of[second]
    starts, ends = ball.centroids[first[is_like]], ball.centroids[second[is_like]]
    vectors = (ends - starts)[np.linalg.norm(starts + ends - 2 * origin, axis=1).argsort()]
    random = rng.normal(size=(RANDOM_VECTORS, 3))
    if ball.surface is not None:
        normal = ball.surface.normal
        random -= np.outer(random @ normal, normal)
        vectors = vectors[abs(vectors @ normal) < IN_PLANE * np.linalg.norm(vectors, axis=1)]
    random *= (side * rng.uniform(0.9, 1.2, len(random)) / np.linalg.norm(random, axis=1))[:, None]
    lengths = np.linalg.norm(vectors, axis=1)
    vectors = vectors[(0.75 * side < lengths) & (lengths < 1.35 * side)]
    vectors *= np.sign(vectors @ rng.normal(size=3))[:, None]
    firsts = np.unique((3 * vectors / ball.spacing).round(), axis=0, return_index=True)[1]
    return np.concatenate([vectors[np.sort(firsts)[:VECTORS_TRIED]], random])


def _best_of_each_direction(vectors: np.ndarray, mismatches: np.ndarray) -> list[int]:
    """At a grain boundary all good vectors lie in its plane, but a box needs one across it."""
    directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    rivals = np.zeros(len(vectors))
    best: list[int] = []
    for at in mismatches.argsort(kind="stable").tolist():
        is_new = not best or np.linalg.norm(vectors[best] - vectors[at], axis=1).min() > 0.5
        if rivals[at] < VECTORS_OF_A_DIRECTION and is_new:
            best.append(at)
            rivals += abs(directions @ directions[at]) > SAME_DIRECTION
    return best


def _lattices(
    vectors: np.ndarray, mismatches: np.ndarray, side: float, ball: Surroundings
) -> np.ndarray:
    """``[lattices, axes, 3]``: the most promising sets of three vectors, or of two for a slab."""
    axes = 3 if ball.surface is None else 2
    order = np.indices([len(vectors)] * axes, dtype=np.int16).reshape(axes, -1)
    sets = order[:, (np.diff(order, axis=0) > 0).all(axis=0)].T
    crossed = np.cross(vectors[:, None], vectors)[sets[:, 0], sets[:, 1]]
    if axes == 3:
        sizes = abs((crossed * vectors[sets[:, 2]]).sum(axis=1)) / side**3
    else:
        sizes = np.linalg.norm(crossed, axis=1) / side**2
    fits = (sizes > 0.65) & (sizes < 1.1)
    sets, sizes = sets[fits], sizes[fits]
    shortest = np.linalg.norm(lattice_shifts(vectors[sets]), axis=2).min(axis=1)
    costs = mismatches[sets].mean(axis=1) + NARROW_COST * (1 - shortest / (2 * ball.reach))
    costs += UNUSED_COST * (1 - sizes).clip(min=0) + THINNING_COST * (sizes - 0.98).clip(min=0)
    return vectors[sets[costs.argsort(kind="stable")[:BOXES_TRIED]]]


def _box(lattice: np.ndarray, ball: Surroundings, faces: Faces) -> Box:
    if ball.surface is None:
        vectors = minkowski_reduce(lattice)[0]
    else:
        normal = np.cross(*lattice)
        normal *= np.sign(normal @ ball.surface.normal) / np.linalg.norm(normal)
        vectors = minkowski_reduce([*lattice, normal], [True, True, False])[0]
        vectors[2] = normal
    vectors[0] *= np.sign(np.linalg.det(vectors))
    shifts = lattice_shifts(vectors[: len(lattice)])
    shortest = float(np.linalg.norm(shifts, axis=1).min())

    # By how much each image's squared distance from the centre exceeds the body's own.
    further = 2 * ball.centroids @ shifts.T + np.square(shifts).sum(axis=1)
    shares = softmax(np.pad(-further, ((0, 0), (1, 0))) / (SOFT_EDGE * shortest), axis=1)[:, 0]
    beyond = -further.min(axis=1) / shortest
    sizes = ball.sizes[ball.kind_of]
    if ball.surface is not None:
        is_in_slab = _in_slab(ball.centroids @ vectors[2], shares, ball, ball.surface)
        shares, beyond = shares * is_in_slab, np.where(is_in_slab, beyond, np.inf)
        vectors[2] *= np.ptp(ball.positions[is_in_slab[ball.body_of]] @ vectors[2]) + SLAB_VACUUM

    at_faces = np.flatnonzero((abs(beyond) < ball.spacing)[ball.body_of])
    misfits = faces.misfits(at_faces, shifts[further.argmin(axis=1)[ball.body_of[at_faces]]])
    used = shares @ sizes / ball.max_atoms
    cost = misfits.sum() / max(len(misfits), 1) + NARROW_COST * (1 - shortest / (2 * ball.reach))
    cost += UNUSED_COST * max(1 - used, 0) + THINNING_COST * max(used - 1, 0)
    return Box(vectors, shortest, shares, beyond, cost)


def _in_slab(
    heights: np.ndarray, shares: np.ndarray, ball: Surroundings, surface: Surface
) -> np.ndarray:
    """``[bodies]``. The slab ends between two layers, with enough atoms and the right formula."""
    atoms = shares * ball.sizes[ball.kind_of]
    is_solid = _is_in_solid(heights, ball, surface) | (ball.nearest <= ball.core)
    downwards = np.flatnonzero(is_solid & (atoms > 0.01))
    downwards = downwards[np.argsort(-heights[downwards])]
    used = atoms[downwards].cumsum() / (ball.max_atoms + 0.5)
    bottoms = (heights[downwards[1:]] + heights[downwards[:-1]]) / 2
    can_end = (used[:-1] <= 1) & (bottoms < -ball.core)
    if used[-1] <= 1 or not can_end.any():
        return is_solid
    merits = -np.diff(heights[downwards]) / ball.spacing + 2 * used[:-1]
    if ball.composition is not None:
        kinds = np.eye(len(ball.sizes))[ball.kind_of[downwards]]
        counts = (shares[downwards, None] * kinds).cumsum(axis=0)[:-1]
        merits -= 2 * THINNING_COST * ball.composition.surplus(counts) / counts.sum(axis=1)
    bottom = bottoms[can_end][merits[can_end].argmax()]
    return is_solid & ((heights > bottom) | (ball.nearest <= ball.core))
