"""The values of an ACE basis on blocks of environments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor

from torchdpp.descriptors.ace.invariants import Factor, Products
from torchdpp.descriptors.ace.layout import Layout
from torchdpp.descriptors.ace.radial import radial_basis
from torchdpp.descriptors.environments import Environments, environments, spherical_harmonics
from torchdpp.structures.graphs import Bonds

DENSITY_SCALE = 0.25  # This brings the products of all orders to about one size.


class SiteSums(NamedTuple):
    """Sums over each site's neighbours, of which all functions are made."""

    species: Tensor  # [sites]
    pairs: Tensor  # [sites, pairs of channels, radial functions]
    density: Tensor  # [coefficients, sites]


class Basis:
    """The functions that ``layout`` lists, for the ascending atomic ``numbers``."""

    def __init__(self, numbers: list[int], cutoff: float, layout: Layout) -> None:
        self.numbers, self.cutoff, self.layout = numbers, cutoff, layout
        self.size, self.channels = len(layout.prior), layout.neighbour_embedding.shape[1]
        factors = {factor for invariant in layout.invariants for factor in invariant.factors}
        self.max_ell = max((factor.ell for factor in factors), default=0)
        self.radials_by_ell = [
            max((factor.n for factor in factors if factor.ell == ell), default=1)
            for ell in range(self.max_ell + 1)
        ]
        self.radials = max(*layout.pair_radials, *self.radials_by_ell)
        is_used = np.arange(self.radials) < np.array(layout.pair_radials)[:, None]
        self.pair_columns = np.flatnonzero(is_used)
        self.products = Products(layout.invariants, self.density_row)
        self.density_size = self.channels * sum(
            count * (2 * ell + 1) for ell, count in enumerate(self.radials_by_ell)
        )
        self._species_by_number = np.full(len(chemical_symbols), -1)
        self._species_by_number[numbers] = range(len(numbers))

    def species(self, numbers: Tensor) -> Tensor:
        """Each atom's place among the elements."""
        species = torch.from_numpy(self._species_by_number).to(numbers.device)[numbers]
        if bool((species < 0).any()):
            unknown = chemical_symbols[int(numbers[species < 0][0])]
            known = ", ".join(chemical_symbols[number] for number in self.numbers)
            raise ValueError(f"The element {unknown} is not among {known}.")
        return species

    def blocks(
        self, numbers: Tensor, bonds: Bonds, sites: int | None = None
    ) -> Iterator[Environments]:
        """The first ``sites`` atoms in runs that stay in the cache."""
        species = self.species(numbers)
        room = 1 if numbers.device.type == "cpu" else 32
        max_sites = max(room * min(2**21 // self.products.terms, 1024), 8)
        return environments(species, bonds, self.cutoff, max_sites, room * 2**16, sites)

    def bond_functions(self, sites: Environments) -> tuple[Tensor, Tensor]:
        """The radial and the angular functions, each ``[functions, sites, slots, ...]``."""
        x, y, z = sites.vectors
        lengths = (x * x + y * y + z * z).sqrt()
        further = (1,) * (lengths.ndim - 2)
        neighbours = sites.neighbour_species.view(*lengths.shape[:2], *further)
        coordinate = self.layout.coordinate(
            lengths, sites.species.view(-1, 1, *further), neighbours
        )
        radial = radial_basis(coordinate, self.radials) * DENSITY_SCALE
        return radial, spherical_harmonics(x / lengths, y / lengths, z / lengths, self.max_ell)

    def density(self, sites: Environments, radial: Tensor, angular: Tensor) -> Tensor:
        """``[coefficients, sites]``: the neighbour density on radial times angular functions."""
        weights = radial.new_tensor(self.layout.neighbour_embedding).T[:, sites.neighbour_species]
        weighted = (weights[:, None] * radial[: max(self.radials_by_ell)]).flatten(0, 1)
        full = weighted.transpose(0, 1) @ angular.permute(1, 2, 0)
        full = full.unflatten(1, (self.channels, -1)).permute(1, 2, 3, 0)
        by_ell = [
            full[:, :count, ell**2 : (ell + 1) ** 2].flatten(0, 2)
            for ell, count in enumerate(self.radials_by_ell)
        ]
        return torch.cat(by_ell)

    def pair_weights(self, sites: Environments) -> Tensor:
        """``[sites, slots, pairs of channels]``."""
        table = sites.vectors.new_tensor(self.layout.pair_table)
        return table[sites.species[:, None], sites.neighbour_species]

    def describe(self, sites: Environments) -> Tensor:
        """``[sites, size]``, differentiable in the bonds."""
        radial, angular = self.bond_functions(sites)
        pairs = (radial.transpose(0, 1) @ self.pair_weights(sites)).mT
        return self.columns(SiteSums(sites.species, pairs, self.density(sites, radial, angular)))

    def columns(self, sums: SiteSums, pooling: Tensor | None = None) -> Tensor:
        """``[sites, size]``, or the matrix ``pooling`` times that, without forming it."""
        pairs = sums.pairs.flatten(1)
        counts = torch.nn.functional.one_hot(sums.species, len(self.numbers)).to(pairs.dtype)
        if pooling is not None:
            counts, pairs = pooling @ counts, pooling @ pairs
        parts = [
            counts,
            pairs.index_select(1, torch.from_numpy(self.pair_columns).to(pairs.device)),
        ]
        if not self.layout.invariants:
            return torch.cat(parts, dim=1)
        products = torch.cat(self.products(sums.density))
        shares = pairs.new_tensor(self.layout.centre_embedding).T[:, sums.species]
        for share, places in zip(shares, self.layout.by_centre, strict=True):
            values = products
            if not np.array_equal(places, np.arange(len(products))):
                values = products.index_select(0, torch.from_numpy(places).to(products.device))
            parts.append((values * share).T if pooling is None else pooling * share @ values.T)
        return torch.cat(parts, dim=1)

    def density_row(self, factor: Factor) -> int:
        """The density's rows go by l, then by channel, then by n, and then by m."""
        counts = self.radials_by_ell
        before = sum(self.channels * counts[ell] * (2 * ell + 1) for ell in range(factor.ell))
        return before + (factor.channel * counts[factor.ell] + factor.n - 1) * (2 * factor.ell + 1)
