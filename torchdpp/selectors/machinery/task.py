"""What a selector is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchdpp.numerics.rows import Rows
from torchdpp.numerics.seeds import Generator


@dataclass(frozen=True)
class Task:
    """The candidates of one selection, checked and on one device. ``len(task)`` counts them.

    Each optional attribute is ``None`` unless the user gave it and the selector ``uses`` it.

    Attributes:
        rows: The features. ``rows.blocks()`` yields a slice and its rows, in bounded memory.
        given: ``[n, d]`` rows that are labelled already.
        cost: ``[candidates]``, above zero.
        weights: ``[candidates]`` quality scores, above zero.
        sites: ``[candidates]`` atom counts. The rows are then atoms, one frame after another.
    """

    rows: Rows
    given: Tensor | None = None
    cost: Tensor | None = None
    weights: Tensor | None = None
    sites: Tensor | None = None

    def __len__(self) -> int:
        return self.rows.total if self.sites is None else len(self.sites)

    def features(self) -> Tensor:
        """``[rows, d]``: a float64 copy of all the features."""
        return self.rows.dense().detach().clone()

    def rows_of(self, candidates: Tensor) -> Tensor:
        """The numbers of the rows that belong to these candidates."""
        if self.sites is None:
            return candidates
        counts = self.sites[candidates]
        offsets = (self.sites.cumsum(0)[candidates] - counts.cumsum(0)).repeat_interleave(counts)
        return offsets + torch.arange(len(offsets), device=offsets.device)

    def subset(self, candidates: Tensor) -> "Task":
        """The same task with only these candidates, which are numbered afresh."""
        return Task(
            self.rows.subset(self.rows_of(candidates)),
            self.given,
            cost=None if self.cost is None else self.cost[candidates],
            weights=None if self.weights is None else self.weights[candidates],
            sites=None if self.sites is None else self.sites[candidates],
        )

    def also_given(self, candidates: Tensor) -> "Task":
        """The same task, with these candidates' rows counted as labelled."""
        rows = self.rows.take(self.rows_of(candidates))
        return replace(self, given=rows if self.given is None else torch.cat([self.given, rows]))


# From a budget and a random generator to distinct candidates, in order of choice. Where the task
# has no cost, every candidate costs one, so the budget is the number of candidates to return.
Draw = Callable[[float, Generator], Tensor]


class Algorithm(Protocol):
    """What the machinery needs of a selector. ``Selector`` explains each part."""

    uses: frozenset[str]

    @property
    def name(self) -> str: ...

    def prepare(self, task: Task) -> Draw: ...
