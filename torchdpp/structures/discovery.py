"""From the paths, globs and folders that a user names to files, in a stable order."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchdpp.structures.formats.deepmd import is_deepmd
from torchdpp.structures.formats.text import plain_name

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
# In a folder, only names like these are taken for structures.
_SUFFIXES = {
    *(".xyz", ".extxyz", ".traj", ".db", ".json", ".cif", ".vasp", ".poscar", ".pwo", ".pwi"),
    *(".dump", ".lammpstrj", ".lmp", ".data", ".pdb", ".gro", ".res", ".cell", ".xsf", ".gen"),
}
_VASP_BEST_FIRST = ("vasprun", "OUTCAR", "XDATCAR", "CONTCAR", "POSCAR")
RECORD_SUFFIX = ".selection.json"


def find_files(paths: Paths) -> tuple[list[Path], list[Path]]:
    """The files to read, and the other files that were passed over in folders."""
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not names or not all(isinstance(name, str | os.PathLike) and str(name) for name in names):
        raise ValueError("paths must be a path, a glob, a folder or a list of them.")
    files: list[Path] = []
    others: list[Path] = []
    for name in map(os.path.expanduser, names):
        matches = [name] if os.path.exists(name) else glob.glob(name, recursive=True)
        if not matches:
            raise ValueError(f"{name}: no such file or folder.")
        for match in sorted(map(Path, matches), key=_natural):
            found = list(_walk(match, others)) if match.is_dir() else [match]
            if not found:
                raise ValueError(f"{match}: the folder holds no structure files.")
            files += found
    return files, others


def _walk(folder: Path, others: list[Path]) -> Iterator[Path]:
    if is_deepmd(folder):
        yield folder
        return
    entries = sorted((path for path in folder.iterdir() if path.name[0] != "."), key=_natural)
    # One VASP run leaves the same structure in several files.
    runs = [
        [path for path in entries if path.name.startswith(stem) and path.is_file()]
        for stem in _VASP_BEST_FIRST
    ]
    vasp = next(filter(None, runs), [])
    for path in entries:
        if path.is_dir():
            if not folder.resolve().is_relative_to(path.resolve()):
                yield from _walk(path, others)
        elif path.name.endswith(RECORD_SUFFIX):
            continue
        elif path in vasp or plain_name(path).suffix.lower() in _SUFFIXES:
            yield path
        else:
            others.append(path)


def _natural(path: Path) -> tuple[list[str | int], str]:
    """Puts md2 before md10, whatever the locale."""
    parts = re.split(r"([0-9]+)", path.as_posix())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], str(path)
