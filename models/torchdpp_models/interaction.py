"""One round of messages.

Every atom gets equally many slots for its neighbours. A sum over them of one function times another
is then a matrix product, and the much larger array of each bond's products is never formed.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing

RADIAL = 12
NEIGHBOURS = 12.0  # divides each sum of messages


def _angular_table() -> np.ndarray:
    """``[13, 16]``: from the products of (1, x, y, z) with itself to the angular functions.

    Those are 1, the direction, and its outer product with the trace removed.
    """
    table = np.zeros((13, 4, 4))
    table[:4, 0] = np.eye(4)
    table[4:, 1:, 1:] = np.eye(9).reshape(9, 3, 3)
    table[4:, 0, 0] = -np.eye(3).ravel() / 3
    return table.reshape(13, 16)


ANGULAR_TABLE = _angular_table()
# Each angular function is summed with all three messages. Only one of the three is wanted.
WANTED_SUMS = 3 * np.arange(13) + np.repeat([0, 1, 2], [1, 3, 9])


class Slots(NamedTuple):
    """An empty slot holds the atom itself beyond the cutoff, where the radial functions vanish."""

    edge_index: Tensor  # [2, atoms * slots]
    radial: Tensor  # [RADIAL, atoms, slots]
    directions: Tensor  # [3, atoms, slots]
    angular: Tensor  # [atoms, 13, slots]


def neighbour_slots(edge_index: Tensor, bonds: Tensor, atoms: int, cutoff: float) -> Slots:
    """From the edges and their ``[edges, 3]`` vectors, in any order."""
    neighbours, centres = edge_index
    counts = centres.bincount(minlength=atoms)
    width, order = max(int(counts.max()), 1), centres.int().argsort(stable=True)
    is_filled = torch.arange(width, device=counts.device) < counts[:, None]
    places = torch.empty_like(order).index_copy_(0, order, is_filled.flatten().nonzero()[:, 0])
    owners = torch.arange(atoms, device=counts.device).repeat_interleave(width)
    padded_index = torch.stack([owners.index_copy(0, places, neighbours), owners])

    # Bonds run along the last axis here, so that each operation is on long rows.
    bonds = bonds.new_full((3, atoms * width), cutoff).index_copy(1, places, bonds.T)
    lengths = (bonds * bonds).sum(dim=0, keepdim=True).sqrt()
    scaled, directions = (lengths / cutoff).clamp(max=1), bonds / lengths
    peaks = torch.linspace(0.15, 1, RADIAL, dtype=bonds.dtype, device=bonds.device)
    radial = torch.exp(-0.7 * RADIAL**2 * (scaled - peaks[:, None]) ** 2) * (1 - scaled**3) ** 2
    linear = torch.cat([torch.ones_like(lengths), directions])
    angular = bonds.new_tensor(ANGULAR_TABLE) @ (linear[:, None] * linear).view(16, -1)
    shape = (-1, atoms, width)
    return Slots(
        padded_index,
        radial.view(shape),
        directions.view(shape),
        angular.view(shape).transpose(0, 1),
    )


class Interaction(MessagePassing):
    def __init__(self, channels: int, first: bool) -> None:
        super().__init__(aggr=None, node_dim=0)
        self.channels, kinds = channels, 3 if first else 5
        self.filters = nn.Linear(RADIAL, kinds * channels, bias=False)
        self.send = nn.Linear(channels, kinds * channels)
        self.mix_vectors = nn.Linear(channels, 2 * channels, bias=False)
        self.mix_tensors = nn.Linear(channels, 2 * channels, bias=False)
        self.update_scalars = nn.Sequential(
            nn.Linear(6 * channels, 4 * channels), nn.SiLU(), nn.Linear(4 * channels, channels)
        )
        nn.init.normal_(self.filters.weight, std=2.0 / NEIGHBOURS)

    def forward(
        self, scalars: Tensor, vectors: Tensor | None, slots: Slots
    ) -> tuple[Tensor, Tensor]:
        """``[atoms, channels]`` scalars and ``[atoms, 3, channels]`` vectors, updated."""
        sent, weights, channels = self.send(scalars), self.filters.weight, self.channels
        if vectors is not None:
            sent, *gates = sent.split([3 * channels, channels, channels], dim=1)
            weights, *vector_weights = weights.split([3 * channels, channels, channels])
        filters = slots.radial.flatten(1).T @ weights.T
        moments = self.propagate(
            slots.edge_index, sent=sent, filters=filters, angular=slots.angular
        )
        density, dipoles, quadrupoles = moments.split([1, 3, 9])
        density = density.squeeze(0)
        if vectors is not None:
            along, plain = _vector_sums(vectors, gates, vector_weights, slots)
            density, dipoles = density + along, dipoles + plain

        # With the components first, every product below runs over all atoms and channels at once.
        u, v = self.mix_vectors(dipoles).chunk(2, dim=2)
        p, q = self.mix_tensors(quadrupoles).unflatten(0, (3, 3)).chunk(2, dim=3)
        turned = (p * u).sum(dim=1)
        squared = (q[:, None] * q).sum(dim=2)
        invariants = [
            (u * v).sum(dim=0),
            (p * q).sum(dim=(0, 1)),
            (turned * v).sum(dim=0),
            (p * squared).sum(dim=(0, 1)),
        ]
        change = self.update_scalars(torch.cat([scalars, density, *invariants], dim=1))
        return scalars + change, (v + turned).transpose(0, 1).contiguous()

    def message(self, sent_j: Tensor, filters: Tensor) -> Tensor:
        return sent_j * filters

    def aggregate(self, inputs: Tensor, angular: Tensor) -> Tensor:
        """``[13, atoms, channels]``: the density, the dipole and the quadrupole."""
        atoms = len(angular)
        sums = torch.bmm(angular, inputs.view(atoms, -1, inputs.shape[1]))
        wanted = torch.from_numpy(WANTED_SUMS).to(sums.device)
        return sums.view(atoms, -1, self.channels).transpose(0, 1).index_select(0, wanted)


def _vector_sums(
    vectors: Tensor, gates: list[Tensor], weights: list[Tensor], slots: Slots
) -> tuple[Tensor, Tensor]:
    """What the neighbours' vectors add to the density and the dipole.

    They are summed with each radial function first, so that the filters act on atoms, not bonds.

    Returns:
        ``[atoms, channels]`` from their parts along the bonds, and ``[3, atoms, channels]``.
    """
    atoms, _, channels = vectors.shape
    first, second = (
        (gate[:, None] * vectors).index_select(0, slots.edge_index[0]) for gate in gates
    )
    radial = slots.radial.transpose(0, 1)
    directed = (slots.directions[:, None] * slots.radial).permute(2, 1, 3, 0).flatten(2)
    along = torch.bmm(directed, first.view(atoms, -1, channels))
    plain = torch.bmm(radial, second.view(atoms, -1, 3 * channels)).view(atoms, RADIAL, 3, -1)
    return (along * weights[0].T).sum(dim=1), (plain * weights[1].T[:, None]).sum(dim=1).transpose(
        0, 1
    )
