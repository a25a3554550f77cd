"""LAMMPS's text dumps.

Most frames of a long run differ from the one before only in their numbers. Those are parsed
together, and keep their text until their ``Atoms`` is asked for. Any other frame is parsed alone,
which also finds the cause of a fault.
"""

import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from ase import Atoms
from ase import units as constants

from torchdpp.structures.formats.elements import LABEL_COLUMN, NAME_COLUMNS, numbers_in_dump
from torchdpp.structures.formats.plausibility import check_lengths
from torchdpp.structures.formats.source import (
    Entry,
    FileError,
    Notes,
    Source,
    parts_of,
    refused,
    wanted_entries,
)
from torchdpp.structures.formats.text import (
    last_number_is_cut,
    sections,
    table_of,
    unseen_character,
)
from torchdpp.structures.formats.units import METAL, Units, parse_units
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.store import Fault, Part, Unparsed

POSITIONS = ("x y z", "xs ys zs", "xu yu zu", "xsu ysu zsu")  # The first that is there is taken.
_WHOLE_NUMBERS = re.compile(r"id|type|mol|i[xyz]|i2?_.*")
_NUMERIC = re.compile(r"id|q|mass|[fv]?[xyz]s?u?|.*_.*")
_ITEM_LINES = re.compile(r"(?m)^.*ITEM:.*(?:(?<=UNITS)\n.*)?")
RUN_CHARACTERS, RUN_FRAMES = 2**21, 2048
MIN_RUN_CHARACTERS = 2**18  # Less text than this does not repay importing the fast parser.
IDENTITY_COLUMNS = ("id", "type", "element", "typelabel", "mass")
_ONE_WORD_A_LINE = bytes.maketrans(b" \t", b"\n\n")

Run = list[tuple[int, Entry]]


@dataclass(frozen=True)
class DumpFrame:
    """A frame's text, by the first word of each item. Calling it parses that."""

    items: dict[str, str]
    stated: Units | None
    source: Source

    def __call__(self) -> Atoms:
        return _frame(self.items, self.stated, self.source)


def read_lammps_dump(source: Source) -> Iterator[Entry]:
    stated: Units | None = None
    before: dict[str, str] = {}
    for line, text in sections(source.path, "ITEM: TIMESTEP"):
        last_line = text[text.rfind("\n") + 1 :]
        is_next_begun = last_line != "" and "ITEM: TIMESTEP".startswith(last_line)
        if is_next_begun:
            text = text.removesuffix(last_line)
        found = list(map(_name_and_text, text.split("ITEM: ")[1:]))
        items = dict(found)
        if "ENTRIES" in items:
            raise FileError("it is a dump of pairs or bonds (dump local), and has no positions")
        # These two come before the time step, and so belong to the next frame.
        after: dict[str, str] = {
            name: items.pop(name) for name in ("UNITS", "TIME") if name in items
        }
        cause = unseen_character(text, line)
        if cause and any(map(unseen_character, _ITEM_LINES.findall(text))):
            raise FileError(cause)  # Where the frames end, and their units, are then in doubt.
        if cause and items:
            frame = DumpFrame(before | items, stated, source)
            yield Entry(partial(_frame_or, cause, frame), line)
        elif sum(name == "ATOMS" for name, _ in found) > 1:
            yield Entry(refused("it runs into the next frame, whose ITEM: TIMESTEP is lost"), line)
        elif items:
            yield Entry(DumpFrame(before | items, stated, source), line)
        if is_next_begun:
            yield Entry(refused("the frame is cut short"), line + text.count("\n"))
        if after.get("UNITS", "").endswith("\n") and after["UNITS"].strip():
            try:
                stated = source.stated_units(parse_units(after["UNITS"].strip()))
            except ValueError as error:
                raise FileError(str(error)) from None
        before = after


def _frame_or(cause: str, frame: DumpFrame) -> Atoms:
    try:
        return frame()
    except ValueError:
        raise ValueError(cause) from None


def _name_and_text(item: str) -> tuple[str, str]:
    """The text begins with the rest of the item's first line."""
    name = item[:16].split(None, 1)[0] if item.strip() else ""
    return name, item[len(name) :]


def _frame(items: dict[str, str], stated: Units | None, source: Source) -> Atoms:
    if not {"NUMBER", "BOX", "ATOMS"} <= set(items):
        raise ValueError("the frame is cut short")
    table = _table(items["ATOMS"], int(items["NUMBER"].split()[-1]))
    names = table.dtype.names or ()
    if "id" in names and (np.diff(table["id"]) <= 0).any():
        table = table[table["id"].argsort()]
        if (np.diff(table["id"]) == 0).any():
            raise ValueError("two atoms have the same id")

    def vectors(columns: str) -> np.ndarray | None:
        is_there = set(columns.split()) <= set(names)
        return np.column_stack([table[name] for name in columns.split()]) if is_there else None

    forces, velocities = vectors("fx fy fz"), vectors("vx vy vz")
    units = stated or source.units_or(METAL, is_worth_telling=forces is not None)
    cell, origin, pbc = _box_of(items["BOX"])
    for columns in POSITIONS:
        if (positions := vectors(columns)) is not None:
            break
    else:
        raise FileError("the dump has no positions: it needs the columns x y z or xs ys zs")
    if "s" in columns:
        positions = positions @ cell
    atoms = Atoms(
        numbers=numbers_in_dump(table, units, source),
        positions=positions * units.length,
        cell=cell * units.length,
        celldisp=origin * units.length,
        pbc=pbc,
        info={"timestep": int(items["TIMESTEP"])},
    )
    if "TIME" in items:
        atoms.info["time"] = float(items["TIME"])
    if forces is not None:
        atoms.arrays["forces"] = forces * units.force
    if velocities is not None and units.time is not None:
        atoms.set_velocities(velocities * units.length / (units.time * constants.fs))
    if "q" in names:
        atoms.set_initial_charges(table["q"] * units.charge)
    for name in names:
        if name in ("id", "type") or "_" in name:
            values = table[name].copy()
            atoms.arrays[LABEL_COLUMN if values.dtype.kind == "U" else name] = values
    return atoms


def _table(text: str, count: int) -> np.ndarray:
    """A structured array, with a field for each column."""
    heading, *rows = text.rstrip().split("\n")
    if len(rows) > count:
        rows = [row for row in rows if row.strip()]
    if len(rows) != count:
        raise ValueError(
            f"the frame is cut short: it holds {len(rows)} of the {count} atoms it claims"
        )
    if count == 0:
        raise ValueError("the frame has no atoms")
    if not text[-1].isspace() and last_number_is_cut(rows):
        raise ValueError("the frame is cut short within its last number")
    names, first = heading.split(), rows[0].split()
    # Types may be labels. A column that is no part of a frame may hold anything.
    text_columns = tuple(
        name
        for name, word in zip(names, first, strict=False)
        if word[0].isalpha() and (name == "type" or not _NUMERIC.fullmatch(name))
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(rows, _dtype(heading, text_columns), comments=None, ndmin=1)
    except ValueError as error:
        if any(len(row.split()) != len(names) for row in rows):
            raise ValueError(
                f"an atom's line is cut short, or has over {len(names)} columns"
            ) from None
        raise ValueError(f"an atom's line is damaged ({error})") from None
    if len(table) != count:
        raise ValueError("the frame is cut short: an atom's line is blank")
    return table


@lru_cache(maxsize=16)
def _dtype(heading: str, text_columns: tuple[str, ...]) -> np.dtype:
    def kind(name: str) -> str:
        if name in NAME_COLUMNS or name in text_columns:
            return "U16"
        return "i8" if _WHOLE_NUMBERS.fullmatch(name) else "f8"

    return np.dtype([(name, kind(name)) for name in heading.split()])


def _box_of(text: str) -> tuple[np.ndarray, np.ndarray, list[bool]]:
    """The cell, its origin, and its periodicity."""
    heading, *lines = text.split("\n")
    words = heading.split()
    flags = [word for word in words if re.fullmatch("[pfsm]{2}", word)]
    pbc = [flag == "pp" for flag in flags] or [True] * 3  # Before 2012, a dump did not say.
    if "abc" in words:
        table = table_of(lines, 3, 4, "box's vectors")
        return table[:, :3], table[:, 3], pbc
    table = table_of(lines, 3, 3 if "xy" in words else 2, "box's bounds")
    xy, xz, yz = table[:, 2] if "xy" in words else (0.0, 0.0, 0.0)
    # The bounds are those of a rectangular box around the tilted cell.
    low = table[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    x, y, z = table[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0] - low
    return np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]), low, pbc


def read_lammps_runs(source: Source) -> Iterator[Part | Fault]:
    run: Run = []
    characters = 0
    for at, (number, entry) in enumerate(wanted_entries(read_lammps_dump(source), source)):
        run.append((number, entry))
        if isinstance(entry.parse, DumpFrame):
            if at == 0 and entry.parse.stated is None:
                check_lengths([entry], source.units or METAL, source)
            characters += len(entry.parse.items.get("ATOMS", ""))
        if characters > RUN_CHARACTERS or len(run) == RUN_FRAMES:
            yield from _parts(run, characters, source)
            run, characters = [], 0
    yield from _parts(run, characters, source)


def _parts(run: Run, characters: int, source: Source) -> Iterator[Part | Fault]:
    try:
        is_worth_it = characters >= MIN_RUN_CHARACTERS and source.cell is None
        part = _at_once(run) if is_worth_it else None
    except FileError:
        raise
    except (ValueError, KeyError, IndexError):
        part = None
    yield from parts_of(run, source) if part is None else [part]


def _at_once(run: Run) -> Part | None:
    """``None``, or an error, unless all frames are whole and hold the atoms of the first."""
    frames = [entry.parse for _, entry in run if isinstance(entry.parse, DumpFrame)]
    first = frames[0]
    template = Part.of([first()])
    count, heading = template.geometry.counts[0], first.items["ATOMS"].partition("\n")[0]
    if len(frames) < len(run) or not all(_is_like(frame, first, heading) for frame in frames):
        return None
    names = heading.split()
    table = _numbers([frame.items["ATOMS"][len(heading) :] for frame in frames], count, names)
    if "id" in names and (np.diff(table[:, :, names.index("id")]) <= 0).any():
        order = table[:, :, names.index("id")].argsort(axis=1)
        table = table[np.arange(len(frames))[:, None], order]
    identities = table[:, :, [at for at, name in enumerate(names) if name in IDENTITY_COLUMNS]]
    if (identities != identities[0]).any():
        return None

    boxes = {text: _box_of(text) for text in {frame.items["BOX"] for frame in frames}}
    cells, _, pbc = map(np.array, zip(*(boxes[f.items["BOX"]] for f in frames), strict=True))
    columns = next(columns for columns in POSITIONS if set(columns.split()) <= set(names))
    positions = table[:, :, [names.index(name) for name in columns.split()]]
    if "s" in columns:
        positions = positions @ cells
    length = (first.stated or first.source.units or METAL).length
    geometry = Geometry(
        np.full(len(frames), count),
        cells * length,
        pbc,
        np.tile(template.geometry.numbers, len(frames)),
        positions.reshape(-1, 3) * length,
    )
    quiet = replace(first.source, notes=Notes())  # The first frame has told what there is to tell.
    records: list[Unparsed] = [DumpFrame(frame.items, frame.stated, quiet) for frame in frames]
    numbers, lines = [number for number, _ in run], [entry.line for _, entry in run]
    return Part(geometry, records, template.groups * len(run), numbers, lines, template.keys)


def _is_like(frame: DumpFrame, first: DumpFrame, heading: str) -> bool:
    items = frame.items
    float(items.get("TIME", 0))  # It raises if the time is damaged.
    return (
        frame.stated == first.stated
        and items["TIMESTEP"].strip().isdecimal()
        and items["NUMBER"] == first.items["NUMBER"]
        and items["ATOMS"].startswith(heading + "\n")
        and items["ATOMS"].endswith("\n")
    )


def _numbers(bodies: list[str], count: int, names: list[str]) -> np.ndarray:
    """``[frames, atoms, columns]``. The names of elements become numbers of no meaning."""
    from scipy.io import mmread  # Its parser is three times as fast as NumPy's.

    words = "".join(bodies).encode().translate(_ONE_WORD_A_LINE)
    if any(word[0].isalpha() for word in bodies[0].split(None, len(names))[:-1]):
        labels = {word for word in bodies[0].split() if word[0].isalpha()}
        for code, label in enumerate(sorted(labels)):
            words = words.replace(f"\n{label}\n".encode(), b"\n%d\n" % code)
    if words.translate(None, b"0123456789.eE+-\n"):
        raise ValueError("a word is not a number")
    size = len(bodies) * count * len(names)
    header = b"%%MatrixMarket matrix array real general\n" + b"%d 1\n" % size
    return mmread(io.BytesIO(header + words)).reshape(len(bodies), count, len(names))
