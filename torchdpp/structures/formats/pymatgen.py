"""pymatgen's JSON: structures, molecules and trajectories, alone or in records with labels."""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import open_text
from torchdpp.structures.formats.vasp.input import Tags
from torchdpp.structures.formats.vasp.settings import VaspRun
from torchdpp.structures.labels import CONVERGED_KEY, kind_of_key

Record = dict[str, Any]  # JSON holds values of every type.
# The first that a record has is taken. MPtrj's corrected energy is not that of its forces.
LABEL_KEYS = {
    "energy": ("uncorrected_total_energy", "e_fr_energy", "energy", "energies"),
    "forces": ("forces", "force"),
}
STRUCTURE_KEYS = ("structure", "molecule", "structures", "molecules")
_BETWEEN = re.compile(r"[\s,\[\]]*")


def read_pymatgen(source: Source) -> Iterator[Entry]:
    """The items of a list are decoded one by one, so that a cut costs only the last."""
    with open_text(source.path) as file:
        text = file.read().strip()
    decoder, end, is_first = json.JSONDecoder(object_hook=_without_wrapping), 0, True
    while (gap := _BETWEEN.match(text, end)) and gap.end() < len(text):
        try:
            document, end = decoder.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            if is_first:
                raise FileError(f"its JSON is damaged or cut short ({error})") from None
            raise ValueError(f"the JSON is damaged or cut short ({error})") from None
        is_first = False
        yield from _entries(document, {}, source)
    if text.startswith("[") and "]" not in text[end:]:
        raise ValueError("the JSON is cut short")


def _without_wrapping(node: Record) -> object:
    """pymatgen wraps NumPy's arrays."""
    return node["data"] if node.get("@module") == "numpy" and "data" in node else node


def _entries(node: object, record: Record, source: Source) -> Iterator[Entry]:
    if isinstance(node, list):
        for at, item in enumerate(node):
            yield from _entries(item, _row(record, at, len(node)), source)
    elif isinstance(node, dict) and isinstance(node.get("sites"), list):
        yield Entry(partial(_frame, node, record, source))
    elif isinstance(node, dict) and node.get("@class") == "Trajectory":
        yield from _trajectory(node, source)
    elif isinstance(node, dict) and isinstance(_steps_of(node), list):
        # Vasprun's first and last structures are among its steps.
        run = _vasp_run(node.get("input") or {})
        for step in _steps_of(node):
            yield from _entries(_judged(step, run, source), {}, source)
    elif isinstance(node, dict):
        for key, item in node.items():
            yield from _entries(item, node if key.lower() in STRUCTURE_KEYS else {}, source)


def _steps_of(node: Record) -> Any:
    output = node.get("output")
    is_vasprun = "vasp_version" in node and isinstance(output, dict)
    return (output.get("ionic_steps") or None) if is_vasprun and output else None


def _vasp_run(inputs: Record) -> VaspRun:
    settings = (inputs.get("incar") or {}) | (inputs.get("parameters") or {})
    tags = Tags()
    for tag, value in settings.items():
        tags[tag.upper()] = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    if isinstance(name := (inputs.get("incar") or {}).get("METAGGA"), str):
        tags["METAGGA"] = name  # Among the parameters, it is at most a switch.
    return VaspRun(tags, [])


def _judged(step: Record, run: VaspRun, source: Source) -> Record:
    """A step of a Vasprun, under the rules for vasprun.xml itself."""
    if run.is_refused(source):
        return {"structure": step.get("structure")}
    iterations = step.get("electronic_steps") or []
    # Only the ground state's first and last iterations list the energy's terms. Those of a
    # linear response follow them.
    ends = [at for at, iteration in enumerate(iterations) if "alphaZ" in iteration]
    if len(ends) > 1 and ends[1] > 1:
        iterations = iterations[: ends[1] + 1]
    if run.has_run_out(len(iterations)):
        return step | {CONVERGED_KEY: False}
    if run.tags.number("PSTRESS") and isinstance(step.get("e_fr_energy"), float):
        volume = abs(np.linalg.det(step["structure"]["lattice"]["matrix"]))
        last = iterations[-1].get("e_fr_energy", np.nan) if iterations else np.nan
        return step | {"e_fr_energy": run.ground_state_energy(step["e_fr_energy"], last, volume)}
    return step


def _row(columns: Record, at: int, count: int) -> Record:
    """Of a record that has a list of structures, and a list for each label."""
    return {
        key: values[at]
        for key, values in columns.items()
        if isinstance(values, list) and len(values) == count
    }


def _trajectory(node: Record, source: Source) -> Iterator[Entry]:
    coordinates = np.array(node["coords"], dtype=float)
    if node.get("coords_are_displacement"):
        coordinates = np.array(node["base_positions"]) + coordinates.cumsum(axis=0)
    lattices = None if node.get("lattice") is None else np.array(node["lattice"]).reshape(-1, 3, 3)
    species = [
        [name] if isinstance(name, dict) else [{"element": name}] for name in node["species"]
    ]
    for at, rows in enumerate(coordinates):
        sites = [{"species": s, "abc": r, "xyz": r} for s, r in zip(species, rows, strict=True)]
        structure = {key: node.get(key) for key in ("charge", "spin_multiplicity")}
        structure["sites"] = sites
        if lattices is not None:
            structure["lattice"] = {"matrix": lattices[at if len(lattices) > 1 else 0]}
        record: Record = {}
        for key in ("site_properties", "frame_properties"):
            if values := node.get(key):
                record |= (values if isinstance(values, dict) else values[at]) or {}
        yield Entry(partial(_frame, structure, record, source))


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
    columns = _site_properties(sites)
    if "magmom" in columns:
        moments = [m["moment"] if isinstance(m, dict) else m or 0 for m in columns["magmom"]]
        atoms.set_initial_magnetic_moments(moments)
    values = {**columns, **(structure.get("properties") or {}), **record}
    for inner in ("outputs", "output"):
        if isinstance(record.get(inner), dict):
            values |= record[inner]
    _add_labels_and_keys(atoms, values)
    if any("stress" in key.lower() for key in values):
        source.note("its stress is not read, because JSON states neither its unit nor its sign")
    return atoms


def _site_properties(sites: list[Record]) -> Record:
    """Those that every site has."""
    tables = [site.get("properties") or {} for site in sites]
    names = set.intersection(*map(set, tables)) if tables else set()
    return {name: [table[name] for table in tables] for name in sorted(names)}


def _add_labels_and_keys(atoms: Atoms, values: Record) -> None:
    lowered = {key.lower(): value for key, value in values.items() if value is not None}
    energy, forces = (
        next((lowered[key] for key in keys if key in lowered), None) for keys in LABEL_KEYS.values()
    )
    for key, value in values.items():
        if key[:1] == "@" or key.lower() in (*LABEL_KEYS["energy"], *LABEL_KEYS["forces"]):
            continue
        if kind_of_key(key) == "forces" and isinstance(value, list) and len(value) == len(atoms):
            atoms.new_array(key, np.array(value, dtype=float))
        elif isinstance(value, str | int | float):
            atoms.info[key] = value
    if energy is not None:
        atoms.info["energy"] = energy
    if forces is not None:
        atoms.new_array("forces", np.array(forces, dtype=float))
