"""Which frames of a pool may be chosen, and which of those this process works on."""

import warnings
from dataclasses import dataclass

import numpy as np

from torchdpp.numerics.ranks import Ranks
from torchdpp.structures.neighbours import closest_approach
from torchdpp.structures.pool import Pool, place_of
from torchdpp.warning_classes import DataWarning


@dataclass(frozen=True)
class Candidates:
    """The frames that pass the filters.

    Attributes:
        indices: All ranks' candidates, as indices into the whole pool.
        local: This rank's, as indices into the frames that it holds.
        left_out: Each frame that a filter has removed, and why.
        pool_size: The number of frames in the whole pool.
    """

    indices: np.ndarray
    local: np.ndarray
    left_out: list[str]
    pool_size: int


def find_candidates(
    pool: Pool, among: np.ndarray, min_distance: float | None, ranks: Ranks, is_shard: bool
) -> Candidates:
    """Filter the frames ``among``, and share them out unless each rank holds a shard already."""
    usable, left_out = _far_enough_apart(pool, among, min_distance)
    if is_shard:
        sizes = ranks.gather(len(pool))
        indices = np.concatenate(ranks.gather(usable + sum(sizes[: ranks.rank])))
        return Candidates(indices, usable, left_out, sum(sizes))
    # Each rank takes a run of frames with about as many atoms as the others'.
    atoms = pool.atom_counts[usable]
    shares = np.linspace(0, atoms.sum(), ranks.count + 1)
    bounds = atoms.cumsum().searchsorted(shares, side="right")
    local = usable[bounds[ranks.rank] : bounds[ranks.rank + 1]]
    return Candidates(usable, local, left_out, len(pool))


def warn_of_left_out(by_whom: str, left_out: list[str]) -> None:
    """For callers that hand on no ``Selection``, and so no list of what was left out."""
    if left_out:
        message = f"{by_whom} leaves out {len(left_out)} frames. One is {left_out[0]}."
        warnings.warn(message, DataWarning, stacklevel=4)


def _far_enough_apart(
    pool: Pool, among: np.ndarray, min_distance: float | None
) -> tuple[np.ndarray, list[str]]:
    if min_distance is None:
        return among, []
    ratios = closest_approach(pool[among], min_distance)
    too_close = ratios < min_distance
    left_out = [
        f"{place_of(pool, int(index))}: two atoms are at {ratio:.2f} of their covalent radii's sum"
        for index, ratio in zip(among[too_close], ratios[too_close], strict=True)
    ]
    return among[~too_close], left_out
