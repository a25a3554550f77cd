"""Bond vectors of a PyG batch, differentiable in its positions and cells."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchdpp.structures.geometry import Geometry
from torchdpp.structures.neighbours import Edges, find_edges

if TYPE_CHECKING:
    from torch_geometric.data import Batch


def edge_vectors(batch: "Batch", cutoff: float) -> tuple[Tensor, Tensor]:
    """The pairs within ``cutoff``, found afresh if the batch's own edges do not reach so far.

    Returns:
        ``edge_index``, ``[2, edges]``, with the neighbour above the centre as PyG has it, and
        ``[edges, 3]`` vectors from the centre to the neighbour's image, in Å.
    """
    edge_index, shifts = batch.edge_index, batch.shifts
    if float(batch.cutoff.min()) < cutoff - 1e-6:
        counts = batch.batch.bincount()
        parts = (counts, batch.cell.double(), batch.pbc, batch.z, batch.pos.double())
        geometry = Geometry(*(part.detach().cpu().numpy() for part in parts))
        edge_index, shifts = edge_tensors(geometry, find_edges(geometry, cutoff))
        edge_index, shifts = edge_index.to(batch.z.device), shifts.to(batch.pos)
    neighbours, centres = edge_index
    offsets = (shifts[:, :, None] * batch.cell[batch.batch[centres]]).sum(dim=1)
    vectors = batch.pos[neighbours] - batch.pos[centres] + offsets
    if float(batch.cutoff.max()) <= cutoff:
        return edge_index, vectors
    near = vectors.detach().norm(dim=1) < cutoff
    return edge_index[:, near], vectors[near]


def edge_tensors(geometry: Geometry, edges: Edges) -> tuple[Tensor, Tensor]:
    """``edge_index``, and ``[edges, 3]`` shifts in whole cell vectors."""
    offsets = (
        edges.vectors - geometry.positions[edges.neighbours] + geometry.positions[edges.centres]
    )
    inverses = np.linalg.inv(geometry.complete_cells())[geometry.owners()[edges.centres]]
    shifts = np.einsum("ei,eij->ej", offsets, inverses).round()
    return torch.from_numpy(np.stack([edges.neighbours, edges.centres])), torch.from_numpy(shifts)
