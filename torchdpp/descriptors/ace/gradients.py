"""The derivatives of every ACE function at once, which autograd would take one by one."""

import torch
from torch import Tensor

from torchdpp.descriptors.ace.basis import Basis
from torchdpp.descriptors.ace.environments import Bonds, Environments

STEP = 1e-20  # The step is imaginary, so nothing cancels and the derivative is exact to rounding.


class Sums:
    """The derivatives of some columns, summed over the sites of each of a few kinds.

    Attributes:
        by_position: ``[kinds, atoms, 3, columns]``.
        by_strain: ``[kinds, frames, 3, 3, columns]``.
    """

    def __init__(self, like: Tensor, kinds: int, atoms: int, frames: int, columns: int) -> None:
        self.by_position = like.new_zeros(kinds, atoms, 3, columns)
        self.by_strain = like.new_zeros(kinds, frames, 3, 3, columns)

    def add(self, block: Environments, kinds: Tensor, frames: Tensor, slopes: Tensor) -> None:
        """``slopes`` is ``[sites, slots, 3, columns]``: by each bond of the block's sites."""
        slopes, offsets = slopes.flatten(2), kinds * self.by_position.shape[1]
        by_atom = self.by_position.view(-1, slopes.shape[2])
        by_atom.index_add_(0, (block.neighbours + offsets[:, None]).flatten(), slopes.flatten(0, 1))
        # One product gives the sum over the bonds, and the sum weighted by their vectors.
        weights = torch.cat([-torch.ones_like(block.vectors[:1]), block.vectors]).transpose(0, 1)
        moments = weights @ slopes
        centres = torch.arange(block.span.start, block.span.stop, device=kinds.device)
        by_atom.index_add_(0, centres + offsets, moments[:, 0])
        by_frame = self.by_strain.view(-1, 3, slopes.shape[2])
        by_frame.index_add_(0, frames + kinds * self.by_strain.shape[1], moments[:, 1:])


@torch.no_grad()
def summed_gradients(
    basis: Basis, numbers: Tensor, bonds: Bonds, frame_of_atom: Tensor, frames: int
) -> tuple[Tensor, Tensor]:
    """See ``ACE.gradients``. Products are summed by central element, and then made channels."""
    present, kind_of_atom = basis.species(numbers).unique(return_inverse=True)
    like, atoms = bonds.vectors, len(numbers)
    pairs = Sums(like, 1, atoms, frames, len(basis.pair_columns))
    products = Sums(like, len(present), atoms, frames, len(basis.layout.invariants))
    for block in basis.blocks(numbers, bonds, shrink=64):
        kinds, owners = kind_of_atom[block.span], frame_of_atom[block.span]
        d_radial, d_angular = _bond_function_slopes(basis, block)
        pairs.add(block, torch.zeros_like(kinds), owners, _pair_slopes(basis, block, d_radial))
        if basis.layout.invariants:
            slopes = _product_slopes(basis, block, d_radial.flatten(2), d_angular.flatten(2))
            products.add(block, kinds, owners, slopes.mT.contiguous().unflatten(1, (-1, 3)))
    shares = like.new_tensor(basis.layout.centre_embedding)[present]

    def columns(of_pairs: Tensor, of_products: Tensor) -> Tensor:
        parts = [like.new_zeros(*of_pairs.shape[1:-1], len(basis.numbers)), of_pairs[0]]
        for channel_shares, values in zip(shares.T, basis.by_centre(of_products), strict=True):
            parts.append(torch.tensordot(channel_shares, values, dims=1))
        return torch.cat(parts, dim=-1)

    by_position = columns(pairs.by_position, products.by_position)
    return by_position, columns(pairs.by_strain, products.by_strain)


def _bond_function_slopes(basis: Basis, block: Environments) -> tuple[Tensor, Tensor]:
    """Of the radial and the angular functions, each ``[sites, functions, slots, 3]``."""
    axes = torch.eye(3, dtype=block.vectors.dtype, device=block.vectors.device)[:, None, None, :]
    stepped = torch.complex(*torch.broadcast_tensors(block.vectors[..., None], STEP * axes))
    radial, angular = basis.bond_functions(block._replace(vectors=stepped))
    return radial.imag.transpose(0, 1) / STEP, angular.imag.transpose(0, 1) / STEP


def _pair_slopes(basis: Basis, block: Environments, d_radial: Tensor) -> Tensor:
    """``[sites, slots, 3, pair terms]``."""
    columns = torch.from_numpy(basis.pair_columns).to(d_radial.device)
    weights = basis.pair_weights(block)[:, :, None, columns // basis.radials]
    return weights * d_radial.permute(0, 2, 3, 1)[..., columns % basis.radials]


def _product_slopes(
    basis: Basis, block: Environments, d_radial: Tensor, d_angular: Tensor
) -> Tensor:
    """``[sites, invariants, 3 slots]``, by the chain rule through the density."""
    radial, angular = basis.bond_functions(block)
    density = basis.density(block, radial, angular)
    weights = radial.new_tensor(basis.layout.neighbour_embedding)[block.neighbour_species]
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
