"""What every reader is given, and what it gives back."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.units import Units
from torchdpp.warning_classes import DataWarning


class FileError(ValueError):
    """A fault of the whole file, which mending one frame would not cure."""


class Entry(NamedTuple):
    """A frame that has been found but not parsed. If ``parse`` fails, the next one is still read.

    ``line`` is where the frame begins, or zero if the format has no lines.
    """

    parse: Callable[[], Atoms]
    line: int = 0


def refused(cause: str) -> Callable[[], Atoms]:
    """The ``parse`` of a frame that is already known to be faulty."""

    def parse() -> Atoms:
        raise ValueError(cause)

    return parse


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


def some_of(names: list[str] | list[int] | list[Path], most: int = 5) -> str:
    listed = ", ".join(map(str, names[:most]))
    return listed if len(names) <= most else f"{listed} and {len(names) - most:,} more"
