"""Elementary symmetric polynomials of eigenvalues, in logarithms. These live on the host."""

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.seeds import Generator


class SymmetricPolynomials:
    """``log e_t`` of every prefix of the eigenvalues, extended as higher orders are asked for."""

    def __init__(self, log_eigenvalues: np.ndarray) -> None:
        self.logs = log_eigenvalues
        self._rows = [np.zeros(len(log_eigenvalues) + 1)]

    def table(self, order: int) -> list[np.ndarray]:
        """``table[t][n] = log e_t(first n eigenvalues)``, for t up to ``order``."""
        while len(self._rows) <= order:
            row = np.full(len(self.logs) + 1, -np.inf)
            first = len(self._rows) - 1
            np.logaddexp.accumulate(
                self.logs[first:] + self._rows[-1][first:-1], out=row[first + 1 :]
            )
            self._rows.append(row)
        return self._rows[: order + 1]

    def totals(self, order: int) -> np.ndarray:
        """``[order + 1]``: ``log e_t`` of all the eigenvalues."""
        return np.array([row[-1] for row in self.table(order)])

    def draw(self, count: int, rng: Generator) -> np.ndarray:
        """``count`` eigenvalues' indices, ascending, with probability as their product."""
        chosen = np.empty(count, dtype=np.int64)
        table, limit = self.table(count), len(self.logs)
        for order, gap in zip(range(count, 0, -1), rng.exponential(size=count), strict=True):
            # A row is the distribution function of the highest index chosen.
            row = table[order]
            limit = min(int(row.searchsorted(row[limit] - gap)), limit) - 1
            chosen[order - 1] = limit
        return chosen

    def shares(self, log_weights: np.ndarray) -> np.ndarray:
        """For each n, the sum over subsets J that hold n of ``weight[|J|] * prod(eigenvalues)``."""
        order = len(log_weights) - 1
        shares = np.zeros(len(self.logs))
        if order:
            before = np.array(self.table(order - 1)).T
            after = log_weights.copy()
            for n in reversed(range(len(self.logs))):
                shares[n] = np.exp(self.logs[n] + before[n] + after[1:]).sum()
                after[:-1] = np.logaddexp(after[:-1], self.logs[n] + after[1:])
        return shares


def log_weighted_sum(log_eigenvalues: Tensor, log_weights: Tensor) -> Tensor:
    """``log sum_t weight[t] * e_t(eigenvalues)``, differentiable in the eigenvalues."""
    row = log_eigenvalues.new_zeros(len(log_eigenvalues) + 1)
    totals = [row[-1]]
    for order in range(1, len(log_weights)):
        # Prefixes too short for this order are left out: -inf would give NaN gradients.
        row = (log_eigenvalues[order - 1 :] + row[:-1]).logcumsumexp(0)
        totals.append(row[-1])
    return (torch.stack(totals) + log_weights).logsumexp(0)
