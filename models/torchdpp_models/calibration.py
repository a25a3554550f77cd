"""The reference energies and the energy scale, which bring a network's targets to about one."""

import torch
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp_models.metrics import has_label, label_weights


class Calibration:
    """Weighted sums over training frames, in a form that can be added up across ranks.

    Attributes:
        gram: Of each frame's shares of the elements, with its energy per atom as a last column.
        forces: The number of force components, and the sum of their squares.
    """

    def __init__(self, elements: int) -> None:
        self.gram = torch.zeros(elements + 1, elements + 1, dtype=torch.float64)
        self.forces = torch.zeros(2, dtype=torch.float64)

    def add(self, batch: Batch, species: Tensor) -> None:
        """Both are on the CPU."""
        table = self.gram.new_zeros(len(batch.atoms), len(self.gram))
        table.index_put_((batch.batch, species), table.new_ones(()), accumulate=True)
        table[:, -1] = batch.energy
        table *= label_weights(batch, "energy").sqrt()[:, None]
        table = (table / batch.atoms[:, None])[has_label(batch, "energy")]
        self.gram += table.T @ table
        has_forces = has_label(batch, "forces")
        weights = label_weights(batch, "forces")[has_forces]
        squares = batch.forces[has_forces].square().sum(dim=1)
        self.forces += torch.stack([3 * weights.sum(), weights @ squares])

    def reference_energies(self) -> Tensor:
        """``[elements]``: the least-squares energy of one atom of each, in eV."""
        return torch.linalg.pinv(self.gram[:-1, :-1], rtol=1e-10) @ self.gram[:-1, -1]

    def energy_scale(self) -> float:
        """The root mean square force times one Å, or 1 eV if there are no forces."""
        count, squares = self.forces
        return float((squares / count).sqrt().nan_to_num(1.0).clamp(min=0.1))
