"""VASP's files of positions: POSCAR, CONTCAR and XDATCAR.

POSCARs may be joined, as structure searches leave them, and ASE parses each. An XDATCAR is parsed
here, one frame at a time, since ASE's reader holds the whole trajectory.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.elements import conflict, element_of, numbers_of
from torchdpp.structures.formats.source import Entry, FileError, Source, parsed_by_ase, refused
from torchdpp.structures.formats.text import (
    existing_form_of,
    last_number_is_cut,
    open_text,
    sections,
    table_of,
)

_NUMBER = r"[ \t]*[-+]?[\d.]+(?:[eEdD][-+]?\d+)?"
_REMARK = r"[ \t]*(?:[!#].*)?\n"
# A title, a scale, three vectors, perhaps the names, the counts, and a word such as Direct.
POSCAR_HEADER = re.compile(
    rf"(?m)^.*\n{_NUMBER}.*\n(?:(?>{_NUMBER}){{3}}.*\n){{3}}(?P<names>[ \t]*[A-Za-z].*\n)?"
    rf"(?P<counts>(?:[ \t]*\d++)+){_REMARK}[ \t]*[SsDdCcKk]"
)
HEADER_LINES = 7  # of an XDATCAR


def read_poscar(source: Source) -> Iterator[Entry]:
    with open_text(source.path) as file:
        text = file.read()
    headers = list(POSCAR_HEADER.finditer(text))
    if not headers:
        raise FileError("it was taken for a POSCAR, but its header is damaged or cut short")
    ends = [header.start() for header in headers[1:]] + [len(text)]
    line, previous = 1, 0
    for header, end in zip(headers, ends, strict=True):
        line, previous = line + text.count("\n", previous, header.start()), header.start()
        yield Entry(partial(_poscar_frame, text[header.start() : end], header, source), line)


def _poscar_frame(text: str, header: re.Match[str], source: Source) -> Atoms:
    lines, counts = text.split("\n"), [int(count) for count in header["counts"].split()]
    if header["names"]:
        elements = [element_of(name, {}) for name in lines.pop(5).split()[: len(counts)]]
    else:
        elements = _elements_of_types(lines[0], len(counts), source)
    lines[5:6] = [" ".join(elements), header["counts"]]
    start = 9 if lines[7].strip()[0] in "Ss" else 8
    rows = lines[start : start + sum(counts)]
    last = rows[-1].split() if len(rows) == sum(counts) else []
    # People type 0.25 0.25 0.5, but a program gives every number the same many digits.
    may_be_cut = len(lines) == start + len(rows) and len(last) == 3 and len(last[0]) > 5
    if len(last) < 3 or (may_be_cut and last_number_is_cut(rows)):
        raise ValueError("the POSCAR is cut short")
    return parsed_by_ase("\n".join(lines), "vasp")


def read_xdatcar(source: Source) -> Iterator[Entry]:
    """Where the cell changes, or runs were joined, a header comes before each frame."""
    parts = sections(source.path, "configuration=")
    *header, mode = next(parts)[1].split("\n")
    if len(header) == HEADER_LINES - 1 and "".join(header[-1].split()).isdigit():  # VASP 4's
        elements = _elements_of_types(header[0], len(header[-1].split()), source)
        header.insert(-1, " ".join(elements))
    if not _is_header(header[-HEADER_LINES:]):
        raise FileError("its header does not name the elements and their counts")
    for line, text in parts:
        _, *rows, next_mode = text.split("\n")
        if not next_mode.strip()[:1].isalpha():
            rows.append(next_mode)
        next_header = header
        if len(rows) > HEADER_LINES and _is_header(rows[-HEADER_LINES:]):
            rows, next_header = rows[:-HEADER_LINES], rows[-HEADER_LINES:]
        count = sum(map(int, header[-1].split()))
        yield Entry(partial(_xdatcar_frame, header[-HEADER_LINES:], mode, rows[:count]), line)
        if "".join(rows[count:]).strip():
            cause = "the frame is cut short, or has lost its line of configuration="
            yield Entry(refused(cause), line + count + 1)
        header, mode = next_header, next_mode


def _is_header(lines: list[str]) -> bool:
    is_whole = len(lines) == HEADER_LINES
    return is_whole and lines[-2].strip()[:1].isalpha() and "".join(lines[-1].split()).isdigit()


def _xdatcar_frame(header: list[str], mode: str, rows: list[str]) -> Atoms:
    cell, scale = table_of(header[2:], 3, 3, "lattice vectors"), float(header[1].split()[0])
    if scale < 0:  # It is then the volume.
        scale = (-scale / abs(np.linalg.det(cell))) ** (1 / 3)
    counts = [int(count) for count in header[6].split()]
    if rows and rows[-1].strip() and last_number_is_cut(rows):
        raise ValueError("the frame is cut short within its last number")
    if len(rows) < sum(counts):  # A damaged count must not be believed before this.
        raise ValueError(
            f"the positions are cut short: the header counts {sum(counts):,} atoms, "
            f"but the frame has {len(rows):,} lines"
        )
    positions = table_of(rows, sum(counts), 3, "positions")
    numbers = numbers_of(np.array(header[5].split()), {}).repeat(counts)
    if mode.strip()[:1].lower() not in ("c", "k"):
        positions = positions @ cell
    return Atoms(numbers=numbers, positions=scale * positions, cell=scale * cell, pbc=True)


def _elements_of_types(title: str, count: int, source: Source) -> list[str]:
    """For a header of VASP 4, which has only the counts."""
    in_title, mapped = _elements_in(title), list(source.types.values())
    for where, names in (("POTCAR", _potentials_in(source.path.parent)), ("title", in_title)):
        if len(names) != count:
            continue
        for kind, (name, other) in enumerate(zip(names, mapped, strict=False), start=1):
            if len(mapped) == count and name != other:
                raise FileError(conflict(kind, name, other, where))
        return names
    if len(mapped) == count:
        return mapped
    if len(in_title) > count:
        return in_title[:count]
    raise FileError(
        f"its header does not name the elements. Name all {count} in order with --type-map"
    )


def _elements_in(title: str) -> list[str]:
    """Of a title such as "Fe O" or "Fe2O3 relaxed"."""
    from ase.formula import Formula

    found: list[str] = []
    for word in title.split():
        try:
            found += Formula(word.partition("_")[0]).count()
        except ValueError:
            continue
    return found


def _potentials_in(folder: Path) -> list[str]:
    for path in filter(None, map(existing_form_of, (folder / "POTCAR", folder / "OUTCAR"))):
        with open_text(path) as file:
            titles = [line.split("=")[1].split() for line in file if re.match(r" *TITEL *=", line)]
        if titles:
            return [element_of(title[min(1, len(title) - 1)], {}) for title in titles]
    return []
