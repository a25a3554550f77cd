"""ACE descriptors straight from flat geometry, without graphs: the fast path of ``featurize``."""

import torch
from torch import Tensor

from torchdpp.descriptors.ace import ACE
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.neighbours import Edges


@torch.no_grad()
def ace_rows(
    ace: ACE, geometry: Geometry, edges: Edges, summed: bool, device: torch.device
) -> Tensor:
    """``[atoms, size]``, or their sums ``[frames, size]``."""
    numbers = torch.from_numpy(geometry.numbers).to(device).long()
    centres, neighbours, vectors = (torch.from_numpy(values).to(device) for values in edges)
    blocks = ace._sites(numbers, centres, neighbours, vectors)
    if not summed:
        return torch.cat([ace._describe(sites) for sites in blocks])
    owners = geometry.owners()
    totals = torch.zeros(len(geometry), ace.size, dtype=torch.float64, device=device)
    for sites in blocks:
        own = owners[sites.span]
        pooling = torch.nn.functional.one_hot(torch.from_numpy(own - own[0])).T.to(totals)
        totals[own[0] : own[-1] + 1] += ace._describe(sites, pooling)
    return totals
