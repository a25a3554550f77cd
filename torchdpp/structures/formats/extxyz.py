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
from torchdpp.structures.formats.header import (
    Header,
    brief,
    parse_header,
    unquote,
    value_of,
    without_key,
)
from torchdpp.structures.formats.text import Lines, open_text
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.labels import GROUP_KEY
from torchdpp.structures.limits import MAX_ATOMS
from torchdpp.structures.store import Fault, Part

PART_CHARACTERS = 2**21
_ARRAY_NAMES = {"pos": "positions", "charge": "charges"}


class _Frame(NamedTuple):
    number: int
    line: int  # of the atom count
    header: Header
    body: list[str]


def read_extxyz(path: Path, types: Mapping[int, str]) -> Iterator[Part | Fault]:
    """The frames in parts, and a fault for each one that cannot be read."""
    waiting: list[_Frame] = []
    characters = 0
    with open_text(path) as file:
        for frame in _split(Lines(file)):
            if isinstance(frame, _Frame):
                waiting.append(frame)
                characters += len(frame.header.text) + len(frame.body) * len(frame.body[0])
            if isinstance(frame, Fault) or characters > PART_CHARACTERS:
                yield from _parse_all(waiting, types)
                waiting, characters = [], 0
            if isinstance(frame, Fault):
                yield frame
    yield from _parse_all(waiting, types)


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


def _split(lines: Lines) -> Iterator[_Frame | Fault]:
    number, lost = 0, False
    try:
        while taken := lines.take(1):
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
            else:
                yield _one_frame(lines, number, int(first))
            number += 1
    except ValueError as error:
        yield Fault(number, lines.number + 1, f"{error}; nothing from here on can be read")


def _one_frame(lines: Lines, number: int, count: int) -> _Frame | Fault:
    start = lines.number
    taken = lines.take(count + 1)
    body = taken[1:]
    if count == 0:
        return Fault(number, start, "the frame has no atoms")
    if len(body) < count:
        cause = f"the frame is cut short: the file ends after {len(body)} of its {count} atoms"
        return Fault(number, lines.number, cause)
    try:
        header = parse_header(taken[0])
    except ValueError as error:
        return Fault(number, start + 1, str(error))
    if lines.ends_bare and _last_number_is_cut(body):
        return Fault(number, lines.number, "the file is cut short within its last number")
    return _Frame(number, start, header, body)


def _last_number_is_cut(body: list[str]) -> bool:
    """Whether the unfinished last line's last number has fewer digits than all those like it."""
    rows = [line.split() for line in body[-20:]]
    if not all(rows):
        return False
    alike = [row[-1] for row in rows[:-1]] + [t for t in rows[-1][-3:-1] if "." in t]
    tails = [len(token.partition(".")[2]) for token in alike]
    last = len(rows[-1][-1].partition(".")[2])
    return bool(tails) and last < min(tails) and (min(tails) > 3 or len(set(tails)) == 1)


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
                yield _parse([frame._replace(body=body)])
        except ValueError as error:
            at = error.at if isinstance(error, LineError) else 0
            yield Fault(frame.number, frame.line + 2 + at, str(error))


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
    )


def _group_of(header: Header) -> str:
    entries = header.entries
    key = (
        GROUP_KEY
        if GROUP_KEY in entries
        else next((k for k in entries if k.lower() == GROUP_KEY), None)
    )
    return "" if key is None else unquote(entries[key])
