"""The unlabelled Hf-O, Hf and O structures, in the order in which they are computed."""

from collections.abc import Callable
from zlib import crc32

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.geometry import cellpar_to_cell
from scipy.stats import qmc

Builder = Callable[[np.ndarray, np.random.Generator], Atoms]
DIMENSIONS = 7  # three lengths, three angles and the density


def strained(
    crystal: Atoms, lengths: float, angles: float, volumes: tuple[float, float]
) -> Builder:
    """Vary lengths by a fraction, angles by degrees and the volume between two ratios."""

    def build(point: np.ndarray, rng: np.random.Generator) -> Atoms:
        parameters = crystal.cell.cellpar()
        parameters[:3] *= 1 + lengths * (2 * point[:3] - 1)
        parameters[3:] += angles * (2 * point[3:6] - 1)
        cell = cellpar_to_cell(parameters)
        volume = crystal.get_volume() * np.interp(point[6], (0, 1), volumes)
        atoms = crystal.copy()
        atoms.set_cell(cell * (volume / np.linalg.det(cell)) ** (1 / 3), scale_atoms=True)
        return atoms

    return build


def compressed(crystal: Atoms) -> Builder:
    return strained(crystal, 0.0, 0.0, (0.6, 1.6))


def deformed(crystal: Atoms) -> Builder:
    return strained(crystal, 0.12, 10.0, (0.75, 1.35))


def rattled(crystal: Atoms) -> Builder:
    """Random displacements, drawn again while two atoms are too close."""

    def build(point: np.ndarray, rng: np.random.Generator) -> Atoms:
        start = strained(crystal, 0.03, 2.0, (0.9, 1.15))(point, rng)
        width = rng.uniform(0.03, 0.25)
        while True:
            atoms = start.copy()
            atoms.positions += rng.normal(0, width, (len(atoms), 3))
            if closest(atoms) > 0.72 * closest(crystal):
                return atoms

    return build


def closest(atoms: Atoms) -> float:
    return float(atoms.get_all_distances(mic=True)[np.triu_indices(len(atoms), 1)].min())


def dimer(symbols: str, shortest: float, longest: float) -> Builder:
    def build(point: np.ndarray, rng: np.random.Generator) -> Atoms:
        bond = np.interp(point[6], (0, 1), (shortest, longest))
        atoms = Atoms(symbols, [(0, 0, 0), (0, 0, bond)], cell=(8, 8, 8 + bond), pbc=True)
        atoms.center()
        return atoms

    return build


FLUORITE = bulk("HfO2", "fluorite", a=5.08)
ROCKSALT = bulk("HfO", "rocksalt", a=4.58)
HCP = bulk("Hf", "hcp", a=3.20, c=5.06)
BCC = bulk("Hf", "bcc", a=3.54)
SOLID_O2 = Atoms("O2", [(0, 0, 0), (0, 0, 1.23)], cell=(3.2, 3.2, 4.2), pbc=True)
ATOMIC_O = bulk("O", "sc", a=2.3)

MIXED: dict[str, tuple[int, Builder]] = {
    "HfO2_eos_1d": (40, compressed(FLUORITE)),
    "HfO2_eos_6d": (400, deformed(FLUORITE)),
    "HfO2_rattled": (130, rattled(FLUORITE)),
    "HfO_eos_1d": (60, compressed(ROCKSALT)),
    "HfO_eos_6d": (270, deformed(ROCKSALT)),
    "HfO_rattled": (100, rattled(ROCKSALT)),
    "HfO_gas": (20, dimer("HfO", 1.4, 2.8)),
}
PURE: dict[str, tuple[int, Builder]] = {
    "Hf2_gas": (12, dimer("Hf2", 2.0, 3.4)),
    "Hf2_eos_1d": (30, compressed(HCP)),
    "Hf2_eos_6d": (70, deformed(HCP)),
    "Hf2_rattled": (30, rattled(HCP)),
    "Hf_eos_1d": (40, compressed(BCC)),
    "Hf_eos_6d": (80, deformed(BCC)),
    "O2_gas": (12, dimer("O2", 1.0, 1.9)),
    "O2_eos_6d": (66, deformed(SOLID_O2)),
    "O_eos_6d": (80, deformed(ATOMIC_O)),
}


def in_turn(sets: dict[str, tuple[int, Builder]]) -> list[Atoms]:
    """Interleave the sets, so that every prefix holds each in its final proportion."""
    ranked = []
    for name, (count, build) in sets.items():
        rng = np.random.default_rng(crc32(name.encode()))
        for number, point in enumerate(qmc.LatinHypercube(DIMENSIONS, seed=rng).random(count)):
            atoms = build(point, rng)
            atoms.info = {"config_type": name, "name": f"{name}-{number}"}
            ranked.append((number / count, atoms))
    return [atoms for _, atoms in sorted(ranked, key=lambda pair: pair[0])]
