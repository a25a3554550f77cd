"""Every other format that ASE reads."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from ase import Atoms

from torchdpp.structures.formats.lammps import is_lammps_data, with_named_types
from torchdpp.structures.formats.text import open_bytes, plain_name

_PICKLED = ("bundletrajectory",)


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
            format = format or ("lammps-data" if is_lammps_data(path) else filetype(name))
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
            yield with_named_types(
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
