"""Any potential or Lightning model as a judge."""

import inspect
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any, cast

import numpy as np
import torch
from lightning import LightningModule, Trainer
from torch import Tensor

from torchdpp.comparison.judges import JudgedFrames
from torchdpp.numerics.runs import first_to_reach
from torchdpp.numerics.seeds import generator
from torchdpp.potentials.contract import Adaptable, SitePotential
from torchdpp.potentials.names import tuned_model
from torchdpp.storage.class_paths import ClassSpec, import_class, instantiate
from torchdpp.structures.pool import Pool, place_of
from torchdpp.structures.supervision import Values
from torchdpp.training.datamodule import CurationDataModule
from torchdpp.training.trainers import DEFAULT_STEPS, TrainerOptions, quiet_trainer

MANY_ATOMS = 1600  # The usual passes of fine-tuning take about DEFAULT_STEPS on so many.


class LightningJudge:
    """The model's ``predict_step`` must give frames' energies, or a dict as ours does."""

    deterministic = False

    def __init__(
        self,
        model: ClassSpec | SitePotential,
        trainer: TrainerOptions,
        batch_size: int | None,
        frames: JudgedFrames,
        batch_atoms: int | None = None,
    ) -> None:
        self.model, self.trainer, self.frames = model, trainer, frames
        self.batch_size, self.batch_atoms = batch_size, batch_atoms
        self._all_training = frames.subset(np.arange(len(frames.candidates)))
        self._build(0)  # A bad name, or an element that the model lacks, should fail at once.

    def __call__(self, chosen: np.ndarray, seed: int) -> dict[str, list[Values]]:
        subset, options = self._bounded(self.frames.subset(chosen), seed)
        with (
            torch.random.fork_rng(devices=[]),
            torch.enable_grad(),
            quiet_trainer(options) as trainer,
        ):
            torch.default_generator.manual_seed(seed)
            model = self._build(seed)
            data = CurationDataModule(
                subset,
                seed=seed,
                val_fraction=0,
                batch_size=self.batch_size,
                batch_atoms=self.batch_atoms,
            )
            trainer.fit(model, datamodule=data)
            return {"": [predictions(trainer, model, part) for part in self.frames.held_out]}

    def _bounded(self, subset: Pool, seed: int) -> tuple[Pool, TrainerOptions]:
        """Fine-tuning on a whole pool would take hours, so it ends after ``DEFAULT_STEPS``."""
        options, counts = self.trainer, subset.atom_counts
        is_open_ended = options.get("max_epochs") == options.get("max_steps", -1) == -1
        if not (tuned_model(self.model) and is_open_ended and counts.sum() > MANY_ATOMS):
            return subset, options
        seen = DEFAULT_STEPS * (self.batch_atoms or (self.batch_size or 1) * counts.mean())
        sample = first_to_reach(seen, generator(seed, 11).permutation(len(subset)), counts)
        return subset[np.sort(sample)], options | {"max_steps": DEFAULT_STEPS}

    def _build(self, seed: int) -> LightningModule:
        """A new model for each trial. A potential that the user made is left as it is."""
        model: object = self.model
        if isinstance(model, SitePotential):
            model = deepcopy(model)
        else:
            spec: dict[str, Any] = (
                dict(model) if isinstance(model, Mapping) else {"class_path": model}
            )
            arguments = dict(spec.get("init_args") or {})
            if "seed" in inspect.signature(import_class(str(spec.get("class_path")))).parameters:
                arguments.setdefault("seed", seed)
            model = instantiate(spec | {"init_args": arguments})
        if isinstance(model, SitePotential):
            model = import_class("torchdpp_models.Trainable")(model)
        if isinstance(model, Adaptable):
            model.adapt(self._all_training)  # A small subset may lack an element.
        return cast(LightningModule, model)


def predictions(trainer: Trainer, model: LightningModule, pool: Pool) -> Values:
    batches = trainer.predict(
        model, datamodule=CurationDataModule(predict_pool=pool, batch_size=32)
    )
    outputs: Sequence = [{"energy": b} if isinstance(b, Tensor) else b for b in batches or ()]
    energies = torch.cat([output["energy"].flatten() for output in outputs]).double().cpu().numpy()
    if len(energies) != len(pool):
        raise ValueError("The model's predict_step must give one total energy for each frame.")
    if not np.isfinite(energies).all():
        raise ValueError(
            f"The model predicts NaN for {place_of(pool, int(np.isfinite(energies).argmin()))}."
        )
    forces = None
    if "forces" in outputs[0]:
        forces = torch.cat([output["forces"] for output in outputs]).cpu().numpy()
    return Values(energies / pool.atom_counts, forces)
