"""The derivatives of every ACE function at once, which autograd would take one by one."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchdpp.descriptors.ace import ACE, Sites
from torchdpp.structures.edges import edge_vectors

STEP = 1e-20  # imaginary, so nothing cancels and the derivative is exact to rounding


@torch.no_grad()
def ace_gradients(ace: ACE, batch: Any) -> tuple[Tensor, Tensor]:
    """See ``ACE.gradients``."""
    (neighbours, centres), vectors = edge_vectors(batch, ace.cutoff)
    by_position = vectors.new_zeros(len(batch.z), 3, ace.size)
    by_strain = vectors.new_zeros(len(batch.cell), 3, 3, ace.size)
    for sites in ace._sites(batch.z, centres, neighbours, vectors, shrink=32):
        for columns, rows, slopes in _bond_slopes(ace, sites):
            into, bonds = by_position[..., columns], sites.vectors[:, rows].transpose(0, 1)
            into.index_add_(0, sites.neighbours[rows].flatten(), slopes.flatten(0, 1))
            into.index_add_(0, rows + sites.span.start, slopes.sum(dim=1), alpha=-1)
            virials = (bonds @ slopes.flatten(2)).unflatten(2, (3, -1))
            by_strain[..., columns].index_add_(0, batch.batch[sites.span][rows], virials)
    return by_position, by_strain


def _bond_slopes(ace: ACE, sites: Sites) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Columns, sites, and those columns' derivatives by each bond: ``[sites, slots, 3, n]``."""
    radial, angular = ace._edge_functions(sites.vectors)
    axes = torch.eye(3, dtype=radial.dtype, device=radial.device)[:, None, None, :]
    points = torch.complex(*torch.broadcast_tensors(sites.vectors[..., None], STEP * axes))
    # Each is [sites, functions, slots, 3].
    d_radial, d_angular = (part.imag.transpose(0, 1) / STEP for part in ace._edge_functions(points))
    pairs = (
        ace._pair_weights(sites)[:, :, None, :, None] * d_radial.permute(0, 2, 3, 1)[..., None, :]
    )
    start = len(ace.elements) + pairs.shape[3] * pairs.shape[4]
    yield (
        slice(len(ace.elements), start),
        torch.arange(len(pairs), device=pairs.device),
        pairs.flatten(3),
    )
    if not ace._invariants:
        return
    density, embedding = ace._density(sites, radial, angular), radial.new_tensor(ace._embedding)
    weights = embedding[sites.neighbour_species].mT.repeat_interleave(3, dim=2)[:, :, None]
    radial, angular = (
        part.transpose(0, 1).repeat_interleave(3, dim=2) for part in (radial, angular)
    )
    d_radial, d_angular, parts = d_radial.flatten(2), d_angular.flatten(2), []
    for ell, count in enumerate(ace._radials):
        m = slice(ell**2, (ell + 1) ** 2)
        slope = d_radial[:, :count, None] * angular[:, None, m]
        slope.addcmul_(radial[:, :count, None], d_angular[:, None, m])
        parts.append((weights * slope.flatten(1, 2)[:, None]).flatten(1, 2))
    products = ace._products.slopes(density, torch.cat(parts, dim=1))
    width = products.shape[1]
    for channel, shares in enumerate(embedding[sites.species].T):
        if len(rows := shares.nonzero()[:, 0]):
            own = products.index_select(0, rows).mT.contiguous().mul_(shares[rows, None, None])
            yield (
                slice(start + channel * width, start + (channel + 1) * width),
                rows,
                own.unflatten(1, (-1, 3)),
            )
