"""What is added to any selector: exclusions, groups, budgets, and no repeats of labelled rows.

A number of rows is a budget at a cost of one for each.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.checks import (
    Indices,
    Names,
    distinct_indices,
    real_number,
    row_indices,
    whole_number,
)
from torchdpp.numerics.rows import Features, home_device
from torchdpp.numerics.scaling import full_precision, running_sum
from torchdpp.numerics.seeds import (
    Generator,
    child_seed,
    fill_uniformly,
    on_device,
    skip_over,
)
from torchdpp.selectors.machinery.task import Conditions, Draw, Task, make_task


class SmallBudgetError(ValueError):
    """The budget does not pay for the least that a draw must hold."""


class Algorithm(Protocol):
    """What is needed here of a ``Selector``, which cannot be imported because it calls us."""

    uses: frozenset[str]

    @property
    def name(self) -> str: ...

    def prepare(self, task: Task) -> Draw: ...


class Draws:
    """Draws of any size and seed from one task, for which the selector is prepared once.

    Copies of given rows are hidden from the selector. They come last when a count needs them, and
    a budget is never spent on them.

    Args:
        selector: If it does not use sites, it gets each frame's mean, minimum and maximum.
        task: All the candidates.
        exclude: Candidates that are never chosen. Nor are those of weight zero.
        groups: ``[candidates]`` names. The selector is then prepared once for each group, and for
            the rest at every draw.
        min_per_group: So many are first taken from each group, or all that it has.
    """

    @torch.no_grad()
    @full_precision()
    def __init__(
        self,
        selector: Algorithm,
        task: Task,
        exclude: Indices | None = None,
        groups: Names | None = None,
        min_per_group: int = 0,
    ) -> None:
        if task.sites is not None and "sites" not in selector.uses:
            task = task.pooled("extremes")
        numbers = torch.arange(task.numbering.size, device=task.rows.device) + task.numbering.offset
        self._excluded = _excluded(task, exclude)
        self._is_allowed = ~torch.isin(numbers, self._excluded)
        if len(self._excluded):
            task = task.subset(self._is_allowed.nonzero()[:, 0])
        self.selector, self.task, self.min_per_group = selector, task, min_per_group

        self._groups: list[tuple[Tensor, Draws]] = []
        if groups is not None:
            if not task.rows.alone:
                raise ValueError("groups need all rows in one process.")
            _, codes = np.unique(group_names(groups, len(numbers)), return_inverse=True)
            group_of = on_device(codes, task.rows.device)[self._is_allowed]
            by_count = replace(task, cost=None)
            for group in group_of.unique():
                members = (group_of == group).nonzero()[:, 0]
                self._groups.append((members, Draws(selector, by_count.subset(members))))

    def __len__(self) -> int:
        """The number of candidates that can be chosen."""
        return len(self.task)

    @torch.no_grad()
    @full_precision()
    def prepare(self) -> None:
        """Do the shared work now, and not within the first draw."""
        if self._related_and_others is not None:
            self._related_and_others[0].prepare()
        elif not self._groups and len(self._offered):
            _ = self._prepared

    @torch.no_grad()
    @full_precision()
    def draw(self, budget: float, seed: int | None) -> Tensor:
        """Spend ``budget``, which is a number of rows if the task has no cost."""
        cost = self.task.all_costs
        k = int(budget) if cost is None else 1
        if k > len(self):
            after = f" once {len(self._excluded)} are excluded" if len(self._excluded) else ""
            raise ValueError(f"k is {k}, but the pool has only {len(self)} rows{after}.")
        if cost is not None and float(cost.min()) > budget:
            raise SmallBudgetError(
                f"budget is {budget:g}, but the cheapest row costs {float(cost.min()):g}."
            )
        return self._draw(budget, self.task.rows.ranks.generator(seed))

    @torch.no_grad()
    @full_precision()
    def inclusion_probabilities(self, k: int) -> Tensor | None:
        """``[rows]``: each row's chance of being in a draw, or ``None`` if that is not known."""
        if self._groups or self.task.cost is not None or not self.task.rows.alone:
            return None
        if self._related_and_others is not None:
            return None
        if len(self._copies) or not hasattr(self._prepared, "inclusion_probabilities"):
            return None
        chances = self.task.rows.zeros(len(self._is_allowed))
        chances[self._is_allowed] = self._prepared.inclusion_probabilities(k)
        return chances

    @cached_property
    def _is_copy(self) -> Tensor:
        return self.task.repeats_given()

    @cached_property
    def _copies(self) -> Tensor:
        return self.task.numbering.marked(self._is_copy)

    @cached_property
    def _offered(self) -> Task:
        """The task without the copies."""
        return (
            self.task.subset((~self._is_copy).nonzero()[:, 0]) if len(self._copies) else self.task
        )

    @cached_property
    def _related_and_others(self) -> tuple["Draws", "Draws"] | None:
        """Draws among the candidates that share an element with the target, and among the rest."""
        if self.task.is_related is None:
            return None
        is_first = self.task.is_related & ~self._is_copy
        related, others = map(self.task.numbering.marked, (is_first, ~is_first))
        if len(related) == 0 or len(others) == 0:
            return None
        task = replace(self.task, is_related=None)
        return Draws(self.selector, task, others), Draws(self.selector, task, related)

    @cached_property
    def _prepared(self) -> Draw:
        """The selector's own draw."""
        task = self._offered if "cost" in self.selector.uses else replace(self._offered, cost=None)
        return self.selector.prepare(task)

    def _draw(self, budget: float, rng: Generator) -> Tensor:
        if self._groups:
            chosen = self._draw_by_groups(budget, rng)
        elif self._related_and_others is not None:
            chosen = self._draw_in_turn(*self._related_and_others, budget, rng)
        elif (cost := self._offered.all_costs) is not None:
            chosen = self.task.rows.ranks.first(self._spend(budget, cost, rng))
            chosen = skip_over(chosen, self._copies)
        else:
            chosen = skip_over(self._take(min(int(budget), len(self._offered)), rng), self._copies)
            chosen = torch.cat([chosen, self._copies[: int(budget) - len(chosen)]])
        return skip_over(chosen, self._excluded)

    def _draw_in_turn(
        self, first: "Draws", second: "Draws", budget: float, rng: Generator
    ) -> Tensor:
        """The second gets only what the first cannot spend."""
        chosen, cost = first._draw(budget, rng), self.task.all_costs
        spent = len(chosen) if cost is None else float(cost[chosen].sum())
        rng = self.task.rows.ranks.generator(child_seed(rng))  # The ranks' may have come apart.
        return torch.cat([chosen, second._draw(budget - spent, rng)])

    def _draw_by_groups(self, budget: float, rng: Generator) -> Tensor:
        """Each group's share first, and then the rest from them all."""
        task = self.task
        shares = [
            members[within._draw(min(self.min_per_group, len(members)), rng)]
            for members, within in self._groups
        ]
        chosen = torch.cat(shares)
        spent = len(chosen) if task.cost is None else float(task.cost[chosen].sum())
        if spent > budget:
            raise SmallBudgetError(
                f"min_per_group needs {spent:g} for {len(shares)} groups, "
                f"but only {budget:g} may be spent."
            )
        if spent == budget or len(chosen) == len(task):
            return chosen
        if "given" in self.selector.uses:
            task = task.also_given(chosen)
        rest = Draws(self.selector, task, exclude=chosen)._draw(budget - spent, rng)
        return torch.cat([chosen, rest])

    def _take(self, k: int, rng: Generator) -> Tensor:
        if k == 0:
            return self._copies[:0]
        chosen = self._ask_selector(k, rng)
        if len(chosen) != k:
            raise ValueError(f"The selector returned {len(chosen)} rows, not {k}.")
        return chosen

    def _spend(self, budget: float, cost: Tensor, rng: Generator) -> Tensor:
        if len(cost) == 0 or float(cost.min()) > budget:
            return self._copies[:0]
        if "cost" in self.selector.uses:
            chosen = self._ask_selector(budget, rng)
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

    def _ask_selector(self, budget: float, rng: Generator) -> Tensor:
        result, device = self._prepared(budget, rng), self.task.rows.device
        return distinct_indices("The selector's result", result, len(self._offered), device)


def draw_once(
    selector: Algorithm,
    features: Features,
    k: int | None,
    budget: float | None,
    seed: int | None,
    conditions: Conditions,
) -> Tensor:
    """What ``select`` does, once it has a selector."""
    to_spend = budget_of(k, budget, conditions.get("cost"))
    _check_together(selector, conditions)
    task = make_task(features, conditions)
    exclude, groups = conditions.get("exclude"), conditions.get("groups")
    draws = Draws(selector, task, exclude, groups, conditions.get("min_per_group", 0))
    return draws.draw(to_spend, seed).to(home_device(features))


def budget_of(k: int | None, budget: float | None, cost: object) -> float:
    """What a draw may spend."""
    if k is not None and budget is None:
        to_spend: float = whole_number("k", k, 1)
    elif k is None and budget is not None:
        to_spend = real_number("budget", budget)
    else:
        raise ValueError("Give either k or budget.")
    if (budget is None) != (cost is None):
        raise ValueError("budget and cost go together.")
    return to_spend


def those_that_fit(order: Tensor, cost: Tensor, budget: float) -> Tensor:
    """Go down ``order``, take each candidate that still fits, and pass over the others."""
    ordered_cost = cost[order].cpu().numpy()
    totals = ordered_cost.cumsum()
    place = int(totals.searchsorted(budget, side="right"))
    taken = list(range(place))
    spent = float(totals[place - 1]) if place else 0.0
    while True:
        fitting = np.flatnonzero(spent + ordered_cost[place:] <= budget)
        if len(fitting) == 0:
            return order[on_device(np.array(taken, dtype=np.int64), order.device)]
        place += int(fitting[0])
        taken.append(place)
        spent += float(ordered_cost[place])
        place += 1


def expected_picks(budget: float, cost: Tensor | None) -> int:
    """About how many picks a budget pays for, given that cheap candidates are favoured."""
    if cost is None:
        return int(budget)
    most = int((running_sum(cost.sort().values) <= budget).sum())
    return max(int(min(budget * float((1 / cost).mean()), most)), 1)


def group_names(groups: Names, rows: int) -> np.ndarray:
    """``[rows]``: each row's group, as text."""
    names = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if names.shape != (rows,):
        raise ValueError(f"groups needs one name for each of {rows} rows: {list(names.shape)}.")
    return names.astype(str)


def refuse_unused(
    selector: Algorithm, arguments: Mapping[str, object], alternatives: Iterable[Algorithm] = ()
) -> None:
    """Refuse each argument that would mean nothing to the selector, and name those it suits."""
    for argument in ("given", "target", "weights", "process_group"):
        if arguments.get(argument) is not None and argument not in selector.uses:
            able = ", ".join(other.name for other in alternatives if argument in other.uses)
            advice = f" These can: {able}." if able else ""
            raise ValueError(f"The method {selector.name} cannot use {argument}.{advice}")


def _check_together(selector: Algorithm, conditions: Conditions) -> None:
    if unknown := set(conditions) - set(Conditions.__annotations__):
        raise TypeError(f"Unexpected keyword argument {min(unknown)!r}.")
    present = {name for name, value in conditions.items() if value is not None}
    min_per_group = whole_number("min_per_group", conditions.get("min_per_group", 0))
    if ("groups" in present) != (min_per_group > 0):
        raise ValueError("groups and min_per_group go together.")
    if "sites" not in present and present & {"given_sites", "site_weights"}:
        raise ValueError("given_sites and site_weights need sites.")
    refuse_unused(selector, conditions)


def _excluded(task: Task, exclude: Indices | None) -> Tensor:
    """The candidates that are excluded or have a weight of zero, in ascending order."""
    numbers = row_indices(
        "exclude", [] if exclude is None else exclude, len(task), task.rows.device
    )
    if task.weights is not None:
        numbers = torch.cat([numbers, task.numbering.marked(task.weights == 0)])
    return numbers.unique()
