"""What a CP2K input or restart file says about a run: its project, its kind and its structure."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.text import STREAM_ERRORS, head_of
from torchdpp.structures.formats.units import size_of_unit

MAX_CHARACTERS = 2**24


class Box(NamedTuple):
    cell: np.ndarray  # [3, 3], in Å
    pbc: list[bool]


class Cp2kInput(NamedTuple):
    project: str
    box: Box | None
    cell_moves: bool


def read_cp2k_input(path: Path) -> Cp2kInput | None:
    """``None`` if the file is something else."""
    try:
        text = _text_of(path)
    except STREAM_ERRORS:
        return None
    if not re.search(r"(?im)^\s*&FORCE_EVAL", text):
        return None
    project = (_words(text, "PROJECT(?:_NAME)?") or ["PROJECT"])[0].strip("\"'")
    kind = " ".join(_words(text, "RUN_TYPE")).upper()
    is_at_pressure = " ".join(_words(text, "ENSEMBLE")).upper().startswith(("NPT", "NPE", "MSST"))
    try:
        box = _box(text)
    except (ValueError, IndexError):  # It may hold arithmetic, or include another file.
        box = None
    return Cp2kInput(project, box, kind == "CELL_OPT" or (kind == "MD" and is_at_pressure))


def structure_in_input(path: Path) -> Atoms:
    """The cell, with the atoms of ``&COORD`` or of an XYZ file beside the input."""
    stated = read_cp2k_input(path)
    if stated is None or stated.box is None:
        raise ValueError("the input has no cell")
    text = _text_of(path)
    section = re.search(r"(?ims)^\s*&COORD\b.*?$(.*?)^\s*&END", text)
    coordinates = section[1] if section else ""
    if names := _words(text, "COORD_FILE(?:_NAME)?"):
        file = path.parent / Path(names[0].strip("\"'")).name
        if file.suffix not in (".xyz", ".extxyz") or not file.is_file():
            raise ValueError("the input's coordinates are in no XYZ file beside it")
        count, _, *lines = head_of(file, MAX_CHARACTERS).splitlines()
        coordinates = "\n".join(lines[: int(count)])
    rows = [row for row in map(str.split, coordinates.splitlines()) if len(row) >= 4]
    if not rows or set(_words(text, "MULTIPLE_UNIT_CELL")) - {"1"}:
        raise ValueError("the input does not list every atom")
    positions = np.array([row[1:4] for row in rows], dtype=float)
    if re.search(r"(?im)^[ \t]*SCALED([ \t]*$|[ \t]+(\.?[TY]|ON))", coordinates):
        positions = positions @ stated.box.cell
    elif unit := _words(coordinates, "UNIT"):
        positions *= size_of_unit("length", unit[0])
    symbols = [element_of(row[0], {}) for row in rows]
    return Atoms(symbols, positions, cell=stated.box.cell, pbc=stated.box.pbc)


def with_includes(text: str, folder: Path, depth: int = 4) -> str:
    """With each file that ``@INCLUDE`` names in its place, if it is in the folder."""

    def included(line: re.Match[str]) -> str:
        path = folder / line[1]
        if depth == 0 or not path.is_file() or not path.resolve().is_relative_to(folder.resolve()):
            return line[0]
        return with_includes(head_of(path, MAX_CHARACTERS), folder, depth - 1).rstrip()

    return re.sub(r"""(?im)^[ \t]*@INCLUDE[ \t]+['"]?([^'"\s]+).*""", included, text)


def periodicity(word: str) -> list[bool]:
    """From XYZ, XY, NONE and so on."""
    return [axis in word.upper() for axis in "XYZ"]


def expanded(text: str) -> str:
    """Without comments, and with the variables of ``@SET`` filled in."""
    text = re.sub(r"[#!].*", "", text)
    values = {
        name.upper(): v.strip() for name, v in re.findall(r"(?im)^\s*@SET +(\w+) +(.*)", text)
    }
    return re.sub(r"\$\{?(\w+)\}?", lambda use: values.get(use[1].upper(), use[0]), text)


def _text_of(path: Path) -> str:
    return expanded(with_includes(head_of(path, MAX_CHARACTERS), path.parent))


def _words(text: str, keyword: str) -> list[str]:
    line = re.search(rf"(?im)^[ \t]*{keyword}[ \t]+(.*)", text)
    return line[1].split() if line else []


def _box(text: str) -> Box | None:
    text = re.sub(r"(?ims)^\s*&CELL_REF\b.*?^\s*&END.*?$", "", text)
    subsystem = re.split(r"(?im)^\s*&SUBSYS", text)[1]
    section = re.split(r"(?im)^\s*&END", re.split(r"(?im)^\s*&CELL\s", subsystem)[1])[0]
    if _words(section, "ABC"):
        angles = _words(section, "(?:ALPHA_BETA_GAMMA|ANGLES)") or ["90"] * 3
        degrees = [float(word) for word in angles if word.lower() != "[deg]"]
        cell = cellpar_to_cell([*_lengths(_words(section, "ABC")), *degrees])
    elif _words(section, "A"):
        cell = np.array([_lengths(_words(section, axis)) for axis in "ABC"]).reshape(3, 3)
    else:
        return None
    repeats = np.array(_words(section, "MULTIPLE_UNIT_CELL") or ["1"] * 3, dtype=int)
    return Box(cell * repeats[:, None], periodicity((_words(section, "PERIODIC") or ["XYZ"])[0]))


def _lengths(words: list[str]) -> list[float]:
    unit, lengths = 1.0, []
    for word in words:
        if word.startswith("["):
            unit = size_of_unit("length", word.strip("[]"))
        else:
            lengths.append(unit * float(word))
    return lengths
