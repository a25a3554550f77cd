"""The invariant products of density coefficients: which there are, and how they are computed."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.descriptors.environments import clebsch_gordan

PART_NUMBERS = 2**16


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


class Step(NamedTuple):
    """``result[out] += weight * previous[left] * density[right]``, term by term."""

    out: np.ndarray
    left: np.ndarray
    right: np.ndarray
    weight: np.ndarray
    size: int
    finished: int  # the first so many rows of the result are invariants


class Products:
    """Each step multiplies by one more factor, and invariants with a common prefix share it."""

    def __init__(self, invariants: Sequence[Invariant], row_of: Callable[[Factor], int]) -> None:
        self.steps: list[Step] = []
        starts = {Invariant(v.factors[:1], v.path[:1]): row_of(v.factors[0]) for v in invariants}
        for order in range(2, max((len(v.factors) for v in invariants), default=0) + 1):
            nodes = dict.fromkeys(
                Invariant(v.factors[:order], v.path[:order])
                for v in invariants
                if len(v.factors) >= order
            )
            terms, size, new_starts = [], 0, {}
            for node in nodes:
                table = clebsch_gordan(node.path[-2], node.factors[-1].ell, node.path[-1])
                a, b, c = table.nonzero()
                parent = starts[Invariant(node.factors[:-1], node.path[:-1])]
                terms.append((size + c, parent + a, row_of(node.factors[-1]) + b, table[a, b, c]))
                new_starts[node], size = size, size + table.shape[2]
            out, left, right, weight = map(np.concatenate, zip(*terms, strict=True))
            finished = sum(len(v.factors) == order for v in invariants)
            self.steps.append(Step(out, left, right, weight, size, finished))
            starts = new_starts
        self.terms = max((len(step.out) for step in self.steps), default=1)

    def __call__(self, density: Tensor) -> list[Tensor]:
        """From ``[coefficients, sites]``, the ``[invariants, sites]`` of each order."""
        values, finished = density, []
        for step in self.steps:
            values = _apply(step, values, density)
            finished.append(values[: step.finished])
        return finished


class Jacobian:
    """The slopes of the invariants by the density, of which only those not always zero are kept.

    Args:
        products: The invariants. The product rule turns each of their steps into one on slopes.
        width: The number of the density's coefficients.
    """

    def __init__(self, products: Products, width: int) -> None:
        self._width, self._steps = width, list[tuple[Step, Step]]()
        # A slope's key is ``row * width + variable``.
        keys, finished_keys, done = np.arange(width) * (width + 1), [], 0
        for step in products.steps:
            first = keys.searchsorted(step.left * width)
            counts = keys.searchsorted((step.left + 1) * width) - first
            term = np.repeat(np.arange(len(counts)), counts)
            slope = first[term] + np.arange(len(term)) - (counts.cumsum() - counts)[term]
            targets = [step.out[term] * width + keys[slope] % width, step.out * width + step.right]
            left = np.concatenate([slope, len(keys) + step.left])
            right = np.concatenate([step.right[term], np.full(len(counts), width)])
            keys, out = np.unique(np.concatenate(targets), return_inverse=True)
            weight = np.concatenate([step.weight[term], step.weight])
            finished = int(keys.searchsorted(step.finished * width))
            self._steps.append((step, Step(out, left, right, weight, len(keys), finished)))
            finished_keys.append(keys[:finished] + done * width)
            done += step.finished
        self._keys = np.concatenate(finished_keys)

    def __call__(self, density: Tensor) -> Tensor:
        """From ``[coefficients, sites]``, ``[slopes + 1, sites]``. The last row is zero."""
        padded = torch.cat([density, torch.ones_like(density[:1])])
        values, slopes, finished = density, torch.ones_like(density), []
        for step, derivative in self._steps:
            slopes = _apply_in_parts(derivative, torch.cat([slopes, values]), padded)
            values = _apply_in_parts(step, values, density)
            finished.append(slopes[: derivative.finished])
        return torch.cat([*finished, torch.zeros_like(density[:1])])

    def places(self, invariants: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The rows that have the slopes of these invariants by these coefficients."""
        keys = invariants * self._width + coefficients
        places = self._keys.searchsorted(keys)
        return np.where(self._keys.take(places, mode="clip") == keys, places, len(self._keys))


def _apply(step: Step, previous: Tensor, density: Tensor) -> Tensor:
    out, left, right, weight = (torch.from_numpy(a).to(density.device) for a in step[:4])
    terms = previous.index_select(0, left).mul_(density.index_select(0, right))
    terms *= weight.to(density.dtype)[:, None]
    return density.new_zeros(step.size, density.shape[1]).index_add_(0, out, terms)


def _apply_in_parts(step: Step, previous: Tensor, density: Tensor) -> Tensor:
    result = density.new_zeros(step.size, density.shape[1])
    size = max(PART_NUMBERS // density.shape[1], 1)
    parts = (torch.from_numpy(a).to(density.device).split(size) for a in step[:4])
    for out, left, right, weight in zip(*parts, strict=True):
        terms = previous.index_select(0, left).mul_(density.index_select(0, right))
        result.index_add_(0, out, terms.mul_(weight.to(density.dtype)[:, None]))
    return result
