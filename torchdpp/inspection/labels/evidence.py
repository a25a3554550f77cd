"""The labels that are checked against each other, and the linear model that checks them."""

from dataclasses import dataclass

import numpy as np
import torch

from torchdpp.descriptors.ace.basis import Basis
from torchdpp.descriptors.ace.derivatives import Derivatives
from torchdpp.descriptors.ace.layout import graded_layout
from torchdpp.numerics.runs import runs_of
from torchdpp.progress import Progress
from torchdpp.reports.frames import ReadLabels
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.graphs import Bonds
from torchdpp.structures.neighbours import find_edges
from torchdpp.structures.pool import Pool, geometry_of

MIN_FUNCTIONS, MAX_FUNCTIONS, LABELS_PER_FUNCTION = 40, 600, 6
BODY_ORDER = 4
REFERENCE_PRIOR, TEACHER_PRIOR = 1e3, 3.0  # beside about one for the smoothest function
GRADIENT_ATOMS, CHUNK_ATOMS = 256, 2048


@dataclass(frozen=True)
class Evidence:
    """Frames that each have an energy or forces. A missing label is NaN.

    Attributes:
        geometry: Their structures.
        energies: ``[frames]``, in eV/atom.
        forces: ``[atoms, 3]``, in eV/Å.
        teacher_energies: Like ``energies``, and zero without a teacher.
        teacher_forces: Like ``forces``, and zero without a teacher.
    """

    geometry: Geometry
    energies: np.ndarray
    forces: np.ndarray
    teacher_energies: np.ndarray
    teacher_forces: np.ndarray

    def __len__(self) -> int:
        return len(self.energies)

    @classmethod
    def of(cls, parts: list[tuple[Pool, ReadLabels, np.ndarray]]) -> "Evidence":
        """From each part in turn: a pool, its labels, and a mask of the frames to take."""
        geometry = Geometry.join(geometry_of(pool[mask]) for pool, _, mask in parts)
        energies = np.concatenate([labels.energies[mask] for _, labels, mask in parts])
        forces = np.concatenate(
            [labels.forces[mask.repeat(pool.atom_counts)] for pool, labels, mask in parts]
        )
        # Some codes write zero for a fixed atom. That is no label, unless the whole frame has it.
        is_zero = (forces == 0).all(axis=1)
        some_move = ~np.logical_and.reduceat(is_zero, geometry.starts[:-1])
        forces[is_zero & some_move.repeat(geometry.counts)] = np.nan
        return cls(geometry, energies, forces, np.zeros_like(energies), np.zeros_like(forces))


def frame_means(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """From ``[atoms]`` to ``[frames]``, over the values that are not NaN."""
    starts, is_known = counts.cumsum() - counts, ~np.isnan(values)
    sums = np.add.reduceat(np.where(is_known, values, 0).astype(float), starts)
    known = np.add.reduceat(is_known.astype(int), starts)
    return np.where(known > 0, sums / known.clip(min=1), np.nan)


class Design:
    """Graded ACE in float32, with the teacher's prediction as a last column.

    Each column is scaled by its expected size, so that one ridge suits all.

    Attributes:
        size: The number of columns.
        teacher: ``[size]``: the coefficients that give the teacher's prediction.
    """

    def __init__(self, evidence: Evidence, cutoff: float) -> None:
        self.evidence, self.cutoff = evidence, cutoff
        numbers = np.unique(evidence.geometry.numbers).tolist()
        labels = np.isfinite(evidence.energies).sum() + np.isfinite(evidence.forces).sum()
        functions = int(np.clip(labels / LABELS_PER_FUNCTION, MIN_FUNCTIONS, MAX_FUNCTIONS))
        layout = graded_layout(numbers, cutoff, BODY_ORDER, functions)
        self._basis = Basis(numbers, cutoff, layout)
        self._derivatives = Derivatives(self._basis)
        self._prior = layout.prior.clip(max=REFERENCE_PRIOR).astype(np.float32)
        self.size = self._basis.size + 1
        self.teacher = np.append(np.zeros(self._basis.size), 1 / TEACHER_PRIOR)

    def gradients(self, frames: np.ndarray, progress: Progress) -> np.ndarray:
        """``[atoms, 3, size]``: the derivatives of the columns, for some frames."""
        geometry = self.evidence.geometry
        counts = geometry.counts[frames]
        rows, done = np.empty((counts.sum(), 3, self.size), np.float32), 0
        for run in runs_of(counts, GRADIENT_ATOMS):
            part = geometry.take(frames[run])
            numbers, owners = torch.from_numpy(part.numbers).long(), torch.from_numpy(part.owners())
            slopes, _ = self._derivatives(numbers, self._bonds(part), owners)
            rows[done : done + len(numbers), :, :-1] = slopes.numpy() * self._prior
            done += len(numbers)
            progress(len(part))
        rows[..., -1] = -TEACHER_PRIOR * self.evidence.teacher_forces[geometry.atoms_of(frames)]
        return rows

    @torch.inference_mode(False)
    def evaluate(
        self, coefficients: np.ndarray, wanted: np.ndarray, progress: Progress
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pass over all frames: the ``[frames, size]`` energy rows, and the forces.

        Args:
            coefficients: ``[size]``.
            wanted: ``[frames]``: whose forces are needed.
            progress: Called with the number of frames that have just been done.
        """
        evidence, geometry = self.evidence, self.evidence.geometry
        rows = np.empty((len(geometry), self.size), np.float32)
        forces = np.zeros((len(geometry.numbers), 3))
        weights = torch.from_numpy(coefficients[:-1] * self._prior).float()
        for with_forces in (False, True):
            frames = np.flatnonzero(wanted == with_forces)
            for run in runs_of(geometry.counts[frames], CHUNK_ATOMS):
                some = frames[run]
                rows[some, :-1], forces[geometry.atoms_of(some)] = self._evaluate_chunk(
                    geometry.take(some), weights if with_forces else None
                )
                progress(len(some))
        rows[:, -1] = TEACHER_PRIOR * evidence.teacher_energies
        return rows, forces + (1 + TEACHER_PRIOR * coefficients[-1]) * evidence.teacher_forces

    def _evaluate_chunk(
        self, part: Geometry, weights: torch.Tensor | None
    ) -> tuple[np.ndarray, np.ndarray]:
        numbers, owners = torch.from_numpy(part.numbers).long(), torch.from_numpy(part.owners())
        totals = torch.zeros(len(part), self._basis.size, dtype=torch.float64)
        forces = torch.zeros(3, len(numbers))
        for block in self._basis.blocks(numbers, self._bonds(part)):
            with torch.set_grad_enabled(weights is not None):
                vectors = block.vectors.requires_grad_()
                frames, sums = self._basis.frame_sums(
                    self._basis.site_sums(block), owners[block.span]
                )
            totals.index_add_(0, frames, sums.detach().double())
            if weights is not None:
                (by_bond,) = torch.autograd.grad(sums, vectors, weights.expand_as(sums))
                forces[:, block.span] += by_bond.sum(dim=2)
                forces.scatter_add_(
                    1, block.neighbours.flatten().expand(3, -1), -by_bond.flatten(1)
                )
        return totals.numpy() / part.counts[:, None] * self._prior, forces.T.numpy()

    def _bonds(self, part: Geometry) -> Bonds:
        return Bonds.of(find_edges(part, self.cutoff, any_order=True), dtype=torch.float32)
