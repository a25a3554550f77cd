"""The structures that a user starts from: their smallest cells, and the cells built of those."""

import itertools
import math
import warnings
from functools import cached_property

import numpy as np
import spglib
from ase import Atoms
from ase.build import make_supercell
from ase.geometry import minkowski_reduce

from torchdpp.candidates.molecules import Molecules, make_whole
from torchdpp.numerics.seeds import Generator, generator
from torchdpp.structures.geometry import Geometry, vacuum_widths
from torchdpp.structures.labels import bare_structure
from torchdpp.structures.neighbours import find_edges
from torchdpp.structures.pool import Pool
from torchdpp.structures.states import MOMENTS_KEY, stated_states

VACUUM = 6.0  # Å. Along an axis with a gap so wide, a structure is not a solid.
SLAB_VACUUM = 10.0  # Å, in the slabs that are made. It is more than any of our cutoffs.
SYMMETRY_TOLERANCE = 1e-3  # Å
CRYSTALLOGRAPHY = ("spacegroup", "unit_cell", "occupancy", "spacegroup_kinds", "momenta")
SHAPES_TRIED, SHAPES_KEPT = 24, 3


class Parent:
    """One of the user's structures, without its labels.

    Attributes:
        atoms: The primitive cell of a crystal, and any other structure as it came.
        axes: ``[3]``: along which cell vectors it goes on for ever. A slab has two such axes, and a
            molecule none, even in a periodic box.
        molecules: Those that it consists of, or ``None`` if its bonds have no end.
    """

    def __init__(self, structure: Atoms) -> None:
        self.atoms = bare_structure(structure)
        # What a reader has noted of the crystal does not hold for its variations.
        for key in CRYSTALLOGRAPHY:
            self.atoms.info.pop(key, None)
            self.atoms.arrays.pop(key, None)
        self.axes = solid_axes(self.atoms)
        if self.axes.all() and not self.atoms.constraints:
            self.atoms = primitive_cell(self.atoms)
        self.molecules: Molecules | None = make_whole(self.atoms)
        self._supercells: dict[int, list[Atoms]] = {}

    @cached_property
    def bond_length(self) -> float:
        """The mean distance of an atom from its nearest neighbour, in Å."""
        reach = 6.0
        edges = find_edges(Geometry.of([self.atoms]), reach)
        return float(edges.shortest(len(self.atoms), reach).mean())

    @property
    def states_charge_or_spin(self) -> bool:
        """Whether a key of the whole frame says that it is charged, or is no singlet."""
        (state,) = stated_states(Pool([self.atoms]))
        return state.get("charge", "0") != "0" or state.get("spin", "1") not in ("0", "1")

    def supercell(self, fewest: int, most: int, rng: Generator) -> Atoms:
        """One of the plumpest cells of a random size, within so many atoms where that can be."""
        largest = max(most // len(self.atoms), 1) if self.axes.any() else 1
        smallest = min(max(math.ceil(fewest / len(self.atoms)), 1), largest)
        # Only some sizes are used among large cells, since finding a plump one takes time.
        sizes = np.unique(np.linspace(smallest, largest, 16).round().astype(int))
        shapes = self.supercells(int(rng.choice(sizes)))
        return shapes[rng.integers(len(shapes))].copy()

    def supercells(self, copies: int) -> list[Atoms]:
        """A few cells of so many copies. Those whose images are furthest apart come first."""
        if copies == 1:
            return [self.atoms]
        if copies not in self._supercells:
            rng, cell = generator(copies), self.atoms.cell.complete()
            shapes = {}
            for _ in range(SHAPES_TRIED):
                matrix = _random_sublattice(copies, self.axes, rng)
                vectors, change = minkowski_reduce(matrix @ cell, self.axes)
                lengths = np.linalg.norm(vectors, axis=1)[self.axes]
                shapes[tuple(np.sort(lengths).round(4))] = change @ matrix
            plumpest = sorted(shapes, reverse=True)[:SHAPES_KEPT]
            self._supercells[copies] = [self._repeated(shapes[shape]) for shape in plumpest]
        return self._supercells[copies]

    def _repeated(self, matrix: np.ndarray) -> Atoms:
        if self.atoms.constraints:  # ASE carries them only into a plain repetition.
            return self.atoms.repeat(_plain_repeats(round(abs(np.linalg.det(matrix))), self.axes))
        atoms = make_supercell(self.atoms, matrix)
        atoms.info = dict(self.atoms.info)
        return atoms


def solid_axes(atoms: Atoms) -> np.ndarray:
    """``[3]``: the periodic axes along which there is no vacuum."""
    return atoms.pbc & (vacuum_widths(atoms) < VACUUM)


def primitive_cell(crystal: Atoms) -> Atoms:
    """In the same orientation. Atoms with different starting moments stay different."""
    moments = crystal.arrays.get(MOMENTS_KEY, np.zeros(len(crystal))).reshape(len(crystal), -1)
    _, firsts, kinds = np.unique(
        np.column_stack([crystal.numbers, moments.round(2)]),
        axis=0,
        return_index=True,
        return_inverse=True,
    )
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = spglib.standardize_cell(
            (crystal.cell.array, crystal.get_scaled_positions(), kinds),
            to_primitive=True,
            no_idealize=True,
            symprec=SYMMETRY_TOLERANCE,
        )
    if found is None or len(found[2]) == len(crystal):
        return crystal
    lattice, fractions, kinds = found
    primitive = crystal[firsts[kinds]]
    primitive.cell = lattice
    primitive.set_scaled_positions(fractions)
    return primitive


def _random_sublattice(copies: int, axes: np.ndarray, rng: Generator) -> np.ndarray:
    """``[3, 3]`` whole numbers with this determinant, which mix only these axes."""
    places = rng.permutation(np.flatnonzero(axes))
    choices = _factorisations(copies, len(places))
    matrix = np.eye(3, dtype=int)
    matrix[places, places] = choices[rng.integers(len(choices))]
    for row, column in itertools.combinations(places, 2):
        matrix[row, column] = rng.integers(matrix[column, column])
    return matrix


def _plain_repeats(copies: int, axes: np.ndarray) -> np.ndarray:
    repeats = np.ones(3, dtype=int)
    repeats[axes] = min(_factorisations(copies, int(axes.sum())), key=max)
    return repeats


def _factorisations(number: int, factors: int) -> list[tuple[int, ...]]:
    divisors = [divisor for divisor in range(1, number + 1) if number % divisor == 0]
    return [
        some for some in itertools.product(divisors, repeat=factors) if math.prod(some) == number
    ]
