"""Signs that a file's numbers are not the positions, in Å, of what it means to describe."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.units import Bohr

from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.units import Units
from torchdpp.structures.store import Part

SAMPLE_FRAMES, SAMPLE_ATOMS = 40, 64
MAX_PAIRS = 2**17  # that are measured in one frame
# Of the sum of covalent radii. Lengths in Å that are taken for Bohr come to about 0.53.
SHORTEST_USUAL_BOND = 0.65
SHORTEST_PLAUSIBLE_BOND = 0.55
LONGEST_USUAL_BOND = 1.6  # Lengths in Bohr that are taken for Å come to about 1.9.


def usual_bond(atoms: Atoms) -> float:
    """The median, over some atoms, of the distance to the nearest over the two covalent radii."""
    count = min(SAMPLE_ATOMS, 1 + MAX_PAIRS // len(atoms))
    some = np.arange(len(atoms))[:: -(-len(atoms) // count)]
    gaps = atoms.positions - atoms.positions[some, None]
    own_image = np.inf
    if atoms.pbc.all() and atoms.cell.rank == 3:
        gaps -= (gaps @ np.linalg.inv(atoms.cell)).round() @ atoms.cell.array
        own_image = atoms.cell.lengths().min()
    lengths, radii = np.linalg.norm(gaps, axis=2), covalent_radii[atoms.numbers]
    lengths[np.arange(len(some)), some] = own_image
    return float(np.median((lengths / (radii + radii[some, None])).min(axis=1)))


def check_lengths(entries: Iterable[Entry], units: Units, source: Source) -> None:
    """Refuse a file whose bonds are absurd in these units, and would be ordinary in others."""
    bonds = []
    for entry in islice(entries, SAMPLE_FRAMES):
        with suppress(Exception):  # The frame is reported when it is read.
            bonds.append(usual_bond(entry.parse()))
    bonds = [bond for bond in bonds if np.isfinite(bond)]
    if not bonds:
        return
    usual = float(np.median(bonds))
    if units.length != 1 and usual < SHORTEST_USUAL_BOND < usual / units.length:
        raise FileError(
            f"read in {units.name}, its bonds are {usual:.2f} of their usual length, which cannot "
            "be right. If it is in Å and eV, pass --units metal (units= in Python and in configs)"
        )
    # These are no errors, because hot dense matter and a rare gas have such distances.
    if units.length == 1 and usual < SHORTEST_PLAUSIBLE_BOND:
        source.note(
            f"its bonds are {usual:.2f} of their usual length. If it is not in Å, pass --units"
        )
    if units.length == 1 and LONGEST_USUAL_BOND < usual < LONGEST_USUAL_BOND / Bohr:
        source.note(
            f"its bonds are {usual:.1f} times their usual length. If it is in Bohr, "
            "pass --units atomic"
        )


def note_missing_cell(part: Part, source: Source) -> None:
    """ASE writes pbc="F F F" wherever it found no cell, so that does not make a cluster."""
    first = part.geometry.take(np.zeros(1, dtype=int))
    has_been_told = any("--cell" in message for message in source.notes.files_by_message)
    if first.cells.any() or has_been_told:
        return
    if _fills_a_box(Atoms(first.numbers, first.positions)):
        source.note(
            "the atoms fill a box like a bulk, but there is no cell, so the frames are taken for "
            "clusters. If they are periodic, pass --cell (cell= in Python and in configs)"
        )


def _fills_a_box(atoms: Atoms) -> bool:
    """Whether the atoms reach into the corners of their bounding box, as those of a bulk do."""
    extents = np.ptp(atoms.positions, axis=0)
    if len(atoms) < 30 or extents.min() < 3.5 or len(atoms) / extents.prod() < 0.02:
        return False
    centred = 2 * (atoms.positions - atoms.positions.min(axis=0)) / extents - 1
    # The ellipsoid within a box leaves out 48% of it.
    return bool(np.mean(np.square(centred).sum(axis=1) > 1) > 0.4)
