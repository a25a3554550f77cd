"""The units that files declare or users name, and the conversion to eV and Å."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms
from ase import units as constants

from torchdpp.structures.formats.header import brief
from torchdpp.structures.labels import kind_of_key

KCAL_PER_MOL = constants.kcal / constants.mol
LENGTHS = {
    **dict.fromkeys(("angstrom", "angstroms", "angstroem", "ang", "aa", "a", "å"), 1.0),
    **dict.fromkeys(("bohr", "bohrs", "a0"), constants.Bohr),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 10.0),
    **dict.fromkeys(("pm", "picometer", "picometre"), 0.01),
}
ENERGIES = {
    **dict.fromkeys(("ev", "electronvolt"), 1.0),
    **dict.fromkeys(("hartree", "hartrees", "ha", "eh"), constants.Hartree),
    **dict.fromkeys(("rydberg", "ry"), constants.Ry),
    "mev": 1e-3,
    "kcalmol": KCAL_PER_MOL,
    "kjmol": constants.kJ / constants.mol,
}
PRESSURES = {"gpa": constants.GPa, "bar": constants.bar, "atm": 1.01325 * constants.bar}
PRESSURES |= dict.fromkeys(("kbar", "kb"), 1e3 * constants.bar)
# LAMMPS's styles: a length in Å, an energy in eV, and a time in fs.
_STYLES = {
    "metal": (1.0, 1.0, 1e3),
    "real": (1.0, KCAL_PER_MOL, 1.0),
    "electron": (constants.Bohr, constants.Hartree, constants.AUT / constants.fs),
    "si": (1e10, constants.J, 1e15),
    "cgs": (1e8, 1e-7 * constants.J, 1e15),
    "micro": (1e4, 1e-15 * constants.J, 1e9),
    "nano": (10.0, 1e-21 * constants.J, 1e6),
}
_ATOMIC = ("atomic", "atomic_unit", "atomic_units", "au", "a.u.")


@dataclass(frozen=True)
class Units:
    """One of each of a file's units, in Å and eV. ``time`` is in fs, and is that of velocities."""

    name: str = field(compare=False)
    length: float = 1.0
    energy: float = 1.0
    time: float | None = field(default=None, compare=False)
    own_force: float | None = None
    own_stress: float | None = None

    @property
    def force(self) -> float:
        return self.own_force or self.energy / self.length

    @property
    def stress(self) -> float:
        return self.own_stress or self.energy / self.length**3

    @property
    def are_metal(self) -> bool:
        """Whether they are eV and Å throughout."""
        return self.length == self.energy == self.force == self.stress == 1


METAL = Units("eV and Å", time=1e3)
ATOMIC = Units("Hartree and Bohr", constants.Bohr, constants.Hartree)


def parse_units(text: str) -> Units:
    """From a LAMMPS style, ``atomic``, or a length and an energy such as ``bohr eV``."""
    name = text.strip().lower()
    if name in _STYLES:
        return Units(name, *_STYLES[name])
    if name in _ATOMIC:
        return ATOMIC
    words = _words(name)
    lengths, energies = ({table[w] for w in words if w in table} for table in (LENGTHS, ENERGIES))
    is_known = words and all(word in LENGTHS or word in ENERGIES for word in words)
    if not is_known or len(lengths) > 1 or len(energies) > 1:
        raise ValueError(
            f"The units {brief(text)} cannot be converted. Those that can are atomic, a LAMMPS "
            "style other than lj, or a length and an energy, such as 'bohr eV' or 'Å kcal/mol'"
        )
    return Units(text, min(lengths, default=1.0), min(energies, default=1.0))


def size_of_unit(quantity: str, text: str) -> float:
    """Of a ``length``, ``energy``, ``force`` or ``stress``, in eV and Å."""
    name = text.strip().lower()
    if name in _ATOMIC:
        return float(getattr(ATOMIC, quantity))
    if quantity == "stress" and name in PRESSURES:
        return PRESSURES[name]
    words = _words(re.sub(r"(\^|\*\*)?-?[13]\b|³", " ", name))
    tables = {"length": [LENGTHS], "energy": [ENERGIES]}.get(quantity, [ENERGIES, LENGTHS])
    if len(words) != len(tables) or not all(map(dict.__contains__, tables, words)):
        raise ValueError(f"{brief(text)} is not a known unit of {quantity}")
    return float(getattr(parse_units(" ".join(words)), quantity))


def quantity_of_key(key: str, label_keys: Mapping[str, str]) -> str | None:
    """``energy``, ``force`` or ``stress``. ``label_keys`` has the user's key for each label."""
    chosen = (kind for kind, name in label_keys.items() if name.lower() == key.lower())
    kind = next(chosen, None) or kind_of_key(key)
    if kind == "stress" and "virial" in key.lower():
        return "energy"
    return "force" if kind == "forces" else kind


def convert(
    atoms: Atoms,
    units: Units,
    label_keys: Mapping[str, str] | None = None,
    own_scales: Mapping[str, float] | None = None,
) -> Atoms:
    """Scale a frame to eV and Å in place, with the labels in its ``info`` and ``arrays``.

    ``own_scales`` is for keys, in lower case, that have a unit of their own.
    """
    atoms.positions *= units.length
    atoms.cell = atoms.cell.array * units.length
    for home in (atoms.info, atoms.arrays):
        for key, value in home.items():
            quantity = quantity_of_key(key, label_keys or {})
            if quantity is not None and np.asarray(value).dtype.kind in "fi":
                home[key] = value * (own_scales or {}).get(key.lower(), getattr(units, quantity))
    return atoms


def _words(name: str) -> list[str]:
    joined = re.sub(r"\b(kcal|kj)[\s/_*]*(per)?[\s_]*mol(e|\^?-1)?", r"\1mol ", name)
    return [word for word in re.split(r"[\s,;/*()_:-]+", joined) if word not in ("", "per")]
