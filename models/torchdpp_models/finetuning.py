"""A pretrained potential, trained further on a few true labels (docs/finetuning.md)."""

import logging
import math
import os
import warnings
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, Self

import torch
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols
from torch import Tensor, nn
from torch_geometric.data import Batch

from torchdpp import DataWarning, Graph, PretrainedNetwork, SitePotential, Sites, load_model
from torchdpp_models.construction import Checkpoint
from torchdpp_models.metrics import has_label, label_weights
from torchdpp_models.potential import Potential
from torchdpp_models.replay import Frame, Replay, as_atoms, frames_of
from torchdpp_models.soap import Soap

log = logging.getLogger("torchdpp")

PASSES, MAX_PASSES = 12, 60
FEW_ATOMS = 400  # Fewer get more passes, so that a run takes as many steps as it would with these.
WARM_UP = 0.15  # of the steps
# Replayed frames start without error. A loss with a corner there would only shake the weights.
REPLAY_ROUNDING = 0.3  # in eV/Å, eV/atom and eV/Å^3
MAX_SINGLE_REFERENCE = 1000.0  # eV


class FineTuned(Potential):
    """SevenNet, CHGNet or MACE, with reference energies and weights that fit your labels.

    The loss is the length of each error, and not its square, so a few wild labels do not decide it.
    A kind of label that no frame has is left out. The learning rate rises and then falls to zero
    at the trainer's last step. With ``max_epochs=-1``, the number of passes suits the frames.

    Args:
        pretrained: A name such as ``sevennet``, ``chgnet:r2scan`` or ``mace:PATH``, or the
            checkpoint of an earlier fine-tuning. It is opened when training starts.
        learning_rate: The highest that the optimiser takes. The default depends on the package.
        replay: Files of other structures. Each step also trains on some of them, with the labels
            that the model gave them before it was tuned. Their own labels are not read.
        replay_weight: Of the loss on those, beside that on the true labels.
        energy_weight: Of the mean error in eV/atom.
        forces_weight: Of the mean length of an atom's error of force, in eV/Å.
        stress_weight: Of the mean norm of the error of stress, in eV/Å^3.
    """

    is_tuned_on: Tensor  # [elements]

    def __init__(
        self,
        pretrained: str = "sevennet",
        *,
        learning_rate: float | None = None,
        replay: str | list[str] | None = None,
        replay_weight: float = 0.5,
        energy_weight: float = 1.0,
        forces_weight: float = 1.0,
        stress_weight: float = 0.3,
    ) -> None:
        self._absent: set[str] = set()
        super().__init__(None, None, energy_weight, forces_weight, stress_weight)
        for name, value in (("learning_rate", learning_rate), ("replay_weight", replay_weight)):
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be above zero, not {value}.")
        paths = [replay] if isinstance(replay, str | os.PathLike) else replay or []
        self.pretrained, self.replay = os.fspath(pretrained), [os.fspath(path) for path in paths]
        self.learning_rate, self.replay_weight = learning_rate, replay_weight
        # A checkpoint can hold paths only as text.
        self.save_hyperparameters({"pretrained": self.pretrained, "replay": self.replay or None})
        self._replayed: Replay | None = None
        self._steps, self._has_warned = 1, False
        self._tuned_on: list[Frame] = []

    @property
    def origin(self) -> dict[str, str]:
        """The pretrained model's name, the hash of its weights, and what is known of its terms."""
        return self.network.origin

    def tuned_on(self) -> list[Atoms]:
        """The structures that it was trained on, those of earlier fine-tunings included."""
        return [as_atoms(frame) for frame in self._tuned_on]

    @property
    def trains_on(self) -> list[str]:
        return [kind for kind in super().trains_on if kind not in self._absent]

    def adapt(self, pool: Sequence[Atoms]) -> None:
        self._open()
        present = {symbol for atoms in pool for symbol in atoms.symbols.species()}
        if unknown := sorted(present - set(self.elements)):
            raise ValueError(
                f"The model {self.network.name} was not trained on {', '.join(unknown)}. "
                "Choose another model, or leave out the frames that hold such atoms."
            )
        wanted = set(super().trains_on)
        absent = {kind for kind in wanted if not any(_has(atoms, kind) for atoms in pool)}
        # With no label at all, the DataModule says what is missing and which keys it found.
        self._absent = set() if absent == wanted else absent

    def build(self) -> None:
        self._open()

    def _open(self) -> None:
        if hasattr(self, "network"):
            return
        if not os.path.isfile(self.pretrained):
            self._adopt(PretrainedNetwork.named(self.pretrained))
            return
        advice = "Name a package's own file as sevennet:PATH, chgnet:PATH or mace:PATH."
        try:
            earlier = load_model(self.pretrained)
        except ValueError as error:
            raise ValueError(f"{error} {advice}") from error
        if not isinstance(earlier, FineTuned):
            raise ValueError(
                f"{self.pretrained} holds a {type(earlier).__name__}, and only SevenNet, CHGNet "
                "and MACE can be fine-tuned."
            )
        self._adopt(earlier.network)
        self.reference_energies.copy_(earlier.reference_energies)
        self.is_tuned_on.copy_(earlier.is_tuned_on)
        self._tuned_on = earlier._tuned_on

    def _adopt(self, network: PretrainedNetwork) -> None:
        self._blueprint = network.blueprint()
        network.unfreeze()
        self.network = network.train(self.training)
        self.elements, self.cutoff = list(network.elements or ()), network.cutoff
        self.trained_elements = set(self.elements)
        self.register_buffer("is_tuned_on", torch.zeros(len(self.elements), dtype=torch.bool))
        self.build_if_ready()

    def site_outputs(self, graph: Graph) -> Sites:
        if self.calibrated and not (self.training or self._has_warned):
            untuned = graph.numbers[~self.is_tuned_on[self.species(graph)]].unique().tolist()
            if untuned:
                self._has_warned = True
                warnings.warn(
                    f"No frame that the model was tuned on holds "
                    f"{', '.join(chemical_symbols[number] for number in untuned)}. For any such "
                    "element, its energies are not on your reference, and its forces may be worse "
                    "than before.",
                    DataWarning,
                    stacklevel=2,
                )
        return self.network(graph)

    def state_reach(self, potential: SitePotential) -> None:
        for name in ("reach", "batch_atoms", "piece_atoms", "reads_state"):
            setattr(potential, name, getattr(self.network, name))

    def loss(self, batch: Batch, prediction: dict[str, Tensor], rounding: float = 0.0) -> Tensor:
        """An error that is shorter than ``rounding`` counts by its square, as in Huber's loss."""
        total = 0 * prediction["energy"].sum()
        for kind in (kind for kind, weight in self.weights.items() if weight):
            rows = has_label(batch, kind)
            if not rows.any():
                continue
            errors = prediction[kind][rows] - batch[kind][rows]
            if kind == "energy":
                errors = errors / batch.atoms[rows]
            lengths = errors.reshape(len(errors), -1).norm(dim=1)
            lengths = nn.functional.smooth_l1_loss(
                lengths, torch.zeros_like(lengths), reduction="none", beta=rounding
            )
            total = total + self.weights[kind] * (label_weights(batch, kind)[rows] * lengths).mean()
        return total

    def calibrate(self, batches: Iterable[Batch]) -> None:
        self.calibrate_on_residuals(batches)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return Soap(self, self._highest_rate())

    def _highest_rate(self) -> float:
        return self.learning_rate or self.network.learning_rate

    def export(
        self, folder: Path, elements: list[str] | None, structure: Atoms | None
    ) -> dict[str, object]:
        """Write the file that the model's own package opens, with the reference energies in it."""
        self.require_training()
        if elements is not None:
            raise ValueError("A fine-tuned model is exported whole. Leave out --elements.")
        references = torch.zeros(len(chemical_symbols), dtype=torch.float64)
        references[[atomic_numbers[e] for e in self.elements]] = self.reference_energies.cpu()
        largest = float(references.abs().max())
        if self.network.dtype == torch.float32 and largest > MAX_SINGLE_REFERENCE:
            warnings.warn(
                f"A reference energy is {largest:,.0f} eV, and the package adds it in single "
                "precision. Its energies are then rounded by 0.1 meV/atom or more.",
                DataWarning,
                stacklevel=2,
            )
        path, calculator = self.network.write(folder, references)
        log.info(f"In Python, from within the folder: {calculator}")
        log.info(f"The terms of {self.origin['name']} apply to it: {self.origin['licence']}")
        tuned = [e for e, is_tuned in zip(self.elements, self.is_tuned_on, strict=True) if is_tuned]
        return {
            "program": self.origin["package"],
            "file": path.name,
            "calculator": calculator,
            "tuned_elements": tuned,
            "pretrained": self.origin,
        }

    @classmethod
    def from_checkpoint(cls, checkpoint: Checkpoint) -> Self:
        model = cls(**checkpoint["torchdpp"]["settings"])
        model.on_load_checkpoint(checkpoint)
        return model

    def rebuild_arguments(self) -> dict[str, object]:
        arguments = super().rebuild_arguments()
        return {key: arguments[key] for key in arguments if key not in ("elements", "cutoff")}

    def restore(self, settings: dict[str, Any]) -> None:
        self.pretrained = settings["pretrained"]

    # The rest are Lightning's hooks, in the order in which it calls them.

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self._open()
        super().setup(stage)

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        """The network is rebuilt from plain data, so the file that it came from is not opened."""
        saved = checkpoint["torchdpp"]
        if not self.is_built:
            self._adopt(PretrainedNetwork.from_blueprint(saved["network"]))
        elif saved["network"]["origin"]["sha256"] != self.origin["sha256"]:
            raise ValueError(
                f"The checkpoint was tuned from {saved['network']['origin']['name']}, and not from "
                f"{self.origin['name']}. Give that as pretrained, or start a new run."
            )
        self.pretrained = saved["settings"]["pretrained"]
        self.hparams.update(pretrained=self.pretrained)
        self._replayed = Replay(saved["replay"]) if saved["replay"] else None
        self._tuned_on = saved["tuned_on"]
        super().on_load_checkpoint(checkpoint)

    def on_train_start(self) -> None:
        trainer = self.trainer
        assert trainer.train_dataloader is not None
        graphs = trainer.train_dataloader.dataset
        sizes = [len(graph.z) for graph in islice(graphs, FEW_ATOMS)]
        if trainer.max_epochs == -1 and trainer.max_steps == -1:
            passes = round(PASSES * max(FEW_ATOMS / sum(sizes), 1))
            trainer.fit_loop.max_epochs = min(passes, MAX_PASSES)
        self._steps = int(trainer.estimated_stepping_batches)
        self.train()
        super().on_train_start()
        if self.replay and self._replayed is None:
            batch_atoms = (trainer.train_dataloader.batch_size or 1) * sum(sizes) / len(sizes)
            self._replayed = Replay.labelled_by(self, self.replay, batch_atoms, self._steps)

    def on_train_epoch_start(self) -> None:
        """Note the frames with true labels. They may change between epochs, and between runs."""
        loader = self.trainer.train_dataloader
        assert loader is not None
        known = {
            _identity(frame["positions"], frame["cell"], frame["numbers"])
            for frame in self._tuned_on
        }
        for graph in loader.dataset:
            identity = _identity(graph.pos, graph.cell[0].tolist(), graph.z.tolist())
            if identity not in known and not graph.label_novelty:
                self._tuned_on += frames_of(loader.collate_fn([graph]))
                self.is_tuned_on[self.species_by_number[graph.z]] = True

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        # The rate follows from the step alone, so a resumed run goes on exactly.
        done = (self.global_step + 0.5) / self._steps
        falling = math.cos(math.pi / 2 * max(done - WARM_UP, 0) / (1 - WARM_UP)) ** 2
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self._highest_rate() * min(done / WARM_UP, falling)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        loss = super().training_step(batch, index)
        assert loss is not None
        ranks = self.trainer.world_size
        if self._replayed is not None:
            turn = self.global_step * ranks + self.global_rank
            replayed = self._replayed.batch(turn, self.network.cutoff).to(self.device)
            prediction = self(replayed, stress=self.weights["stress"] > 0)
            loss = loss + self.replay_weight * self.loss(replayed, prediction, REPLAY_ROUNDING)
        if ranks > 1:  # Every weight needs a gradient, even one that these frames do not use.
            loss = loss + 0 * sum(w.sum() for w in self.parameters() if w.requires_grad)
        return loss

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchdpp"]["network"] = self._blueprint
        checkpoint["torchdpp"]["tuned_on"] = self._tuned_on
        checkpoint["torchdpp"]["replay"] = self._replayed.steps if self._replayed else None


def _identity(positions: Tensor, cell: list[list[float]], numbers: list[int]) -> tuple[bytes, str]:
    return positions.cpu().numpy().tobytes(), f"{cell}{numbers}"


def _has(atoms: Atoms, kind: str) -> bool:
    return kind in getattr(atoms.calc, "results", ())
