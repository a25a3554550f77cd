"""A small message-passing potential with scalar and vector channels."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Batch

from torchdpp import edge_vectors
from torchdpp_models.interaction import Interaction, neighbour_slots
from torchdpp_models.potential import Potential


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
        slots = neighbour_slots(edge_index, bonds.to(scalars.dtype), len(scalars), self.cutoff)
        vectors = None
        for interaction in self.interactions:
            scalars, vectors = interaction(scalars, vectors, slots)
        return self.hidden(scalars)

    def site_energies(self, batch: Batch) -> Tensor:
        return self.readout(self.site_features(batch))[:, 0]

    def penalty(self, errors: Tensor) -> Tensor:
        """Squares for small errors, linear for large ones: a few wild frames do not take over."""
        return 0.2 * ((errors.square() + 0.01).sqrt() - 0.1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # On a GPU, a fused optimiser would have mixed precision's gradients clipped while scaled.
        fused = True if self.device.type == "cpu" else None
        return torch.optim.Adam(self.parameters(), self.learning_rate, (0.9, 0.99), fused=fused)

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
