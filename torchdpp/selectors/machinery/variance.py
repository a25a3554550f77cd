"""Gains from the posterior variance of a Gaussian model, which need no labels."""

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.rows import Rows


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


class KernelVariance:
    """I-optimality for a Gaussian process with a dense covariance, which is updated in place.

    Args:
        covariance: ``[candidates, candidates]``.
        masses: ``[candidates]``: how much of the pool each stands for.
        noise: The variance of a label.
    """

    def __init__(self, covariance: Tensor, masses: Tensor, noise: float) -> None:
        self.covariance, self.masses, self.noise = covariance, masses.to(covariance), noise

    def gains(self) -> Tensor:
        reach = torch.cat([part.square() @ self.masses for part in self.covariance.split(128)])
        return reach / (self.covariance.diagonal().clamp(min=0) + self.noise)

    def shortlist(self, candidates: Tensor) -> VarianceShortlist:
        rows = self.covariance[candidates]
        return VarianceShortlist(rows[:, candidates], self.noise, (rows * self.masses) @ rows.T)

    def commit(self, picks: Tensor) -> None:
        rows = self.covariance[picks]
        update = inverse_root(rows[:, picks], self.noise).to(rows) @ rows
        self.covariance.addmm_(update.T, update, alpha=-1)


def inverse_root(covariance: Tensor, noise: float) -> Tensor:
    """W with ``W.T @ W = (covariance + noise)^-1``, even where rounding has left it indefinite."""
    values, vectors = torch.linalg.eigh(covariance.double())
    return (vectors * (values.abs() + noise).rsqrt()).T
