"""What lies around one atom of a large frame: molecules, spacings, a surface and a composition."""

import itertools
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from torchdpp.candidates.molecules import centroids_of, molecules_among
from torchdpp.candidates.parents import VACUUM
from torchdpp.numerics.seeds import Generator
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.neighbours import find_edges

LEAST_CORE, CORE_PER_SPACING = 3.0, 1.3  # The core reaches 3 Å, and past the first shell.
LEAST_RADIUS, MOLECULE_MARGIN = 15.0, 20.0  # Å
THINNEST_GAS = 4.0  # Å. A cell of N atoms is cut from a ball of at most this times N^(1/3).
CONTACT_REACH, FARTHEST_CONTACT = 5.0, 4.0  # Å
DIRECTIONS, STRAY_ATOMS, SURFACE_ATOMS, LEAST_SURFACE_RADIUS = 400, 2, 10, 8.0
DILUTE, SAME_COMPOSITION = 0.03, 0.1  # shares of all bodies
LARGEST_FORMULA, FORMULA_TOLERANCE = 7, 0.015


class LargeFrame:
    """A frame from which balls of atoms are taken, through its periodic boundaries."""

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms
        self.element_counts = np.bincount(atoms.numbers)
        self._cell = minkowski_reduce(Geometry.of([atoms]).complete_cells()[0], atoms.pbc)[0]
        self._inverse = np.linalg.inv(self._cell)
        self._fractions = atoms.positions @ self._inverse

    def ball(self, centre: int, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """The atoms' indices and their ``[atoms, 3]`` offsets from the centre, nearest first."""
        spans, periodic = radius * np.linalg.norm(self._inverse, axis=0), self.atoms.pbc
        fractions = self._fractions - self._fractions[centre]
        fractions -= fractions.round() * periodic
        near = np.flatnonzero((abs(fractions) <= spans).all(axis=1))
        indices, offsets = [], []
        images = (spans + 0.5).astype(int) * periodic
        for shift in itertools.product(*(range(-count, count + 1) for count in images)):
            shifted = (fractions[near] + shift) @ self._cell
            is_inside = np.linalg.norm(shifted, axis=1) <= radius
            indices.append(near[is_inside])
            offsets.append(shifted[is_inside])
        order = np.linalg.norm(np.concatenate(offsets), axis=1).argsort(kind="stable")
        return np.concatenate(indices)[order], np.concatenate(offsets)[order]


class Surface(NamedTuple):
    """Heights are in Å along the outward normal, from the centre. A film also has a ``bottom``."""

    normal: np.ndarray
    top: float
    bottom: float


class Composition(NamedTuple):
    """``shares`` is ``[kinds]``, with zero for a dilute one. A formula has ``unit`` bodies."""

    shares: np.ndarray
    unit: int

    def surplus(self, counts: np.ndarray) -> np.ndarray:
        """From ``[..., kinds]`` numbers of bodies, how many must go to leave this composition."""
        is_main = self.shares > 0
        main = counts[..., is_main]
        return main.sum(axis=-1) - (main / self.shares[is_main]).min(axis=-1)


class Surroundings:
    """The ball around a centre, from which a cell of ``max_atoms`` is made. Lengths are in Å.

    A body is a whole molecule, or an atom that is in none. Bodies of one formula are of one kind.

    Attributes:
        indices: ``[atoms]``, in the frame. The centre is first.
        numbers: ``[atoms]``.
        positions: ``[atoms, 3]``, from the centre.
        distances: ``[atoms]``, likewise.
        body_of: ``[atoms]``.
        centroids: ``[bodies, 3]``.
        nearest: ``[bodies]``: the distance of each one's nearest atom.
        kind_of: ``[bodies]``.
        sizes: ``[kinds]``, in atoms.
        extent: The furthest that an atom near the centre lies from its body's centroid.
        reach: The radius of the ball that holds ``max_atoms``.
        spacing: The usual distance from an atom to the nearest one of another body.
        usual: By the two atomic numbers, a usual short contact between two bodies.
        least: Likewise, the shortest but for one in a hundred.
        closest: Likewise, the very shortest.
        core: The radius within which every cell must equal the frame.
        surface: The one that the cell would reach, if any.
        composition: That which the cell should have, if the material has one here.
        has_polymer: Whether a network of carbon and hydrogen is within reach.
    """

    def __init__(self, frame: LargeFrame, centre: int, max_atoms: int, rng: Generator) -> None:
        self.max_atoms, self.reach = max_atoms, _reach(frame, centre, max_atoms)
        radius = max(2 * self.reach, LEAST_RADIUS)
        self._take_bodies(frame, centre, radius)
        self._measure_contacts()
        self.core = max(LEAST_CORE, CORE_PER_SPACING * self.spacing)
        self.surface = _find_surface(self.positions, self.reach, rng)
        self.composition = self._composition(frame, radius)

    def _take_bodies(self, frame: LargeFrame, centre: int, radius: float) -> None:
        indices, positions = frame.ball(centre, radius + MOLECULE_MARGIN)
        numbers, distances = frame.atoms.numbers[indices], np.linalg.norm(positions, axis=1)
        is_at_rim = distances > radius + MOLECULE_MARGIN - LEAST_CORE
        body_of, is_in_network = molecules_among(Atoms(numbers, positions), is_at_rim)
        self.has_polymer = {1, 6} <= set(numbers[is_in_network & (distances < self.reach)].tolist())

        kept = np.isin(body_of, body_of[distances <= radius])
        self.indices, self.numbers = indices[kept], numbers[kept]
        self.positions, self.distances = positions[kept], distances[kept]
        _, firsts, self.body_of = np.unique(body_of[kept], return_index=True, return_inverse=True)
        self.nearest = self.distances[firsts]
        self.centroids = centroids_of(self.body_of, self.positions)
        arms = np.linalg.norm(self.positions - self.centroids[self.body_of], axis=1)
        self.extent = float(arms[self.distances <= self.reach].max())

        self._elements, element_of = np.unique(self.numbers, return_inverse=True)
        formulas = np.zeros((len(firsts), len(self._elements)), dtype=int)
        np.add.at(formulas, (self.body_of, element_of), 1)
        self._formulas, self.kind_of = np.unique(formulas, axis=0, return_inverse=True)
        self.sizes = self._formulas.sum(axis=1)

    def _measure_contacts(self) -> None:
        edges = find_edges(Geometry.of([Atoms(self.numbers, self.positions)]), CONTACT_REACH)
        edges = edges.take(self.body_of[edges.centres] != self.body_of[edges.neighbours])
        centres, neighbours = self.numbers[edges.centres], self.numbers[edges.neighbours]
        self.spacing = float(np.median(edges.shortest(len(self.numbers), CONTACT_REACH)))
        farthest = max(FARTHEST_CONTACT, self.spacing)
        count = self._elements.max() + 1
        self.usual, self.least, self.closest = np.full((3, count, count), farthest)
        for first, second in itertools.combinations_with_replacement(self._elements, 2):
            pairs = edges.take((centres == first) & (neighbours == second))
            if len(pairs.centres) == 0:
                continue
            shortest = pairs.shortest(len(self.numbers), CONTACT_REACH)
            least, short = np.quantile(shortest[shortest < CONTACT_REACH], [0.01, 0.05])
            lengths = np.linalg.norm(pairs.vectors, axis=1)
            first_shell = lengths[lengths <= 1.25 * short]
            usual = min(np.quantile(first_shell, 0.3), farthest)
            both_ways = [first, second], [second, first]
            self.closest[both_ways] = shortest.min()
            # A crystal at rest has one length only, and would leave a seam no room at all.
            self.usual[both_ways], self.least[both_ways] = usual, min(least, 0.97 * usual)

    def _composition(self, frame: LargeFrame, radius: float) -> Composition | None:
        """The frame's, if the ball has about that. Failing it, the ball's own simple formula."""
        # A soft edge counts a crystal's elements far more exactly than a sharp one.
        window = (1 - np.square(self.centroids / radius).sum(axis=1)).clip(min=0) ** 2
        here = np.bincount(self.kind_of, window)
        here[here < DILUTE * here.sum()] = 0
        if np.count_nonzero(here) < 2:
            return None
        here = here / here.sum()
        overall = self._formulas @ frame.element_counts[self._elements] * (here > 0)
        if (self.sizes[here > 0] == 1).all():
            overall = overall / overall.sum()
            if abs(overall - here).max() <= SAME_COMPOSITION:
                return _simple_formula(overall) or Composition(overall, 1)
        return _simple_formula(here)


def _reach(frame: LargeFrame, centre: int, max_atoms: int) -> float:
    """A mean over many atoms, since their number grows in jumps from shell to shell."""
    farthest = THINNEST_GAS * max(max_atoms, 8) ** (1 / 3)
    distances = np.linalg.norm(frame.ball(centre, 1.2 * farthest)[1], axis=1)
    around = distances[max_atoms // 2 : max_atoms + max_atoms // 2 + 1]
    if len(distances) <= max_atoms:
        return farthest
    return min(float(np.mean(around**3) ** (1 / 3)), farthest)


def _simple_formula(shares: np.ndarray) -> Composition | None:
    for unit in range(2, LARGEST_FORMULA + 1):
        counts = (unit * shares).round()
        if counts.sum() == unit and abs(counts / unit - shares).max() <= FORMULA_TOLERANCE:
            return Composition(counts / unit, unit)
    return None


def _find_surface(positions: np.ndarray, reach: float, rng: Generator) -> Surface | None:
    """Look along many directions for vacuum. The outer atoms lie lowest along the normal."""
    width, squares = max(1.1 * reach, LEAST_SURFACE_RADIUS), np.square(positions).sum(axis=1)
    vacuum = max(VACUUM, 0.6 * reach)  # A gas has wide gaps by chance.

    def edge(direction: np.ndarray) -> tuple[float, float]:
        """The heights at which the outer atoms begin and end, in a column along the direction."""
        heights = positions @ direction
        heights = np.sort(heights[squares - heights**2 < width**2])
        above = np.append(heights, [np.inf] * (STRAY_ATOMS + 1))[STRAY_ATOMS + 1 :]
        # An adsorbed centre is a stray atom in a gap, and belongs to the nearer side of it.
        last = int(((above - heights >= vacuum) & (above > -heights)).argmax())
        if heights[last] > 0.8 * reach:
            return np.inf, np.inf
        return heights[max(last - SURFACE_ATOMS, 0)], max(heights[last], 0.0)

    normal = np.zeros(3)
    for spread in (1.0, 0.1):
        directions = normal + spread * rng.normal(size=(DIRECTIONS, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        normal = min(directions, key=edge)
        if edge(normal)[1] == np.inf:
            return None
    return Surface(normal, edge(normal)[1], -edge(-normal)[1])
