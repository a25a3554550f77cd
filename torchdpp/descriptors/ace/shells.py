"""The fast way to the values of a basis, for when no derivative is needed.

A shell is one site's neighbours of one element. Sums over a shell need no weights for the channels,
and shells of like length are stacked, so that hardly any padding is computed.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchdpp.descriptors.ace.basis import DENSITY_SCALE, Basis, SiteSums
from torchdpp.descriptors.ace.recurrences import (
    missing_factors,
    unscaled_harmonics,
    unscaled_radial,
)
from torchdpp.structures.neighbours import Edges

BLOCK_SLOTS = 2**15
BLOCK_PADDING = 2**12  # So many empty slots cost as much as beginning another block.
BLOCK_TERMS = 2**18


class Shells:
    """The shells of some sites, in order of site and then of element.

    Args:
        basis: Whose functions are summed.
        numbers: ``[atoms]`` atomic numbers.
        edges: All pairs within the cutoff.
        device: Where the sums are taken. The bookkeeping stays on the host.
    """

    def __init__(
        self, basis: Basis, numbers: np.ndarray, edges: Edges, device: torch.device
    ) -> None:
        self.basis, self.device = basis, device
        self.room = 1 if device.type == "cpu" else 64
        self.species = basis.species(torch.from_numpy(numbers).long()).numpy()
        present, kinds = np.unique(self.species, return_inverse=True)
        key_count = len(numbers) * len(present)
        keys = edges.centres * len(present) + kinds[edges.neighbours]
        # NumPy sorts numbers of 16 bits in linear time.
        self.order = keys.astype(np.min_scalar_type(key_count)).argsort(kind="stable")
        lengths = np.bincount(keys, minlength=key_count)
        used = np.flatnonzero(lengths)
        self.lengths, self.vectors = lengths[used], edges.vectors
        self.sites, self.elements = used // len(present), present[used % len(present)]

    def site_sums(self) -> Iterator[tuple[slice, SiteSums]]:
        """For runs of sites, what ``Basis.columns`` needs."""
        basis, layout, shell_sums = self.basis, self.basis.layout, self._shell_sums()
        # Each site gets equally many shells. The spare ones are the last row, which is zero.
        counts = np.bincount(self.sites, minlength=len(self.species))
        places = np.arange(max(counts.max(), 1))
        shells = np.where(
            places < counts[:, None], (counts.cumsum() - counts)[:, None] + places, len(self.sites)
        )
        elements = np.append(self.elements, 0)[shells]
        rows = self._on_device(_density_rows(basis))
        step = self.room * int(np.clip(BLOCK_TERMS // basis.products.terms, 32, 512))
        for start in range(0, len(shells), step):
            span = slice(start, start + step)
            sums = shell_sums[self._on_device(shells[span])]
            pair_weights = self._on_device(
                layout.pair_table[self.species[span, None], elements[span]]
            )
            weights = self._on_device(layout.neighbour_embedding[elements[span]])
            density = (weights.mT @ sums[:, :, basis.radials :]).flatten(1).T.contiguous()
            pairs = pair_weights.mT @ sums[:, :, : basis.radials]
            yield (
                span,
                SiteSums(self._on_device(self.species[span]), pairs, density.index_select(0, rows)),
            )

    def _shell_sums(self) -> Tensor:
        """``[shells + 1, columns]``: of each radial function, and then of those times harmonics."""
        basis, firsts = self.basis, self.lengths.cumsum() - self.lengths
        n, harmonic = _wanted_products(basis)
        wanted = self._on_device(n * (basis.max_ell + 1) ** 2 + harmonic)
        sums = torch.zeros(
            len(firsts) + 1, basis.radials + len(n), dtype=torch.float64, device=self.device
        )
        for shells in self._like_shells():
            slots = np.arange(self.lengths[shells[0]])
            is_real = slots < self.lengths[shells, None]
            bonds = self.order.take(firsts[shells, None] + slots, mode="clip")
            vectors = (
                self._on_device(self.vectors.take(bonds, axis=0)).permute(2, 0, 1).contiguous()
            )
            x, y, z = vectors
            lengths = (x * x).addcmul_(y, y).addcmul_(z, z).sqrt_()
            centres = self._on_device(self.species[self.sites[shells], None])
            t = basis.layout.coordinate(
                lengths, centres, self._on_device(self.elements[shells, None])
            )
            radial = unscaled_radial(t.mul_(self._on_device(is_real)), basis.radials)
            angular = unscaled_harmonics(vectors.div_(lengths), basis.max_ell)
            products = radial[: n.max() + 1].transpose(0, 1) @ angular.permute(1, 2, 0)
            found = [radial.sum(dim=2).T, products.flatten(1).index_select(1, wanted)]
            sums.index_copy_(0, self._on_device(shells), torch.cat(found, dim=1))
        of_radial, of_angular = missing_factors(basis.radials, basis.max_ell)
        factors = np.concatenate([of_radial, of_radial[n] * of_angular[harmonic]])
        return sums.mul_(self._on_device(DENSITY_SCALE * factors))

    def _like_shells(self) -> Iterator[np.ndarray]:
        """Blocks of shells, the longest first."""
        remaining = np.argsort(-self.lengths, kind="stable")
        while len(remaining):
            lengths = self.lengths[remaining]
            padding = np.cumsum(lengths[0] - lengths)
            fitting = self.room * BLOCK_SLOTS // max(lengths[0], 8)
            count = max(min(fitting, padding.searchsorted(self.room * BLOCK_PADDING)), 1)
            yield remaining[:count]
            remaining = remaining[count:]

    def _on_device(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)


def _wanted_products(basis: Basis) -> np.ndarray:
    """``[2, products]``: each one's radial function and harmonic, in order of l, n and m."""
    pairs = [
        (n, harmonic)
        for ell, count in enumerate(basis.radials_by_ell)
        for n in range(count)
        for harmonic in range(ell**2, (ell + 1) ** 2)
    ]
    return np.array(pairs).T


def _density_rows(basis: Basis) -> np.ndarray:
    """From an order by channel and then by l, to the density's order by l and then by channel."""
    sizes = [count * (2 * ell + 1) for ell, count in enumerate(basis.radials_by_ell)]
    ells = np.repeat(np.arange(len(sizes)), sizes)
    return np.tile(ells, basis.channels).argsort(kind="stable")
