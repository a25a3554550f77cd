"""LAMMPS's data files. ASE parses them, but would take types 1 and 2 for hydrogen and helium."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from ase import Atoms

from torchdpp.structures.formats.elements import (
    NUMBERS,
    conflict,
    element_of,
    element_of_mass,
    numbers_of,
)
from torchdpp.structures.formats.source import Entry, FileError, Source, parsed_by_ase
from torchdpp.structures.formats.text import last_number_is_cut, open_text
from torchdpp.structures.formats.units import METAL, Units, parse_units

STYLES = ("atomic", "charge", "full", "molecular", "bond", "angle")
OTHER_STYLES = ("hybrid", "sphere", "spin", "dipole", "electron", "ellipsoid", "body", "template")


def read_lammps_data(source: Source) -> Iterator[Entry]:
    yield Entry(partial(_frame, source))


def _frame(source: Source) -> Atoms:
    with open_text(source.path) as file:
        text = file.read()
    stated = re.match(r".*\bunits = (\w+)", text)
    units = source.stated_units(parse_units(stated[1])) if stated else source.units_or(METAL, False)
    elements = _elements(text, units, source) | dict(source.types)
    text, style = _with_numbered_masses(text), _atom_style(text)
    atoms = parsed_by_ase(text, "lammps-data", atom_style=style)
    kinds = atoms.arrays["type"]
    if not kinds.all():  # The atoms' lines have labels in place of numbers.
        numbered = {name: kind for kind, name in _labels(text).items()}
        rows = sorted(_rows(text, "Atoms"), key=lambda row: int(row[0]))
        kinds[:] = [numbered[row[1 if style in ("atomic", "charge") else 2]] for row in rows]
    velocities = atoms.get_velocities() if atoms.has("momenta") else None
    atoms.numbers = numbers_of(kinds, elements)
    atoms.set_cell(atoms.cell.array * units.length)
    atoms.positions *= units.length
    # ASE took the numbers for those of the style metal.
    scales = {"masses": units.mass, "initial_charges": units.charge, "mmcharges": units.charge}
    for name in filter(atoms.has, scales):
        atoms.arrays[name] = atoms.arrays[name] * scales[name]
    atoms.set_array("momenta", None)
    if velocities is not None and units.time is not None:
        atoms.set_velocities(velocities * units.length * 1e3 / units.time)
    return atoms


def _elements(text: str, units: Units, source: Source) -> dict[int, str]:
    """Of the types whose mass or label tells."""
    labels = _labels(text)
    kinds = {name: kind for kind, name in labels.items()}
    found = {}
    for kind, name in labels.items():
        with suppress(ValueError):
            found[kind] = element_of(name, {})
    of_mass_one = []
    for line in _lines(text, "Masses"):
        values, _, comment = line.partition("#")
        name, mass, *_ = values.split()
        kind = kinds.get(name) or int(name)
        if element := element_of_mass(float(mass) * units.mass):
            found[kind] = element
        elif comment.strip() in NUMBERS and kind not in source.types:
            found.setdefault(kind, comment.strip())
        elif float(mass) == 1 and kind not in source.types:
            of_mass_one.append(kind)
    if found and len(of_mass_one) == 1:  # Beside true masses, it is no stand-in.
        found.setdefault(of_mass_one[0], "H")
    for kind, element in found.items():
        if source.types.get(kind, element) != element:
            raise FileError(conflict(kind, element, source.types[kind], "mass or label"))
    return found


def _labels(text: str) -> dict[int, str]:
    return {int(kind): name for kind, name, *_ in _rows(text, "Atom Type Labels")}


def _with_numbered_masses(text: str) -> str:
    """ASE takes no labels in the section Masses."""
    kinds = {name: str(kind) for kind, name in _labels(text).items()}
    for line in _lines(text, "Masses"):
        name, rest = line.split(None, 1)
        if name in kinds:
            text = text.replace(f"\n{line}\n", f"\n{kinds[name]} {rest}\n")
    return text


def _atom_style(text: str) -> str:
    """The comment after Atoms names it. Failing that, the columns tell."""
    rows, count = _rows(text, "Atoms"), re.search(r"(?m)^\s*(\d+)\s+atoms\b", text)
    is_cut = not text[-1].isspace() and last_number_is_cut(text.splitlines()[-min(len(rows), 20) :])
    if not rows or not count or len(rows) < int(count[1]) or len(rows[-1]) < len(rows[0]) or is_cut:
        raise ValueError("the LAMMPS data file is cut short")
    named = re.search(r"(?m)^\s*Atoms[ \t]*#[ \t]*(\w+)", text)
    if named and named[1] in STYLES:
        return named[1]
    if named and named[1] in OTHER_STYLES:
        raise FileError(f"LAMMPS's atom style {named[1]} is not read. Write a dump instead")
    if len(rows[0]) in (6, 9):
        are_types = all(re.fullmatch(r"[1-9]\d*|[A-Za-z]\S*", row[2]) for row in rows)
        return "molecular" if are_types else "charge"
    return "full" if len(rows[0]) in (7, 10) else "atomic"


def _lines(text: str, section: str) -> list[str]:
    body = re.search(rf"(?m)^[ \t]*{section}\b.*\n\s*\n((?:.*\S.*\n?)+)", text[text.find("\n") :])
    lines = (body[1] if body else "").splitlines()
    return [line for line in lines if len(line.partition("#")[0].split()) > 1]


def _rows(text: str, section: str) -> list[list[str]]:
    return [line.partition("#")[0].split() for line in _lines(text, section)]
