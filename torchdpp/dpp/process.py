"""The DPP as users see it."""

from typing import Self

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchdpp.dpp.dense import DenseKernel, likelihood_features, marginal_features
from torchdpp.dpp.ensemble import build_ensemble
from torchdpp.dpp.kernels import Kernel, KernelOptions
from torchdpp.dpp.projection import sample_projection
from torchdpp.dpp.spectrum import log_weighted_sum
from torchdpp.numerics.checks import (
    Indices,
    Matrix,
    Numbers,
    distinct_indices,
    per_row,
    real_number,
    whole_number,
)
from torchdpp.numerics.factorise import Factors
from torchdpp.numerics.rows import Features, as_given, as_rows, home_device
from torchdpp.numerics.seeds import fill_uniformly, on_device


class DPP:
    """A determinantal point process over the rows of a feature matrix, factorised once.

    Its likelihood kernel is ``L[i, j] = w[i] * w[j] * kernel(x[i], x[j]) + ridge * (i == j)``.

    Args:
        features: ``[items, d]``: a tensor, an array or a memory map.
        kernel: ``"cosine"``, ``"linear"``, ``"fisher"`` (linear, after whitening), ``"gaussian"``,
            or a function from two matrices of rows to the matrix of their similarities.
        ridge: Added to the diagonal. At zero, draws larger than the rank follow the limit.
        given: ``[n, d]`` rows outside the pool. The process is conditioned on holding them.
        weights: ``[items]`` quality scores ``w``.
        power: The exponent of the cosine kernel.
        length_scale: Of the Gaussian kernel. The default is the median distance.
        period: Makes the Gaussian kernel periodic in every column, as for angles.
        max_rank: Gaussian and user kernels, and powers with more monomials than this, are exact
            on pools up to this size. On larger ones they are approximated at this rank.
        process_group: ``features`` and ``weights`` are then this rank's shard, and rows are
            numbered through the ranks in order. Every rank must make the same calls.

    Example:
        >>> dpp = DPP(torch.eye(3), kernel="linear")
        >>> dpp.rank, round(dpp.expected_size(), 6), len(dpp.sample(2, seed=0))
        (3, 1.5, 2)
    """

    def __init__(
        self,
        features: Features | DenseKernel | None = None,
        kernel: str | Kernel = "cosine",
        ridge: float = 0.0,
        given: Features | None = None,
        *,
        weights: Numbers | None = None,
        power: int = 1,
        length_scale: float | None = None,
        period: float | None = None,
        max_rank: int = 3000,
        process_group: ProcessGroup | None = None,
    ) -> None:
        if features is None or isinstance(features, str):
            raise ValueError(
                "torchdpp.DPP takes a matrix of features first. For the selector, which takes "
                "only options, use torchdpp.selectors.KDPP."
            )
        options = KernelOptions(kernel, power, length_scale, period, max_rank)
        factors: Factors | None
        if isinstance(features, DenseKernel):
            rows, known, factors = features.rows, None, features.factors
            self._home, self._has_likelihood = features.home, features.has_likelihood
        else:
            rows = as_rows(features, group=process_group)
            if rows.total == 0:
                raise ValueError("features has no rows.")
            rows, known, factors = options.embed(rows, as_given(given, rows))
            self._home, self._has_likelihood = home_device(features), True
        if weights is not None:
            rows = rows.scaled(per_row("weights", weights, rows.size, rows.device, zero=True))
            factors = None
        ridge, tie_gap = real_number("ridge", ridge, zero=True), 0.0
        if kernel == "fisher":
            # Whitening makes all eigenvalues equal, unless these set some apart.
            are_all_equal = weights is None and (given is None or ridge == 0)
            tie_gap = torch.inf if are_all_equal else 1e-7
        self._ensemble = build_ensemble(rows, known, ridge, factors, tie_gap)
        self._rows, self._spectrum = rows, self._ensemble.spectrum

    @classmethod
    def from_likelihood(
        cls, L: Matrix, *, ridge: float = 0.0, weights: Numbers | None = None
    ) -> Self:
        """From a dense kernel with ``P(draw = A)`` proportional to ``det(L_A)``."""
        dense = DenseKernel(*likelihood_features(L), home_device(L))
        return cls(dense, ridge=ridge, weights=weights)

    @classmethod
    def from_marginal(cls, K: Matrix) -> Self:
        """From a dense kernel with ``P(draw contains A) = det(K_A)``, a projection included."""
        rows, factors = marginal_features(K)
        has_likelihood = not bool((factors.values > 1e7).any())
        return cls(DenseKernel(rows, factors, home_device(K), has_likelihood))

    def __len__(self) -> int:
        return self._rows.total

    @property
    def rank(self) -> int:
        """The numerical rank of ``L`` without its ridge."""
        return self._ensemble.rank

    @torch.no_grad()
    def sample(self, k: int | None = None, seed: int | None = None) -> Tensor:
        """``[k]`` distinct rows from the k-DPP; without ``k``, from the standard DPP."""
        rng = self._rows.ranks.generator(seed)
        eigenvectors, size = self._rows.ranks.first(self._spectrum.draw(self._size(k), rng))
        chosen = sample_projection(self._ensemble.basis, eigenvectors, rng)
        return fill_uniformly(chosen, len(self), size, rng).to(self._home)

    @torch.no_grad()
    def inclusion_probabilities(self, k: int | None = None) -> Tensor:
        """``[items]``: each row's probability of being in a draw (this rank's rows, if sharded)."""
        shares, floor = self._spectrum.inclusion(self._size(k))
        weights = on_device(shares, self._rows.device)
        chances = self._ensemble.basis.rows.collect(lambda block: block.square() @ weights)
        return self._result((chances + floor).clamp(0, 1))

    def expected_size(self) -> float:
        """The mean size of a draw of the standard DPP."""
        shares, floor = self._spectrum.inclusion(None)
        return float(shares.sum()) + floor * len(self)

    def log_prob(self, indices: Indices, fixed_size: bool = True) -> Tensor:
        """The log probability that a draw is this set, differentiable in the features.

        Args:
            indices: Distinct rows, in any order.
            fixed_size: Under the k-DPP of this size, or else under the standard DPP.
        """
        subset, ensemble, spectrum = self._subset(indices), self._ensemble, self._spectrum
        k, ridge = len(subset), self._rows.zeros() + spectrum.log_ridge
        logs = ensemble.log_eigenvalues(subset)
        if logs is None or (ensemble.vanishing and not fixed_size and k > self.rank):
            return self._result(self._rows.zeros() - torch.inf)
        log_det = torch.logaddexp(logs, ridge).sum() + (k - len(logs)) * ridge
        if logs.requires_grad:
            if not self._rows.alone:
                raise ValueError("log_prob has no gradient for sharded features: detach them.")
            every = ensemble.log_eigenvalues(None)
            assert every is not None
        else:
            every = on_device(spectrum.logs, logs.device)
        if not fixed_size:
            return self._result(log_det - self._log_mass(every, len(self)))
        if not logs.requires_grad:
            return self._result(log_det - spectrum.mixture(k)[1])
        weights = on_device(spectrum.log_fill_weights(k), logs.device)[: len(every) + 1]
        return self._result(log_det - log_weighted_sum(every, weights))

    @torch.no_grad()
    def probability_contains(self, indices: Indices) -> Tensor:
        """The probability that a draw of the standard DPP holds all of these rows."""
        subset = self._subset(indices)
        shares, floor = self._spectrum.inclusion(None)
        roots = on_device(shares, subset.device).sqrt()
        values = torch.linalg.svdvals(self._ensemble.basis.rows.take(subset) * roots)
        floor = 0.0 if self._ensemble.vanishing else floor
        return self._result((values.square() + floor).prod() * floor ** (len(subset) - len(values)))

    @torch.no_grad()
    def probability_within(self, indices: Indices) -> Tensor:
        """The probability that a draw of the standard DPP holds no other rows than these."""
        subset = self._subset(indices)
        every = on_device(self._spectrum.logs, subset.device)
        part = self._ensemble.basis.rows.take(subset) * (every / 2).exp()
        logs = 2 * torch.linalg.svdvals(part).log()
        ratio = self._log_mass(logs, len(subset)) - self._log_mass(every, len(self))
        return self._result(ratio.exp().clamp(max=1))

    def likelihood_kernel(self) -> Tensor:
        """``L`` as a dense ``[items, items]`` matrix."""
        if not self._has_likelihood:
            raise ValueError("K has an eigenvalue of 1, so this DPP has no likelihood kernel.")
        logs = on_device(self._spectrum.logs, self._rows.device)
        return self._dense(logs.exp(), logs.new_tensor(self._spectrum.log_ridge).exp())

    def marginal_kernel(self) -> Tensor:
        """``K = L (I + L)^-1`` as a dense ``[items, items]`` matrix."""
        shares, floor = self._spectrum.inclusion(None)
        return self._dense(on_device(shares, self._rows.device), floor)

    @torch.no_grad()
    def _dense(self, eigenvalues: Tensor, diagonal: Tensor | float) -> Tensor:
        basis = self._ensemble.basis.rows.take(torch.arange(len(self), device=self._rows.device))
        matrix = (basis * eigenvalues) @ basis.T
        matrix.diagonal().add_(diagonal)
        return self._result(matrix)

    def _log_mass(self, log_eigenvalues: Tensor, items: int) -> Tensor:
        """``log det(I + L)`` on ``items`` rows."""
        zero = self._rows.zeros()
        rest = torch.logaddexp(zero, zero + self._spectrum.log_ridge)
        return torch.logaddexp(log_eigenvalues, rest).sum() + (items - len(log_eigenvalues)) * rest

    def _size(self, k: int | None) -> int | None:
        if k is None:
            return None
        k = whole_number("k", k)
        if k > len(self):
            raise ValueError(f"k is {k}, but the pool has only {len(self)} rows.")
        return k

    def _subset(self, indices: Indices) -> Tensor:
        return distinct_indices("indices", indices, len(self), self._rows.device)

    def _result(self, values: Tensor) -> Tensor:
        return (values.float() if self._home.type == "mps" else values).to(self._home)
