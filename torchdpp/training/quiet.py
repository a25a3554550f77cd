"""A trainer for the many small fits of a comparison or of active learning."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning import Trainer

from torchdpp.training.clusters import suited_to_cluster

# Advice about loaders and logging that does not apply to a small subset held in memory.
IRRELEVANT = (
    "(?s).*(does not have many workers|smaller than the logging interval|LeafSpec|is not empty"
    "|tensorboardX|max_epochs` was not set|args parameter is intended|have no logger configured"
    "|length of `list` across ranks is zero)"
)
DEFAULT_STEPS = 1000

# Keyword arguments of Lightning's Trainer.
TrainerOptions = dict[str, Any]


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
