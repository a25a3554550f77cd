"""LAMMPS's data files. ASE parses them, but would take types 1 and 2 for hydrogen and helium."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from ase import Atoms

from torchdpp.structures.formats.elements import conflict, element_of, element_of_mass, numbers_of
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import open_text
from torchdpp.structures.formats.units import METAL, parse_units


def read_lammps_data(source: Source) -> Iterator[Entry]:
    yield Entry(partial(_frame, source))


def _frame(source: Source) -> Atoms:
    import ase.io

    with open_text(source.path) as file:
        text = file.read()
    stated = re.match(r".*\bunits = (\w+)", text)
    units = source.stated_units(parse_units(stated[1])) if stated else source.units_or(METAL, False)
    atoms = ase.io.read(io.StringIO(text), 0, "lammps-data")
    atoms.numbers = numbers_of(atoms.arrays["type"], _elements(text, source) | dict(source.types))
    atoms.set_cell(atoms.cell.array * units.length)
    atoms.positions *= units.length
    if units.time is None:
        atoms.set_array("momenta", None)
    elif "momenta" in atoms.arrays:
        atoms.arrays["momenta"] *= units.length * 1e3 / units.time  # ASE took them for Å/ps.
    return atoms


def _elements(text: str, source: Source) -> dict[int, str]:
    """Of the types whose mass or label tells."""
    labels = {int(kind): name for kind, name, *_ in _rows(text, "Atom Type Labels")}
    kinds = {name: kind for kind, name in labels.items()}
    found = {}
    for kind, name in labels.items():
        with suppress(ValueError):
            found[kind] = element_of(name, {})
    for name, mass, *_ in _rows(text, "Masses"):
        if element := element_of_mass(float(mass)):
            found[kinds.get(name) or int(name)] = element
    for kind, element in found.items():
        if source.types.get(kind, element) != element:
            raise FileError(conflict(kind, element, source.types[kind], "mass or label"))
    return found


def _rows(text: str, section: str) -> list[list[str]]:
    body = re.search(rf"(?m)^\s*{section}\b.*\n\s*\n((?:.*\S.*\n)+)", text)
    rows = [line.partition("#")[0].split() for line in (body[1] if body else "").splitlines()]
    return [row for row in rows if len(row) > 1]
