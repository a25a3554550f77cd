"""``torchdpp.select``: the checks of its arguments, and the table of methods."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.checks import (
    as_tensor,
    one_of,
    per_row,
    real_number,
    row_indices,
    whole_number,
)
from torchdpp.numerics.pooling import pool_rows
from torchdpp.numerics.rows import Rows, as_given, as_rows, home_device
from torchdpp.numerics.seeds import on_device, skip_over
from torchdpp.selectors import DPP, FPS, Auto, Entropy, Greedy, KMeans, MaxVol, Random, Selector
from torchdpp.selectors.custom import Custom
from torchdpp.selectors.planning import plan, with_groups
from torchdpp.selectors.task import Task

METHODS: dict[str, type[Selector]] = {
    "auto": Auto,
    "dpp": DPP,
    "random": Random,
    "kmeans": KMeans,
    "maxvol": MaxVol,
    "greedy": Greedy,
    "fps": FPS,
    "entropy": Entropy,
}


@torch.no_grad()
def select(
    features: Any,
    k: int | None = None,
    method: Any = "auto",
    seed: int | None = 0,
    *,
    given: Any = None,
    exclude: Any = None,
    budget: float | None = None,
    cost: Any = None,
    weights: Any = None,
    groups: Any = None,
    min_per_group: int = 0,
    sites: Any = None,
    process_group: Any = None,
) -> Tensor:
    """Choose the rows worth labelling.

    Args:
        features: ``[rows, d]``: a tensor on any device, an array or a memory map.
        k: How many. Give this or ``budget``.
        method: A name, a module from ``torchdpp.selectors``, or your own module or function
            ``(features, k)``, which is also passed ``seed``, ``generator`` or ``given``
            if it names them.
        seed: The same seed gives the same rows. ``None`` draws afresh.
        given: ``[n, d]`` rows that are labelled already. Copies of them are chosen last.
        exclude: Rows that are never chosen.
        budget: The most that the chosen rows' ``cost`` may sum to. No row left out still fits.
        cost: ``[rows]``, above zero.
        weights: ``[rows]`` quality scores, for ``dpp``. A row of weight zero is never chosen.
        groups: ``[rows]`` names or numbers.
        min_per_group: So many rows are first chosen within each group.
        sites: ``[frames]`` atom counts. ``features`` and ``given`` then have a row for each atom,
            while the result and all other arguments are by frame.
        process_group: ``features`` is then this rank's shard. Rows are numbered through the ranks
            in order, and every rank gets the same result.

    Returns:
        Distinct int64 rows on the device of ``features``, in order of choice.

    Example:
        >>> sorted(select(torch.tensor([[1.0, 0], [1, 0], [0, 1]]), 2, "dpp", exclude=[0]).tolist())
        [1, 2]
    """
    selector = as_selector(method)
    if (k is None) == (budget is None):
        raise ValueError("Give either k or budget.")
    if (budget is None) != (cost is None):
        raise ValueError("budget and cost go together.")
    if (groups is None) != (whole_number("min_per_group", min_per_group) == 0):
        raise ValueError("groups and min_per_group go together.")
    amount = whole_number("k", k, 1) if budget is None else real_number("budget", budget)
    require(selector, given=given, weights=weights, process_group=process_group)
    if process_group is not None and not (cost is None and groups is None and sites is None):
        raise ValueError("budget, groups and sites need all rows in one process.")

    rows = as_rows(features, group=process_group)
    task = _with_sites(Task(rows, as_given(given, rows)), sites, selector)
    total, local = len(task), task.rows.size if task.sites is None else len(task)
    dropped = row_indices("exclude", [] if exclude is None else exclude, total, rows.device)
    if cost is not None:
        task = replace(task, cost=per_row("cost", cost, local, rows.device, zero=False).detach())
    if weights is not None:
        scores = per_row("weights", weights, local, rows.device, zero=True)
        task = replace(task, weights=scores)
        dropped = torch.cat([dropped, rows.marked(scores == 0)])
    keep: Tensor | slice = slice(None)
    if len(dropped := dropped.unique()):
        numbers = torch.arange(local, device=rows.device)
        keep = numbers[~torch.isin(numbers + rows.offset, dropped)]
        task = task.subset(keep)
    if len(task) < (amount if budget is None else 1):
        after = f" once {len(dropped)} are excluded" if len(dropped) else ""
        raise ValueError(f"k is {k or 1}, but the pool has only {len(task)} rows{after}.")
    if task.cost is not None and float(task.cost.min()) > amount:
        raise ValueError(
            f"budget is {amount:g}, but the cheapest row costs {float(task.cost.min()):g}."
        )

    rng = rows.ranks.generator(seed)
    if groups is None:
        chosen = plan(selector, task)(amount, rng)
    else:
        codes = _group_codes(groups, total, rows.device)[keep]
        chosen = with_groups(selector, task, codes, min_per_group, amount, rng)
    return skip_over(chosen, dropped).to(home_device(features))


def as_selector(method: Any) -> Selector:
    if isinstance(method, type):
        raise ValueError(f"method must be an instance: write {method.__name__}().")
    if not callable(method):
        return METHODS[one_of("method", method, METHODS)]()
    built_in = isinstance(method, Selector) and type(method).forward is Selector.forward
    return method if built_in else Custom(method)


def name_of(selector: Selector) -> str:
    if isinstance(selector, Custom):
        return getattr(selector.function, "__name__", type(selector.function).__name__)
    return next(
        (n for n, kind in METHODS.items() if type(selector) is kind), type(selector).__name__
    )


def require(selector: Selector, **arguments: Any) -> None:
    """Refuse each argument that is not ``None`` and that means nothing to the selector."""
    for name, value in arguments.items():
        if value is not None and name not in selector._takes:
            others = ", ".join(method for method, kind in METHODS.items() if name in kind._takes)
            raise ValueError(
                f"The method {name_of(selector)} cannot use {name}. These can: {others}."
            )


def _with_sites(task: Task, sites: Any, selector: Selector) -> Task:
    if sites is None:
        return task
    counts = as_tensor("sites", sites, task.rows.device)
    if (
        counts.ndim != 1
        or counts.is_floating_point()
        or (counts < 1).any()
        or counts.sum() != task.rows.size
    ):
        raise ValueError(
            f"sites must be atom counts that sum to the {task.rows.size} rows of features."
        )
    if "sites" in selector._takes:
        return replace(task, sites=counts.long())
    pooled = pool_rows(task.rows, counts.cpu().numpy(), "extremes")
    given = None if task.given is None else task.given.repeat(1, 3)
    return Task(replace(Rows.of(pooled), peak=task.rows.peak), given)


def _group_codes(groups: Any, rows: int, device: torch.device) -> Tensor:
    names = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if names.shape != (rows,):
        raise ValueError(f"groups needs one name for each of {rows} rows: {list(names.shape)}.")
    return on_device(np.unique(names.astype(str), return_inverse=True)[1], device)
