"""The kinds of frame that ``generate`` makes from a solid."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from ase import Atoms, units
from ase.build import surface
from ase.data import covalent_radii
from ase.symbols import symbols2numbers
from scipy.spatial.transform import Rotation

from torchdpp.candidates.parents import SLAB_VACUUM
from torchdpp.candidates.variations import Maker, Variations, push_apart
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.neighbours import find_edges
from torchdpp.structures.states import MOMENTS_KEY

SURFACE_PLANES = 6
SPRING = 4.0  # eV/Å^2: how stiffly a usual solid holds an atom, for hot cells without a teacher
NON_METALS = symbols2numbers("HHeCNOFNePSClArSeBrKrIXe")


class SolidVariations(Variations):
    """Of a crystal, an alloy or a compound, or of a slab or a wire of one."""

    def kinds(self) -> dict[str, tuple[float, Maker]]:
        kinds: dict[str, tuple[float, Maker]] = {
            "volume": (10, self.volume),
            "strain": (14, self.strain),
            "displacement": (12, self.displacement),
            "hot": (15, self.hot),
        }
        if self.has_room_for_a_defect:
            kinds["vacancy"] = 12, self.vacancy
            if self.max_atoms > len(self.parent.atoms):
                kinds["interstitial"] = 5, self.interstitial
        if self.stand_ins or len(set(self.parent.atoms.numbers)) > 1:
            kinds["substitution"] = 15 if self.stand_ins else 4, self.substitution
        if self.parent.axes.all():
            kinds |= {"surface": (15, self.surface), "molten": (15, self.molten)}
        return kinds

    def volume(self) -> Atoms:
        """From 0.65 to 1.6 times the parent's, and most often near it."""
        atoms = self.parent.supercell(1, min(4, self.max_atoms), self.rng)
        place = next(self._evenly)
        swelling = math.exp(0.45 * place * (0.3 + 0.7 * abs(place)))
        return self._disturbed(atoms, 0.0, swelling, self.rng.choice([0, 0.01]))

    def strain(self) -> Atoms:
        shear, rattle = self.spread(0.01, 0.08), self.rng.choice([0, 0.01])
        return self._disturbed(
            self.parent.supercell(1, min(6, self.max_atoms), self.rng),
            shear,
            self._swelling(),
            rattle,
        )

    def displacement(self) -> Atoms:
        atoms = self.parent.supercell(4, self.max_atoms, self.rng)
        return self._disturbed(atoms, 0.005, self._swelling(), self.spread(0.005, 0.04))

    def vacancy(self) -> Atoms:
        atoms = self._alloyed(
            self.parent.supercell(self.max_atoms // 3, self.max_atoms + 1, self.rng)
        )
        removed = [self.rng.integers(len(atoms))]
        if self._is_ionic:
            removed = self._ions_to_remove(atoms)
        elif len(atoms) > 8 and self.rng.random() < 0.25:  # Its neighbour goes too.
            distances = atoms.get_distances(removed[0], range(len(atoms)), mic=True)
            removed.append(distances.argsort()[1])
        del atoms[removed]
        return self._disturbed(atoms, 0.005, self._swelling(), self.spread(0.005, 0.04))

    def interstitial(self) -> Atoms:
        atoms = self._alloyed(
            self.parent.supercell(self.max_atoms // 3, self.max_atoms - 1, self.rng)
        )
        guests = self.family[int(self.rng.integers(len(self.family)))].atoms
        atoms += guests[[self.rng.integers(len(guests))]]
        atoms.positions[-1] = self._hole_in(atoms[:-1])
        own_sites = np.flatnonzero(atoms.numbers[:-1] == atoms.numbers[-1])
        if self._is_ionic and len(own_sites):  # The ion comes from a site, as in a Frenkel pair.
            del atoms[int(self.rng.choice(own_sites))]
        push_apart(atoms, self.rng.uniform(0.82, 0.92) * self.spacing.touching)
        return self._disturbed(atoms, 0.005, self._swelling() * (1 + 1 / len(atoms)), 0.015)

    def substitution(self) -> Atoms:
        atoms = self.parent.supercell(4, self.max_atoms, self.rng)
        if self.stand_ins:
            self._mix(atoms)
        else:  # In a compound like MgO, two unlike atoms change places.
            first = self.rng.integers(len(atoms))
            second = self.rng.choice(np.flatnonzero(atoms.numbers != atoms.numbers[first]))
            atoms.positions[[first, second]] = atoms.positions[[second, first]]
            push_apart(atoms, 0.85 * self.spacing.touching)
        return self._disturbed(atoms, 0.01, self._swelling(), self.spread(0.005, 0.04))

    def surface(self) -> Atoms:
        """A slab of one of the densest planes, cut at a random height."""
        crystal = self.parent.atoms.copy()
        crystal.set_constraint()
        crystal.translate(self.rng.random(3) @ crystal.cell)
        weights = 1 / np.arange(2, len(self._planes) + 2)
        plane, distance = self._planes[self.rng.choice(len(weights), p=weights / weights.sum())]
        room = self.max_atoms // len(crystal)
        thickness = self.rng.uniform(3, 6) * self.parent.bond_length
        layers = min(math.ceil(thickness / distance), room)
        atoms = surface(crystal, plane, layers, vacuum=SLAB_VACUUM / 2, periodic=True)
        atoms.arrays.pop("tags", None)
        repeats = [(a, b, 1) for a in (1, 2) for b in (1, 2) if a * b * layers <= room]
        atoms = atoms.repeat(repeats[self.rng.integers(len(repeats))])
        is_wide = len(atoms) > 2 * layers * len(crystal)
        if is_wide and not self._is_ionic and self.rng.random() < 0.3:
            del atoms[atoms.positions[:, 2].argmax()]
        atoms.set_cell(atoms.cell * self._swelling() ** (1 / 3), scale_atoms=True)
        atoms.info = dict(crystal.info)
        return self._disturbed(self._alloyed(atoms), 0.0, 1.0, self.spread(0.005, 0.04))

    def hot(self) -> Atoms:
        atoms = self._alloyed(self.parent.supercell(self.max_atoms // 4, self.max_atoms, self.rng))
        rattle = 0.07
        if self.temperature is not None:
            rattle = math.sqrt(units.kB * self.temperature / SPRING) / self.parent.bond_length
        heat = self.rng.uniform(0.3, 1)
        swelling = self._swelling() * (1 + 0.06 * heat)
        return self._disturbed(atoms, 0.01, swelling, rattle * math.sqrt(heat))

    def molten(self) -> Atoms:
        """Soft spheres, which keep some of a compound's order and none of its lattice."""
        atoms = self._alloyed(self.parent.supercell(self.max_atoms // 3, self.max_atoms, self.rng))
        swelling = self.rng.triangular(0.85, 1.1, 1.6)
        atoms.set_cell(atoms.cell @ self.strain_of(0.04, swelling), scale_atoms=True)
        self._rattle(atoms, self.rng.uniform(0.15, 0.5))
        touching, order = self.spacing.touching, self.rng.uniform(0.3, 0.9)
        size = self.rng.uniform(0.84, 0.98) * min(swelling ** (1 / 3), 1)
        push_apart(atoms, size * (touching + order * (self.spacing.usual - touching)))
        self._rattle(atoms, 0.02)
        return atoms

    @cached_property
    def stand_ins(self) -> dict[int, list[int]]:
        """The other elements of the solids that may take each one's sites: metals a metal's."""
        solids = [member for member in self.family if member.molecules is None]
        elements = sorted({int(number) for member in solids for number in member.atoms.numbers})
        alike = {
            own: [z for z in elements if z != own and (z in NON_METALS) == (own in NON_METALS)]
            for own in set(self.parent.atoms.numbers.tolist())
        }
        return {own: others for own, others in sorted(alike.items()) if others}

    @cached_property
    def _is_ionic(self) -> bool:
        """Such a crystal's defects keep its composition.

        A missing ion and its distant counter-ion exchange charge, so together they cost far less
        than apart, and no potential of short range can learn both.
        """
        is_anion = np.isin(self.parent.atoms.numbers, NON_METALS)
        return bool(is_anion.any() and not is_anion.all())

    def _ions_to_remove(self, atoms: Atoms) -> list[np.int64]:
        """A formula unit, or now and then one anion, which is the usual defect of an oxide."""
        order = self.rng.permutation(len(atoms))
        counts = np.bincount(atoms.numbers)
        unit = counts // np.gcd.reduce(counts)
        if 4 * unit.sum() > len(atoms) or self.rng.random() < 0.25:
            return list(order[np.isin(atoms.numbers[order], NON_METALS)][:1])
        return [at for z in unit.nonzero()[0] for at in order[atoms.numbers[order] == z][: unit[z]]]

    @cached_property
    def _evenly(self) -> Iterator[float]:
        """Numbers between -1 and 1 that leave no wide gap, however few are taken."""
        steps = itertools.count(self.rng.random(), (math.sqrt(5) - 1) / 2)
        return (2 * (step % 1) - 1 for step in steps)

    @cached_property
    def _planes(self) -> list[tuple[tuple[int, ...], float]]:
        """Miller indices and distance in Å of the lattice planes that lie furthest apart."""
        reciprocal, planes = self.parent.atoms.cell.reciprocal(), {}
        for indices in itertools.product(range(-2, 4), repeat=3):
            if math.gcd(*indices) == 1:
                distance = 1 / np.linalg.norm(np.array(indices) @ reciprocal)
                planes[round(float(distance), 3)] = indices
        return [(planes[distance], distance) for distance in sorted(planes)[::-1][:SURFACE_PLANES]]

    @cached_property
    def _volumes(self) -> np.ndarray:
        """By atomic number, in Å^3: those of hard spheres, corrected to give each crystal's."""
        crystals = [member.atoms for member in self.family if member.axes.all()]
        spheres = covalent_radii**3
        if not crystals:
            return spheres
        counts = np.array([np.bincount(a.numbers, minlength=len(spheres)) for a in crystals])
        volumes = np.array([atoms.get_volume() for atoms in crystals])
        spheres = spheres * np.mean(volumes / (counts @ spheres))
        factors = 1 + np.linalg.lstsq(counts * spheres, volumes - counts @ spheres)[0]
        return spheres * factors.clip(0.3, 3)

    def _swelling(self) -> float:
        """The user's lattice constant may be a few per cent from that of their DFT."""
        return math.exp(self.rng.normal(0, 0.04))

    def _alloyed(self, atoms: Atoms) -> Atoms:
        if self.stand_ins and self.rng.random() < 0.5:
            self._mix(atoms)
        return atoms

    def _mix(self, atoms: Atoms) -> None:
        """Put other elements on a random share of the sites, and follow Vegard's law."""
        sites = np.flatnonzero(np.isin(atoms.numbers, list(self.stand_ins)))
        before = self._volumes[atoms.numbers].sum()
        count = math.ceil(self.rng.uniform(0, 0.7) * len(sites))
        for site in self.rng.choice(sites, count, replace=False):
            atoms.numbers[site] = number = self.rng.choice(self.stand_ins[atoms.numbers[site]])
            if MOMENTS_KEY in atoms.arrays:
                source = next(m.atoms for m in self.family if number in m.atoms.numbers)
                moment = source.get_initial_magnetic_moments()[source.numbers == number][0]
                atoms.arrays[MOMENTS_KEY][site] = moment
        atoms.arrays.pop("masses", None)
        swelling = self._volumes[atoms.numbers].sum() / before
        atoms.set_cell(atoms.cell @ self.strain_of(0.0, swelling), scale_atoms=True)

    def _hole_in(self, atoms: Atoms) -> np.ndarray:
        """The roomiest of a few points that lie about a bond's length from some atom."""
        directions = Rotation.random(8, self.rng).apply([0.7 * self.parent.bond_length, 0, 0])
        points = atoms.positions[self.rng.integers(len(atoms), size=len(directions))] + directions
        probed = Geometry.of([atoms + Atoms(numbers=[1] * len(points), positions=points)])
        edges = find_edges(probed, self.parent.bond_length)
        rooms = edges.take(edges.neighbours < len(atoms)).shortest(len(probed.numbers), np.inf)
        return points[rooms[len(atoms) :].argmax()]

    def _disturbed(self, atoms: Atoms, shear: float, swelling: float, rattle: float) -> Atoms:
        atoms.set_cell(atoms.cell @ self.strain_of(shear, swelling), scale_atoms=True)
        self._rattle(atoms, rattle)
        if rattle > 0.03:  # Real atoms do not move independently, but avoid each other.
            push_apart(atoms, self.rng.uniform(0.8, 0.9) * self.spacing.touching)
        return atoms

    def _rattle(self, atoms: Atoms, share: float) -> None:
        """By this share of a bond's length, along each axis."""
        moves = self.rng.normal(0, share * self.parent.bond_length, (len(atoms), 3))
        atoms.set_positions(atoms.positions + moves)
