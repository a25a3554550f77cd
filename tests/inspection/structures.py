"""Crystals, and the same frame in disguise."""

import numpy as np
from ase.build import bulk


def crystals(kind, count, seed=0, rattle=0.04, repeat=3):
    """Rattled copper at one density."""
    rng, frames = np.random.default_rng(seed), []
    for _ in range(count):
        atoms = bulk("Cu", kind, a=3.0) * repeat
        scale = (11.8 * len(atoms) / atoms.get_volume()) ** (1 / 3)
        atoms.set_cell(atoms.cell * scale, scale_atoms=True)
        atoms.positions += rng.normal(0, rattle, (len(atoms), 3))
        frames.append(atoms)
    return frames


def disguised(atoms, seed):
    """In another order, place, orientation and choice of cell, without labels."""
    rng = np.random.default_rng(seed)
    other = atoms.copy()[rng.permutation(len(atoms))]
    other.rotate(rng.uniform(20, 160), rng.normal(size=3), rotate_cell=True)
    other.translate(rng.normal(0, 3, 3))
    if other.pbc[:2].all():
        other.cell[0] += other.cell[1]
        other.wrap()
    return other
