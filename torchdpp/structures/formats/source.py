"""What every reader is given, what it gives back, and how that becomes parts of a pool."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.units import Units, disarm_unit_keys
from torchdpp.structures.store import Fault, Part
from torchdpp.warning_classes import DataWarning
from torchdpp.words import some_of

PART_ATOMS, PART_FRAMES = 2**15, 512


class FileError(ValueError):
    """A fault of the whole file, which mending one frame would not cure."""


class Entry(NamedTuple):
    """A frame that has been found but not parsed. If ``parse`` fails, the next one is still read.

    ``line`` is where the frame begins, or zero if the format has no lines.
    """

    parse: Callable[[], Atoms]
    line: int = 0
    ends_the_file: bool = False


def refused(cause: str) -> Callable[[], Atoms]:
    """The ``parse`` of a frame that is already known to be faulty."""

    def parse() -> Atoms:
        raise ValueError(cause)

    return parse


def parsed_by_ase(text: str, format: str, **options: str) -> Atoms:
    """The one frame in this text."""
    import ase.io  # It is slow to load.

    return ase.io.read(io.StringIO(text), 0, format, **options)


@dataclass
class Notes:
    """What the readers of several files have to tell, so that each thing is told once."""

    files_by_message: dict[str, list[str]] = field(default_factory=dict)
    used_options: set[str] = field(default_factory=set)

    def tell(self) -> None:
        for message, files in self.files_by_message.items():
            warnings.warn(f"{some_of(files)}: {message}.", DataWarning, stacklevel=3)


@dataclass(frozen=True)
class Source:
    """One file or DeePMD folder, with what the user said about it (see ``torchdpp.read``)."""

    path: Path
    format: str | None = None
    types: Mapping[int, str] = field(default_factory=dict)
    units: Units | None = None
    cell: np.ndarray | None = None
    frames: range = range(2**62)
    notes: Notes = field(default_factory=Notes)
    label_keys: Mapping[str, str] = field(default_factory=dict)

    def note(self, message: str) -> None:
        files = self.notes.files_by_message.setdefault(message, [])
        if str(self.path) not in files[-1:]:
            files.append(str(self.path))

    def note_no_labels(self, reason: str) -> None:
        self.note(f"its structures are read without labels, because {reason}")

    def units_or(self, usual: Units, is_worth_telling: bool = True) -> Units:
        """For a file that does not state its units."""
        self.notes.used_options.add("units")
        if self.units is None and is_worth_telling:
            self.note(f"no units are stated, so {usual.name} are assumed. Name others with --units")
        return self.units or usual

    def stated_units(self, stated: Units) -> Units:
        if self.units and (self.units.length, self.units.energy) != (stated.length, stated.energy):
            raise FileError(
                f"it states its units as {stated.name}, but --units says otherwise. "
                "Trust the file, and leave out --units"
            )
        self.notes.used_options.add("units")
        return stated


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """A key for sorting that puts md2 before md10, whatever the locale."""
    parts = re.split(r"([0-9]+)", path.as_posix())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], str(path)


def parts_of(entries: Iterable[tuple[int, Entry]], source: Source) -> Iterator[Part | Fault]:
    """``entries`` come with their numbers in the file."""
    waiting: list[tuple[Atoms, int, int]] = []
    atom_count = 0
    try:
        for number, entry in entries:
            frame = _parsed(number, entry, source)
            if not isinstance(frame, Fault):
                waiting.append((frame, number, entry.line))
                atom_count += len(frame)
            is_full = atom_count > PART_ATOMS or len(waiting) >= PART_FRAMES
            if waiting and (is_full or isinstance(frame, Fault)):
                yield _part(waiting)
                waiting, atom_count = [], 0
            if isinstance(frame, Fault):
                yield frame
    except FileError:
        if waiting:  # The frames before it are good.
            yield _part(waiting)
        raise
    if waiting:
        yield _part(waiting)


def wanted_entries(entries: Iterator[Entry], source: Source) -> Iterator[tuple[int, Entry]]:
    """Those in the user's range. If the file cannot be followed further, the last one says so."""
    number = 0
    try:
        while number < source.frames.stop and (entry := next(entries, None)):
            if number in source.frames:
                yield number, entry
            number += 1
    except FileError:
        raise
    except Exception as error:  # Other people's parsers fail in every way.
        yield number, Entry(refused(_cause(error)), ends_the_file=True)


def _parsed(number: int, entry: Entry, source: Source) -> Atoms | Fault:
    """A frame that has no cell takes the user's."""
    try:
        atoms = entry.parse()
    except FileError:
        raise
    except Exception as error:
        return Fault(number, entry.line, _cause(error), entry.ends_the_file)
    if source.cell is not None and not atoms.cell.any():
        atoms.cell, atoms.pbc = source.cell, True
        source.notes.used_options.add("cell")
    if message := disarm_unit_keys(atoms.info, source.label_keys):
        source.note(message)
    return atoms


def _cause(error: Exception) -> str:
    cause = str(error) if type(error) is ValueError else f"it is damaged or cut short ({error})"
    return " ".join(cause.split())[:300].rstrip(".")


def _part(waiting: list[tuple[Atoms, int, int]]) -> Part:
    frames, numbers, lines = map(list, zip(*waiting, strict=True))
    return replace(Part.of(frames), frames=numbers, lines=lines)
