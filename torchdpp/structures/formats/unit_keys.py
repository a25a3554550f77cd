"""Units that an extended XYZ frame states, as in ``energy_unit=Hartree``."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise

from ase import Atoms

from torchdpp.structures.formats.source import Source
from torchdpp.structures.formats.units import (
    METAL,
    Units,
    convert,
    parse_units,
    quantity_of_key,
    size_of_unit,
)

_QUANTITIES = {
    **dict.fromkeys(("length", "distance", "position", "positions", "pos", "r"), "length"),
    **dict.fromkeys(("coord", "coords", "coordinate", "coordinates"), "length"),
    **dict.fromkeys(("force", "forces", "f"), "force"),
    **dict.fromkeys(("energy", "energies", "e"), "energy"),
    "stress": "stress",
}
_UNIT_KEY = re.compile(r"units?[_-](.+)|(.+?)[_-]?units?")
_OVERALL = ("units", "unit")
# A comment line such as "energy=-76.4 Hartree" makes a key of the unit.
_TRAILING = ("hartree", "hartrees", "ha", "eh", "a.u.", "au", "ry", "mev", "kcal/mol", "kj/mol")


def may_state_units(keys: Iterable[str]) -> bool:
    """``keys`` are in lower case."""
    return any(key in _OVERALL or key in _TRAILING or _UNIT_KEY.fullmatch(key) for key in keys)


def apply_stated_units(atoms: Atoms, source: Source) -> bool:
    """Convert a frame in place, and drop the keys that named its units. Returns whether any did."""
    overall, named, own, used = _statements(atoms, source)
    if not used:
        return False
    units = overall or METAL
    sizes = {quantity: size_of_unit(quantity, unit) for quantity, unit in named.items()}
    units = replace(
        units,
        name=", ".join(named.values()) or units.name,
        length=sizes.get("length", units.length),
        energy=sizes.get("energy", units.energy),
        own_force=sizes.get("force"),
        own_stress=sizes.get("stress"),
    )
    has_forces = any(quantity_of_key(key, source.label_keys) == "force" for key in atoms.arrays)
    if has_forces and not overall and set(named) == {"energy"} and units.energy != 1:
        source.note(
            f"only the energy's unit is stated, so the forces are taken to be in {units.name} "
            "per Å. If they are not, add a key such as forces_unit=Hartree/Bohr"
        )
    convert(atoms, source.stated_units(units), source.label_keys, own)
    atoms.info = {key: value for key, value in atoms.info.items() if key not in used}
    return True


def _statements(
    atoms: Atoms, source: Source
) -> tuple[Units | None, dict[str, str], dict[str, float], list[str]]:
    """The units of everything, those of each quantity, those of single keys, and who said so."""
    named: dict[str, str] = {}
    overall, own, used = None, {}, []
    present = {key.lower() for key in (*atoms.info, *atoms.arrays)}
    for key, value in atoms.info.items():
        if key.lower() in _OVERALL and (pairs := _by_quantity(value)):
            named |= pairs
        elif key.lower() in _OVERALL and isinstance(value, str):
            overall = parse_units(value)
        elif (match := _UNIT_KEY.fullmatch(key.lower())) and isinstance(value, str):
            subject = match[1] or match[2]
            if subject in _QUANTITIES:
                named[_QUANTITIES[subject]] = value
            elif subject in present and (quantity := quantity_of_key(subject, source.label_keys)):
                own[subject] = size_of_unit(quantity, value)
            else:
                continue
        else:
            continue
        used.append(key)
    for before, key in pairwise(atoms.info):
        is_bare_unit = key.lower() in _TRAILING and key != "Au" and atoms.info[key] is True
        if is_bare_unit and quantity_of_key(before, source.label_keys) == "energy":
            named["energy"] = key
            used.append(key)
    return overall, named, own, used


def _by_quantity(value: object) -> dict[str, str]:
    """From a dictionary, or from text such as ``energy:Ha, length:bohr``."""
    if isinstance(value, str):
        value = dict(re.findall(r"(\w+)['\"]?\s*[:=]\s*['\"]?([^\s,;'\"}]+)", value))
    pairs = value.items() if isinstance(value, Mapping) else ()
    return {_QUANTITIES[k.lower()]: str(unit) for k, unit in pairs if k.lower() in _QUANTITIES}
