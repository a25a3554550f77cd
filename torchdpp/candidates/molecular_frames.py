"""The kinds of frame that ``generate`` makes from molecules."""

import math
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii
from scipy.spatial.transform import Rotation

from torchdpp.candidates.molecules import Molecules, hinges, make_whole
from torchdpp.candidates.parents import SLAB_VACUUM, Parent
from torchdpp.candidates.variations import Maker, Variations, push_apart
from torchdpp.numerics.seeds import Generator

BETWEEN_MOLECULES = 0.72  # of the sum of van der Waals radii: about a hydrogen bond
RESTORING_PASSES = 10


class MolecularVariations(Variations):
    """Of a molecule or a cluster, or of a crystal or a liquid of molecules, which stay whole."""

    def kinds(self) -> dict[str, tuple[float, Maker]]:
        kinds: dict[str, tuple[float, Maker]] = {
            "displacement": (15, self.displacement),
            "stretch": (12, self.stretch),
            "hot": (30, self.hot),
        }
        if self._twistable(*self._cell(1)):
            kinds["torsion"] = 20, self.torsion
        if self.parent.axes.any():
            kinds |= {"volume": (10, self.volume), "strain": (10, self.strain)}
            if len(self._cell(self.max_atoms)[1]) > 1:
                kinds["vacancy"] = 5, self.vacancy
        elif self._partners:
            kinds["pair"] = 20, self.pair
        if self.parent.axes.all():
            kinds |= {"surface": (8, self.surface), "molten": (25, self.molten)}
        return kinds

    def displacement(self) -> Atoms:
        return self._shaken(*self._cell(1), self.spread(0.01, 0.08))

    def stretch(self) -> Atoms:
        """One bond has from 0.82 to 1.4 times its length."""
        atoms, molecules = self._cell(1)
        choices = hinges(atoms, molecules)
        if choices:
            first, second, side = choices[self.rng.integers(len(choices))]
        else:
            first, second = molecules.bonds[self.rng.integers(len(molecules.bonds))]
            side = np.arange(len(atoms)) == second
        bond = atoms.positions[second] - atoms.positions[first]
        atoms.positions[side] += (self.spread(0.82, 1.4) - 1) * bond
        return self._shaken(atoms, molecules, 0.03)

    def torsion(self) -> Atoms:
        atoms, molecules = self._cell(1)
        self._twist(atoms, molecules, np.pi)
        return self._shaken(atoms, molecules, self.spread(0.01, 0.08))

    def hot(self) -> Atoms:
        atoms, molecules = self._cell(self.max_atoms // 2)
        amplitude = 0.12 * math.sqrt(self.rng.uniform(0.3, 1) * (self.temperature or 800) / 800)
        self._twist(atoms, molecules, 4 * amplitude)
        if len(molecules) > 1:
            turn(atoms, molecules, 2 * amplitude, self.rng)
        return self._shaken(atoms, molecules, amplitude)

    def pair(self) -> Atoms:
        """Two molecules, from touching to 3 Å further apart."""
        partner = self._partners[self.rng.integers(len(self._partners))].atoms.copy()
        atoms = self.parent.atoms.copy()
        partner.positions = Rotation.random(None, self.rng).apply(partner.positions)
        offset = atoms.positions.mean(axis=0) - partner.positions.mean(axis=0)
        direction = Rotation.random(None, self.rng).apply([1.0, 0, 0])
        reach = (
            between_molecules()[np.ix_(atoms.numbers, partner.numbers)]
            + self.spread(0.3, 3.3)
            - 0.5
        )
        partner.positions += offset
        while (np.linalg.norm(atoms.positions[:, None] - partner.positions, axis=2) < reach).any():
            partner.positions += 0.1 * direction
        if atoms.cell.rank == 3:  # The box keeps its vacuum.
            before = np.ptp(atoms.positions, axis=0)
            grown = np.ptp(np.concatenate([atoms.positions, partner.positions]), axis=0) - before
            atoms.cell = np.diag(atoms.cell.lengths() + grown)
        atoms += partner
        molecules = make_whole(atoms)
        assert molecules is not None
        vibrate(atoms, molecules, self.spread(0.01, 0.08), self.rng)
        return atoms

    def volume(self) -> Atoms:
        return self._strained(*self._cell(1), 0.0, self.spread(0.8, 1.5))

    def strain(self) -> Atoms:
        return self._strained(*self._cell(1), self.spread(0.01, 0.08), self.spread(0.95, 1.1))

    def vacancy(self) -> Atoms:
        atoms, molecules = self._cell(self.max_atoms)
        atoms = self._shaken(atoms, molecules, self.spread(0.01, 0.08))
        return atoms[molecules.of_atom != self.rng.integers(len(molecules))]

    def surface(self) -> Atoms:
        atoms = self._shaken(*self._cell(self.max_atoms // 2), self.spread(0.01, 0.08))
        axis = int(self.rng.integers(3))
        atoms.center(vacuum=SLAB_VACUUM / 2, axis=axis)
        return atoms

    def molten(self) -> Atoms:
        atoms, molecules = self._cell(self.max_atoms // 2)
        self._twist(atoms, molecules, np.pi)
        turn(atoms, molecules, np.pi, self.rng)
        atoms.positions += self.rng.normal(0, 0.7, (len(molecules), 3))[molecules.of_atom]
        return self._strained(atoms, molecules, 0.04, self.spread(0.95, 1.4))

    @cached_property
    def _partners(self) -> list[Parent]:
        """A pair's charge and spin are known only if the second molecule states none."""
        room = self.max_atoms - len(self.parent.atoms)
        free = [m for m in self.family if not m.axes.any() and len(m.atoms) <= room]
        return [member for member in free if not member.states_charge_or_spin]

    def _cell(self, fewest: int) -> tuple[Atoms, Molecules]:
        atoms = self.parent.supercell(fewest, self.max_atoms, self.rng)
        molecules = make_whole(atoms)
        assert molecules is not None
        # Whole molecules are brought into the cell, so that a slab has no stragglers.
        centres = atoms.cell.complete().scaled_positions(molecules.centres(atoms.positions))
        atoms.positions -= (np.floor(centres) * self.parent.axes @ atoms.cell)[molecules.of_atom]
        return atoms, molecules

    def _twistable(self, atoms: Atoms, molecules: Molecules) -> list[tuple[int, int, np.ndarray]]:
        bond_counts = np.bincount(molecules.bonds.ravel(), minlength=len(atoms))
        return [h for h in hinges(atoms, molecules) if min(bond_counts[list(h[:2])]) > 1]

    def _twist(self, atoms: Atoms, molecules: Molecules, most: float) -> None:
        """Turn about up to three bonds, by up to so many radians."""
        choices = self._twistable(atoms, molecules)
        for at in self.rng.permutation(len(choices))[:3]:
            first, second, side = choices[at]
            pivot, axis = (
                atoms.positions[second].copy(),
                atoms.get_distance(first, second, vector=True),
            )
            twist = Rotation.from_rotvec(
                self.rng.uniform(-most, most) * axis / np.linalg.norm(axis)
            )
            atoms.positions[side] = pivot + twist.apply(atoms.positions[side] - pivot)

    def _strained(self, atoms: Atoms, molecules: Molecules, shear: float, swelling: float) -> Atoms:
        strain, centres = self.strain_of(shear, swelling), molecules.centres(atoms.positions)
        atoms.positions += (centres @ strain - centres)[molecules.of_atom]
        atoms.cell = atoms.cell @ strain
        return self._shaken(atoms, molecules, self.spread(0.01, 0.08))

    def _shaken(self, atoms: Atoms, molecules: Molecules, amplitude: float) -> Atoms:
        vibrate(atoms, molecules, amplitude, self.rng)
        if len(molecules) > 1:
            push_apart(atoms, self.rng.uniform(0.75, 0.9) * between_molecules(), molecules)
        return atoms


def vibrate(atoms: Atoms, molecules: Molecules, amplitude: float, rng: Generator) -> None:
    """Move atoms by about ``amplitude`` Å along each axis, and bond lengths by a third of that."""
    first, second = molecules.bonds.T
    lengths = np.linalg.norm(atoms.positions[second] - atoms.positions[first], axis=1)
    lengths += amplitude / 3 * rng.normal(size=len(lengths))
    positions = atoms.positions + rng.normal(0, amplitude, (len(atoms), 3))
    bond_counts = np.bincount(molecules.bonds.ravel(), minlength=len(atoms)).clip(min=2)[:, None]
    for _ in range(RESTORING_PASSES):
        vectors = positions[second] - positions[first]
        excess = vectors * (1 - lengths / np.linalg.norm(vectors, axis=1))[:, None]
        np.add.at(positions, first, excess / bond_counts[first])
        np.add.at(positions, second, -excess / bond_counts[second])
    atoms.set_positions(positions)


def turn(atoms: Atoms, molecules: Molecules, angle: float, rng: Generator) -> None:
    """Turn each molecule about its centre, by about ``angle`` radians around each axis."""
    centres = molecules.centres(atoms.positions)[molecules.of_atom]
    turns = Rotation.from_rotvec(rng.normal(0, angle, (len(molecules), 3)))
    atoms.set_positions(centres + turns[molecules.of_atom].apply(atoms.positions - centres))


def between_molecules() -> np.ndarray:
    """For each pair of elements, how close atoms of two molecules come."""
    radii = np.full(len(covalent_radii), 2.0)
    radii[: len(vdw_radii)] = np.nan_to_num(vdw_radii, nan=2.0)
    return BETWEEN_MOLECULES * np.add.outer(radii, radii)
