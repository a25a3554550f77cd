"""Laying one frame on another, which is the test behind every question in ``matching``.

Two frames are the same structure if one can be turned or mirrored, shifted, wrapped and reordered
so that, in the least-squares overlay, no atom and no cell vector is further than ``TOLERANCE`` from
its counterpart. Other vectors may span the same lattice, but a supercell is another structure.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from torchdpp.structures.geometry import lattice_steps
from torchdpp.structures.shapes import PROBES, Shape

TOLERANCE = 2e-3  # Å: above rounding to three decimals, and below any deliberate displacement
MAX_TRIALS = 4  # on all atoms: shifts for one rotation, and near misses in one block
BLOCK = 2048  # pairs of a rotation and a shift that are probed at once
IDENTITY = np.eye(3)


class Placement(NamedTuple):
    """How a copy lies on a frame. Its methods carry the copy's labels to that frame.

    Attributes:
        order: ``[atoms]``: where each atom of the frame is in the copy.
        rotation: ``[3, 3]``, orthogonal. The copy's row vectors times this are the frame's.
    """

    order: np.ndarray
    rotation: np.ndarray

    def vectors(self, vectors: np.ndarray) -> np.ndarray:
        """``[atoms, 3]``, such as forces."""
        return np.asarray(vectors)[self.order] @ self.rotation

    def tensor(self, tensor: np.ndarray) -> np.ndarray:
        """A stress or a virial, as ``[3, 3]`` or as six values in Voigt's order."""
        if np.shape(tensor) == (6,):
            return full_3x3_to_voigt_6_stress(self.tensor(voigt_6_to_full_3x3_stress(tensor)))
        return self.rotation.T @ np.reshape(tensor, (3, 3)) @ self.rotation


def reach_of(tolerance: float) -> float:
    """The most that a distance differs between copies. Rounded cell vectors add up in it."""
    return 2 * tolerance + 0.01


def overlay(frame: Shape, copy: Shape, tolerance: float = TOLERANCE) -> Placement | None:
    """How ``copy`` lies on ``frame``, or ``None`` if it is another structure.

    Where symmetry allows several placements, the one that turns and shifts least is given.
    """
    if frame.lattice.shape != copy.lattice.shape:
        return None
    if not np.array_equal(np.sort(frame.numbers), np.sort(copy.numbers)):
        return None
    if not (_has_lengths_of(frame, copy, tolerance) or _has_lengths_of(copy, frame, tolerance)):
        return None
    if _has_not_moved(frame, copy, tolerance):
        return Placement(np.arange(len(frame.numbers)), IDENTITY)
    placement = _search(frame, copy, tolerance)
    if placement is None and copy.moments.any():  # Turning every spin over changes nothing.
        flipped = Shape(copy.numbers, copy.positions, copy.lattice, -copy.moments)
        return _search(frame, flipped, tolerance)
    return placement


def _has_lengths_of(frame: Shape, other: Shape, tolerance: float) -> bool:
    """Whether the frame's lattice has vectors as long as the other's cell. This is quick."""
    gaps = abs(frame.lattice_lengths - other.written_lengths[:, None]).min(axis=1)
    return bool((gaps <= tolerance + 1e-9).all())


def _has_not_moved(frame: Shape, copy: Shape, tolerance: float) -> bool:
    if _longest(frame.lattice - copy.lattice) > tolerance:
        return False
    gaps = copy.positions - frame.positions
    gaps -= copy.images(gaps)
    return (
        _longest(gaps) <= 2 * tolerance
        and _longest(gaps - gaps.mean(axis=0)) <= tolerance
        and np.array_equal(frame.numbers, copy.numbers)
        and np.array_equal(frame.moments, copy.moments)
    )


def _search(frame: Shape, copy: Shape, tolerance: float) -> Placement | None:
    # The errors of a rounded cell add up in a distance, but an exact cell leaves a narrow margin.
    is_same_cell = abs(frame.lattice_lengths - copy.lattice_lengths).max() < 1e-6
    reach = 2 * tolerance + 1e-5 if is_same_cell else reach_of(tolerance)
    # Sorting can only bring two lists closer, so this quick test loses no copy.
    if abs(frame.sorted_sites - copy.sorted_sites).max() > reach:
        return None
    counterparts = _counterparts(frame, frame.probes[0], copy, reach)
    if len(counterparts) == 0:
        return None
    for rotations in _rotations(frame, copy, reach, max(BLOCK // len(counterparts), 1)):
        near_misses, rotations = 0, rotations[_keeps_cell(frame, copy, rotations, tolerance)]
        if len(rotations) == 0:
            continue
        for rotation, shift in _trials(frame, copy, rotations, counterparts, tolerance, reach):
            moved = frame.positions @ rotation.T + shift
            order = copy.nearest_atoms(moved)
            is_paired = len(np.unique(order)) == len(order)
            if not is_paired or abs(frame.sites - copy.sites[order]).max() > reach:
                continue
            images = copy.images(copy.positions[order] - moved)
            if placement := _fitted(frame, copy, Placement(order, rotation), images, tolerance):
                return placement
            if (near_misses := near_misses + 1) == MAX_TRIALS:
                break
    return None


def _counterparts(frame: Shape, atom: int, copy: Shape, reach: float) -> np.ndarray:
    """The atoms of the copy that this one may be."""
    return np.flatnonzero(abs(copy.sites - frame.sites[atom]).max(axis=1) <= reach)


def _rotations(frame: Shape, copy: Shape, reach: float, block: int) -> Iterator[np.ndarray]:
    """Blocks of those that bring a few vectors of the copy onto the frame's, smallest first."""
    if abs(_lattice_in(frame, copy, IDENTITY) - frame.cell[frame.is_periodic]).sum() <= 3 * reach:
        yield IDENTITY[None]
    ours, choices = _landmarks(frame, copy, reach)
    theirs = np.zeros((1, 0, 3))
    for count, (vector, options) in enumerate(zip(ours, choices, strict=True)):
        length = np.linalg.norm(vector)
        options = options[abs(np.linalg.norm(options, axis=1) - length) <= reach]
        wanted = np.linalg.norm(ours[:count] - vector, axis=1)
        found = np.linalg.norm(theirs[:, None] - options[:, None], axis=3)
        so_far, added = np.nonzero((abs(found - wanted) <= reach).all(axis=2))
        theirs = np.concatenate([theirs[so_far], options[added, None]], axis=1)
    left, _, right = np.linalg.svd(theirs.transpose(0, 2, 1) @ ours)
    rotations = left @ right
    if len(ours) < 3:  # Two vectors leave the handedness open.
        rotations = np.concatenate([rotations, (left * [1, 1, -1]) @ right])
    rotations = rotations[np.argsort(-np.trace(rotations, axis1=1, axis2=2), kind="stable")]
    yield from (rotations[start : start + block] for start in range(0, len(rotations), block))


def _landmarks(frame: Shape, copy: Shape, reach: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """Vectors that fix the frame's orientation, and for each the copy's vectors that it may be.

    They are those of the lattice, and where it has fewer than two, those to outlying atoms.
    """
    ours = list(frame.cell[frame.is_periodic])
    choices = [copy.lattice_points] * len(ours)
    remainders = frame.offsets
    while len(ours) < 2 and (length := _longest(remainders)) > TOLERANCE / 100:
        atom = int(np.linalg.norm(remainders, axis=1).argmax())
        ours.append(frame.offsets[atom])
        choices.append(copy.offsets[_counterparts(frame, atom, copy, reach)])
        axis = remainders[atom] / length
        remainders = remainders - np.outer(remainders @ axis, axis)
    return np.reshape(ours, (-1, 3)), choices


def _lattice_in(frame: Shape, copy: Shape, rotation: np.ndarray) -> np.ndarray:
    """The copy's counterparts of the frame's shortest lattice vectors, in the frame's axes."""
    return copy.images(frame.cell[frame.is_periodic] @ rotation.mT) @ rotation


def _keeps_cell(frame: Shape, copy: Shape, rotations: np.ndarray, tolerance: float) -> np.ndarray:
    """``[rotations]``: whether the cell's edges and diagonals are near enough to be worth a try."""
    steps = lattice_steps(len(frame.lattice), 1)
    limits = tolerance * abs(steps).sum(axis=1) + 1e-9
    is_near = np.zeros(len(rotations), bool)
    for written, other, turns in ((frame, copy, rotations.mT), (copy, frame, rotations)):
        wanted = np.linalg.norm(steps @ written.lattice, axis=1)
        found = np.linalg.norm(steps @ other.images(written.lattice @ turns), axis=2)
        is_near |= (abs(found - wanted) <= limits).all(axis=1)
    return is_near


def _wobbles(frame: Shape, copy: Shape, rotations: np.ndarray, tolerance: float) -> np.ndarray:
    """``[rotations]``: how far an atom may be off because the landmarks are themselves off."""
    if len(frame.lattice) < 2:
        return np.full(len(rotations), 6 * tolerance + reach_of(0) * len(frame.lattice))
    lattice = frame.cell[frame.is_periodic]
    extent = sum(np.linalg.norm(np.ptp(shape.positions, axis=0)) for shape in (frame, copy))
    misfits = np.linalg.norm(_lattice_in(frame, copy, rotations) - lattice, axis=2).max(axis=1)
    return misfits * (2 + extent / np.linalg.norm(lattice, axis=1).min())


def _trials(
    frame: Shape,
    copy: Shape,
    rotations: np.ndarray,
    counterparts: np.ndarray,
    tolerance: float,
    reach: float,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rotations and shifts that lay the frame's probes on like atoms of the copy, best first."""
    anchor, probes = frame.probes[0], frame.probes
    if frame.moments.any():  # Only a whole magnetic cell shows whether a shift keeps its order.
        spread = np.linspace(0, len(frame.numbers) - 1, 8 * PROBES).astype(int)
        probes = np.union1d(probes, spread)
    shifts = copy.positions[counterparts] - (rotations @ frame.positions[anchor])[:, None]
    shifts -= copy.images(shifts)  # [rotations, counterparts, 3]
    points = (frame.positions[probes] @ rotations.mT)[:, None] + shifts[:, :, None]
    found = copy.nearest_atoms(points)
    gaps = copy.positions[found] - points
    misfits = np.sqrt((gaps - copy.images(gaps)).var(axis=2).sum(axis=2))
    limits = tolerance + _wobbles(frame, copy, rotations, tolerance)
    turns, atoms = np.nonzero(misfits <= limits[:, None])
    unlike = abs(copy.sites[found[turns, atoms]] - frame.sites[probes]).max(axis=(1, 2))
    grades = (misfits[turns, atoms] + unlike) // (TOLERANCE / 2)
    # Among equals, no shift comes first, and then the one that keeps each element's atoms in order.
    is_shifted = np.linalg.norm(shifts[turns, atoms], axis=1) > reach
    element = frame.numbers[anchor]
    in_order = np.flatnonzero(copy.numbers == element)[(frame.numbers[:anchor] == element).sum()]
    order = np.lexsort((counterparts[atoms] != in_order, is_shifted, turns, grades))
    tried = Counter[int]()
    for trial in order[unlike[order] <= reach].tolist():
        tried[turns[trial]] += 1
        if tried[turns[trial]] <= MAX_TRIALS:
            yield rotations[turns[trial]], shifts[turns[trial], atoms[trial]]


def _fitted(
    frame: Shape, copy: Shape, rough: Placement, images: np.ndarray, tolerance: float
) -> Placement | None:
    """The least-squares overlay of atoms that are paired, if it is within the tolerance.

    ``images`` are the lattice vectors by which the copy's atoms were wrapped. Either frame may be
    the one that was rounded, so each in turn has its cell and its atoms taken as they were written.
    """
    order, rotation = rough
    periodic = frame.is_periodic
    steps = (_lattice_in(frame, copy, rotation) @ rotation.T @ copy.inverse)[:, periodic]
    if round(abs(np.linalg.det(steps))) != 1:
        return None
    as_written = (
        np.vstack([frame.positions, frame.lattice]),
        np.vstack([copy.positions[order] - images, copy.images(frame.lattice @ rotation.T)]),
    )
    the_other_way = (
        np.vstack([frame.positions, np.zeros_like(frame.lattice)])
        + frame.images(np.vstack([images, copy.lattice]) @ rotation),
        np.vstack([copy.positions[order], copy.lattice]),
    )
    for ours, theirs in (as_written, the_other_way):
        for vectors in (ours, theirs):
            vectors[: len(order)] -= vectors[: len(order)].mean(axis=0)
        # The small term decides the turn about the axis of a straight molecule.
        left, _, right = np.linalg.svd(theirs.T @ ours + 1e-9 * rotation)
        for best in (IDENTITY, left @ right):
            if _longest(theirs @ best - ours) <= tolerance:
                return Placement(order, best)
    return None


def _longest(vectors: np.ndarray) -> float:
    return float(np.sqrt(np.square(vectors).sum(axis=1).max(initial=0)))
