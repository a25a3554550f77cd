"""Spending a budget on a list of candidates."""

import numpy as np
from torch import Tensor

from torchdpp.numerics.devices import running_sum
from torchdpp.numerics.seeds import on_device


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
