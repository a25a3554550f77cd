"""What i-PI says on a comment or title line: the quantity, its unit, and the cell."""

import re

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from torchdpp.structures.formats.source import Source
from torchdpp.structures.formats.units import ATOMIC, Units, size_of_unit

CELL = re.compile(r"CELL[({\[](abcABC|H|GENH)[)}\]]:((?:\s+[-+.\d][-+.\deE]*)+)")
_QUANTITY = re.compile(r"(\w+)\{([^{}]*)\}")
_POSITIONS = ("positions", "x_centroid", "xc")


def quantity_other_than_positions(comment: str) -> str | None:
    return min(set(dict(_QUANTITY.findall(comment))) - {"cell", "CELL", *_POSITIONS}, default=None)


def length_units(comment: str, source: Source) -> tuple[float, float]:
    """Of the positions and of the cell, in Å. They are Bohr unless i-PI or the user says not."""
    stated = dict(_QUANTITY.findall(comment))
    unit = next((stated[name] for name in _POSITIONS if name in stated), "")
    if not unit:
        length = source.units_or(ATOMIC).length
        return length, size_of_unit("length", stated["cell"]) if stated.get("cell") else length
    length = size_of_unit("length", unit)
    energy = source.units.energy if source.units else 1.0  # The file holds none.
    source.stated_units(Units(unit, length, energy))
    return length, size_of_unit("length", stated.get("cell") or "atomic")


def from_ipi(atoms: Atoms, comment: str, cell: re.Match[str], source: Source) -> Atoms:
    """Complete a frame of an XYZ file. ``cell`` is the match of ``CELL`` in its comment."""
    length, cell_length = length_units(comment, source)
    atoms.positions *= length
    numbers = np.array(cell[2].split(), dtype=float)
    if len(numbers) != (6 if cell[1] == "abcABC" else 9):
        raise ValueError(f"CELL({cell[1]}) has {len(numbers)} numbers")
    vectors = cellpar_to_cell(numbers) if cell[1] == "abcABC" else numbers.reshape(3, 3)
    if cell[1] == "H":
        vectors = vectors.T
    atoms.cell, atoms.pbc = vectors * cell_length, True
    atoms.info = {k.lower(): int(v) for k, v in re.findall(r"(Step|Bead): +(\d+)", comment)}
    return atoms
