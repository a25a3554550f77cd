"""From the ways in which files name an atom to its element."""

import re
from collections.abc import Mapping

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from torchdpp.structures.formats.header import brief
from torchdpp.structures.formats.source import FileError, Source
from torchdpp.structures.formats.units import Units

NUMBERS = {symbol: number for symbol, number in atomic_numbers.items() if number}
LABEL_COLUMN = "species_label"
MASS_TOLERANCE = 2.5e-3  # relative; cobalt and nickel differ by more
# Polonium is as heavy as bismuth, and far rarer.
_TOLD_BY_MASS = [number for number in range(1, 97) if chemical_symbols[number] != "Po"]
# Isotopes, and the force fields' names for the atoms of water.
_OTHER_NAMES = {"D": "H", "T": "H", "Ow": "O", "Hw": "H"}
_WITH_SUFFIX = re.compile(r"([A-Za-z]{1,2})(?:[\d_.+\-/:(*].*|up|down|dn|dw)?")
NAME_COLUMNS = ("element", "typelabel")  # of a LAMMPS dump
_ALL_CARBON = "LAMMPS writes C for every atom unless dump_modify names the elements"
_RENAME = "rename the element column in each ITEM: ATOMS line to unused"


def element_of(token: str, types: Mapping[int, str]) -> str:
    """A type's number is looked up in ``types``. A label like ``Fe1`` or ``Fe_pv`` is iron."""
    if token.isascii() and token.isdigit() and len(token) < 9:
        if int(token) not in types:
            raise ValueError(
                f"atom type {token} is a number, not an element; "
                "name the types in order with --type-map (type_map= in Python)"
            )
        return types[int(token)]
    match = _WITH_SUFFIX.fullmatch(token.strip("\"'"))
    symbol = match[1].capitalize() if match else ""
    symbol = _OTHER_NAMES.get(symbol, symbol)
    if symbol not in NUMBERS:
        raise ValueError(f"{brief(token)} is an unknown element")
    return symbol


def says_more(token: str, element: str) -> bool:
    """Whether a name tells apart atoms of one element, and so must be kept beside it."""
    return not token.isdigit() and token.strip("\"'").capitalize() != element


def numbers_of(tokens: np.ndarray, types: Mapping[int, str]) -> np.ndarray:
    """``[atoms]`` atomic numbers, from names or type numbers."""
    distinct, places = np.unique(tokens, return_inverse=True)
    return np.array([NUMBERS[element_of(str(token), types)] for token in distinct])[places]


def element_of_mass(mass: float) -> str | None:
    """``None`` if no element is that heavy, as in a coarse-grained model, or if two may be."""
    if min(abs(mass - 2.014), abs(mass - 3.016)) < 0.005:
        return "H"
    masses = atomic_masses[_TOLD_BY_MASS]
    rounded = np.flatnonzero((masses.round() == mass) | (masses.round(1) == mass))
    if len(rounded) > 1 or mass == 1:  # 40 is argon or calcium, and 1 stands in for any mass.
        return None
    if len(rounded) == 1:
        return chemical_symbols[_TOLD_BY_MASS[rounded[0]]]
    gaps = abs(masses / max(mass, 1e-9) - 1)
    return chemical_symbols[_TOLD_BY_MASS[gaps.argmin()]] if gaps.min() < MASS_TOLERANCE else None


def conflict(kind: object, in_file: str, mapped: str, where: str) -> str:
    return (
        f"its {where} makes type {kind} {in_file}, but --type-map makes it {mapped}. "
        "Trust the file, and leave out --type-map"
    )


def numbers_in_dump(table: np.ndarray, units: Units, source: Source) -> np.ndarray:
    """``[atoms]``, from the names, the masses or the types in a LAMMPS dump. They must agree."""
    names = table.dtype.names or ()
    kinds = table["type"] if "type" in names and table["type"].dtype.kind == "i" else None
    named = (name for name in (*NAME_COLUMNS, "type") if name in names)
    column = next((name for name in named if table[name].dtype.kind == "U"), None)
    numbers = None
    if column is not None:
        try:
            numbers = numbers_of(table[column], {})
        except ValueError:
            if "mass" not in names and (kinds is None or not source.types):
                raise
    by_mass = _numbers_by_mass(table["mass"] * units.mass) if "mass" in names else None
    if numbers is None:
        column, numbers = "mass", by_mass
    elif by_mass is not None and (numbers == NUMBERS["C"]).all() and (by_mass != numbers).any():
        other = chemical_symbols[by_mass[by_mass != numbers][0]]
        raise FileError(
            f"its element column has only C, but its mass column has {other}. {_ALL_CARBON}. "
            f"Trust the masses, and {_RENAME}"
        )
    if numbers is None:
        if kinds is None:
            raise FileError(
                "the dump has no column of elements or types, nor masses that tell them"
            )
        return numbers_of(kinds, source.types)
    if kinds is not None:
        _check_against_types(numbers, kinds, f"{column} column", source)
    return numbers


def _numbers_by_mass(masses: np.ndarray) -> np.ndarray | None:
    distinct, places = np.unique(masses, return_inverse=True)
    elements = [element_of_mass(mass) for mass in distinct]
    if not all(elements):
        return None
    return np.array([NUMBERS[str(element)] for element in elements])[places]


def _check_against_types(
    numbers: np.ndarray, kinds: np.ndarray, column: str, source: Source
) -> None:
    all_carbon = column == "element column" and bool((numbers == NUMBERS["C"]).all())
    if not source.types:
        if all_carbon and (kinds != kinds[0]).any():
            source.note(f"atoms of several types are all C. {_ALL_CARBON}")
        return
    mapped = numbers_of(kinds, source.types)
    if (mapped != numbers).any():
        atom = (mapped != numbers).argmax()
        in_file, in_map = (chemical_symbols[found[atom]] for found in (numbers, mapped))
        cause = conflict(kinds[atom], in_file, in_map, column)
        raise FileError(f"{cause}. But {_ALL_CARBON}: if so, {_RENAME}" if all_carbon else cause)
