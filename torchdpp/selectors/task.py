"""What a selector is given."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.rows import Rows
from torchdpp.numerics.seeds import Generator


@dataclass(frozen=True)
class Task:
    """Checked candidates. ``cost`` and ``weights`` have one value for each local candidate.

    With ``sites``, the rows are atoms, and each candidate owns so many of them in turn.
    """

    rows: Rows
    given: Tensor | None = None
    cost: Tensor | None = None
    weights: Tensor | None = None
    sites: Tensor | None = None

    def __len__(self) -> int:
        return self.rows.total if self.sites is None else len(self.sites)

    def rows_of(self, candidates: Tensor) -> Tensor:
        if self.sites is None:
            return candidates
        counts = self.sites[candidates]
        offsets = (self.sites.cumsum(0)[candidates] - counts.cumsum(0)).repeat_interleave(counts)
        return offsets + torch.arange(len(offsets), device=offsets.device)

    def subset(self, keep: Tensor) -> "Task":
        cost, weights, sites = (
            None if v is None else v[keep] for v in (self.cost, self.weights, self.sites)
        )
        return Task(self.rows.subset(self.rows_of(keep)), self.given, cost, weights, sites)

    def having(self, chosen: Tensor) -> "Task":
        """With these candidates' rows counted as labelled."""
        rows = self.rows.take(self.rows_of(chosen))
        return replace(self, given=rows if self.given is None else torch.cat([self.given, rows]))


# Takes how much to spend: a count, or a budget if the task has costs.
Draw = Callable[[float, Generator], Tensor]


def first_that_fit(costs: np.ndarray, budget: float) -> np.ndarray:
    """The positions taken by going down the list, and passing over what no longer fits."""
    totals = costs.cumsum()
    count = int(totals.searchsorted(budget, side="right"))
    taken, spent = list(range(count)), float(totals[count - 1]) if count else 0.0
    while len(later := np.flatnonzero(spent + costs[count:] <= budget)):
        count += int(later[0]) + 1
        taken.append(count - 1)
        spent += float(costs[count - 1])
    return np.array(taken, dtype=np.int64)
