"""Every other format that ASE reads."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from ase import Atoms

from torchdpp.structures.formats.ase_stores import read_database, read_trajectory
from torchdpp.structures.formats.molecular import read_gro, read_pdb, read_sdf
from torchdpp.structures.formats.source import Entry, FileError, Source, refused
from torchdpp.structures.formats.text import STREAM_ERRORS, open_bytes, plain_name
from torchdpp.structures.labels import mark_unconverged, snapshot

SEVERAL_FRAMES = {"proteindatabank": read_pdb, "gromacs": read_gro, "sdf": read_sdf}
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


def read_with_ase(source: Source) -> Iterator[Entry]:
    from ase.io.formats import ioformats

    with _uncompressed(source.path) as path:
        format = _format_of(path, source.format)
        what = ioformats[format].description if format in ioformats else "ASE's LMDB"
        own_reader = SEVERAL_FRAMES.get(format)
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
        yield from read_database(path, format)
    elif format == "traj":
        yield from read_trajectory(path)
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
