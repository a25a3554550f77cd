"""The atom lines of extended XYZ frames."""

import warnings
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from torchdpp.structures.formats.elements import NUMBERS, element_of
from torchdpp.structures.formats.header import FORTRAN, TRUTH, Layout, brief

_DTYPES = {"R": "f8", "I": "i8", "S": "O", "L": "O"}


class LineError(ValueError):
    """A fault in one of the lines given; ``at`` counts from zero."""

    def __init__(self, at: int, cause: str) -> None:
        super().__init__(cause)
        self.at = at


def parse_columns(lines: list[str], layout: Layout) -> dict[str, np.ndarray]:
    """Each property's values, ``[atoms]`` or ``[atoms, columns]``. The lines must be regular."""
    with warnings.catch_warnings(action="ignore"):
        used = None if layout.declared else range(layout.width)
        table = np.loadtxt(lines, _dtype(layout), comments=None, usecols=used, ndmin=1)
    if len(table) != len(lines):
        raise ValueError("a line is blank")
    columns = {}
    for at, (name, kind, _) in enumerate(layout.fields):
        values = table[f"f{at}"]
        if kind == "L":
            if not set(values.flat) <= {"T", "F"}:
                raise ValueError("a truth value is irregular")
            values = values == "T"
        columns[name] = values
    if "species" not in columns:
        columns["numbers"] = columns.pop("Z").clip(-1, 999)
    else:
        try:
            symbols = columns.pop("species")
            columns["numbers"] = np.fromiter(map(NUMBERS.__getitem__, symbols), int, len(lines))
        except KeyError as error:
            raise ValueError("an element is irregular") from error
        if "Z" in columns and (columns.pop("Z") != columns["numbers"]).any():
            raise ValueError("the species and Z columns disagree")
    return columns


def mend_lines(lines: list[str], layout: Layout, types: Mapping[int, str]) -> list[str]:
    """Respell irregular lines with the same digits, or raise a LineError for the first bad one."""
    mended = []
    for at, line in enumerate(lines):
        tokens = line.replace("\u2212", "-").split()
        if len(tokens) < layout.width or (layout.declared and len(tokens) > layout.width):
            raise LineError(
                at,
                f"expected {layout.width} columns ({layout}) but found {len(tokens)}; "
                "the line is cut short, or the atom count or Properties is wrong",
            )
        try:
            for name, kind, span in layout.fields:
                tokens[span] = [_mend(token, name, kind, types) for token in tokens[span]]
        except ValueError as error:
            raise LineError(at, str(error)) from None
        mended.append(" ".join(tokens))
    return mended


def _mend(token: str, name: str, kind: str, types: Mapping[int, str]) -> str:
    if name == "species":
        return element_of(token, types)
    if kind == "S":
        return token
    if kind == "L":
        flag = (TRUTH | {"1": True, "0": False}).get(token.lower().strip("."))
        if flag is None:
            raise ValueError(f"{brief(token)} in column {name} is neither T nor F")
        return "T" if flag else "F"
    number = FORTRAN.sub(r"\1E\2", token)
    try:
        if "_" in number or not number.isascii():
            raise ValueError
        parse = float if kind == "R" else np.int64
        parse(number)
    except (ValueError, OverflowError):
        hint = " (use a decimal point)" if "," in token else ""
        what = "a number" if kind == "R" else "a whole number"
        raise ValueError(f"{brief(token)} in column {name} is not {what}{hint}") from None
    return number


@lru_cache(maxsize=256)
def _dtype(layout: Layout) -> np.dtype:
    entries = []
    for at, (name, kind, span) in enumerate(layout.fields):
        width = span.stop - span.start
        shape = (width,) if width > 1 else ()
        entries.append((f"f{at}", _DTYPES["S" if name == "species" else kind], shape))
    return np.dtype(entries)
