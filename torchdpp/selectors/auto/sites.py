"""The design for forces, in which each site is one observation. A draw takes these steps:

1. The sites are embedded as points, and each is weighted by the force that it is likely to feel.
2. A weighted sample of sites stands for the pool, and a sample of frames competes for the picks.
3. Frames are picked whole. Those with an element that no pick has yet, or with a site that is
   like no other, come first.

Across ranks, what has an entry for each site stays on its rank. The two samples, and a few numbers
for each frame, go to all of them.
"""

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.devices import running_sum
from torchdpp.numerics.pooling import by_frame, pool_sites
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import squared_distances
from torchdpp.numerics.seeds import Generator, generator, on_device, uniform_subset
from torchdpp.selectors.auto.picking import MAX_PICKED_SITES, Competitors, pick_frames
from torchdpp.selectors.auto.site_variance import SiteFeatures, SiteVariance
from torchdpp.selectors.machinery.copies import DUPLICATE_DISTANCE, copies_of_earlier
from torchdpp.selectors.machinery.embedding import embedded
from torchdpp.selectors.machinery.task import Task
from torchdpp.selectors.machinery.thinning import nearest

AXES, WHITENING = 48, 0.5
MAX_SITES_IN_MEMORY = 2_000_000
WEIGHT_FLOOR, WEIGHT_CEILING = 0.3, 30.0  # in units of the mean force
WEIGHT_POWER = 1.5  # A site's squared error grows with its force, though less than its square.
ANCHORS = 256
TARGET_SITES = 10_000
MIN_COMPETING_SITES, COMPETITION = 12_000, 2.5  # The second is per site that will be picked.
FARTHEST_FRAMES = 16
ODD_NOVELTY, ODD_SHARE_OF_PICKS, ODD_SHARE_OF_BUDGET = 12.0, 0.02, 1 / 3
SIZE_POWER = 0.5  # Where frames are counted, a large one is not taken to be as cheap as a small.


class SiteDesign:
    """Embeds the task's sites once, for any number of draws."""

    def __init__(self, task: Task) -> None:
        assert task.sites is not None
        self.task, self.ranks, self.local_counts = task, task.rows.ranks, task.sites
        self.counts = self.ranks.concatenate(task.sites)
        cost = task.all_costs
        self.cost = torch.ones_like(self.counts).double() if cost is None else cost
        self.points, self.given = embedded(task, MAX_SITES_IN_MEMORY, AXES, WHITENING)
        sizes = task.site_weights
        if sizes is None:
            sizes = _guess_from_symmetry(self.points, task.sites)
        self.forces = _relative(sizes, self.points)
        self.new_kinds = _new_kinds(task)

    def draw(self, share: float, budget: float, rng: Generator) -> Tensor:
        """Spend about ``share``. To reach every element, up to ``budget`` may be spent."""
        emphasis, ranks = self._emphasis(budget), self.ranks
        forces = self.forces**emphasis
        weights = forces**WEIGHT_POWER
        novelty = _novelty(self.points, rng)
        appeal = weights * (1 + novelty)
        chances = (TARGET_SITES * appeal / ranks.sum(appeal.sum())).clamp(max=1)
        own = rng if self.points.alone else rng.spawn(ranks.count)[ranks.rank]
        targets = (on_device(own.random(len(chances)), chances.device) < chances).nonzero()[:, 0]
        masses = ranks.concatenate((weights / chances)[targets])
        target_points = ranks.concatenate(self.points.read(targets).float())
        features = SiteFeatures(target_points, masses / masses.sum(), rng)

        frames = ranks.first(self._competing_frames(appeal, novelty, share, budget, rng))
        if len(frames) == 0:
            return frames
        counts = self.counts[frames]
        points, their_forces = self._sites_of(frames, forces)
        variance = SiteVariance(features, points, their_forces, counts, self.given)
        cost = self.cost[frames]
        effort = counts**SIZE_POWER if self.task.cost is None else cost
        is_open = torch.ones_like(counts, dtype=torch.bool)
        is_open[copies_of_earlier(pool_sites(points, counts.cpu().numpy(), "extremes"))] = False
        kinds = self.new_kinds[frames]
        if emphasis == 1:
            kinds = torch.cat([kinds, frames[:, None] == self._odd_frames(novelty, budget)], dim=1)
        columns = (cost, effort, is_open, kinds)
        competitors = Competitors(*(column.cpu().numpy() for column in columns))
        picks = ranks.first(pick_frames(variance, competitors, share, budget))
        return frames[on_device(np.array(picks, dtype=np.int64), frames.device)]

    def _sites_of(self, frames: Tensor, forces: Tensor) -> tuple[Tensor, Tensor]:
        """The points and the forces of these frames' sites, on every rank."""
        local = frames - self.task.numbering.offset
        is_local = (local >= 0) & (local < len(self.local_counts))
        sites = self.task.rows_of(local[is_local])
        is_here = is_local.repeat_interleave(self.counts[frames])
        table = forces.new_zeros(len(is_here), self.points.width + 1)
        own_points = self.points.subset(sites).collect(Tensor.float)
        table[is_here] = torch.cat([own_points, forces[sites, None]], dim=1)
        table = self.ranks.sum(table)
        return table[:, :-1].contiguous(), table[:, -1].contiguous()

    def _emphasis(self, budget: float) -> float:
        """From zero to one: how far large forces count.

        With hardly a frame for each new element, those frames should be typical and not extreme.
        """
        frames, kinds = budget / float(self.cost.mean()), self.new_kinds.shape[1]
        return float(np.clip((frames / max(kinds, 1) - 1) / 2, 0, 1))

    def _odd_frames(self, novelty: Tensor, budget: float) -> Tensor:
        """A few frames with a site that is like no other. Each counts as a kind of its own."""
        cost = self.cost
        frame_of_site = torch.repeat_interleave(self.local_counts) + self.task.numbering.offset
        allowance = ODD_SHARE_OF_BUDGET * budget
        count = int(np.clip(ODD_SHARE_OF_PICKS * budget / float(cost.mean()), 1, FARTHEST_FRAMES))
        affordable = novelty.where(cost[frame_of_site] <= allowance, 0.0)
        values, sites = affordable.topk(min(count, len(novelty)))
        is_odd = values > ODD_NOVELTY
        if self.given is not None and bool(is_odd.any()):
            distances, _ = nearest(self.points.read(sites).float(), self.given)
            is_odd &= distances > 1  # The embedding gives the pool a radius of one.
        order = self.ranks.concatenate(values).argsort(descending=True, stable=True)[:count]
        frames = self.ranks.concatenate(frame_of_site[sites])[order]
        frames = frames[self.ranks.concatenate(is_odd)[order]]
        return frames[running_sum(cost[frames]) <= allowance]

    def _competing_frames(
        self, appeal: Tensor, novelty: Tensor, share: float, budget: float, rng: Generator
    ) -> Tensor:
        """A sample by their sites' mean appeal, and the rare ones. The cheapest come first."""
        counts, cost = self.counts, self.cost
        fits = cost <= budget
        mean_appeal = self.ranks.concatenate(by_frame(appeal, "mean", self.local_counts))
        waits = on_device(rng.exponential(size=len(counts)), counts.device)
        order = (mean_appeal / waits).where(fits, -1.0).argsort(descending=True)
        picked_sites = min(share * float(counts.sum() / cost.sum()), MAX_PICKED_SITES)
        room = max(MIN_COMPETING_SITES, COMPETITION * picked_sites)
        sampled = order[counts[order].cumsum(0) - counts[order] < room]
        most_novel = self.ranks.concatenate(by_frame(novelty, "max", self.local_counts))
        farthest = most_novel.where(fits, -1.0).topk(min(FARTHEST_FRAMES, len(counts))).indices
        cheapest = [cost.where(holds, torch.inf).argmin()[None] for holds in self.new_kinds.T]
        frames = torch.cat([sampled, farthest, *cheapest]).unique()
        frames = frames[fits[frames]]
        return frames[cost[frames].argsort(stable=True)]


def _guess_from_symmetry(points: Rows, counts: Tensor) -> Tensor:
    """``[sites]``, for want of weights: forces are small where many sites are equal."""
    direction = on_device(generator(0).normal(size=points.width), points.device)
    keys = points.collect(lambda block: (block @ direction / DUPLICATE_DISTANCE).round().long())
    frames = torch.repeat_interleave(counts)
    _, kind_of_site, equals = (keys * len(counts) + frames).unique(
        return_inverse=True, return_counts=True
    )
    shares = 1 / equals[kind_of_site]
    distinct = by_frame(shares, "sum", counts)[frames]
    return ((distinct - 1).clamp(0, 64) * shares).sqrt()


def _relative(sizes: Tensor, sites: Rows) -> Tensor:
    """``[sites]``, about one on average. Even a site that feels no force keeps some weight."""
    largest = sites.ranks.stack(torch.cat([sizes, sizes.new_zeros(1)]).max()).max()
    sizes = (sizes / largest).nan_to_num(0.0).float()
    sample = sites.ranks.concatenate(sizes[:: -(-sites.total // 100_000)])
    usual = sample.clamp(max=sample.quantile(0.995)).mean().clamp(min=1e-6)
    relative = (sizes / usual).clamp(max=WEIGHT_CEILING)
    return (WEIGHT_FLOOR + relative) / (WEIGHT_FLOOR + 1)


def _novelty(points: Rows, rng: Generator) -> Tensor:
    """``[sites]``, of mean one: the squared distance to the second nearest of a few random sites.

    The nearest will not do, because a rare site that is among those few is its own nearest.
    """
    count = min(ANCHORS, points.total)
    anchors = points.take(uniform_subset(points.total, count, rng, points.device)).float()

    def second_nearest(block: Tensor) -> Tensor:
        squares = squared_distances(block.float(), anchors)
        return squares.topk(min(2, count), largest=False).values[:, -1]

    squares = points.collect(second_nearest)
    mean = squares.mean() if points.alone else points.ranks.sum(squares.sum()) / points.total
    return squares / mean.clamp(min=1e-12)


def _new_kinds(task: Task) -> Tensor:
    """``[frames, kinds]``: which frames hold each kind of site that the given rows lack.

    A column of only zeros and ones marks a kind of site. ACE has one for each element.
    """
    is_marker = torch.ones(task.rows.width, dtype=torch.bool, device=task.rows.device)
    for _, block in task.rows.blocks():
        is_marker &= ((block == 0) | (block == 1)).all(dim=0)
    if task.given is not None:
        is_marker &= (task.given == 0).all(dim=0)
    columns = task.rows.ranks.stack(is_marker.long()).amin(dim=0).nonzero()[:, 0]
    assert task.sites is not None
    holds = task.rows.zeros(len(task.sites), len(columns)).float()
    frame_of_site = torch.repeat_interleave(task.sites)
    for span, block in task.rows.blocks() if len(columns) else ():
        holds.index_add_(0, frame_of_site[span], block[:, columns].float())
    is_held = task.rows.ranks.concatenate(holds > 0)
    return is_held[:, is_held.any(dim=0)]
