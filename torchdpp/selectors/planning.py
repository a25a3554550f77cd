"""What is added to any selector: budgets, shares for groups, and no repeats of labelled rows."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.scaling import column_peaks
from torchdpp.numerics.seeds import Generator, fill_uniformly, generator, on_device, skip_over
from torchdpp.selectors.base import Selector
from torchdpp.selectors.task import Draw, Task, first_that_fit


def plan(selector: Selector, task: Task) -> Draw:
    """A draw that spends a count, or the task's budget, and takes copies of given rows last."""
    repeats = _repeats(task)
    if repeats is None:
        return _spending(selector, task)
    copies = task.rows.marked(repeats)
    fresh = task.subset((~repeats).nonzero()[:, 0])
    inner = cache(lambda: _spending(selector, fresh))

    def draw(amount: float, rng: Generator) -> Tensor:
        first = amount if task.cost is not None else min(amount, len(fresh))
        chosen = skip_over(inner()(first, rng), copies) if len(fresh) else copies[:0]
        if task.cost is not None:
            return chosen
        return torch.cat([chosen, copies[: int(amount) - len(chosen)]])

    return draw


def with_groups(
    selector: Selector, task: Task, groups: Tensor, least: int, amount: float, rng: Generator
) -> Tensor:
    """First ``least`` rows from each group (or all it has), then the rest from the whole pool."""
    parts = []
    for group in groups.unique():
        members = (groups == group).nonzero()[:, 0]
        own = replace(task.subset(members), cost=None)
        parts.append(members[plan(selector, own)(min(least, len(members)), rng)])
    chosen = torch.cat(parts)
    spent = len(chosen) if task.cost is None else float(task.cost[chosen].sum())
    if spent > amount:
        raise ValueError(
            f"min_per_group needs {spent:g} for {len(parts)} groups, "
            f"but only {amount:g} may be spent."
        )
    if spent == amount or len(chosen) == len(task):
        return chosen
    others = skip_over(torch.arange(len(task) - len(chosen), device=chosen.device), chosen)
    rest = (task.having(chosen) if "given" in selector._takes else task).subset(others)
    return torch.cat([chosen, others[plan(selector, rest)(amount - spent, rng)]])


def _spending(selector: Selector, task: Task) -> Draw:
    cost = task.cost
    if cost is None:
        return selector._prepare(task)
    native = "cost" in selector._takes
    inner = selector._prepare(task if native else replace(task, cost=None))
    prices = cost.cpu().numpy()

    def draw(budget: float, rng: Generator) -> Tensor:
        if prices.min() > budget:
            return torch.zeros(0, dtype=torch.long, device=cost.device)
        if native:
            chosen = inner(budget, rng)
        else:
            # These methods draw a set of a given size: find a size that just spends the budget.
            k = int(np.clip(budget / prices.mean(), 1, len(task)))
            while (spent := float(cost[chosen := inner(k, rng)].sum())) < budget and k < len(task):
                k = min(int(k * min(1.05 * budget / spent, 4)) + 1, len(task))
        order = fill_uniformly(chosen, len(task), len(task), rng).cpu().numpy()
        return on_device(order[first_that_fit(prices[order], budget)], cost.device)

    return draw


def _repeats(task: Task) -> Tensor | None:
    """Which local rows equal a given row, to rounding; ``None`` if none does on any rank."""
    if task.given is None or task.sites is not None:
        return None
    rows, peaks = task.rows, column_peaks(task.rows)
    probe = on_device(generator(0).normal(size=rows.width) / rows.width**0.5, rows.device) / peaks
    keys, order = (task.given @ probe).sort()

    def matches(block: Tensor) -> Tensor:
        # Equal rows have equal projections, so only the two nearest projections need a look.
        above = torch.searchsorted(keys, block @ probe)
        assert task.given is not None
        near = [task.given[order[at.clamp(0, len(keys) - 1)]] for at in (above - 1, above)]
        slack = 1e-7 * block.abs() + 1e-12 * block.abs().amax(dim=1, keepdim=True).minimum(
            1e4 * peaks
        )
        return torch.stack([((block - row).abs() <= slack).all(dim=1) for row in near]).any(dim=0)

    repeats = rows.collect(matches)
    return repeats if any(rows.ranks.gather(bool(repeats.any()))) else None
