"""``torchdpp.LinearFit``: the one fit of a linear potential to energies, forces and stresses."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor

from torchdpp.numerics.checks import whole_number
from torchdpp.numerics.least_squares import LeastSquares

if TYPE_CHECKING:
    from torch_geometric.data import Batch


class DifferentiableDescriptor(Protocol):
    """Site features with their derivatives, as :class:`ACE` has them."""

    def __call__(self, batch: "Batch") -> Tensor: ...

    def gradients(self, batch: "Batch") -> tuple[Tensor, Tensor]: ...


class LinearFit(LeastSquares):
    """Least squares in which each frame adds its weighted mean squared error of each label.

    Every method that adds labels leaves out those that are NaN, or whose weight is zero. Its
    ``weights`` and ``folds`` have one entry for each label, and are ones and zeros by default.

    Args:
        prior: As for :class:`LeastSquares`.
        energy_weight: Of the squared error in eV/atom.
        forces_weight: Of the mean squared error of a frame's force components, in eV/Å.
        stress_weight: Of the mean squared error of its nine stress components, in eV/Å^3.
        folds: Into how many parts the frames are split, to be held out in turn. With several,
            the forces are added by ``add_squared``, as the ridge is chosen from squares too.

    Attributes:
        folds: The problem of each part.
    """

    def __init__(
        self,
        prior: Tensor,
        energy_weight: float = 1.0,
        forces_weight: float = 0.0,
        stress_weight: float = 0.0,
        *,
        folds: int = 1,
    ) -> None:
        super().__init__(prior)
        self.energy_weight, self.forces_weight = energy_weight, forces_weight
        self.stress_weight = stress_weight
        self.folds = [LeastSquares(prior) for _ in range(whole_number("folds", folds, 1))]
        self._whole: LeastSquares | None = None

    @torch.no_grad()
    def add_batch(
        self,
        descriptor: DifferentiableDescriptor,
        batch: "Batch",
        baseline: dict[str, Tensor] | None = None,
        site_weights: Tensor | None = None,
        folds: Tensor | None = None,
    ) -> Tensor | None:
        """Add every kind of label that has a weight in this fit, each with its frame's weight.

        Args:
            descriptor: Each site's energy is linear in it.
            batch: Labelled frames, as :func:`to_batch` gives them.
            baseline: The ``energy``, ``forces`` and ``stress`` of a potential that the fit is
                added to. They are taken off the labels.
            site_weights: ``[atoms]``: a further weight of each force. A frame's energy gets the
                least of its sites'.
            folds: ``[frames]``.

        Returns:
            If the stress has a weight, ``[frames, 3, 3, d]``: each frame's stress by each
            coefficient, which is not finite without a cell.
        """
        owners, sizes = batch.batch, batch.atoms
        folds = torch.zeros_like(sizes) if folds is None else folds
        site_weights = torch.ones_like(batch.pos[:, 0]) if site_weights is None else site_weights

        def labels(kind: str) -> Tensor:
            return batch[kind] if baseline is None else batch[kind] - baseline[kind]

        if self.energy_weight:
            sites = descriptor(batch)
            sums = sites.new_zeros(len(sizes), sites.shape[1]).index_add_(0, owners, sites)
            least = torch.segment_reduce(site_weights, "min", lengths=sizes)
            weights = _frame_weights(batch, "energy") * least
            self.add_energies(sums / sizes[:, None], labels("energy") / sizes, weights, folds)
        if self.forces_weight or self.stress_weight:
            by_position, by_strain = descriptor.gradients(batch)
        if self.forces_weight:
            weights = _frame_weights(batch, "forces")[owners] * site_weights
            self.add_forces(by_position, labels("forces"), sizes[owners], weights, folds[owners])
        if not self.stress_weight:
            return None
        volumes = batch.cell.det().abs()
        rows, weights = _stress_rows(by_strain, volumes), _frame_weights(batch, "stress")
        weights = weights * (volumes > 0)
        self._add_labels(rows, labels("stress"), self.stress_weight / 9, weights, folds)
        return rows

    def add_energies(
        self,
        means: Tensor,
        energies: Tensor,
        weights: Tensor | None = None,
        folds: Tensor | None = None,
    ) -> None:
        """Add ``[frames, d]`` mean descriptors and ``[frames]`` energies per atom."""
        self._add_labels(means, energies, self.energy_weight, weights, folds)

    def add_forces(
        self,
        gradients: Tensor,
        forces: Tensor,
        frame_sizes: Tensor,
        weights: Tensor | None = None,
        folds: Tensor | None = None,
    ) -> None:
        """Add the ``[atoms, 3]`` forces on some atoms.

        ``gradients`` is ``[atoms, 3, d]``: the frame's summed descriptor by the atom's position.
        ``frame_sizes`` is ``[atoms]``: the number of atoms in each one's frame.
        """
        share = self.forces_weight / (3 * frame_sizes.double())
        self._add_labels(gradients, -forces, share, weights, folds, len(self.folds) > 1)

    def add_stresses(
        self,
        gradients: Tensor,
        stresses: Tensor,
        volumes: Tensor,
        weights: Tensor | None = None,
        folds: Tensor | None = None,
    ) -> None:
        """Add ``[frames, 3, 3, d]`` derivatives by the strain, and ``[frames, 3, 3]`` stresses."""
        if not bool((volumes > 0).all()):
            raise ValueError("A stress needs a cell, but one of the volumes is not above zero.")
        rows = _stress_rows(gradients, volumes)
        self._add_labels(rows, stresses, self.stress_weight / 9, weights, folds)

    def add(self, design: Tensor, targets: Tensor, fold: int = 0) -> None:
        """Add ``[n, d]`` rows and their ``[n]`` targets, both weighted already, to one fold."""
        self.folds[fold].add(design, targets)
        self.rows, self._whole = self.rows + len(design), None

    def add_squared(self, design: Tensor, targets: Tensor, fold: int = 0) -> None:
        """As for :class:`LeastSquares`, to one fold."""
        self.folds[fold].add_squared(design, targets)
        self.rows, self._whole = self.rows + len(design), None

    def merge(self, factor: Tensor, rows: int, fold: int = 0) -> None:
        """Add another problem, given by its ``factor()`` and ``rows``, to one fold."""
        self.folds[fold].merge(factor, rows)
        self.rows, self._whole = self.rows + rows, None

    def factor(self) -> Tensor:
        """That of all folds together."""
        if self._whole is None:
            self._whole = LeastSquares(self.prior)
            for fold in self.folds:
                self._whole.merge(fold.factor(), fold.rows)
        return self._whole.factor()

    def gram(self) -> Tensor:
        """That of all folds together."""
        return sum((fold.gram() for fold in self.folds[1:]), start=self.folds[0].gram())

    def solve(self, ridge: float | None = None) -> Tensor:
        """As for :class:`LeastSquares`, but with folds the default ridge is cross-validated."""
        if ridge is None and len(self.folds) > 1:
            ridge = self.cross_validated_ridge(self.folds)
        return super().solve(ridge)

    def refolded(self, kept: Iterable[int], folds: int) -> "LinearFit":
        """The fit of only some of the folds, which are dealt in turn into ``folds`` new ones."""
        weights = self.energy_weight, self.forces_weight, self.stress_weight
        fit = LinearFit(self.prior, *weights, folds=folds)
        for place, number in enumerate(kept):
            fit.merge(self.folds[number].factor(), self.folds[number].rows, place % folds)
        return fit

    def _add_labels(
        self,
        rows: Tensor,
        labels: Tensor,
        share: Tensor | float,
        weights: Tensor | None,
        folds: Tensor | None,
        squared: bool = False,
    ) -> None:
        """``rows`` is ``[labels, ..., d]``, and each component of a label counts by ``share``."""
        if len(labels) == 0:
            return
        rows, labels = rows.reshape(len(rows), -1, rows.shape[-1]), labels.reshape(len(labels), -1)
        weights = torch.ones_like(labels[:, 0]) if weights is None else weights
        scales = (share * weights.double()).sqrt()[:, None]
        is_known = ~labels.isnan().any(dim=1) & (weights > 0)
        folds = torch.zeros_like(is_known, dtype=torch.long) if folds is None else folds
        add = self.add_squared if squared else self.add
        for number in range(len(self.folds)):
            kept = (is_known & (folds == number)).nonzero()[:, 0]
            design = rows.index_select(0, kept).double().mul_(scales[kept, :, None])
            add(design.flatten(0, 1), (labels[kept] * scales[kept]).flatten(), number)


def _stress_rows(by_strain: Tensor, volumes: Tensor) -> Tensor:
    return (by_strain + by_strain.transpose(1, 2)) / (2 * volumes[:, None, None, None])


def _frame_weights(batch: "Batch", kind: str) -> Tensor:
    """``[frames]``: zero where the label is missing, or where the frame only pads a batch."""
    counts = (batch[f"has_{kind}"] & ~batch.padding).to(batch.pos.dtype)
    return counts * batch[f"{kind}_weight"] if f"{kind}_weight" in batch else counts
