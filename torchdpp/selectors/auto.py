"""The default method: greedy I-optimality under a Gaussian process (docs/maths.md)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdpp.numerics.scaling import squared_distances
from torchdpp.numerics.seeds import Generator, on_device
from torchdpp.selectors.base import Selector
from torchdpp.selectors.embedding import embedding
from torchdpp.selectors.sequential import choose_greedily
from torchdpp.selectors.task import Draw, Task, first_that_fit
from torchdpp.selectors.thinning import Landmarks, coreset, nearest
from torchdpp.selectors.variance import KernelVariance

HELD = 200_000  # larger pools are thinned before anything else
DESIGNED = 2000  # picks past so many are drawn by distance, which takes linear time
CONDITIONED = 3000  # of more labelled rows, so many that cover them enter the covariance
NOISE = 1e-3
MASS_POWER = 1.3  # above one, it trades a little of the tail for a lower mean error
TWIN = 1e-4
STRAYS = 0.02  # the share of picks that may go to rows for being far from all the others
LANDMARKS = 2000  # at least


class Auto(Selector):
    """The best method that we have measured. It has no options, and may change in a release."""

    _takes = frozenset({"given", "cost", "process_group"})

    def _prepare(self, task: Task) -> Draw:
        place, width = embedding(
            task.rows if task.given is None else task.rows.followed_by(task.given)
        )
        rows = task.rows.map(place, width)
        given = None if task.given is None else place(task.given)
        held = task.rows.collect(place) if rows.total <= HELD else None

        def draw(amount: float, rng: Generator) -> Tensor:
            if held is not None:
                points, kept = held, torch.arange(rows.size, device=rows.device)
                masses = torch.ones_like(kept, dtype=torch.float32)
            else:
                kept, masses = coreset(rows, max(HELD // 4, 2 * _count(task.cost, amount)), rng)
                points = rows.subset(kept).collect(lambda block: block)
            cost = None if task.cost is None else task.cost[kept]
            own: Sequence[Tensor] = (points, masses.float(), kept + rows.offset)
            if not rows.alone:
                shards = rows.ranks.gather([part.cpu() for part in own])
                own = tuple(torch.cat(parts).to(rows.device) for parts in zip(*shards, strict=True))
            return rows.ranks.first(own[2][_choose(own[0], own[1], given, cost, amount, rng)])

        return draw


def _count(cost: Tensor | None, amount: float) -> int:
    """About how many picks ``amount`` pays for."""
    if cost is None:
        return int(amount)
    most = int((cost.sort().values.cumsum(0) <= amount).sum())
    return max(int(min(amount * float((1 / cost).mean()), most)), 1)


def _choose(
    points: Tensor,
    masses: Tensor,
    given: Tensor | None,
    cost: Tensor | None,
    amount: float,
    rng: Generator,
) -> Tensor:
    def landmarks() -> Landmarks:
        fresh = Landmarks(points, masses, cost)
        if given is not None:
            fresh.cover(given)
        return fresh

    count = _count(cost, amount)
    designed = min(count, DESIGNED)
    if len(points) <= (size := max(LANDMARKS, int(2.5 * designed))):
        candidates = torch.arange(len(points), device=points.device)
        weights, designed = masses, count
    else:
        thinned = landmarks()
        candidates, weights = thinned.draw(size, rng), thinned.owned(size)
    prices = torch.ones_like(masses, dtype=torch.float64) if cost is None else cost
    order = prices[candidates].argsort(stable=True)
    candidates, weights = candidates[order], weights[order]
    sample, share = points[candidates], designed if cost is None else amount * (designed / count)
    model = KernelVariance(_covariance(sample, given, rng), weights**MASS_POWER, NOISE)
    # Rows that are all but the same would get the same label, so only the cheapest competes.
    picks = choose_greedily(model, share, prices[candidates], slack=0.6, taken=_twins(sample))
    chosen = candidates[_with_strays(picks, sample, weights, given, prices[candidates], share)]
    left = amount - float(prices[chosen].sum())
    if left < float(prices.min()) or len(chosen) == len(points):
        return chosen
    rest = landmarks()
    if len(chosen):
        rest.cover(points[chosen])
    rest.free[chosen] = False
    more = rest.draw(min(_count(cost, left), len(points) - len(chosen)), rng)
    if cost is not None:
        more = more[on_device(first_that_fit(cost[more].cpu().numpy(), left), more.device)]
    return torch.cat([chosen, more])


def _with_strays(
    picks: Tensor,
    points: Tensor,
    masses: Tensor,
    given: Tensor | None,
    prices: Tensor,
    amount: float,
) -> Tensor:
    """Give the last picks to points that all picks are far from: one row has too little mass."""
    if len(picks) < 3:
        return picks
    gaps = nearest(points, points[picks] if given is None else torch.cat([points[picks], given]))[0]
    far = max(1.0, 2 * float(masses @ gaps / masses.sum().clamp(min=1)))
    gaps, strays = gaps.where(prices <= amount / 3, 0.0), []
    for _ in range(max(int(STRAYS * len(picks)), 1)):
        at = gaps.argmax()[None]
        strays.append(at.where(gaps[at] > far, -1))
        gaps = torch.minimum(gaps, (points - points[at]).norm(dim=1))
    found = torch.cat(strays)
    found = found[(found >= 0) & (prices[found].cumsum(0) <= amount / 3)]
    return torch.cat([picks[prices[picks].cumsum(0) <= amount - prices[found].sum()], found])


def _twins(points: Tensor) -> Tensor:
    """The points that lie on an earlier one."""
    found = []
    for start in range(0, len(points), 256):
        block = points[start : start + 256].double()
        close = squared_distances(block, points[: start + 256].double()) < TWIN**2
        found.append(close.tril(start - 1).any(dim=1))
    return torch.cat(found).nonzero()[:, 0]


def _kernel(left: Tensor, right: Tensor) -> Tensor:
    """Linear for the trend, and Laplace for the rest: that has full rank, so it works at any k."""
    left, right = left.double(), right.double()
    return squared_distances(left, right).sqrt_().neg_().exp_().addmm_(left, right.T)


def _covariance(points: Tensor, given: Tensor | None, rng: Generator) -> Tensor:
    covariance = torch.cat([_kernel(part, points).float() for part in points.split(256)])
    if given is None:
        return covariance
    if len(given) > CONDITIONED:
        given = given[Landmarks(given, given.new_ones(len(given)), None).draw(CONDITIONED, rng)]
    known = _kernel(given, given)
    known.diagonal().add_(NOISE)
    update = torch.linalg.solve_triangular(
        torch.linalg.cholesky(known), _kernel(given, points), upper=False
    ).float()
    return covariance.addmm_(update.T, update, alpha=-1)
