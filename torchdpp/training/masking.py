"""Frames whose labels a weight of zero has switched off."""

from collections.abc import Sequence

import numpy as np

from torchdpp.structures.labels import weight_of
from torchdpp.structures.pool import Pool
from torchdpp.structures.supervision import check_labels


def check_weighted_labels(pool: Pool, needed: Sequence[str] | None, role: str) -> str:
    """As ``check_labels``, except that a frame is not at fault for labels that its file masks."""
    kinds = needed or ("energy", "forces")
    is_masked = np.array([all(weight_of(atoms, kind) == 0 for kind in kinds) for atoms in pool])
    if not is_masked.any():
        return check_labels(pool, needed, role)
    if is_masked.all():
        raise ValueError(f"Every {role} frame has a weight of zero for {' and '.join(kinds)}.")
    summary = check_labels(pool[~is_masked], needed, role)
    return f"{summary}; {is_masked.sum()} frames have a weight of zero"
