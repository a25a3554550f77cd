"""All that is measured of a pool, before it is put into words, a table and a page."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from torchdpp.curation.absurd_cells import BONDED, absurd_flags
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.novelty import (
    COVERED,
    MAX_OF_SEEN_ELEMENT,
    Fingerprints,
    Novelty,
    novelty,
)
from torchdpp.inspection.labels.check import SUSPECT, LabelCheck, Labelled, check_labels
from torchdpp.potentials.teacher import Teacher
from torchdpp.reports.frames import Described
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.matching import find_copies, first_copies
from torchdpp.structures.neighbours import pool_edges
from torchdpp.structures.pool import Pool, geometry_chunks

CHUNK_ATOMS = 2048

LARGE_FORCE = 50.0  # eV/Å
COPY_ENERGY, COPY_FORCE = 0.005, 0.05  # eV/atom and eV/Å, within which copies agree
NEAR = 0.015  # Å: no atom of a near copy is further from its counterpart


class Bond(NamedTuple):
    """The shortest between two elements. ``ratio`` is over the sum of their covalent radii."""

    elements: str
    length: float
    ratio: float
    frame: int


@dataclass(frozen=True)
class Contents:
    """The arrays are ``[frames]``.

    Attributes:
        volumes: In Å^3/atom, or NaN unless the frame is periodic in all directions.
        shortest: The least distance between two atoms in Å, or NaN if none has a neighbour.
        bonds: For each pair of elements that is bonded anywhere, with the most squeezed first.
        flags: Masks, by the name of what is absurd.
    """

    volumes: np.ndarray
    shortest: np.ndarray
    bonds: list[Bond]
    flags: dict[str, np.ndarray]


def _contents_of(pool: Pool, geometry: Geometry, sites: Fingerprints) -> Contents:
    least_ratios, bonds = _closest_pairs(pool)
    nearest = np.where(sites.has_neighbour(), sites.shells[:, 0], np.inf)
    shortest = np.minimum.reduceat(nearest, sites.starts).astype(float)
    flags = absurd_flags(pool, geometry, least_ratios) | {"isolated_atom": sites.is_isolated()}
    volumes = abs(np.linalg.det(geometry.complete_cells()))
    volumes = np.where(geometry.pbc.all(axis=1), volumes / geometry.counts, np.nan)
    return Contents(volumes, np.where(np.isinf(shortest), np.nan, shortest), bonds, flags)


def _closest_pairs(pool: Pool) -> tuple[np.ndarray, list[Bond]]:
    """Each frame's least distance over the sum of radii, and each pair's shortest bond."""
    least_ratios, bonds = np.full(len(pool), np.inf), dict[int, Bond]()
    for span, geometry in geometry_chunks(pool, CHUNK_ATOMS):
        numbers = geometry.numbers.astype(np.int64)
        radii = covalent_radii[numbers]
        reach = BONDED * 2 * radii.max()
        first, second, vectors = pool_edges(pool, geometry, span.start, reach, any_order=True)
        lengths = np.sqrt(np.einsum("ex,ex->e", vectors, vectors))
        ratios = lengths / (radii[first] + radii[second])
        kept = (ratios < BONDED) & (numbers[first] <= numbers[second])
        first, second, lengths, ratios = (part[kept] for part in (first, second, lengths, ratios))
        frames = span.start + geometry.owners()[first]
        np.minimum.at(least_ratios, frames, ratios)
        pairs = numbers[first] * len(chemical_symbols) + numbers[second]
        least = np.full(len(chemical_symbols) ** 2, np.inf)
        np.minimum.at(least, pairs, lengths)
        shortest = np.flatnonzero(lengths == least[pairs])
        for edge in shortest[np.unique(pairs[shortest], return_index=True)[1]]:
            if pairs[edge] not in bonds or lengths[edge] < bonds[pairs[edge]].length:
                name = "–".join(chemical_symbols[numbers[end[edge]]] for end in (first, second))
                bonds[pairs[edge]] = Bond(name, lengths[edge], ratios[edge], int(frames[edge]))
    return least_ratios, sorted(bonds.values(), key=lambda bond: bond.ratio)


class Copies(NamedTuple):
    """``of`` is each frame's earlier frame, or -1, and ``is_exact`` tells copies from near ones."""

    of: np.ndarray
    is_exact: np.ndarray


@dataclass(frozen=True)
class Survey:
    """``flags`` has a mask of the frames for each name, in the order of docs/inspect.md."""

    own: Described
    given: Described | None
    contents: Contents
    copies: Copies
    novelty: Novelty
    check: LabelCheck
    flags: dict[str, np.ndarray]


def survey(pool: Pool, given: Pool | None, teacher: Teacher | None, store: FeatureStore) -> Survey:
    own = Described.of(pool, store.meter)
    known = None if given is None else Described.of(given, store.meter)
    contents = _contents_of(pool, own.geometry, own.sites)
    copies = _copies(pool)
    scores = novelty(own.sites, None if known is None else known.sites)
    check = _check(own, known, copies, scores, teacher, store)
    at_other_level = np.zeros(len(pool), bool)
    for level in check.levels:
        at_other_level[level.frames] = True
    in_given = [] if given is None else list(find_copies(pool, given, NEAR))
    flags = contents.flags | {
        "copy": copies.is_exact,
        "near_copy": (copies.of >= 0) & ~copies.is_exact,
        "in_given": np.isin(np.arange(len(pool)), in_given),
        "novel": scores.frames > COVERED,
        "unseen_element": scores.of_atom > MAX_OF_SEEN_ELEMENT,
        "suspect_energy": check.energy_scores > SUSPECT,
        "suspect_forces": check.force_scores > SUSPECT,
        "other_level": at_other_level,
        "copy_disagrees": _disagreeing_copies(own, copies),
        "large_force": own.largest_forces > LARGE_FORCE,
        "unusable_label": np.isin(np.arange(len(pool)), list(own.labels.problems)),
        "unconverged": own.labels.is_unconverged,
        "model_labelled": own.labels.is_model_labelled,
    }
    return Survey(own, known, contents, copies, scores, check, flags)


def _check(
    own: Described,
    given: Described | None,
    copies: Copies,
    scores: Novelty,
    teacher: Teacher | None,
    store: FeatureStore,
) -> LabelCheck:
    """The fit needs to know how rare each frame is among those that it sees."""
    count, rarity, reference = len(own.pool), scores.frames, None
    if given is not None and own.labels.is_labelled.any():
        rarity = novelty(own.sites.followed_by(given.sites)).frames
        reference = Labelled(
            given.pool, given.labels, given.sites, rarity[count:], np.arange(len(given.pool))
        )
    originals = np.where(copies.is_exact, copies.of, np.arange(count))
    # A frame with a copy has no novelty, but the fit sees neither when it predicts one of them.
    has_copy = np.bincount(originals)[originals] > 1
    rarity = np.where(has_copy, np.median(rarity), rarity[:count])
    labelled = Labelled(own.pool, own.labels, own.sites, rarity, originals)
    return check_labels(labelled, reference, teacher, store)


def _copies(pool: Pool) -> Copies:
    """A near copy is always near a frame that is itself no copy, so a slow drift is not lost."""
    indices, near = np.arange(len(pool)), first_copies(pool, NEAR)
    repeated = indices[np.bincount(near)[near] > 1]
    exact = indices.copy()
    exact[repeated] = repeated[first_copies(pool[repeated])]
    earlier = np.where(exact < indices, exact, near)
    return Copies(np.where(earlier < indices, earlier, -1), exact < indices)


def _disagreeing_copies(own: Described, copies: Copies) -> np.ndarray:
    energies, forces = own.labels.energies, own.largest_forces
    in_energy = abs(energies - energies[copies.of]) > COPY_ENERGY
    in_force = abs(forces - forces[copies.of]) > COPY_FORCE * (1 + forces)
    return copies.is_exact & (in_energy | in_force)
