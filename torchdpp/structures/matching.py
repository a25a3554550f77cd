"""Recognising a structure after a code has wrapped it, sorted its atoms or rounded it."""

import numpy as np

from torchdpp.structures.geometry import Geometry
from torchdpp.structures.pool import Pool, geometry_chunks, geometry_of
from torchdpp.structures.states import may_be_the_same, stated_states

TOLERANCE = 5e-4  # Å, well above the five decimals of an OUTCAR
BLOCK_PAIRS = 2**20


def atom_order(first: Geometry, second: Geometry) -> np.ndarray | None:
    """For two single frames: where each atom of the first is in the second, if they are the same.

    The cell counts only in the directions in which the first is periodic.
    """
    periodic = first.pbc[0]
    if not np.array_equal(np.sort(first.numbers), np.sort(second.numbers)):
        return None
    if abs(first.cells[0, periodic] - second.cells[0, periodic]).max(initial=0) > TOLERANCE:
        return None
    cell = first.complete_cells()[0]
    ours, theirs = (part.positions @ np.linalg.inv(cell) for part in (first, second))

    def distances(gaps: np.ndarray) -> np.ndarray:
        return np.linalg.norm((gaps - periodic * gaps.round()) @ cell, axis=-1)

    order = np.arange(len(ours))
    if distances(ours - theirs).max() > TOLERANCE:
        blocks = np.array_split(ours, -(-(len(ours) ** 2) // BLOCK_PAIRS))
        order = np.concatenate(
            [distances(part[:, None] - theirs).argmin(axis=1) for part in blocks]
        )
    is_close = distances(ours - theirs[order]).max() <= TOLERANCE
    return order if is_close and np.array_equal(first.numbers, second.numbers[order]) else None


def find_matches(pool: Pool, wanted: Pool) -> dict[int, tuple[int, np.ndarray]]:
    """For each frame of the pool that is among ``wanted``: which it is, and the atoms' order."""
    signatures, matches = _signatures(pool), {}
    by_first = signatures[:, 0].argsort()
    firsts = signatures[by_first, 0]
    reach = 4 * TOLERANCE
    states, wanted_states = stated_states(pool), stated_states(wanted)
    for place, signature in enumerate(_signatures(wanted)):
        low, high = firsts.searchsorted([signature[0] - reach, signature[0] + reach])
        near = by_first[low:high]
        target = geometry_of(wanted[place : place + 1])
        for index in near[abs(signatures[near] - signature).max(axis=1) <= reach].tolist():
            order = atom_order(geometry_of(pool[index : index + 1]), target)
            if order is not None and may_be_the_same(states[index], wanted_states[place]):
                matches[index] = place, order
    return matches


def _signatures(pool: Pool) -> np.ndarray:
    """``[frames, 7]``: numbers that move about as little as the atoms, in any order or image."""
    parts = [np.zeros((0, 7))]
    for _, geometry in geometry_chunks(pool):
        cells, owners = geometry.complete_cells(), geometry.owners()
        lengths = np.linalg.norm(cells, axis=2)
        fractions = np.einsum("ai,aij->aj", geometry.positions, np.linalg.inv(cells)[owners])
        angles = 2 * np.pi * fractions + geometry.numbers[:, None]
        waves = np.hstack([np.cos(angles), np.sin(angles)]) * np.tile(lengths, 2)[owners]
        means = np.add.reduceat(waves, geometry.starts[:-1]) / geometry.counts[:, None]
        parts.append(np.column_stack([lengths.mean(axis=1) + geometry.counts, means / (2 * np.pi)]))
    return np.concatenate(parts)
