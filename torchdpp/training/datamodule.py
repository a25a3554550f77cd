"""``CurationDataModule``."""

import logging
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, LightningModule
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp.curation.selection import Selection
from torchdpp.curation.settings import Caching, Curation, DescriptorSource
from torchdpp.descriptors.files import FeatureSource
from torchdpp.model_interface import cutoff_of, labels_needed_by
from torchdpp.numerics.array_types import Numbers
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.numerics.seeds import child_seed, generator
from torchdpp.selectors.dispatch import Method
from torchdpp.structures.pool import Pool
from torchdpp.structures.reading import PoolLike, ReadingOptions
from torchdpp.training.loading import Cursor, Graphs, Loader, Order, make_loader
from torchdpp.training.sources import Sources
from torchdpp.training.subsets import Reselection, Subsets
from torchdpp.training.supervision import check_labels
from torchdpp.warning_classes import DataWarning

FORMAT_VERSION = 1
log = logging.getLogger("torchdpp")


class CurationDataModule(LightningDataModule):
    """Splits a pool, selects a training subset without reading labels, and serves PyG batches.

    Args:
        pool: Paths as for ``torchdpp.read``, a ``Pool``, or a list of ``Atoms``.
        size: Frames to train on. Without it or a ``budget``, all that the split leaves are taken.
        selector: Any ``method`` of ``torchdpp.select``.
        seed: Fixes the selection and the order of batches.
        budget: In place of ``size``, the most that the subset may cost. ``grow_by`` adds to that.
        cost: What the budget is spent on: atoms (the default), ``"atoms^3"`` or a per-frame key.
        descriptor: As for ``torchdpp.Curation``. The default is an ACE basis that suits the pool.
        features: In place of a descriptor, rows for the whole pool, or a file of them.
        features_key: Arrays in the structures to use as descriptors.
        given: Structures that the subset should not repeat. They are not trained on.
        given_features: The same, as rows of ``features``.
        weights: Quality scores for ``dpp``: a per-frame key, or an array for the whole pool.
        min_per_group: This many frames are first chosen within each ``config_type``.
        min_distance: Training frames are left out if two atoms are closer than this share of the
            sum of their covalent radii.
        train_on: ``"energies"`` or ``"forces"``, as for ``torchdpp.Curation``.
        level: What selection looks at: ``"frames"``, ``"sites"`` or ``"forces"``.
        cache: Keep descriptors on disk for the next run.
        record: A path for the record of the first subset.
        val_fraction: Of each simulation set, held out before selection.
        test_fraction: Likewise.
        split_seed: Apart from ``seed``, so that other subsets share the held-out frames.
        val_pool: Validation frames of their own, in place of ``val_fraction``.
        test_pool: Likewise for ``test_fraction``.
        predict_pool: Frames to predict. The default is the whole pool.
        batch_size: Frames in a batch, on each rank.
        num_workers: Of each loader.
        cutoff: Of the graphs, in Å. The default is the model's, or else suits the pool.
        reselect_every: Select again every so many epochs, on the model's own features.
        grow_by: Add so many frames at each re-selection, instead of replacing the subset.
        max_size: Where growth stops.
        layer: Re-select on this named layer of the model, not on its ``site_features``.
        energy_key: As for ``torchdpp.read``.
        forces_key: As for ``torchdpp.read``.
        stress_key: As for ``torchdpp.read``.
        input_format: The ``format`` of ``torchdpp.read``.
        type_map: As for ``torchdpp.read``.
        skip_invalid: As for ``torchdpp.read``.
    """

    def __init__(
        self,
        pool: PoolLike | None = None,
        size: int | None = None,
        selector: Method = "auto",
        seed: int = 0,
        *,
        budget: float | None = None,
        cost: str | Numbers | None = None,
        descriptor: DescriptorSource | None = None,
        features: FeatureSource | None = None,
        features_key: str | list[str] | None = None,
        given: PoolLike | None = None,
        given_features: FeatureSource | None = None,
        weights: str | Numbers | None = None,
        min_per_group: int = 0,
        min_distance: float | None = None,
        train_on: str | None = None,
        level: str | None = None,
        cache: Caching = False,
        record: str | os.PathLike[str] | None = None,
        val_fraction: float = 0.1,
        test_fraction: float = 0.0,
        split_seed: int = 0,
        val_pool: PoolLike | None = None,
        test_pool: PoolLike | None = None,
        predict_pool: PoolLike | None = None,
        batch_size: int = 16,
        num_workers: int = 0,
        cutoff: float | None = None,
        reselect_every: int | None = None,
        grow_by: int | None = None,
        max_size: int | None = None,
        layer: str | None = None,
        energy_key: str | None = None,
        forces_key: str | None = None,
        stress_key: str | None = None,
        input_format: str | None = None,
        type_map: Sequence[str] | None = None,
        skip_invalid: bool = False,
    ) -> None:
        super().__init__()
        pools = {"pool": pool, "val": val_pool, "test": test_pool, "predict": predict_pool}
        reading = ReadingOptions(
            format=input_format,
            type_map=type_map,
            energy_key=energy_key,
            forces_key=forces_key,
            stress_key=stress_key,
            skip_invalid=skip_invalid,
        )
        self._sources = Sources(
            pools | {"given": given}, reading, val_fraction, test_fraction, split_seed
        )
        curation = Curation(
            selector,
            train_on=train_on,
            level=level,
            cost=cost,
            weights=weights,
            min_per_group=min_per_group,
            min_distance=min_distance,
            descriptor=descriptor,
            features=features,
            features_key=features_key,
            given_features=given_features,
            cache=cache,
        )
        reselection = Reselection(reselect_every, grow_by, max_size, layer)
        self._subsets = Subsets(self._sources, curation, size, budget, reselection, record)
        self.seed, self.reselect_every = whole_number("seed", seed), reselect_every
        self.batch_size, self.num_workers = whole_number("batch_size", batch_size, 1), num_workers
        self.cutoff = None if cutoff is None else real_number("cutoff", cutoff)
        self.history: list[dict[str, float]] = []
        self._chosen: np.ndarray | None = None  # indices into the pool
        self._round, self._cursor, self._fitting = 0, Cursor(), False
        self._graphs: dict[str, Graphs] = {}

    @property
    def size(self) -> int | None:
        return self._subsets.size

    @size.setter
    def size(self, size: int | None) -> None:
        self._subsets.size = size

    @property
    def selected(self) -> Tensor:
        """The subset, as frame numbers in the file. It is selected when it is first needed."""
        return torch.from_numpy(self._subset().frame_numbers)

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
            return self._subset()
        if stage not in ("val", "test", "predict"):
            raise ValueError(f"stage must be train, val, test or predict, not {stage!r}.")
        return self._sources.held_out(stage)

    def setup(self, stage: str | None = None) -> None:
        self._fitting = stage in ("fit", None)
        if self._fitting:
            available = len(self._sources.candidates)
            if self.size is not None and self.size > available:
                raise ValueError(
                    f"size is {self.size}, but only {available} of the pool's "
                    f"{len(self._sources.pool)} frames are left after the split."
                )
            if self.trainer is not None and self.reselect_every:
                self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    def train_dataloader(self) -> Loader:
        if self.trainer is not None and self._chosen is None:
            self._adopt(self._agreed(self._first_subset), 0)
        due = self._cursor.passes // self.reselect_every if self.reselect_every else 0
        if due > self._round and self.trainer is not None:
            self._adopt(self._agreed(lambda: self._next_subset(due)), due)
            if self.trainer.fit_loop.restarting:
                # Lightning sees that a resumed epoch had ended by the length of the new loader.
                progress = self.trainer.fit_loop.epoch_loop.batch_progress.current
                progress.completed += len(self._loader("train")) - progress.ready
        return self._loader("train")

    def val_dataloader(self) -> Loader | list[Loader]:
        return [] if self._fitting and len(self.frames("val")) == 0 else self._loader("val")

    def test_dataloader(self) -> Loader:
        return self._loader("test")

    def predict_dataloader(self) -> Loader:
        return self._loader("predict")

    def on_before_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        # Counted here, not in the sampler, which runs ahead of training when there are workers.
        if self.trainer is not None and self.trainer.training:
            self._cursor.batches += 1
            if self._cursor.batches >= self.trainer.num_training_batches:
                self._cursor = Cursor(self._cursor.passes + 1)
        if self.trainer is None:
            return batch
        # Lightning calls this hook in place of the model's own.
        return self.trainer.lightning_module.on_before_batch_transfer(batch, dataloader_idx)

    def state_dict(self) -> dict[str, Any]:
        if self._chosen is None:
            return {}
        return {
            "version": FORMAT_VERSION,
            "digest": self._sources.digest,
            "selected": self.selected,
            "round": self._round,
            "cursor": asdict(self._cursor),
            "history": self.history,
            "settings": {**self._amounts(), "seed": self.seed, "batch_size": self.batch_size},
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict or (self.trainer is not None and self.trainer.state.fn != "fit"):
            return  # other stages may well be run on other files
        if state_dict["version"] > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint's data format is {state_dict['version']}: upgrade torchdpp."
            )
        if state_dict["digest"] != self._sources.digest:
            raise ValueError(
                "The pool or its split has changed since the checkpoint was saved, so the run "
                "cannot resume. Restore the files and the split's settings, or start a new run."
            )
        for name, wanted in self._amounts().items():
            saved = state_dict["settings"].get(name)
            if saved != wanted:
                warnings.warn(
                    f"The run keeps the checkpoint's subset, made with {name} {saved}, "
                    f"not {wanted}.",
                    DataWarning,
                    stacklevel=2,
                )
        candidates = self._sources.split.candidates
        numbers = self._sources.candidates.frame_numbers
        order = numbers.argsort(kind="stable")
        places = order[numbers[order].searchsorted(state_dict["selected"].cpu().numpy())]
        self._chosen = candidates[places]
        self._round, self._cursor = state_dict["round"], Cursor(**state_dict["cursor"])
        self.history = list(state_dict["history"])
        self._graphs.pop("train", None)

    def _amounts(self) -> dict[str, float | None]:
        return {"size": self.size, "budget": self._subsets.budget}

    def _subset(self) -> Pool:
        if self._chosen is None:
            self._adopt(self._first_subset(), 0)
        assert self._chosen is not None
        return self._sources.pool[self._chosen]

    def _first_subset(self) -> np.ndarray:
        return self._subsets.first(self.seed)

    def _next_subset(self, due: int) -> np.ndarray:
        assert self.trainer is not None and self._chosen is not None
        seed = child_seed(generator(self.seed, 3, due))
        return self._subsets.next(self._chosen, self.trainer.lightning_module, self._cutoff(), seed)

    def _agreed(self, select: Callable[[], np.ndarray]) -> np.ndarray:
        """The first rank's subset, or its error, on every rank."""
        assert self.trainer is not None
        outcome: np.ndarray | ValueError | None
        try:
            outcome = select() if self.trainer.is_global_zero else None
        except ValueError as error:
            outcome = error
        outcome = self.trainer.strategy.broadcast(outcome)
        if isinstance(outcome, ValueError):
            raise outcome
        return np.asarray(outcome)

    def _adopt(self, chosen: np.ndarray, round: int) -> None:
        before = chosen if self._chosen is None else self._chosen
        record = {
            "subset/size": len(chosen),
            "subset/turnover": 1 - float(np.isin(chosen, before).mean()),
        }
        self._chosen, self._round = chosen, round
        self._graphs.pop("train", None)
        self.history.append({"epoch": self._cursor.passes, **record})
        if self.trainer is not None:
            for logger in self.trainer.loggers:
                logger.log_metrics(record, step=self.trainer.global_step)

    def _model(self) -> LightningModule | None:
        return None if self.trainer is None else self.trainer.lightning_module

    def _cutoff(self) -> float:
        return self.cutoff or cutoff_of(self._model()) or self._sources.suggested_cutoff()

    def _loader(self, stage: str) -> Loader:
        if stage not in self._graphs or self._graphs[stage].cutoff != self._cutoff():
            frames = self.frames(stage)
            if len(frames) == 0:
                raise ValueError(
                    f"There are no {stage} frames: set {stage}_fraction or {stage}_pool."
                )
            kinds = labels_needed_by(self._model()) if stage == "train" else None
            if stage != "predict":
                summary = check_labels(frames, kinds, stage)
                if stage == "train" and self._round == 0:
                    log.info(f"Training on {len(frames)} frames: {summary}.")
            self._graphs[stage] = Graphs(frames, self._cutoff())
        graphs = self._graphs[stage]
        rank, ranks = (
            (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)
        )
        order = Order(len(graphs), rank, ranks, self._shuffled if stage == "train" else None)
        return make_loader(graphs, order, self.batch_size, self.num_workers)

    def _shuffled(self) -> tuple[np.ndarray, int]:
        """This pass's order, and how many frames of it each rank has had."""
        order = generator(self.seed, 2, self._cursor.passes).permutation(len(self._graphs["train"]))
        if self.trainer is None:
            self._cursor = Cursor(self._cursor.passes + 1)
        return order, self._cursor.batches * self.batch_size
