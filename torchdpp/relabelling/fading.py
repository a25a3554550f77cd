"""How far frames are from the true labels, and how much of the correction each of them gets."""

from dataclasses import replace

import numpy as np

from torchdpp.descriptors.novelty import Fingerprints, novelty_from, site_distances
from torchdpp.potentials.teacher import Predictions
from torchdpp.structures.supervision import labels_of

# The edge of the true labels is at twice their own usual novelty, within these bounds.
NEAREST_EDGE, FURTHEST_EDGE = 0.8, 4.0
# Small cells say nothing of how an atom's further neighbours act, since those are its own images.
LARGER_CELL, LARGE_CELL = 3, 32
NOISE = 1.5  # The variance between fits to other frames understates a fit's error by about this.
MAX_CHANGE = 2.0  # of the squared change of forces, over the teacher's likely squared error


class Fading:
    """The correction is whole up to half the way to the edge of the true labels, and zero beyond.

    Args:
        sites: Those of the labelled frames.
        plain: The teacher's predictions for those frames.
    """

    def __init__(self, sites: Fingerprints, plain: Predictions) -> None:
        self.sites, self._forces = sites, plain.forces
        self._errors = np.nan_to_num(labels_of(plain.frames).forces - plain.forces)
        self._novelties = _mean_novelties(sites, *site_distances(sites, None))
        # Frames count by the teacher's errors in them, as those are what the correction learns.
        counts = np.add.reduceat(np.linalg.norm(self._errors, axis=1), sites.starts) + 1e-9
        usual = np.quantile(self._novelties, 0.5, weights=counts, method="inverted_cdf")
        self._edge = float(np.clip(2 * usual, NEAREST_EDGE, FURTHEST_EDGE))

    def places(self, sites: Fingerprints) -> tuple[np.ndarray, np.ndarray]:
        """Where some frames lie.

        Returns:
            ``[frames]`` distances from the true labels, whose edge is at one, and for each of the
            ``[atoms]`` the most similar labelled atom, or -1 if its element has none.
        """
        atoms = replace(self.sites, counts=np.ones(len(self.sites.numbers), dtype=int))
        gaps, nearest = site_distances(sites, atoms)
        sizes = sites.counts.clip(max=LARGE_CELL) / self.sites.counts.max()
        novelties = _mean_novelties(sites, gaps, nearest)
        return np.maximum(novelties / self._edge, sizes / LARGER_CELL), nearest

    def own_distances(self) -> np.ndarray:
        """``[frames]``: of each labelled frame from the other ones."""
        return self._novelties / self._edge

    def trust(
        self, plain: Predictions, changes: np.ndarray, variances: np.ndarray, nearest: np.ndarray
    ) -> np.ndarray:
        """``[frames]``: the share of the change of their forces that is not likely to be noise.

        Args:
            plain: The teacher's predictions.
            changes: ``[atoms, 3]``: what the whole correction adds to its forces.
            variances: ``[atoms, 3]``: of those changes, had other frames been labelled.
            nearest: As ``places`` gives it.
        """
        counts = plain.frames.atom_counts

        def by_frame(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values.sum(axis=1), counts.cumsum() - counts) + 1e-20

        squares = by_frame(changes**2)
        agreement = (1 - NOISE * by_frame(variances) / squares).clip(0, 1)
        # The teacher errs as it does on similar labelled atoms, or less if the forces are smaller.
        calmer = by_frame(plain.forces**2) / by_frame(self._forces[nearest] ** 2)
        likely = by_frame(self._errors[nearest] ** 2) * calmer.clip(max=1)
        return agreement * (MAX_CHANGE * likely / squares).clip(max=1)

    def blended(
        self,
        plain: Predictions,
        corrected: Predictions,
        distances: np.ndarray,
        trust: np.ndarray | float = 1.0,
    ) -> Predictions:
        """Only the forces depend on the trust, so that similar frames get similar energies."""
        assert plain.stresses is not None and corrected.stresses is not None
        weights = (2 - 2 * distances).clip(0, 1)
        of_atoms = (weights * trust).repeat(plain.frames.atom_counts)
        return Predictions(
            plain.frames,
            plain.energies + weights * (corrected.energies - plain.energies),
            plain.forces + of_atoms[:, None] * (corrected.forces - plain.forces),
            None,
            plain.stresses + weights[:, None, None] * (corrected.stresses - plain.stresses),
        )


def _mean_novelties(sites: Fingerprints, gaps: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """``[frames]``, from what ``site_distances`` gives."""
    return sites.frame_means(novelty_from(sites, gaps, nearest).atoms[:, None])[:, 0]
