"""Greedy selection in blocks: the host picks from a shortlist, and one product updates the pool."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.seeds import on_device

SHORTLIST = 256


class Shortlist(Protocol):
    """A criterion on a few candidates, on the host."""

    def gains(self) -> np.ndarray: ...
    def take(self, at: int) -> None: ...


class Criterion(Protocol):
    def gains(self) -> Tensor:
        """``[candidates]``, none below zero."""

    def shortlist(self, candidates: Tensor) -> Shortlist: ...
    def commit(self, picks: Tensor) -> None: ...


def choose_greedily(
    criterion: Criterion,
    budget: float,
    cost: Tensor | None,
    *,
    slack: float = 1.0,
    taken: Tensor | None = None,
    length: int = SHORTLIST,
) -> Tensor:
    """Pick by gain for cost until nothing more fits into ``budget``.

    Where gains only fall, a shortlisted candidate that still beats the best one left off the list
    is the best of all, so with ``slack`` at one this is exactly the plain greedy order.

    Args:
        criterion: It is left with the last block of picks uncommitted.
        budget: A number of picks if ``cost`` is ``None``.
        cost: ``[candidates]``.
        slack: The share of that best outside gain down to which a shortlist is used.
        taken: Candidates that are not to be picked.
        length: The number of candidates on a shortlist.
    """
    gains = criterion.gains()
    cost = torch.ones_like(gains, dtype=torch.float64) if cost is None else cost
    open_cost = cost.clone()  # infinite once a candidate is taken
    if taken is not None:
        open_cost[taken] = torch.inf
    chosen, spent = [torch.zeros(0, dtype=torch.long, device=gains.device)], 0.0
    while len(open_cost):
        scores = (gains.nan_to_num(0.0).clamp(min=0) / cost).where(
            spent + open_cost <= budget, -1.0
        )
        best, top = scores.topk(min(length + 1, len(scores)))
        best, listed_cost = torch.stack([best, open_cost[top]]).cpu().numpy()
        count = min(int((best >= 0).sum()), length)
        if count == 0:
            break
        bar = slack * best[count] if count < len(best) else -1.0
        shortlist, listed_cost = criterion.shortlist(top[:count]), listed_cost[:count]
        picks: list[int] = []
        while spent + listed_cost.min() <= budget:
            fits = spent + listed_cost <= budget
            local = np.where(fits, np.nan_to_num(shortlist.gains()).clip(min=0) / listed_cost, -1.0)
            at = int(local.argmax())
            if picks and local[at] < bar:
                break
            picks.append(at)
            spent += float(listed_cost[at])
            listed_cost[at] = np.inf
            shortlist.take(at)
        chosen.append(top[on_device(np.array(picks), top.device)])
        open_cost[chosen[-1]] = torch.inf
        if spent + float(open_cost.min()) > budget:
            break
        criterion.commit(chosen[-1])
        gains = criterion.gains()
    return torch.cat(chosen)
