"""Finding rows that repeat other rows."""

import torch
from torch import Tensor

from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import column_peaks, squared_distances
from torchdpp.numerics.seeds import generator, on_device

DUPLICATE_DISTANCE = 1e-4  # between embedded points, whose mean square length is one
BLOCK = 256


def copies_of_given(rows: Rows, given: Tensor) -> Tensor:
    """``[local rows]``: whether each row equals one of ``given``, to rounding."""
    peaks = column_peaks(rows)
    direction = generator(0).normal(size=rows.width) / rows.width**0.5
    probe = on_device(direction, rows.device) / peaks
    projections, order = (given @ probe).sort()

    def matches(block: Tensor) -> Tensor:
        # Equal rows have equal projections, so only the two nearest projections need a look.
        above = torch.searchsorted(projections, block @ probe)
        row_sizes = block.abs().amax(dim=1, keepdim=True).minimum(1e4 * peaks)
        tolerance = 1e-7 * block.abs() + 1e-12 * row_sizes
        found = torch.zeros_like(above, dtype=torch.bool)
        for place in (above - 1, above):
            neighbours = given[order[place.clamp(0, len(given) - 1)]]
            found |= ((block - neighbours).abs() <= tolerance).all(dim=1)
        return found

    return rows.collect(matches)


def copies_of_earlier(points: Tensor) -> Tensor:
    """The numbers of the embedded points that lie on an earlier one."""
    found = []
    for start in range(0, len(points), BLOCK):
        block = points[start : start + BLOCK].double()
        close = squared_distances(block, points[: start + BLOCK].double()) < DUPLICATE_DISTANCE**2
        found.append(close.tril(start - 1).any(dim=1))
    return torch.cat(found).nonzero()[:, 0]
