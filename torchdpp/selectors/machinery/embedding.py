"""The coordinates in which ``auto`` compares rows, whatever the features' scales."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdpp.numerics.factorise import add_gram, symmetric
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import column_moments
from torchdpp.selectors.machinery.task import Task

AXES = 127
SAMPLE = 8192
WHITEN = 0.3  # at one, axes that hold only noise would count as much as the others


def embedded(
    task: Task, max_in_memory: int, max_axes: int = AXES, whitening: float = WHITEN
) -> tuple[Rows, Tensor | None]:
    """The task's rows and its given ones as points. More than ``max_in_memory`` are not kept."""
    everything = task.rows if task.given is None else task.rows.followed_by(task.given)
    embed, width = embedding(everything, max_axes, whitening)
    points = task.rows.map(embed, width)
    if points.total <= max_in_memory:
        points = points.holding(task.rows.collect(embed))
    return points, None if task.given is None else embed(task.given)


def embedding(
    rows: Rows, max_axes: int = AXES, whitening: float = WHITEN
) -> tuple[Callable[[Tensor], Tensor], int]:
    """A map to float32 points of mean square length one, and their dimension.

    Columns are standardised, rows beyond the typical distance are drawn in logarithmically, and
    the leading principal axes are partly whitened.
    """
    mean, spread = column_moments(rows)
    spaced = torch.arange(0, rows.total, -(-rows.total // SAMPLE), device=rows.device)
    sample = ((rows.take(spaced) - mean) / spread).float()
    # A few absurd rows would set every column's spread, so the most distant ones are left out.
    few = sample[:: -(-len(sample) // 256)].cpu()  # CUDA has no deterministic median by columns.
    lengths = (sample - few.median(dim=0).values.to(rows.device)).norm(dim=1)
    usual = sample[lengths <= 8 * lengths.quantile(0.9)]
    centre, scale = usual.mean(dim=0), usual.std(dim=0, correction=0)
    scale = scale.where(scale > 1e-5, 1.0)
    typical = ((usual - centre) / scale).norm(dim=1).square().mean().sqrt()
    unit = typical.where(typical > 1e-3, 1.0)
    origin, stretch = mean + centre * spread.nan_to_num(posinf=0.0), spread * scale * unit

    def standardise(block: Tensor) -> Tensor:
        points = (block - origin).div_(stretch).float()
        lengths = torch.linalg.vector_norm(points, dim=1, keepdim=True).clamp_(min=1e-9)
        return points.mul_(lengths.asinh() / lengths)

    gram = rows.zeros(rows.width, rows.width)
    for _, block in rows.blocks():
        part = torch.zeros_like(gram, dtype=torch.float32)
        add_gram(part, standardise(block))
        gram += part
    values, axes = map(rows.ranks.first, torch.linalg.eigh(symmetric(rows.ranks.sum(gram))))
    values, axes = values[-max_axes:].clamp(min=0) / rows.total, axes[:, -max_axes:]
    weights = (values + 1e-7 * values.sum() + 1e-30) ** (-whitening / 2)
    weights /= (values * weights**2).sum().sqrt().clamp(min=1e-15)
    axes, weights = axes.float(), weights.float()

    def place(block: Tensor) -> Tensor:
        points = standardise(block)
        along = points @ axes
        if rows.width > max_axes:
            # What the axes miss is one more coordinate, so that a row rare there stays rare.
            missed = torch.linalg.vector_norm(points, dim=1).square() - along.square().sum(dim=1)
            return torch.cat(
                [missed.clamp(min=0).sqrt()[:, None] * weights[0], along * weights], dim=1
            )
        return along * weights

    return place, min(rows.width, max_axes + 1)
