"""A sequence of frames that remembers where each came from."""

import hashlib
import operator
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from torchdpp.numerics.runs import runs_of
from torchdpp.structures.formats.extxyz import atoms_from_text, with_entry
from torchdpp.structures.formats.header import parse_header, quote, unquote
from torchdpp.structures.formats.units import disarm_unit_keys
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.labels import (
    FRAME_WEIGHT_KEY,
    GROUP_KEY,
    HEAD_KEY,
    KINDS,
    SOURCE_KEY,
    attach_labels,
    frame_weight,
    info_value,
    label_of,
    set_info_value,
    snapshot,
)
from torchdpp.structures.store import Part, Store, describe_place
from torchdpp.structures.writing import check_target, write_frames
from torchdpp.warning_classes import DataWarning

if TYPE_CHECKING:  # Reading a file does not load torch.
    from torchdpp.numerics.checks import Indices

LARGE_FRAME_ATOMS = 1_000  # Even one such frame does not stay in memory once it has been read.


class View(NamedTuple):
    """Some ``rows`` of a store, whose labels are looked for under ``keys``."""

    store: Store
    rows: np.ndarray
    keys: Mapping[str, str]


class Pool(Sequence[Atoms]):
    """Checked frames, from :func:`torchdpp.read` or from any ``ase.Atoms``.

    An integer index gives a new ``Atoms``, so changing it leaves the pool as it was. A slice, a
    mask, or a list, array or tensor of indices gives a ``Pool`` in that order.
    """

    def __init__(self, frames: Iterable[Atoms] | View) -> None:
        if not isinstance(frames, View):
            store = _store_of(frames, _own_copy)
            frames = View(store, np.arange(len(store.geometry)), {})
        self._store, self._rows, self._keys = frames

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> Atoms: ...
    @overload
    def __getitem__(self, index: "slice | Indices") -> "Pool": ...
    def __getitem__(self, index: "int | slice | Indices") -> "Atoms | Pool":
        if isinstance(index, slice):
            return view(self._store, self._rows[index], self._keys)
        array = np.asarray(index.cpu() if hasattr(index, "cpu") else index)
        if array.ndim == 0:
            return attach_labels(self._unlabelled(operator.index(array)), self._keys)
        rows = self._rows[array] if array.size else self._rows[:0]
        return view(self._store, rows, self._keys)

    def __iter__(self) -> Iterator[Atoms]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Pool({len(self)} frames of {' '.join(self.elements)})"

    @property
    def elements(self) -> list[str]:
        """The chemical symbols present, by atomic number."""
        present = np.zeros(len(chemical_symbols), dtype=bool)
        for _, geometry in geometry_chunks(self):
            present[geometry.numbers] = True
        return [chemical_symbols[number] for number in np.flatnonzero(present)]

    @property
    def atom_counts(self) -> np.ndarray:
        """The number of atoms in each frame."""
        return self._store.geometry.counts[self._rows]

    @property
    def frame_numbers(self) -> np.ndarray:
        """Each frame's zero-based number, counted through the files, skipped frames included."""
        return self._store.number[self._rows]

    @property
    def groups(self) -> list[str]:
        """Each frame's ``config_type``; failing that its file's name, if several were read."""
        store = self._store
        names = list(store.group_names)
        pairs = zip(store.group[self._rows].tolist(), store.file[self._rows].tolist(), strict=True)
        return [names[group] or store.file_groups[file] for group, file in pairs]

    @property
    def skipped(self) -> list[str]:
        """What ``skip_invalid`` left out, and why."""
        return list(self._store.skipped)

    def write(self, path: str | os.PathLike[str], format: str | None = None) -> None:
        """Write atomically, in any format that ASE writes, and never over an input.

        Frames that came from extended XYZ keep their text. A path that ends in a slash is a new
        folder, with one folder for each frame. The format ``"mace"`` is extended XYZ with each
        label also under MACE's key, such as ``REF_energy``.
        """
        check_target(path, input_paths(self), format)
        texts = map(self._text, range(len(self)))
        write_frames(path, format, self, texts, self.frame_numbers, partial(type_order, self))

    def _unlabelled(self, index: int) -> Atoms:
        row = int(self._rows[index])
        text = self._store.text(row)
        atoms = self._store.atoms(row) if text is None else atoms_from_text(text)
        if group := self._store.group_by_file(row):
            set_info_value(atoms, GROUP_KEY, group)
        return atoms

    def _text(self, index: int) -> str | None:
        """A frame that leaves its file takes along the group that the file's name gave it."""
        row = int(self._rows[index])
        text, group = self._store.text(row), self._store.group_by_file(row)
        return with_entry(text, GROUP_KEY, quote(group)) if text and group else text


def view(store: Store, rows: np.ndarray, keys: Mapping[str, str]) -> Pool:
    """A pool that shares the store, so that nothing is copied."""
    return Pool(View(store, rows, keys))


def with_label_keys(pool: Pool, keys: Mapping[str, str]) -> Pool:
    """The same frames, with their labels looked for under these keys."""
    return view(pool._store, pool._rows, {**pool._keys, **keys})


def with_frame_weights(pool: Pool, weights: np.ndarray) -> Pool:
    """The same frames, each with its ``config_weight`` multiplied by one of these."""

    def weighted(index: int) -> str | Atoms:
        atoms, text = pool._unlabelled(index), pool._store.text(int(pool._rows[index]))
        weight = float(f"{frame_weight(atoms) * weights[index]:.4g}")
        if text is not None:
            return with_entry(text, FRAME_WEIGHT_KEY, str(weight))
        set_info_value(atoms, FRAME_WEIGHT_KEY, weight)
        return atoms

    return with_records(pool, map(weighted, range(len(pool))), pool._keys)


def with_records(pool: Pool, records: Iterable[str | Atoms], keys: Mapping[str, str]) -> Pool:
    """The same structures from the same places, with other labels, which are under ``keys``."""
    store = pool._store.rewritten(pool._rows, records)
    return view(store, np.arange(len(pool)), keys)


def parts_by_file(pool: Pool) -> Iterator[tuple[int, Part]]:
    """Each file's place among the paths, and its frames in a form that can be sent elsewhere."""
    store = pool._store
    for file in np.unique(store.file[pool._rows]).tolist():
        rows = pool._rows[store.file[pool._rows] == file]
        records: list = [store.text(row) or store.atoms(row) for row in rows.tolist()]
        groups = np.array(list(store.group_names))[store.group[rows]].tolist()
        places = store.frame[rows].tolist(), store.line[rows].tolist()
        yield file, Part(store.geometry.take(rows), records, groups, *places, store.keys)


def as_pool(frames: Iterable[Atoms] | Atoms) -> Pool:
    """A pool for the length of one call: it borrows the ``Atoms``, where ``Pool`` copies them."""
    if isinstance(frames, Pool):
        return frames
    store = _store_of(frames, lambda atoms: atoms)
    return view(store, np.arange(len(store.geometry)), {})


def _own_copy(frame: Atoms) -> Atoms:
    atoms = snapshot(frame)
    if message := disarm_unit_keys(atoms.info, {}):
        warnings.warn(f"Atoms are in eV and Å, so {message}.", DataWarning, stacklevel=4)
    return atoms


def _store_of(frames: Iterable[Atoms], keep: Callable[[Atoms], Atoms]) -> Store:
    if isinstance(frames, str | os.PathLike):
        raise ValueError(f"A Pool is made of Atoms. For a file, call torchdpp.read({frames!r}).")
    frames = [frames] if isinstance(frames, Atoms) else list(frames)
    for number, atoms in enumerate(frames):
        if not isinstance(atoms, Atoms):
            raise ValueError(f"Frame {number} is a {type(atoms).__name__}, not an ase.Atoms.")
    part = Part.of(list(map(keep, frames)))
    if problems := part.geometry.problems():
        raise ValueError(f"frame {min(problems)}: {problems[min(problems)][1]}.")
    with Store() as store:
        store.paths.append(None)
        store.add(part, 0)
    return store


def geometry_of(pool: Pool) -> Geometry:
    geometry = pool._store.geometry.take(pool._rows)
    if len(pool) > 1 or len(geometry.numbers) > LARGE_FRAME_ATOMS:
        pool._store.release()
    return geometry


def geometry_chunks(pool: Pool, atoms: int = 2**18) -> Iterator[tuple[slice, Geometry]]:
    return ((run, geometry_of(pool[run])) for run in runs_of(pool.atom_counts, atoms))


def element_counts(pool: Pool, elements: list[str] | None = None) -> np.ndarray:
    """``[frames, elements]``. The elements, by default the pool's, go by atomic number."""
    numbers = np.array([chemical_symbols.index(element) for element in elements or pool.elements])
    counts = np.zeros((len(pool), len(numbers)))
    for span, geometry in geometry_chunks(pool):
        np.add.at(counts[span], (geometry.owners(), numbers.searchsorted(geometry.numbers)), 1)
    return counts


def has_key(pool: Pool, key: str) -> bool:
    """Whether any frame that was read may have this lower-case key or column. It is quick."""
    return key in pool._store.keys


def info_values(pool: Pool, key: str) -> list[str | None]:
    """Each frame's value under a key in any letter case, as text, or ``None``."""
    key = key.lower()
    values: list[str | None] = [None] * len(pool)
    for index, row in enumerate(pool._rows.tolist() if has_key(pool, key) else ()):
        text = pool._store.text(row)
        if text is None:
            value = info_value(pool._store.atoms(row), key)
            values[index] = None if value is None else str(value)
        elif key in (comment := text.split("\n", 2)[1]).lower():
            entries = parse_header(comment).entries.items()
            found = (unquote(raw) for name, raw in entries if unquote(name).lower() == key)
            values[index] = next(found, None)
    return values


def chosen_head(pool: Pool) -> str | None:
    return pool._keys.get(HEAD_KEY)


def type_order(pool: Pool) -> list[str]:
    """The elements of types 1, 2, ...: the user's, and then all others that were read."""
    whole = view(pool._store, np.arange(len(pool._store.geometry)), {})
    return list(dict.fromkeys([*pool._store.type_map, *sorted(whole.elements)]))


def stand_in_mask(pool: Pool) -> np.ndarray:
    """``[frames]``: which are marked as labelled by a model."""
    sources = info_values(pool, SOURCE_KEY)
    return np.array([str(source).lower() == "model" for source in sources], dtype=bool)


def references_only(pool: Pool, role: str) -> Pool:
    """Without the frames that a model has labelled. ``role`` names the frames in the warning."""
    mask = stand_in_mask(pool)
    if not mask.any():
        return pool
    warnings.warn(
        f"{mask.sum():,} of the {len(pool):,} {role} frames are model-labelled "
        f"({SOURCE_KEY}=model), and do not count.",
        DataWarning,
        stacklevel=2,
    )
    return pool[~mask]


def geometry_digest(pool: Pool) -> str:
    """A hash of the structures alone, without labels or file names."""
    digest = hashlib.sha256()
    for _, part in geometry_chunks(pool):
        for values in (part.counts, part.cells, part.pbc, part.numbers, part.positions):
            digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def content_digest(pool: Pool) -> str:
    """A hash of the structures and their labels."""
    digest = hashlib.sha256(geometry_digest(pool).encode())
    for index, row in enumerate(pool._rows.tolist()):
        if (text := pool._store.text(row)) is not None:
            digest.update(text.encode())
            continue
        atoms = pool[index]
        for kind in KINDS:
            digest.update(np.asarray(label_of(atoms, kind, strict=False), dtype=float).tobytes())
    return digest.hexdigest()


def place_of(pool: Pool, index: int) -> str:
    """The file, frame and line of a frame, for a message."""
    store, row = pool._store, pool._rows[index]
    return describe_place(store.paths[store.file[row]], store.frame[row], store.line[row])


def input_paths(pool: Pool) -> list[Path]:
    return [path for path in pool._store.paths if path is not None]


def first_read(pool: Pool) -> Pool:
    """The first frame of what this pool was taken from."""
    if len(pool._store.geometry) == 0:
        raise ValueError("pool has no frames.")
    return view(pool._store, np.zeros(1, dtype=np.int64), pool._keys)
