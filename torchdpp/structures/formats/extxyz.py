"""Reading extended XYZ: many frames' geometry at once, and one frame in full on demand."""

import re
import warnings
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian

from torchdpp.structures.formats.elements import LABEL_COLUMN, NUMBERS, element_of, says_more
from torchdpp.structures.formats.header import (
    FORTRAN,
    TRUTH,
    Header,
    Layout,
    brief,
    parse_header,
    unquote,
    value_of,
    without_key,
)
from torchdpp.structures.formats.text import Lines, last_number_is_cut, open_text
from torchdpp.structures.geometry import MAX_ATOMS, Geometry
from torchdpp.structures.labels import GROUP_KEY
from torchdpp.structures.store import Fault, Part

PART_CHARACTERS = 2**21
MAX_COUNT_CHARACTERS = 12
_ARRAY_NAMES = {"pos": "positions", "charge": "charges"}
_DTYPES = {"R": "f8", "I": "i8", "S": "O", "L": "O"}


class _Frame(NamedTuple):
    number: int
    line: int  # of the atom count
    header: Header
    body: list[str]


def read_extxyz(
    path: Path, types: Mapping[int, str], wanted: range = range(2**62)
) -> Iterator[Part | Fault]:
    """The frames in parts, and a fault for each one that cannot be read."""
    waiting: list[_Frame] = []
    characters = 0
    with open_text(path) as file:
        for frame in _split(Lines(file), wanted):
            if isinstance(frame, _Frame):
                waiting.append(frame)
                characters += len(frame.header.text) + len(frame.body) * len(frame.body[0])
            if isinstance(frame, Fault) or characters > PART_CHARACTERS:
                yield from _parse_all(waiting, types)
                waiting, characters = [], 0
            if isinstance(frame, Fault):
                yield frame
    yield from _parse_all(waiting, types)


def count_frames(path: Path) -> int:
    """How many frames the file holds, valid or not."""
    with open_text(path) as file:
        frames = _split(Lines(file), range(2**62))
        return 1 + max((frame[0] for frame in frames), default=-1)


def atoms_from_text(text: str) -> Atoms:
    """One frame that ``read_extxyz`` has passed. Labels are still under the file's keys."""
    _, comment, *body, _ = text.split("\n")
    header = parse_header(comment)
    columns = _parse_columns(body, header.layout)
    atoms = Atoms(
        numbers=columns.pop("numbers"),
        positions=columns.pop("pos"),
        cell=np.reshape(header.cell, (3, 3)),
        pbc=header.pbc,
    )
    atoms.info = info_of(header)
    free = columns.get("move_mask")
    if free is not None and free.dtype == bool and free.shape[1:] in ((), (3,)):
        del columns["move_mask"]
        by_axis = [FixCartesian(atom, ~row) for atom, row in enumerate(free) if row.ndim]
        atoms.set_constraint(by_axis or FixAtoms(mask=~free))
    for name, values in columns.items():
        values = values.astype(str) if values.dtype == object else values.copy()
        atoms.arrays[_ARRAY_NAMES.get(name, name)] = values
    return atoms


def info_of(header: Header) -> dict[str, object]:
    """The keys of a comment line. A group's name stays text even if it looks like a number."""
    return {
        unquote(key): unquote(raw) if key.lower() == GROUP_KEY else value_of(raw)
        for key, raw in header.entries.items()
    }


def with_entry(text: str, key: str, value: str) -> str:
    """A frame's text with one lower-case key set. The rest keeps its digits."""
    count, comment, body = text.split("\n", 2)
    return "\n".join([count, f"{without_key(comment, key)} {key}={value}".strip(), body])


def _split(lines: Lines, wanted: range) -> Iterator[_Frame | Fault]:
    number, lost = 0, False
    try:
        while number < wanted.stop and (taken := lines.take(1)):
            first, start = taken[0].strip(), lines.number
            if not first:
                continue
            if not re.fullmatch(r"\+?[0-9]{1,30}", first):
                if not lost:
                    cause = f"expected an atom count, but found {brief(first)}"
                    if number > 0:
                        cause += "; is the count before it wrong?"
                    yield Fault(number, start, cause)
                lost = True
                continue
            lost = int(first) > MAX_ATOMS
            if lost:
                yield Fault(number, start, f"{first} atoms is above the limit of {MAX_ATOMS:,}")
            elif number in wanted:
                yield _one_frame(lines, number, int(first))
            else:
                lines.take(int(first) + 1)
            number += 1
    except ValueError as error:
        yield Fault(number, lines.number + 1, str(error), ends_the_file=True)


def _one_frame(lines: Lines, number: int, count: int) -> _Frame | Fault:
    start = lines.number
    taken = lines.take(count + 1)
    body = taken[1:]
    if count == 0:
        return Fault(number, start, "the frame has no atoms")
    if (held := _atoms_before_a_count(body)) is not None:
        lines.put_back(body[held:])
        cause = (
            f"expected an atom's columns but found a count, after {held} of {count} atoms; "
            "the frame is cut short, or its atom count is wrong"
        )
        return Fault(number, lines.number + 1, cause)
    if len(body) < count:
        cause = f"the frame is cut short: the file ends after {len(body)} of its {count} atoms"
        return Fault(number, lines.number, cause)
    try:
        header = parse_header(taken[0])
    except ValueError as error:
        return Fault(number, start + 1, str(error))
    if lines.is_at_a_bare_end and last_number_is_cut(body):
        return Fault(number, lines.number, "the file is cut short within its last number")
    return _Frame(number, start, header, body)


def _atoms_before_a_count(body: list[str]) -> int | None:
    """A run that was stopped and then continued leaves a frame's first line among the atoms."""
    if min(map(len, body), default=0) > MAX_COUNT_CHARACTERS:
        return None
    return next((at for at, line in enumerate(body) if line.strip().isdecimal()), None)


def _parse_all(frames: list[_Frame], types: Mapping[int, str]) -> Iterator[Part | Fault]:
    for _, alike in groupby(frames, key=lambda frame: frame.header.layout):
        group = list(alike)
        try:
            yield _parse(group)
        except ValueError:
            yield from _parse_one_by_one(group, types)


def _parse_one_by_one(frames: list[_Frame], types: Mapping[int, str]) -> Iterator[Part | Fault]:
    for frame in frames:
        try:
            try:
                yield _parse([frame])
            except ValueError:
                body = _mend_lines(frame.body, frame.header.layout, types)
                text = re.sub(r"\bspecies:I:1", "species:S:1", frame.header.text)
                frame.header.text = text
                yield _parse([_with_species_labels(frame, body)])
        except ValueError as error:
            at = error.at if isinstance(error, LineError) else 0
            yield Fault(frame.number, frame.line + 2 + at, str(error))


def _with_species_labels(frame: _Frame, mended: list[str]) -> _Frame:
    """Names like Fe1 and D move to a column of their own, where other readers can take them."""
    layout = frame.header.layout
    place = layout.place("species")
    if place is None or layout.place(LABEL_COLUMN):
        return frame._replace(body=mended)
    names, elements = ([line.split()[place.start] for line in x] for x in (frame.body, mended))
    if not any(map(says_more, names, elements)):
        return frame._replace(body=mended)
    comment = without_key(frame.header.text, "properties")
    header = parse_header(f"Properties={layout}:{LABEL_COLUMN}:S:1 {comment}".strip())
    body = [
        " ".join([*line.split()[: layout.width], name])
        for line, name in zip(mended, names, strict=True)
    ]
    return frame._replace(header=header, body=body)


def _parse(frames: list[_Frame]) -> Part:
    headers = [frame.header for frame in frames]
    columns = _parse_columns([line for frame in frames for line in frame.body], headers[0].layout)
    geometry = Geometry(
        np.array([len(frame.body) for frame in frames]),
        np.array([header.cell for header in headers]).reshape(-1, 3, 3),
        np.array([header.pbc for header in headers]),
        columns["numbers"].astype(np.int16),
        columns["pos"].copy(),
    )
    return Part(
        geometry,
        ["\n".join([str(len(f.body)), f.header.text, *f.body, ""]) for f in frames],
        [_group_of(header) for header in headers],
        [frame.number for frame in frames],
        [frame.line for frame in frames],
        {key.lower() for key in set().union(*(header.entries for header in headers))}
        | {name.lower() for name, _, _ in headers[0].layout.fields},
    )


def _group_of(header: Header) -> str:
    if GROUP_KEY in header.entries:
        return unquote(header.entries[GROUP_KEY])
    found = (unquote(raw) for key, raw in header.entries.items() if key.lower() == GROUP_KEY)
    return next(found, "")


class LineError(ValueError):
    """A fault in one of the lines given; ``at`` counts from zero."""

    def __init__(self, at: int, cause: str) -> None:
        super().__init__(cause)
        self.at = at


def _parse_columns(lines: list[str], layout: Layout) -> dict[str, np.ndarray]:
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


def _mend_lines(lines: list[str], layout: Layout, types: Mapping[int, str]) -> list[str]:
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
