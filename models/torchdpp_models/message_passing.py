"""A small message-passing potential with scalar and vector channels."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Batch
from torch_geometric.nn import MessagePassing

from torchdpp import edge_vectors
from torchdpp_models.potential import Potential

RADIAL = 12
NEIGHBOURS = 12.0  # divides each sum of messages


class MessagePassingPotential(Potential):
    """Each layer sums messages into scalar, vector and rank-two moments of a site's neighbours.

    Args:
        elements: Chemical symbols. By default they come from a ``CurationDataModule``.
        cutoff: Of one layer, in Å, from the data likewise.
        channels: Features of each kind on a site.
        layers: Rounds of messages.
        learning_rate: The peak. It warms up for 50 steps, then decays.
        decay_steps: The step at which the rate has decayed fully. Train for about so many.
        energy_weight: Of the loss on errors in eV/atom.
        forces_weight: Of the loss on force components, in eV/Å.
        stress_weight: Of the loss on stress components, in eV/Å^3.
        seed: Of the initial weights.
    """

    def __init__(
        self,
        elements: Sequence[str] | None = None,
        cutoff: float | None = None,
        *,
        channels: int = 16,
        layers: int = 2,
        learning_rate: float = 0.01,
        decay_steps: int = 6000,
        energy_weight: float = 20.0,
        forces_weight: float = 1.0,
        stress_weight: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(elements, cutoff, energy_weight, forces_weight, stress_weight)
        if min(channels, layers, decay_steps) < 1 or not learning_rate > 0:
            raise ValueError("channels, layers, decay_steps and learning_rate must be above zero.")
        self.channels, self.layers = channels, layers
        self.learning_rate, self.decay_steps, self.seed = learning_rate, decay_steps, seed

    def build(self) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            self.embedding = nn.Embedding(len(self.elements), self.channels)
            self.interactions = nn.ModuleList(
                Interaction(self.channels, first=layer == 0) for layer in range(self.layers)
            )
            self.hidden = nn.Sequential(nn.Linear(self.channels, 4 * self.channels), nn.SiLU())
            self.readout = nn.Linear(4 * self.channels, 1)

    def restore(self, settings: dict[str, Any]) -> None:
        super().restore(settings)
        self.channels, self.layers = settings["channels"], settings["layers"]

    def site_features(self, batch: Batch) -> Tensor:
        """The last hidden layer, in which the energy is linear."""
        assert self.cutoff is not None
        scalars = self.embedding(self.species(batch))
        edge_index, bonds = edge_vectors(batch, self.cutoff)
        bonds = bonds.to(scalars.dtype)
        lengths = bonds.norm(dim=1, keepdim=True)
        scaled = (lengths / self.cutoff).clamp(max=1)
        centres = torch.linspace(0.15, 1, RADIAL, dtype=bonds.dtype, device=bonds.device)
        radial = torch.exp(-0.7 * (RADIAL * (scaled - centres)) ** 2) * (1 - scaled**3) ** 2
        directions, vectors = bonds / lengths, scalars[:, :0]
        for interaction in self.interactions:
            scalars, vectors = interaction(scalars, vectors, edge_index, radial, directions)
        return self.hidden(scalars)

    def site_energies(self, batch: Batch) -> Tensor:
        return self.readout(self.site_features(batch))[:, 0]

    def penalty(self, errors: Tensor) -> Tensor:
        """Squares for small errors, linear for large ones: a few wild frames do not take over."""
        return 0.2 * ((errors.square() + 0.01).sqrt() - 0.1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(
            self.parameters(), self.learning_rate, betas=(0.9, 0.99), foreach=True
        )

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        if self.trainer.lr_scheduler_configs:  # Lightning's search for a rate has its own schedule.
            return
        # A function of the step alone, so a run is the same wherever it is stopped and resumed.
        done = min(self.global_step / self.decay_steps, 1)
        shape = min((self.global_step + 1) / 50, 1) * (0.005 + math.cos(done * math.pi / 2) ** 2)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.learning_rate * shape

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)


class Interaction(MessagePassing):
    def __init__(self, channels: int, first: bool) -> None:
        super().__init__(aggr="sum", node_dim=0)
        self.kinds = 3 if first else 5
        self.filters = nn.Linear(RADIAL, self.kinds * channels, bias=False)
        self.send = nn.Linear(channels, self.kinds * channels)
        self.mix_vectors = nn.Linear(channels, 2 * channels, bias=False)
        self.mix_tensors = nn.Linear(channels, 2 * channels, bias=False)
        self.update_scalars = nn.Sequential(
            nn.Linear(6 * channels, 4 * channels), nn.SiLU(), nn.Linear(4 * channels, channels)
        )
        nn.init.normal_(self.filters.weight, std=2.0 / NEIGHBOURS)

    def forward(
        self,
        scalars: Tensor,
        vectors: Tensor,
        edge_index: Tensor,
        radial: Tensor,
        directions: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """``[atoms, channels]`` scalars and ``[atoms, 3, channels]`` vectors, updated."""
        sums = self.propagate(
            edge_index,
            sent=self.send(scalars),
            vectors=vectors,
            filters=self.filters(radial),
            directions=directions,
        )
        density, dipoles, quadrupoles = sums.split([1, 3, 6], dim=1)
        u, v = self.mix_vectors(dipoles).chunk(2, dim=2)
        p, q = self.mix_tensors(quadrupoles).chunk(2, dim=2)
        p, q = (t[:, [0, 3, 4, 3, 1, 5, 4, 5, 2]].unflatten(1, (3, 3)) for t in (p, q))
        turned = (p * u[:, None]).sum(dim=2)
        squared = (p[:, :, :, None] * q[:, None]).sum(dim=2)
        invariants = [
            (u * v).sum(dim=1),
            (p * q).sum(dim=(1, 2)),
            (turned * v).sum(dim=1),
            (squared * q).sum(dim=(1, 2)),
        ]
        change = self.update_scalars(torch.cat([scalars, density[:, 0], *invariants], dim=1))
        return scalars + change, v + turned

    def message(
        self, sent_j: Tensor, vectors_j: Tensor, filters: Tensor, directions: Tensor
    ) -> Tensor:
        parts = (sent_j * filters)[:, None].chunk(self.kinds, dim=2)
        x, y, z = directions.unbind(1)
        outer = torch.stack(
            [x * x - 1 / 3, y * y - 1 / 3, z * z - 1 / 3, x * y, x * z, y * z], dim=1
        )
        density, dipoles = parts[0], parts[1] * directions[..., None]
        if self.kinds == 5:
            along = (directions[..., None] * vectors_j).sum(dim=1, keepdim=True)
            density, dipoles = density + parts[3] * along, dipoles + parts[4] * vectors_j
        return torch.cat([density, dipoles, parts[2] * outer[..., None]], dim=1)
