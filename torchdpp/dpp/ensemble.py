"""An L-ensemble in factored form, conditioned on rows that are already labelled."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchdpp.dpp.spectrum import Spectrum
from torchdpp.numerics.factorise import RANK_TOLERANCE, Basis, Factors, factorise, numerical_rank
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.seeds import generator, on_device

VANISHING = 80.0  # how many e-folds below every eigenvalue a ridge of zero is held


@dataclass(frozen=True)
class Ensemble:
    """``L = F F^T + ridge * (I + Z Z^T)``, with F ``leading`` and Z ``trailing``.

    Z is there only for conditioning at a ridge of zero, where it decides draws past F's rank.
    """

    leading: Rows
    trailing: Rows | None
    rank: int
    noise: float
    vanishing: bool
    basis: Basis
    spectrum: Spectrum

    def log_eigenvalues(self, indices: Tensor | None) -> Tensor | None:
        """Of ``L - ridge * I`` on some rows or all, differentiable in the features.

        Returns:
            ``None`` if the ridge is zero and the rows span less than as many others could.
        """

        def part(rows: Rows) -> Tensor:
            return rows.dense() if indices is None else rows.take(indices)

        leading = part(self.leading)
        values = torch.linalg.svdvals(leading)[: self.rank]
        if self.vanishing and bool((values <= self.noise / 8).any()):
            return None
        logs = 2 * values[values > 0].log()
        if self.trailing is None or len(leading) <= self.rank:
            return logs
        residual = part(self.trailing)
        if self.rank:
            axes = torch.linalg.svd(leading.detach(), full_matrices=False).Vh[: self.rank]
            span = torch.linalg.qr(leading @ axes.T).Q
            residual = residual - span @ (span.T @ residual)
        values = torch.linalg.svdvals(residual)[: len(self.spectrum.logs) - self.rank]
        values = values[: len(leading) - self.rank]
        return torch.cat([logs, self.spectrum.log_ridge + 2 * values[values > 0].log()])


def build_ensemble(
    rows: Rows,
    given: Tensor | None,
    ridge: float,
    factors: Factors | None = None,
    tie_gap: float = 0.0,
) -> Ensemble:
    """The ensemble of ``rows @ rows.T + ridge * I``, given that a draw holds the rows ``given``.

    Eigenvalues whose logarithms differ by less than ``tie_gap`` are equal but for rounding.
    """
    trailing, reference = None, 0.0
    if given is not None:
        rows, trailing, reference = _condition(rows, given, ridge)
    factors = factors or factorise(rows, reference)
    basis, logs, rank = factors.basis, 2 * factors.values.log(), len(factors.values)
    if tie_gap:
        basis = _with_ties_settled(basis, logs, tie_gap)
    noise = RANK_TOLERANCE * max(reference, float(factors.values[:1].sum()))
    lowest = float(logs.min().clamp(max=0)) if rank else 0.0
    log_ridge = math.log(ridge) if ridge else lowest - VANISHING
    if trailing is not None:
        basis, extra = _extend(basis, trailing)
        log_ridge -= float(extra[:1].clamp(min=0).sum())
        logs = torch.cat([logs, log_ridge + extra])
    spectrum = Spectrum(logs.cpu().numpy(), log_ridge, rows.total)
    return Ensemble(rows, trailing, rank, noise, ridge == 0, basis, spectrum)


@torch.no_grad()
def _condition(rows: Rows, given: Tensor, ridge: float) -> tuple[Rows, Rows | None, float]:
    """F and Z of the Schur complement, and the scale against which F's noise is judged."""
    _, values, axes = torch.linalg.svd(given, full_matrices=len(given) < rows.width)
    values, axes = rows.ranks.first(values), rows.ranks.first(axes)
    if ridge:
        shrink = rows.zeros(rows.width) + 1
        shrink[: len(values)] = ridge**0.5 / torch.hypot(values, values.new_tensor(ridge**0.5))
        return rows.map(lambda block: block @ (axes.T * shrink)), None, 0.0
    rank = numerical_rank(values)
    if rank == 0:
        return rows, None, 0.0
    whitening = axes[:rank].T / values[:rank]
    outside = axes[rank:].T if rank < rows.width else rows.zeros(rows.width, 1)
    # What is left of a row that the given rows span is noise, in proportion to its coefficients.
    trailing = rows.map(lambda block: block @ whitening, rank)
    reference = max(_norm(rows), float(values[0]) * min(_norm(trailing), 1e3) / 16)
    return rows.map(lambda block: block @ outside, outside.shape[1]), trailing, reference


def _norm(rows: Rows) -> float:
    """The Frobenius norm."""
    norms = [0.0]
    for _, block in rows.blocks():
        peak = block.abs().max().clamp(min=1e-300)
        norms.append(float(peak * (block / peak).norm()))
    return math.hypot(*rows.ranks.gather(math.hypot(*norms)))


@torch.no_grad()
def _extend(basis: Basis, trailing: Rows) -> tuple[Basis, Tensor]:
    """Add the directions of ``trailing`` outside the basis; also give their log eigenvalues."""
    first = basis.rows
    overlap = trailing.zeros(first.width, trailing.width)
    for span, block in trailing.blocks():
        overlap += first.read(span).T @ block
    overlap = trailing.ranks.sum(overlap)
    residual = trailing.reading(lambda at: trailing.read(at) - first.read(at) @ overlap)
    factors = factorise(residual, 64 * _norm(trailing))
    second = factors.basis.rows
    width = first.width + second.width
    both = trailing.reading(lambda at: torch.cat([first.read(at), second.read(at)], dim=1), width)
    if both.fits:
        return Basis(both, both.dense()), 2 * factors.values.log()
    eye = torch.eye(width, dtype=torch.float64, device=both.device)
    return Basis(both, right=eye), 2 * factors.values.log()


@torch.no_grad()
def _with_ties_settled(basis: Basis, log_eigenvalues: Tensor, gap: float) -> Basis:
    """Turn the eigenvectors of each run of descending eigenvalues that lie within ``gap``.

    Any basis of such a run gives the same law, but another draw for a seed. Fixed random vectors
    are therefore projected on the run's span, and orthonormalised in their order.
    """
    rows, steps = basis.rows, -log_eigenvalues.diff()
    bounds = [0, *((steps >= gap).nonzero()[:, 0] + 1).tolist(), len(log_eigenvalues)]
    runs = [slice(start, stop) for start, stop in pairwise(bounds) if stop - start > 1]
    if not runs:
        return basis
    widths = [run.stop - run.start for run in runs]
    overlaps, rng = [rows.zeros(width, width) for width in widths], generator(1, rows.offset)
    for _, block in rows.blocks():
        probes = on_device(rng.random((len(block), max(widths))) - 0.5, rows.device)
        for run, overlap in zip(runs, overlaps, strict=True):
            overlap.addmm_(block[:, run].T, probes[:, : len(overlap)])
    turned = basis.right if basis.matrix is None else basis.matrix
    assert turned is not None
    for run, overlap in zip(runs, overlaps, strict=True):
        rotation = rows.ranks.first(torch.linalg.qr(rows.ranks.sum(overlap)).Q)
        for part in turned.split(4096):
            part[:, run] = part[:, run] @ rotation
    return Basis(basis.source, basis.matrix, basis.right)
