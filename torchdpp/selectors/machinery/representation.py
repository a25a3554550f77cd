"""Weights that make a chosen subset stand for its pool in a loss."""

import torch
from torch import Tensor

from torchdpp.numerics.devices import full_precision
from torchdpp.numerics.rows import Rows
from torchdpp.selectors.machinery.embedding import embedding
from torchdpp.selectors.machinery.task import Task
from torchdpp.selectors.machinery.thinning import nearest

AXES, WHITENING = 48, 0.5
MAX_VOTING_ROWS = 100_000
POWER = 0.7  # At one, the rare frames that selection went to find would hardly count.


@full_precision()
def representation_weights(rows: Rows, sites: Tensor | None, chosen: Tensor) -> Tensor:
    """``[chosen]``: higher for a frame that many of the pool's rows are nearest to.

    The weights have a mean of one over the chosen frames' rows.

    Args:
        rows: The pool's features.
        sites: ``[frames]`` numbers of rows, or ``None`` if each frame has one.
        chosen: Frames of the pool.
    """
    embed, _ = embedding(rows, AXES, WHITENING)
    counts = torch.ones_like(chosen) if sites is None else sites[chosen]
    chosen_points = embed(rows.take(Task(rows, sites=sites).rows_of(chosen)))
    step = -(-rows.total // MAX_VOTING_ROWS)
    voters = rows.subset(torch.arange(0, rows.total, step, device=rows.device))
    winners = voters.collect(lambda block: nearest(embed(block), chosen_points)[1])
    owners = torch.repeat_interleave(counts)[winners]
    votes = owners.bincount(minlength=len(chosen)).double() * step
    weights = (votes / counts).clamp(min=1) ** POWER  # A frame stands at least for itself.
    return weights * counts.sum() / (weights * counts).sum()
