"""Formats other than extended XYZ: FitSNAP's JSON, DeePMD's folders, and all that ASE reads."""

import io
import json
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from ase import Atoms, units

from torchdpp.structures.columns import element_of
from torchdpp.structures.limits import MAX_ATOMS
from torchdpp.structures.text import open_bytes, open_text, plain_name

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
_PICKLED = ("bundletrajectory",)


def read_fitsnap(path: Path) -> Iterator[Atoms]:
    with open_text(path) as file:
        text = "".join(line for line in file if not line.lstrip().startswith("#"))
    dataset = json.loads(text)["Dataset"]
    for frame in dataset["Data"]:
        scale = {}
        for key, known in _FITSNAP_UNITS.items():
            unit = str(frame.get(key, dataset.get(key, next(iter(known))))).lower()
            if unit not in known:
                raise ValueError(f"{key} is {unit!r}, but only {', '.join(known)} can be read")
            scale[key] = known[unit]
        symbols = [element_of(str(name), {}) for name in frame["AtomTypes"]]
        atoms = Atoms(symbols, frame["Positions"], cell=frame["Lattice"], pbc=True)
        atoms.info["config_type"] = path.absolute().parent.name
        if "Energy" in frame:
            atoms.info["energy"] = frame["Energy"]
        if "Forces" in frame:
            atoms.new_array("forces", np.array(frame["Forces"], dtype=float))
        # FitSNAP holds the pressure tensor, and zeros where none was computed.
        if np.any(frame.get("Stress", 0)):
            atoms.info["stress"] = -scale["StressStyle"] * np.array(frame["Stress"], dtype=float)
        yield atoms


def is_deepmd(path: Path) -> bool:
    return (path / "type.raw").is_file()


def read_deepmd(folder: Path, types: Mapping[int, str]) -> Iterator[Atoms]:
    if (folder / "type_map.raw").is_file():
        types = dict(enumerate((folder / "type_map.raw").read_text().split(), start=1))
    kinds = np.loadtxt(folder / "type.raw", dtype=int, ndmin=1)
    periodic = not (folder / "nopbc").exists()
    widths = {"coord": 3 * len(kinds), "box": 9, "energy": 1, "force": 3 * len(kinds), "virial": 9}
    for part in sorted(folder.glob("set.*")):
        arrays = {
            name: np.load(file, allow_pickle=False).reshape(-1, width)
            for name, width in (widths | {"real_atom_types": len(kinds)}).items()
            if (file := part / f"{name}.npy").is_file()
        }
        if len({len(values) for values in arrays.values()}) > 1:
            raise ValueError(f"the arrays in {part.name} differ in their numbers of frames")
        for at, coordinates in enumerate(arrays["coord"]):
            row = {name: values[at].astype(float) for name, values in arrays.items()}
            own = row.get("real_atom_types", kinds).astype(int)
            symbols = [element_of(types.get(kind + 1, str(kind + 1)), {}) for kind in own]
            cell = row["box"].reshape(3, 3) if periodic else None
            atoms = Atoms(symbols, coordinates.reshape(-1, 3), cell=cell, pbc=periodic)
            atoms.info = {name: row[name] for name in ("energy", "virial") if name in row}
            atoms.info["config_type"] = folder.absolute().name
            if "force" in row:
                atoms.new_array("forces", row["force"].reshape(-1, 3))
            yield atoms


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


def read_with_ase(path: Path, format: str | None, types: Mapping[int, str]) -> Iterator[Atoms]:
    import ase.db
    import ase.io
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    with tempfile.TemporaryDirectory() as folder:
        if plain_name(path) != path:  # ASE seeks, which is slow in a compressed file
            with (
                open_bytes(path) as source,
                open(Path(folder, plain_name(path).name), "wb") as sink,
            ):
                shutil.copyfileobj(source, sink)
            path = Path(sink.name)
        name = str(path.absolute())  # or ASE takes a name like postgres.db for a server
        try:
            format = format or ("lammps-data" if _is_lammps_data(path) else filetype(name))
        except UnknownFileTypeError:
            format = None
        if format not in ioformats or not ioformats[format].can_read:
            raise ValueError("its format is not known; name it with --input-format")
        if format in _PICKLED:
            raise ValueError(f"the {format} format can hold code, so it is not read")
        if format in ("db", "json"):
            for row in ase.db.connect(name, type=format).select():
                atoms = row.toatoms()
                atoms.info |= {**row.data, **row.key_value_pairs}
                yield atoms
        elif format == "lammps-data":
            yield _named_types(
                ase.io.read(name, 0, format, do_not_split_by_at_sign=True), path, types
            )
        elif format == "lammps-dump-binary":
            raise ValueError("a binary LAMMPS dump names no columns; convert it with binary2txt")
        else:
            yield from ase.io.iread(name, ":", format, do_not_split_by_at_sign=True)
            if format == "vasp-xml" and b"</modeling>" not in _tail(path):
                raise ValueError("the file is cut short")


def _tail(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 256, 0))
        return file.read()


def _is_lammps_data(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(2048)
    return b"atom types" in head and b"xlo xhi" in head


def _named_types(atoms: Atoms, path: Path, types: Mapping[int, str]) -> Atoms:
    """Without masses or a map, ASE would take types 1 and 2 for hydrogen and helium."""
    if types or not re.search(rb"(?m)^\s*Masses", path.read_bytes()):
        atoms.set_chemical_symbols([element_of(str(kind), types) for kind in atoms.arrays["type"]])
    return atoms
