"""``CurationDataModule``: its arguments, its loaders and its saved state."""

import logging
import os
from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch
from lightning import LightningDataModule, LightningModule
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp.curation.selection import Selection, teacher_in_words
from torchdpp.curation.settings import Curation
from torchdpp.descriptors.protocol import cutoff_of, whole_atoms_of
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.numerics.seeds import child_seed, generator
from torchdpp.selectors.dispatch import Method
from torchdpp.structures.pool import Pool
from torchdpp.structures.reading import PoolLike, ReadingOptions
from torchdpp.structures.supervision import check_weighted_labels
from torchdpp.training.loading import (
    NOT_STARTED,
    Cursor,
    Graphs,
    Loader,
    Order,
    RunState,
    batch_dtype,
    make_loader,
    passes_and_length,
)
from torchdpp.training.older_names import OlderArguments, renamed, whole_curation
from torchdpp.training.sources import Sources, labels_to_check
from torchdpp.training.subsets import Reselection, Subset, Subsets
from torchdpp.training.trainers import agreed, end_resumed_epoch

log = logging.getLogger("torchdpp")


class CurationDataModule(LightningDataModule):
    """Splits a pool, selects a training subset without reading labels, and serves PyG batches.

    Args:
        pool: Paths as for ``torchdpp.read``, a ``Pool``, or a list of ``Atoms``.
        k: Frames to train on. Without it or a ``budget``, all that the split leaves are taken.
        method: Any of ``torchdpp.select``. The default is the curation's, and so ``"auto"``.
        seed: Fixes the selection and the order of batches.
        budget: In place of ``k``, the most that the subset may cost. ``grow_by`` adds to that.
        given: Structures that the subset should not repeat. They are not trained on.
        curation: Every other setting of the choice. Frames that it keeps are never held out. Its
            teacher also gives the other training frames stand-in labels, once the subset's true
            labels have corrected it. Without ``k`` or a budget, the subset of a teacher is the
            frames that have labels.
        teacher_steps: After about so many steps, training goes on with the true labels alone.
        record: A path for the record of the first subset.
        val_fraction: Of each group, held out before selection.
        test_fraction: Likewise.
        split_seed: Apart from ``seed``, so that other subsets share the held-out frames.
        val_pool: Validation frames of their own, in place of ``val_fraction``.
        test_pool: Likewise for ``test_fraction``.
        predict_pool: Frames to predict. The default is the whole pool.
        batch_size: Frames in a batch, on each rank. The default is 16.
        batch_atoms: Without a ``batch_size``, a batch has so many atoms on average.
        num_workers: Of each loader.
        graph_cutoff: Of the graphs, in Å. The default is the model's, or else suits the pool.
        dtype: Of the batches, ``"float64"`` or ``"float32"``. Apple's GPUs have only the second.
        reselect_every: Select again every so many epochs, on the model's own features.
        grow_by: Add so many frames at each re-selection, instead of replacing the subset.
        max_size: Where growth stops.
        reselect_layer: Re-select on this layer of the model, not on its ``site_features``.
        energy_key: As for ``torchdpp.read``.
        forces_key: As for ``torchdpp.read``.
        stress_key: As for ``torchdpp.read``.
        input_format: The ``format`` of ``torchdpp.read``.
        type_map: As for ``torchdpp.read``.
        skip_invalid: As for ``torchdpp.read``.
        units: As for ``torchdpp.read``.
        cell: As for ``torchdpp.read``.
        frames: Which frames of each file of ``pool`` to read, as ``"START:STOP:STEP"``.
        head: As for ``torchdpp.read``.
    """

    def __init__(
        self,
        pool: PoolLike | None = None,
        k: int | None = None,
        method: Method | None = None,
        seed: int = 0,
        *,
        budget: float | None = None,
        given: PoolLike | None = None,
        curation: Curation | None = None,
        teacher_steps: int | None = None,
        record: str | os.PathLike[str] | None = None,
        val_fraction: float = 0.1,
        test_fraction: float = 0.0,
        split_seed: int = 0,
        val_pool: PoolLike | None = None,
        test_pool: PoolLike | None = None,
        predict_pool: PoolLike | None = None,
        batch_size: int | None = None,
        batch_atoms: int | None = None,
        num_workers: int = 0,
        graph_cutoff: float | None = None,
        dtype: str | torch.dtype = "float64",
        reselect_every: int | None = None,
        grow_by: int | None = None,
        max_size: int | None = None,
        reselect_layer: str | None = None,
        energy_key: str | None = None,
        forces_key: str | None = None,
        stress_key: str | None = None,
        input_format: str | None = None,
        type_map: str | Sequence[str] | None = None,
        skip_invalid: bool = False,
        units: str | None = None,
        cell: float | list[float] | None = None,
        frames: str | None = None,
        head: str | None = None,
        **older: Unpack[OlderArguments],
    ) -> None:
        super().__init__()
        k, method = renamed(older, "size", k), renamed(older, "selector", method)
        graph_cutoff = renamed(older, "cutoff", graph_cutoff)
        reselect_layer = renamed(older, "layer", reselect_layer)
        curation = whole_curation(curation, method, given, older)
        pools = {"pool": pool, "val": val_pool, "test": test_pool, "predict": predict_pool}
        reading = ReadingOptions(
            format=input_format,
            type_map=type_map,
            energy_key=energy_key,
            forces_key=forces_key,
            stress_key=stress_key,
            skip_invalid=skip_invalid,
            units=units,
            cell=cell,
            frames=frames,
            head=head,
        )
        self._sources = Sources(
            pools | {"given": curation.given},
            reading,
            val_fraction,
            test_fraction,
            split_seed,
            may_lack_labels=curation.teacher is not None,
            keep=curation.keep,
        )
        reselection = Reselection(reselect_every, grow_by, max_size, reselect_layer)
        self._subsets = Subsets(self._sources, curation, k, budget, reselection, record)
        self.seed, self.dtype = whole_number("seed", seed), batch_dtype(dtype)
        self.batch_size = whole_number("batch_size", 16 if batch_size is None else batch_size, 1)
        self.batch_atoms, self.num_workers = None, num_workers
        if batch_size is None and batch_atoms is not None:
            self.batch_atoms = whole_number("batch_atoms", batch_atoms, 1)
        self.cutoff = None if graph_cutoff is None else real_number("graph_cutoff", graph_cutoff)
        self.reselect_every, self.teacher_steps = reselect_every, teacher_steps
        if teacher_steps is not None:
            whole_number("teacher_steps", teacher_steps, 1)
            if curation.teacher is None:
                raise ValueError("teacher_steps needs a teacher.")
        self._run, self._fitting = RunState(), False
        self._stand_ins: Pool | None = None
        self._graphs: dict[str, Graphs] = {}

    @property
    def history(self) -> list[dict[str, float]]:
        """The epoch, size and turnover of each subset."""
        return self._run.history

    @property
    def k(self) -> int | None:
        return self._subsets.k

    @k.setter
    def k(self, k: int | None) -> None:
        self._subsets.k = k

    size = k  # Its older name.

    @property
    def selected(self) -> Tensor:
        """The subset, as frame numbers in the file. It is selected when it is first needed."""
        return torch.from_numpy(self._sources.pool[self._subset().indices].frame_numbers)

    @property
    def selection(self) -> Selection | None:
        """The first subset with its record, or ``None`` if this process did not select it."""
        self._subset()
        return self._subsets.selection

    @property
    def candidates(self) -> Pool | None:
        """The frames that the subset is chosen from; ``None`` unless the stage is "fit"."""
        return self._sources.candidates if self._fitting else None

    def frames(self, stage: str) -> Pool:
        """The frames of ``"train"``, ``"val"``, ``"test"`` or ``"predict"``."""
        if stage == "train":
            return self._subset().frames(self._sources.pool)
        if stage not in ("val", "test", "predict"):
            raise ValueError(f"stage must be train, val, test or predict, not {stage!r}.")
        return self._sources.held_out(stage)

    def setup(self, stage: str | None = None) -> None:
        self._fitting = stage in ("fit", None)
        if self._fitting:
            available = len(self._sources.candidates)
            if self.k is not None and self.k > available:
                raise ValueError(
                    f"The subset's size is {self.k} (k), but only {available} of the pool's "
                    f"{len(self._sources.pool)} frames are left after the split."
                )
            if self.trainer is not None and (self.reselect_every or self.teacher_steps):
                self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    def train_dataloader(self) -> Loader:
        run = self._run
        if self.trainer is not None and run.subset is None:
            self._adopt(agreed(self.trainer, lambda: self._subsets.first(self.seed)), 0)
        due = run.cursor.passes // self.reselect_every if self.reselect_every else 0
        if due > run.round and self.trainer is not None:
            self._adopt(agreed(self.trainer, lambda: self._next_subset(due)), due)
        loader = self._loader("train")
        changes = self.reselect_every or self.teacher_steps
        if self.trainer is not None and changes and not run.cursor.batches:
            end_resumed_epoch(self.trainer, len(loader))
        return loader

    def val_dataloader(self) -> Loader | list[Loader]:
        return [] if self._fitting and len(self.frames("val")) == 0 else self._loader("val")

    def test_dataloader(self) -> Loader:
        return self._loader("test")

    def predict_dataloader(self) -> Loader:
        return self._loader("predict")

    def on_before_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        # Counted here, not in the sampler, which runs ahead of training when there are workers.
        if self.trainer is not None and self.trainer.training:
            self._run.cursor.batches += 1
            if self._run.cursor.batches >= self.trainer.num_training_batches:
                self._run.cursor = Cursor(self._run.cursor.passes + 1)
        if self.trainer is None:
            return batch
        # Lightning calls this hook in place of the model's own.
        return self.trainer.lightning_module.on_before_batch_transfer(batch, dataloader_idx)

    def state_dict(self) -> dict[str, Any]:
        if self._run.subset is None:
            # Lightning's tuners save a run before it starts, and load that to undo their trials.
            return {} if self.trainer is None else dict(NOT_STARTED)
        return self._run.saved(self._sources, self._settings())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict or (self.trainer is not None and self.trainer.state.fn != "fit"):
            return  # Other stages may well be run on other files.
        if state_dict == NOT_STARTED:
            self._run = self._run.rewound()
        else:
            self._run = RunState.loaded(state_dict, self._sources, self._settings())
        self._graphs.pop("train", None)

    def _settings(self) -> dict[str, object]:
        teacher = self._subsets.curation.teacher
        return {
            "size": self.k,
            "budget": self._subsets.budget,
            "seed": self.seed,
            "batch_size": self.batch_size,
            "teacher": None if teacher is None else teacher_in_words(teacher),
            "teacher_steps": self.teacher_steps,
        }

    def _subset(self) -> Subset:
        if self._run.subset is None:
            self._adopt(self._subsets.first(self.seed), 0)
        assert self._run.subset is not None
        return self._run.subset

    def _next_subset(self, due: int) -> Subset:
        assert self.trainer is not None
        seed, model = child_seed(generator(self.seed, 3, due)), self.trainer.lightning_module
        return Subset(self._subsets.next(self._subset().indices, model, self._cutoff(), seed))

    def _adopt(self, subset: Subset, round: int) -> None:
        record = self._run.adopt(subset, round)
        self._graphs.pop("train", None)
        if self.trainer is not None:
            for logger in self.trainer.loggers:
                logger.log_metrics(record, step=self.trainer.global_step)

    def _model(self) -> LightningModule | None:
        return None if self.trainer is None else self.trainer.lightning_module

    def _cutoff(self) -> float:
        return self.cutoff or cutoff_of(self._model()) or self._sources.suggested_cutoff()

    def _loader(self, stage: str) -> Loader:
        if stage not in self._graphs or self._graphs[stage].cutoff != self._cutoff():
            self._graphs[stage] = self._checked_graphs(stage)
        graphs, trainer = self._graphs[stage], self.trainer
        rank, ranks = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        size = self.batch_size
        if self.batch_atoms is not None:
            size = max(1, round(self.batch_atoms / graphs.pool.atom_counts.mean()))
        if stage != "train":
            return make_loader(graphs, Order(len(graphs), rank, ranks), size, self.num_workers)
        frames = length = len(graphs)
        if self.teacher_steps is not None:
            passes, length = passes_and_length(self.teacher_steps, frames, size * ranks)
            if self._run.cursor.passes >= passes:
                graphs = self._graphs.setdefault(
                    "true", Graphs(graphs.pool, graphs.cutoff, self.dtype)
                )
                frames = length = len(graphs)
        order = Order(length, rank, ranks, partial(self._shuffled, frames, size))
        return make_loader(graphs, order, size, self.num_workers)

    def _checked_graphs(self, stage: str) -> Graphs:
        frames = self.frames(stage)
        if len(frames) == 0:
            raise ValueError(f"There are no {stage} frames: set {stage}_fraction or {stage}_pool.")
        kinds = labels_to_check(self._model(), frames) if stage == "train" else None
        summary = None if stage == "predict" else check_weighted_labels(frames, kinds, stage)
        if stage != "train":
            return Graphs(frames, self._cutoff(), self.dtype, None, whole_atoms_of(self._model()))
        if self._run.round == 0:
            log.info(f"Training on {len(frames)} frames: {summary}.")
        if self._subsets.curation.teacher is not None and self._stand_ins is None:
            lesson = agreed(self.trainer, lambda: self._subsets.lesson(self._subset().indices))
            self._stand_ins = lesson.frames(self._sources.pool)
            log.info(f"{len(self._stand_ins)} more frames are model-labelled by the teacher.")
        return Graphs(frames, self._cutoff(), self.dtype, self._stand_ins)

    def _shuffled(self, frames: int, batch_size: int) -> tuple[np.ndarray, int]:
        """This pass's order, and how many frames of it each rank has had."""
        run = self._run
        order = generator(self.seed, 2, run.cursor.passes).permutation(frames)
        if self.trainer is None:
            run.cursor = Cursor(run.cursor.passes + 1)
        return order, run.cursor.batches * batch_size
