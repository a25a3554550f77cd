"""The MaxVol extrapolation grade: how far a site lies outside the training sites."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchdpp import select
from torchdpp.selectors import MaxVol

TOLERANCE = 1.5
# Stand-in sites of this relative size keep the set square where training spans too little.
FLOOR = 1e-3


def active_set(blocks: Iterable[Tensor]) -> Tensor:
    """``[d, d]`` sites of large volume, from one pass over ``[atoms, d]`` blocks of features."""
    active, waiting = None, []
    for block in blocks:
        waiting.append(block.detach().cpu().double())
        if sum(map(len, waiting)) > max(8 * block.shape[1], 4096):
            active, waiting = _extend(active, torch.cat(waiting)), []
    active = _extend(active, torch.cat(waiting)) if waiting else active
    assert active is not None
    return active


def grades(features: Tensor, inverse: Tensor) -> Tensor:
    """``[atoms]``: the largest coefficient of each site, written in terms of the active set."""
    return (features.to(inverse) @ inverse).abs().amax(dim=1)


def _extend(active: Tensor | None, sites: Tensor) -> Tensor:
    if active is None:
        peaks = sites.abs().amax(dim=0)
        active = torch.diag(FLOOR * peaks.clamp(min=FLOOR * float(peaks.max()) or 1.0))
    else:
        sites = sites[grades(sites, torch.linalg.inv(active)) > TOLERANCE]
    rows = torch.cat([active, sites])
    return rows[select(rows, len(active), MaxVol(TOLERANCE))] if len(sites) else active
