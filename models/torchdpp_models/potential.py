"""What every potential shares: totals, derivatives, reference energies, the loss and metrics."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from ase.data import atomic_numbers, chemical_symbols
from lightning import LightningModule
from torch import Tensor

from torchdpp import ACE, DataWarning, Pool
from torchdpp_models.extrapolation import active_set
from torchdpp_models.metrics import ErrorSums, compared, labelled

FORMAT_VERSION = 1


class Potential(LightningModule):
    """A subclass makes its layers in ``build`` and gives ``site_energies``.

    Its constructor ends with ``self.save_hyperparameters()`` and ``self.build_if_ready()``.

    Args:
        elements: Chemical symbols. By default they come from a ``CurationDataModule``.
        cutoff: In Å, from the data likewise.
        energy_weight: Of the mean squared error in eV/atom.
        forces_weight: Of the mean squared error of force components, in eV/Å.
        stress_weight: Of the mean squared error of stress components, in eV/Å^3.
    """

    cutoff_scale = 1.0
    reference_energies: Tensor
    energy_scale: Tensor
    calibrated: Tensor
    _species: Tensor

    def __init__(
        self,
        elements: Sequence[str] | None = None,
        cutoff: float | None = None,
        energy_weight: float = 1.0,
        forces_weight: float = 0.0,
        stress_weight: float = 0.0,
    ) -> None:
        super().__init__()
        self.weights = {"energy": energy_weight, "forces": forces_weight, "stress": stress_weight}
        if not all(0 <= w < math.inf for w in self.weights.values()) or not any(
            self.weights.values()
        ):
            raise ValueError(
                f"Loss weights must be zero or more, and not all zero: {self.weights}."
            )
        self.elements: list[str] = [] if elements is None else [str(e) for e in elements]
        self.cutoff = None if cutoff is None else float(cutoff)
        self.active_set: Tensor | None = None
        self.trained_elements: set[str] = set()
        self._built = False
        self._errors = ErrorSums()

    def build(self) -> None:
        """Make the layers, once ``elements`` and ``cutoff`` are known."""
        raise NotImplementedError

    def site_energies(self, batch: Any) -> Tensor:
        """``[atoms]``, in units of ``energy_scale`` and without the reference energies."""
        raise NotImplementedError

    def site_features(self, batch: Any) -> Tensor:
        """``[atoms, d]``, which make this model a descriptor."""
        raise ValueError(f"{type(self).__name__} has no site_features: use LatentFeatures.")

    @property
    def trains_on(self) -> list[str]:
        """The labels that the loss needs, which the DataModule checks."""
        return [kind for kind, weight in self.weights.items() if weight]

    def build_if_ready(self) -> None:
        if self._built or not self.elements or self.cutoff is None:
            return
        if not all(atomic_numbers.get(symbol) for symbol in self.elements):
            raise ValueError(f"elements must be chemical symbols, not {self.elements}.")
        if not 0 < self.cutoff < math.inf:
            raise ValueError(f"cutoff must be above zero, not {self.cutoff}.")
        self.elements = sorted(set(self.elements), key=atomic_numbers.__getitem__)
        species = torch.full((len(chemical_symbols),), -1)
        species[[atomic_numbers[e] for e in self.elements]] = torch.arange(len(self.elements))
        self.register_buffer("_species", species, persistent=False)
        self.register_buffer("reference_energies", torch.zeros(len(self.elements)).double())
        self.register_buffer("energy_scale", torch.ones((), dtype=torch.float64))
        self.register_buffer("calibrated", torch.tensor(False))
        self.build()
        self._built = True
        self.hparams.update(elements=self.elements, cutoff=self.cutoff)

    def adapt(self, pool: Pool) -> None:
        """Take what was left open from unlabelled structures, and build."""
        if not self._built:
            self.elements = self.elements or pool.elements
            self.cutoff = self.cutoff or round(
                self.cutoff_scale * ACE.from_pool(pool, body_order=2).cutoff, 2
            )
            self.build_if_ready()

    def species(self, batch: Any) -> Tensor:
        """``[atoms]``: each atom's place in ``elements``."""
        if not self._built:
            raise ValueError(
                "Give the model elements and cutoff, or fit it on a CurationDataModule."
            )
        species = self._species[batch.z]
        if bool((species < 0).any()):
            unknown = chemical_symbols[int(batch.z[species < 0][0])]
            raise ValueError(f"The model never saw {unknown}: it knows {', '.join(self.elements)}.")
        return species

    def forward(self, batch: Any, forces: bool = True, stress: bool = False) -> dict[str, Tensor]:
        """Predict a batch. A frame without a full cell has a stress of zero.

        Returns:
            ``energy`` [frames] and ``energies`` [atoms]; if they are asked for, ``forces``
            [atoms, 3] and ``stress`` [frames, 3, 3].
        """
        derive = forces or stress
        keep_graph = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        # Lightning validates in inference mode, whose tensors autograd cannot use.
        with torch.inference_mode(False), torch.set_grad_enabled(derive or keep_graph):
            batch = batch.clone()
            species = self.species(batch)
            positions, cells = batch.pos.requires_grad_(derive), batch.cell
            if stress:
                strain = torch.zeros_like(cells, requires_grad=True)
                batch.pos = positions + (positions[:, None] @ strain[batch.batch])[:, 0]
                batch.cell = cells + cells @ strain
            # Totals reach -1e5 eV, so the references are added in float64.
            sites = self.site_energies(batch).double() * self.energy_scale
            sites = sites + self.reference_energies[species]
            energy = sites.new_zeros(len(cells)).index_add(0, batch.batch, sites)
            prediction = {"energy": energy, "energies": sites}
            if derive:
                slopes = torch.autograd.grad(
                    energy.sum(),
                    [positions, strain] if stress else [positions],
                    create_graph=keep_graph and self.training,
                    retain_graph=keep_graph,
                    materialize_grads=True,
                )
                prediction["forces"] = -slopes[0]
            if stress:
                volumes = cells.det().abs()[:, None, None]
                prediction["stress"] = (
                    (slopes[1] + slopes[1].mT) / 2 / volumes.where(volumes > 0, torch.inf)
                )
        return prediction if keep_graph else {k: value.detach() for k, value in prediction.items()}

    def loss(self, batch: Any, prediction: dict[str, Tensor]) -> Tensor:
        """The weighted mean squared errors. Frames that lack a label are masked for it."""
        total = prediction["energy"].sum() * 0
        for kind in self.trains_on:
            errors = compared(batch, prediction, kind)[0]
            total = total + self.weights[kind] * self.penalty(errors).sum() / max(len(errors), 1)
        return total

    def penalty(self, errors: Tensor) -> Tensor:
        return errors.square()

    def setup(self, stage: str) -> None:
        structures = getattr(getattr(self.trainer, "datamodule", None), "candidates", None)
        if structures is not None:
            self.adapt(structures)
        if not self._built and stage == "fit" and self.trainer.ckpt_path is None:
            raise ValueError(
                "Give the model elements and cutoff, or fit it on a CurationDataModule."
            )

    def on_train_start(self) -> None:
        if not self.calibrated:
            self.calibrate(self.trainer.train_dataloader)

    def calibrate(self, batches: Any) -> None:
        """Fit the reference energies and the energy scale to the training frames."""
        count = len(self.elements)
        gram, forces = torch.zeros(count + 1, count + 1).double(), torch.zeros(2).double()
        for batch in batches:
            species = self.species(batch.to(self.device)).cpu()
            batch = batch.cpu()
            table = gram.new_zeros(len(batch.atoms), count + 1)
            table.index_put_((batch.batch, species), gram.new_ones(()), accumulate=True)
            table[:, -1] = batch.energy
            table = (table / batch.atoms[:, None])[labelled(batch, "energy")]
            known = batch.forces[labelled(batch, "forces")]
            gram += table.T @ table
            forces += torch.tensor([known.numel(), known.square().sum()])
        gram, forces = self._summed(gram), self._summed(forces)
        references = torch.linalg.pinv(gram[:-1, :-1], rtol=1e-10) @ gram[:-1, -1]
        self.reference_energies.copy_(references)
        self.energy_scale.fill_(
            float((forces[1] / forces[0]).sqrt().nan_to_num(1.0).clamp(min=0.1))
        )
        self.calibrated.fill_(True)

    def training_step(self, batch: Any, index: int) -> Tensor | None:
        loss = self.loss(batch, self(batch, self.weights["forces"] > 0, self.weights["stress"] > 0))
        if not loss.isfinite():
            raise ValueError(
                "The loss is not finite: lower the learning rate, or check the labels."
            )
        self.log("train/loss", loss, batch_size=len(batch.atoms), prog_bar=True)
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        self.trained_elements |= {chemical_symbols[z] for z in batch.z.unique().tolist()}

    def on_train_end(self) -> None:
        if unseen := [e for e in self.elements if e not in self.trained_elements]:
            warnings.warn(
                f"No training frame holds {', '.join(unseen)}.", DataWarning, stacklevel=2
            )

    def on_train_epoch_end(self) -> None:
        trainer = self.trainer
        self.trained_elements = set().union(*self._from_all_ranks(self.trained_elements))
        ends = (self.current_epoch + 1 == trainer.max_epochs, self.global_step == trainer.max_steps)
        if (trainer.should_stop or any(ends)) and type(
            self
        ).site_features is not Potential.site_features:
            # Not the loader itself: after a stop within an epoch, it has only the rest of that.
            loader: Any = trainer.train_dataloader
            share = range(
                self.global_rank % len(loader.dataset), len(loader.dataset), trainer.world_size
            )
            self.find_active_set(
                loader.collate_fn([loader.dataset[at] for at in share[start : start + 8]])
                for start in range(0, len(share), 8)
            )

    @torch.no_grad()
    def find_active_set(self, batches: Any) -> None:
        """Keep the training sites of largest volume, against which extrapolation is graded."""
        found = active_set(self.site_features(batch.to(self.device)) for batch in batches)
        parts = self._from_all_ranks(found)
        self.active_set = active_set(parts) if len(parts) > 1 else found

    def validation_step(self, batch: Any, index: int) -> None:
        stress = self.weights["stress"] > 0
        self._errors.add(batch, self(batch, bool(batch.has_forces.any()), stress))

    def test_step(self, batch: Any, index: int) -> None:
        self.validation_step(batch, index)

    def predict_step(self, batch: Any, index: int) -> dict[str, Tensor]:
        frames = {"frame": batch.frame, "atoms": batch.atoms}
        return self(batch, stress=True) | frames

    def on_validation_epoch_end(self) -> None:
        self._log_errors("val")

    def on_test_epoch_end(self) -> None:
        self._log_errors("test")

    def on_test_start(self) -> None:
        self.require_training()

    def on_predict_start(self) -> None:
        self.require_training()

    def on_validation_start(self) -> None:
        if self.trainer.state.fn != "fit":
            self.require_training()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        path = f"{type(self).__module__}.{type(self).__qualname__}"
        settings = {key: value for key, value in self.hparams.items() if not key.startswith("_")}
        checkpoint["torchdpp"] = {"version": FORMAT_VERSION, "class": path, "settings": settings}
        checkpoint["torchdpp"]["active_set"] = self.active_set
        checkpoint["torchdpp"]["trained_elements"] = sorted(self.trained_elements)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["torchdpp"]
        if saved["version"] > FORMAT_VERSION:
            raise ValueError(f"The checkpoint has format {saved['version']}: upgrade torchdpp.")
        # The weights only mean something with the elements and basis that they were fitted on.
        self._built, self.active_set = False, saved["active_set"]
        self.trained_elements = set(saved["trained_elements"])
        self.restore(saved["settings"])
        self.build_if_ready()

    def restore(self, settings: dict[str, Any]) -> None:
        """Take back from a checkpoint's settings what ``adapt`` takes from data."""
        self.elements, self.cutoff = settings["elements"], settings["cutoff"]

    def require_training(self) -> None:
        if not (self._built and self.calibrated):
            raise ValueError("The model is not trained. Fit it first, or give --ckpt_path.")

    def _from_all_ranks(self, value: Any) -> list[Any]:
        parts = [value] * (1 if self._trainer is None else self.trainer.world_size)
        if len(parts) > 1:
            torch.distributed.all_gather_object(parts, value)
        return parts

    def _summed(self, values: Tensor) -> Tensor:
        if self._trainer is None:
            return values
        return self.trainer.strategy.reduce(values.to(self.device), reduce_op="sum").cpu()

    def _log_errors(self, stage: str) -> None:
        errors, self._errors = self._errors, ErrorSums()
        errors.sums = self._summed(errors.sums)
        for name, value in errors.metrics().items():
            self.log(f"{stage}/{name}", value, prog_bar=name.endswith("rmse"), sync_dist=True)
