"""Splits of a pool that keep each group's share."""

from collections.abc import Sequence

import numpy as np

from torchdpp.numerics.seeds import generator


def split_by_group(
    groups: Sequence[str], fractions: Sequence[float], seed: int
) -> list[np.ndarray]:
    """Ascending indices: first the remainder, then one part for each of ``fractions``."""
    rng = generator(seed, 1)
    # Groups go by first appearance, so that renaming one leaves the split as it is.
    codes: dict[str, int] = {}
    membership = np.array([codes.setdefault(group, len(codes)) for group in groups])
    shuffled = rng.permutation(len(groups))
    left, parts = shuffled[membership[shuffled].argsort(kind="stable")], []
    for fraction in fractions:
        count = min(max(round(fraction * len(groups)), int(fraction > 0)), len(left) - 1)
        # Even steps through the sorted frames give every group its share, to within one frame.
        picks = ((np.arange(count) + rng.random()) * len(left) / max(count, 1)).astype(np.int64)
        parts.append(np.sort(left[picks]))
        left = np.delete(left, picks)
    return [np.sort(left), *parts]
