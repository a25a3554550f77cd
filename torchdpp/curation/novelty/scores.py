"""Novelty: an atom's distance from the most similar known atom of its element."""

from typing import NamedTuple

import numpy as np

from torchdpp.curation.novelty.fingerprints import DIPOLE_COLUMNS, Fingerprints
from torchdpp.curation.novelty.nearest import Barred, nearest

COVERED = 1.0  # A frame of at most this novelty is covered.
UNSEEN_ELEMENT = 100.0  # the novelty of an atom whose element is not known at all
MAX_OF_SEEN_ELEMENT = 50.0
SYMMETRY_DISCOUNT, SLIGHT_DIPOLE = 0.6, 0.2


class Novelty(NamedTuple):
    """Each is ``[frames]``.

    Attributes:
        frames: Halfway between the mean of the frame's atoms and its most novel atom. The first
            shows another phase, and the second one odd atom in a large cell.
        atom: The most novel atom's number within its frame.
        of_atom: That atom's novelty.
        nearest: The known frame that has the most similar atom to it, or -1.
        atoms: ``[atoms]``: every atom's novelty.
    """

    frames: np.ndarray
    atom: np.ndarray
    of_atom: np.ndarray
    nearest: np.ndarray
    atoms: np.ndarray


def novelty(sites: Fingerprints, known: Fingerprints | None = None) -> Novelty:
    """Against the ``known`` frames, or else each frame against all the others."""
    return novelty_from(sites, *site_distances(sites, known))


def site_distances(
    sites: Fingerprints, known: Fingerprints | None, only_earlier: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """``[atoms]``: how far the nearest known atom of the same element is, and its frame.

    Without ``known``, the atoms of all other frames are known, or those of the earlier ones.
    """
    reference = sites if known is None else known
    owners = reference.owners()
    distances, frames = np.full(len(sites.numbers), np.inf), np.full(len(sites.numbers), -1)
    for number in np.intersect1d(sites.numbers, reference.numbers):
        asking, offered = sites.numbers == number, reference.numbers == number
        points, frame_of = sites.points[asking], owners[offered]
        if known is None:
            last = np.full_like(frame_of, len(sites)) if only_earlier else frame_of
            barred = Barred(frame_of.searchsorted(frame_of), frame_of.searchsorted(last, "right"))
            distances[asking], rows = nearest(points, points, barred)
        else:
            distances[asking], rows = nearest(points, known.points[offered])
        frames[asking] = np.where(rows < 0, -1, frame_of[rows])
    return distances, frames


def novelty_from(sites: Fingerprints, distances: np.ndarray, nearest_frames: np.ndarray) -> Novelty:
    """From what ``site_distances`` gives."""
    # At a symmetric site the force is zero, and any model knows that. Only the energy is new.
    dipoles = np.linalg.norm(sites.points[:, DIPOLE_COLUMNS], axis=1)
    discount = SYMMETRY_DISCOUNT * SLIGHT_DIPOLE / (SLIGHT_DIPOLE + dipoles)
    values = (distances - discount * distances.clip(max=COVERED)).clip(max=MAX_OF_SEEN_ELEMENT)
    values[np.isinf(distances)] = UNSEEN_ELEMENT
    peaks = np.maximum.reduceat(values, sites.starts)
    means = np.add.reduceat(values, sites.starts) / sites.counts
    at_peak = np.flatnonzero(values == peaks.repeat(sites.counts))
    atoms = at_peak[at_peak.searchsorted(sites.starts)]
    return Novelty((peaks + means) / 2, atoms - sites.starts, peaks, nearest_frames[atoms], values)
