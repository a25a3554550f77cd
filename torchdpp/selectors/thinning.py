"""A few points that stand for many, with the rare ones among them."""

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import squared_distances
from torchdpp.numerics.seeds import Generator, on_device, uniform_subset


def nearest(points: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's distance to the nearest of ``others``, and which that is."""
    parts = [
        squared_distances(p, others).min(dim=1) for p in points.split(max(2**19 // len(others), 1))
    ]
    return torch.cat([part.values for part in parts]).sqrt(), torch.cat(
        [part.indices for part in parts]
    )


def coreset(rows: Rows, size: int, rng: Generator) -> tuple[Tensor, Tensor]:
    """About ``size`` local rows at least, and how many rows each stands for.

    A row is kept with a chance that is half uniform and half in proportion to its squared distance
    from 256 random rows. The farthest are always kept.
    """
    anchors = rows.take(uniform_subset(rows.total, min(256, rows.total), rng, rows.device)).float()
    squares = rows.collect(lambda block: nearest(block.float(), anchors)[0].double().square())
    total = rows.ranks.sum(squares.sum()).clamp(min=1e-300)
    chances = (1.1 * size * (1 / rows.total + squares / total)).clamp_(max=1)
    chances[squares.topk(min(1024, rows.size)).indices] = 1
    own = rng.spawn(rows.ranks.count)[rows.ranks.rank]
    kept = (on_device(own.random(rows.size), rows.device) < chances).nonzero()[:, 0]
    return kept, 1 / chances[kept]


class Landmarks:
    """Draws points in batches, each by its mass times its distance from the landmarks so far.

    The farthest point joins every batch, so an isolated point is never missed.
    """

    def __init__(self, points: Tensor, masses: Tensor, cost: Tensor | None) -> None:
        self.points, self.masses = points, masses
        self.appeal = masses if cost is None else masses / cost.sqrt().float()
        self.distances = points.norm(dim=1) + 1
        self.owners = torch.full_like(masses, -1, dtype=torch.long)
        self.free = torch.ones_like(masses, dtype=torch.bool)
        self._empty = True

    def cover(self, others: Tensor, first: int = -1) -> None:
        """Add landmarks, numbered from ``first``. At -1 they own no mass."""
        distances, which = nearest(self.points, others)
        closer = (distances < self.distances) | self._empty
        self.owners = self.owners.where(~closer, which + first if first >= 0 else -1)
        self.distances, self._empty = self.distances.where(~closer, distances), False

    def draw(self, count: int, rng: Generator) -> Tensor:
        """``count`` free points; there must be so many."""
        chosen, done = [self.owners[:0]], 0
        while done < count:
            batch = min(count - done, max(64, done // 8))
            clocks = on_device(
                rng.exponential(size=len(self.points)).astype(np.float32), self.points.device
            )
            keys = (self.distances + 1e-9) * self.appeal / clocks.clamp_(min=1e-20)
            keys[self.distances.where(self.free, -1.0).argmax()[None]] = torch.inf
            picks = keys.where(self.free, -1.0).topk(batch).indices
            self.cover(self.points[picks], done)
            self.free[picks], self.distances[picks] = False, 0.0
            self.owners[picks] = torch.arange(done, done := done + batch, device=picks.device)
            chosen.append(picks)
        return torch.cat(chosen)

    def owned(self, count: int) -> Tensor:
        """``[count]``: the mass nearest to each landmark of the last draw."""
        return self.masses.new_zeros(count + 1).index_add_(0, self.owners + 1, self.masses)[1:]
