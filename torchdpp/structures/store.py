"""Compact storage behind a pool: geometry in flat arrays, and each frame's own text."""

import mmap
import os
import pickle
import tempfile
from array import array
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from ase import Atoms

from torchdpp.structures.geometry import Geometry
from torchdpp.structures.labels import (
    FRAME_WEIGHT_KEY,
    GROUP_KEY,
    SOURCE_KEY,
    Labels,
    info_value,
    snapshot,
)

SPOOL_BYTES = 2**24  # anything larger goes to a temporary file
_PACKED = b"\x80"  # Our packed frames begin so, and no UTF-8 text does.

Unparsed = Callable[[], Atoms]  # A frame that has been checked, and is parsed when it is asked for.


class Fault(NamedTuple):
    """A frame that cannot be used. ``line`` is zero where the format has no lines."""

    frame: int
    line: int
    cause: str
    ends_the_file: bool = False


@dataclass
class Part:
    """Frames of one file: their text (or Atoms), group, number in the file and first line.

    ``keys`` has every key and column of any of them, in lower case.
    """

    geometry: Geometry
    records: list[str] | list[Atoms] | list[Unparsed]
    groups: list[str]
    frames: list[int]
    lines: list[int]
    keys: set[str]

    @classmethod
    def of(cls, frames: list[Atoms], first: int = 0) -> "Part":
        names = (info_value(atoms, GROUP_KEY) for atoms in frames)
        groups = ["" if name is None else str(name) for name in names]
        numbers = list(range(first, first + len(frames)))
        keys = {str(key).lower() for atoms in frames for key in (*atoms.info, *atoms.arrays)}
        return cls(Geometry.of(frames), frames, groups, numbers, [0] * len(frames), keys)

    def without(self, bad: list[int]) -> "Part":
        keep = np.setdiff1d(np.arange(len(self.frames)), bad)
        lists = (self.records, self.groups, self.frames, self.lines)
        kept: list[Any] = [[values[at] for at in keep] for values in lists]
        records, groups, frames, lines = kept
        return Part(self.geometry.take(keep), records, groups, frames, lines, self.keys)


def describe_place(path: Path | None, frame: int, line: int) -> str:
    return (f"{path}, " if path else "") + f"frame {frame}" + (f" (line {line})" if line else "")


class Store:
    """Frames are added part by part within a ``with`` block, and can be read after it."""

    def __init__(self) -> None:
        self.paths: list[Path | None] = []
        self.group_names: dict[str, int] = {}
        self.objects: dict[int, Atoms] = {}
        self.skipped: list[str] = []
        self.keys: set[str] = set()
        self.type_map: list[str] = []
        self._table = array("q")  # for each frame: path, frame, line, group, overall number, size
        self._spools: dict[str, IO[bytes]] = {
            name: tempfile.SpooledTemporaryFile(SPOOL_BYTES)  # noqa: SIM115
            for name in ("text", *(field.name for field in fields(Geometry)))
        }

    def add(self, part: Part, first_number: int) -> None:
        """Add frames of the last of ``paths``, which has ``first_number`` frames before it."""
        self._keep_geometry(part.geometry)
        self.keys |= part.keys
        for record, group, frame, line in zip(
            part.records, part.groups, part.frames, part.lines, strict=True
        ):
            # Frames from a file are packed away, so that a long trajectory takes little memory.
            if isinstance(record, str) or (self.paths[-1] is None and isinstance(record, Atoms)):
                size = self._keep(record)
            else:
                size = self._keep(_packed(record))
            code = self.group_names.setdefault(group, len(self.group_names))
            self._table.extend((len(self.paths) - 1, frame, line, code, first_number + frame, size))

    def rewritten(self, rows: np.ndarray, records: Iterable[str | Atoms]) -> "Store":
        """These rows alone, each with a new text or a new ``Atoms`` of the same geometry."""
        with Store() as store:
            store.paths, store.group_names = self.paths, self.group_names
            store.skipped, store.type_map = self.skipped, self.type_map
            store.keys = self.keys | {FRAME_WEIGHT_KEY, SOURCE_KEY}
            store._keep_geometry(self.geometry.take(rows))
            for row, record in zip(rows.tolist(), records, strict=True):
                size = store._keep(record)
                store._table.extend((*self._table[6 * row : 6 * row + 5], size))
        return store

    def _keep_geometry(self, geometry: Geometry) -> None:
        for field in fields(Geometry):
            self._spools[field.name].write(getattr(geometry, field.name).tobytes())

    def _keep(self, record: str | bytes | Atoms) -> int:
        """Returns the bytes of its text."""
        if isinstance(record, Atoms):
            self.objects[len(self._table) // 6] = record
            return 0
        return self._spools["text"].write(record.encode() if isinstance(record, str) else record)

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *error: object) -> None:
        self._buffers = {name: _contents(spool) for name, spool in self._spools.items()}
        self._spools = {}
        self._open()

    def _open(self) -> None:
        self.file, self.frame, self.line, self.group, self.number, sizes = (
            np.array(self._table, dtype=np.int64).reshape(-1, 6).T
        )
        self._ends = np.concatenate([[0], sizes.cumsum()])
        like = Geometry.of([])
        arrays = []
        for field in fields(Geometry):
            model = getattr(like, field.name)
            flat = np.frombuffer(self._buffers[field.name], model.dtype)
            arrays.append(flat.reshape(-1, *model.shape[1:]))
        self.geometry = Geometry(*arrays)

    @cached_property
    def file_groups(self) -> list[str]:
        """For each file, the group of those of its frames that name none."""
        if len(self.paths) == 1:
            return [""]
        files = [os.path.abspath(path or "") for path in self.paths]
        common = os.path.commonpath([os.path.dirname(file) for file in files])
        return [os.path.relpath(file, common) for file in files]

    def group_by_file(self, index: int) -> str:
        """The frame's group if only its file's name gives it one, and else an empty text."""
        is_unnamed = self.group[index] == self.group_names.get("")
        return self.file_groups[self.file[index]] if is_unnamed else ""

    def text(self, index: int) -> str | None:
        """The frame's extended XYZ, or ``None`` if it did not come as such."""
        if index in self.objects:
            return None
        start, end = self._ends[index : index + 2]
        spool = self._buffers["text"]
        return None if spool[start : start + 1] == _PACKED else spool[start:end].decode()

    def atoms(self, index: int) -> Atoms:
        """A copy of a frame that has no text."""
        if index in self.objects:
            return snapshot(self.objects[index])
        start, end = self._ends[index : index + 2]
        atoms, results = pickle.loads(self._buffers["text"][start:end])  # only what _packed wrote
        if not isinstance(atoms, Atoms):
            return atoms()
        if results:
            atoms.calc = Labels(atoms, results)
        return atoms

    def release(self) -> None:
        """Let go of the pages that were read from disk."""
        for buffer in self._buffers.values():
            if isinstance(buffer, mmap.mmap) and hasattr(buffer, "madvise"):
                buffer.madvise(mmap.MADV_DONTNEED)

    def __getstate__(self) -> dict[str, Any]:
        names = ("paths", "group_names", "objects", "skipped", "keys", "type_map", "_table")
        buffers = {name: bytes(buffer) for name, buffer in self._buffers.items()}
        return {name: getattr(self, name) for name in names} | {"_buffers": buffers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._open()


def _packed(atoms: Atoms | Unparsed) -> bytes:
    """The frame gives up its calculator, which holds a second copy of it."""
    if not isinstance(atoms, Atoms):
        return pickle.dumps((atoms, {}))
    results, atoms.calc = dict(getattr(atoms.calc, "results", {})), None
    return pickle.dumps((atoms, results))


def _contents(spool: IO[bytes]) -> bytes | mmap.mmap:
    with spool:
        if spool.tell() <= SPOOL_BYTES:
            spool.seek(0)
            return spool.read()
        spool.flush()
        return mmap.mmap(spool.fileno(), 0, access=mmap.ACCESS_READ)
