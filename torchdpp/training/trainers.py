"""Lightning's trainers as we make them, and the callbacks that the command line adds.

Lightning takes every task of a SLURM or MPI job for one of its own processes. In our users' jobs,
those tasks are more often meant for a DFT code.
"""

import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import torch
from ase.stress import full_3x3_to_voigt_6_stress
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, RichProgressBar
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)
from torch_geometric.data import Batch

from torchdpp.numerics.ranks import Ranks
from torchdpp.potentials.calculator import FRAME_GRADE, SITE_GRADES
from torchdpp.structures.labels import KINDS, PER_ATOM, Labels
from torchdpp.structures.overwriting import PREDICTED_KEY, check_no_label_is_lost
from torchdpp.structures.pool import Pool, input_paths
from torchdpp.structures.writing import check_target, write_frames

# Advice about loaders and logging that does not apply to a small subset held in memory.
IRRELEVANT = (
    "(?s).*(does not have many workers|smaller than the logging interval|LeafSpec|is not empty"
    "|tensorboardX|max_epochs` was not set|args parameter is intended|have no logger configured"
    "|length of `list` across ranks is zero)"
)
DEFAULT_STEPS = 1000

# Keyword arguments of Lightning's Trainer.
TrainerOptions = dict[str, Any]
Value = TypeVar("Value")


@contextmanager
def quiet_trainer(options: TrainerOptions) -> Iterator[Trainer]:
    """One device, no logs and no files, for 1,000 steps unless ``options`` say how long."""
    switches = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    defaults: dict[str, Any] = dict.fromkeys(switches, False) | {"devices": 1, "accelerator": "cpu"}
    length: dict[str, Any] = (
        {} if {"max_steps", "max_epochs"} & set(options) else {"max_steps": DEFAULT_STEPS}
    )
    logs = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "torchdpp"))}
    for log in logs:
        log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", IRRELEVANT)
            try:
                trainer = Trainer(
                    **suited_to_cluster(defaults | length | options, is_whole_job=False)
                )
            except TypeError as error:
                raise ValueError(f"trainer: {error}.") from error
            yield trainer
    finally:
        for log, level in logs.items():
            log.setLevel(level)


def suited_to_cluster(options: Mapping[str, Any], *, is_whole_job: bool) -> dict[str, Any]:
    """The options, with a plugin that hides the job's tasks unless they are the trainer's own.

    Args:
        options: Keyword arguments of the ``Trainer``.
        is_whole_job: Whether the process does nothing but this run. The tasks that ``srun`` has
            started must then be the trainer's processes, or they would all write the same files.
    """
    plugins = options.get("plugins") or []
    plugins = list(plugins) if isinstance(plugins, list | tuple) else [plugins]
    strategy_has_one = getattr(options.get("strategy"), "cluster_environment", None) is not None
    if strategy_has_one or any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        return dict(options)
    devices, nodes = _device_count(options), int(options.get("num_nodes") or 1)
    is_small_fit = devices * nodes == 1 and not is_whole_job
    if is_small_fit or _has_foreign_tasks(devices, nodes, is_whole_job):
        return {**options, "plugins": [*plugins, LightningEnvironment()]}
    return dict(options)


def _has_foreign_tasks(devices: int, nodes: int, is_whole_job: bool) -> bool:
    """Whether SLURM has reserved other tasks than one for each of the trainer's processes."""
    if "SLURM_NTASKS" not in os.environ or TorchElasticEnvironment.detect():
        return False
    tasks = os.environ["SLURM_NTASKS"]
    per_node = os.environ.get("SLURM_NTASKS_PER_NODE", "1" if tasks == "1" else None)
    if (tasks, per_node) == (str(devices * nodes), str(devices)):
        return False
    started = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))
    if is_whole_job and started > 1:
        raise ValueError(
            f"srun has started {started} tasks, and the trainer has {devices} devices on each of "
            f"{nodes} nodes. Run the command without srun, or give srun --nodes and "
            "--ntasks-per-node that equal trainer.num_nodes and trainer.devices."
        )
    return True


def _device_count(options: Mapping[str, Any]) -> int:
    """On each node, from any of the ways in which Lightning lets it be written."""
    devices = options.get("devices", "auto")
    if isinstance(devices, str) and "," in devices:
        return sum(bool(part.strip()) for part in devices.split(","))
    if isinstance(devices, list | tuple):
        return len(devices)
    if str(devices).isdigit():
        return int(devices)
    return 1 if options.get("accelerator") == "cpu" else max(torch.cuda.device_count(), 1)


def end_resumed_epoch(trainer: Trainer, batches: int) -> None:
    """Lightning sees that a resumed epoch had ended by the length of the new loader."""
    progress = trainer.fit_loop.epoch_loop.batch_progress.current
    if trainer.fit_loop.restarting and progress.ready:
        progress.completed += batches - progress.ready


def agreed(trainer: Trainer | None, compute: Callable[[], Value]) -> Value:
    """The first rank's result, or its error, on every rank."""
    if trainer is None:
        return compute()
    outcome: Value | ValueError | None
    try:
        outcome = compute() if trainer.is_global_zero else None
    except ValueError as error:
        outcome = error
    outcome = trainer.strategy.broadcast(outcome)
    if isinstance(outcome, ValueError):
        raise outcome
    return cast(Value, outcome)


class LastCheckpoint(ModelCheckpoint):
    """Saves ``last.ckpt`` after each epoch. Another run's is first renamed, not overwritten."""

    def __init__(self, folder: str) -> None:
        super().__init__(folder, "last", enable_version_counter=False, save_on_train_epoch_end=True)
        self._first = True

    def _save_checkpoint(self, trainer: Trainer, filepath: str) -> None:
        path = Path(filepath)
        resumed = (
            trainer.ckpt_path is not None and Path(trainer.ckpt_path).resolve() == path.resolve()
        )
        if self._first and trainer.is_global_zero and path.exists() and not resumed:
            names = (path.with_name(f"earlier-{number}.ckpt") for number in count(1))
            path.rename(next(name for name in names if not name.exists()))
        self._first = False
        super()._save_checkpoint(trainer, filepath)


class StepProgress(RichProgressBar):
    """Lightning's bar, except that a run without a last epoch does not show that epoch as -2."""

    def _get_train_description(self, current_epoch: int) -> str:
        trainer = self.trainer
        if trainer.max_epochs != -1:
            return super()._get_train_description(current_epoch)
        description = f"Epoch {current_epoch}"
        if trainer.max_steps > 0:
            description += f", from step {trainer.global_step:,} of {trainer.max_steps:,}"
        return description.ljust(len(self.validation_description))


class EvaluatedFrames(Callback):
    """Notes the step of the latest validation or test, and its frames, which may be only some."""

    def __init__(self) -> None:
        self.step = -1
        self.numbers: list[int] = []

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.numbers = []

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self.numbers += batch.frame[~batch.padding].tolist()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        parts = _ranks_of(trainer).gather(self.numbers)
        self.step, self.numbers = trainer.global_step, [number for part in parts for number in part]

    on_test_start, on_test_end = on_validation_start, on_validation_end
    on_test_batch_start = on_validation_batch_start


class PredictionWriter(Callback):
    """Writes predictions as the frames' labels. Labels that they had move to ``REF_`` keys.

    If the model gives extrapolation grades, each frame's goes to ``info`` and each atom's to
    ``arrays``.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._results: dict[int, dict[str, float | np.ndarray]] = {}

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pool: Pool = trainer.datamodule.frames("predict")  # type: ignore[attr-defined]
        check_target(self.path, [*input_paths(self._pool), Path(trainer.ckpt_path or "")], None)
        check_no_label_is_lost(self.path, self._pool)

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not isinstance(outputs, dict) or "energy" not in outputs:
            raise ValueError(
                "To write predictions, predict_step must return a dict with an energy."
            )
        for at, frame in enumerate(batch.frame.tolist()):
            results = self._results[frame] = {"energy": outputs["energy"][at].item()}
            if FRAME_GRADE in outputs:
                results[FRAME_GRADE] = outputs[FRAME_GRADE][at].item()
            for name in ("forces", SITE_GRADES):
                if name in outputs:
                    results[name] = outputs[name][batch.ptr[at] : batch.ptr[at + 1]].cpu().numpy()
            if "stress" in outputs and batch.pbc[at].all():
                results["stress"] = full_3x3_to_voigt_6_stress(outputs["stress"][at].cpu().numpy())

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        parts = _ranks_of(trainer).gather(self._results)
        if not trainer.is_global_zero:
            return
        results = {frame: found for part in parts for frame, found in part.items()}
        frames = []
        for number, atoms in zip(self._pool.frame_numbers.tolist(), self._pool, strict=True):
            if number not in results:
                raise ValueError(f"Frame {number} was not predicted: is limit_predict_batches set?")
            for name, value in getattr(atoms.calc, "results", {}).items():
                (atoms.arrays if name in PER_ATOM else atoms.info)[f"REF_{name}"] = value
            # A label is left in place only if it was in conflict. A grade is another model's.
            for kind in (*KINDS, FRAME_GRADE, SITE_GRADES):
                for home in (atoms.info, atoms.arrays):
                    if kind in home:
                        home[f"input_{kind}"] = home.pop(kind)
            for name, home in ((FRAME_GRADE, atoms.info), (SITE_GRADES, atoms.arrays)):
                if name in results[number]:
                    home[name] = results[number].pop(name)
            atoms.calc = Labels(atoms, results[number])
            atoms.info[PREDICTED_KEY] = type(pl_module).__name__
            frames.append(atoms)
        write_frames(self.path, None, frames, [None] * len(frames), self._pool.frame_numbers)


def _ranks_of(trainer: Trainer) -> Ranks:
    return Ranks(torch.distributed.group.WORLD if trainer.world_size > 1 else None)
