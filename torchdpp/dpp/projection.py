"""The projection DPP, sampled exactly by accept and reject (docs/maths.md)."""

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.factorise import Basis
from torchdpp.numerics.seeds import Generator, on_device

BLOCK = 96  # proposals that are expected to survive the first test in one block
NOISE = 1e-11  # a residual below this share of the leverage belongs to a row already in the span


def sample_projection(basis: Basis, eigenvectors: np.ndarray, rng: Generator) -> Tensor:
    """Draw one row for each eigenvector, with probability ``det(V_A)^2``.

    Args:
        basis: ``[items, rank]``.
        eigenvectors: ``[k]``, ascending: the columns that make up ``V``.

    Returns:
        ``[k]`` row numbers, in the order of acceptance.
    """
    basis, eigenvectors = basis.for_draw(eigenvectors)
    device, k = basis.rows.device, len(eigenvectors)
    columns = on_device(eigenvectors, device)
    chosen = [columns[:0]]
    complement = None  # [k, missing]: orthonormal, and orthogonal to the accepted rows
    missing = k
    while missing:
        count = min(BLOCK, 3 * missing + 4) * k // missing
        uniform = on_device(rng.random((4, count)), device)
        items = basis.draw(on_device(eigenvectors[rng.integers(k, size=count)], device), uniform)
        rows = basis.gather(items, columns)
        bars = torch.linalg.vector_norm(rows, dim=1).square_() * uniform[3].clamp(min=NOISE)
        if complement is not None:
            rows = rows @ complement
            # Residuals only shrink, so these are rejected whatever else the block accepts.
            alive = (torch.linalg.vector_norm(rows, dim=1).square_() > bars).nonzero()[:, 0]
            alive = basis.rows.ranks.first(alive)
            items, rows, bars = items[alive], rows[alive], bars[alive]
        block = torch.cat([rows @ rows.T, bars[None]]).cpu().numpy()
        accepted = basis.rows.ranks.first(accept_in_order(block[:-1], block[-1], missing)[0])
        if len(accepted):
            picks = on_device(accepted, device)
            chosen.append(items[picks])
            missing -= len(accepted)
            if missing:
                complement = _deflate(complement, rows[picks])
    return torch.cat(chosen)


def accept_in_order(gram: np.ndarray, bars: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A Cholesky factorisation that skips each row whose residual is not above its bar.

    Returns:
        The accepted rows, and the upper Cholesky factor of their Gram matrix.
    """
    factor = np.empty((min(most, len(gram)), len(gram)))
    residuals = gram.diagonal().copy()
    accepted: list[int] = []
    for row, bar in enumerate(bars.tolist()):
        if residuals[row] > bar:
            done = factor[: len(accepted)]
            new = (gram[row] - done[:, row] @ done) / residuals[row] ** 0.5
            factor[len(accepted)] = new
            residuals -= new * new
            accepted.append(row)
            if len(accepted) == most:
                break
    return np.array(accepted, dtype=np.int64), np.triu(factor[: len(accepted), accepted])


def _deflate(complement: Tensor | None, rows: Tensor) -> Tensor:
    """Rotate the complement so that ``rows`` span its first columns, and drop those."""
    if complement is None:
        complement = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    reflectors, scales = torch.geqrf(rows.T)
    return torch.ormqr(reflectors, scales, complement, left=False)[:, len(rows) :]
