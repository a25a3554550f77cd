"""The MaxVol extrapolation grade: how far a site lies outside the training sites."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import torch
from lightning import LightningModule
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp import DataWarning, select
from torchdpp.selectors import MaxVol
from torchdpp_models.metrics import from_all_ranks, is_trained_on

TOLERANCE = 1.5
# Made-up sites of this relative size keep the set square where training spans too little.
FLOOR = 1e-3
# The highest ``label_novelty`` of the frames that count, and what the user must then know.
GRADED_FRAMES = {
    0.0: None,
    1.0: "is from the stand-ins that lie near such labels, and is too low",
    math.inf: "is from the stand-ins, and says nothing of the distance from true labels",
}


@torch.no_grad()
def training_active_set(
    model: LightningModule, describe: Callable[[Batch], Tensor], kinds: Sequence[str]
) -> Tensor:
    """The active set of the training frames with true labels of these kinds, across ranks.

    A stand-in label says nothing of how far a site is from the truth. Without any true label, the
    stand-ins that lie within the true labels of their teacher serve, and failing those, all do.
    """
    for novelty, warning in GRADED_FRAMES.items():
        blocks = _features(model, describe, kinds, novelty)
        first = next(blocks, None)
        own = None if first is None else active_set(chain([first], blocks))
        if parts := [part for part in from_all_ranks(model, own) if part is not None]:
            if warning:
                warnings.warn(
                    f"No training frame has true labels, so the extrapolation grade {warning}. "
                    "Add the file of true labels to the pool.",
                    DataWarning,
                    stacklevel=2,
                )
            return active_set(parts) if len(parts) > 1 else parts[0]
    raise ValueError(f"No training frame has {' or '.join(kinds)}.")


def _features(
    model: LightningModule,
    describe: Callable[[Batch], Tensor],
    kinds: Sequence[str],
    novelty: float,
) -> Iterator[Tensor]:
    for batch in _training_share(model):
        counts = is_trained_on(batch, kinds) & (getattr(batch, "label_novelty", 0) <= novelty)
        if counts.any():
            is_kept = counts[batch.batch].to(model.device)
            yield describe(batch.to(model.device))[is_kept]


def active_set(blocks: Iterable[Tensor]) -> Tensor:
    """``[d, d]`` sites of large volume, from one pass over ``[atoms, d]`` blocks of features."""
    table, active, filled = None, None, 0
    for block in blocks:
        width = block.shape[1]
        room = max(8 * width, 4096)
        if table is None:  # It has the active set, and below that the sites that wait.
            table = torch.empty(width + 2 * room, width, dtype=torch.float64)
        for sites in block.detach().split(room):
            table[width + filled : width + filled + len(sites)] = sites
            filled += len(sites)
            if filled > room:
                active, filled = _extend(active, table[: width + filled]), 0
    assert table is not None
    return active if active is not None and not filled else _extend(active, table[: width + filled])


def grades(features: Tensor, inverse: Tensor) -> Tensor:
    """``[atoms]``: the largest coefficient of each site, written in terms of the active set."""
    return (features.to(inverse) @ inverse).abs().amax(dim=1)


def _training_share(model: LightningModule) -> Iterator[Batch]:
    # The loader itself will not do: after a stop within an epoch, it has only the rest of that.
    loader = model.trainer.train_dataloader
    assert loader is not None
    size = len(loader.dataset)
    share = range(model.global_rank % size, size, model.trainer.world_size)
    for start in range(0, len(share), 8):
        yield loader.collate_fn([loader.dataset[index] for index in share[start : start + 8]])


def _extend(active: Tensor | None, table: Tensor) -> Tensor:
    """The active set with the sites of the table, whose first ``d`` rows are left free for it."""
    width = table.shape[1]
    sites = table[width:]
    if active is None:
        peaks = (
            torch.linalg.vector_norm(sites, math.inf, dim=0)
            if len(sites)
            else table.new_zeros(width)
        )
        active = torch.diag(FLOOR * peaks.clamp(min=FLOOR * float(peaks.max()) or 1.0))
    else:
        inverse = torch.linalg.inv(active)
        is_outside = torch.cat([grades(part, inverse) > TOLERANCE for part in sites.split(1024)])
        table = table[: width + int(is_outside.sum())]
        table[width:] = sites[is_outside]
    table[:width] = active
    return table[select(table, width, MaxVol(TOLERANCE))] if len(table) > width else active
