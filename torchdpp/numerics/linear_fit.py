"""``torchdpp.LinearFit``: the one weighting of energies, forces and stresses in a linear fit."""

from torch import Tensor

from torchdpp.numerics.least_squares import LeastSquares


class LinearFit(LeastSquares):
    """Least squares in which each frame adds its weighted mean squared error of each label.

    Args:
        prior: As for :class:`LeastSquares`.
        energy_weight: Of the squared error in eV/atom.
        forces_weight: Of the mean squared error of a frame's force components, in eV/Å.
        stress_weight: Of the mean squared error of its nine stress components, in eV/Å^3.
    """

    def __init__(
        self,
        prior: Tensor,
        energy_weight: float = 1.0,
        forces_weight: float = 0.0,
        stress_weight: float = 0.0,
    ) -> None:
        super().__init__(prior)
        self.energy_weight, self.forces_weight = energy_weight, forces_weight
        self.stress_weight = stress_weight

    def add_energies(self, means: Tensor, energies: Tensor) -> None:
        """Add ``[frames, d]`` mean descriptors and ``[frames]`` energies per atom."""
        scale = self.energy_weight**0.5
        self.add(scale * means, scale * energies)

    def add_forces(self, gradients: Tensor, forces: Tensor, frame_sizes: Tensor) -> None:
        """Add the forces on some atoms.

        Args:
            gradients: ``[atoms, 3, d]``: the frame's summed descriptor by the atom's position.
            forces: ``[atoms, 3]``.
            frame_sizes: ``[atoms]``: the number of atoms in each one's frame.
        """
        scales = (self.forces_weight / (3 * frame_sizes.double())).sqrt()[:, None]
        self.add((gradients * -scales[..., None]).flatten(0, 1), (forces * scales).flatten())

    def add_stresses(self, gradients: Tensor, stresses: Tensor, volumes: Tensor) -> None:
        """Add ``[frames, 3, 3, d]`` derivatives by the strain, and ``[frames, 3, 3]`` stresses."""
        if not bool((volumes > 0).all()):
            raise ValueError("A stress needs a cell, but one of the volumes is not above zero.")
        rows = (gradients + gradients.transpose(1, 2)) / (2 * volumes[:, None, None, None])
        scale = self.stress_weight**0.5 / 3
        self.add(scale * rows.flatten(0, 2), scale * stresses.flatten())
