"""The input.data of n2p2 and RuNNer, which does not state its units."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.plausibility import check_lengths
from torchdpp.structures.formats.source import Entry, Source, refused
from torchdpp.structures.formats.text import sections, table_of
from torchdpp.structures.formats.units import ATOMIC, Units, convert
from torchdpp.structures.labels import info_value, label_of

USUAL_COLUMNS = "position(3) element charges energies forces(3)"


def read_n2p2(source: Source) -> Iterator[Entry]:
    units = source.units_or(ATOMIC)
    check_lengths(_entries(source, units), units, source)
    return _entries(source, units)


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


def _entries(source: Source, units: Units) -> Iterator[Entry]:
    for line, text in islice(sections(source.path, r"^[ \t]*begin\b"), 1, None):
        frame, *others = re.split(r"(?m)^[ \t]*end\b", text)
        yield Entry(partial(_frame, frame + "end" if others else frame, units), line)
        for _ in others[1:]:
            yield Entry(refused("the frame has lost its line begin"), line)


def _frame(text: str, units: Units) -> Atoms:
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
    columns = lines["begin"][0] if "element" in lines["begin"][0] else USUAL_COLUMNS
    table, start = (
        table_of([" ".join(row[4:]) for row in rows], len(rows), len(rows[0]) - 4, "forces"),
        0,
    )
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
