"""pymatgen's structures and molecules as JSON: alone, in lists, or in records with labels."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import open_text

Record = dict[str, Any]  # JSON holds values of every type.
# The first that a record has is taken. MPtrj's corrected energy is not that of its forces.
LABEL_KEYS = {"energy": ("uncorrected_total_energy", "energy"), "forces": ("forces", "force")}


def read_pymatgen(source: Source) -> Iterator[Entry]:
    with open_text(source.path) as file:
        text = file.read().strip()
    decoder, end = json.JSONDecoder(), 0
    while end < len(text):  # There may be one document on each line.
        try:
            document, end = decoder.raw_decode(text, end)
        except json.JSONDecodeError as error:
            if end == 0:
                raise FileError(f"its JSON is damaged or cut short ({error})") from None
            raise ValueError(f"the JSON is damaged or cut short ({error})") from None
        yield from _entries(document, {}, source)
        while text[end : end + 1].isspace():
            end += 1


def _entries(node: object, record: Record, source: Source) -> Iterator[Entry]:
    if isinstance(node, list):
        for item in node:
            yield from _entries(item, {}, source)
    elif isinstance(node, dict) and isinstance(node.get("sites"), list):
        yield Entry(partial(_frame, node, record, source))
    elif isinstance(node, dict):
        for key, item in node.items():
            yield from _entries(item, node if key in ("structure", "molecule") else {}, source)


def _frame(structure: Record, record: Record, source: Source) -> Atoms:
    sites, lattice = structure["sites"], structure.get("lattice")
    for site in sites:
        if len(site["species"]) != 1 or abs(site["species"][0].get("occu", 1) - 1) > 1e-6:
            raise ValueError("a site is partly occupied")
    atoms = Atoms([element_of(site["species"][0]["element"], {}) for site in sites])
    if lattice is None:
        atoms.positions = [site["xyz"] for site in sites]
    else:
        atoms.cell, atoms.pbc = lattice["matrix"], lattice.get("pbc", True)
        atoms.set_scaled_positions([site["abc"] for site in sites])
    for key, name in (("charge", "total_charge"), ("spin_multiplicity", "total_spin")):
        if structure.get(key):
            atoms.info[name] = structure[key]
    if all("magmom" in site.get("properties", ()) for site in sites):
        atoms.set_initial_magnetic_moments([site["properties"]["magmom"] for site in sites])
    values = {**structure.get("properties", {}), **record}
    for inner in ("outputs", "output"):
        if isinstance(record.get(inner), dict):
            values |= record[inner]
    labels = {
        kind: next((values[key] for key in keys if values.get(key) is not None), None)
        for kind, keys in LABEL_KEYS.items()
    }
    atoms.info |= {
        key: value
        for key, value in values.items()
        if isinstance(value, str | int | float)
        and key[:1] != "@"
        and key not in LABEL_KEYS["energy"]
    }
    if labels["energy"] is not None:
        atoms.info["energy"] = labels["energy"]
    if labels["forces"] is not None:
        atoms.new_array("forces", np.array(labels["forces"], dtype=float))
    if any("stress" in key for key in values):
        source.note("its stress is not read, because JSON states neither its unit nor its sign")
    return atoms
