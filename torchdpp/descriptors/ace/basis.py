"""The values of an ACE basis on blocks of environments."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor
from torch.nn.functional import one_hot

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
        # The density's rows, among the products of every channel, radial function and harmonic.
        shape = self.channels, max(self.radials_by_ell), (self.max_ell + 1) ** 2
        places = np.arange(math.prod(shape)).reshape(shape)
        by_ell = enumerate(self.radials_by_ell)
        self._density_places = np.concatenate(
            [places[:, :count, ell**2 : (ell + 1) ** 2].ravel() for ell, count in by_ell]
        )
        self.density_size = len(self._density_places)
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
        full = (weighted.transpose(0, 1) @ angular.permute(1, 2, 0)).flatten(1)
        wanted = torch.from_numpy(self._density_places).to(full.device)
        return full.gather(1, wanted.expand(len(full), -1)).T.contiguous()

    def pair_weights(self, sites: Environments) -> Tensor:
        """``[sites, slots, pairs of channels]``."""
        table = sites.vectors.new_tensor(self.layout.pair_table)
        return table[sites.species[:, None], sites.neighbour_species]

    def site_sums(self, sites: Environments) -> SiteSums:
        """They are differentiable in the bonds."""
        radial, angular = self.bond_functions(sites)
        pairs = (radial.transpose(0, 1) @ self.pair_weights(sites)).mT
        return SiteSums(sites.species, pairs, self.density(sites, radial, angular))

    def columns(self, sums: SiteSums) -> Tensor:
        """``[sites, size]``."""
        counts = torch.ones_like(sums.density[0])
        return self._columns(
            sums.species, counts, sums.pairs.flatten(1).T, self.products(sums.density)
        )

    def frame_sums(self, sums: SiteSums, owners: Tensor) -> tuple[Tensor, Tensor]:
        """Frames, which may repeat, and ``[frames, size]`` rows that add up to their sites' sums.

        The sites of one frame and species are summed first, so their columns are never formed.
        """
        keys, places = (owners * len(self.numbers) + sums.species).unique(return_inverse=True)
        pooling = one_hot(places).to(sums.density)
        pairs = sums.pairs.flatten(1).T @ pooling
        products = [values @ pooling for values in self.products(sums.density)]
        frames, species = keys // len(self.numbers), keys % len(self.numbers)
        return frames, self._columns(species, pooling.sum(dim=0), pairs, products)

    def _columns(
        self, species: Tensor, counts: Tensor, pairs: Tensor, products: list[Tensor]
    ) -> Tensor:
        """The last axis of each argument goes over sums of ``counts`` sites of one species."""
        parts = [one_hot(species, len(self.numbers)).T * counts]
        parts.append(pairs.index_select(0, torch.from_numpy(self.pair_columns).to(pairs.device)))
        if products:
            invariants = torch.cat(products)
            shares = pairs.new_tensor(self.layout.centre_embedding).T[:, species]
            for share, places in zip(shares, self.layout.by_centre, strict=True):
                values = invariants
                if not np.array_equal(places, np.arange(len(invariants))):
                    values = invariants.index_select(0, torch.from_numpy(places).to(pairs.device))
                parts.append(values * share)
        return torch.cat([part.T for part in parts], dim=1)

    def density_row(self, factor: Factor) -> int:
        """The density's rows go by l, then by channel, then by n, and then by m."""
        counts = self.radials_by_ell
        before = sum(self.channels * counts[ell] * (2 * ell + 1) for ell in range(factor.ell))
        return before + (factor.channel * counts[factor.ell] + factor.n - 1) * (2 * factor.ell + 1)
