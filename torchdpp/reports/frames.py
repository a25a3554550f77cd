"""What the map shows of every frame, and the words that more than one page explains."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from ase.data import chemical_symbols

from torchdpp.descriptors.novelty import COVERED, Fingerprints, fingerprints_of
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.seeds import generator
from torchdpp.potentials.teacher import relative_energies
from torchdpp.progress import Meter
from torchdpp.reports.explorer import LABELLED, POOL, Explorer, map_places, stacked
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.labels import is_unconverged, label_of
from torchdpp.structures.pool import Pool, geometry_of, place_of, stand_in_mask

ENERGY = "Relative energy (eV/atom)"
MAP_CAPTION = (
    "Each point is a frame, and similar frames lie close together. The axes are the two leading "
    "principal axes of the frames' mean fingerprints."
)
GROUP = {"Group": "The frames that share a config_type, or without one, a file."}
OF_THE_MAP = GROUP | {
    "Frame": "One structure. Frames are numbered from zero, and so are a frame's atoms.",
    "Given frames": "Those that are labelled already, and were passed with --given.",
    "Fingerprint": "Numbers that describe an atom's neighbours within about 5 Å.",
    "Novelty": (
        "How unlike all known atoms of its element an atom is, as a distance between "
        "fingerprints. It is 0 for a copy, and has the same scale for every material. A frame's "
        "novelty lies halfway between its atoms' mean and their highest."
    ),
    "Covered": f"A frame is covered if its novelty is at most {COVERED:g}.",
    "Unseen element": (
        "It stands in place of a novelty where no known frame has one of the elements, so that "
        "there is nothing to measure from. Such a frame is not covered."
    ),
    "Relative energy": "The energy per atom, less what is usual for the frame's composition.",
}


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


def formulas(sites: Fingerprints) -> list[str]:
    """Each frame's, with the elements in alphabetical order."""
    numbers = np.array(
        sorted(np.unique(sites.numbers), key=lambda number: chemical_symbols[number])
    )
    counts = [np.add.reduceat(sites.numbers == z, sites.starts, dtype=np.int32) for z in numbers]
    kinds, kind_of_frame = np.unique(np.column_stack(counts), axis=0, return_inverse=True)
    names = [
        "".join(
            chemical_symbols[number] + (str(count) if count > 1 else "")
            for number, count in zip(numbers[kind > 0], kind[kind > 0], strict=True)
        )
        for kind in kinds
    ]
    return [names[kind] for kind in kind_of_frame]


@dataclass(frozen=True)
class Described:
    """Frames, with what is known of each on its own."""

    pool: Pool
    sites: Fingerprints
    labels: ReadLabels

    @classmethod
    def of(cls, pool: Pool, meter: Meter) -> "Described":
        return cls(pool, fingerprints_of(pool, meter), read_labels(pool))

    @cached_property
    def geometry(self) -> Geometry:
        return geometry_of(self.pool)

    @cached_property
    def formulas(self) -> list[str]:
        return formulas(self.sites)

    @cached_property
    def largest_forces(self) -> np.ndarray:
        """``[frames]``, in eV/Å."""
        sizes = np.linalg.norm(self.labels.forces, axis=1)
        return np.maximum.reduceat(sizes, self.sites.starts).astype(float)

    @cached_property
    def sources(self) -> list[str]:
        return [place_of(self.pool, index) for index in range(len(self.pool))]


def frame_explorer(
    own: Described,
    given: Described | None,
    columns: dict[str, np.ndarray],
    colours: list[str],
    interest: np.ndarray,
) -> Explorer:
    """``columns`` and ``interest`` are the pool's own. A given frame has an interest of zero."""
    parts = [own] if given is None else [own, given]
    tables = [
        {
            "Frame": part.pool.frame_numbers,
            "Group": np.array(part.pool.groups, dtype=object),
            "Formula": np.array(part.formulas, dtype=object),
            "Atoms": part.pool.atom_counts,
            "Energy (eV/atom)": part.labels.energies,
        }
        for part in parts
    ]
    table = stacked([tables[0] | {ENERGY: own.labels.energies} | columns, *tables[1:]])
    geometry = Geometry.join(part.geometry for part in parts)
    table[ENERGY] = relative_energies(geometry, table["Energy (eV/atom)"])
    table["Source"] = np.array([source for part in parts for source in part.sources], dtype=object)
    means = np.concatenate([part.sites.frame_means(part.sites.points) for part in parts])
    roles = np.where(np.arange(len(means)) < len(own.pool), POOL, LABELLED)
    # Among frames of equal interest, an export takes a sample.
    lots = generator(0).random(len(means)) / 2
    interest = np.pad(interest, (0, len(means) - len(interest))) + lots
    pools = [part.pool for part in parts]
    places = map_places(Rows.of(torch.from_numpy(means)))
    return Explorer(pools, places, roles, table, [*colours, ENERGY], interest)
