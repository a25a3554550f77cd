"""``torchdpp.read``."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias, TypedDict, Unpack, cast

import numpy as np
from ase import Atoms

from torchdpp.structures.discovery import Paths, find_files
from torchdpp.structures.formats.columns import element_of
from torchdpp.structures.formats.deepmd import read_deepmd
from torchdpp.structures.formats.extxyz import read_extxyz
from torchdpp.structures.formats.fitsnap import read_fitsnap
from torchdpp.structures.formats.lammps import read_lammps_dump
from torchdpp.structures.formats.text import STREAM_ERRORS, open_text, plain_name
from torchdpp.structures.formats.through_ase import read_with_ase
from torchdpp.structures.labels import snapshot
from torchdpp.structures.pool import Pool, view, with_label_keys
from torchdpp.structures.store import Fault, Part, Store, describe_place
from torchdpp.warning_classes import DataWarning

PoolLike: TypeAlias = Pool | Atoms | Sequence[Atoms] | Paths


class ReadingOptions(TypedDict, total=False):
    """The keyword arguments of :func:`read`."""

    format: str | None
    type_map: Sequence[str] | None
    energy_key: str | None
    forces_key: str | None
    stress_key: str | None
    skip_invalid: bool


def read(
    paths: Paths,
    *,
    format: str | None = None,
    type_map: Sequence[str] | None = None,
    energy_key: str | None = None,
    forces_key: str | None = None,
    stress_key: str | None = None,
    skip_invalid: bool = False,
) -> Pool:
    """Read and check structures.

    Args:
        paths: A file, a glob, a folder, or a list of them.
        format: An ASE format name, where the name and content do not tell.
        type_map: The elements of atom types 1, 2, ... in files that only number them.
        energy_key: Where the energy is, if its key is unusual or two keys disagree.
        forces_key: The same for forces.
        stress_key: The same for stress. A key that holds "virial" is read as one.
        skip_invalid: Leave out frames that cannot be read, and list them in ``Pool.skipped``.
    """
    symbols = type_map.split() if isinstance(type_map, str) else type_map or ()
    types = {number: element_of(symbol, {}) for number, symbol in enumerate(symbols, start=1)}
    files, others = find_files(paths)
    if others:
        names = ", ".join(map(str, others[:5]))
        if len(others) > 5:
            names += f" and {len(others) - 5} more"
        warnings.warn(
            f"Not taken for structures, by their names: {names}", DataWarning, stacklevel=2
        )
    with Store() as store:
        before = 0
        for path in files:
            before += _add_file(store, path, _parts(path, format, types), before, skip_invalid)
    if len(store.geometry) == 0:
        raise ValueError(f"No frame could be read. {store.skipped[0]}.")
    return view(store, np.arange(len(store.geometry)), _keys(energy_key, forces_key, stress_key))


def open_pool(source: PoolLike, **options: Unpack[ReadingOptions]) -> Pool:
    """A pool from paths, ``Atoms`` or a pool."""
    if not isinstance(source, Pool):
        if not _holds_atoms(source):
            return read(source, **options)
        source = Pool(cast(Sequence[Atoms], source))
    keys = _keys(options.get("energy_key"), options.get("forces_key"), options.get("stress_key"))
    return with_label_keys(source, keys)


def _holds_atoms(source: PoolLike) -> bool:
    if isinstance(source, Sequence) and not isinstance(source, str):
        return len(source) == 0 or isinstance(source[0], Atoms)
    return isinstance(source, Atoms)


def _add_file(
    store: Store, path: Path, items: Iterator[Part | Fault], before: int, skip_invalid: bool
) -> int:
    """Returns how many frames the file holds, valid or not."""
    store.paths.append(path)
    seen = 0
    for item in _checked(items):
        if isinstance(item, Part):
            store.add(item, before)
            seen = max(seen, item.frames[-1] + 1)
            continue
        problem = f"{describe_place(path, item.frame, item.line)}: {item.cause}"
        if not skip_invalid:
            raise ValueError(f"{problem}. Mend or remove the frame, or pass --skip-invalid.")
        store.skipped.append(problem)
        seen = max(seen, item.frame + 1)
    if seen == 0:
        if not skip_invalid:
            raise ValueError(f"{path}: the file is empty: it holds no frames.")
        store.skipped.append(f"{path}: the file is empty")
    return seen


def _keys(energy: str | None, forces: str | None, stress: str | None) -> dict[str, str]:
    keys = {"energy": energy, "forces": forces, "stress": stress}
    return {kind: key for kind, key in keys.items() if key is not None}


def _parts(path: Path, format: str | None, types: Mapping[int, str]) -> Iterator[Part | Fault]:
    if path.is_dir():
        return _from_atoms(read_deepmd(path, types))
    try:
        with open_text(path) as file:
            head = file.read(4096)
    except STREAM_ERRORS as error:
        return iter(
            [Fault(0, 0, f"the file cannot be opened, is damaged or is cut short ({error})")]
        )
    by_name = plain_name(path).suffix.lower() in (".xyz", ".extxyz")
    by_content = re.match(
        r"\s*\d+\s*\n(.*\n\s*[A-Za-z]{1,2}(\s+\S+){3}|(?i:.*properties\s*=))", head
    )
    if format in (None, "lammps-dump-text") and head.lstrip().startswith("ITEM:"):
        return _from_atoms(read_lammps_dump(path, types))
    if format in ("extxyz", "xyz") or (format is None and (by_name or by_content or not head)):
        return read_extxyz(path, types)
    if format is None and re.search(r'\{\s*"Dataset"', head):
        return _from_atoms(read_fitsnap(path))
    return _from_atoms(read_with_ase(path, format, types))


def _from_atoms(source: Iterator[Atoms]) -> Iterator[Part | Fault]:
    frames: list[Atoms] = []
    fault = None
    try:
        for atoms in source:
            frames.append(snapshot(atoms))
    except Exception as error:  # other people's parsers fail in every way
        cause = str(error) if type(error) is ValueError else f"it cannot be read ({error!r})"
        fault = Fault(len(frames), 0, " ".join(cause.split())[:300].rstrip("."))
    if frames:
        yield Part.of(frames)
    if fault:
        yield fault


def _checked(items: Iterator[Part | Fault]) -> Iterator[Part | Fault]:
    for item in items:
        if isinstance(item, Part) and (problems := item.geometry.problems()):
            for at, (atom, cause) in sorted(problems.items()):
                line = item.lines[at] and item.lines[at] + (1 if atom is None else 2 + atom)
                yield Fault(item.frames[at], line, cause)
            item = item.without(list(problems))
        if isinstance(item, Fault) or item.frames:
            yield item
