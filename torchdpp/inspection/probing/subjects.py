"""The structures that a potential is tried on, and their symmetry."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import spglib
from ase import Atoms
from ase.build import bulk, molecule
from ase.data import atomic_numbers, covalent_radii, reference_states

from torchdpp.candidates.parents import Parent, solid_axes
from torchdpp.structures.states import MOMENTS_KEY

TOLERANCE = 0.01  # Å, for symmetry
RATTLES = (0.05, 0.15, 0.3, 0.5)  # Å: how far the atoms of a frame may be from a crystal's sites
# Each crystal system by its last space group.
SYSTEMS = {
    2: "triclinic",
    15: "monoclinic",
    74: "orthorhombic",
    142: "tetragonal",
    167: "trigonal",
    194: "hexagonal",
    230: "cubic",
}
LATTICES = {225: "fcc", 229: "bcc", 194: "hcp", 227: "diamond"}  # of a single element
GASES = ("H", "N", "O", "F", "Cl")


class Subject:
    """One structure under test.

    Attributes:
        parent: The structure as it came, from which frames are generated.
        atoms: A crystal's primitive cell with its axes along x, y and z, or else the structure.
        to_conventional: ``[3, 3]``: times the cell of ``atoms``, it gives the conventional cell.
    """

    def __init__(self, structure: Atoms) -> None:
        structure = structure.copy()
        if solid_axes(structure).all():
            structure.set_constraint()
        self.parent = Parent(structure)
        self.atoms, self.to_conventional = self.parent.atoms.copy(), np.eye(3)
        self.space_group, self.symbol = 1, "P1"
        found = _symmetry(self.atoms, self.atoms.numbers, TOLERANCE) if self.is_bulk else None
        if found is not None and found.number > 2:
            self.space_group, self.symbol = found.number, found.international
            self.to_conventional = np.linalg.inv(found.transformation_matrix).T
            self.atoms.set_cell(self.atoms.cell @ found.std_rotation_matrix.T, scale_atoms=True)
        self.name = self._name()

    @property
    def is_bulk(self) -> bool:
        return bool(self.parent.axes.all())

    @property
    def is_free(self) -> bool:
        """Whether it is a molecule or a cluster, with vacuum all around."""
        return not self.parent.axes.any()

    @property
    def is_molecular(self) -> bool:
        return self.parent.molecules is not None

    @property
    def is_bound(self) -> bool:
        """Whether it is more than atoms that lie far apart."""
        return self.is_molecular or not self.is_free

    @property
    def system(self) -> str:
        return next(name for last, name in SYSTEMS.items() if self.space_group <= last)

    @cached_property
    def is_ordered(self) -> bool:
        """Whether its atoms lie near a lattice's sites, as in an alloy and unlike in a liquid."""
        atoms = self.atoms.copy()
        if self.is_free or len(atoms) <= 8:
            return not self.is_free
        atoms.cell = atoms.cell.complete()
        found = (_symmetry(atoms, np.ones(len(atoms), int), rattle) for rattle in RATTLES)
        return any(some is not None and len(some.rotations) > 1 for some in found)

    @property
    def is_ground_state(self) -> bool:
        """Whether it is the crystal that its one element really has."""
        state = reference_states[self.atoms.numbers[0]] or {}
        return self._lattice is not None and self._lattice == state.get("symmetry")

    @property
    def _lattice(self) -> str | None:
        lattice = LATTICES.get(self.space_group)
        sites = 1 if lattice in ("fcc", "bcc") else 2
        if len(self.atoms) != sites or len(set(self.atoms.numbers)) > 1:
            return None
        return lattice

    def _name(self) -> str:
        if self.is_free:
            return str(self.atoms.get_chemical_formula())
        formula = self.atoms.get_chemical_formula("metal", empirical=not self.is_molecular)
        if not self.is_bulk:
            return f"{formula} {'slab' if self.parent.axes.sum() == 2 else 'wire'}"
        if self._lattice is not None:
            return f"{self._lattice} {formula}"
        if not self.is_ordered:
            return f"disordered {formula}"
        return f"{formula} ({self.symbol})" if self.space_group > 2 else str(formula)


def subjects_of(structures: Sequence[Atoms]) -> list[Subject]:
    """Each has a name of its own."""
    subjects = [Subject(atoms) for atoms in structures]
    names = [subject.name for subject in subjects]
    for at, subject in enumerate(subjects):
        if names.count(subject.name) > 1:
            subject.name += f" no. {names[: at + 1].count(subject.name)}"
    return subjects


def crystal_behind(frame: Atoms) -> Atoms:
    """The crystal of which a frame is a rattled or strained copy, or else the frame."""
    if not solid_axes(frame).all() or Parent(frame).molecules is not None:
        return frame
    moments = frame.arrays.get(MOMENTS_KEY, np.zeros(len(frame))).reshape(len(frame), -1)
    marks = np.column_stack([frame.numbers, moments.round(2)])
    _, firsts, kinds = np.unique(marks, axis=0, return_index=True, return_inverse=True)
    found = [_symmetry(frame, kinds, rattle) for rattle in RATTLES]
    best = max(filter(None, found), key=lambda some: len(some.rotations), default=None)
    if best is None or len(best.rotations) == 1:
        return frame
    crystal = frame[firsts[best.std_types]]
    crystal.set_constraint()
    crystal.cell = best.std_lattice
    crystal.set_scaled_positions(best.std_positions)
    return crystal


def own_structure(element: str) -> Atoms:
    """An element's crystal or gas. Where that is intricate, an fcc crystal of touching atoms."""
    if element in GASES:
        return molecule(f"{element}2")
    try:
        return bulk(element)
    except (ValueError, RuntimeError, KeyError):
        return bulk(element, "fcc", a=2 * np.sqrt(2) * covalent_radii[atomic_numbers[element]])


def _symmetry(atoms: Atoms, kinds: np.ndarray, tolerance: float) -> spglib.SpglibDataset | None:
    cell = (atoms.cell.array, atoms.get_scaled_positions(), kinds)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        try:
            return spglib.get_symmetry_dataset(cell, tolerance)
        except spglib.SpglibError:
            return None


def supercell(atoms: Atoms, size: int) -> Atoms:
    """A plump cell of at least so many atoms, or a molecule as it is."""
    parent = Parent(atoms)
    copies = math.ceil(size / len(parent.atoms)) if parent.axes.any() else 1
    return parent.supercells(copies)[0].copy()
