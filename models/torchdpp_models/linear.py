"""Linear ACE, solved in closed form."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdpp import ACE, LeastSquares
from torchdpp_models.metrics import labelled
from torchdpp_models.potential import Potential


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
        self._problem: LeastSquares | None = None
        self._unfinished: list[tuple[Tensor, int]] = []
        self.save_hyperparameters()
        self.build_if_ready()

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

    def site_features(self, batch: Any) -> Tensor:
        return self.ace(batch)

    def site_energies(self, batch: Any) -> Tensor:
        return self.ace(batch).to(self.coefficients) @ self.coefficients

    @torch.no_grad()
    def design(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The weighted rows and targets that a batch adds to the least-squares problem."""
        self.species(batch)
        atoms, sites = batch.atoms.double(), self.ace(batch)
        totals = sites.new_zeros(len(atoms), self.ace.size).index_add_(0, batch.batch, sites)
        rows = {"energy": (totals, 1 / atoms)}
        if self.trains_on != ["energy"]:
            by_position, by_strain = self.ace.gradients(batch)
            virials = (by_strain + by_strain.transpose(1, 2)) / 2
            rows["forces"] = by_position.neg_(), (3 * atoms[batch.batch, None]).rsqrt()
            rows["stress"] = (
                virials / batch.cell.det().abs()[:, None, None, None],
                1 / 3 + 0 * atoms[:, None, None],
            )
        designs, targets = [], []
        for kind in self.trains_on:
            (design, scales), keep = rows[kind], labelled(batch, kind)
            scales = scales[keep] * self.weights[kind] ** 0.5
            designs.append((design[keep] * scales[..., None]).flatten(0, -2))
            targets.append((batch[kind][keep] * scales).flatten())
        return torch.cat(designs), torch.cat(targets)

    @torch.no_grad()
    def solve(self, problem: LeastSquares) -> None:
        """Take the coefficients from a problem made of ``design`` rows."""
        solution, count = problem.solve(self.ridge), len(self.elements)
        self.reference_energies.copy_(solution[:count])
        self.coefficients[count:] = solution[count:]
        self.calibrated.fill_(True)

    def calibrate(self, batches: Any) -> None:
        """The reference energies are part of the solution."""

    def configure_optimizers(self) -> Any:
        # It moves nothing. Lightning counts steps through it, and saves no checkpoint without any.
        return torch.optim.SGD([self.coefficients], lr=0.0)

    def training_step(self, batch: Any, index: int) -> None:
        if self._problem is None:
            self._problem = LeastSquares(self.ace.smoothness_prior().to(self.device))
            for factor, rows in self._unfinished[self.global_rank :: self.trainer.world_size]:
                self._problem.merge(factor, rows)
            self._unfinished = []
        self._problem.add(*self.design(batch))
        self.optimizers().step()  # type: ignore[union-attr]
        if self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches:
            whole = LeastSquares(self.ace.smoothness_prior().to(self.device))
            for factor, rows in self._gathered(self._problem):
                whole.merge(factor, rows)
            self._problem = None
            self.solve(whole)
            self.log("train/ridge", whole.ridge, batch_size=1)
            if not getattr(getattr(self.trainer, "datamodule", None), "reselect_every", None):
                self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        unfinished = self._unfinished if self._problem is None else self._gathered(self._problem)
        checkpoint["torchdpp"]["unfinished"] = unfinished

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._problem, self._unfinished = None, checkpoint["torchdpp"]["unfinished"]

    def _gathered(self, problem: LeastSquares) -> list[tuple[Tensor, int]]:
        return self._from_all_ranks((problem.factor().cpu(), problem.rows))
