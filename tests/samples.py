"""Small labelled structures, made here with ASE's EMT."""

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from lightning import Trainer


def labelled(atoms):
    atoms.calc = EMT()
    results = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces()}
    atoms.calc = SinglePointCalculator(atoms, stress=atoms.get_stress(), **results)
    return atoms


def alloys(count, seed=0):
    """Strained and rattled Cu-Au cells of 4 or 2 atoms, in two groups."""
    rng, frames = np.random.default_rng(seed), []
    for number in range(count):
        hot = number % 3 == 0
        atoms = bulk("Cu", a=rng.uniform(3.6, 4.0), cubic=not hot, orthorhombic=hot)
        atoms.symbols[: rng.integers(len(atoms))] = "Au"
        atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.02, (3, 3))), scale_atoms=True)
        atoms.positions += rng.normal(0, 0.12 if hot else 0.05, (len(atoms), 3))
        atoms.info["config_type"] = "hot" if hot else "cold"
        frames.append(labelled(atoms))
    return frames


def cluster(symbols, seed=0, spread=1.6):
    """Atoms at random, none too close."""
    rng, atoms = np.random.default_rng(seed), Atoms(symbols)
    while len(atoms) > 1 and (atoms.get_all_distances() + 9 * np.eye(len(atoms))).min() < 1.0:
        atoms.positions = rng.uniform(-spread, spread, (len(atoms), 3))
    return atoms


def trainer(**options):
    switches = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(**dict.fromkeys(switches, False) | {"accelerator": "cpu"} | options)


class SoftEMT(EMT):
    """A teacher with the usual faults: other reference energies, and forces that are too small."""

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        energy = 0.7 * self.results["energy"] - 0.1 * atoms.numbers.sum()
        self.results = {"energy": energy, "forces": 0.7 * self.results["forces"]}


def unlabelled(frames):
    return [atoms.copy() for atoms in frames]
