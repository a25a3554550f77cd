"""Random sampling within k-means clusters."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchdpp.dpp.kernels import whitening
from torchdpp.numerics.checks import one_of, whole_number
from torchdpp.numerics.clustering import lloyd, nearest_centres, seed_centres
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import centred
from torchdpp.numerics.seeds import Generator, child_seed, generator, on_device, uniform_subset
from torchdpp.selectors.base import Selector
from torchdpp.selectors.machinery.task import Draw, Task

SAMPLE_ENTRIES = 2**24  # For a pool on disk, a sample of this many numbers places the centres.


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
            labels = cluster(child_seed(rng))
            return _in_proportion(task.rows, labels, self.clusters, int(k), rng)

        return draw

    def clusterer(self, source: Rows) -> Callable[[int], Tensor]:
        """A function from a seed to each local row's cluster."""
        rows = source.map(centred(source, self.metric == "mahalanobis"))
        if self.metric == "mahalanobis":
            rows = rows.map(*whitening(rows, None))
        sample = rows
        if not rows.fits:
            count = min(rows.size, max(SAMPLE_ENTRIES // rows.width, 20 * self.clusters))
            sample = rows.subset(
                uniform_subset(rows.size, count, generator(0), rows.device).sort().values
            )
        points = sample.collect(lambda block: block.float())

        @lru_cache(maxsize=1)  # a comparison draws several sizes with one seed
        def cluster(seed: int) -> Tensor:
            rng = generator(seed)
            count = min(sample.total, max(2048, 12 * self.clusters))
            seeds = sample.holding(points).take(
                uniform_subset(sample.total, count, rng, rows.device)
            )
            centres = rows.ranks.first(seed_centres(seeds.float(), min(self.clusters, count), rng))
            centres = lloyd(points, centres, rows.ranks)
            if sample is rows:
                return nearest_centres(points, centres)
            return rows.collect(lambda block: nearest_centres(block.float(), centres))

        return cluster


def _in_proportion(rows: Rows, labels: Tensor, clusters: int, k: int, rng: Generator) -> Tensor:
    by_rank = rows.ranks.stack(labels.bincount(minlength=clusters)).cpu().numpy()
    sizes = by_rank.sum(axis=0)
    # Systematic rounding: each cluster gets its exact share on average, and never a whole row more.
    quotas = np.diff((sizes.cumsum() * k + rng.integers(rows.total)) // rows.total, prepend=0)
    owner = np.repeat(np.arange(clusters), quotas)
    place = np.concatenate(
        [rng.choice(n, q, replace=False) for n, q in zip(sizes, quotas, strict=True)]
    )
    local_sizes = by_rank[rows.ranks.rank]
    place = place.astype(np.int64) - by_rank[: rows.ranks.rank].sum(axis=0)[owner]
    mine = np.flatnonzero((place >= 0) & (place < local_sizes[owner]))
    sorted_at = on_device(((local_sizes.cumsum() - local_sizes)[owner] + place)[mine], rows.device)
    chosen = torch.zeros(k, dtype=torch.long, device=rows.device)
    chosen[on_device(mine, rows.device)] = labels.argsort(stable=True)[sorted_at] + rows.offset
    return rows.ranks.sum(chosen)[on_device(rng.permutation(k), rows.device)]
