"""The atomic cluster expansion."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols, covalent_radii
from torch import Tensor, nn

from torchdpp.descriptors.harmonics import spherical_harmonics
from torchdpp.descriptors.invariants import Invariant, many_body_invariants
from torchdpp.descriptors.products import Products
from torchdpp.descriptors.radial import radial_basis
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.structures.edges import edge_vectors
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import as_pool

MAX_FEATURES = 50_000
MAX_DEGREE = 30
MAX_BODY_ORDER = 8
PAIR_CHANNELS = 10
DENSITY_SCALE = 0.25  # brings the products of all orders to about one size


class Sites(NamedTuple):
    """Some atoms' environments, padded with neighbours at the cutoff."""

    span: slice
    species: Tensor  # [sites]
    neighbours: Tensor  # [sites, slots], as atom numbers
    neighbour_species: Tensor  # [sites, slots]
    vectors: Tensor  # [3, sites, slots]


class ACE(nn.Module):
    """Site descriptors that are invariant under O(3) and permutations (docs/maths.md).

    Args:
        elements: Chemical symbols.
        cutoff: In Å.
        body_order: The most atoms in a cluster, the central one included: 2 is a pair potential.
        degree: The largest sum of ``n + l`` over the factors of a product, with n from one.
        element_channels: Terms above pairs see the elements through so many combinations. The
            default tells up to four elements apart fully, and gives three channels to more.

    Example:
        >>> ACE(["Si"], cutoff=5.0, body_order=3, degree=4).size
        10
    """

    _index: Tensor

    def __init__(
        self,
        elements: Sequence[str],
        cutoff: float = 5.0,
        body_order: int = 4,
        degree: int = 8,
        *,
        element_channels: int | None = None,
    ) -> None:
        super().__init__()
        numbers = _atomic_numbers(elements)
        self.elements = [chemical_symbols[number] for number in numbers]
        self.cutoff = real_number("cutoff", cutoff)
        self.body_order = whole_number("body_order", body_order, 2)
        self.degree = whole_number("degree", degree, 1)
        if body_order > MAX_BODY_ORDER or degree > MAX_DEGREE:
            raise ValueError(f"The limits are body_order {MAX_BODY_ORDER} and degree {MAX_DEGREE}.")
        self.element_channels = _channels(len(numbers), element_channels)
        self._invariants = _enumerate(self.element_channels, body_order, degree, MAX_FEATURES)
        self.size = _size(len(numbers), self.element_channels, degree, self._invariants)
        if self.size > MAX_FEATURES:
            raise ValueError(
                f"The basis would pass the limit of {MAX_FEATURES:,} functions. "
                "Lower degree or body_order."
            )
        self._ell = max((v.factors[0].ell for v in self._invariants), default=0)
        # Row blocks of the density: for each l, its channels, then n, then m.
        self._radials = [max(degree - 1 - 2 * ell, 1) for ell in range(self._ell + 1)]
        sizes = [self.element_channels * n * (2 * ell + 1) for ell, n in enumerate(self._radials)]
        self._products = Products(
            self._invariants,
            lambda f: (
                sum(sizes[: f.ell]) + (f.channel * self._radials[f.ell] + f.n - 1) * (2 * f.ell + 1)
            ),
        )
        # Constants stay in NumPy, so that casting the module to float32 cannot round them.
        self._embedding = _embedding(numbers, self.element_channels)
        self._pair_embedding = _embedding(numbers, min(len(numbers), PAIR_CHANNELS))
        index = np.full(len(chemical_symbols), -1)
        index[numbers] = range(len(numbers))
        self.register_buffer("_index", torch.from_numpy(index), persistent=False)

    @classmethod
    def of_size(
        cls, elements: Sequence[str], cutoff: float, body_order: int = 4, size: int = 1200
    ) -> Self:
        """The basis of highest degree, up to 16, that has at most ``size`` functions."""
        count = len(_atomic_numbers(elements))
        channels, size = _channels(count, None), min(whole_number("size", size, 1), MAX_FEATURES)
        degree = max(whole_number("body_order", body_order, 2) - 1, 3)
        while degree < 16:
            invariants = _enumerate(channels, body_order, degree + 1, size)
            if _size(count, channels, degree + 1, invariants) > size:
                break
            degree += 1
        return cls(elements, cutoff, body_order, degree)

    @classmethod
    def from_pool(cls, pool: Sequence[Atoms], size: int = 1200, body_order: int = 4) -> Self:
        """``of_size`` with the pool's elements, and a cutoff that suits its bond lengths."""
        frames = as_pool(pool)
        if len(frames) == 0:
            raise ValueError("pool has no frames.")
        return cls.of_size(frames.elements, suggest_cutoff(frames), body_order, size)

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this basis."""
        names = ("elements", "cutoff", "body_order", "degree", "element_channels")
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.settings().items())

    def smoothness_prior(self) -> Tensor:
        """``[size]``: how large each function's share of a smooth potential is expected to be.

        The first functions count the elements. They are the reference energies, and get infinity.
        """
        channels = self._pair_embedding.shape[1]
        pairs = list(range(1, self.degree + 1)) * (channels * (channels + 1) // 2)
        products = [sum(f.n + f.ell for f in v.factors) for v in self._invariants]
        degrees = [0] * len(self.elements) + pairs + products * self.element_channels
        prior = (1 + torch.tensor(degrees, dtype=torch.float64, device=self._index.device)) ** -2
        return prior.where(prior < 1, torch.inf)

    def forward(self, batch: Any) -> Tensor:
        """``[atoms, size]`` site descriptors of a PyG batch, in the dtype of its positions."""
        (neighbours, centres), vectors = edge_vectors(batch, self.cutoff)
        blocks = self._sites(batch.z, centres, neighbours, vectors)
        return torch.cat([self._describe(sites) for sites in blocks])

    def gradients(self, batch: Any) -> tuple[Tensor, Tensor]:
        """Derivatives of each frame's summed descriptor: the rows of a linear fit to forces.

        Returns:
            ``[atoms, 3, size]`` by the positions, and ``[frames, 3, 3, size]`` by the strain.
        """
        from torchdpp.descriptors.ace_gradients import ace_gradients

        return ace_gradients(self, batch)

    def _sites(
        self, numbers: Tensor, centres: Tensor, neighbours: Tensor, vectors: Tensor, shrink: int = 1
    ) -> Iterator[Sites]:
        """The atoms in runs that are small enough to stay in the processor's cache."""
        species = self._index.to(numbers.device)[numbers]
        if bool((species < 0).any()):
            unknown = chemical_symbols[int(numbers[species < 0][0])]
            raise ValueError(f"The element {unknown} is not among {', '.join(self.elements)}.")
        order = centres.int().argsort(stable=True)
        counts = centres.bincount(minlength=len(numbers))
        firsts, host_counts = counts.cumsum(0) - counts, counts.cpu().numpy()
        room = 1 if numbers.device.type == "cpu" else 32
        most, start = max(room * min(2**21 // self._products.terms, 1024) // shrink, 8), 0
        while start < len(numbers):
            widths = np.maximum.accumulate(host_counts[start : start + most]).clip(min=1)
            slots = widths * np.arange(1, len(widths) + 1)
            span = slice(
                start, start := start + max(int(slots.searchsorted(room * 2**16 // shrink)), 1)
            )
            slot = torch.arange(int(widths[span.stop - span.start - 1]), device=numbers.device)
            real = slot < counts[span, None]
            far = vectors.new_tensor([0.0, 0.0, 2 * self.cutoff])
            if len(order):
                edges = order[(firsts[span, None] + slot).clamp_(max=len(order) - 1)]
                atoms, bonds = neighbours[edges], vectors[edges].where(real[..., None], far)
            else:
                atoms, bonds = real.long(), far.expand(*real.shape, 3) + vectors.sum()
            yield Sites(
                span, species[span], atoms, species[atoms], bonds.permute(2, 0, 1).contiguous()
            )

    def _edge_functions(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The radial and angular functions, each ``[functions, sites, slots]``."""
        x, y, z = vectors
        lengths = (x * x + y * y + z * z).sqrt()
        radial = radial_basis(lengths / self.cutoff, self.degree) * DENSITY_SCALE
        return radial, spherical_harmonics(x / lengths, y / lengths, z / lengths, self._ell)

    def _density(self, sites: Sites, radial: Tensor, angular: Tensor) -> Tensor:
        """``[coefficients, sites]``: the neighbour density on radial times angular functions."""
        weights = radial.new_tensor(self._embedding).T[:, sites.neighbour_species]
        weighted = (weights[:, None] * radial[: self._radials[0]]).flatten(0, 1)
        full = weighted.transpose(0, 1) @ angular.permute(1, 2, 0)
        full = full.unflatten(1, (self.element_channels, -1)).permute(1, 2, 3, 0)
        return torch.cat(
            [
                full[:, :count, ell**2 : (ell + 1) ** 2].flatten(0, 2)
                for ell, count in enumerate(self._radials)
            ]
        )

    def _pair_weights(self, sites: Sites) -> Tensor:
        """``[sites, slots, unordered pairs]``. Ordered ones are dependent in a frame's sum."""
        embedding = self._pair_embedding
        a, b = np.triu_indices(embedding.shape[1])
        table = embedding[:, None, a] * embedding[:, b] + embedding[:, None, b] * embedding[:, a]
        return sites.vectors.new_tensor(table / (1 + (a == b)))[
            sites.species[:, None], sites.neighbour_species
        ]

    def _describe(self, sites: Sites, pooling: Tensor | None = None) -> Tensor:
        """``[sites, size]``, or ``pooling`` times that without forming it."""
        radial, angular = self._edge_functions(sites.vectors)
        counts = nn.functional.one_hot(sites.species, len(self.elements)).to(radial.dtype)
        pairs = (radial.transpose(0, 1) @ self._pair_weights(sites)).mT.flatten(1)
        low = torch.cat([counts, pairs], dim=1)
        if not self._invariants:
            return low if pooling is None else pooling @ low
        products = torch.cat(self._products(self._density(sites, radial, angular))).T
        centres = radial.new_tensor(self._embedding)[sites.species]
        if pooling is None:
            return torch.cat([low, (centres[:, :, None] * products[:, None]).flatten(1)], dim=1)
        return torch.cat([pooling @ low, *((pooling * c) @ products for c in centres.T)], dim=1)


def _atomic_numbers(elements: Sequence[str]) -> list[int]:
    listed = [elements] if isinstance(elements, str) else list(elements)
    numbers = [atomic_numbers.get(e, 0) if isinstance(e, str) else int(e) for e in listed]
    if not numbers or not all(0 < number < len(chemical_symbols) for number in numbers):
        raise ValueError(f"elements must be chemical symbols, not {elements!r}.")
    return sorted(set(numbers))


def _channels(elements: int, asked: int | None) -> int:
    if asked is None:
        return elements if elements <= 4 else 3
    return min(whole_number("element_channels", asked, 1), elements)


def _enumerate(channels: int, body_order: int, degree: int, limit: int) -> list[Invariant]:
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
