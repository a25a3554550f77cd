"""The coordinates in which ``auto`` compares rows, whatever the features' scales."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdpp.numerics.factorise import add_gram, symmetric
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import column_moments

AXES = 256
SAMPLE = 8192
REACH = 8.0  # in typical distances from the centre: rows beyond it are drawn in logarithmically
WHITEN = 0.5
CLIP = 0.002


def embedding(rows: Rows) -> tuple[Callable[[Tensor], Tensor], int]:
    """A map to float32 points of mean square length one, and their dimension.

    Columns are standardised, far rows are drawn in, and the leading principal axes are whitened
    half-way: fully whitened, the axes that hold only noise would count as much as the others.
    """
    mean, spread = column_moments(rows)
    spaced = torch.arange(0, rows.total, -(-rows.total // SAMPLE), device=rows.device)
    sample = ((rows.take(spaced) - mean) / spread).float()
    # A few absurd rows would set every column's spread, so the most distant ones are left out.
    lengths = (sample - sample[:: -(-len(sample) // 256)].median(dim=0).values).norm(dim=1)
    usual = sample[lengths <= 8 * lengths.quantile(0.9)]
    centre, scale = usual.mean(dim=0), usual.std(dim=0, correction=0)
    scale = scale.where(scale > 1e-5, 1.0)
    typical = ((usual - centre) / scale).norm(dim=1).square().mean().sqrt()
    unit = REACH * typical.where(typical > 1e-3, 1.0)
    origin, stretch = mean + centre * spread.nan_to_num(posinf=0.0), spread * scale * unit

    def standardise(block: Tensor) -> Tensor:
        points = (block - origin).div_(stretch).float()
        lengths = torch.linalg.vector_norm(points, dim=1, keepdim=True).clamp_(min=1e-9)
        return points.mul_(lengths.asinh() / lengths)

    gram = rows.zeros(rows.width, rows.width)
    for _, block in rows.blocks():
        part = torch.zeros_like(gram, dtype=torch.float32)
        add_gram(part, standardise(block))
        gram += part
    values, axes = map(rows.ranks.first, torch.linalg.eigh(symmetric(rows.ranks.sum(gram))))
    values, axes = values[-AXES:].clamp(min=0) / rows.total, axes[:, -AXES:]
    weights = (values + 1e-7 * values.sum() + 1e-30) ** (-WHITEN / 2)
    weights /= (values * weights**2).sum().sqrt().clamp(min=1e-15)
    projection = (axes * weights).float()
    return lambda block: standardise(block) @ projection, projection.shape[1]
