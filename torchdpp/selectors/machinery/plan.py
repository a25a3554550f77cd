"""From a user's arguments to a checked task, and from a selector's picks back to row numbers."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchdpp.numerics.array_types import Indices, Names, Numbers
from torchdpp.numerics.checks import as_tensor, per_row, real_number, row_indices, whole_number
from torchdpp.numerics.devices import full_precision
from torchdpp.numerics.rows import Features, Rows, as_given, as_rows, home_device
from torchdpp.numerics.seeds import on_device, skip_over
from torchdpp.selectors.machinery.drawing import Draws, DrawsWithGroups
from torchdpp.selectors.machinery.task import Algorithm, Task


class Conditions(TypedDict, total=False):
    """The keyword arguments of :func:`torchdpp.select` that all draws of a plan share."""

    given: Features | None
    exclude: Indices | None
    cost: Numbers | None
    weights: Numbers | None
    groups: Names | None
    min_per_group: int
    sites: Indices | None
    given_sites: Indices | None
    site_weights: Numbers | None
    process_group: ProcessGroup | None


class Plan:
    """A selector and its candidates. Draws of any size and seed share the prepared work."""

    @torch.no_grad()
    @full_precision()
    def __init__(
        self, selector: Algorithm, features: Features, **conditions: Unpack[Conditions]
    ) -> None:
        _check_together(selector, conditions)
        rows = as_rows(features, group=conditions.get("process_group"))
        task = _make_task(selector, rows, conditions)
        self._home = home_device(features)
        self._left_out = _left_out(task, conditions.get("exclude"))
        self._kept = torch.arange(task.numbering.size, device=rows.device)
        self._total = len(task)
        if len(self._left_out):
            self._kept = self._kept[~torch.isin(self._kept + task.numbering.offset, self._left_out)]
            task = task.subset(self._kept)
        self._task = task

        groups = conditions.get("groups")
        self._draws: Draws | DrawsWithGroups
        if groups is None:
            self._draws = Draws(selector, task)
        else:
            _, codes = np.unique(group_names(groups, self._total), return_inverse=True)
            numbers = on_device(codes, rows.device)[self._kept]
            self._draws = DrawsWithGroups(selector, task, numbers, conditions["min_per_group"])

    def __len__(self) -> int:
        """The number of candidates that can be chosen."""
        return len(self._task)

    @torch.no_grad()
    @full_precision()
    def prepare(self) -> None:
        """Do the shared work now, and not within the first draw."""
        if isinstance(self._draws, Draws) and len(self._draws.task):
            _ = self._draws.prepared

    @torch.no_grad()
    @full_precision()
    def draw(self, budget: float, seed: int | None) -> Tensor:
        """Spend ``budget``, which is a number of rows if the plan has no cost."""
        cost = self._task.all_costs
        k = int(budget) if cost is None else 1
        if k > len(self):
            after = f" once {len(self._left_out)} are excluded" if len(self._left_out) else ""
            raise ValueError(f"k is {k}, but the pool has only {len(self)} rows{after}.")
        if cost is not None and float(cost.min()) > budget:
            raise ValueError(
                f"budget is {budget:g}, but the cheapest row costs {float(cost.min()):g}."
            )
        chosen = self._draws.draw(budget, self._task.rows.ranks.generator(seed))
        return skip_over(chosen, self._left_out).to(self._home)

    @torch.no_grad()
    @full_precision()
    def inclusion_probabilities(self, k: int) -> Tensor | None:
        """``[rows]``: each row's chance of being in a draw, or ``None`` if that is not known."""
        draws = self._draws
        if not isinstance(draws, Draws) or len(draws.copies):
            return None
        if self._task.cost is not None or not self._task.rows.alone:
            return None
        exact = getattr(draws.prepared, "inclusion_probabilities", None)
        if exact is None:
            return None
        chances = self._task.rows.zeros(self._total)
        chances[self._kept] = exact(k)
        return chances


def budget_of(k: int | None, budget: float | None) -> float:
    """What a draw may spend. A number of rows is a budget at a cost of one for each."""
    if k is not None and budget is None:
        return whole_number("k", k, 1)
    if k is None and budget is not None:
        return real_number("budget", budget)
    raise ValueError("Give either k or budget.")


def draw_once(
    selector: Algorithm,
    features: Features,
    k: int | None,
    budget: float | None,
    seed: int | None,
    conditions: Conditions,
) -> Tensor:
    to_spend = budget_of(k, budget)
    if (budget is None) != (conditions.get("cost") is None):
        raise ValueError("budget and cost go together.")
    return Plan(selector, features, **conditions).draw(to_spend, seed)


def refuse_unused(
    selector: Algorithm, arguments: Mapping[str, object], alternatives: Iterable[Algorithm] = ()
) -> None:
    """Refuse each argument that would mean nothing to the selector, and name those it suits."""
    for argument in ("given", "weights", "process_group"):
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
    if "process_group" in present and "groups" in present:
        raise ValueError("groups need all rows in one process.")


def _make_task(selector: Algorithm, rows: Rows, conditions: Conditions) -> Task:
    problem = None
    try:
        task = _checked_task(rows, conditions)
    except ValueError as error:
        problem = str(error)
    rows.ranks.raise_together(problem)
    return task if task.sites is None or "sites" in selector.uses else task.pooled("extremes")


def _checked_task(rows: Rows, conditions: Conditions) -> Task:
    task, sites = Task(rows, as_given(conditions.get("given"), rows)), conditions.get("sites")
    if sites is not None:
        task = _with_sites(task, sites, conditions)
    count = rows.size if task.sites is None else len(task.sites)
    if (cost := conditions.get("cost")) is not None:
        task = replace(task, cost=per_row("cost", cost, count, rows.device, zero=False).detach())
    if (weights := conditions.get("weights")) is not None:
        task = replace(task, weights=per_row("weights", weights, count, rows.device, zero=True))
    return task


def _with_sites(task: Task, sites: Indices, conditions: Conditions) -> Task:
    rows, given_sites = task.rows, conditions.get("given_sites")
    task = replace(task, sites=_atom_counts("sites", sites, rows.size, rows.device))
    if given_sites is not None and task.given is not None:
        counts = _atom_counts("given_sites", given_sites, len(task.given), rows.device)
        task = replace(task, given_sites=counts)
    site_weights = conditions.get("site_weights")
    if site_weights is not None:
        checked = per_row("site_weights", site_weights, rows.size, rows.device, zero=True)
        task = replace(task, site_weights=checked.detach())
    return task


def _atom_counts(name: str, sites: Indices, rows: int, device: torch.device) -> Tensor:
    counts = as_tensor(name, sites, device)
    whole = counts.ndim == 1 and not (counts.is_floating_point() and len(counts))
    if not whole or (counts < 1).any() or counts.sum() != rows:
        raise ValueError(f"{name} must be atom counts that sum to the {rows} rows of its features.")
    return counts.long()


def _left_out(task: Task, exclude: Indices | None) -> Tensor:
    """The candidates that are excluded or have a weight of zero, in ascending order."""
    numbers = row_indices(
        "exclude", [] if exclude is None else exclude, len(task), task.rows.device
    )
    if task.weights is not None:
        numbers = torch.cat([numbers, task.numbering.marked(task.weights == 0)])
    return numbers.unique()


def group_names(groups: Names, rows: int) -> np.ndarray:
    """``[rows]``: each row's group, as text."""
    names = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if names.shape != (rows,):
        raise ValueError(f"groups needs one name for each of {rows} rows: {list(names.shape)}.")
    return names.astype(str)
