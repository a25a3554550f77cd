"""The functions of an ACE basis, and their values on blocks of environments."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from ase.data import chemical_symbols, covalent_radii
from torch import Tensor

from torchdpp.descriptors.ace.environments import Bonds, Environments, environments
from torchdpp.descriptors.ace.harmonics import spherical_harmonics
from torchdpp.descriptors.ace.invariants import Factor, Invariant, many_body_invariants
from torchdpp.descriptors.ace.products import Products
from torchdpp.descriptors.ace.radial import radial_basis

MAX_FUNCTIONS = 50_000
PAIR_CHANNELS = 10
DENSITY_SCALE = 0.25  # This brings the products of all orders to about one size.


class Basis:
    """The columns are a count for each element, then the pair terms, then the products.

    Constants are kept in NumPy, so that casting a model to float32 cannot round them.

    Args:
        numbers: Atomic numbers, in ascending order.
        cutoff: In Å.
        body_order: The most atoms in a cluster.
        degree: The largest sum of ``n + l`` in a product.
        channels: The number of combinations through which the products see the elements.
    """

    def __init__(
        self, numbers: list[int], cutoff: float, body_order: int, degree: int, channels: int
    ) -> None:
        self.numbers, self.cutoff, self.degree, self.channels = numbers, cutoff, degree, channels
        self.invariants = _invariants(channels, body_order, degree, MAX_FUNCTIONS)
        self.size = _size(len(numbers), channels, degree, self.invariants)
        if self.size > MAX_FUNCTIONS:
            raise ValueError(
                f"The basis would pass the limit of {MAX_FUNCTIONS:,} functions. "
                "Lower degree or body_order."
            )
        self.max_ell = max((invariant.factors[0].ell for invariant in self.invariants), default=0)
        self.radials_by_ell = [max(degree - 1 - 2 * ell, 1) for ell in range(self.max_ell + 1)]
        self.products = Products(self.invariants, self._density_row)
        self.embedding = _embedding(numbers, channels)
        self.pair_table = _pair_table(_embedding(numbers, min(len(numbers), PAIR_CHANNELS)))
        self._species_by_number = np.full(len(chemical_symbols), -1)
        self._species_by_number[numbers] = range(len(numbers))

    def degrees(self) -> list[int]:
        """The degree of each function. The counts of the elements have zero."""
        pairs = list(range(1, self.degree + 1)) * self.pair_table.shape[2]
        products = [sum(f.n + f.ell for f in invariant.factors) for invariant in self.invariants]
        return [0] * len(self.numbers) + pairs + products * self.channels

    def blocks(self, numbers: Tensor, bonds: Bonds, shrink: int = 1) -> Iterator[Environments]:
        """The atoms in runs that stay in the processor's cache, or ``shrink`` times shorter."""
        species = torch.from_numpy(self._species_by_number).to(numbers.device)[numbers]
        if bool((species < 0).any()):
            unknown = chemical_symbols[int(numbers[species < 0][0])]
            known = ", ".join(chemical_symbols[number] for number in self.numbers)
            raise ValueError(f"The element {unknown} is not among {known}.")
        room = 1 if numbers.device.type == "cpu" else 32
        max_sites = max(room * min(2**21 // self.products.terms, 1024) // shrink, 8)
        return environments(species, bonds, self.cutoff, max_sites, room * 2**16 // shrink)

    def bond_functions(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The radial and the angular functions, each ``[functions, sites, slots]``."""
        x, y, z = vectors
        lengths = (x * x + y * y + z * z).sqrt()
        radial = radial_basis(lengths / self.cutoff, self.degree) * DENSITY_SCALE
        return radial, spherical_harmonics(x / lengths, y / lengths, z / lengths, self.max_ell)

    def density(self, sites: Environments, radial: Tensor, angular: Tensor) -> Tensor:
        """``[coefficients, sites]``: the neighbour density on radial times angular functions."""
        weights = radial.new_tensor(self.embedding).T[:, sites.neighbour_species]
        weighted = (weights[:, None] * radial[: self.radials_by_ell[0]]).flatten(0, 1)
        full = weighted.transpose(0, 1) @ angular.permute(1, 2, 0)
        full = full.unflatten(1, (self.channels, -1)).permute(1, 2, 3, 0)
        by_ell = [
            full[:, :count, ell**2 : (ell + 1) ** 2].flatten(0, 2)
            for ell, count in enumerate(self.radials_by_ell)
        ]
        return torch.cat(by_ell)

    def pair_weights(self, sites: Environments) -> Tensor:
        """``[sites, slots, pairs of channels]``."""
        table = sites.vectors.new_tensor(self.pair_table)
        return table[sites.species[:, None], sites.neighbour_species]

    def describe(self, sites: Environments, pooling: Tensor | None = None) -> Tensor:
        """``[sites, size]``, or the matrix ``pooling`` times that, without forming it."""
        radial, angular = self.bond_functions(sites.vectors)
        counts = torch.nn.functional.one_hot(sites.species, len(self.numbers)).to(radial.dtype)
        pairs = (radial.transpose(0, 1) @ self.pair_weights(sites)).mT.flatten(1)
        low_orders = torch.cat([counts, pairs], dim=1)
        if not self.invariants:
            return low_orders if pooling is None else pooling @ low_orders
        products = torch.cat(self.products(self.density(sites, radial, angular))).T
        centres = radial.new_tensor(self.embedding)[sites.species]
        if pooling is None:
            by_channel = (centres[:, :, None] * products[:, None]).flatten(1)
            return torch.cat([low_orders, by_channel], dim=1)
        pooled = [(pooling * shares) @ products for shares in centres.T]
        return torch.cat([pooling @ low_orders, *pooled], dim=1)

    def _density_row(self, factor: Factor) -> int:
        """The density's rows go by l, then by channel, then by n, and then by m."""
        counts = self.radials_by_ell
        before = sum(self.channels * counts[ell] * (2 * ell + 1) for ell in range(factor.ell))
        return before + (factor.channel * counts[factor.ell] + factor.n - 1) * (2 * factor.ell + 1)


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


def _pair_table(embedding: np.ndarray) -> np.ndarray:
    """``[elements, elements, unordered pairs]``. Ordered pairs are dependent in a frame's sum."""
    a, b = np.triu_indices(embedding.shape[1])
    table = embedding[:, None, a] * embedding[:, b] + embedding[:, None, b] * embedding[:, a]
    return table / np.where(a == b, 2, 1)
