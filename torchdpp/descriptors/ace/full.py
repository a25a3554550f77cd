"""The full basis: every function up to one degree, with one radial scale for all bonds."""

from itertools import islice

import numpy as np
from ase.data import covalent_radii

from torchdpp.descriptors.ace.invariants import Invariant, many_body_invariants
from torchdpp.descriptors.ace.layout import MAX_FUNCTIONS, Layout, pair_table
from torchdpp.descriptors.ace.radial import CommonCoordinate

PAIR_CHANNELS = 10


def full_layout(
    numbers: list[int], cutoff: float, body_order: int, degree: int, channels: int
) -> Layout:
    invariants = _invariants(channels, body_order, degree, MAX_FUNCTIONS)
    if _size(len(numbers), channels, degree, invariants) > MAX_FUNCTIONS:
        raise ValueError(
            f"The basis would pass the limit of {MAX_FUNCTIONS:,} functions. "
            "Lower degree or body_order."
        )
    paired = min(len(numbers), PAIR_CHANNELS)
    table = pair_table(_embedding(numbers, paired), *np.triu_indices(paired))
    pair_degrees = list(range(1, degree + 1)) * table.shape[2]
    product_degrees = [sum(f.n + f.ell for f in invariant.factors) for invariant in invariants]
    prior = (1.0 + np.array(pair_degrees + product_degrees * channels)) ** -2
    embedding = _embedding(numbers, channels)
    return Layout(
        coordinate=CommonCoordinate(cutoff),
        pair_table=table,
        pair_radials=[degree] * table.shape[2],
        neighbour_embedding=embedding,
        centre_embedding=embedding,
        invariants=invariants,
        by_centre=None,
        prior=np.concatenate([np.full(len(numbers), np.inf), prior]),
    )


def fits_within(size: int, elements: int, channels: int, body_order: int, degree: int) -> bool:
    """Whether this basis has at most ``size`` functions."""
    invariants = _invariants(channels, body_order, degree, size)
    return _size(elements, channels, degree, invariants) <= size


def _invariants(channels: int, body_order: int, degree: int, limit: int) -> list[Invariant]:
    """The invariants of one central channel, stopping once the basis has passed ``limit``."""
    return list(islice(many_body_invariants(channels, body_order, degree), limit // channels + 1))


def _size(elements: int, channels: int, degree: int, invariants: list[Invariant]) -> int:
    paired = min(elements, PAIR_CHANNELS)
    return elements + paired * (paired + 1) // 2 * degree + channels * len(invariants)


def _embedding(numbers: list[int], channels: int) -> np.ndarray:
    """``[elements, channels]``: one-hot, or else the smoothest cosines over rank by radius."""
    if channels == len(numbers):
        return np.eye(channels)
    ranks = covalent_radii[numbers].argsort(kind="stable").argsort()
    return np.cos(np.pi * np.outer(ranks + 0.5, range(channels)) / len(numbers)) / channels**0.5
