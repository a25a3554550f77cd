"""One number for each frame: its cost, or a score under a key."""

import numpy as np

from torchdpp.descriptors.describers import CPU
from torchdpp.numerics.array_types import Numbers
from torchdpp.numerics.checks import per_row, real_number
from torchdpp.structures.labels import keys_found
from torchdpp.structures.pool import Pool, place_of

POWERS_OF_ATOMS = {"atoms": 1, "atoms^3": 3, "atoms3": 3, "atoms**3": 3}


def frame_costs(cost: str | Numbers, pool: Pool, frames: np.ndarray) -> np.ndarray:
    """The cost of these frames, from ``"atoms"``, ``"atoms^3"``, a per-frame key or an array."""
    if isinstance(cost, str) and cost in POWERS_OF_ATOMS:
        return pool.atom_counts[frames].astype(float) ** POWERS_OF_ATOMS[cost]
    return frame_values("cost", cost, pool, frames, zero=False)


def frame_values(
    name: str, source: str | Numbers, pool: Pool, frames: np.ndarray, *, zero: bool
) -> np.ndarray:
    """These frames' values, from a per-frame key or from an array for the whole pool."""
    if isinstance(source, str):
        return _under_key(pool[frames], source, zero=zero)
    return per_row(name, source, len(pool), CPU, zero=zero).detach().numpy()[frames]


def _under_key(pool: Pool, key: str, *, zero: bool) -> np.ndarray:
    values = np.empty(len(pool))
    for index, atoms in enumerate(pool):
        if key not in atoms.info:
            found = ", ".join(keys_found(atoms)) or "none"
            raise ValueError(f"{place_of(pool, index)} has no {key!r}. Keys found: {found}.")
        values[index] = real_number(f"{place_of(pool, index)}: {key}", atoms.info[key], zero=zero)
    return values
