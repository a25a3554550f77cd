"""Reading extended XYZ: many frames' geometry at once, and one frame in full on demand."""

import re
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian

from torchdpp.structures.formats.columns import LineError, mend_lines, parse_columns
from torchdpp.structures.formats.elements import LABEL_COLUMN, says_more
from torchdpp.structures.formats.header import (
    Header,
    brief,
    parse_header,
    unquote,
    value_of,
    without_key,
)
from torchdpp.structures.formats.text import Lines, last_number_is_cut, open_text
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.labels import GROUP_KEY
from torchdpp.structures.limits import MAX_ATOMS
from torchdpp.structures.store import Fault, Part

PART_CHARACTERS = 2**21
MAX_COUNT_CHARACTERS = 12
_ARRAY_NAMES = {"pos": "positions", "charge": "charges"}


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
    columns = parse_columns(body, header.layout)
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
        yield Fault(number, lines.number + 1, f"{error}; nothing from here on can be read", True)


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
                body = mend_lines(frame.body, frame.header.layout, types)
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
    columns = parse_columns([line for frame in frames for line in frame.body], headers[0].layout)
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
    entries = header.entries
    key = (
        GROUP_KEY
        if GROUP_KEY in entries
        else next((k for k in entries if k.lower() == GROUP_KEY), None)
    )
    return "" if key is None else unquote(entries[key])
