"""The training sets of other potentials, in one text file: n2p2, MLIP, ML_AB and FitSNAP."""

import json
import re
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.elements import element_of, numbers_of
from torchdpp.structures.formats.header import value_of
from torchdpp.structures.formats.plausibility import check_lengths
from torchdpp.structures.formats.source import Entry, FileError, Source, refused
from torchdpp.structures.formats.text import last_number_is_cut, open_text, sections, table_of
from torchdpp.structures.formats.units import ATOMIC, KILOBAR, METAL, PRESSURES, Units, convert
from torchdpp.structures.labels import info_value, label_of, mark_unconverged

N2P2_COLUMNS = "position(3) element charges energies forces(3)"
VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")
_ML_AB_RULE = re.compile(r"(?m)^\s*[=*]{10,}\s*$")
_FITSNAP_UNITS: dict[str, dict[str, float]] = {
    "LatticeStyle": {"angstrom": 1.0},
    "PositionsStyle": {"angstrom": 1.0},
    "EnergyStyle": {"electronvolt": 1.0},
    "ForcesStyle": {"electronvoltperangstrom": 1.0},
    "StressStyle": {name: PRESSURES[name] for name in ("bar", "kb", "kbar", "gpa")},
}


def read_n2p2(source: Source) -> Iterator[Entry]:
    """The input.data of n2p2 and RuNNer, which does not state its units."""
    units = source.units_or(ATOMIC)
    check_lengths(_n2p2_entries(source, units), units, source)
    return _n2p2_entries(source, units)


def n2p2_text(atoms: Atoms) -> str:
    """In Hartree and Bohr, and with the columns that both n2p2 and RuNNer read."""

    def spelled(values: np.ndarray) -> str:
        return " ".join(f"{value:.12f}" for value in values)

    energy, forces = label_of(atoms, "energy"), label_of(atoms, "forces")
    if (energy is None) != (forces is None):  # A zero for the other would pass for a label.
        energy = forces = None
    forces = np.zeros((len(atoms), 3)) if forces is None else forces / ATOMIC.force
    lines = ["begin"]
    if atoms.pbc.any():
        lines += [f"lattice {spelled(vector)}" for vector in atoms.cell.array / ATOMIC.length]
    rows = zip(atoms.positions / ATOMIC.length, atoms.symbols, forces, strict=True)
    lines += [f"atom {spelled(r)} {symbol} 0.0 0.0 {spelled(f)}" for r, symbol, f in rows]
    charge = info_value(atoms, "total_charge") or info_value(atoms, "charge") or 0.0
    lines += [f"energy {(energy or 0.0) / ATOMIC.energy:.12f}", f"charge {charge}", "end\n"]
    return "\n".join(lines)


def _n2p2_entries(source: Source, units: Units) -> Iterator[Entry]:
    for line, text in islice(sections(source.path, r"^[ \t]*begin\b"), 1, None):
        frame, *others = re.split(r"(?m)^[ \t]*end\b", text)
        yield Entry(partial(_n2p2_frame, frame + "end" if others else frame, units), line)
        for _ in others[1:]:
            yield Entry(refused("the frame has lost its line begin"), line)


def _n2p2_frame(text: str, units: Units) -> Atoms:
    lines: dict[str, list[str]] = {}
    for line in filter(str.strip, text.splitlines()):
        keyword, *rest = line.split(None, 1)
        lines.setdefault(keyword, []).append("".join(rest))
    if "end" not in lines or "atom" not in lines:
        raise ValueError("the frame is cut short")
    rows, vectors = [line.split() for line in lines["atom"]], lines.get("lattice", [])
    if any(len(row) != len(rows[0]) or len(row) < 4 for row in rows):
        raise ValueError("an atom's line is cut short")
    atoms = Atoms(
        [element_of(row[3], {}) for row in rows],
        table_of(lines["atom"], len(rows), 3, "positions"),
        cell=table_of(vectors, 3, 3, "lattice vectors") if vectors else None,
        pbc=bool(vectors),
    )
    # RuNNer 2 names the columns after the word begin, where n2p2 may have set=train.
    columns = lines["begin"][0] if "element" in lines["begin"][0] else N2P2_COLUMNS
    table = table_of([" ".join(row[4:]) for row in rows], len(rows), len(rows[0]) - 4, "forces")
    start = 0
    for name, _, size in (word.rstrip(")").partition("(") for word in columns.split()[2:]):
        values = table[:, start : start + int(size or 1)]
        start += int(size or 1)
        if values.any() or (values.size and name.startswith("force")):
            atoms.arrays[name] = values if size else values[:, 0]
    for keyword, key in (("energy", "energy"), ("charge", "total_charge")):
        if keyword in lines:
            atoms.info[key] = table_of(lines[keyword], 1, 1, f"{keyword}'s digits").item()
    if "comment" in lines:
        atoms.info["comment"] = " ".join(lines["comment"])
    if not atoms.info.get("energy") and not np.any(atoms.arrays.get("forces", 0)):
        # The format has no way to leave labels out, so zeros stand for them.
        atoms.info.pop("energy", None)
        atoms.arrays.pop("forces", None)
    return convert(atoms, units)


def read_mlip(source: Source) -> Iterator[Entry]:
    """The .cfg files of MLIP, for moment tensor potentials."""
    units = source.units_or(METAL, is_worth_telling=False)
    types = {number - 1: element for number, element in source.types.items()}  # It counts from 0.
    for line, text in islice(sections(source.path, "BEGIN_CFG"), 1, None):
        yield Entry(partial(_mlip_frame, text, types, units), line)
        for _ in range(text.count("END_CFG") - 1):
            yield Entry(refused("the frame has lost its BEGIN_CFG"), line)


def _mlip_frame(text: str, types: Mapping[int, str], units: Units) -> Atoms:
    body, end, _ = text.partition("END_CFG")
    blocks: dict[str, list[str]] = {}  # Each keyword, with the rest of its line and those after it.
    features, lines = {}, []
    for line in filter(str.strip, body.splitlines()):
        keyword, *rest = line.split(None, 2 if line.split()[0] == "Feature" else 1)
        if keyword == "Feature" and rest:
            features[rest[0]] = value_of("".join(rest[1:]).strip())
        elif keyword[0].isalpha():
            lines = blocks[keyword.rstrip(":").lower()] = ["".join(rest)]
        else:
            lines.append(line)
    if not end or not {"size", "atomdata"} <= set(blocks):
        raise ValueError("the frame is cut short")
    count, (heading, *rows) = int("".join(blocks["size"])), blocks["atomdata"]
    if len(rows) != count:
        raise ValueError(f"the frame holds {len(rows)} of the {count} atoms it claims")
    names = heading.split()
    columns = dict(zip(names, table_of(rows, count, len(names), "atoms' lines").T, strict=True))
    vectors, cell = blocks.get("supercell", [""])[1:], np.zeros((3, 3))
    cell[: len(vectors)] = table_of(vectors, len(vectors), 3, "cell's vectors")
    if "direct_x" in columns:
        positions = np.column_stack([columns[f"direct_{axis}"] for axis in "xyz"]) @ cell
    else:
        positions = np.column_stack([columns[f"cartes_{axis}"] for axis in "xyz"])
    numbers = numbers_of(columns["type"].astype(int), types)
    atoms = Atoms(
        numbers=numbers, positions=positions, cell=cell, pbc=cell.any(axis=1), info=features
    )
    if "fx" in columns:
        atoms.arrays["forces"] = np.column_stack([columns[f"f{axis}"] for axis in "xyz"])
    if "energy" in blocks:
        atoms.info["energy"] = float("".join(blocks["energy"]))
    if "plusstress" in blocks:  # In spite of its name, it is the virial.
        heading, *rows = blocks["plusstress"]
        if sorted(heading.split()) != sorted(VOIGT):
            raise ValueError(f"PlusStress must name its six parts, as in {' '.join(VOIGT)}")
        parts = dict(zip(heading.split(), table_of(rows, 1, 6, "stresses")[0], strict=True))
        atoms.info["virial"] = np.array([parts[name] for name in VOIGT])
    if "stress" in blocks:  # Its sign changed between MLIP's versions, so it is kept but not used.
        atoms.info["mlip_tensor"] = table_of(blocks["stress"][1:], 1, 6, "stresses")[0]
    convert(atoms, units)
    return mark_unconverged(atoms) if "not_converged" in str(features.get("EFS_by")) else atoms


def read_ml_ab(source: Source) -> Iterator[Entry]:
    """The training set of VASP's machine-learned force fields."""
    for line, text in islice(sections(source.path, r"Configuration num\."), 1, None):
        if text.count("Primitive lattice vectors") > 1:
            yield Entry(refused("it runs into the next configuration, whose number is lost"), line)
        else:
            yield Entry(partial(_ml_ab_frame, text), line)


def _ml_ab_frame(text: str) -> Atoms:
    blocks = {}
    for block in _ML_AB_RULE.split(text)[1:]:
        lines = [line.strip() for line in block.splitlines() if line.strip("-* \t")]
        if lines:
            blocks[lines[0].partition("(")[0].strip().lower()] = lines[1:]
    needed = ("atom types and atom numbers", "primitive lattice vectors", "atomic positions")
    if not {*needed, "forces", "stress"} <= set(blocks) or not _ends_whole(blocks["stress"], text):
        raise ValueError("the configuration of this ML_AB file is cut short")
    kinds, vectors, positions = (blocks[name] for name in needed)
    counts = [int(kind.split()[1]) for kind in kinds]
    if sum(counts) != len(positions) or min(counts, default=0) < 0:
        raise ValueError(
            f"the atom types of this ML_AB file ({', '.join(' '.join(k.split()) for k in kinds)}) "
            f"add up to {sum(counts)} atoms, but there are {len(positions)} positions"
        )
    symbols = np.repeat([element_of(kind.split()[0], {}) for kind in kinds], counts).tolist()
    count, cell = len(symbols), table_of(vectors, 3, 3, "lattice vectors")
    atoms = Atoms(symbols, table_of(positions, count, 3, "positions"), cell=cell, pbc=True)
    atoms.arrays["forces"] = table_of(blocks["forces"], count, 3, "forces")
    if name := blocks.get("system name"):
        atoms.info["config_type"] = name[0]
    if energy := blocks.get("total energy"):
        atoms.info["energy"] = table_of(energy, 1, 1, "energy's digits").item()
    rows = [line for line in blocks["stress"] if not line[0].isalpha()]
    kilobars = table_of(rows, 2, 3, "stresses").ravel()[[0, 1, 2, 4, 5, 3]]
    if np.any(kilobars):  # Zeros stand where none was computed.
        atoms.info["stress"] = -KILOBAR * kilobars
    return atoms


def _ends_whole(stress: list[str], text: str) -> bool:
    return bool(stress) and (text[-1].isspace() or not last_number_is_cut(stress[-1:]))


def read_fitsnap(source: Source) -> Iterator[Entry]:
    """FitSNAP's JSON files."""
    with open_text(source.path) as file:
        text = "".join(line for line in file if not line.lstrip().startswith("#"))
    try:
        dataset = json.loads(text)["Dataset"]
    except json.JSONDecodeError as error:
        raise FileError(f"its JSON is damaged or cut short ({error})") from None
    for frame in dataset["Data"]:
        yield Entry(partial(_fitsnap_frame, dataset | frame, source.path.absolute().parent.name))


def _fitsnap_frame(frame: dict[str, Any], group: str) -> Atoms:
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
