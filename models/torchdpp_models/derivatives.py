"""What follows from site energies: totals, forces and stress."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor
from torch_geometric.data import Batch


def with_derivatives(
    site_energies: Callable[[Batch], Tensor],
    batch: Batch,
    forces: bool,
    stress: bool,
    training: bool = False,
) -> dict[str, Tensor]:
    """See ``SiteModel.forward``. In ``training``, the derivatives can be differentiated again."""
    derive = forces or stress
    keep_graph = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    # Lightning validates in inference mode, whose tensors autograd cannot use.
    is_inference = any(isinstance(x, Tensor) and x.is_inference() for x in batch.values())
    with torch.inference_mode(False), torch.set_grad_enabled(derive or keep_graph):
        batch = batch.clone() if is_inference else copy.copy(batch)
        batch.pos = batch.pos.clone()
        positions, cells = batch.pos.requires_grad_(derive), batch.cell
        if stress:
            strain = torch.zeros_like(cells, requires_grad=True)
            batch.pos = positions + (positions[:, None] @ strain[batch.batch])[:, 0]
            batch.cell = cells + cells @ strain
        sites = site_energies(batch)
        energy = sites.new_zeros(len(cells)).index_add(0, batch.batch, sites)
        prediction = {"energy": energy, "energies": sites}
        if derive:
            slopes = torch.autograd.grad(
                energy.sum(),
                [positions, strain] if stress else [positions],
                create_graph=keep_graph and training,
                retain_graph=keep_graph,
                materialize_grads=True,
            )
            prediction["forces"] = -slopes[0]
        if stress:
            volumes = cells.det().abs()[:, None, None]
            prediction["stress"] = (
                (slopes[1] + slopes[1].mT) / 2 / volumes.where(volumes > 0, torch.inf)
            )
    return prediction if keep_graph else {k: value.detach() for k, value in prediction.items()}
