"""Fitting a stress that is off by a constant for each atom, as a plane-wave code's can be.

At too low a cutoff, the stress is not the derivative of the energy. To first order the difference,
the Pulay stress, is a pressure of one constant for each atom over the volume. A fit that took it
for real would spoil its energies and forces, so it gets a column for each element.
"""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad
from torch_geometric.data import Batch

from torchdpp import ACE, DataWarning, LinearFit

LEAST_GAIN = 2.0  # The squared error of all labels must fall by this factor.
LEAST_OFFSET = 0.05  # eV for each atom, which is about 0.5 GPa


@dataclass(frozen=True)
class WithOffsets:
    """A basis with one more column for each element, which only the stress sees."""

    ace: ACE
    species: Tensor  # [atoms] of the batch
    elements: int

    def __call__(self, batch: Batch) -> Tensor:
        return pad(self.ace(batch), (0, self.elements))

    def gradients(self, batch: Batch) -> tuple[Tensor, Tensor]:
        by_position, by_strain = self.ace.gradients(batch)
        sites = one_hot(self.species, self.elements).to(by_strain)
        counts = sites.new_zeros(len(by_strain), self.elements).index_add(0, batch.batch, sites)
        offsets = counts.new_ones(3).diag()[None, :, :, None] * counts[:, None, None, :]
        return pad(by_position, (0, self.elements)), torch.cat([by_strain, offsets], dim=3)


def without_offsets(fit: LinearFit, elements: int) -> LinearFit:
    """The same problem, with the stress taken as it is."""
    plain = LinearFit(fit.prior[:-elements], folds=len(fit.folds))
    for number, fold in enumerate(fit.folds):
        table = fold.factor()
        plain.merge(torch.cat([table[:, : -elements - 1], table[:, -1:]], dim=1), fold.rows, number)
    return plain


def needs_offsets(fit: LinearFit, plain_solution: Tensor, ridge: float) -> bool:
    """Whether the stress is at odds with the energies, which it then warns of."""
    solution = fit.solve(ridge)
    plain = pad(plain_solution, (0, len(solution) - len(plain_solution)))
    largest = float(solution[len(plain_solution) :].abs().max())
    if fit.loss(plain) < LEAST_GAIN * fit.loss(solution) or largest < LEAST_OFFSET:
        return False
    warnings.warn(
        f"The stress labels are not the derivative of the energies: times the volume, they are off "
        f"by up to {largest:.2g} eV for each atom, as when a plane-wave cutoff is too low. That "
        "offset is not fitted, so the potential's pressure follows the energies.",
        DataWarning,
        stacklevel=2,
    )
    return True
