"""Labels that are spoiled on purpose."""

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from torchdpp import Pool

KINDS = ("energy", "sign", "order")
SHARE, ENERGY_FAULT = 0.015, 0.15
MIN_FORCE = 0.01  # eV/Å. Forces that vanish by symmetry are the same with any sign and order.


def changed(atoms: Atoms, offset: float = 0.0, forces: np.ndarray | None = None) -> Atoms:
    energy = atoms.get_potential_energy() + offset * len(atoms)
    forces = forces_of(atoms) if forces is None else forces
    atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces)
    return atoms


def forces_of(atoms: Atoms) -> np.ndarray:
    return atoms.get_forces(apply_constraint=False)


def spoiled(pool: Pool, seed: int) -> tuple[list[Atoms], np.ndarray]:
    """The frames, and each one's kind of fault or an empty text."""
    rng, frames, kinds = np.random.default_rng(seed), list(pool), np.full(len(pool), "", object)
    has_forces = np.array([np.sqrt(np.mean(forces_of(a) ** 2)) > MIN_FORCE for a in frames])
    for number in range(max(round(SHARE * len(pool)), 1)):
        kind = KINDS[(number + seed) % len(KINDS)]
        index = rng.choice(np.flatnonzero((kinds == "") & (has_forces | (kind == "energy"))))
        atoms, kinds[index] = frames[index], kind
        if kind == "energy":
            changed(atoms, offset=rng.choice([-1, 1]) * ENERGY_FAULT)
        elif kind == "sign":
            changed(atoms, forces=-forces_of(atoms))
        else:
            cycle = rng.permutation(len(atoms))
            changed(atoms, forces=forces_of(atoms)[np.roll(cycle, 1)[cycle.argsort()]])
    return frames, kinds


def found_counts(scores: np.ndarray, kinds: np.ndarray) -> list[int]:
    """For each kind of fault: how many there are, and how many are among the top 3%."""
    top = np.argsort(-np.nan_to_num(scores), kind="stable")[: max(round(2 * SHARE * len(kinds)), 1)]
    return [int((among == kind).sum()) for kind in KINDS for among in (kinds, kinds[top])]
