"""What is added to any selector: budgets, shares for groups, and no repeats of labelled rows."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.checks import distinct_indices
from torchdpp.numerics.pooling import by_frame
from torchdpp.numerics.seeds import Generator, fill_uniformly, skip_over
from torchdpp.selectors.machinery.budgets import those_that_fit
from torchdpp.selectors.machinery.copies import copies_of_given
from torchdpp.selectors.machinery.task import Algorithm, Draw, Task


class Draws:
    """Any number of draws from one task, for which the selector is prepared once.

    Copies of given rows are hidden from the selector. They come last when a count needs them, and
    a budget is never spent on them.
    """

    def __init__(self, selector: Algorithm, task: Task) -> None:
        self.selector, self.task = selector, task
        self.copies = torch.zeros(0, dtype=torch.long, device=task.rows.device)
        if task.given is not None:
            is_copy = copies_of_given(task.rows, task.given)
            if task.sites is not None:  # A frame is a copy if each of its sites is.
                is_copy = by_frame(is_copy.float(), "min", task.sites) > 0
            self.copies = task.numbering.marked(is_copy)
            if len(self.copies):
                self.task = task.subset((~is_copy).nonzero()[:, 0])

    @cached_property
    def prepared(self) -> Draw:
        """The selector's own draw."""
        task = self.task if "cost" in self.selector.uses else replace(self.task, cost=None)
        return self.selector.prepare(task)

    def draw(self, budget: float, rng: Generator) -> Tensor:
        if (cost := self.task.all_costs) is not None:
            return skip_over(
                self.task.rows.ranks.first(self._spend(budget, cost, rng)), self.copies
            )
        chosen = skip_over(self._take(min(int(budget), len(self.task)), rng), self.copies)
        return torch.cat([chosen, self.copies[: int(budget) - len(chosen)]])

    def _take(self, k: int, rng: Generator) -> Tensor:
        if k == 0:
            return self.copies[:0]
        chosen = self._checked_draw(k, rng)
        if len(chosen) != k:
            raise ValueError(f"The selector returned {len(chosen)} rows, not {k}.")
        return chosen

    def _spend(self, budget: float, cost: Tensor, rng: Generator) -> Tensor:
        if len(cost) == 0 or float(cost.min()) > budget:
            return self.copies[:0]
        if "cost" in self.selector.uses:
            chosen = self._checked_draw(budget, rng)
        else:
            chosen = self._take_until_spent(budget, cost, rng)
        # Whatever the selector has left of the budget goes to other candidates, at random.
        order = fill_uniformly(chosen, len(cost), len(cost), rng)
        return those_that_fit(order, cost, budget)

    def _take_until_spent(self, budget: float, cost: Tensor, rng: Generator) -> Tensor:
        """For a selector that draws a fixed number: raise the number until the budget is spent."""
        k = int(np.clip(budget / cost.cpu().numpy().mean(), 1, len(cost)))
        while True:
            chosen = self._take(k, rng)
            spent = float(cost[chosen].sum())
            if spent >= budget or k == len(cost):
                return chosen
            growth = min(1.05 * budget / spent, 4)
            k = min(int(k * growth) + 1, len(cost))

    def _checked_draw(self, budget: float, rng: Generator) -> Tensor:
        result = self.prepared(budget, rng)
        return distinct_indices("The selector's result", result, len(self.task), self.copies.device)


class DrawsWithGroups:
    """Each draw takes ``min_per_group`` from every group first, and then the rest from them all.

    Args:
        selector: It is prepared once for each group, and for the rest at every draw.
        task: The candidates.
        groups: ``[candidates]`` numbers.
        min_per_group: A smaller group gives all that it has.
    """

    def __init__(self, selector: Algorithm, task: Task, groups: Tensor, min_per_group: int) -> None:
        self.selector, self.task, self.min_per_group = selector, task, min_per_group
        self.members = [(groups == group).nonzero()[:, 0] for group in groups.unique()]
        by_count = replace(task, cost=None)
        self.within = [Draws(selector, by_count.subset(members)) for members in self.members]

    def draw(self, budget: float, rng: Generator) -> Tensor:
        task = self.task
        shares = [
            members[draws.draw(min(self.min_per_group, len(members)), rng)]
            for members, draws in zip(self.members, self.within, strict=True)
        ]
        chosen = torch.cat(shares)
        spent = len(chosen) if task.cost is None else float(task.cost[chosen].sum())
        if spent > budget:
            raise ValueError(
                f"min_per_group needs {spent:g} for {len(shares)} groups, "
                f"but only {budget:g} may be spent."
            )
        if spent == budget or len(chosen) == len(task):
            return chosen
        others = skip_over(torch.arange(len(task) - len(chosen), device=chosen.device), chosen)
        if "given" in self.selector.uses:
            task = task.also_given(chosen)
        rest = Draws(self.selector, task.subset(others)).draw(budget - spent, rng)
        return torch.cat([chosen, others[rest]])
