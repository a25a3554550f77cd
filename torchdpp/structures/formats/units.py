"""The units that files declare or users name, and the conversion to eV and Å."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from ase import Atoms
from ase import units as constants

from torchdpp.structures.formats.header import brief
from torchdpp.structures.labels import kind_of_key

KCAL_PER_MOL, KILOBAR = constants.kcal / constants.mol, 0.1 * constants.GPa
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
PRESSURES = {
    "pa": constants.Pascal,
    "mpa": 1e6 * constants.Pascal,
    "gpa": constants.GPa,
    "bar": constants.bar,
    **dict.fromkeys(("kbar", "kb"), 1e3 * constants.bar),
    "atm": 1.01325 * constants.bar,
}
_GRAM, _STATCOULOMB = 1e-3 * constants.kg, constants.C / 2997924580
# LAMMPS's styles: a length in Å, an energy in eV, a time in fs, a mass in u and a charge in e.
_STYLES = {
    "metal": (1.0, 1.0, 1e3, 1.0, 1.0),
    "real": (1.0, KCAL_PER_MOL, 1.0, 1.0, 1.0),
    # LAMMPS's manual has its velocities in atomic units, but its atoms move by Bohr/fs.
    "electron": (constants.Bohr, constants.Hartree, 1.0, 1.0, 1.0),
    "si": (1e10, constants.J, 1e15, constants.kg, constants.C),
    "cgs": (1e8, 1e-7 * constants.J, 1e15, _GRAM, _STATCOULOMB),
    "micro": (1e4, 1e-15 * constants.J, 1e9, 1e-12 * _GRAM, 1e-12 * constants.C),
    "nano": (10.0, 1e-21 * constants.J, 1e6, 1e-18 * _GRAM, 1.0),
}
_ATOMIC = ("atomic", "atomic_unit", "atomic_units", "au", "a.u.")

# Keys that state units, as in energy_unit=Hartree, and the quantities that they may name.
_UNIT_KEY = re.compile(r"units?[_-](.+)|(.+?)[_-]?units?")
_OVERALL_KEYS, _EVERYTHING = ("units", "unit"), "everything"
_QUANTITIES = {
    **dict.fromkeys(("length", "distance", "position", "positions", "pos", "r"), "length"),
    **dict.fromkeys(("coord", "coords", "coordinate", "coordinates"), "length"),
    **dict.fromkeys(("force", "forces", "f"), "force"),
    **dict.fromkeys(("energy", "energies", "e"), "energy"),
    "stress": "stress",
}
# A comment line such as "energy=-76.4 Hartree" makes a key of the unit.
_TRAILING = ("hartree", "hartrees", "ha", "eh", "a.u.", "au", "ry", "mev", "kcal/mol", "kj/mol")


@dataclass(frozen=True)
class Units:
    """One of each of a file's units, in Å, eV, fs, u and e. ``time`` is that of velocities."""

    name: str = field(compare=False)
    length: float = 1.0
    energy: float = 1.0
    time: float | None = field(default=None, compare=False)
    mass: float = field(default=1.0, compare=False)
    charge: float = field(default=1.0, compare=False)
    own_force: float | None = None
    own_stress: float | None = None
    is_of_energy_alone: bool = field(default=False, compare=False)  # The rest was not stated.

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


def may_state_units(keys: Iterable[str]) -> bool:
    """``keys`` are in lower case. It is quick."""
    return any(key in _OVERALL_KEYS or key in _TRAILING or _UNIT_KEY.fullmatch(key) for key in keys)


def convert_as_stated(atoms: Atoms, label_keys: Mapping[str, str]) -> Units | None:
    """Convert a frame in place by its own keys, and return the units that they state, if any.

    Each of those keys goes, unless the frame has no numbers that it is known to describe.
    """
    statements = _statements(atoms.info, label_keys)
    if not statements:
        return None
    stated = {subject: unit for pairs in statements.values() for subject, unit in pairs.items()}
    units = parse_units(stated[_EVERYTHING]) if _EVERYTHING in stated else METAL
    named = {subject: unit for subject, unit in stated.items() if subject in _QUANTITIES}
    sizes = {quantity: size_of_unit(quantity, unit) for quantity, unit in named.items()}
    units = replace(
        units,
        name=", ".join(named.values()) or units.name,
        length=sizes.get("length", units.length),
        energy=sizes.get("energy", units.energy),
        own_force=sizes.get("force"),
        own_stress=sizes.get("stress"),
        is_of_energy_alone=_EVERYTHING not in stated and set(named) == {"energy"},
    )
    keys = [key.lower() for key in (*atoms.info, *atoms.arrays)]
    quantities = {key: quantity_of_key(key, label_keys) for key in keys}
    own_scales = {
        key: size_of_unit(quantity, stated[key])
        for key, quantity in quantities.items()
        if quantity is not None and key in stated and key not in named
    }
    convert(atoms, units, label_keys, own_scales)
    described = {_EVERYTHING, "length", *own_scales, *quantities.values()}
    for key, pairs in statements.items():
        if set(pairs) <= described:
            del atoms.info[key]
    return units


def foreign_unit_keys(info: Mapping[str, object], label_keys: Mapping[str, str]) -> list[str]:
    """The keys by which a reader would take a frame, or its next labels, not to be in eV and Å."""

    def is_ours(subject: str, unit: str) -> bool:
        quantity = _QUANTITIES.get(subject) or quantity_of_key(subject, label_keys)
        try:
            if quantity is None:
                return parse_units(unit).are_metal
            return size_of_unit(quantity, unit) == 1
        except ValueError:
            return False

    return [
        key
        for key, pairs in _statements(info, label_keys).items()
        if not all(is_ours(subject, unit) for subject, unit in pairs.items())
    ]


def disarm_unit_keys(info: dict[str, object], label_keys: Mapping[str, str]) -> str | None:
    """Rename the foreign unit keys of a frame that is in eV and Å. Returns what to tell of that."""
    keys = foreign_unit_keys(info, label_keys)
    if not keys:
        return None
    told = f"{keys[0]}={info[keys[0]]}"
    for key in keys:
        info[f"ignored_{key}_key"] = info.pop(key)
    return (
        f"nothing is converted by the key {brief(told)}, which becomes ignored_{keys[0]}_key. "
        "Such a key is followed only in XYZ files, and only for positions and for labels under "
        "a usual key or one that is named, as with --energy-key"
    )


def _statements(
    info: Mapping[str, object], label_keys: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """For each key that states units: those of a quantity, of another key, or of everything."""
    found = {}
    for key, value in info.items():
        name = str(key).lower()
        if name in _OVERALL_KEYS and (pairs := _by_quantity(value)):
            found[key] = pairs
        elif name in _OVERALL_KEYS and isinstance(value, str):
            found[key] = {_EVERYTHING: value}
        elif isinstance(value, str) and (match := _UNIT_KEY.fullmatch(name)):
            subject = match[1] or match[2]
            if subject in _QUANTITIES or quantity_of_key(subject, label_keys):
                found[key] = {_QUANTITIES.get(subject, subject): value}
    for before, key in pairwise(map(str, info)):
        is_bare_unit = key.lower() in _TRAILING and key != "Au" and info[key] is True
        if is_bare_unit and quantity_of_key(before, label_keys) == "energy":
            found[key] = {"energy": key}
    return found


def _by_quantity(value: object) -> dict[str, str]:
    """From a dictionary, or from text such as ``energy:Ha, length:bohr``."""
    if isinstance(value, str):
        value = dict(re.findall(r"(\w+)['\"]?\s*[:=]\s*['\"]?([^\s,;'\"}]+)", value))
    pairs = value.items() if isinstance(value, Mapping) else ()
    units = {str(name).lower(): str(unit) for name, unit in pairs}
    return {_QUANTITIES[name]: unit for name, unit in units.items() if name in _QUANTITIES}


def _words(name: str) -> list[str]:
    joined = re.sub(r"\b(kcal|kj)[\s/_*]*(per)?[\s_]*mol(e|\^?-1)?", r"\1mol ", name)
    return [word for word in re.split(r"[\s,;/*()_:-]+", joined) if word not in ("", "per")]
