"""From the paths, globs and folders that a user names to files, in a stable order."""

import glob
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchdpp.structures.formats.cp2k.log import LOG_MARK, TRAJECTORY_NAME
from torchdpp.structures.formats.deepmd import is_deepmd
from torchdpp.structures.formats.detection import OTHER_LMDB
from torchdpp.structures.formats.source import natural_order
from torchdpp.structures.formats.text import head_or_nothing, plain_name
from torchdpp.structures.formats.xyz import other_quantity
from torchdpp.warning_classes import DataWarning
from torchdpp.words import some_of

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
# In a folder, only names like these are taken for structures.
_SUFFIXES = {
    *(".xyz", ".extxyz", ".traj", ".db", ".json", ".cif", ".vasp", ".poscar", ".pwo", ".pwi"),
    *(".dump", ".lammpstrj", ".lmp", ".data", ".pdb", ".gro", ".res", ".cell", ".xsf", ".gen"),
    *(".cfg", ".aselmdb"),
}
_VASP_BEST_FIRST = ("vasprun", "OUTCAR", "XDATCAR", "ML_AB", "CONTCAR", "POSCAR")
_LOG_START = re.compile(f"{LOG_MARK}|Program PWSCF")
RECORD_SUFFIX = ".selection.json"


def find_files(paths: Paths) -> list[Path]:
    """The files to read. A warning names the others that folders and globs hold."""
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not names or not all(isinstance(name, str | os.PathLike) and str(name) for name in names):
        raise ValueError("paths must be a path, a glob, a folder or a list of them.")
    files: list[Path] = []
    others: list[Path] = []
    for name in map(os.path.expanduser, names):
        matches = [name] if os.path.exists(name) else glob.glob(name, recursive=True)
        if not matches:
            raise ValueError(f"{name}: no such file or folder.")
        for match in sorted(map(Path, matches), key=natural_order):
            if len(matches) > 1 and match.is_file() and _holds_no_positions(match):
                others.append(match)
                continue
            found = list(_walk(match, others)) if match.is_dir() else [match]
            if not found:
                raise ValueError(f"{match}: {_why_none(match)}.")
            files += found
    if not files:
        raise ValueError(f"{some_of(others)}: these hold forces or velocities, not positions.")
    if others := [path for path in others if not _is_read_with_positions(path, files)]:
        message = f"Not taken for structures, by their names: {some_of(others)}"
        warnings.warn(message, DataWarning, stacklevel=3)
    _warn_of_jobs_not_run(files)
    return files


def entries_in(folder: Path) -> list[Path]:
    """In natural order, without hidden ones or links back up. A path that is no folder has none."""
    if not folder.is_dir():
        return []
    entries = (path for path in folder.iterdir() if path.name[0] != ".")
    here = folder.resolve()
    inner = (
        path for path in entries if not (path.is_dir() and here.is_relative_to(path.resolve()))
    )
    return sorted(inner, key=natural_order)


def files_in(folder: Path) -> list[Path]:
    return list(filter(Path.is_file, entries_in(folder)))


def _why_none(folder: Path) -> str:
    if is_deepmd(folder.absolute().parent):
        return "it is one set of a DeePMD system. Name the folder above it, which has type.raw"
    if (folder / "data.mdb").is_file():
        return f"this format is not read: it is {OTHER_LMDB}"
    if any(folder.glob("set.*/coord.npy")) or (folder / "coord.raw").is_file():
        return "it is a DeePMD system that lacks its type.raw"
    return "the folder holds no structure files"


def _walk(folder: Path, others: list[Path]) -> Iterator[Path]:
    if is_deepmd(folder):
        yield folder
        return
    entries = entries_in(folder)
    # One VASP run leaves the same structure in several files.
    runs = [
        [path for path in entries if path.name.startswith(stem) and path.is_file()]
        for stem in _VASP_BEST_FIRST
    ]
    # A job that is stopped early leaves empty files.
    filled = ([path for path in run if path.stat().st_size] for run in runs)
    vasp = next(filter(None, filled), None) or next(filter(None, runs), [])
    for path in entries:
        if path.is_dir():
            yield from _walk(path, others)
        elif path.name.endswith(RECORD_SUFFIX):
            continue
        elif path in vasp or (_holds_structures(path) and not _has_better_file(path, entries)):
            yield path
        else:
            others.append(path)


def _holds_structures(path: Path) -> bool:
    suffix = plain_name(path).suffix.lower()
    if suffix in (".out", ".log"):
        return bool(_LOG_START.search(head_or_nothing(path, 16384)))
    return suffix in _SUFFIXES and not _holds_no_positions(path)


def _holds_no_positions(path: Path) -> bool:
    return plain_name(path).suffix.lower() == ".xyz" and other_quantity(path) is not None


def _has_better_file(path: Path, entries: list[Path]) -> bool:
    """A job's output is better than its input, and CP2K's trajectory than its log and cells."""
    if path.name == "novelty.extxyz":  # inspect's copy of a pool
        return path.with_name("frames.csv") in entries
    if path.suffix == ".pwi":
        return any(path.with_suffix(suffix).is_file() for suffix in (".pwo", ".out"))
    if plain_name(path).suffix in (".out", ".log", ".cell"):
        return any(TRAJECTORY_NAME.fullmatch(plain_name(entry).name) for entry in entries)
    return False


def _is_read_with_positions(path: Path, files: list[Path]) -> bool:
    """CP2K's forces are."""
    return "-frc-" in path.name and path.with_name(path.name.replace("-frc-", "-pos-")) in files


def _warn_of_jobs_not_run(files: list[Path]) -> None:
    def are_named(starts: tuple[str, ...], ends: tuple[str, ...]) -> list[Path]:
        return [path for path in files if path.name.startswith(starts) or path.suffix in ends]

    inputs = are_named(("POSCAR", "CONTCAR"), (".pwi",))
    if inputs and are_named(("OUTCAR", "vasprun"), (".pwo", ".out")):
        warnings.warn(
            f"These are read without labels, as their jobs have no output: {some_of(inputs)}. "
            "torchdpp gather takes finished jobs alone.",
            DataWarning,
            stacklevel=4,
        )
