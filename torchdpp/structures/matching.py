"""The one definition of "the same structure", for two frames and for whole pools.

The atoms must lie alike, as ``overlay`` defines it, and charge, spin and starting moments must
agree. Each frame is laid on a few others at most, those with the nearest signatures, so the time
is linear in the frames however many of them are copies.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from torchdpp.structures.geometry import MIN_VACUUM, Geometry, widest_gaps
from torchdpp.structures.overlay import TOLERANCE, Placement, overlay, reach_of
from torchdpp.structures.pool import Pool, geometry_of
from torchdpp.structures.shapes import Shape
from torchdpp.structures.signatures import Stack
from torchdpp.structures.states import MOMENTS_KEY, columns_of, may_be_the_same, stated_states

CANDIDATES = 6  # frames that one frame is laid on


class Match(NamedTuple):
    """A frame's copy in another pool: its index there, and how to carry its labels over."""

    frame: int
    placement: Placement


def place(sent: Atoms, computed: Atoms) -> Placement | None:
    """How the structure in a code's output lies on the one that was sent, if it is that one.

    The code may have put a molecule or a slab in a periodic box. Only the geometry is compared,
    since an output states charge and spin in its own way.
    """
    lattice = sent.cell.array[sent.pbc]
    is_boxed = computed.cell.array.any(axis=1)
    output = Shape(computed.numbers, computed.positions, computed.cell.array[is_boxed])
    frame = Shape(sent.numbers, sent.positions, lattice)
    pairs = [(frame, output)]
    if len(output.lattice) > len(lattice):
        # The box is the template's or the frame's own, or else the atoms were turned within it.
        boxes = [np.where(sent.pbc[:, None], sent.cell.array, computed.cell.array), sent.cell.array]
        boxes = [box for box in boxes if np.linalg.matrix_rank(box) == 3]
        pairs = [(Shape(sent.numbers, sent.positions, box), output) for box in boxes]
        pairs += [(frame, opened) for opened in _out_of_box(output, len(lattice), 0.0)]
    return next(filter(None, (overlay(*pair) for pair in pairs)), None)


def first_copies(pool: Pool, tolerance: float = TOLERANCE) -> np.ndarray:
    """``[frames]``: the earlier frame that each one repeats, or its own index.

    A frame that is pointed to is itself no copy, so a slow drift keeps some of its frames.
    """
    frames, firsts = _Frames(pool), np.arange(len(pool))
    kinds = defaultdict(list)
    for formula, states in frames.by_formula().items():
        for state, members in states.items():
            for index in members:
                kinds[formula, frames.directions[index], state].append(index)
    for members in kinds.values():
        alike = frames.of_like_size(members, frames, members, tolerance, least=2)
        stack = Stack([partial(frames.shape, index, with_moments=True) for index in alike])
        shelf = _Shelf(stack, tolerance)
        for row in stack.crowded(reach_of(tolerance)):
            if found := shelf.find(stack, row):
                firsts[alike[row]] = alike[found.frame]
            else:
                shelf.add(row)
    return firsts


def find_copies(pool: Pool, wanted: Pool, tolerance: float = TOLERANCE) -> dict[int, Match]:
    """For each frame of the pool that is among ``wanted``: which it is, and how that one lies.

    The wanted frames may come from a DFT code. So one may be a molecule or a slab of the pool in a
    periodic box, and a spin that one side does not state is passed over, unless that leaves a
    choice between states. A frame that states no charge is neutral.
    """
    ours, theirs = _Frames(pool), _Frames(wanted)
    wanted_kinds = theirs.by_formula()
    found: dict[int, list[Match]] = defaultdict(list)
    for formula, states in ours.by_formula().items():
        for state, other in product(states, wanted_kinds.get(formula, ())):
            if may_be_the_same(dict(state), dict(other)):
                members, others = states[state], wanted_kinds[formula][other]
                with_moments = "moments" in dict(state) and "moments" in dict(other)
                for index, match in _among(ours, members, theirs, others, tolerance, with_moments):
                    found[index].append(match)
    return _unambiguous(found, ours.states, theirs.states)


_State = tuple[tuple[str, str], ...]


class _Frames:
    """A pool's frames as shapes, which are made when they are asked for."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.geometry = pool, geometry_of(pool)
        self.directions: list[int] = self.geometry.pbc.sum(axis=1).tolist()
        self.states = [
            tuple(sorted(({"charge": "0"} | state).items())) for state in stated_states(pool)
        ]
        self.volumes, self.areas = _volumes_and_areas(self.geometry)

    def by_formula(self) -> dict[bytes, dict[_State, list[int]]]:
        kinds: dict[bytes, dict[_State, list[int]]] = defaultdict(lambda: defaultdict(list))
        starts = self.geometry.starts.tolist()
        for index, state in enumerate(self.states):
            numbers = self.geometry.numbers[starts[index] : starts[index + 1]]
            kinds[np.bincount(numbers).tobytes()][state].append(index)
        return kinds

    def shape(self, index: int, with_moments: bool) -> Shape:
        geometry, moments = self.geometry, None
        atoms = slice(geometry.starts[index], geometry.starts[index + 1])
        if with_moments and dict(self.states[index]).get("moments", "none") != "none":
            moments = columns_of(self.pool[index])[MOMENTS_KEY]
            moments = moments.reshape(geometry.counts[index], -1).astype(float)
            moments = np.pad(moments, [(0, 0), (3 - moments.shape[1], 0)])
        lattice = geometry.cells[index, geometry.pbc[index]]
        return Shape(geometry.numbers[atoms], geometry.positions[atoms], lattice, moments)

    def of_like_size(
        self,
        members: list[int],
        frames: "_Frames",
        others: list[int],
        tolerance: float,
        least: int = 1,
    ) -> list[int]:
        """The members whose cell has the volume of at least so many of the others. It is quick."""
        volumes = np.sort(frames.volumes[others])
        own, slack = self.volumes[members], reach_of(tolerance) * self.areas[members]
        counts = volumes.searchsorted(own + slack, "right") - volumes.searchsorted(own - slack)
        return np.array(members, dtype=int)[counts >= least].tolist()


class _Shelf:
    """Some rows of a stack, among which a frame's copy is looked up."""

    def __init__(self, stack: Stack, tolerance: float) -> None:
        self._stack, self._tolerance = stack, tolerance
        self._verbatim: dict[int, int] = {}
        self._tree: KDTree | None = None
        self._in_tree = np.zeros(0, int)
        self._recent: list[int] = []  # rows that are not yet in the tree

    def add(self, row: int) -> None:
        if self._verbatim.setdefault(self._stack.checksums[row], row) == row:
            self._recent.append(row)

    def find(self, stack: Stack, row: int) -> Match | None:
        """The copy of a row of any stack. The match has the copy's row in the shelf's own."""
        for other in self._candidates(stack, row):
            if placement := overlay(stack.shape(row), self._stack.shape(other), self._tolerance):
                return Match(other, placement)
        return None

    def _candidates(self, stack: Stack, row: int) -> Iterator[int]:
        if stack.checksums[row] in self._verbatim:
            yield self._verbatim[stack.checksums[row]]
        signatures, signature = self._stack.signatures, stack.signatures[row]
        # A tree cannot grow, so it is built anew when searching the recent ones costs as much.
        if len(self._recent) ** 2 > 16 * len(self._in_tree) + 10_000:
            self._in_tree, self._recent = np.append(self._in_tree, self._recent), []
            self._tree = KDTree(signatures[self._in_tree])
        reach, rows = reach_of(self._tolerance), np.array(self._recent, dtype=int)
        if self._tree is not None:
            # With eps, a crowd of near copies is not searched through, and the bound is halved.
            _, near = self._tree.query(signature, CANDIDATES, 1.0, np.inf, 2 * reach)
            rows = np.append(self._in_tree[near[near < len(self._in_tree)]], rows)
        gaps = abs(signatures[rows] - signature)
        order = np.square(gaps).sum(axis=1).argsort(kind="stable")
        yield from rows[order[gaps.max(axis=1)[order] <= reach][:CANDIDATES]].tolist()


def _among(
    ours: _Frames,
    members: list[int],
    theirs: _Frames,
    others: list[int],
    tolerance: float,
    with_moments: bool,
) -> Iterator[tuple[int, Match]]:
    """The members that have a copy among the others. All are of one formula."""
    for directions in {ours.directions[index] for index in members}:
        asking = [index for index in members if ours.directions[index] == directions]
        alike = [index for index in others if theirs.directions[index] == directions]
        offered = theirs.of_like_size(alike, ours, asking, tolerance)
        makers = [partial(theirs.shape, index, with_moments) for index in offered]
        unboxed = len(offered)
        for index in others:
            if theirs.directions[index] > directions:
                boxed = theirs.shape(index, with_moments)
                for opened in _out_of_box(boxed, directions, MIN_VACUUM):
                    offered.append(index)
                    makers.append(partial(copy, opened))
        if len(offered) == unboxed:
            asking = ours.of_like_size(asking, theirs, alike, tolerance)
        shelf = _Shelf(Stack(makers), tolerance)
        for row in range(len(offered)):
            shelf.add(row)
        stack = Stack([partial(ours.shape, index, with_moments) for index in asking])
        for row, index in enumerate(asking):
            if found := shelf.find(stack, row):
                yield index, Match(offered[found.frame], found.placement)


def _unambiguous(
    found: dict[int, list[Match]], states: Sequence[_State], wanted_states: Sequence[_State]
) -> dict[int, Match]:
    """A match of unequal states counts only if neither frame has a copy in a further state."""
    claims = defaultdict(set)
    for index, matches in found.items():
        for match in matches:
            claims[match.frame].add(states[index])
    kept = {}
    for index, matches in sorted(found.items()):
        for match in matches:
            is_only = len(matches) == 1 and len(claims[match.frame]) == 1
            if is_only or states[index] == wanted_states[match.frame]:
                kept[index] = match
    return kept


def _out_of_box(shape: Shape, directions: int, vacuum: float) -> list[Shape]:
    """The frame with fewer periodic directions, if it has such a vacuum along the others.

    It is given as it was written, and cut at its widest gaps in case the code wrapped it.
    """
    inverse = np.linalg.pinv(shape.lattice)
    fractions = shape.positions @ inverse
    cuts, gaps = widest_gaps(fractions)
    widths = gaps / np.linalg.norm(inverse, axis=0)
    is_open = np.isin(np.arange(len(widths)), widths.argsort()[directions:])
    if widths[is_open].min() < vacuum:
        return []
    whole = shape.positions - (np.floor(fractions - cuts) * is_open) @ shape.lattice
    lattice = shape.lattice[~is_open]
    return [Shape(shape.numbers, at, lattice, shape.moments) for at in (shape.positions, whole)]


def _volumes_and_areas(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """``[frames]``: each cell's volume, and how much it can grow if its vectors move by 1 Å."""
    cells = geometry.complete_cells()
    volumes = abs(np.linalg.det(cells))
    return volumes, volumes * np.linalg.norm(np.linalg.inv(cells), axis=1).sum(axis=1)
