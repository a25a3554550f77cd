"""Dense kernel matrices, as features whose inner products they are."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdpp.numerics.checks import Matrix
from torchdpp.numerics.factorise import Basis, Factors
from torchdpp.numerics.rows import Rows, as_rows

NEARLY_ONE = 1 - 2.0**-50


class DenseKernel(NamedTuple):
    """A kernel matrix that is factorised already. ``home`` is the device that it came from."""

    rows: Rows
    factors: Factors
    home: torch.device
    has_likelihood: bool = True


def kernel_matrix(matrix: Matrix, name: str) -> tuple[Tensor, float]:
    """A checked symmetric float64 matrix, and how far rounding may have moved its eigenvalues."""
    dense = as_rows(matrix, name).dense()
    if dense.shape[0] != dense.shape[1]:
        raise ValueError(f"{name} must be square, not {list(dense.shape)}.")
    single = any(bits in str(getattr(matrix, "dtype", "")) for bits in ("32", "16"))
    slack = 1e-5 if single else 1e-8
    if (dense - dense.T).abs().max() > slack * dense.abs().max():
        raise ValueError(f"{name} must be symmetric.")
    return (dense + dense.T) / 2, slack


def likelihood_features(matrix: Matrix, name: str = "L") -> tuple[Rows, Factors]:
    """F with ``F F^T = L``, and its factors. First derivatives reach ``L``."""
    dense, slack = kernel_matrix(matrix, name)
    values, vectors = _eigenpairs(dense.detach(), name, slack)
    return _features(dense, values, vectors, lambda change: change)


def marginal_features(matrix: Matrix) -> tuple[Rows, Factors]:
    """The same for ``L = K (I - K)^-1``. An eigenvalue of one is held just below it."""
    dense, slack = kernel_matrix(matrix, "K")
    values, vectors = _eigenpairs(dense.detach(), "K", slack)
    if len(values) and values[0] > 1 + slack:
        raise ValueError(f"K has the eigenvalue {float(values[0]):.6g}, above 1. Is it an L?")
    values = values.where(values < 1 - 1e-13, NEARLY_ONE)
    odds = values / (1 - values)

    def chain(change: Tensor) -> Tensor:
        resolvent = (vectors * odds) @ vectors.T
        resolvent.diagonal().add_(1)
        return resolvent @ change @ resolvent

    return _features(dense, odds, vectors, chain)


def _eigenpairs(dense: Tensor, name: str, slack: float) -> tuple[Tensor, Tensor]:
    """Those above the noise, largest first."""
    values, vectors = torch.linalg.eigh(dense)
    scale = values.abs().max()
    if values[0] < -slack * scale:
        raise ValueError(
            f"{name} must be positive semidefinite, but has the eigenvalue {float(values[0]):.6g}."
        )
    keep = values > torch.maximum(4e-16 * len(dense) ** 0.5 * scale, -2 * values[0])
    return values[keep].flip(0), vectors[:, keep].flip(1)


def _features(
    dense: Tensor, values: Tensor, vectors: Tensor, chain: Callable[[Tensor], Tensor]
) -> tuple[Rows, Factors]:
    roots = values.sqrt()
    features = vectors * roots
    if dense.requires_grad:
        # Zero in value. Unlike eigh's own derivative, it is finite where eigenvalues repeat.
        change = chain(dense - dense.detach()) @ vectors
        features = features + (change - vectors @ (vectors.T @ change) / 2) / roots
    rows = Rows.of(features if len(values) else dense.new_zeros(len(dense), 1))
    eye = torch.eye(len(values), dtype=dense.dtype, device=dense.device)
    return rows, Factors(Basis(rows, vectors.contiguous()), roots, eye)
