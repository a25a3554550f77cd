"""Random sampling within k-means clusters, which are seeded by greedy k-means++."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchdpp.dpp.kernels import whitening
from torchdpp.numerics.checks import one_of, whole_number
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import centred, running_sum, squared_distances
from torchdpp.numerics.seeds import Generator, child_seed, generator, on_device, uniform_subset
from torchdpp.selectors.base import Selector
from torchdpp.selectors.machinery.task import Draw, Task

SAMPLE_ENTRIES = 2**24  # On disk or across ranks, a sample of this many numbers places the centres.

MAX_ITERATIONS = 100
TOLERANCE = 1e-4  # on the centres' squared shift, relative to the mean variance of a column


class KMeans(Selector):
    """Samples each cluster uniformly, in proportion to its size.

    Args:
        clusters: The number of clusters.
        metric: ``"mahalanobis"`` weights distances by the pool's covariance, within its range if
            it is singular. The other choice is ``"euclidean"``.
    """

    uses = frozenset({"process_group"})

    def __init__(self, clusters: int = 5, metric: str = "mahalanobis") -> None:
        super().__init__()
        self.clusters = whole_number("clusters", clusters, 1)
        self.metric = one_of("metric", metric, ("mahalanobis", "euclidean"))

    def prepare(self, task: Task) -> Draw:
        cluster = self.clusterer(task.rows)

        def draw(k: float, rng: Generator) -> Tensor:
            members = Members(task.rows, cluster(child_seed(rng)), self.clusters)
            return _in_proportion(members, int(k), rng)

        return draw

    def clusterer(self, source: Rows) -> Callable[[int], Tensor]:
        """A function from a seed to each local row's cluster."""
        rows = source.map(centred(source, self.metric == "mahalanobis"))
        if self.metric == "mahalanobis":
            rows = rows.map(*whitening(rows, None))
        sample = rows
        if not rows.fits or not rows.alone:
            count = max(SAMPLE_ENTRIES // rows.width, 20 * self.clusters)
            count = min(rows.size, -(-count * rows.size // rows.total))
            sample = rows.subset(
                uniform_subset(rows.size, count, generator(0), rows.device).sort().values
            )
        points = rows.ranks.concatenate(sample.collect(lambda block: block.float()))

        @lru_cache(maxsize=1)  # a comparison draws several sizes with one seed
        def cluster(seed: int) -> Tensor:
            rng = generator(seed)
            count = min(len(points), max(2048, 12 * self.clusters))
            seeds = points[uniform_subset(len(points), count, rng, rows.device)]
            centres = seed_centres(seeds, min(self.clusters, count), rng)
            centres = rows.ranks.first(lloyd(points, centres))
            if sample is rows:
                return nearest_centres(points, centres)
            return rows.collect(lambda block: nearest_centres(block.float(), centres))

        return cluster


class Members:
    """The rows of each cluster, on whichever ranks they lie. ``labels`` are this rank's."""

    def __init__(self, rows: Rows, labels: Tensor, clusters: int) -> None:
        self._rows, self._by_cluster = rows, labels.argsort(stable=True) + rows.offset
        by_rank = rows.ranks.stack(labels.bincount(minlength=clusters)).cpu().numpy()
        self._before, self._here = by_rank[: rows.ranks.rank].sum(axis=0), by_rank[rows.ranks.rank]
        self.sizes = by_rank.sum(axis=0)

    def at(self, clusters: np.ndarray, places: np.ndarray) -> Tensor:
        """The number of the row at each place of each cluster."""
        device, places = self._rows.device, places - self._before[clusters]
        is_here = (places >= 0) & (places < self._here[clusters])
        places += (self._here.cumsum() - self._here)[clusters]
        found = torch.zeros(len(places), dtype=torch.long, device=device)
        found[on_device(is_here, device)] = self._by_cluster[on_device(places[is_here], device)]
        return self._rows.ranks.sum(found)


def _in_proportion(members: Members, k: int, rng: Generator) -> Tensor:
    sizes, total = members.sizes, members.sizes.sum()
    # Systematic rounding: each cluster gets its exact share on average, and never a whole row more.
    quotas = np.diff((sizes.cumsum() * k + rng.integers(total)) // total, prepend=0)
    places = [rng.choice(n, q, replace=False) for n, q in zip(sizes, quotas, strict=True)]
    clusters = np.repeat(np.arange(len(sizes)), quotas)
    chosen = members.at(clusters, np.concatenate(places).astype(np.int64))
    return chosen[on_device(rng.permutation(k), chosen.device)]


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


def lloyd(points: Tensor, centres: Tensor) -> Tensor:
    """The centres that Lloyd's iteration reaches on the centred points."""
    spread = points.norm().square() / points.numel()
    sums = torch.zeros_like(centres, dtype=torch.float64)
    labels = nearest_centres(points, centres)
    for part, owners in zip(points.split(2048), labels.split(2048), strict=True):
        sums.index_add_(0, owners, part.double())
    for _ in range(MAX_ITERATIONS):
        counts = labels.bincount(minlength=len(centres))[:, None]
        moved = (sums / counts).to(centres).where(counts > 0, centres)
        shift, centres = (moved - centres).square().sum(), moved
        if shift <= TOLERANCE * spread:
            break
        # Only the points that change sides touch the sums.
        new = nearest_centres(points, centres)
        changed = (new != labels).nonzero()[:, 0]
        movers = points[changed].double()
        sums.index_add_(0, new[changed], movers).index_add_(0, labels[changed], movers, alpha=-1)
        labels = new
    return centres
