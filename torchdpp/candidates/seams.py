"""Filling a box with a centre's surroundings, and easing the seams where its faces meet."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.spatial.transform import Rotation

from torchdpp.candidates.boxes import THINNING_COST, Box, boxes_around, lattice_shifts
from torchdpp.candidates.molecules import centroids_of, sums_by_body
from torchdpp.candidates.surroundings import Composition, Surroundings
from torchdpp.numerics.seeds import Generator
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.neighbours import find_edges

BOXES_COMPARED, BOXES_TRIED = 5, 25  # More are tried only while none has given a sound cell.
MOST_THINNING = 0.15  # the share of its atoms that a box may lose
MOVING_COST = 2.0  # for the atoms' RMS displacement, in spacings
COMPOSITION_COST = 0.5  # for keeping the atoms that happen to be there, whatever their formula
SEARCHES, STEPS_OF_A_SEARCH, SKIN = 4, 25, 0.8  # Neighbours are sought so much further, in Å.
STIFFNESS, MARGIN, INERTIA = 8.0, 1.02, 0.7  # A contact stiffens within a margin of the least.


class Cell(NamedTuple):
    """A periodic cell, with the centre at the origin.

    Attributes:
        members: ``[atoms]``: their places in the surroundings. The centre is first.
        positions: ``[atoms, 3]``.
        vectors: ``[3, 3]``.
        core: The radius in Å within which the cell equals its frame.
    """

    members: np.ndarray
    positions: np.ndarray
    vectors: np.ndarray
    core: float


def cell_around(ball: Surroundings, rng: Generator) -> Cell | None:
    """The best sound cell, or ``None`` if ``max_atoms`` is too few for one."""
    if ball.sizes[ball.kind_of[ball.nearest <= ball.core]].sum() > ball.max_atoms:
        return None
    best, lowest = None, np.inf
    for tried, box in enumerate(boxes_around(ball, rng)[:BOXES_TRIED]):
        if box.cost >= lowest or (best is not None and tried >= BOXES_COMPARED):
            break
        filling = Filling(ball, box)
        # In a random alloy, a formula can be had only by leaving sites empty.
        for composition in [None] if ball.composition is None else [ball.composition, None]:
            base = box.cost + (0 if composition is ball.composition else COMPOSITION_COST)
            cell, cost = filling.sound_cell(composition, lowest - base)
            if base + cost < lowest:
                best, lowest = cell, base + cost
    return best


class Filling:
    """The bodies that lie in a box or just outside it, and how they overlap across its faces."""

    def __init__(self, ball: Surroundings, box: Box) -> None:
        self.ball, self.box = ball, box
        # Two bodies within this radius cannot come too close through a face.
        held = max(ball.core, (box.shortest - ball.spacing) / 2 - 2 * ball.extent)
        self.is_held = (ball.nearest <= held) & np.isfinite(box.beyond)
        is_offered = self.is_held | (box.beyond < 1.6 * (ball.spacing + ball.extent))
        self.bodies = np.flatnonzero(is_offered)
        self.overlaps = self._overlaps(np.flatnonzero(is_offered[ball.body_of]))
        self.expected = np.bincount(ball.kind_of, box.shares)

    def sound_cell(
        self, composition: Composition | None, most_cost: float
    ) -> tuple[Cell | None, float]:
        """Take out bodies until the seams can be eased. Also gives what that and the moves cost."""
        ball, tried = self.ball, set()
        expected = min(self.expected @ ball.sizes, ball.max_atoms)
        for count in range(round(self.expected.sum()), 0, -1):
            quotas = self._quotas(count, composition)
            if quotas @ ball.sizes > ball.max_atoms or quotas.tobytes() in tried:
                continue
            tried.add(quotas.tobytes())
            members = np.flatnonzero(np.isin(ball.body_of, self._least_crowded(quotas)))
            thinning = max(1 - len(members) / expected, 0)
            if thinning > MOST_THINNING or THINNING_COST * thinning >= most_cost:
                break
            positions = Seams(ball, self.box, members, self.is_held).eased()
            if positions is not None and (core := self._core(members, positions)) >= ball.core:
                moved = np.sqrt(np.square(positions - ball.positions[members]).sum(axis=1).mean())
                cost = THINNING_COST * thinning + MOVING_COST * moved / ball.spacing
                return Cell(members, positions, self.box.vectors, core), cost
        return None, np.inf

    def _overlaps(self, atoms: np.ndarray) -> np.ndarray:
        """``[bodies, bodies]``. It is about one for two atoms that land on the same site."""
        ball, vectors = self.ball, self.box.vectors
        fractions = ball.positions[atoms] @ np.linalg.inv(vectors)
        steps = fractions[:, None] - fractions
        lengths = np.linalg.norm((steps - steps.round()) @ vectors, axis=2)
        usual = ball.usual[np.ix_(ball.numbers[atoms], ball.numbers[atoms])]
        of_atoms = (1 - lengths / usual).clip(min=0) ** 2 * steps.round().any(axis=2)
        belongs = (ball.body_of[atoms, None] == self.bodies).astype(float)
        # Like bodies on one site go first. Unlike ones are a choice, which can mend the formula.
        is_like = np.equal.outer(*[ball.kind_of[self.bodies]] * 2)
        return belongs.T @ of_atoms @ belongs * np.where(is_like, 1.5, 1.0)

    def _quotas(self, count: int, composition: Composition | None) -> np.ndarray:
        """``[kinds]``: how many bodies of each, for at most ``count`` in all if the core allows."""
        quotas = _apportioned(count, self.expected / self.expected.sum())
        if composition is not None and not self._is_doped(quotas, composition):
            is_main = composition.shares > 0
            units = quotas[is_main].sum() // composition.unit
            quotas[is_main] = _apportioned(units * composition.unit, composition.shares[is_main])
        return quotas.clip(min=np.bincount(self.ball.kind_of, self.is_held).astype(int))

    def _is_doped(self, quotas: np.ndarray, composition: Composition) -> bool:
        """Whether the box is full, and has whole formula units if dopants count as their hosts."""
        is_main = composition.shares > 0
        sites = quotas[is_main | (self.ball.sizes == 1)].sum()
        if quotas.sum() != round(self.expected.sum()) or sites % composition.unit:
            return False
        return bool((quotas <= sites * composition.shares + 1e-9)[is_main].all())

    def _least_crowded(self, quotas: np.ndarray) -> np.ndarray:
        """The bodies that are left once the most crowded and the outermost have gone."""
        kinds = self.ball.kind_of[self.bodies]
        surplus = np.bincount(kinds, minlength=len(quotas)) - quotas
        outwardness = 0.15 * self.box.beyond[self.bodies] / (self.ball.spacing + self.ball.extent)
        crowding, is_kept = self.overlaps.sum(axis=1), np.ones(len(kinds), dtype=bool)
        while (can_go := is_kept & ~self.is_held[self.bodies] & (surplus[kinds] > 0)).any():
            urge = crowding + outwardness + 0.3 * surplus[kinds] / surplus.max()
            going = np.where(can_go, urge, -np.inf).argmax()
            is_kept[going] = False
            surplus[kinds[going]] -= 1
            crowding = crowding - self.overlaps[going]
        return self.bodies[is_kept]

    def _core(self, members: np.ndarray, positions: np.ndarray) -> float:
        """The distance of the nearest atom that is missing, or has moved, or is an image."""
        is_unmoved = (positions == self.ball.positions[members]).all(axis=1)
        changed = np.delete(self.ball.distances, members[is_unmoved])
        images = (positions + lattice_shifts(self.box.vectors)[:, None]).reshape(-1, 3)
        new = np.linalg.norm(np.concatenate([images, positions[~is_unmoved]]), axis=1)
        return float(np.concatenate([changed, new]).min())


def _apportioned(total: int, shares: np.ndarray) -> np.ndarray:
    """Whole numbers with this sum, by the largest remainders."""
    counts = (total * shares + 1e-9).astype(int)
    counts[np.argsort(counts - total * shares, kind="stable")[: total - counts.sum()]] += 1
    return counts


class Contacts(NamedTuple):
    """Ordered pairs of atoms of two bodies. ``shifts`` lead to the neighbour's image."""

    centres: np.ndarray
    neighbours: np.ndarray
    shifts: np.ndarray
    usual: np.ndarray
    least: np.ndarray

    def vectors(self, positions: np.ndarray) -> np.ndarray:
        return positions[self.neighbours] + self.shifts - positions[self.centres]


class Seams:
    """Soft spheres, as large as the frame's atoms are, push rigid bodies apart.

    Two atoms that were neighbours in the frame may stay as close as they were there. So the bodies
    at the seams move, and others only if those press on them.
    """

    def __init__(
        self, ball: Surroundings, box: Box, members: np.ndarray, is_held: np.ndarray
    ) -> None:
        self.ball, self.vectors = ball, box.vectors
        self.numbers, self.start = ball.numbers[members], ball.positions[members]
        bodies, self.body_of = np.unique(ball.body_of[members], return_inverse=True)
        self.is_free, self.sizes = ~is_held[bodies], np.bincount(self.body_of)

    def eased(self) -> np.ndarray | None:
        """The new positions, or ``None`` if a contact stays closer than the frame has them."""
        positions = self.start
        velocities = np.zeros((len(self.sizes), 6))  # a shift and a turn
        for _ in range(SEARCHES):
            if (contacts := self._contacts(positions)) is None:
                return None
            for _ in range(STEPS_OF_A_SEARCH):
                arms = positions - centroids_of(self.body_of, positions)[self.body_of]
                velocities = INERTIA * velocities + self._step(positions, arms, contacts)
                if abs(velocities).max() < 1e-4:
                    break
                positions = positions + velocities[self.body_of, :3]
                if self.sizes.max() > 1:
                    turned = Rotation.from_rotvec(velocities[self.body_of, 3:]).apply(arms)
                    positions += (turned - arms) * velocities.any(axis=1)[self.body_of, None]
        if (contacts := self._contacts(positions)) is None:
            return None
        lengths = np.linalg.norm(contacts.vectors(positions), axis=1)
        return positions if (lengths >= contacts.least - 1e-9).all() else None

    def _contacts(self, positions: np.ndarray) -> Contacts | None:
        cell = Geometry.of([Atoms(self.numbers, positions, cell=self.vectors, pbc=True)])
        reach = self.ball.usual[np.ix_(self.numbers, self.numbers)].max() + SKIN
        try:
            centres, neighbours, vectors = find_edges(cell, reach)
        except ValueError:  # The quotas have left two atoms on one site.
            return None
        shifts = vectors - (positions[neighbours] - positions[centres])
        pairs = self.numbers[centres], self.numbers[neighbours]
        is_across = abs(shifts).max(axis=1) > 1e-6
        before = np.linalg.norm(self.start[neighbours] - self.start[centres], axis=1)
        before[is_across] = np.inf
        usual = self.ball.usual[pairs].clip(max=before)
        least = self.ball.least[pairs].clip(
            max=np.maximum(before / MARGIN, self.ball.closest[pairs])
        )
        is_listed = is_across | (self.body_of[centres] != self.body_of[neighbours])
        is_listed &= np.linalg.norm(vectors, axis=1) < usual + SKIN
        listed = (centres, neighbours, shifts, usual, least)
        return Contacts(*(values[is_listed] for values in listed))

    def _step(self, positions: np.ndarray, arms: np.ndarray, contacts: Contacts) -> np.ndarray:
        """``[bodies, 6]``: each one's push and torque, over the stiffness of its contacts."""
        vectors = contacts.vectors(positions)
        lengths = np.linalg.norm(vectors, axis=1)
        soft = (contacts.usual - lengths - 1e-6).clip(min=0)
        hard = (MARGIN * contacts.least - lengths - 1e-6).clip(min=0)
        pushes = -vectors * ((soft + STIFFNESS * hard) / lengths)[:, None]
        bodies, count = self.body_of[contacts.centres], len(self.sizes)
        stiffness = STIFFNESS + np.bincount(bodies, (soft > 0) + STIFFNESS * (hard > 0), count)
        step = np.zeros((count, 6))
        step[:, :3] = sums_by_body(bodies, pushes, count)
        if self.sizes.max() > 1:
            torques = sums_by_body(bodies, np.cross(arms[contacts.centres], pushes), count)
            step[:, 3:] = torques / (1 + self.ball.extent**2)
        return (0.7 * step / stiffness[:, None]).clip(-0.1, 0.1) * self.is_free[:, None]
