"""Units that an extended XYZ frame states, as in ``energy_unit=Hartree``."""

from collections.abc import Mapping
from dataclasses import replace

from torchdpp.structures.formats.units import METAL, Units, parse_units, size_of_unit

_QUANTITIES = {
    **dict.fromkeys(("length", "distance", "position", "positions", "pos"), "length"),
    **dict.fromkeys(("force", "forces"), "force"),
    "energy": "energy",
    "stress": "stress",
}
_FORMS = ("{}_unit", "{}_units", "unit_{}", "units_{}", "{}-unit", "{}unit", "{}units")
_QUANTITY_OF = {form.format(name): what for name, what in _QUANTITIES.items() for form in _FORMS}
UNIT_KEYS = {"unit", "units", *_QUANTITY_OF}


def units_in(info: Mapping[str, object]) -> Units | None:
    """``None`` if none are stated. Forces and stress follow the energy and length unless named."""
    stated = {key.lower(): value for key, value in info.items() if key.lower() in UNIT_KEYS}
    overall = stated.get("units", stated.get("unit"))
    named = {_QUANTITY_OF[key]: str(unit) for key, unit in stated.items() if key in _QUANTITY_OF}
    if isinstance(overall, dict):
        named |= {
            _QUANTITIES[k.lower()]: str(v) for k, v in overall.items() if k.lower() in _QUANTITIES
        }
    if not named and not isinstance(overall, str):
        return None
    units = parse_units(overall) if isinstance(overall, str) else METAL
    sizes = {quantity: size_of_unit(quantity, unit) for quantity, unit in named.items()}
    return replace(
        units,
        name=", ".join(named.values()) or units.name,
        length=sizes.get("length", units.length),
        energy=sizes.get("energy", units.energy),
        own_force=sizes.get("force"),
        own_stress=sizes.get("stress"),
    )
