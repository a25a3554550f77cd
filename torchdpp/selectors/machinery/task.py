"""What a selector is given, and how that is made from the arguments of ``select``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypedDict

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchdpp.numerics.checks import Indices, Names, Numbers, as_tensor, per_row
from torchdpp.numerics.rows import Features, Rows, as_given, as_rows, by_frame, pool_rows
from torchdpp.numerics.scaling import column_peaks
from torchdpp.numerics.seeds import Generator, generator, on_device


@dataclass(frozen=True)
class Target:
    """What a choice is to teach about, in place of the candidates themselves.

    Attributes:
        rows: ``[n, d]``, with the candidates' columns.
        sites: ``[frames]`` atom counts, if the rows are atoms.
        site_weights: ``[n]``, with ``sites``: the likely size of the force on each atom.
    """

    rows: Tensor
    sites: Tensor | None = None
    site_weights: Tensor | None = None

    def pooled(self, reduce: str) -> "Target":
        assert self.sites is not None
        return Target(pool_rows(Rows.of(self.rows), self.sites.cpu().numpy(), reduce).dense())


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
        given_sites: The same for ``given``, if its frames are known.
        site_weights: ``[rows]``, with ``sites``: the likely size of the force on each atom.
        is_copy: ``[candidates]``: which are known to repeat a given frame, though their rows may
            differ. They are taken out before a selector sees the task.
        target: Other frames, about which the picks should teach the most.
        is_related: ``[candidates]``: which share an element with the target. A selector sees
            those first, and the others only if there is budget left.

    Across ranks, each has all of ``given`` and ``target``, and of the rest only what belongs to its
    own rows.
    """

    rows: Rows
    given: Tensor | None = None
    cost: Tensor | None = None
    weights: Tensor | None = None
    sites: Tensor | None = None
    given_sites: Tensor | None = None
    site_weights: Tensor | None = None
    is_copy: Tensor | None = None
    target: Target | None = None
    is_related: Tensor | None = None

    def __len__(self) -> int:
        return self.numbering.total

    @cached_property
    def numbering(self) -> Rows:
        """A row for each candidate, which says how they are numbered through the ranks."""
        if self.sites is None:
            return self.rows
        return Rows.of(self.sites[:, None]).shared_by(self.rows.ranks)

    @cached_property
    def all_costs(self) -> Tensor | None:
        """``cost``, of all ranks' candidates."""
        return None if self.cost is None else self.rows.ranks.concatenate(self.cost)

    def features(self) -> Tensor:
        """``[rows, d]``: a float64 copy of all the features."""
        return self.rows.dense().detach().clone()

    def other_rows(self) -> Tensor | None:
        """The rows that are not the candidates': the given ones, and then the target's."""
        if self.target is None:
            return self.given
        return self.target.rows if self.given is None else torch.cat([self.given, self.target.rows])

    def rows_of(self, candidates: Tensor) -> Tensor:
        """The numbers of the rows that belong to these candidates."""
        if self.sites is None:
            return candidates
        counts = self.sites[candidates]
        offsets = (self.sites.cumsum(0)[candidates] - counts.cumsum(0)).repeat_interleave(counts)
        return offsets + torch.arange(len(offsets), device=offsets.device)

    def repeats_given(self) -> Tensor:
        """Which of this rank's candidates repeat a given one. A frame does if each site does."""
        if self.given is None:
            return torch.zeros(self.numbering.size, dtype=torch.bool, device=self.rows.device)
        is_copy = _equals_a_given_row(self.rows, self.given)
        if self.sites is not None:
            is_copy = by_frame(is_copy.float(), "min", self.sites) > 0
        return is_copy if self.is_copy is None else is_copy | self.is_copy

    def subset(self, candidates: Tensor) -> "Task":
        """The same task with only these candidates, which are numbered afresh."""
        rows = self.rows_of(candidates)
        return replace(
            self,
            rows=self.rows.subset(rows),
            cost=None if self.cost is None else self.cost[candidates],
            weights=None if self.weights is None else self.weights[candidates],
            sites=None if self.sites is None else self.sites[candidates],
            site_weights=None if self.site_weights is None else self.site_weights[rows],
            is_copy=None if self.is_copy is None else self.is_copy[candidates],
            is_related=None if self.is_related is None else self.is_related[candidates],
        )

    def also_given(self, candidates: Tensor) -> "Task":
        """The same task, with these candidates' rows counted as labelled."""
        rows = self.rows.take(self.rows_of(candidates))
        counts = None if self.sites is None else self.sites[candidates]
        if self.given is None:
            return replace(self, given=rows, given_sites=counts)
        if counts is not None:
            counts = torch.cat([self._given_counts(), counts])
        return replace(self, given=torch.cat([self.given, rows]), given_sites=counts)

    def pooled(self, reduce: str) -> "Task":
        """The same task with one row for each frame: ``"mean"`` or ``"extremes"`` of its sites."""
        assert self.sites is not None
        frames = pool_rows(self.rows, self.sites.cpu().numpy(), reduce)
        frames = replace(frames.shared_by(self.rows.ranks), peak=self.rows.peak)
        given = None
        if self.given is not None:
            given = pool_rows(
                Rows.of(self.given), self._given_counts().cpu().numpy(), reduce
            ).dense()
        target = None if self.target is None else self.target.pooled(reduce)
        return replace(
            self,
            rows=frames,
            given=given,
            target=target,
            sites=None,
            given_sites=None,
            site_weights=None,
        )

    def _given_counts(self) -> Tensor:
        """A given row whose frame is not known counts as a frame of one atom."""
        assert self.given is not None
        if self.given_sites is not None:
            return self.given_sites
        return torch.ones(len(self.given), dtype=torch.long, device=self.given.device)


def _equals_a_given_row(rows: Rows, given: Tensor) -> Tensor:
    """``[local rows]``: whether each row equals one of ``given``, to rounding."""
    peaks = column_peaks(rows)
    direction = generator(0).normal(size=rows.width) / rows.width**0.5
    probe = on_device(direction, rows.device) / peaks
    projections, order = (given @ probe).sort()

    def matches(block: Tensor) -> Tensor:
        # Equal rows have equal projections, so only the two nearest projections need a look.
        above = torch.searchsorted(projections, block @ probe)
        row_sizes = block.abs().amax(dim=1, keepdim=True).minimum(1e4 * peaks)
        tolerance = 1e-7 * block.abs() + 1e-12 * row_sizes
        found = torch.zeros_like(above, dtype=torch.bool)
        for place in (above - 1, above):
            neighbours = given[order[place.clamp(0, len(given) - 1)]]
            found |= ((block - neighbours).abs() <= tolerance).all(dim=1)
        return found

    return rows.collect(matches)


# From a budget and a random generator to distinct candidates, in order of choice. Where the task
# has no cost, every candidate costs one, so the budget is the number of candidates to return.
Draw = Callable[[float, Generator], Tensor]


class Conditions(TypedDict, total=False):
    """The keyword arguments of :func:`torchdpp.select` that say what is chosen from."""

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


def make_task(features: Features, conditions: Conditions) -> Task:
    """Check a user's arguments. Across ranks, a fault on one of them is raised on all."""
    rows, problem = as_rows(features, group=conditions.get("process_group")), None
    try:
        task = _checked_task(rows, conditions)
    except ValueError as error:
        problem = str(error)
    rows.ranks.raise_together(problem)
    return task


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
