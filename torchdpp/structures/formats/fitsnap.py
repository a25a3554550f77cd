"""FitSNAP's JSON files."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms, units

from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import open_text

_FITSNAP_UNITS: dict[str, dict[str, float]] = {
    "LatticeStyle": {"angstrom": 1.0},
    "PositionsStyle": {"angstrom": 1.0},
    "EnergyStyle": {"electronvolt": 1.0},
    "ForcesStyle": {"electronvoltperangstrom": 1.0},
    "StressStyle": {
        "bar": units.bar,
        "kb": 1e3 * units.bar,
        "kbar": 1e3 * units.bar,
        "gpa": units.GPa,
    },
}


def read_fitsnap(source: Source) -> Iterator[Entry]:
    with open_text(source.path) as file:
        text = "".join(line for line in file if not line.lstrip().startswith("#"))
    try:
        dataset = json.loads(text)["Dataset"]
    except json.JSONDecodeError as error:
        raise FileError(f"its JSON is damaged or cut short ({error})") from None
    for frame in dataset["Data"]:
        yield Entry(partial(_frame, dataset | frame, source.path.absolute().parent.name))


def _frame(frame: dict[str, Any], group: str) -> Atoms:
    scale = {}
    for key, known in _FITSNAP_UNITS.items():
        unit = str(frame.get(key, next(iter(known)))).lower()
        if unit not in known:
            raise FileError(f"{key} is {unit!r}, but only {', '.join(known)} can be read")
        scale[key] = known[unit]
    symbols = [element_of(str(name), {}) for name in frame["AtomTypes"]]
    atoms = Atoms(symbols, frame["Positions"], cell=frame["Lattice"], pbc=True)
    atoms.info["config_type"] = group
    if "Energy" in frame:
        atoms.info["energy"] = frame["Energy"]
    if "Forces" in frame:
        atoms.new_array("forces", np.array(frame["Forces"], dtype=float))
    # FitSNAP holds the pressure tensor, and zeros where none was computed.
    if np.any(frame.get("Stress", 0)):
        atoms.info["stress"] = -scale["StressStyle"] * np.array(frame["Stress"], dtype=float)
    return atoms
