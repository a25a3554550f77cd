"""``CurationDataModule``."""

import hashlib
import logging
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.numerics.seeds import child_seed, generator
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool, content_digest
from torchdpp.structures.reading import open_pool
from torchdpp.structures.splitting import split_by_group
from torchdpp.training.loading import Cursor, Graphs, Loader, Order, make_loader
from torchdpp.training.subsets import Curator
from torchdpp.training.supervision import check_labels
from torchdpp.warning_classes import DataWarning

FORMAT_VERSION = 1
log = logging.getLogger("torchdpp")


class CurationDataModule(LightningDataModule):
    """Splits a pool, selects a training subset without reading labels, and serves PyG batches.

    Args:
        pool: Paths as for ``torchdpp.read``, a ``Pool``, or a list of ``Atoms``.
        size: Frames to train on. ``None`` takes all that the split leaves.
        selector: Any ``method`` of ``torchdpp.select``.
        seed: Of the selection and of the order of batches.
        descriptor: Anything that ``featurize`` takes, or the path of a checkpoint. The default is
            an ACE basis that suits the pool.
        features: In place of a descriptor, ``[frames, d]`` for the whole pool, or a file of them.
        train_on: ``"energies"`` or ``"forces"``, which sets the default ``level``.
        level: What selection looks at: ``"frames"``, ``"sites"`` or ``"forces"``.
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
        pool: Any = None,
        size: int | None = None,
        selector: Any = "auto",
        seed: int = 0,
        *,
        descriptor: Any = None,
        features: Any = None,
        train_on: str = "energies",
        level: str | None = None,
        val_fraction: float = 0.1,
        test_fraction: float = 0.0,
        split_seed: int = 0,
        val_pool: Any = None,
        test_pool: Any = None,
        predict_pool: Any = None,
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
        counts = {"size": size, "batch_size": batch_size, "reselect_every": reselect_every}
        for name, count in (counts | {"grow_by": grow_by, "max_size": max_size}).items():
            if count is not None:
                whole_number(name, count, 1)
        self._fractions = [
            real_number(f"{name}_fraction", fraction, zero=True) * (own is None)
            for name, fraction, own in (
                ("val", val_fraction, val_pool),
                ("test", test_fraction, test_pool),
            )
        ]
        if sum(self._fractions) >= 1:
            raise ValueError("val_fraction and test_fraction leave nothing to train on.")
        if reselect_every is None and not (grow_by is None and layer is None):
            raise ValueError("grow_by and layer need reselect_every.")
        if reselect_every is not None and size is None:
            raise ValueError("reselect_every needs a size.")
        self.size, self.seed, self.split_seed = size, whole_number("seed", seed), split_seed
        self.batch_size = batch_size
        self.num_workers = num_workers
        self.reselect_every = reselect_every
        self.cutoff = None if cutoff is None else real_number("cutoff", cutoff)
        self._curator = Curator(
            selector, descriptor, features, train_on, level, grow_by, max_size, layer
        )
        self._sources = {"pool": pool, "val": val_pool, "test": test_pool, "predict": predict_pool}
        keys = {"energy_key": energy_key, "forces_key": forces_key, "stress_key": stress_key}
        self._reading: dict[str, Any] = {
            "format": input_format,
            "type_map": type_map,
            "skip_invalid": skip_invalid,
            **keys,
        }
        self._pools: dict[str, Pool] = {}
        self._parts: list[np.ndarray] = []
        self._chosen: np.ndarray | None = None  # positions among the candidates
        self._round, self._cursor, self._fitting = 0, Cursor(), False
        self._graphs: dict[str, Graphs] = {}
        self._digest: str | None = None
        self.history: list[dict[str, float]] = []

    @property
    def selected(self) -> Tensor:
        """The subset, as frame numbers in the file. It is selected when it is first needed."""
        return torch.from_numpy(self._subset().frame_numbers)

    @property
    def candidates(self) -> Pool | None:
        """The frames that the subset is chosen from; ``None`` unless the stage is "fit"."""
        return self._part(0) if self._fitting else None

    def frames(self, stage: str) -> Pool:
        """The frames of ``"train"``, ``"val"``, ``"test"`` or ``"predict"``."""
        if stage == "train":
            return self._subset()
        if stage not in ("val", "test", "predict"):
            raise ValueError(f"stage must be train, val, test or predict, not {stage!r}.")
        if self._sources[stage] is not None:
            return self._read(stage)
        return self._read("pool") if stage == "predict" else self._part(1 + (stage == "test"))

    def setup(self, stage: str | None = None) -> None:
        self._fitting = stage in ("fit", None)
        if self._fitting:
            available = len(self._part(0))
            if self.size is not None and self.size > available:
                raise ValueError(
                    f"size is {self.size}, but only {available} of the pool's "
                    f"{len(self._read('pool'))} frames are left after the split."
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

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        # Counted here, not in the sampler, which runs ahead of training when there are workers.
        if self.trainer is not None and self.trainer.training:
            self._cursor.batches += 1
            if self._cursor.batches >= self.trainer.num_training_batches:
                self._cursor = Cursor(self._cursor.passes + 1)
        # Lightning calls this hook in place of the model's own.
        return (
            batch
            if self.trainer is None
            else self._model().on_before_batch_transfer(batch, dataloader_idx)
        )

    def state_dict(self) -> dict[str, Any]:
        if self._chosen is None:
            return {}
        return {
            "version": FORMAT_VERSION,
            "digest": self._pool_digest(),
            "selected": self.selected,
            "round": self._round,
            "cursor": asdict(self._cursor),
            "history": self.history,
            "settings": {"size": self.size, "seed": self.seed, "batch_size": self.batch_size},
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict or (self.trainer is not None and self.trainer.state.fn != "fit"):
            return  # other stages may well be run on other files
        if state_dict["version"] > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint's data format is {state_dict['version']}: upgrade torchdpp."
            )
        if state_dict["digest"] != self._pool_digest():
            raise ValueError(
                "The pool or its split has changed since the checkpoint was saved, so the run "
                "cannot resume. Restore the files and the split's settings, or start a new run."
            )
        if (saved := state_dict["settings"]["size"]) != self.size:
            warnings.warn(
                f"The run keeps the checkpoint's subset, made with size {saved}, not {self.size}.",
                DataWarning,
                stacklevel=2,
            )
        numbers = self._part(0).frame_numbers
        order = numbers.argsort(kind="stable")
        self._chosen = order[numbers[order].searchsorted(state_dict["selected"].cpu().numpy())]
        self._round, self._cursor = state_dict["round"], Cursor(**state_dict["cursor"])
        self.history = list(state_dict["history"])
        self._graphs.pop("train", None)

    def _read(self, name: str) -> Pool:
        if name not in self._pools:
            if self._sources[name] is None:
                raise ValueError("No pool was given: set pool (--data.pool on the command line).")
            self._pools[name] = open_pool(self._sources[name], **self._reading)
            for problem in self._pools[name].skipped:
                warnings.warn(f"Left out {problem}.", DataWarning, stacklevel=2)
        return self._pools[name]

    def _part(self, which: int) -> Pool:
        pool = self._read("pool")
        self._parts = self._parts or split_by_group(pool.groups, self._fractions, self.split_seed)
        return pool[self._parts[which]]

    def _pool_digest(self) -> str:
        if self._digest is None:
            split = self._part(0).frame_numbers.tobytes()
            self._digest = hashlib.sha256(
                content_digest(self._read("pool")).encode() + split
            ).hexdigest()
        return self._digest

    def _subset(self) -> Pool:
        if self._chosen is None:
            self._adopt(self._first_subset(), 0)
        return self._part(0)[self._chosen]

    def _first_subset(self) -> np.ndarray:
        candidates = self._part(0)
        if self.size is None:
            return np.arange(len(candidates))
        return self._curator.first(self._read("pool"), self._parts[0], self.size, self.seed)

    def _next_subset(self, due: int) -> np.ndarray:
        assert self.trainer is not None and self._chosen is not None
        seed = child_seed(generator(self.seed, 3, due))
        model = self.trainer.lightning_module
        return self._curator.next(self._part(0), self._chosen, model, self._cutoff(), seed)

    def _agreed(self, select: Any) -> np.ndarray:
        """The first rank's subset, or its error, on every rank."""
        assert self.trainer is not None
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

    def _model(self) -> Any:
        return None if self.trainer is None else self.trainer.lightning_module

    def _cutoff(self) -> float:
        cutoff = self.cutoff or getattr(self._model(), "cutoff", None)
        return cutoff or suggest_cutoff(
            self._read(next(k for k, v in self._sources.items() if v is not None))
        )

    def _loader(self, stage: str) -> Loader:
        if stage not in self._graphs or self._graphs[stage].cutoff != self._cutoff():
            frames = self.frames(stage)
            if len(frames) == 0:
                raise ValueError(
                    f"There are no {stage} frames: set {stage}_fraction or {stage}_pool."
                )
            kinds = getattr(self._model(), "trains_on", ["energy"]) if stage == "train" else None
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
