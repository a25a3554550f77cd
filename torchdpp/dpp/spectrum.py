"""What a DPP's eigenvalues decide: normalisers, and which eigenvectors a draw uses."""

import math

import numpy as np

from torchdpp.numerics.polynomials import SymmetricPolynomials
from torchdpp.numerics.seeds import Generator


class Spectrum:
    """The spectrum of ``L = U diag(eigenvalues) U^T + ridge * I`` on ``items`` rows.

    A draw is a projection DPP on some of the eigenvectors, filled up uniformly. A ridge of zero is
    held as one so small that it only matters where every determinant would vanish.
    """

    def __init__(self, log_eigenvalues: np.ndarray, log_ridge: float, items: int) -> None:
        self.logs, self.log_ridge, self.items = log_eigenvalues, log_ridge, items
        self.polynomials = SymmetricPolynomials(log_eigenvalues)
        self._mixtures: dict[int, tuple[np.ndarray, float]] = {}

    def log_fill_weights(self, k: int) -> np.ndarray:
        """``log(ridge^(k - t) * C(items - t, k - t))``, for t eigenvectors from 0 up."""
        used = np.arange(min(k, len(self.logs)) + 1)
        first = math.lgamma(self.items + 1) - math.lgamma(k + 1) - math.lgamma(self.items - k + 1)
        steps = np.log(k - used[:-1]) - np.log(self.items - used[:-1])
        return first + np.concatenate([[0.0], steps.cumsum()]) + (k - used) * self.log_ridge

    def mixture(self, k: int) -> tuple[np.ndarray, float]:
        """The probability that a k-DPP uses t eigenvectors, and ``log e_k(L)``."""
        if k not in self._mixtures:
            weights = self.log_fill_weights(k)
            weights += self.polynomials.totals(len(weights) - 1)
            total = float(np.logaddexp.reduce(weights))
            chances = np.exp(weights - total)
            self._mixtures[k] = chances / chances.sum(), total
        return self._mixtures[k]

    def chances(self) -> tuple[np.ndarray, float]:
        """For the standard DPP: each eigenvector's chance, and each other row's in the fill."""
        log_rest = np.logaddexp(0.0, self.log_ridge)
        eigenvectors = np.exp(self.logs - np.logaddexp(self.logs, log_rest))
        return eigenvectors, math.exp(self.log_ridge - log_rest)

    def draw(self, k: int | None, rng: Generator) -> tuple[np.ndarray, int]:
        """The eigenvectors of one draw, and its size."""
        if k is None:
            chances, fill = self.chances()
            chosen = np.flatnonzero(rng.random(len(chances)) < chances)
            return chosen, len(chosen) + int(rng.binomial(self.items - len(chosen), fill))
        mixture = self.mixture(k)[0]
        used = int(mixture.cumsum()[:-1].searchsorted(rng.random(), side="right"))
        return self.polynomials.draw(used, rng), k

    def inclusion(self, k: int | None) -> tuple[np.ndarray, float]:
        """``(w, c)`` such that row i is in a draw with probability ``c + sum_n w_n U_in^2``."""
        if k is None:
            chances, fill = self.chances()
            return chances * (1 - fill), fill
        if k == self.items:
            return np.zeros(len(self.logs)), 1.0
        mixture, total = self.mixture(k)
        used = np.arange(len(mixture))
        fill_rates = (k - used) / (self.items - used)
        weights = self.log_fill_weights(k) - total + np.log1p(-fill_rates)
        return self.polynomials.shares(weights), float(mixture @ fill_rates)
