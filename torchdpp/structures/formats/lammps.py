"""LAMMPS's text dumps and data files."""

import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ase import Atoms

from torchdpp.structures.formats.columns import element_of
from torchdpp.structures.formats.text import open_text
from torchdpp.structures.limits import MAX_ATOMS


def read_lammps_dump(path: Path, types: Mapping[int, str]) -> Iterator[Atoms]:
    """Frame by frame, as ASE takes type numbers for atomic numbers and misses a cut last frame."""
    with open_text(path) as file:
        lines: list[str] = []
        for line in file:
            if line.startswith("ITEM: TIMESTEP") and any("ITEM: ATOMS" in x for x in lines):
                yield _dump_frame(lines, types)
                lines = []
            if line.strip():
                lines.append(line)
    yield _dump_frame(lines, types)


def _dump_frame(lines: list[str], types: Mapping[int, str]) -> Atoms:
    import ase.io

    items = {line.split()[1]: at for at, line in enumerate(lines) if line.startswith("ITEM: ")}
    if "NUMBER" not in items or "ATOMS" not in items:
        raise ValueError("the frame is cut short")
    count, names = int(lines[items["NUMBER"] + 1]), lines[items["ATOMS"]].split()[2:]
    rows = [line.split() for line in lines[items["ATOMS"] + 1 :]]
    if count > MAX_ATOMS or len(rows) != count or any(len(row) != len(names) for row in rows):
        raise ValueError(f"the frame is cut short: it does not hold the {count} atoms it claims")
    if "element" not in names:
        if "type" not in names:
            raise ValueError("the dump has neither an element nor a type column")
        at = names.index("type")
        body = [" ".join([*row, element_of(row[at], types)]) + "\n" for row in rows]
        lines = [*lines[: items["ATOMS"]], lines[items["ATOMS"]].rstrip() + " element\n", *body]
    return ase.io.read(io.StringIO("".join(lines)), format="lammps-dump-text")


def is_lammps_data(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(2048)
    return b"atom types" in head and b"xlo xhi" in head


def with_named_types(atoms: Atoms, path: Path, types: Mapping[int, str]) -> Atoms:
    """Without masses or a map, ASE would take types 1 and 2 for hydrogen and helium."""
    if types or not re.search(rb"(?m)^\s*Masses", path.read_bytes()):
        atoms.set_chemical_symbols([element_of(str(kind), types) for kind in atoms.arrays["type"]])
    return atoms
