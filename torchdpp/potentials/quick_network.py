"""The quick network: a small neural potential on a fixed power spectrum (docs/maths.md)."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchdpp.descriptors.spectrum import PowerSpectrum, Slopes
from torchdpp.numerics.runs import runs_of
from torchdpp.numerics.seeds import generator
from torchdpp.potentials.contract import SitePotential, Sites
from torchdpp.structures.graphs import Graph
from torchdpp.structures.pool import Pool, geometry_of
from torchdpp.structures.supervision import labels_of, weights_of

WIDTH = 48
BATCH_ATOMS = 64
MIN_BATCHES = 8
STEPS_PER_ATOM, MIN_STEPS, MAX_STEPS = 1.0, 1000, 6000
LEARNING_RATE = 5e-3
ENERGY_WEIGHT = 2.0  # of the squared error in eV/atom, beside that of a force component in eV/Å
MAX_KEPT_NUMBERS = 2**28  # Past 1 GB of derivatives, a batch is described each time it is used.
SAMPLE_BATCHES = 64


class SiteNetwork(nn.Module):
    """Two hidden layers. The element of the site scales and shifts the first.

    Args:
        sample: ``[sites, d]`` training descriptors, by which all inputs are standardised.
        elements: How many there are.
    """

    def __init__(self, sample: Tensor, elements: int) -> None:
        super().__init__()
        spread = sample.std(dim=0, correction=0)
        # A column that hardly varies in training must not be blown up where it does vary.
        self.mean, self.spread = sample.mean(dim=0), spread + 0.05 * spread.median() + 1e-4
        self.first = nn.Linear(sample.shape[1], WIDTH)
        self.second, self.last = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 1)
        self.by_element = nn.Parameter(torch.zeros(elements, 2, WIDTH))

    def forward(self, descriptors: Tensor, species: Tensor) -> Tensor:
        """``[sites]`` energies."""
        scale, shift = self.by_element[species].unbind(dim=1)
        first = self.first((descriptors - self.mean) / self.spread) * (1 + scale) + shift
        return self.last(silu(self.second(silu(first))))[:, 0]

    @torch.no_grad()
    def set_gradients(self, batch: "TrainingBatch", factor: float) -> None:
        """Of ``factor`` times the batch's loss, by each weight.

        The steps are so small that autograd's bookkeeping would take most of their time. So the
        chain rule is written out. Here ``e_x`` is the derivative of a site's energy by ``x``, and
        ``l_x`` that of the loss.
        """
        first_weight, second_weight = self.first.weight, self.second.weight
        last_weight = self.last.weight[0]
        scale, shift = self.by_element[batch.species].unbind(dim=1)
        inputs, scale = (batch.descriptors - self.mean) / self.spread, 1 + scale
        linear = torch.addmm(self.first.bias, inputs, first_weight.T)
        hidden, slope, curvature = _silu_and_derivatives(shift.addcmul(linear, scale))
        second = torch.addmm(self.second.bias, hidden, second_weight.T)
        output, output_slope, output_curvature = _silu_and_derivatives(second)

        e_second = output_slope * last_weight
        e_hidden = e_second @ second_weight
        e_first = e_hidden * slope
        e_linear = e_first * scale
        energies = torch.addmv(self.last.bias, output, last_weight)
        l_energies, l_e_descriptors = batch.loss_slopes(
            energies, e_linear @ first_weight / self.spread, factor
        )

        # The loss's derivative goes back through the forces, and then through the energies.
        l_e_inputs = l_e_descriptors / self.spread
        l_e_linear = l_e_inputs @ first_weight.T
        l_e_first = l_e_linear * scale
        l_e_hidden = l_e_first * slope
        l_e_second = l_e_hidden @ second_weight.T
        l_second = l_e_second * last_weight * output_curvature + l_energies[:, None] * e_second
        l_first = l_e_first * e_hidden * curvature + (l_second @ second_weight) * slope
        l_linear, l_scale = l_first * scale, l_e_linear * e_first + l_first * linear

        first_weight.grad = torch.addmm(l_linear.T @ inputs, e_linear.T, l_e_inputs)
        second_weight.grad = torch.addmm(l_second.T @ hidden, e_second.T, l_e_hidden)
        self.last.weight.grad = (l_energies @ output + (l_e_second * output_slope).sum(dim=0))[None]
        self.first.bias.grad, self.second.bias.grad = l_linear.sum(dim=0), l_second.sum(dim=0)
        self.last.bias.grad = l_energies.sum()[None]
        self.by_element.grad = torch.zeros_like(self.by_element).index_add_(
            0, batch.species, torch.stack([l_scale, l_first], dim=1)
        )


def _silu_and_derivatives(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    gate = values.sigmoid()
    outputs, rest = values * gate, 1 - gate
    slopes = gate.addcmul(outputs, rest)
    return outputs, slopes, (gate + slopes).mul_(rest).addcmul_(slopes - gate, gate, value=-1)


@dataclass(frozen=True)
class TrainingBatch:
    """Labels are NaN where a frame has none. Energies are per atom, less the references."""

    descriptors: Tensor  # [sites, d]
    species: Tensor  # [sites]
    slopes: Slopes
    averaging: Tensor  # [frames, sites]
    energies: Tensor  # [frames]
    forces: Tensor  # [sites, 3]
    energy_weights: Tensor  # [frames]
    force_weights: Tensor  # [sites, 1]

    def loss_slopes(
        self, energies: Tensor, by_descriptor: Tensor, factor: float
    ) -> tuple[Tensor, Tensor]:
        """The derivatives of ``factor`` times the loss by the first two arguments.

        The loss is the squared errors, summed over the sites. A missing label has no error.

        Args:
            energies: ``[sites]``.
            by_descriptor: ``[sites, d]``: their derivatives, from which the forces follow.
            factor: Any number.
        """
        slopes, neighbours = self.slopes.values.flatten(1, 2), self.slopes.neighbours
        by_bond = (by_descriptor[:, None] @ slopes.mT).view(len(energies), -1, 3)
        forces = by_bond.sum(dim=1)
        forces.index_add_(0, neighbours.flatten(), by_bond.flatten(0, 1), alpha=-1)
        pulls = (forces - self.forces).nan_to_num_(0.0) * self.force_weights * (2 * factor / 3)
        misses = (self.averaging @ energies - self.energies).nan_to_num_(0.0) * self.energy_weights
        on_bonds = (pulls[:, None] - pulls[neighbours]).view(len(energies), 1, -1)
        return 2 * factor * ENERGY_WEIGHT * misses @ self.averaging, (on_bonds @ slopes)[:, 0]


class TrainingSet:
    """Frames in fixed batches, whose descriptors and derivatives are computed once.

    Attributes:
        references: ``[elements]``: the energy of one atom of each, in eV.
        force_scale: The typical force component, in eV/Å. The network's unit is this times 1 Å.
    """

    def __init__(
        self,
        frames: Pool,
        spectrum: PowerSpectrum,
        elements: int,
        seed: int,
        units_of: "QuickPotential | None" = None,
    ) -> None:
        self.frames = frames = frames[generator(seed, 5).permutation(len(frames))]
        self.spectrum, self.labels, counts = spectrum, labels_of(frames), frames.atom_counts
        self.atoms = int(counts.sum())
        self.runs = list(runs_of(counts, min(BATCH_ATOMS, max(self.atoms // MIN_BATCHES, 1))))
        self._starts = np.concatenate([[0], counts.cumsum()])
        self._weights = torch.from_numpy(weights_of(frames)).float()
        self._kept: dict[int, TrainingBatch] = {}
        self._kept_numbers = 0

        geometry = geometry_of(frames)
        shares = np.zeros((len(frames), elements))
        species = spectrum.species(torch.from_numpy(geometry.numbers).long())
        np.add.at(shares, (geometry.owners(), species.numpy()), 1)
        shares /= counts[:, None]
        self.references = _reference_energies(shares, self.labels.energies)
        assert self.labels.forces is not None
        squares = self.labels.forces[np.isfinite(self.labels.forces)] ** 2
        self.force_scale = float(np.clip(math.sqrt(squares.sum() / max(len(squares), 1)), 0.3, 3))
        if units_of is not None:
            self.references, self.force_scale = units_of.references, units_of.force_scale
        self._energies = self.labels.energies - shares @ self.references

    def batch(self, number: int) -> TrainingBatch:
        if number in self._kept:
            return self._kept[number]
        run = self.runs[number]
        (sites,) = self.spectrum.blocks_of_frames(self.frames[run])
        counts = torch.from_numpy(self.frames.atom_counts[run])
        assert self.labels.forces is not None
        forces = self.labels.forces[self._starts[run.start] : self._starts[run.stop]]
        batch = TrainingBatch(
            self.spectrum.describe(sites),
            sites.species,
            self.spectrum.slopes(sites),
            (1 / counts).diag().repeat_interleave(counts, dim=1),
            torch.from_numpy(self._energies[run] / self.force_scale).float(),
            torch.from_numpy(forces / self.force_scale).float(),
            self._weights[run, 0] * counts,
            self._weights[run, 1:].repeat_interleave(counts, dim=0),
        )
        if self._kept_numbers < MAX_KEPT_NUMBERS:
            self._kept[number] = batch
            self._kept_numbers += batch.slopes.values.numel()
        return batch


class QuickPotential(SitePotential):
    """A trained network, with the descriptor and the units that belong to it. It runs on a CPU."""

    def __init__(self, spectrum: PowerSpectrum, network: SiteNetwork, data: TrainingSet) -> None:
        super().__init__(spectrum.cutoff, spectrum.elements, reach=spectrum.cutoff)
        self.spectrum, self.network = spectrum, network
        self.references, self.force_scale = data.references, data.force_scale

    def forward(self, graph: Graph) -> Sites:
        descriptors = self.spectrum.of_graph(graph)
        species = self.spectrum.species(graph.numbers[: graph.wanted])
        energies = self.network(descriptors, species)
        references = torch.from_numpy(self.references)[species]
        return Sites(self.force_scale * energies.double() + references, descriptors)


def train(frames: Pool, spectrum: PowerSpectrum, elements: int, seed: int) -> QuickPotential:
    data = TrainingSet(frames, spectrum, elements, seed)
    sample = [data.batch(at).descriptors for at in range(min(len(data.runs), SAMPLE_BATCHES))]
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        network = SiteNetwork(torch.cat(sample), elements)
    steps = int(np.clip(STEPS_PER_ATOM * data.atoms, MIN_STEPS, MAX_STEPS))
    descend(network, data, steps, LEARNING_RATE, seed)
    return QuickPotential(spectrum, network, data)


def descend(network: SiteNetwork, data: TrainingSet, steps: int, rate: float, seed: int) -> None:
    """Train the network in place, at a learning rate that rises to ``rate`` and falls to zero."""
    weights, rng = list(network.parameters()), generator(seed, 6)
    optimiser = torch.optim.Adam(weights, rate, betas=(0.9, 0.99), fused=True)
    order: list[int] = []
    for step in range(steps):
        order = order or rng.permutation(len(data.runs)).tolist()
        decay = math.cos(step / steps * math.pi / 2) ** 2
        optimiser.param_groups[0]["lr"] = rate * min((step + 1) / 30, 1) * decay
        network.set_gradients(data.batch(order.pop()), len(data.runs) / data.atoms)
        torch.nn.utils.clip_grad_norm_(weights, 2.0, foreach=True)
        optimiser.step()


def _reference_energies(shares: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """By least squares. What the frames leave open is set to their mean energy per atom."""
    has_label = np.isfinite(energies)
    if not has_label.any():
        return np.zeros(shares.shape[1])
    mean = energies[has_label].mean()
    return mean + np.linalg.lstsq(shares[has_label], energies[has_label] - mean, rcond=1e-6)[0]
