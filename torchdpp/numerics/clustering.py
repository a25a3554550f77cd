"""Lloyd's k-means, seeded by greedy k-means++."""

import math

import torch
from torch import Tensor

from torchdpp.numerics.devices import running_sum
from torchdpp.numerics.ranks import Ranks
from torchdpp.numerics.scaling import squared_distances
from torchdpp.numerics.seeds import Generator, on_device

MAX_ITERATIONS = 100
TOLERANCE = 1e-4  # on the centres' squared shift, relative to the mean variance of a column


def seed_centres(points: Tensor, count: int, rng: Generator) -> Tensor:
    """``[count, d]`` of the points, each the best of a few drawn by squared distance."""
    uniform = on_device(rng.random((count, 2 + int(math.log(count)))), points.device)
    norms = points.square().sum(dim=1)
    # With many centres, one product for all pairs beats one pass over the points for each.
    gram = points @ points.T if len(points) <= min(uniform.numel() * 2, 8192) else None
    chosen = [(uniform[0, :1] * len(points)).long()]
    nearest = squared_distances(points[chosen[0]], points)[0]
    for draws in uniform[1:]:
        cumulative = running_sum(nearest.double())
        tried = torch.searchsorted(cumulative[:-1], draws * cumulative[-1], right=True)
        cross = points[tried] @ points.T if gram is None else gram[tried]
        after = torch.minimum((norms + norms[tried, None] - 2 * cross).clamp_(min=0), nearest)
        best = after.sum(dim=1).argmin()[None]
        chosen.append(tried[best])
        nearest = after[best][0]
    return points[torch.cat(chosen)]


def nearest_centres(points: Tensor, centres: Tensor) -> Tensor:
    halves = centres.square().sum(dim=1) / 2
    parts = points.split(max(2**20 // len(centres), 1))
    return torch.cat(
        [torch.addmm(halves, part, centres.T, alpha=-1).min(dim=1).indices for part in parts]
    )


def lloyd(points: Tensor, centres: Tensor, ranks: Ranks) -> Tensor:
    """The centres that Lloyd's iteration reaches on the centred points of all ranks."""
    spread = ranks.sum(torch.stack([points.norm().square(), points.new_tensor(points.numel())]))
    sums = torch.zeros_like(centres, dtype=torch.float64)
    labels = nearest_centres(points, centres)
    for part, owners in zip(points.split(2048), labels.split(2048), strict=True):
        sums.index_add_(0, owners, part.double())
    for _ in range(MAX_ITERATIONS):
        counts = ranks.sum(labels.bincount(minlength=len(centres)))[:, None]
        moved = (ranks.sum(sums.clone()) / counts).to(centres).where(counts > 0, centres)
        shift, centres = (moved - centres).square().sum(), moved
        if ranks.first(bool(shift <= TOLERANCE * spread[0] / spread[1])):
            break
        # Only the points that change sides touch the sums.
        new = nearest_centres(points, centres)
        changed = (new != labels).nonzero()[:, 0]
        movers = points[changed].double()
        sums.index_add_(0, new[changed], movers).index_add_(0, labels[changed], movers, alpha=-1)
        labels = new
    return centres
