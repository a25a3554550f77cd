"""Linear ACE, solved in closed form."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from ase import Atoms
from torch import Tensor, nn
from torch_geometric.data import Batch

from torchdpp import ACE, LinearFit, to_batch
from torchdpp_models.construction import Checkpoint
from torchdpp_models.metrics import has_label
from torchdpp_models.potential import Potential
from torchdpp_models.ranks import from_all_ranks
from torchdpp_models.uncertainty import committee_spread, posterior_spread


class LinearACE(Potential):
    """Site energies that are linear in ACE descriptors. One pass over the data fits it.

    Args:
        elements: Chemical symbols. By default they come from a ``CurationDataModule``.
        cutoff: In Å, from the data likewise.
        cutoff_scale: Multiplies a cutoff that comes from the data.
        body_order: The central atom included.
        degree: Of the basis. The default is the highest with at most ``basis_size`` functions.
        basis_size: See ``degree``.
        ridge: Zero is plain least squares. The default is chosen from the training frames.
        energy_weight: Of each frame's squared error in eV/atom.
        forces_weight: Of each frame's mean squared error of force components, in eV/Å.
        stress_weight: Of each frame's mean squared error of stress components, in eV/Å^3.
    """

    def __init__(
        self,
        elements: Sequence[str] | None = None,
        cutoff: float | None = None,
        *,
        cutoff_scale: float = 1.0,
        body_order: int = 4,
        degree: int | None = None,
        basis_size: int = 1200,
        ridge: float | None = None,
        energy_weight: float = 1.0,
        forces_weight: float = 0.0,
        stress_weight: float = 0.0,
    ) -> None:
        super().__init__(elements, cutoff, energy_weight, forces_weight, stress_weight)
        if ridge is not None and not ridge >= 0:
            raise ValueError(f"ridge must be zero or more, not {ridge}.")
        self.body_order, self.degree, self.basis_size = body_order, degree, basis_size
        self.cutoff_scale = cutoff_scale
        self.ridge, self.automatic_optimization = ridge, False
        self._problem: LinearFit | None = None
        self._unfinished: list[tuple[Tensor, int]] = []

    def build(self) -> None:
        assert self.cutoff is not None
        shape = (self.elements, self.cutoff, self.body_order)
        self.ace = (
            ACE.of_size(*shape, self.basis_size)
            if self.degree is None
            else ACE(*shape, self.degree)
        )
        self.coefficients = nn.Parameter(torch.zeros(self.ace.size, dtype=torch.float64))
        self.hparams.update(degree=self.ace.degree)

    def restore(self, settings: dict[str, Any]) -> None:
        super().restore(settings)
        self.body_order, self.degree = settings["body_order"], settings["degree"]

    def site_features(self, batch: Batch) -> Tensor:
        return self.ace(batch)

    def site_energies(self, batch: Batch) -> Tensor:
        return self.ace(batch).to(self.coefficients) @ self.coefficients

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
            spread = posterior_spread(fits, prior)
        else:
            spread = committee_spread(fits, prior, seed)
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
        if self._problem is None:
            self._problem = self._empty_fit()
            for factor, rows in self._unfinished[self.global_rank :: self.trainer.world_size]:
                self._problem.merge(factor, rows)
            self._unfinished = []
        self._add_batch(self._problem, batch)
        self.optimizers().step()  # type: ignore[union-attr]
        if self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches:
            whole = self._empty_fit()
            for factor, rows in self._gathered(self._problem):
                whole.merge(factor, rows)
            self._problem = None
            self._solve(whole)
            self.log("train/ridge", whole.ridge, batch_size=1)
            if not getattr(getattr(self.trainer, "datamodule", None), "reselect_every", None):
                self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        unfinished = self._unfinished if self._problem is None else self._gathered(self._problem)
        checkpoint["torchdpp"]["unfinished"] = unfinished

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_load_checkpoint(checkpoint)
        self._problem, self._unfinished = None, checkpoint["torchdpp"]["unfinished"]

    def _empty_fit(self) -> LinearFit:
        weights = (self.weights[kind] for kind in ("energy", "forces", "stress"))
        return LinearFit(self.ace.smoothness_prior().to(self.device), *weights)

    @torch.no_grad()
    def _add_batch(self, fit: LinearFit, batch: Batch) -> None:
        self.species(batch)  # It names an element that the model lacks.
        if "energy" in self.trains_on:
            sites, kept = self.ace(batch), has_label(batch, "energy")
            sums = sites.new_zeros(len(kept), self.ace.size).index_add_(0, batch.batch, sites)
            fit.add_energies(
                (sums / batch.atoms[:, None])[kept], (batch.energy / batch.atoms)[kept]
            )
        if self.trains_on == ["energy"]:
            return
        by_position, by_strain = self.ace.gradients(batch)
        if "forces" in self.trains_on:
            kept = has_label(batch, "forces")
            fit.add_forces(by_position[kept], batch.forces[kept], batch.atoms[batch.batch][kept])
        if "stress" in self.trains_on:
            kept = has_label(batch, "stress")
            fit.add_stresses(by_strain[kept], batch.stress[kept], batch.cell[kept].det().abs())

    @torch.no_grad()
    def _solve(self, fit: LinearFit) -> None:
        solution, count = fit.solve(self.ridge), len(self.elements)
        self.reference_energies.copy_(solution[:count])
        self.coefficients[count:] = solution[count:]
        self.calibrated.fill_(True)

    def _gathered(self, problem: LinearFit) -> list[tuple[Tensor, int]]:
        return from_all_ranks(self, (problem.factor().cpu(), problem.rows))
