"""Every other format that ASE reads.

Its trajectories and databases are read one frame at a time. In PDB, GROMACS and SDF files we find
the frames ourselves, since ASE would not find them all.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.source import Entry, FileError, Source, parsed_by_ase, refused
from torchdpp.structures.formats.text import (
    STREAM_ERRORS,
    head_of,
    open_bytes,
    open_text,
    plain_name,
    sections,
    unseen_character,
)
from torchdpp.structures.formats.xyz import length_units_of_ipi, other_quantity_of_ipi
from torchdpp.structures.labels import mark_unconverged, snapshot

if TYPE_CHECKING:
    from ase.db.row import AtomsRow

REFUSED = {
    "bundletrajectory": "the bundletrajectory format can hold code, so it is not read",
    "lammps-dump-binary": "a binary LAMMPS dump names no columns; convert it with binary2txt",
}
# What each code prints when its electrons have not converged. ASE reads the numbers all the same.
NOT_CONVERGED = {
    "abinit-out": rb"was not enough SCF cycles to converge",
    "aims-output": rb"SELF-CONSISTENCY CYCLE DID NOT CONVERGE",
    "castep-castep": rb"has not reached the groundstate|electronic minimisation did not converge",
    "gaussian-out": rb"Convergence failure|Convergence criterion not met",
    "gpaw-out": rb"Did not converge",
    "nwchem-out": rb"Calculation failed to converge",
    "orca-output": rb"SCF NOT CONVERGED|SCF not fully converged",
}
PAGE_ROWS = 256
_IPI_TITLE = re.compile(r"(?m)^TITLE.*(\w\{\w*\}|Bead:).*")
_PDB_CELL = re.compile(r"(?m)^CRYST1.*\n")


def read_with_ase(source: Source) -> Iterator[Entry]:
    try:
        yield from _read_any(source)
    except FileError as error:
        # Such a character can hide a format that has a reader of ours.
        head = head_of(source.path)
        if "\0" not in head and (cause := unseen_character(head)):
            raise FileError(f"{error}. Its {cause}") from None
        raise


def _read_any(source: Source) -> Iterator[Entry]:
    from ase.io.formats import ioformats

    with _uncompressed(source.path) as path:
        format = _format_of(path, source.format)
        what = ioformats[format].description if format in ioformats else "ASE's LMDB"
        own_readers = {"proteindatabank": _read_pdb, "gromacs": _read_gro, "sdf": _read_sdf}
        own_reader = own_readers.get(format)
        found = 0
        try:
            for entry in own_reader(source) if own_reader else _entries(path, format):
                found += 1
                yield entry
        except ImportError as error:
            raise FileError(
                f"it is in this format: {what}. That needs a package: pip install {error.name}"
            ) from None
        except Exception as error:  # Other people's parsers fail in every way.
            if found or isinstance(error, FileError):
                raise
            raise FileError(
                f"it was taken for this format: {what}. But it is damaged, or is something else "
                f"({' '.join(str(error).split())[:120]}). Name another with --input-format"
            ) from error
        if not found:
            raise FileError(
                f"it was taken for this format: {what}. But no structure was found in it. "
                "Name another with --input-format"
            )


def _entries(path: Path, format: str) -> Iterator[Entry]:
    import ase.io

    if format in ("db", "json", "aselmdb"):
        yield from _read_database(path, format)
    elif format == "traj":
        yield from _read_trajectory(path)
    else:
        failure = NOT_CONVERGED.get(format)
        has_failed = failure is not None and re.search(failure, path.read_bytes(), re.IGNORECASE)
        for atoms in ase.io.iread(str(path.absolute()), ":", format, do_not_split_by_at_sign=True):
            if _is_partly_occupied(atoms):
                yield Entry(refused("a site is partly occupied"))
            else:
                yield Entry(partial(mark_unconverged if has_failed else snapshot, atoms))


def _is_partly_occupied(atoms: Atoms) -> bool:
    """ASE fills such a site of a CIF with its commonest element."""
    sites = atoms.info.get("occupancy")
    shares = [max(site.values()) for site in sites.values()] if isinstance(sites, dict) else []
    return any(isinstance(share, float) and share < 0.99 for share in shares)


def _format_of(path: Path, format: str | None) -> str:
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    if format in (None, "db", "aselmdb") and "aselmdb" in (path.suffix[1:], format):
        return "aselmdb"
    try:
        format = format or filetype(str(path.absolute()))
    except UnknownFileTypeError:
        format = None
    if format not in ioformats or not ioformats[format].can_read:
        raise FileError("its format is not known; name it with --input-format")
    if format in REFUSED:
        raise FileError(REFUSED[format])
    return str(format)


@contextmanager
def _uncompressed(path: Path) -> Iterator[Path]:
    """ASE seeks, which is slow in a compressed file. What precedes any damage is still read."""
    if plain_name(path) == path:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy, damage = Path(folder, plain_name(path).name), None
        with open_bytes(path) as source, copy.open("wb") as sink:
            try:
                while block := source.read(4096):
                    sink.write(block)
            except STREAM_ERRORS as error:
                damage = error
        yield copy
    if damage is not None:
        raise ValueError(f"the file is damaged or cut short ({damage})")


def _read_trajectory(path: Path) -> Iterator[Entry]:
    from ase.io.trajectory import Trajectory

    with Trajectory(path) as trajectory:
        for index in range(len(trajectory)):
            yield Entry(partial(trajectory.__getitem__, index))


def _read_database(path: Path, kind: str) -> Iterator[Entry]:
    """``kind`` is db, json or aselmdb."""
    import ase.db

    name = str(path.absolute())  # or ASE takes a name like postgres.db for a server
    if kind == "aselmdb":
        try:
            from ase_db_backends.aselmdb import LMDBDatabase
        except ImportError:
            raise FileError(
                "it is ASE's LMDB, which needs a package: pip install ase-db-backends"
            ) from None
        with LMDBDatabase(name, readonly=True, use_lock_file=False) as database:
            yield from (Entry(partial(_row_frame, row)) for row in database.select())
        return
    database, last = ase.db.connect(name, type=kind), 0
    if kind == "json":
        yield from (Entry(partial(_row_frame, row)) for row in database.select())
        return
    # A query holds all its rows in memory.
    while rows := list(database.select(f"id>{last}", sort="id", limit=PAGE_ROWS)):
        yield from (Entry(partial(_row_frame, row)) for row in rows)
        last = rows[-1].id


def _row_frame(row: "AtomsRow") -> Atoms:
    atoms = row.toatoms()
    atoms.info |= {**row.data, **row.key_value_pairs}
    return atoms


def _read_pdb(source: Source) -> Iterator[Entry]:
    """A cell or a title holds until the next one."""
    cell, title = "", ""
    for line, text in sections(source.path, r"^END(MDL)?\b"):
        text = text.partition("\n")[2] if text.startswith("END") else text
        cell = found[0] if (found := _PDB_CELL.search(text)) else cell
        title = found[0] if (found := _IPI_TITLE.search(text)) else title
        if what := other_quantity_of_ipi(title):
            raise FileError(f"it holds {what}, not positions. Name the run's file of positions")
        if re.search(r"(?m)^(ATOM|HETATM)", text):
            with_cell = text if cell in text else cell + text
            yield Entry(partial(_pdb_frame, with_cell, title, source), line)


def _read_sdf(source: Source) -> Iterator[Entry]:
    for line, text in sections(source.path, r"(?<=^\$\$\$\$\n)"):
        if text.strip():
            yield Entry(partial(parsed_by_ase, text, "sdf"), line)


def _read_gro(source: Source) -> Iterator[Entry]:
    with open_text(source.path) as file:
        line = 1
        while (title := file.readline()) and (count := file.readline()).strip():
            rows = [row for _, row in zip(range(int(count) + 1), file, strict=False)]
            yield Entry(partial(_gro_frame, title, int(count), rows), line)
            line += 2 + len(rows)


def _gro_frame(title: str, count: int, rows: list[str]) -> Atoms:
    if len(rows) <= count:
        raise ValueError("the frame is cut short")
    return parsed_by_ase("".join([title, f"{count}\n", *rows]), "gromacs")


def _pdb_frame(text: str, ipi_title: str, source: Source) -> Atoms:
    atoms = parsed_by_ase(text, "proteindatabank")
    if np.allclose(atoms.cell.lengths(), 1):  # The format's way to say that there is no cell.
        atoms.cell, atoms.pbc = None, False
    if ipi_title:
        length, cell_length = length_units_of_ipi(ipi_title, source)
        atoms.positions *= length
        atoms.cell = atoms.cell.array * cell_length
    return atoms
