"""Which products of density coefficients make up the ACE basis."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from torchdpp.descriptors.ace.harmonics import clebsch_gordan


class Factor(NamedTuple):
    """One density coefficient, for all m. Its degree is ``n + ell``, with n from one."""

    ell: int
    n: int
    channel: int


class Invariant(NamedTuple):
    """Factors coupled from the left; ``path`` has the angular momentum after each."""

    factors: tuple[Factor, ...]
    path: tuple[int, ...]


def many_body_invariants(channels: int, body_order: int, degree: int) -> Iterator[Invariant]:
    """The independent O(3) invariants of body order three and up, lowest order first."""
    for factors in range(2, body_order):
        yield from invariants_of_order([0] * channels, factors, degree)


def invariants_of_order(surcharges: list[int], factors: int, degree: int) -> Iterator[Invariant]:
    """Those with so many factors. Each factor adds its channel's surcharge to the degree."""
    # The highest l goes first, so that the last and most numerous products are the cheapest.
    choices = [
        (Factor(ell, n, channel), n + ell + surcharge)
        for ell in reversed(range(degree // 2))
        for n in range(1, degree - 2 * ell + 1)
        for channel, surcharge in enumerate(surcharges)
        if n + 2 * ell + surcharge <= degree
    ]
    for product in _products(choices, factors, degree, ()):
        pattern = tuple(product.index(factor) for factor in product)
        for path in independent_paths(tuple(f.ell for f in product), pattern):
            yield Invariant(product, path)


def _products(
    choices: list[tuple[Factor, int]], order: int, degree: int, prefix: tuple[Factor, ...]
) -> Iterator[tuple[Factor, ...]]:
    if order == 0:
        if sum(factor.ell for factor in prefix) % 2 == 0:
            yield prefix
        return
    # The other factors' l must add up to the first one's at least.
    owed = 2 * prefix[0].ell - sum(factor.ell for factor in prefix) if prefix else 0
    for at, (factor, factor_degree) in enumerate(choices):
        if factor.ell * order < owed:
            break
        left = degree - factor_degree
        if left >= order - 1 + max(owed - factor.ell if prefix else factor.ell, 0):
            yield from _products(choices[at:], order - 1, left, (*prefix, factor))


@cache
def independent_paths(ells: tuple[int, ...], pattern: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The first coupling paths that stay independent when equal factors are the same variable."""
    paths: list[tuple[int, ...]] = [(ells[0],)]
    for at, ell in enumerate(ells[1:], start=2):
        reach = sum(ells[at:])
        paths = [
            (*path, total)
            for path in paths
            for total in range(abs(path[-1] - ell), min(path[-1] + ell, reach) + 1)
        ]
    if len(set(pattern)) == len(pattern):
        return paths
    rng, points = np.random.default_rng(0), len(paths) + 16
    values = {at: rng.normal(size=(points, 2 * ells[at] + 1)) for at in sorted(set(pattern))}
    kept, span = [], np.zeros((0, points))
    for path in paths:
        value = values[0]
        for at in range(1, len(ells)):
            table = clebsch_gordan(path[at - 1], ells[at], path[at])
            value = np.einsum("pa,pb,abc->pc", value, values[pattern[at]], table)
        residual = value[:, 0] - span @ value[:, 0] @ span
        if (norm := np.linalg.norm(residual)) > 1e-6:
            kept.append(path)
            span = np.vstack([span, residual / norm])
    return kept
