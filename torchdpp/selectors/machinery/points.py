"""Rows as points, in coordinates that ignore the columns' scales, and their distances."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import (
    add_gram,
    column_moments,
    full_precision,
    squared_distances,
    symmetric,
)
from torchdpp.numerics.seeds import Generator, on_device
from torchdpp.selectors.machinery.task import Task


class Axes(NamedTuple):
    """How many principal axes are kept, and how far they are whitened.

    At a whitening of one, axes of noise would count as much as the others.
    """

    kept: int
    whitening: float


FRAME_AXES, SITE_AXES = Axes(127, 0.3), Axes(48, 0.5)
SAMPLE = 8192

DUPLICATE_DISTANCE = 1e-4  # between embedded points, whose mean square length is one

MAX_VOTING_ROWS = 100_000
VOTE_POWER = 0.7  # At one, the rare frames that selection went to find would hardly count.


def embedding(rows: Rows, wanted: Axes = FRAME_AXES) -> tuple[Callable[[Tensor], Tensor], int]:
    """A map to float32 points of mean square length one, and their dimension.

    Columns are standardised, rows beyond the typical distance are drawn in logarithmically, and
    the leading principal axes are partly whitened.
    """
    max_axes, whitening = wanted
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


def nearest(points: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's distance to the nearest of ``others``, and which that is."""
    step = max(2**19 // len(others), 1)
    found = [squared_distances(part, others).min(dim=1) for part in points.split(step)]
    distances = torch.cat([part.values for part in found]).sqrt()
    return distances, torch.cat([part.indices for part in found])


class Landmarks:
    """Draws points in batches, each by its appeal times its distance from the landmarks so far.

    The farthest point joins every batch, so an isolated point is never missed.

    Attributes:
        free: ``[points]``: which may still be drawn.
    """

    def __init__(self, points: Tensor, appeal: Tensor) -> None:
        self.points, self._appeal = points, appeal
        self.free = torch.ones_like(appeal, dtype=torch.bool)
        self._distances = points.norm(dim=1) + 1
        self._owners = torch.full_like(appeal, -1, dtype=torch.long)
        self._count, self._is_empty = 0, True

    def cover(self, others: Tensor, first: int | None = None) -> None:
        """Add landmarks, numbered from ``first``. Without it, they own no mass."""
        distances, which = nearest(self.points, others)
        closer = (distances < self._distances) | self._is_empty
        self._owners = self._owners.where(~closer, -1 if first is None else which + first)
        self._distances = self._distances.where(~closer, distances)
        self._is_empty = False

    def add(self, places: Tensor) -> Tensor:
        """Make landmarks of these points, and give them back."""
        if len(places):
            self.cover(self.points[places], self._count)
        self.free[places], self._distances[places] = False, 0.0
        self._owners[places] = torch.arange(len(places), device=places.device) + self._count
        self._count += len(places)
        return places

    def draw(self, count: int, rng: Generator) -> Tensor:
        """``count`` of the points that are still free."""
        chosen, done = [self._owners[:0]], 0
        while done < count:
            batch = min(count - done, max(64, done // 8))
            # The highest of weight over an exponential number are a draw without replacement.
            waits = rng.exponential(size=len(self.points)).astype(np.float32)
            clocks = on_device(waits, self.points.device)
            keys = (self._distances + 1e-9) * self._appeal / clocks.clamp_(min=1e-20)
            keys[self._distances.where(self.free, -1.0).argmax()[None]] = torch.inf
            chosen.append(self.add(keys.where(self.free, -1.0).topk(batch).indices))
            done += batch
        return torch.cat(chosen)

    def owned(self, masses: Tensor) -> Tensor:
        """``[landmarks]``: the sum of the points' ``masses`` that is nearest to each."""
        return masses.new_zeros(self._count + 1).index_add_(0, self._owners + 1, masses)[1:]


def copies_of_earlier(points: Tensor, distance: float = DUPLICATE_DISTANCE) -> Tensor:
    """The numbers of the embedded points that lie within ``distance`` of an earlier one."""
    found, step = [], 256
    for start in range(0, len(points), step):
        block = points[start : start + step].double()
        close = squared_distances(block, points[: start + step].double()) < distance**2
        found.append(close.tril(start - 1).any(dim=1))
    return torch.cat(found).nonzero()[:, 0]


@full_precision()
def representation_weights(task: Task, chosen: Tensor) -> Tensor:
    """``[chosen]``: higher for a frame that many of the pool's rows are nearest to.

    The weights have a mean of one over the chosen frames' rows.
    """
    rows, sites = task.rows, task.sites
    embed, _ = embedding(rows, SITE_AXES)
    counts = torch.ones_like(chosen) if sites is None else sites[chosen]
    chosen_points = embed(rows.take(task.rows_of(chosen)))
    step = -(-rows.total // MAX_VOTING_ROWS)
    voters = rows.subset(torch.arange(0, rows.total, step, device=rows.device))
    winners = voters.collect(lambda block: nearest(embed(block), chosen_points)[1])
    owners = torch.repeat_interleave(counts)[winners]
    votes = owners.bincount(minlength=len(chosen)).double() * step
    weights = (votes / counts).clamp(min=1) ** VOTE_POWER  # A frame stands at least for itself.
    return weights * counts.sum() / (weights * counts).sum()
