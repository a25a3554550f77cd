"""One number for each frame: its cost, or a score under a key."""

import numpy as np

from torchdpp.numerics.checks import real_number
from torchdpp.structures.labels import keys_found
from torchdpp.structures.pool import Pool, place_of

_POWERS = {"atoms": 1, "atoms^3": 3, "atoms3": 3, "atoms**3": 3}


def frame_costs(pool: Pool, cost: str) -> np.ndarray:
    """``cost`` is ``"atoms"``, ``"atoms^3"`` or a per-frame key."""
    if cost in _POWERS:
        return pool.atom_counts.astype(float) ** _POWERS[cost]
    return frame_values(pool, cost, zero=False)


def frame_values(pool: Pool, key: str, *, zero: bool) -> np.ndarray:
    values = np.empty(len(pool))
    for index, atoms in enumerate(pool):
        if key not in atoms.info:
            found = ", ".join(keys_found(atoms)) or "none"
            raise ValueError(f"{place_of(pool, index)} has no {key!r}. Keys found: {found}.")
        values[index] = real_number(f"{place_of(pool, index)}: {key}", atoms.info[key], zero=zero)
    return values
