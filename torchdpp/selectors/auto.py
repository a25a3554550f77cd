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
from torchdpp.selectors.thinning import Landmarks, coreset
from torchdpp.selectors.variance import KernelVariance

HELD = 200_000  # larger pools are thinned before anything else
DESIGNED = 2000  # picks past so many are drawn by distance, which takes linear time
CONDITIONED = 3000  # of more labelled rows, so many that cover them enter the covariance
NOISE = 1e-3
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
    return int(amount if cost is None else min(amount * float((1 / cost).mean()), len(cost)) + 1)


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
        candidates, weights, designed = (
            torch.arange(len(points), device=points.device),
            masses,
            count,
        )
    else:
        thinned = landmarks()
        candidates, weights = thinned.draw(size, rng), thinned.owned(size)
    model = KernelVariance(_covariance(points[candidates], given, rng), weights, NOISE)
    share = (
        amount if designed == count else amount * designed / count if cost is not None else designed
    )
    chosen = candidates[
        choose_greedily(model, share, None if cost is None else cost[candidates], slack=0.6)
    ]
    if designed == count:
        return chosen
    rest = landmarks()
    rest.cover(points[chosen])
    rest.free[chosen] = False
    more = rest.draw(min(count, len(points)) - len(chosen), rng)
    if cost is not None:
        left = amount - float(cost[chosen].sum())
        more = more[on_device(first_that_fit(cost[more].cpu().numpy(), left), more.device)]
    return torch.cat([chosen, more])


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
