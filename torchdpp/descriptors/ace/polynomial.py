"""A weighted sum of ACE's functions, multiplied out into the form that other programs evaluate."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache, reduce
from itertools import product

import numpy as np
import torch

from torchdpp.descriptors.ace.basis import DENSITY_SCALE, Basis
from torchdpp.descriptors.ace.radial import radial_basis
from torchdpp.descriptors.environments import clebsch_gordan, to_real

ROUNDING = 1e-13  # A weight this far below the largest of its kind is what cancellation left.

Shape = tuple[tuple[int, int], ...]  # the l and the n of each factor of a product


class Polynomial:
    """A site's energy as a constant, a sum over its bonds, and a polynomial in its density.

    The density ``A[element, n, l, m]`` is the sum, over the neighbours of that element, of radial
    function n times the complex harmonic (l, m), which has an RMS of one.

    Args:
        basis: The functions.
        coefficients: ``[basis.size]``: their weights.
        species: The places, among the basis's elements, of those to keep. The elements of the
            polynomial are numbered by their places in this list.

    Attributes:
        constants: ``[elements]``.
        radials: How many radial functions the products use.
        max_ell: The highest l that they use.
    """

    def __init__(self, basis: Basis, coefficients: np.ndarray, species: list[int]) -> None:
        self._basis, self._species, layout = basis, species, basis.layout
        self.radials, self.max_ell = max(basis.radials_by_ell), basis.max_ell
        ends = np.cumsum([len(basis.numbers), len(basis.pair_columns)])
        of_counts, of_pairs, of_products = np.split(coefficients, ends)
        self.constants = of_counts[species]

        by_channels = np.zeros((layout.pair_table.shape[2], basis.radials))
        by_channels.flat[basis.pair_columns] = of_pairs
        self._pair_weights = layout.pair_table[np.ix_(species, species)] @ by_channels

        self._invariant_weights = np.zeros((len(layout.invariants), len(species)))
        of_centres = layout.centre_embedding[species].T
        for shares, places in zip(of_centres, layout.by_centre, strict=True):
            of_channel, of_products = np.split(of_products, [len(places)])
            self._invariant_weights[places] += np.outer(of_channel, shares)

        self._places_by_shape: dict[Shape, list[int]] = defaultdict(list)
        for place, invariant in enumerate(layout.invariants):
            self._places_by_shape[tuple((f.ell, f.n) for f in invariant.factors)].append(place)

    def bond_functions(
        self, centre: int, neighbour: int, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A bond's ``[lengths]`` energy for its centre, and ``[lengths, radials]`` functions.

        The lengths may be complex, which gives exact slopes.
        """
        species = torch.tensor([self._species[centre], self._species[neighbour]])
        coordinate = self._basis.layout.coordinate(torch.from_numpy(lengths), *species)
        radial = DENSITY_SCALE * radial_basis(coordinate, self._basis.radials).numpy().T
        return radial @ self._pair_weights[centre, neighbour], radial[:, : self.radials]

    def estimated_terms(self) -> int:
        """About how many terms each element's polynomial has. It takes no time to tell."""
        total = 0
        for shape, places in self._places_by_shape.items():
            paths = {self._basis.layout.invariants[place].path for place in places}
            ms, _ = _couplings(tuple(ell for ell, _ in shape), tuple(paths))
            # Equal factors may change places, and a term is merged with its conjugate.
            repeats = Counter(shape).values()
            elements = math.prod(math.comb(len(self._species) + k - 1, k) for k in repeats)
            total += elements * (len(ms) + 1) // 2
        return total

    def products(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The terms in blocks, lowest order first. Only the real part of a term counts.

        Yields:
            ``[terms, factors, 4]`` with each factor's element, n, l and m, and the terms'
            ``[terms, central elements]`` weights.
        """
        for shape in sorted(self._places_by_shape, key=len):
            yield _merged(*self._expanded(shape))

    def _expanded(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """A term for each choice of the factors' elements and their m, so with repeats."""
        layout, places = self._basis.layout, self._places_by_shape[shape]
        invariants = [layout.invariants[place] for place in places]
        embedding = layout.neighbour_embedding[self._species]
        elements = np.array(list(product(range(len(self._species)), repeat=len(shape))))
        mixing = [
            reduce(np.kron, [embedding[:, factor.channel] for factor in invariant.factors])
            for invariant in invariants
        ]
        ells, ns = zip(*shape, strict=True)
        ms, couplings = _couplings(ells, tuple(invariant.path for invariant in invariants))
        weights = np.einsum(
            "ie,im,ic->emc", mixing, couplings, self._invariant_weights[places], optimize=True
        )
        factors = np.stack(np.broadcast_arrays(elements[:, None], ns, ells, ms), axis=-1)
        return factors.reshape(-1, len(shape), 4), weights.reshape(-1, len(self._species))


def _couplings(
    ells: tuple[int, ...], paths: tuple[tuple[int, ...], ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The ``[terms, factors]`` values of m that count, and their ``[paths, terms]`` weights."""
    tables = np.stack([_coupling(ells, path) for path in paths])
    is_used = (np.abs(tables) > ROUNDING).any(axis=0)
    return np.argwhere(is_used) - ells, tables[:, is_used]


@cache
def _coupling(ells: tuple[int, ...], path: tuple[int, ...]) -> np.ndarray:
    """The weights that make an invariant of complex harmonics, with an axis for each m."""
    table = np.eye(2 * ells[0] + 1)
    for before, ell, after in zip(path, ells[1:], path[1:], strict=False):
        table = table @ clebsch_gordan(before, ell, after).reshape(2 * before + 1, -1)
        table = table.reshape(-1, 2 * after + 1)
    table = table.reshape([2 * ell + 1 for ell in ells])
    for ell in ells:  # Each step changes the first axis, and moves it to the end.
        table = np.tensordot(table, to_real(ell), axes=(0, 0))
    return table.real


def _merged(factors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the terms that differ only in the order of their factors, or in the sign of all m."""
    element, n, ell, m = np.moveaxis(factors, -1, 0)
    sizes = (ell.max() + 1, n.max() + 1, element.max() + 1, 2 * ell.max() + 1)
    codes, conjugates = (
        np.sort(np.ravel_multi_index((ell, n, element, ell.max() + sign * m), sizes), axis=1)
        for sign in (1, -1)
    )
    first_difference = (codes != conjugates).argmax(axis=1)[:, None]
    is_later = np.take_along_axis(codes > conjugates, first_difference, axis=1)
    codes, places = np.unique(np.where(is_later, codes, conjugates), axis=0, return_inverse=True)
    sums = np.stack([np.bincount(places.ravel(), column) for column in weights.T], axis=1)
    sums[np.abs(sums) <= ROUNDING * np.abs(sums).max(axis=0)] = 0.0
    ell, n, element, shifted = np.unravel_index(codes, sizes)
    return np.stack([element, n, ell, shifted - ell.max()], axis=-1), sums
