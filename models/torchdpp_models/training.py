"""How every model predicts a batch, and how it is trained and tested under Lightning."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import torch
from ase.data import chemical_symbols
from lightning.pytorch.utilities.types import STEP_OUTPUT, OptimizerLRScheduler
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp import Calculator, DataWarning, Graph, Pool, SitePotential, Sites
from torchdpp_models.construction import NOT_BUILT, Checkpoint, Constructible
from torchdpp_models.extrapolation import grades, training_active_set
from torchdpp_models.metrics import (
    Calibration,
    ErrorSums,
    compared,
    from_all_ranks,
    has_label,
    has_volume,
    is_trained_on,
    label_weights,
    summed_over_ranks,
)

WHOLE_BATCHES = 8  # Outside training, a batch may be so many times the potential's ``batch_atoms``.


class ScaledPotential(SitePotential):
    """The potential that a model trains: its outputs in eV, with the reference energies."""

    def __init__(self, model: "SiteModel") -> None:
        if not model.is_built or model.cutoff is None:
            raise ValueError(NOT_BUILT)
        super().__init__(model.cutoff, model.trained_elements)
        self.model, self.active_set, self.training = model, model.active_set, model.training

    def forward(self, graph: Graph) -> Sites:
        model, species = self.model, self.model.species(graph)
        energies, features = self.unscaled(graph)
        # Totals reach -1e5 eV, so the references are added in float64.
        references = model.reference_energies[species[: len(energies)]]
        return Sites(energies.double() * model.energy_scale + references, features)

    def to(self, *arguments: Any, **options: Any) -> Self:
        self.model.to(*arguments, **options)  # Lightning notes a model's device only in this call.
        return self

    def unscaled(self, graph: Graph) -> Sites:
        return self.model.site_outputs(graph)


class SiteModel(Constructible):
    """A Lightning model of site energies. ``Trainable`` and ``Potential`` are its two kinds."""

    def __init__(
        self,
        elements: Sequence[str] | None = None,
        cutoff: float | None = None,
        energy_weight: float = 1.0,
        forces_weight: float = 0.0,
        stress_weight: float = 0.0,
    ) -> None:
        super().__init__(elements, cutoff)
        self.weights = {"energy": energy_weight, "forces": forces_weight, "stress": stress_weight}
        if not all(0 <= w < math.inf for w in self.weights.values()) or not self.trains_on:
            raise ValueError(
                f"Loss weights must be zero or more, and not all zero: {self.weights}."
            )
        self._errors = ErrorSums()
        self._is_fitting = False
        self._graded_step = -1
        self._inverse: Tensor | None = None

    @property
    def trains_on(self) -> list[str]:
        """The labels that the loss uses, which the DataModule checks."""
        return [kind for kind, weight in self.weights.items() if weight]

    @property
    def has_site_features(self) -> bool:
        return True

    def site_outputs(self, graph: Graph) -> Sites:
        """Its energies are in units of ``energy_scale``, and without the reference energies."""
        raise NotImplementedError(f"{type(self).__name__} must define site_energies(batch).")

    def state_reach(self, potential: SitePotential) -> None:
        """Set its ``reach`` and what goes with that, if large frames may be taken in pieces."""

    def site_features(self, batch: Batch) -> Tensor:
        """``[atoms, d]``. They are optional, and make the model a descriptor."""
        features = (
            self.site_outputs(self.graph_of(batch)).features if self.has_site_features else None
        )
        if features is None:
            raise ValueError(f"{type(self).__name__} has no site_features: use LatentFeatures.")
        return features

    def forward(self, batch: Batch, forces: bool = True, stress: bool = False) -> dict[str, Tensor]:
        """Predict a batch. A frame without a full cell has a stress of zero.

        Returns:
            ``energy`` [frames] and ``energies`` [atoms]; if they are asked for, ``forces``
            [atoms, 3] and ``stress`` [frames, 3, 3].
        """
        # A released subclass is evaluated through this method, so its own evaluate will not do.
        return SitePotential.evaluate(
            self._potential(), self.graph_of(batch), forces, stress, False
        )

    @property
    def whole_atoms(self) -> int | None:
        """Outside training, more atoms than this go in pieces. ``None`` if that is not possible."""
        potential = self._potential() if self.is_built else None
        if potential is None or potential.reads_batch or potential.reach is None:
            return None
        # Pieces are evaluated in float64, which Apple's GPUs lack.
        return None if self.device.type == "mps" else WHOLE_BATCHES * potential.batch_atoms

    def features_in_pieces(self, frames: Pool) -> Tensor:
        """The ``site_features`` of more than ``whole_atoms``."""
        found = self._potential().evaluate_in_pieces(
            frames, self.device, forces=False, stress=False, features=True
        )
        if "features" not in found:
            raise ValueError(f"{type(self).__name__} has no site_features: use LatentFeatures.")
        return found["features"]

    def _predict(
        self,
        batch: Batch,
        forces: bool,
        stress: bool,
        of_features: Callable[[Tensor], Tensor] | None = None,
    ) -> dict[str, Tensor]:
        """As ``forward``, for a batch of any size. ``features`` is what that function gives."""
        if len(batch.z) > (self.whole_atoms or math.inf):
            potential, features = self._potential(), of_features or False
            return potential.evaluate_in_pieces(batch, self.device, forces, stress, features)
        found = self(batch, forces=forces, stress=stress)
        if of_features is None:
            return found
        return found | {"features": of_features(self.site_features(batch))}

    def as_potential(self) -> SitePotential:
        """The trained model as a plain potential, which shares its weights."""
        self.require_training()
        return self._potential()

    def _potential(self) -> ScaledPotential:
        potential = ScaledPotential(self)
        self.state_reach(potential)
        return potential

    def graph_of(self, batch: Batch) -> Graph:
        if self.cutoff is None:
            raise ValueError(NOT_BUILT)
        return Graph.of_batch(batch, self.cutoff)

    def calculator(self) -> Calculator:
        """The trained model, for ASE."""
        return Calculator(self, str(self.device))

    def loss(self, batch: Batch, prediction: dict[str, Tensor]) -> Tensor:
        """The weighted mean penalties. Frames that lack a label are masked for it."""
        terms = []
        for kind in self.trains_on:
            if kind == "stress" and kind not in prediction:  # The batch has no such label.
                continue
            errors, _ = compared(batch, prediction, kind)
            weights = label_weights(batch, kind)[has_label(batch, kind)]
            weights = weights.repeat_interleave(batch[kind].shape[1:].numel())
            total = (weights * self.penalty(errors)).sum()
            terms.append(self.weights[kind] * total / max(len(errors), 1))
        # Under DDP every weight needs a gradient, even one that only the energy depends on.
        return sum(terms, start=0 * prediction["energy"].sum())

    def penalty(self, errors: Tensor) -> Tensor:
        return errors.square()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return torch.optim.Adam(self.parameters())

    def calibrate(self, batches: Iterable[Batch]) -> None:
        """Fit the reference energies and the energy scale to the training frames."""
        sums = Calibration(len(self.elements))
        for batch in batches:
            species = self.species(batch.to(self.device))
            sums.add(batch.cpu(), species.cpu())
        sums.gram = summed_over_ranks(self, sums.gram)
        sums.forces = summed_over_ranks(self, sums.forces)
        self.reference_energies.copy_(sums.reference_energies())
        self.energy_scale.fill_(sums.energy_scale())
        self.calibrated.fill_(True)

    def calibrate_on_residuals(self, batches: Iterable[Batch]) -> None:
        """For a model in eV: the references take up what it misses, and nothing is scaled."""
        before = self.reference_energies.clone()

        @torch.no_grad()
        def less_own_energy(batch: Batch) -> Batch:
            batch = batch.clone().to(self.device)
            batch.energy = batch.energy - self(batch, forces=False)["energy"]
            return batch

        SiteModel.calibrate(self, map(less_own_energy, batches))
        self.reference_energies += before
        self.energy_scale.fill_(1.0)

    def _needs_stress(self, batch: Batch) -> bool:
        return self.weights["stress"] > 0 and bool(batch.has_stress.any())

    def _grade(self) -> None:
        """Bring the active set up to date with the weights. Every rank must call this."""
        if self.has_site_features and self._graded_step != self.global_step:
            self.active_set = training_active_set(self, self.site_features, self.trains_on)
            self._graded_step = self.global_step

    # The rest are Lightning's hooks, in the order in which it calls them.

    def setup(self, stage: str) -> None:
        self._is_fitting = False  # An earlier run may have been interrupted.
        structures = getattr(getattr(self.trainer, "datamodule", None), "candidates", None)
        if structures is not None:
            self.adapt(structures)
        if not self.is_built and stage == "fit" and self.trainer.ckpt_path is None:
            raise ValueError(NOT_BUILT)

    def on_train_start(self) -> None:
        self._is_fitting, self._graded_step, self.active_set = True, -1, None
        if not self.calibrated:
            assert self.trainer.train_dataloader is not None
            self.calibrate(self.trainer.train_dataloader)

    def training_step(self, batch: Batch, index: int) -> Tensor | None:
        loss = self.loss(batch, self(batch, self.weights["forces"] > 0, self._needs_stress(batch)))
        if not loss.isfinite():
            raise ValueError(
                "The loss is not finite: lower the learning rate, or check the labels."
            )
        self.log("train/loss", loss, batch_size=len(batch.atoms), prog_bar=True)
        return loss

    def backward(self, loss: Tensor, *arguments: Any, **options: Any) -> None:
        # The positions ask for gradients too, for the forces' sake, but the loss's are not needed.
        trained = [weights for weights in self.parameters() if weights.requires_grad]
        super().backward(loss, *arguments, **{"inputs": trained} | options)

    def on_train_batch_end(self, outputs: STEP_OUTPUT, batch: Batch, index: int) -> None:
        numbers = batch.z[is_trained_on(batch, self.trains_on)[batch.batch]]
        self.trained_elements |= {chemical_symbols[z] for z in set(numbers.tolist())}
        if "stress" in self.trains_on and (batch.has_stress & ~has_volume(batch)).any():
            message = "A training frame has a stress but no cell, so that stress is masked."
            warnings.warn(message, DataWarning, stacklevel=2)

    def on_train_epoch_end(self) -> None:
        trainer = self.trainer
        self.trained_elements = set().union(*from_all_ranks(self, self.trained_elements))
        is_last = (
            trainer.should_stop
            or self.current_epoch + 1 == trainer.max_epochs
            or self.global_step == trainer.max_steps
        )
        if is_last:
            self._grade()

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        if self._is_fitting and self._graded_step != self.global_step:
            # Grading costs a pass over the frames, so it is done only for weights that may be kept.
            trainer = self.trainer
            keeps_best = any(getattr(c, "monitor", None) for c in trainer.checkpoint_callbacks)
            if keeps_best or trainer.should_stop or self.global_step == trainer.max_steps:
                self._grade()
            else:
                self.active_set = None
        super().on_save_checkpoint(checkpoint)

    def on_train_end(self) -> None:
        self._grade()
        self._is_fitting = False
        if unseen := [e for e in self.elements if e not in self.trained_elements]:
            warnings.warn(
                f"No training frame holds {', '.join(unseen)}.", DataWarning, stacklevel=2
            )

    def on_validation_start(self) -> None:
        if self.trainer.state.fn != "fit":
            self.require_training()

    def validation_step(self, batch: Batch, index: int) -> None:
        stress = self._needs_stress(batch)
        self._errors.add(batch, self._predict(batch, bool(batch.has_forces.any()), stress))

    def on_validation_epoch_end(self) -> None:
        self._errors.log_and_reset(self, "val")

    def on_test_start(self) -> None:
        self.require_training()

    def test_step(self, batch: Batch, index: int) -> None:
        self.validation_step(batch, index)

    def on_test_epoch_end(self) -> None:
        self._errors.log_and_reset(self, "test")

    def on_predict_start(self) -> None:
        self.require_training()
        active = self.active_set
        if active is None and self.has_site_features:
            message = "There are no extrapolation grades, since the checkpoint's run had not ended."
            warnings.warn(message, DataWarning, stacklevel=2)
        self._inverse = None if active is None else torch.linalg.inv(active.cpu())

    def predict_step(self, batch: Batch, index: int) -> dict[str, Tensor]:
        def graded(features: Tensor) -> Tensor:
            assert self._inverse is not None
            return grades(features.cpu(), self._inverse).to(features.device)

        prediction = self._predict(batch, True, True, None if self._inverse is None else graded)
        prediction |= {"frame": batch.frame, "atoms": batch.atoms}
        if self._inverse is not None:
            of_sites = prediction.pop("features").cpu()
            prediction["extrapolation_grades"] = of_sites
            prediction["extrapolation_grade"] = torch.segment_reduce(
                of_sites, "max", lengths=batch.atoms.cpu()
            )
        return prediction
