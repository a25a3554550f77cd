"""Linear ACE, solved in closed form."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.data import covalent_radii
from torch import Tensor, nn
from torch_geometric.data import Batch

from torchdpp import ACE, Graph, LeastSquares, LinearFit, SitePotential, Sites, to_batch
from torchdpp_models.construction import Checkpoint
from torchdpp_models.elasticity import CalmFrame, calm_frames_of, calmest, with_calm_stresses
from torchdpp_models.lammps import write_for_lammps
from torchdpp_models.metrics import from_all_ranks
from torchdpp_models.pace import PaceFile
from torchdpp_models.potential import Potential
from torchdpp_models.pulay import WithOffsets, needs_offsets, without_offsets

FOLDS = 4
COMMITTEE_SIZE = 5
CORE_REACH = 0.75  # as a share of the sum of the two covalent radii
COULOMB = 14.399645  # eV Å
SCREENING_LENGTH = 0.4685  # Å
SCREENING = ((0.18175, 3.19980), (0.50986, 0.94229), (0.28022, 0.40290), (0.02817, 0.20162))

# A fold's triangular factor and its number of rows. A list of them goes through the folds in turn.
Part = tuple[Tensor, int]


class LinearACE(Potential):
    """Site energies that are linear in ACE descriptors. One pass over the data fits it.

    Args:
        elements: Chemical symbols. By default they come from a ``CurationDataModule``.
        cutoff: In Å, from the data likewise.
        cutoff_scale: Multiplies a cutoff that comes from the data.
        body_order: The most atoms in one term, with the central one.
        degree: Of the basis. The default is the highest with at most ``basis_size`` functions.
        basis_size: The most functions that the basis may have.
        graded: Take ``basis_size`` functions of the graded basis, which suits any chemistry. The
            model then has a repulsive core, and its ridge is chosen by cross-validation.
        elastic: Make the most of the stress, if it has a weight. That of the calmest frames gets as
            much more weight as pays, for the sake of the elastic constants. A constant offset, as
            from a low plane-wave cutoff, is left out.
        ridge: Zero is plain least squares. The default is chosen from the training frames.
        energy_weight: Of each frame's squared error in eV/atom.
        forces_weight: Of each frame's mean squared error of force components, in eV/Å.
        stress_weight: Of each frame's mean squared error of stress components, in eV/Å^3.
    """

    exact = (*Potential.exact, "coefficients")

    def __init__(
        self,
        elements: Sequence[str] | None = None,
        cutoff: float | None = None,
        *,
        cutoff_scale: float = 1.0,
        body_order: int = 4,
        degree: int | None = None,
        basis_size: int = 1200,
        graded: bool = False,
        elastic: bool = False,
        ridge: float | None = None,
        energy_weight: float = 1.0,
        forces_weight: float = 0.0,
        stress_weight: float = 0.0,
    ) -> None:
        super().__init__(elements, cutoff, energy_weight, forces_weight, stress_weight)
        if ridge is not None and not ridge >= 0:
            raise ValueError(f"ridge must be zero or more, not {ridge}.")
        self.body_order, self.degree, self.basis_size = body_order, degree, basis_size
        if graded and degree is not None:
            raise ValueError("A graded basis is set by basis_size, and has no degree.")
        self.cutoff_scale, self.graded = cutoff_scale, graded
        self.ridge, self.automatic_optimization = ridge, False
        self._fit: LinearFit | None = None
        self._unfinished: list[Part] = []
        self.elastic = elastic
        self._calm: list[CalmFrame] = []

    def build(self) -> None:
        assert self.cutoff is not None
        shape = (self.elements, self.cutoff, self.body_order)
        if self.graded:
            self.ace = ACE(*shape, graded_size=self.basis_size)
        else:
            if self.degree is None:
                self.degree = ACE.of_size(*shape, self.basis_size).degree
            self.ace = ACE(*shape, self.degree)
        self.coefficients = nn.Parameter(torch.zeros(self.ace.size, dtype=torch.float64))
        self.hparams.update(degree=self.degree)

    def rebuild_arguments(self) -> dict[str, object]:
        arguments = super().rebuild_arguments()
        for name in ("graded", "elastic"):
            if not arguments.get(name):  # So it equals what runs have stored that did not have it.
                arguments.pop(name, None)
        return arguments

    def restore(self, settings: dict[str, Any]) -> None:
        super().restore(settings)
        self.body_order, self.degree = settings["body_order"], settings["degree"]
        self.basis_size, self.graded = settings["basis_size"], settings.get("graded", False)

    def site_outputs(self, graph: Graph) -> Sites:
        features = self.ace(graph)
        energies = features.to(self.coefficients.dtype) @ self.coefficients
        if self.graded:
            core = RepulsiveCore(self.ace.cutoff)(graph).energies
            energies = energies + core[: graph.wanted].to(energies.dtype)
        return Sites(energies, features)

    def state_reach(self, potential: SitePotential) -> None:
        potential.reach = potential.cutoff

    def export(
        self, folder: Path, elements: list[str] | None, structure: Atoms | None
    ) -> dict[str, object]:
        """Fill a folder for LAMMPS. ``torchdpp.export`` calls this."""
        for name in ("site_outputs", "site_energies", "forward"):
            if getattr(type(self), name) is not getattr(LinearACE, name):
                raise ValueError(
                    f"{type(self).__name__} has its own {name}, which LAMMPS would not run. "
                    "Distil it into a plain LinearACE, as docs/lammps.md shows."
                )
        if self.energy_scale != 1:  # No fit changes it.
            raise ValueError("A linear model can be exported only with an energy_scale of one.")
        coefficients = self.coefficients.detach().clone()
        coefficients[: len(self.elements)] += self.reference_energies
        pace = PaceFile(self.ace, coefficients, elements or self.elements)
        core = RepulsiveCore(self.ace.cutoff) if self.graded else None
        return write_for_lammps(folder, pace, core, self.trained_elements, structure)

    @torch.no_grad()
    def force_uncertainty(
        self, frames: Sequence[Atoms], labelled: Sequence[Atoms], method: str, seed: int
    ) -> Tensor:
        """``[frames]``: the largest variance of the force on any atom, up to a common factor.

        Args:
            frames: The structures to judge.
            labelled: The training frames.
            method: ``"variance"`` takes it from Bayesian linear regression, and ``"committee"``
                from fits to resampled training frames.
            seed: Fixes the resampling.
        """
        fits = [self._empty_fit() for _ in labelled]
        for fit, atoms in zip(fits, labelled, strict=True):
            self._add_batch(fit, to_batch(atoms, self.ace.cutoff).to(self.device))
        prior = self.ace.smoothness_prior()
        if method == "variance":
            spread = _posterior_spread(fits, prior)
        else:
            spread = _committee_spread(fits, prior, seed)
        largest = []
        for atoms in frames:
            batch = to_batch(atoms, self.ace.cutoff, labels=False).to(self.device)
            by_position, _ = self.ace.gradients(batch)
            largest.append((by_position @ spread).square().sum(dim=(1, 2)).max())
        return torch.stack(largest)

    def calibrate(self, batches: Iterable[Batch]) -> None:
        """The reference energies are part of the solution."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # It moves nothing. Lightning counts steps through it, and saves no checkpoint without any.
        return torch.optim.SGD([self.coefficients], lr=0.0)

    def training_step(self, batch: Batch, index: int) -> None:
        if self._fit is None:
            self._fit = self._merged(self._unfinished if self.global_rank == 0 else [])
            self._unfinished, self._calm = [], self._calm if self.global_rank == 0 else []
        self._add_batch(self._fit, batch, is_elastic=self._is_elastic)
        self.optimizers().step()  # type: ignore[union-attr]
        if self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches:
            parts, self._fit = _parts_of_all_ranks(self, self._fit), None
            calm, self._calm = self._calm_of_all_ranks(), []
            self.log("train/ridge", self._solve(self._merged(parts), calm), batch_size=1)
            if not getattr(getattr(self.trainer, "datamodule", None), "reselect_every", None):
                self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        unfinished = _parts_of_all_ranks(self, self._fit) if self._fit else self._unfinished
        checkpoint["torchdpp"]["unfinished"] = unfinished
        checkpoint["torchdpp"]["calm"] = self._calm_of_all_ranks() if self._fit else self._calm

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_load_checkpoint(checkpoint)
        self._fit, self._unfinished = None, checkpoint["torchdpp"]["unfinished"]
        self._calm = checkpoint["torchdpp"].get("calm", [])

    @property
    def _is_elastic(self) -> bool:
        return self.elastic and self.weights["stress"] > 0

    def _calm_of_all_ranks(self) -> list[CalmFrame]:
        return calmest([frame for part in from_all_ranks(self, self._calm) for frame in part])

    def _empty_fit(self, folds: int = 1, offsets: int = 0) -> LinearFit:
        weights = (self.weights[kind] for kind in ("energy", "forces", "stress"))
        prior = nn.functional.pad(self.ace.smoothness_prior(), (0, offsets), value=torch.inf)
        return LinearFit(prior.to(self.device), *weights, folds=folds)

    def _merged(self, parts: list[Part]) -> LinearFit:
        folds = FOLDS if self.graded and self.ridge is None else 1
        fit = self._empty_fit(folds, len(self.elements) if self._is_elastic else 0)
        for place, (factor, rows) in enumerate(parts):
            fit.merge(factor, rows, place % len(fit.folds))
        return fit

    @torch.no_grad()
    def _add_batch(self, fit: LinearFit, batch: Batch, is_elastic: bool = False) -> None:
        species = self.species(batch)  # It names an element that the model lacks.
        core = None
        if self.graded:
            core = RepulsiveCore(self.ace.cutoff).evaluate(self.graph_of(batch), True, True, False)
        # A frame's fold follows from its number alone, so ranks and batch sizes do not matter.
        folds = (batch.frame * 2654435761 >> 16) % len(fit.folds)
        basis = WithOffsets(self.ace, species, len(self.elements)) if is_elastic else self.ace
        stress_rows = fit.add_batch(basis, batch, baseline=core, folds=folds)
        if is_elastic and stress_rows is not None:
            baseline = None if core is None else core["stress"]
            rows = stress_rows[..., : self.ace.size]
            self._calm = calm_frames_of(batch, rows, baseline, self._calm)

    @torch.no_grad()
    def _solve(self, fit: LinearFit, calm: list[CalmFrame]) -> float:
        """Set the coefficients, and return the ridge."""
        count, with_offsets = len(self.elements), fit
        if self._is_elastic:
            fit = without_offsets(with_offsets, count)
        solution = fit.solve(self.ridge)
        if calm and needs_offsets(with_offsets, solution, fit.ridge):
            fit, solution = with_offsets, with_offsets.solve(self.ridge)[:-count]
        else:
            solution = with_calm_stresses(fit, solution, calm)
        self.reference_energies.copy_(solution[:count])
        self.coefficients[count:] = solution[count:]
        self.calibrated.fill_(True)
        return fit.ridge


def _parts_of_all_ranks(model: LinearACE, fit: LinearFit) -> list[Part]:
    local = [(fold.factor().cpu(), fold.rows) for fold in fit.folds]
    return [part for parts in from_all_ranks(model, local) for part in parts]


def _posterior_spread(frames: Sequence[LeastSquares], prior: Tensor) -> Tensor:
    """A root of the coefficients' covariance, from the problem of each training frame."""
    whole = _joined(frames, prior)
    whole.solve()
    return whole.covariance_root()


def _committee_spread(frames: Sequence[LeastSquares], prior: Tensor, seed: int) -> Tensor:
    """How fits to resampled frames differ from their mean, as columns."""
    samples = np.random.default_rng(seed).integers(len(frames), size=(COMMITTEE_SIZE, len(frames)))
    solutions = [_joined((frames[at] for at in sample), prior).solve() for sample in samples]
    members = torch.stack(solutions, dim=1)
    return members - members.mean(dim=1, keepdim=True)


def _joined(frames: Iterable[LeastSquares], prior: Tensor) -> LeastSquares:
    whole = LeastSquares(prior)
    for frame in frames:
        whole.merge(frame.factor(), frame.rows)
    return whole


class RepulsiveCore(SitePotential):
    """The nuclei's screened repulsion, faded out before bonds begin.

    It keeps atoms from attracting each other where no training frame has them. The screening is
    that of Ziegler, Biersack and Littmark, The Stopping and Range of Ions in Solids (1985).
    """

    def forward(self, graph: Graph) -> Sites:
        (centres, neighbours, vectors), numbers = graph.bonds, graph.numbers
        pairs = self.pair_energies(numbers[centres], numbers[neighbours], vectors.norm(dim=1))
        return Sites(pairs.new_zeros(len(numbers)).index_add(0, centres, pairs / 2))

    def ends(self, first: Tensor, second: Tensor) -> Tensor:
        """The lengths from which it is zero, for pairs of atomic numbers."""
        radii = torch.tensor(covalent_radii, device=first.device)
        return (CORE_REACH * (radii[first] + radii[second])).clamp(max=self.cutoff)

    def pair_energies(self, first: Tensor, second: Tensor, lengths: Tensor) -> Tensor:
        """In eV, for pairs of atomic numbers."""
        scaled = lengths / self.ends(first, second).to(lengths.dtype)
        first, second = first.to(lengths.dtype), second.to(lengths.dtype)
        screened = lengths * (first**0.23 + second**0.23) / SCREENING_LENGTH
        screening = sum(share * torch.exp(-decay * screened) for share, decay in SCREENING)
        fading = (1 - scaled.clamp(max=1) ** 4) ** 3
        return COULOMB * first * second / lengths * screening * fading
