"""Features that were computed elsewhere: in files of their own, or stored with the frames."""

import csv
import os
import pickle
import re
from pathlib import Path

import numpy as np
import torch
from ase import Atoms

from torchdpp.numerics.rows import Features
from torchdpp.structures.formats.header import FORTRAN, brief
from torchdpp.structures.formats.text import STREAM_ERRORS, open_text, plain_name
from torchdpp.structures.labels import keys_found

FeatureSource = Features | str | os.PathLike[str]
_COMMENT = re.compile(r"sep=|#(?!#|N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!


class StoredFeatures:
    """A descriptor that reads a per-atom array, or else a per-frame value, of each frame."""

    def __init__(self, key: str) -> None:
        self.key = key

    def __call__(self, atoms: Atoms) -> np.ndarray:
        if self.key in atoms.arrays:
            return atoms.arrays[self.key].reshape(len(atoms), -1)
        if self.key not in atoms.info:
            raise ValueError(
                f"there is no {self.key!r}. Keys found: {', '.join(keys_found(atoms)) or 'none'}."
            )
        return np.ravel(atoms.info[self.key])

    def __repr__(self) -> str:
        return f"key {self.key!r}"


def load_features(source: FeatureSource) -> Features:
    """A matrix from a ``.npy`` (mapped, not read), ``.pt`` or CSV file. Other types pass."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source)
    if not path.is_file():
        raise ValueError(f"{path}: no such file.")
    suffix = plain_name(path).suffix.lower()
    if suffix in (".csv", ".tsv", ".txt"):
        try:
            return _read_table(path)
        except (csv.Error, *STREAM_ERRORS) as error:
            raise ValueError(f"{path} cannot be read as a table: {error}.") from error
    if suffix not in (".npy", ".pt", ".pth"):
        raise ValueError(f"{path}: features must be a .npy, .pt or .csv file.")
    try:
        if suffix == ".npy":
            matrix = np.load(path, mmap_mode="r", allow_pickle=False)
        else:
            matrix = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, EOFError, ValueError, RuntimeError, KeyError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is damaged, or holds something other than numbers.") from error
    if not isinstance(matrix, torch.Tensor | np.ndarray) or matrix.ndim != 2:
        raise ValueError(f"{path} must hold one matrix, with a row for each frame.")
    return matrix


def _read_table(path: Path) -> np.ndarray:
    with open_text(path) as file:
        numbered = [(at, line.strip("\n\ufeff\x1a")) for at, line in enumerate(file, start=1)]
    lines = [
        (at, line) for at, line in numbered if line.strip(' \t,;"') and not _COMMENT.match(line)
    ]
    if not lines:
        raise ValueError(f"{path}: the file is empty.")
    separator = next((mark for mark in ";\t," if mark in lines[-1][1]), None)
    ends_in_separator = separator is not None and lines[-1][1].endswith(separator)
    rows: list[list[float]] = []
    first = 0
    for at, line in lines:
        cells = _cells(line, separator)
        if ends_in_separator and len(cells) > 1 and not cells[-1].strip():
            cells.pop()
        values = [_number(cell, separator) for cell in cells[first:]]
        if at == lines[0][0] and len(lines) > 1 and _is_heading(cells, values):
            first = int(not cells[0].strip())  # pandas writes its row numbers under an empty name
        elif None in values:
            cell = cells[first + values.index(None)]
            raise ValueError(f"{path}, line {at}: {brief(cell)} is not a number.")
        elif rows and len(values) != len(rows[0]):
            raise ValueError(
                f"{path}, line {at}: {len(values)} values, but earlier lines have {len(rows[0])}."
            )
        else:
            rows.append([value for value in values if value is not None])
    return np.array(rows)


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.split()
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _is_heading(cells: list[str], values: list[float | None]) -> bool:
    counting = [cell for cell in cells if cell.strip()]
    numbered = len(counting) > 1 and counting == [str(n) for n in range(len(counting))]
    return numbered or all(value is None for value in values)


def _number(cell: str, separator: str | None) -> float | None:
    text = FORTRAN.sub(r"\1E\2", cell.strip().replace("\u2212", "-"))
    try:
        # Spreadsheets that separate by semicolons write a decimal comma.
        return None if "_" in text else float(text.replace(",", ".") if separator == ";" else text)
    except ValueError:
        return None
