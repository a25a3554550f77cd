"""From the ways in which files name an atom to its element."""

import re
from collections.abc import Mapping

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from torchdpp.structures.formats.header import brief

NUMBERS = {symbol: number for symbol, number in atomic_numbers.items() if number}
LABEL_COLUMN = "species_label"
MASS_TOLERANCE = 2.5e-3  # relative; cobalt and nickel differ by more
# Polonium is as heavy as bismuth, and far rarer.
_TOLD_BY_MASS = [number for number in range(1, 97) if chemical_symbols[number] != "Po"]
# Isotopes, and the force fields' names for the atoms of water.
_OTHER_NAMES = {"D": "H", "T": "H", "Ow": "O", "Hw": "H"}
_WITH_SUFFIX = re.compile(r"([A-Za-z]{1,2})(?:[\d_.+\-/:(*].*|up|down|dn|dw)?")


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
