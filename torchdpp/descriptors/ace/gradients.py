"""The derivatives of every ACE function at once, which autograd would take one by one."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdpp.descriptors.ace.basis import Basis
from torchdpp.descriptors.ace.environments import Bonds, Environments

STEP = 1e-20  # The step is imaginary, so nothing cancels and the derivative is exact to rounding.


class BondSlopes(NamedTuple):
    """The derivatives of some columns, on some sites of a block, by each of their bonds."""

    columns: slice
    sites: Tensor  # [sites], as places in the block
    slopes: Tensor  # [sites, slots, 3, columns]


@torch.no_grad()
def summed_gradients(
    basis: Basis, numbers: Tensor, bonds: Bonds, frame_of_atom: Tensor, frames: int
) -> tuple[Tensor, Tensor]:
    """See ``ACE.gradients``."""
    by_position = bonds.vectors.new_zeros(len(numbers), 3, basis.size)
    by_strain = bonds.vectors.new_zeros(frames, 3, 3, basis.size)
    for block in basis.blocks(numbers, bonds, shrink=32):
        for columns, sites, slopes in bond_slopes(basis, block):
            into, vectors = by_position[..., columns], block.vectors[:, sites].transpose(0, 1)
            into.index_add_(0, block.neighbours[sites].flatten(), slopes.flatten(0, 1))
            into.index_add_(0, sites + block.span.start, slopes.sum(dim=1), alpha=-1)
            virials = (vectors @ slopes.flatten(2)).unflatten(2, (3, -1))
            by_strain[..., columns].index_add_(0, frame_of_atom[block.span][sites], virials)
    return by_position, by_strain


def bond_slopes(basis: Basis, block: Environments) -> Iterator[BondSlopes]:
    """The pair terms first, and then the products of each central channel."""
    device = block.vectors.device
    axes = torch.eye(3, dtype=block.vectors.dtype, device=device)[:, None, None, :]
    stepped = torch.complex(*torch.broadcast_tensors(block.vectors[..., None], STEP * axes))
    # Each is [sites, functions, slots, 3].
    d_radial, d_angular = (
        part.imag.transpose(0, 1) / STEP for part in basis.bond_functions(stepped)
    )
    weights = basis.pair_weights(block)[:, :, None, :, None]
    pairs = (weights * d_radial.permute(0, 2, 3, 1)[..., None, :]).flatten(3)
    start = len(basis.numbers) + pairs.shape[3]
    all_sites = torch.arange(len(pairs), device=device)
    yield BondSlopes(slice(len(basis.numbers), start), all_sites, pairs)
    if not basis.invariants:
        return

    products = _product_slopes(basis, block, d_radial.flatten(2), d_angular.flatten(2))
    width = products.shape[1]
    for channel, shares in enumerate(products.new_tensor(basis.embedding)[block.species].T):
        sites = shares.nonzero()[:, 0]
        if len(sites):
            slopes = products.index_select(0, sites).mT.contiguous().mul_(shares[sites, None, None])
            columns = slice(start + channel * width, start + (channel + 1) * width)
            yield BondSlopes(columns, sites, slopes.unflatten(1, (-1, 3)))


def _product_slopes(
    basis: Basis, block: Environments, d_radial: Tensor, d_angular: Tensor
) -> Tensor:
    """``[sites, invariants, 3 slots]``, by the chain rule through the density."""
    radial, angular = basis.bond_functions(block.vectors)
    density = basis.density(block, radial, angular)
    weights = radial.new_tensor(basis.embedding)[block.neighbour_species]
    weights = weights.mT.repeat_interleave(3, dim=2)[:, :, None]
    radial = radial.transpose(0, 1).repeat_interleave(3, dim=2)
    angular = angular.transpose(0, 1).repeat_interleave(3, dim=2)
    d_density = []
    for ell, count in enumerate(basis.radials_by_ell):
        m = slice(ell**2, (ell + 1) ** 2)
        slope = d_radial[:, :count, None] * angular[:, None, m]
        slope.addcmul_(radial[:, :count, None], d_angular[:, None, m])
        d_density.append((weights * slope.flatten(1, 2)[:, None]).flatten(1, 2))
    return basis.products.slopes(density, torch.cat(d_density, dim=1))
