"""The derivatives of each frame's summed ACE functions, by the positions and by the strain.

A product depends on three or four factors of the density. So for each factor, one matrix product
applies the chain rule to all the columns that hold it, and sums over a block of sites as well.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.descriptors.ace.basis import Basis
from torchdpp.descriptors.ace.invariants import Factor, Jacobian
from torchdpp.descriptors.environments import Environments, environments
from torchdpp.numerics.runs import runs_of
from torchdpp.structures.graphs import Bonds

STEP = 1e-20  # The step is imaginary, so nothing cancels and the derivative is exact to rounding.
RUN_ATOMS = 64  # Small frames are taken together, up to so many atoms.
BLOCK_PAIRS = 2**12  # of a block's sites and the atoms that they reach
BLOCK_TERMS, BLOCK_SLOTS = 2**18, 2**12  # Larger blocks would leave the processor's cache.


class Uses(NamedTuple):
    """Where one factor of the density occurs."""

    columns: np.ndarray  # [uses] of the basis
    channels: np.ndarray  # [uses]: each column's central channel
    entries: np.ndarray  # [uses, 2 l + 1]: the places of its slopes in the Jacobian


class Motions:
    """What moves a block's bonds along an axis: a step of an atom, or one of a frame's strains.

    Args:
        block: The bonds.
        first: The atom from which the block counts.
        owners: Each atom's frame.

    Attributes:
        atoms: Those that the block reaches. Their steps are the first motions.
        frames: Those of its sites. Each has three motions.
        count: The number of motions.
    """

    def __init__(self, block: Environments, first: int, owners: Tensor) -> None:
        centres = first + torch.arange(block.span.start, block.span.stop, device=owners.device)
        ends = torch.column_stack([first + block.neighbours, centres])
        self.atoms, of_ends = ends.unique(return_inverse=True)
        self.frames, of_sites = owners[centres].unique(return_inverse=True)
        self.count = len(self.atoms) + 3 * len(self.frames)
        of_strains = len(self.atoms) + 3 * of_sites[:, None] + torch.arange(3, device=owners.device)
        self._of_neighbours = of_ends[:, None, :-1]
        # The centre's step and the strains move all of a site's bonds, each by so much.
        self._of_site = torch.column_stack([of_ends[:, -1], of_strains])[:, None]
        amounts = torch.cat([-torch.ones_like(block.vectors[:1]), block.vectors])
        self._amounts = amounts.permute(1, 2, 0).contiguous()

    def spread(self, by_bond: Tensor) -> Tensor:
        """From ``[sites, ..., slots]`` slopes by each bond to ``[sites, ..., motions]``."""
        rows = by_bond.flatten(1, -2)
        by_motion = rows.new_zeros(*rows.shape[:2], self.count)
        by_motion.scatter_add_(2, self._of_neighbours.expand_as(rows), rows)
        of_site = rows @ self._amounts
        by_motion.scatter_add_(2, self._of_site.expand_as(of_site), of_site)
        return by_motion.view(*by_bond.shape[:-1], -1)


class Derivatives:
    """Of a basis. What they need is worked out at the first call."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    @torch.no_grad()
    def __call__(self, numbers: Tensor, bonds: Bonds, owners: Tensor) -> tuple[Tensor, Tensor]:
        """See ``ACE.gradients``. ``owners`` is each atom's frame, in ascending order."""
        counts = owners.bincount().cpu().numpy()
        by_position = bonds.vectors.new_zeros(len(numbers), 3, self.basis.size)
        by_strain = bonds.vectors.new_zeros(len(counts), 3, 3, self.basis.size)
        for first, block in self._blocks(numbers, bonds, counts):
            motions = Motions(block, first, owners)
            slopes, atoms = self._slopes(block, motions).permute(2, 1, 0), len(motions.atoms)
            by_position.index_add_(0, motions.atoms, slopes[:atoms].contiguous())
            by_strain.index_add_(0, motions.frames, slopes[atoms:].unflatten(0, (-1, 3)))
        return by_position, by_strain

    def _blocks(
        self, numbers: Tensor, bonds: Bonds, counts: np.ndarray
    ) -> Iterator[tuple[int, Environments]]:
        """A few whole frames or a part of one, with the atom from which the block counts.

        The work for a site grows with the atoms that its block reaches, so these are kept few.
        """
        species, order = self.basis.species(numbers), bonds.centres.argsort(stable=True)
        first_atoms = np.append(0, counts.cumsum())
        first_bonds = bonds.centres[order].cpu().numpy().searchsorted(first_atoms)
        for run in runs_of(counts, RUN_ATOMS):
            start, stop = int(first_atoms[run.start]), int(first_atoms[run.stop])
            own = order[first_bonds[run.start] : first_bonds[run.stop]]
            centres, neighbours, vectors = (part[own] for part in bonds)
            part, size = Bonds(centres - start, neighbours - start, vectors), stop - start
            slots = 1 + len(own) / size
            most = max(BLOCK_PAIRS / size, math.sqrt(BLOCK_PAIRS / slots))
            most = min(most, max(BLOCK_TERMS / self.basis.products.terms, 8))
            limits = math.ceil(size / math.ceil(size / most)), BLOCK_SLOTS
            for block in environments(species[start:stop], part, self.basis.cutoff, *limits):
                yield start, block

    def _slopes(self, block: Environments, motions: Motions) -> Tensor:
        """``[size, 3, motions]``: of the block's summed functions, by each motion along an axis."""
        basis, layout = self.basis, self.basis.layout
        radial, angular, d_radial, d_angular = _bond_functions(basis, block)
        slopes = radial.new_zeros(basis.size, 3, motions.count)
        pairs = motions.spread(_pair_slopes(basis, block, d_radial)).sum(dim=0)
        slopes[len(basis.numbers) : len(basis.numbers) + len(pairs)] = pairs
        if not layout.invariants:
            return slopes
        jacobian = self._jacobian(basis.density(block, radial, angular))
        shares = radial.new_tensor(layout.centre_embedding).T[:, block.species]
        weights = radial.new_tensor(layout.neighbour_embedding).T[:, block.neighbour_species]
        # These are [sites, m, n, 3, slots], once they are broadcast.
        radial, d_radial = radial.transpose(0, 1)[:, None, :, None], d_radial[:, None]
        angular, d_angular = angular.transpose(0, 1)[:, :, None, None], d_angular[:, :, None]
        for ell, by_channel in self._uses.items():
            m, n = slice(ell**2, (ell + 1) ** 2), slice(basis.radials_by_ell[ell])
            by_bond = d_radial[:, :, n] * angular[:, m]
            by_bond.addcmul_(radial[:, :, n], d_angular[:, m])
            for channel, by_radial in by_channel.items():
                seen = by_bond[:, :, : max(by_radial)] * weights[channel, :, None, None, None]
                moved = motions.spread(seen).flatten(0, 1).flatten(2)
                for number, uses in by_radial.items():
                    columns, channels, entries = (
                        torch.from_numpy(part).to(slopes.device) for part in uses
                    )
                    by_factor = jacobian.index_select(0, entries.flatten())
                    by_factor = by_factor.view(*entries.shape, -1).mul_(shares[channels, None])
                    found = by_factor.mT.flatten(1) @ moved[:, number - 1]
                    slopes.flatten(1).index_add_(0, columns, found)
        return slopes

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.basis.products, self.basis.density_size)

    @cached_property
    def _uses(self) -> dict[int, dict[int, dict[int, Uses]]]:
        """Of each factor, by its l, its channel and its n."""
        basis, found = self.basis, dict[Factor, list[tuple[int, int, int]]]()
        column = len(basis.numbers) + len(basis.pair_columns)
        for channel, places in enumerate(basis.layout.by_centre):
            for place in places.tolist():
                for factor in set(basis.layout.invariants[place].factors):
                    found.setdefault(factor, []).append((column, channel, place))
                column += 1
        nested: dict[int, dict[int, dict[int, Uses]]] = {}
        for factor in sorted(found):
            columns, channels, places = np.array(found[factor]).T.copy()
            rows = basis.density_row(factor) + np.arange(2 * factor.ell + 1)
            uses = Uses(columns, channels, self._jacobian.places(places[:, None], rows))
            nested.setdefault(factor.ell, {}).setdefault(factor.channel, {})[factor.n] = uses
        return nested


def _bond_functions(basis: Basis, block: Environments) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """``Basis.bond_functions``, and then their ``[sites, functions, 3, slots]`` slopes."""
    axes = torch.eye(3, dtype=block.vectors.dtype, device=block.vectors.device)[:, None, None, :]
    stepped = torch.complex(*torch.broadcast_tensors(block.vectors[..., None], STEP * axes))
    both = basis.bond_functions(block._replace(vectors=stepped))
    radial, angular = (part.real[..., 0].contiguous() for part in both)
    d_radial, d_angular = (part.imag.permute(1, 0, 3, 2).contiguous() / STEP for part in both)
    return radial, angular, d_radial, d_angular


def _pair_slopes(basis: Basis, block: Environments, d_radial: Tensor) -> Tensor:
    """``[sites, pair terms, 3, slots]``."""
    columns = torch.from_numpy(basis.pair_columns).to(d_radial.device)
    weights = basis.pair_weights(block).mT[:, columns // basis.radials, None]
    return d_radial.index_select(1, columns % basis.radials).mul_(weights.contiguous())
