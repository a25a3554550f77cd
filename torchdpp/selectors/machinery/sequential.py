"""Greedy selection, and its gains from the variance of a Gaussian model, which need no labels.

The picks are made in blocks: the host picks from a shortlist, and one product updates the pool.
"""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.rows import Rows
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
    taken: Tensor | None = None,
    length: int = SHORTLIST,
) -> Tensor:
    """Pick by gain for cost until nothing more fits into ``budget``.

    Where gains only fall, a shortlisted candidate that still beats the best one left off the list
    is the best of all, so this is exactly the plain greedy order.

    Args:
        criterion: It is left with the last block of picks uncommitted.
        budget: A number of picks if ``cost`` is ``None``.
        cost: ``[candidates]``.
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
        bar = best[count] if count < len(best) else -1.0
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


def choose_after_the_first(
    criterion: Criterion, gains: Tensor, budget: float, cost: Tensor | None, length: int = SHORTLIST
) -> Tensor:
    """For a criterion that means nothing before a pick. The first goes by ``gains`` for cost."""
    cost = torch.ones_like(gains, dtype=torch.float64) if cost is None else cost
    first = (gains / cost).where(cost <= budget, -1.0).argmax()[None]
    criterion.commit(first)
    left = budget - float(cost[first])
    return torch.cat([first, choose_greedily(criterion, left, cost, taken=first, length=length)])


class VarianceShortlist:
    """Conditions a few candidates' covariance on picks among them.

    Args:
        covariance: ``[n, n]``.
        noise: The variance of a label.
        overlap: For I-optimality, ``[n, n]`` inner products of the candidates' covariances with the
            pool. Without it the gain is the variance itself, as in D-optimality.
    """

    def __init__(self, covariance: Tensor, noise: float, overlap: Tensor | None = None) -> None:
        parts = [covariance] if overlap is None else [covariance, overlap]
        self.matrices, self.noise = torch.stack(parts).double().cpu().numpy(), noise
        self.diagonals = self.matrices.diagonal(axis1=1, axis2=2).copy()
        # Updates are kept as factors: covariance -= u g^T, and overlap -= u h^T + h u^T.
        self.u, self.g, self.h = np.empty((3, *covariance.shape))
        self.count = 0

    def gains(self) -> np.ndarray:
        if len(self.diagonals) == 1:
            return self.diagonals[0]
        return self.diagonals[1] / (self.diagonals[0].clip(min=0) + self.noise)

    def take(self, at: int) -> None:
        u, g, h = (factor[: self.count] for factor in (self.u, self.g, self.h))
        row = self.matrices[0, at] - u[:, at] @ g
        step = row / (max(row[at], 0) + self.noise)
        self.u[self.count], self.g[self.count] = step, row
        self.diagonals[0] -= step * row
        if len(self.diagonals) > 1:
            row = self.matrices[1, at] - u[:, at] @ h - h[:, at] @ u
            self.h[self.count] = row - row[at] / 2 * step
            self.diagonals[1] -= 2 * step * self.h[self.count]
        self.count += 1


class LinearVariance:
    """A linear model on whitened rows, with a unit normal prior on its coefficients.

    Args:
        rows: ``[candidates, rank]``.
        noise: The variance of a label.
        given: ``[n, rank]`` rows that have labels already.
        integrated: The gain is the fall of the pool's summed variance, not the row's own variance.
    """

    def __init__(self, rows: Rows, noise: float, given: Tensor | None, integrated: bool) -> None:
        self.rows, self.noise, self.integrated = rows, noise, integrated
        self.covariance = torch.eye(rows.width, dtype=torch.float64, device=rows.device)
        if given is not None:
            self.covariance = torch.linalg.inv(self.covariance + given.T @ given / noise)

        def moments(block: Tensor) -> Tensor:
            spread = block if given is None else block @ self.covariance
            return torch.stack([(spread * block).sum(dim=1), spread.square().sum(dim=1)], dim=1)

        self.moments = rows.collect(moments)

    def gains(self) -> Tensor:
        variance = self.moments[:, 0].clamp(min=0)
        return self.moments[:, 1] / (variance + self.noise) if self.integrated else variance

    def shortlist(self, candidates: Tensor) -> VarianceShortlist:
        rows = self.rows.read(candidates)
        spread = rows @ self.covariance
        return VarianceShortlist(
            spread @ rows.T, self.noise, spread @ spread.T if self.integrated else None
        )

    def commit(self, picks: Tensor) -> None:
        rows = self.rows.read(picks)
        spread = rows @ self.covariance
        update = spread.T @ inverse_root(spread @ rows.T, self.noise).T
        pulled = 2 * self.covariance @ update - update @ (update.T @ update)
        for span, block in self.rows.blocks():
            along = block @ update
            self.moments[span, 0] -= along.square().sum(dim=1)
            if self.integrated:
                self.moments[span, 1] -= (along * (block @ pulled)).sum(dim=1)
        self.covariance -= update @ update.T


def inverse_root(covariance: Tensor, noise: float) -> Tensor:
    """W with ``W.T @ W = (covariance + noise)^-1``, even where rounding has left it indefinite."""
    values, vectors = torch.linalg.eigh(covariance.double())
    return (vectors * (values.abs() + noise).rsqrt()).T
