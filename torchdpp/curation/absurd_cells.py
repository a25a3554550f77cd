"""Cells that cannot be meant: the rules that ``inspect`` reports, and the filters by them."""

import warnings

import numpy as np
from ase.data import covalent_radii

from torchdpp.descriptors.novelty import fingerprints_of
from torchdpp.numerics.ranks import Ranks
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.neighbours import closest_approach
from torchdpp.structures.pool import Pool, geometry_of, place_of
from torchdpp.warning_classes import DataWarning
from torchdpp.words import counted

CLOSE, BONDED, UNBONDED = 0.6, 1.25, 1.5  # in units of the sum of two covalent radii
MAX_PACKING = 2.5  # The covalent spheres of dense metals fill about 1.5 times their cell.
MIN_SQUARENESS = 0.05  # a cell's volume over the product of its lengths
NAMED_PICKS = 3  # in a warning
NOBLE_GASES = (2, 10, 18, 36, 54, 86)
CAUSES = {
    "close_atoms": f"two atoms are closer than {CLOSE} of their covalent radii's sum",
    "dense_cell": "the cell is far too small for its atoms",
    "skewed_cell": "the cell is nearly flat",
    "no_bonds": "no two atoms are bonded",
}


def absurd_flags(pool: Pool, geometry: Geometry, least_ratios: np.ndarray) -> dict[str, np.ndarray]:
    """A mask of the frames for each name in ``CAUSES``.

    ``least_ratios`` is each frame's least distance over the sum of radii, where below ``BONDED``.
    """
    starts, cells = geometry.counts.cumsum() - geometry.counts, geometry.complete_cells()
    volumes = abs(np.linalg.det(cells))
    spheres = np.add.reduceat(4 / 3 * np.pi * covalent_radii[geometry.numbers] ** 3, starts)
    is_unbonded = least_ratios >= BONDED
    is_unbonded &= ~np.logical_or.reduceat(np.isin(geometry.numbers, NOBLE_GASES), starts)
    is_unbonded[is_unbonded] = closest_approach(pool[is_unbonded], UNBONDED) > UNBONDED
    if (is_alone := is_unbonded & (geometry.counts == 1)).any():  # An isolated atom is meant.
        is_unbonded[is_alone] = ~fingerprints_of(pool[is_alone]).is_isolated()
    return {
        "close_atoms": least_ratios < CLOSE,
        "dense_cell": geometry.pbc.all(axis=1) & (spheres > MAX_PACKING * volumes),
        "skewed_cell": volumes < MIN_SQUARENESS * np.linalg.norm(cells, axis=2).prod(axis=1),
        "no_bonds": is_unbonded,
    }


def absurd_frames(pool: Pool) -> dict[int, str]:
    """The index of each absurd frame, in ascending order, with the first of its ``CAUSES``."""
    if len(pool) == 0:
        return {}
    flags = absurd_flags(pool, geometry_of(pool), _least_ratios(pool))
    names, table = list(flags), np.column_stack(list(flags.values()))
    return {int(frame): names[table[frame].argmax()] for frame in np.flatnonzero(table.any(axis=1))}


def passing_filters(
    pool: Pool, among: np.ndarray, min_distance: float | None, skip_absurd: bool
) -> tuple[np.ndarray, list[str]]:
    """The indices ``among`` that pass these two settings, and why each of the others does not."""
    left_out = []
    if min_distance is not None:
        ratios = closest_approach(pool[among], min_distance)
        too_close = ratios < min_distance
        for index, ratio in zip(among[too_close].tolist(), ratios[too_close], strict=True):
            cause = f"two atoms are at {ratio:.2f} of their covalent radii's sum"
            left_out.append(f"{place_of(pool, index)}: {cause}")
        among = among[~too_close]
    if skip_absurd:
        absurd = absurd_frames(pool[among])
        left_out += [_with_cause(pool, among[at], flag) for at, flag in absurd.items()]
        among = np.delete(among, list(absurd))
    return among, left_out


def warn_of_absurd_picks(pool: Pool, picks: np.ndarray, shards: Ranks) -> None:
    """``pool`` is this rank's among the ``shards``, and the picks are numbered through them all."""
    own = picks - shards.offset(len(pool))
    own = np.sort(own[(own >= 0) & (own < len(pool))])
    absurd = absurd_frames(pool[own])
    local = [(flag, _with_cause(pool, own[at], flag)) for at, flag in absurd.items()]
    found = [entry for part in shards.gather(local) for entry in part]
    if not found:
        return
    flags, lines = zip(*found, strict=True)
    option = "--skip-absurd (skip_absurd=True)"
    if set(flags) == {"close_atoms"}:
        option = f"--min-distance {CLOSE} (min_distance={CLOSE})"
    more = f"; and {len(lines) - NAMED_PICKS} more" if len(lines) > NAMED_PICKS else ""
    warnings.warn(
        f"{len(lines):,} of the {counted(len(picks), 'pick')} "
        f"{'looks' if len(lines) == 1 else 'look'} absurd: "
        f"{'; '.join(lines[:NAMED_PICKS])}{more}. To leave such frames out, pass {option}.",
        DataWarning,
        stacklevel=5,
    )


def _with_cause(pool: Pool, index: int, flag: str) -> str:
    return f"{place_of(pool, int(index))}: {CAUSES[flag]}"


def _least_ratios(pool: Pool) -> np.ndarray:
    """Zero for a frame whose atoms coincide, or are too crowded for a list of neighbours."""
    try:
        return closest_approach(pool, BONDED)
    except ValueError:
        if len(pool) == 1:
            return np.zeros(1)
        half = len(pool) // 2
        return np.concatenate([_least_ratios(pool[:half]), _least_ratios(pool[half:])])
