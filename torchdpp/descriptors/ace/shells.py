"""The fast way to the values of a basis, for when no derivative is needed.

A shell is one site's neighbours of one element. Sums over a shell need no weights for the channels,
and shells of like length are stacked, so that hardly any padding is computed.

The radial and angular functions are computed only up to constant factors. Each step of their
three-term recurrences is then one operation, done in place.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchdpp.descriptors.ace.basis import DENSITY_SCALE, Basis, SiteSums
from torchdpp.descriptors.ace.radial import radial_basis
from torchdpp.descriptors.environments import spherical_harmonics
from torchdpp.structures.neighbours import Edges

BLOCK_SLOTS = 2**14
BLOCK_PADDING = 2**11  # So many empty slots cost as much as beginning another block.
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
            found = [
                radial.sum(dim=2).T,
                products.flatten(1).gather(1, wanted.expand(len(shells), -1)),
            ]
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


def unscaled_radial(t: Tensor, count: int) -> Tensor:
    """``[count, ...]``: see ``radial_basis``."""
    rows = t.new_empty(count, *t.shape)
    torch.mul(t, t, out=rows[0])
    # These are the monic Jacobi polynomials (0, 2), moved to the interval from zero to one.
    centres = [0.5 + 2 / ((2 * n + 2) * (2 * n + 4)) for n in range(count)]
    couplings = [(n * (n + 2) / (2 * n + 2)) ** 2 / ((2 * n + 2) ** 2 - 1) for n in range(count)]
    _recur(rows.unbind(), t, centres, couplings)
    return rows


def unscaled_harmonics(directions: Tensor, degree: int) -> Tensor:
    """``[(degree + 1)^2, ...]`` from ``[3, ...]`` unit vectors: see ``spherical_harmonics``."""
    x, y, z = directions
    rows = z.new_empty((degree + 1) ** 2, *z.shape)
    rows[0] = 1
    for m in range(degree + 1):
        if m == 1:
            rows[1], rows[3] = y, x
        elif m > 1:  # The parts of (x + iy)^m are the first and the last row of degree m.
            sine, cosine = rows[(m - 1) ** 2], rows[m**2 - 1]
            torch.mul(x, sine, out=rows[m**2]).addcmul_(y, cosine)
            torch.mul(x, cosine, out=rows[m**2 + 2 * m]).addcmul_(y, sine, value=-1)
        ells = range(m, degree + 1)
        both_signs = [rows[ell**2 + ell - m : ell**2 + ell + m + 1 : 2 * m or 1] for ell in ells]
        couplings = [(ell**2 - m**2) / (4 * ell**2 - 1) for ell in ells]
        _recur(both_signs, z, [0.0] * len(ells), couplings)
    return rows


@cache
def missing_factors(count: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """What the two must be multiplied by. No function vanishes where they are compared."""
    cpu = torch.device("cpu")
    t = torch.ones(1, dtype=torch.float64, device=cpu)
    radial = radial_basis(t, count) / unscaled_radial(t, count)
    x, y, z = direction = t.new_tensor([[0.01], [0.0003], [1.0]]) / 1.00010009**0.5
    angular = spherical_harmonics(x, y, z, degree) / unscaled_harmonics(direction, degree)
    return radial[:, 0].numpy(), angular[:, 0].numpy()


def _recur(rows: Sequence[Tensor], x: Tensor, centres: list[float], couplings: list[float]) -> None:
    """Fill the rows with multiples of ``p[n + 1] = (x - centre) p[n] - coupling p[n - 1]``."""
    scales = [1.0, 1.0]  # p[n] is scales[n] times its row.
    for n in range(len(rows) - 1):
        shifted = x - centres[n] if centres[n] else x
        if n == 0:
            torch.mul(shifted, rows[0], out=rows[1])
            continue
        scales.append(-couplings[n] * scales[n - 1])
        torch.addcmul(rows[n - 1], shifted, rows[n], value=scales[n] / scales[-1], out=rows[n + 1])
