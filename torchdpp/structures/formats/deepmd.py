"""DeePMD's folders: NumPy arrays in sets, with one or with mixed types, or raw text."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import zip_longest
from math import prod
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.elements import conflict, element_of, numbers_of
from torchdpp.structures.formats.source import Entry, FileError, Source, natural_order
from torchdpp.structures.formats.text import last_number_is_cut

ARRAYS = ("coord", "box", "energy", "force", "virial", "real_atom_types")
BLOCK_NUMBERS = 2**20

Row = np.ndarray | str | None  # of an array or a text file, or nothing where that has ended


def is_deepmd(path: Path) -> bool:
    return (path / "type.raw").is_file()


def read_deepmd(source: Source) -> Iterator[Entry]:
    folder, types = source.path, _types(source)
    kinds = np.loadtxt(folder / "type.raw", dtype=int, ndmin=1)
    widths = dict(zip(ARRAYS, (3 * len(kinds), 9, 1, 3 * len(kinds), 9, len(kinds)), strict=True))
    for part in sorted(folder.glob("set.*"), key=natural_order) or [folder]:
        suffix = ".raw" if part == folder else ".npy"
        files = {name: file for name in ARRAYS if (file := part / f"{name}{suffix}").is_file()}
        if "coord" not in files:
            raise FileError(f"{part.name} has no coord{suffix}")
        tables = [_rows(file, widths[name]) for name, file in files.items()]
        for rows in zip_longest(*tables):
            values = dict(zip(files, rows, strict=True))
            yield Entry(partial(_frame, values, widths, kinds, types, folder))


def _types(source: Source) -> dict[int, str]:
    """DeePMD counts from zero."""
    mapped = {number - 1: element for number, element in source.types.items()}
    if not (source.path / "type_map.raw").is_file():
        return mapped
    names = (source.path / "type_map.raw").read_text().split()
    if all(name.startswith("Type_") for name in names):  # dpdata writes these for want of names.
        return mapped
    for kind, name in enumerate(names):
        if kind in mapped and mapped[kind] != element_of(name, {}):
            raise FileError(conflict(kind, name, mapped[kind], "type_map.raw"))
    return dict(enumerate(names))


def _rows(file: Path, width: int) -> Iterator[Row]:
    if file.suffix == ".raw":
        with file.open() as lines:
            for line in filter(str.strip, lines):
                is_cut = not line[-1].isspace() and last_number_is_cut([line])
                yield None if is_cut else line
        return
    with file.open("rb") as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, is_transposed, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, is_transposed, dtype = np.lib.format.read_array_header_2_0(stream)
        if (len(shape) > 2 or shape[1:] not in ((), (3,))) and prod(shape[1:]) != width:
            raise FileError(
                f"{file.name} has {prod(shape[1:])} numbers for each frame, "
                f"but the atoms of type.raw need {width}"
            )
        if is_transposed or dtype.hasobject:
            yield from np.load(file, allow_pickle=False).reshape(-1, width)
            return
        while len(block := np.fromfile(stream, dtype, max(BLOCK_NUMBERS // width, 1) * width)):
            yield from (block[start : start + width] for start in range(0, len(block), width))


def _frame(
    rows: dict[str, Row],
    widths: dict[str, int],
    kinds: np.ndarray,
    types: Mapping[int, str],
    folder: Path,
) -> Atoms:
    values = {}
    for name, row in rows.items():
        if row is None:
            raise ValueError(f"the arrays differ in their numbers of frames: {name} is cut short")
        values[name] = np.array(row.split() if isinstance(row, str) else row, dtype=float)
        if len(values[name]) != widths[name]:
            raise ValueError(f"{name} has {len(values[name])} numbers, not {widths[name]}")
    kinds = values.get("real_atom_types", kinds).astype(int)
    is_real = kinds >= 0  # Frames of mixed types are padded with virtual atoms.
    periodic = not (folder / "nopbc").exists()
    if periodic and "box" not in values:
        raise FileError("it has neither a box nor a file named nopbc")
    elements = {kind: element_of(types[kind], {}) for kind in set(kinds.tolist()) & set(types)}
    atoms = Atoms(
        numbers=numbers_of(kinds[is_real], elements),
        positions=values["coord"].reshape(-1, 3)[is_real],
        cell=values["box"].reshape(3, 3) if periodic else None,
        pbc=periodic,
    )
    if "energy" in values:
        atoms.info["energy"] = values["energy"].item()
    if "virial" in values:
        atoms.info["virial"] = values["virial"]
    atoms.info["config_type"] = folder.absolute().name
    if "force" in values:
        atoms.new_array("forces", values["force"].reshape(-1, 3)[is_real])
    return atoms
