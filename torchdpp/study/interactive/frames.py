"""What the map shows of every frame, on either page."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdpp.curation.features import Meter
from torchdpp.curation.novelty.fingerprints import Fingerprints, fingerprints_of
from torchdpp.numerics.seeds import generator
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.pool import Pool, geometry_of, place_of
from torchdpp.study.inspection.contents import formulas
from torchdpp.study.inspection.labels.evidence import ReadLabels, read_labels, relative_energies
from torchdpp.study.interactive.explorer import LABELLED, POOL, Explorer, map_places, stacked

ENERGY = "Relative energy (eV/atom)"
MAP_CAPTION = (
    "Each point is a frame, on the two leading principal axes of its atoms' mean fingerprint. "
    "The relative energy is measured from what is usual for the composition."
)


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
    return Explorer(pools, map_places(means), roles, table, [*colours, ENERGY], interest)
