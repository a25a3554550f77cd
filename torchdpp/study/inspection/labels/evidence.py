"""The labels that are checked against each other, as flat arrays."""

from dataclasses import dataclass

import numpy as np

from torchdpp.curation.predictions import robust_residuals
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.labels import is_unconverged, label_of
from torchdpp.structures.pool import Pool, geometry_of, stand_in_mask


@dataclass(frozen=True)
class ReadLabels:
    """A pool's true labels. What is absent, unusable or a model's is NaN.

    Attributes:
        energies: ``[frames]``, in eV/atom.
        forces: ``[atoms, 3]``, in eV/Å.
        has_forces: ``[frames]``.
        is_model_labelled: ``[frames]``.
        is_unconverged: ``[frames]``.
        problems: For each frame with a label that cannot be used, the cause.
    """

    energies: np.ndarray
    forces: np.ndarray
    has_forces: np.ndarray
    is_model_labelled: np.ndarray
    is_unconverged: np.ndarray
    problems: dict[int, str]

    @property
    def is_labelled(self) -> np.ndarray:
        return np.isfinite(self.energies) | self.has_forces


def read_labels(pool: Pool) -> ReadLabels:
    counts, is_model_labelled = pool.atom_counts, stand_in_mask(pool)
    energies, forces = np.full(len(pool), np.nan), np.full((counts.sum(), 3), np.nan, np.float32)
    unconverged, problems, starts = np.zeros(len(pool), bool), {}, counts.cumsum() - counts
    for index, atoms in enumerate(pool):
        unconverged[index] = is_unconverged(atoms)
        if is_model_labelled[index]:
            continue
        for kind in ("energy", "forces"):
            try:
                label = label_of(atoms, kind)
            except ValueError as error:
                problems[index] = str(error)
                continue
            if label is not None and kind == "energy":
                energies[index] = label / len(atoms)
            elif label is not None:
                forces[starts[index] : starts[index] + len(atoms)] = np.clip(label, -1e9, 1e9)
    has_forces = np.isfinite(forces[starts, 0])
    return ReadLabels(energies, forces, has_forces, is_model_labelled, unconverged, problems)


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


def relative_energies(geometry: Geometry, energies: np.ndarray) -> np.ndarray:
    """Energies per atom less what is usual for each composition. NaN stays."""
    elements, kinds = np.unique(geometry.numbers, return_inverse=True)
    shares = np.zeros((len(geometry), len(elements)))
    np.add.at(shares, (geometry.owners(), kinds), 1 / geometry.counts.repeat(geometry.counts))
    relative, is_known = energies.copy(), ~np.isnan(energies)
    if is_known.any():
        relative[is_known] = robust_residuals(shares[is_known], energies[is_known])
    return relative
