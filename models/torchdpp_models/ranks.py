"""Results that the ranks of a training run put together."""

from typing import TypeVar

import torch
from lightning import LightningModule
from torch import Tensor

Value = TypeVar("Value")


def from_all_ranks(model: LightningModule, value: Value) -> list[Value]:
    """Every rank's small object."""
    parts = [value] * model.trainer.world_size
    if len(parts) > 1:
        torch.distributed.all_gather_object(parts, value)
    return parts


def summed_over_ranks(model: LightningModule, values: Tensor) -> Tensor:
    """On the CPU."""
    return torch.stack(from_all_ranks(model, values.cpu())).sum(dim=0)
