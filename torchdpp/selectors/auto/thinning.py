"""From the whole pool, which may lie on disk or across ranks, to the frames that compete.

What has an entry for each site stays on its rank. Every rank gets the same competitors.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpp.numerics.rows import Rows, by_frame
from torchdpp.numerics.scaling import running_sum, squared_distances
from torchdpp.numerics.seeds import Generator, generator, on_device, uniform_subset
from torchdpp.selectors.machinery.drawing import expected_picks, those_that_fit
from torchdpp.selectors.machinery.points import (
    DUPLICATE_DISTANCE,
    FRAME_AXES,
    SITE_AXES,
    Axes,
    Landmarks,
    copies_of_earlier,
    embedding,
    nearest,
)
from torchdpp.selectors.machinery.task import Task

FORCE_FLOOR, FORCE_CEILING = 0.3, 30.0  # in means. No site is worthless, and none is everything.
ERROR_POWER = 1.5  # A site's squared error grows with its force, though less than its square.
ODD_REMOTENESS = 6.0  # A row past this is like no other, and too rare for the variance to notice.
ODD_SHARE = 0.02  # of the picks may go to such rows, and at least one

# These bound the time and the memory.
MAX_FRAMES_IN_MEMORY = 200_000
MAX_OBSERVED_SITES = 256  # of one frame; an evenly spaced sample stands for a larger one
ANCHORS = 256  # random rows, against which every other is measured


class Points:
    """A task's rows, which are frames or sites, placed where the kernel can compare them.

    Attributes:
        own: This rank's rows.
        given: ``[n, axes]``, or ``None``. So is ``target``.
        remoteness: ``[own]``, of mean one: the squared distance from the bulk of the pool.
    """

    def __init__(self, task: Task, axes: Axes) -> None:
        embed, width = embedding(task.rows.followed_by(task.other_rows()), axes)
        self.own = task.rows.map(lambda block: embed(block).double(), width)
        if task.rows.total <= MAX_FRAMES_IN_MEMORY:
            self.own = self.own.holding(task.rows.collect(embed))
        self.given = None if task.given is None else embed(task.given)
        self.target = None if task.target is None else embed(task.target.rows)
        anchors = self.own.take(_anchors(self.own.total, self.own.device)).float()

        def to_second_anchor(block: Tensor) -> Tensor:  # An anchor is its own nearest.
            squares = squared_distances(block.float(), anchors)
            return squares.topk(min(2, len(anchors)), largest=False).values[:, -1]

        squares = self.own.collect(to_second_anchor)
        mean = self.own.ranks.sum(squares.sum()) / self.own.total
        self.remoteness = squares / mean.clamp(min=1e-12)

    def odd(self, frame_of_row: Tensor) -> tuple[Tensor, Tensor]:
        """The remoteness and the frame of each row that is far from the pool and the given rows."""
        values, rows = self.remoteness.topk(min(ANCHORS, self.own.size))
        local = (values, self.own.read(rows).float(), frame_of_row[rows])
        values, points, frames = map(self.own.ranks.concatenate, local)
        values, order = values.sort(descending=True, stable=True)
        # The pool has a radius of one, so a row within that of another is not alone.
        is_odd = values > ODD_REMOTENESS
        is_odd[copies_of_earlier(points[order], 1.0)] = False
        if self.given is not None:
            is_odd &= nearest(points[order], self.given)[0] > 1
        return values[is_odd], frames[order][is_odd]

    def nearness(self) -> Tensor:
        """``[own]``, of mean one: how much of the target each row is among the nearest to.

        Some rows of the target share out one vote each, so a part of it that is far from the whole
        pool has as much say as a part that the pool holds many times.
        """
        assert self.target is not None
        voters = self.target[_anchors(len(self.target), self.target.device)]

        def claims(block: Tensor) -> Tensor:
            return (squared_distances(block.float(), voters) + 0.01).double() ** -3

        totals = self.own.zeros(len(voters))
        for _, block in self.own.blocks():
            totals += claims(block).sum(dim=0)
        shares = self.own.total / (len(voters) * self.own.ranks.sum(totals))
        return self.own.collect(lambda block: claims(block) @ shares).float()


@dataclass(frozen=True)
class Sites:
    """``[n, axes]`` points, and their ``[n]`` likely forces, which are about one on average."""

    points: Tensor
    forces: Tensor


@dataclass(frozen=True)
class Competitors:
    """The frames among which one draw picks, the cheapest first. Each entry is by frame.

    Attributes:
        numbers: In the pool.
        points: ``[frames, axes]``.
        masses: How many of the pool's frames each stands for.
        errors: The squared error that is likely in the forces of those frames, in any unit.
        kinds: ``[frames, kinds]``: which hold each element or odd row that a draw must have.
    """

    numbers: Tensor
    points: Tensor
    masses: Tensor
    errors: Tensor
    kinds: Tensor


class ThinnedPool:
    """A task that is embedded once, for any number of draws.

    Attributes:
        frames: A point for each frame.
        sites: A point for each site, if the task has them.
        sizes: ``[frames]`` of all ranks: the numbers of atoms, or ones.
        cost: ``[frames]`` of all ranks, or ones.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.ranks, device = task, task.rows.ranks, task.rows.device
        self.frames = Points(task if task.sites is None else task.pooled("mean"), FRAME_AXES)
        self.sites = None if task.sites is None else Points(task, SITE_AXES)
        numbers = torch.arange(task.numbering.size, device=device) + task.numbering.offset
        counts = torch.ones_like(numbers) if task.sites is None else task.sites
        self.sizes = self.ranks.concatenate(counts)
        cost = task.all_costs
        self.cost = torch.ones_like(self.sizes).double() if cost is None else cost

        odd = [self.frames.odd(numbers)]
        self._forces = torch.ones_like(numbers).float()
        self._elements = torch.zeros(len(task), 0, dtype=torch.bool, device=device)
        if self.sites is not None:
            odd.append(self.sites.odd(numbers.repeat_interleave(counts)))
            sizes = task.site_weights
            sizes = _guess_from_symmetry(self.sites.own, counts) if sizes is None else sizes
            self._forces = _relative(sizes, self.sites.own)
            self._elements = _new_elements(task, counts)
        remoteness, frames = map(torch.cat, zip(*odd, strict=True))
        in_order = frames[remoteness.argsort(descending=True, stable=True)].tolist()
        self._odd = frames.new_tensor(list(dict.fromkeys(in_order)) if task.target is None else [])

        errors = self._forces**ERROR_POWER
        appeal = errors if task.target is None else errors * (self.sites or self.frames).nearness()
        self._errors = by_frame(errors, "sum", counts)
        self._appeal = by_frame(appeal, "mean", counts)

    def competitors(self, count: int, budget: float, rng: Generator) -> Competitors:
        """About ``count`` frames that cover the pool, among them all that a draw must have."""
        odd = self._odd[self.cost[self._odd] <= budget / 3]
        odd = odd[: max(int(ODD_SHARE * budget / float(self.cost.mean())), 1)]
        odd = odd[running_sum(self.cost[odd]) <= budget / 3]
        holders = [self.cost.where(holds, torch.inf).argmin()[None] for holds in self._elements.T]
        needed = torch.cat([odd, *holders])
        numbers, sampler, masses, errors = self._in_memory(needed, count, rng)
        if len(numbers) <= count:
            places = torch.arange(len(numbers), device=numbers.device)
        else:
            sampler.free &= self.cost[numbers] <= budget
            places = sampler.add(torch.isin(numbers, needed).nonzero()[:, 0])
            places = torch.cat([places, sampler.draw(min(count, int(sampler.free.sum())), rng)])
            masses, errors = sampler.owned(masses), sampler.owned(errors)
        order = self.cost[numbers[places]].argsort(stable=True)
        frames = numbers[places[order]]
        kinds = torch.cat([self._elements[frames], frames[:, None] == odd], dim=1)
        columns = (frames, sampler.points[places[order]], masses[order], errors[order], kinds)
        return Competitors(*map(self.ranks.first, columns))

    def observed_sites(self, frames: Tensor) -> Sites:
        """Of these frames, one after another, with at most ``MAX_OBSERVED_SITES`` of each."""
        assert self.sites is not None
        sizes = self.sizes[frames]
        counts = sizes.clamp(max=MAX_OBSERVED_SITES)
        owners = torch.repeat_interleave(counts)
        firsts = counts.cumsum(0) - counts
        within = torch.arange(len(owners), device=owners.device) - firsts[owners]
        starts = (self.sizes.cumsum(0) - self.sizes)[frames]
        sites = starts[owners] + within * sizes[owners] // counts[owners]
        forces = self.sites.own.holding(self._forces[:, None])
        return Sites(self.sites.own.take(sites).float(), forces.take(sites)[:, 0].float())

    def target_sites(self) -> Sites | None:
        if self.sites is None or self.sites.target is None:
            return None
        assert self.task.target is not None and self.task.target.site_weights is not None
        forces = _relative(self.task.target.site_weights, Rows.of(self.sites.target))
        return Sites(self.sites.target, forces)

    def by_distance(self, picks: Tensor, budget: float, rng: Generator) -> Tensor:
        """More frames for ``budget``, each drawn by its distance from those before it."""
        if budget < float(self.cost.min()) or len(picks) == len(self.task):
            return picks[:0]
        count = expected_picks(budget, self.cost)
        numbers, sampler, _, _ = self._in_memory(picks, count + len(picks), rng)
        sampler.add(torch.isin(numbers, picks).nonzero()[:, 0])
        more = numbers[sampler.draw(min(count, int(sampler.free.sum())), rng)]
        return self.ranks.first(those_that_fit(more, self.cost, budget))

    def _in_memory(
        self, needed: Tensor, count: int, rng: Generator
    ) -> tuple[Tensor, Landmarks, Tensor, Tensor]:
        """Frames of all ranks: their numbers, a sampler of them, their masses and their errors.

        Of too many, each stays with a chance that grows with its appeal and its remoteness.
        """
        points, join = self.frames.own, self.ranks.concatenate
        numbers = torch.arange(points.size, device=points.device) + points.offset
        chances = torch.ones_like(self._appeal)
        if points.total > MAX_FRAMES_IN_MEMORY:
            share = 1.1 * max(MAX_FRAMES_IN_MEMORY // 8, count) / points.total
            chances = (share * (1 + self._appeal + self.frames.remoteness)).clamp(max=1)
            chances[torch.isin(numbers, needed)] = 1
        own_rng = rng.spawn(self.ranks.count)[self.ranks.rank]
        kept = (on_device(own_rng.random(points.size), points.device) < chances).nonzero()[:, 0]
        masses, numbers = join(1 / chances[kept]), join(numbers[kept])
        # A dear frame is less likely to be picked, so fewer of them need to compete.
        price = self.sizes if self.task.cost is None else self.cost
        appeal = masses * join(self._appeal[kept]) / price[numbers].sqrt().float()
        sampler = Landmarks(join(points.subset(kept).collect(Tensor.float)), appeal)
        if self.frames.given is not None:
            sampler.cover(self.frames.given)
        return numbers, sampler, masses, masses * join(self._errors[kept])


def _anchors(total: int, device: torch.device) -> Tensor:
    return uniform_subset(total, min(ANCHORS, total), generator(0), device)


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
    """``[sites]`` forces, about one on average."""
    largest = sites.ranks.stack(torch.cat([sizes, sizes.new_zeros(1)]).max()).max()
    sizes = (sizes / largest).nan_to_num(0.0).float()
    sample = sites.ranks.concatenate(sizes[:: -(-sites.total // 100_000)])
    usual = sample.clamp(max=sample.quantile(0.995)).mean().clamp(min=1e-6)
    return (FORCE_FLOOR + (sizes / usual).clamp(max=FORCE_CEILING)) / (FORCE_FLOOR + 1)


def _new_elements(task: Task, counts: Tensor) -> Tensor:
    """``[frames, elements]``: which frames hold each element that the given rows lack.

    A column of only zeros and ones marks an element, as it does in ACE. With a target, only its
    elements count.
    """
    is_marker = torch.ones(task.rows.width, dtype=torch.bool, device=task.rows.device)
    for _, block in task.rows.blocks():
        is_marker &= ((block == 0) | (block == 1)).all(dim=0)
    if task.given is not None:
        is_marker &= (task.given == 0).all(dim=0)
    if task.target is not None:
        is_marker &= (task.target.rows == 1).any(dim=0)
    columns = task.rows.ranks.stack(is_marker.long()).amin(dim=0).nonzero()[:, 0]
    holds = task.rows.zeros(len(counts), len(columns)).float()
    frame_of_site = torch.repeat_interleave(counts)
    for span, block in task.rows.blocks() if len(columns) else ():
        holds.index_add_(0, frame_of_site[span], block[:, columns].float())
    is_held = task.rows.ranks.concatenate(holds > 0)
    return is_held[:, is_held.any(dim=0)]
