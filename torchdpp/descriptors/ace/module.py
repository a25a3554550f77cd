"""``torchdpp.ACE``: the basis as a module, with its settings checked."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from ase.data import atomic_numbers, chemical_symbols
from torch import Tensor, nn

from torchdpp.descriptors.ace.basis import Basis
from torchdpp.descriptors.ace.derivatives import Derivatives
from torchdpp.descriptors.ace.layout import MAX_FUNCTIONS, fits_within, full_layout, graded_layout
from torchdpp.descriptors.ace.polynomial import Polynomial
from torchdpp.descriptors.ace.shells import Shells
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.numerics.rows import pool_sites
from torchdpp.structures.graphs import Graph
from torchdpp.structures.neighbours import pool_edges, suggest_cutoff
from torchdpp.structures.pool import Pool, geometry_of
from torchdpp.structures.reading import PoolLike, pool_of

if TYPE_CHECKING:
    from torch_geometric.data import Batch

MAX_DEGREE = 30
MAX_DEFAULT_DEGREE = 16
MAX_BODY_ORDER = 8
MIN_GRADED_FUNCTIONS = 20  # beside the counts of the elements


class ACE(nn.Module):
    """The atomic cluster expansion: site descriptors, invariant under O(3) and permutations.

    Args:
        elements: Chemical symbols.
        cutoff: In Å.
        body_order: The most atoms in a cluster, the central one included: 2 is a pair potential.
        degree: The largest sum of ``n + l`` over the factors of a product, with n from one.
        element_channels: Terms above pairs see the elements through so many combinations. The
            default tells up to four elements apart fully, and gives three channels to more.
        graded_size: In place of ``degree`` and ``element_channels``, take this many functions of
            the graded basis. That suits any number of elements, and both short and long bonds.

    Attributes:
        size: The number of functions.

    Example:
        >>> ACE(["Si"], cutoff=5.0, body_order=3, degree=4).size
        10
    """

    _on_device: Tensor

    def __init__(
        self,
        elements: Sequence[str],
        cutoff: float = 5.0,
        body_order: int = 4,
        degree: int = 8,
        *,
        element_channels: int | None = None,
        graded_size: int | None = None,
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
        self.graded_size = graded_size
        if graded_size is None:
            layout = full_layout(numbers, self.cutoff, body_order, degree, self.element_channels)
        else:
            if not len(numbers) < whole_number("graded_size", graded_size) <= MAX_FUNCTIONS:
                raise ValueError(
                    f"graded_size must be above the number of elements, and at most "
                    f"{MAX_FUNCTIONS:,}, not {graded_size}."
                )
            layout = graded_layout(numbers, self.cutoff, body_order, graded_size - len(numbers))
        self._basis = Basis(numbers, self.cutoff, layout)
        self._derivatives = Derivatives(self._basis)
        self.size = self._basis.size
        # ACE has no weights, so this empty buffer is what follows the module to a device.
        self.register_buffer("_on_device", torch.zeros(0, dtype=torch.long), persistent=False)

    @classmethod
    def of_size(
        cls, elements: Sequence[str], cutoff: float, body_order: int = 4, size: int = 1200
    ) -> Self:
        """The basis of highest degree, up to 16, that has at most ``size`` functions."""
        count = len(_atomic_numbers(elements))
        channels, size = _channels(count, None), min(whole_number("size", size, 1), MAX_FUNCTIONS)
        degree = max(whole_number("body_order", body_order, 2) - 1, 3)
        while degree < MAX_DEFAULT_DEGREE:
            if not fits_within(size, count, channels, body_order, degree + 1):
                break
            degree += 1
        return cls(elements, cutoff, body_order, degree)

    @classmethod
    def suited_to(
        cls, elements: Sequence[str], cutoff: float, body_order: int = 4, size: int = 1200
    ) -> Self:
        """``of_size`` for one or two elements, and the graded basis for more."""
        count = len(_atomic_numbers(elements))
        if count <= 2:
            return cls.of_size(elements, cutoff, body_order, size)
        size = min(max(whole_number("size", size, 1), count + MIN_GRADED_FUNCTIONS), MAX_FUNCTIONS)
        return cls(elements, cutoff, body_order, graded_size=size)

    @classmethod
    def from_pool(cls, pool: PoolLike, size: int = 1200, body_order: int = 4) -> Self:
        """``suited_to`` the pool's elements, with a cutoff that suits its bond lengths."""
        frames = pool_of(pool)
        if len(frames) == 0:
            raise ValueError("pool has no frames.")
        return cls.suited_to(frames.elements, suggest_cutoff(frames), body_order, size)

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this basis."""
        shape = ("degree", "element_channels") if self.graded_size is None else ("graded_size",)
        names = ("elements", "cutoff", "body_order", *shape)
        return {name: getattr(self, name) for name in names}

    def fingerprint(self) -> object:
        """What the cache knows this basis by."""
        return {"ace": self.settings()}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.settings().items())

    def smoothness_prior(self) -> Tensor:
        """``[size]``: how large each function's share of a smooth potential is expected to be.

        The first functions count the elements. They are the reference energies, and get infinity.
        """
        return torch.tensor(self._basis.layout.prior, device=self._on_device.device)

    def polynomial(self, coefficients: Tensor, elements: Sequence[str]) -> Polynomial:
        """The site energy with ``[size]`` coefficients, multiplied out for some of the elements."""
        species = [self.elements.index(element) for element in elements]
        return Polynomial(self._basis, coefficients.detach().double().cpu().numpy(), species)

    def forward(self, batch: "Batch | Graph") -> Tensor:
        """``[atoms, size]`` site descriptors of a PyG batch, in the dtype of its positions."""
        is_graph = isinstance(batch, Graph)
        return self.of_graph(batch if is_graph else Graph.of_batch(batch, self.cutoff))

    def of_graph(self, graph: Graph) -> Tensor:
        """``[graph.wanted, size]``: the same, for a potential. Longer bonds add nothing."""
        blocks = self._basis.blocks(graph.numbers, graph.bonds, sites=graph.wanted)
        return torch.cat([self._basis.columns(self._basis.site_sums(block)) for block in blocks])

    @torch.no_grad()
    def gradients(self, batch: "Batch") -> tuple[Tensor, Tensor]:
        """Derivatives of each frame's summed descriptor: the rows of a linear fit to forces.

        Returns:
            ``[atoms, 3, size]`` by the positions, and ``[frames, 3, 3, size]`` by the strain.
        """
        bonds = Graph.of_batch(batch, self.cutoff).bonds
        return self._derivatives(batch.z, bonds, batch.batch)

    @torch.no_grad()
    def describe_frames(self, frames: Pool, reduce: str, device: torch.device) -> Tensor:
        """What ``featurize`` gives for a few frames, without the detour through a PyG batch."""
        geometry = geometry_of(frames)
        edges = pool_edges(frames, geometry, 0, self.cutoff, any_order=True)
        blocks = Shells(self._basis, geometry.numbers, edges, device).site_sums()
        if reduce not in ("mean", "sum"):
            sites = torch.cat([self._basis.columns(sums) for _, sums in blocks])
            return pool_sites(sites, geometry.counts, reduce)
        owners = torch.from_numpy(geometry.owners()).to(device)
        totals = torch.zeros(len(frames), self.size, dtype=torch.float64, device=device)
        for span, sums in blocks:
            totals.index_add_(0, *self._basis.frame_sums(sums, owners[span]))
        if reduce == "sum":
            return totals
        return totals / torch.from_numpy(geometry.counts).to(totals)[:, None]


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
