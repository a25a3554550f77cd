"""A few points that stand for many, with the rare ones among them."""

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import squared_distances
from torchdpp.numerics.seeds import Generator, on_device, uniform_subset

ANCHORS = 256
FARTHEST_KEPT = 1024


def nearest(points: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's distance to the nearest of ``others``, and which that is."""
    step = max(2**19 // len(others), 1)
    found = [squared_distances(part, others).min(dim=1) for part in points.split(step)]
    distances = torch.cat([part.values for part in found]).sqrt()
    return distances, torch.cat([part.indices for part in found])


def coreset(rows: Rows, size: int, rng: Generator) -> tuple[Tensor, Tensor]:
    """At least about ``size`` rows from all ranks: this rank's, and how many each stands for.

    A row is kept with a chance that is half uniform and half in proportion to its squared distance
    from a few random rows, the anchors. The farthest rows are always kept. So are the anchors,
    because a rare row that happens to be one is at a distance of zero.
    """
    anchors = uniform_subset(rows.total, min(ANCHORS, rows.total), rng, rows.device)
    anchor_points = rows.take(anchors).float()
    squares = rows.collect(lambda block: nearest(block.float(), anchor_points)[0].double().square())
    total = rows.ranks.sum(squares.sum()).clamp(min=1e-300)
    chances = (1.1 * size * (1 / rows.total + squares / total)).clamp_(max=1)
    chances[squares.topk(min(FARTHEST_KEPT, rows.size)).indices] = 1
    is_local = (anchors >= rows.offset) & (anchors < rows.offset + rows.size)
    chances[anchors[is_local] - rows.offset] = 1
    local_rng = rng.spawn(rows.ranks.count)[rows.ranks.rank]
    kept = (on_device(local_rng.random(rows.size), rows.device) < chances).nonzero()[:, 0]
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

    def cover(self, others: Tensor, first: int | None = None) -> None:
        """Add landmarks, numbered from ``first``. Without it, they own no mass."""
        distances, which = nearest(self.points, others)
        closer = (distances < self.distances) | self._empty
        self.owners = self.owners.where(~closer, -1 if first is None else which + first)
        self.distances = self.distances.where(~closer, distances)
        self._empty = False

    def draw(self, count: int, rng: Generator) -> Tensor:
        """``count`` of the points that are still free."""
        chosen, done = [self.owners[:0]], 0
        while done < count:
            batch = min(count - done, max(64, done // 8))
            # The highest of weight over an exponential number are a draw without replacement.
            waits = rng.exponential(size=len(self.points)).astype(np.float32)
            clocks = on_device(waits, self.points.device)
            keys = (self.distances + 1e-9) * self.appeal / clocks.clamp_(min=1e-20)
            keys[self.distances.where(self.free, -1.0).argmax()[None]] = torch.inf
            picks = keys.where(self.free, -1.0).topk(batch).indices
            self.cover(self.points[picks], done)
            self.free[picks], self.distances[picks] = False, 0.0
            self.owners[picks] = torch.arange(done, done + batch, device=picks.device)
            done += batch
            chosen.append(picks)
        return torch.cat(chosen)

    def owned(self, count: int) -> Tensor:
        """``[count]``: the mass nearest to each landmark of the last draw."""
        return self.masses.new_zeros(count + 1).index_add_(0, self.owners + 1, self.masses)[1:]
