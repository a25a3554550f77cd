"""Arithmetic that keeps its precision: columns' moments, rescaling, and torch's switches."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from torchdpp.numerics.rows import Rows


def unit_rows(block: Tensor) -> Tensor:
    """Rows of length one. A row of zeros stays zero."""
    lengths = torch.linalg.vector_norm(block, dim=1, keepdim=True)
    if block.device.type == "cpu" and bool(((lengths > 1e-100) & (lengths < 1e100)).all()):
        return block / lengths  # No square has underflowed or overflowed.
    peak = block.detach().abs().amax(dim=1, keepdim=True)
    block = block / peak.where(peak > 0, 1.0)
    return block / torch.linalg.vector_norm(block, dim=1, keepdim=True).clamp(min=0.5)


@torch.no_grad()
def column_peaks(rows: Rows) -> Tensor:
    """``[d]``: each column's largest magnitude, or one for a column of zeros."""
    peaks = rows.zeros(rows.width)
    for _, block in rows.blocks():
        peaks = torch.maximum(peaks, torch.maximum(block.amax(dim=0), -block.amin(dim=0)))
    peaks = rows.ranks.stack(peaks).amax(dim=0)
    return peaks.where(peaks > 0, 1.0)


@torch.no_grad()
def column_moments(rows: Rows) -> tuple[Tensor, Tensor]:
    """Each column's mean and spread. A column that varies only by rounding has infinite spread."""
    peaks = column_peaks(rows)
    origin = rows.take(torch.zeros(1, dtype=torch.long, device=rows.device))[0] / peaks
    sums = rows.zeros(2, rows.width)
    for _, block in rows.blocks():
        shifted = (block / peaks).sub_(origin)
        sums[0] += shifted.sum(dim=0)
        sums[1] += shifted.square_().sum(dim=0)
    mean, square = rows.ranks.sum(sums) / rows.total
    spread = (square - mean.square()).clamp(min=0).sqrt()
    return (mean + origin) * peaks, (spread * peaks).where(spread > 1e-13, torch.inf)


@torch.no_grad()
def centred(rows: Rows, standardise: bool) -> Callable[[Tensor], Tensor]:
    """A map to rows around the origin and of moderate size, keeping distances' ratios if asked."""
    if standardise:
        mean, spread = column_moments(rows)
        return lambda block: (block - mean).div_(spread)
    total = sum((block.sum(dim=0) for _, block in rows.blocks()), rows.zeros(rows.width))
    centre = rows.ranks.sum(total) / rows.total
    return lambda block: (block - centre).div_(rows.peak or 1.0)


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """``[len(left), len(right)]``. Centre the rows first, or close pairs lose their digits."""
    cross = torch.addmm(right.square().sum(dim=1), left, right.T, alpha=-2)
    return cross.add_(left.square().sum(dim=1, keepdim=True)).clamp_(min=0)


def add_gram(gram: Tensor, block: Tensor) -> None:
    """Add the upper triangle of ``block.T @ block``, by panels: little over half the work."""
    for start in range(0, block.shape[1], 192):
        panel = slice(start, start + 192)
        gram[panel, start:].addmm_(block[:, panel].T, block[:, start:])


def symmetric(upper: Tensor) -> Tensor:
    return upper.triu() + upper.triu(1).T


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspends autocast, which would take float32 products in half precision. It also decorates."""
    with ExitStack() as stack:
        for kind in ("cpu", "cuda", "xpu"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def running_sum(values: Tensor, dim: int = 0) -> Tensor:
    """``cumsum`` of real numbers, which CUDA may refuse under deterministic algorithms."""
    if torch.are_deterministic_algorithms_enabled():
        return values.cpu().cumsum(dim).to(values.device)
    return values.cumsum(dim)
