"""``torchdpp.read``: its options, and the road from each file to a pool."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias, TypedDict, Unpack, cast

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from torchdpp.structures.discovery import Paths, find_files
from torchdpp.structures.formats.detection import frame_count, parts_in
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.plausibility import note_missing_cell
from torchdpp.structures.formats.source import FileError, Source
from torchdpp.structures.formats.units import parse_units
from torchdpp.structures.labels import CONVERGED_KEY, HEAD_KEY, KINDS, OPPOSITE_SIGNS, says_no
from torchdpp.structures.pool import Pool, as_pool, info_values, place_of, view, with_label_keys
from torchdpp.structures.store import Fault, Part, Store, describe_place
from torchdpp.warning_classes import DataWarning
from torchdpp.words import some_of

CellLike: TypeAlias = float | str | Sequence[float] | Sequence[Sequence[float]] | np.ndarray
ALL_HEADS = "all"
PoolLike: TypeAlias = Pool | Atoms | Sequence[Atoms] | Paths


class ReadingOptions(TypedDict, total=False):
    """The keyword arguments of :func:`read`."""

    format: str | None
    type_map: str | Sequence[str] | None
    energy_key: str | None
    forces_key: str | None
    stress_key: str | None
    skip_invalid: bool
    units: str | None
    cell: CellLike | None
    frames: slice | str | None
    head: str | None


def _parse_cell(cell: CellLike) -> np.ndarray:
    """``[3, 3]``."""
    problem = (
        "cell must be one length, three lengths, three lengths and three angles, or the nine "
        f"numbers of three vectors, in Å and with a volume, not {cell!r}."
    )
    try:
        words = cell.replace(",", " ").split() if isinstance(cell, str) else cell
        numbers = np.array(words, dtype=float).ravel()
        if len(numbers) not in (1, 3, 6, 9) or (len(numbers) < 9 and (numbers <= 0).any()):
            raise ValueError
        vectors = numbers.reshape(3, 3) if len(numbers) == 9 else cellpar_to_cell(numbers)
    except (ValueError, TypeError, AssertionError):  # ASE asserts that the angles are possible.
        raise ValueError(problem) from None
    if not (np.isfinite(vectors).all() and abs(np.linalg.det(vectors)) > 0):
        raise ValueError(problem)
    return vectors


def parse_frames(frames: slice | str) -> slice:
    try:
        if not isinstance(frames, slice):
            start, stop, *step = (int(word) if word.strip() else None for word in frames.split(":"))
            frames = slice(start, stop, *step)
        if frames.indices(1)[2] < 0:
            raise ValueError
    except (ValueError, TypeError, AttributeError):
        raise ValueError(
            "frames must be START:STOP:STEP with a positive step, as in 1000: or ::10, "
            f"not {frames!r}."
        ) from None
    return frames


def _range_of(frames: slice, count: Callable[[], int]) -> range:
    """The file is counted only if the slice is measured from its end."""
    is_from_end = min(frames.start or 0, frames.stop or 0) < 0
    return range(count() if is_from_end else 2**62)[frames]


class NoFramesError(ValueError):
    """Nothing that was asked for could be read."""


def read(
    paths: Paths,
    *,
    format: str | None = None,
    type_map: str | Sequence[str] | None = None,
    energy_key: str | None = None,
    forces_key: str | None = None,
    stress_key: str | None = None,
    skip_invalid: bool = False,
    units: str | None = None,
    cell: CellLike | None = None,
    frames: slice | str | None = None,
    head: str | None = None,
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
        units: Those of files that do not state theirs: ``"atomic"``, a LAMMPS style such as
            ``"real"``, or a length and an energy such as ``"bohr eV"``. Extended XYZ is in eV and
            Å unless its keys say otherwise.
        cell: The periodic cell of frames that have none, in Å: one or three lengths, lengths and
            angles, or three vectors.
        frames: Which frames of each file to read, as a slice or as ``"START:STOP:STEP"``.
        head: Keep the frames with this ``head``, which names a level of theory. ``"all"`` lets
            frames of several heads be fitted together.
    """
    options = ReadingOptions(format=format, type_map=type_map, skip_invalid=skip_invalid)
    options |= {"energy_key": energy_key, "forces_key": forces_key, "stress_key": stress_key}
    options |= {"units": units, "cell": cell, "frames": frames, "head": head}
    return read_shares([(path, slice(None)) for path in find_files(paths)], options)[0]


def read_shares(
    shares: Sequence[tuple[Path, slice | None]], options: ReadingOptions
) -> tuple[Pool, list[int]]:
    """Of the frames that ``options`` asks for, a slice for each file, or none.

    Returns:
        Those frames, and the number of frames that were seen in each file.
    """
    told, frames = _as_told(options), options.get("frames")
    wanted = parse_frames(slice(None) if frames is None else frames)
    lengths = [0] * len(shares)
    with Store() as store:
        store.type_map, before = list(told.types.values()), 0
        for place, (path, share) in enumerate(shares):
            if share is None:
                store.paths.append(path)
                continue
            source = replace(told, path=path)
            ranged = replace(source, frames=_range_of(wanted, partial(frame_count, source))[share])
            seen = _add_file(store, ranged, before, options.get("skip_invalid", False))
            # A frame keeps its number whichever frames are read.
            is_last = place == len(shares) - 1
            lengths[place] = seen if frames is None or is_last else frame_count(source)
            before += lengths[place]
    _warn_of_unused_options(told, [path for path, share in shares if share is not None], store)
    told.notes.tell()
    if len(store.geometry) == 0:
        cause = store.skipped[0] if store.skipped else f"No file has a frame in the range {frames}"
        raise NoFramesError(f"No frame could be read. {cause}.")
    pool = view(store, np.arange(len(store.geometry)), told.label_keys)
    _warn_of_unconverged(pool)
    stress_key = options.get("stress_key")
    if stress_key is not None and "virial" not in stress_key.lower():
        _warn_of_opposite_virial(view(store, np.zeros(1, dtype=np.int64), {}))
    return _of_head(pool, options.get("head")), lengths


def open_pool(source: PoolLike, **options: Unpack[ReadingOptions]) -> Pool:
    """A pool from paths, ``Atoms`` or a pool."""
    if not isinstance(source, Pool):
        if not _holds_atoms(source):
            return read(source, **options)
        source = Pool(cast(Sequence[Atoms], source))
    if (frames := options.get("frames")) is not None:
        source = source[parse_frames(frames)]
    return _of_head(with_label_keys(source, _label_keys(options)), options.get("head"))


def pool_of(frames: PoolLike | Iterable[Atoms]) -> Pool:
    """A pool for the length of one call: paths are read, and ``Atoms`` are borrowed."""
    if isinstance(frames, str | os.PathLike):
        return read(frames)
    if isinstance(frames, Pool | Atoms):
        return as_pool(frames)
    items = list(frames)
    if items and isinstance(items[0], str | os.PathLike):
        return read(cast(Paths, items))
    return as_pool(cast(list[Atoms], items))


def _holds_atoms(source: PoolLike) -> bool:
    if isinstance(source, Sequence) and not isinstance(source, str):
        return len(source) == 0 or isinstance(source[0], Atoms)
    return isinstance(source, Atoms)


def _as_told(options: ReadingOptions) -> Source:
    """What the user says of every file. It has no path yet."""
    type_map, units, cell = options.get("type_map"), options.get("units"), options.get("cell")
    symbols = type_map.replace(",", " ").split() if isinstance(type_map, str) else type_map or ()
    types = {number: element_of(symbol, {}) for number, symbol in enumerate(symbols, start=1)}
    try:
        units_meant = None if units is None else parse_units(units)
    except ValueError as error:
        raise ValueError(f"{error}.") from None
    cell_meant = None if cell is None else _parse_cell(cell)
    format, keys = options.get("format"), _label_keys(options)
    return Source(Path(), format, types, units_meant, cell_meant, label_keys=keys)


def _warn_of_unused_options(told: Source, files: list[Path], store: Store) -> None:
    causes = {}
    if told.units and not told.units.are_metal:
        causes["units"] = "whose format fixes its units"
    if told.cell is not None and not np.allclose(store.geometry.cells[:1], told.cell):
        causes["cell"] = "whose frames have a cell of their own"
    for option, cause in causes.items():
        if option not in told.notes.used_options:
            message = f"--{option} does not apply to {some_of(files)}, {cause}."
            warnings.warn(message, DataWarning, stacklevel=3)


def _add_file(store: Store, source: Source, before: int, skip_invalid: bool) -> int:
    """Returns the number of the last frame seen, valid or not, plus one."""
    path, seen = source.path, 0
    store.paths.append(path)
    try:
        for item in _checked(parts_in(source)):
            if isinstance(item, Part):
                if seen == 0:
                    note_missing_cell(item, source)
                store.add(item, before)
                seen = max(seen, item.frames[-1] + 1)
                continue
            problem = f"{describe_place(path, item.frame, item.line)}: {item.cause}"
            if item.ends_the_file:
                problem += "; nothing from here on can be read"
            if not skip_invalid:
                cure = "Mend or remove the frame, or pass --skip-invalid"
                if item.ends_the_file:
                    cure = "Pass --skip-invalid to go on with what could be read"
                elif re.search(r"--(type-map|units|cell)", item.cause):
                    raise ValueError(f"{problem}.")  # It is an option that is missing.
                raise ValueError(f"{problem}. {cure}.")
            store.skipped.append(problem)
            seen = max(seen, item.frame + 1)
        if seen == 0 and 0 in source.frames:
            raise FileError("the file is empty: it holds no frames")
    except FileError as error:
        if not skip_invalid:
            raise ValueError(f"{path}: {error}.") from None
        store.skipped.append(f"{path}: {error}" + ("; the rest of it is lost" if seen else ""))
    return seen


def _warn_of_unconverged(pool: Pool) -> None:
    marks = info_values(pool, CONVERGED_KEY)
    failed = [index for index, mark in enumerate(marks) if mark is not None and says_no(mark)]
    if failed:
        places = "; ".join(place_of(pool, index) for index in failed[:5])
        warnings.warn(
            f"The electrons did not converge in {len(failed):,} of the {len(pool):,} frames, "
            f"which are read without labels: {places}{' and more' if failed[5:] else ''}.",
            DataWarning,
            stacklevel=3,
        )


def _warn_of_opposite_virial(first: Pool) -> None:
    """Choosing the stress hides the error that two keys would give, so its cause is told here."""
    problem = getattr(first[0].calc, "problems", {}).get("stress", "")
    if OPPOSITE_SIGNS in problem:
        warnings.warn(f"{place_of(first, 0)}: {problem}.", DataWarning, stacklevel=3)


def _of_head(pool: Pool, head: str | None) -> Pool:
    if head is None:
        return pool
    heads = info_values(pool, HEAD_KEY)
    if head != ALL_HEADS and any(heads):
        if head not in heads:
            found = some_of(sorted(filter(None, set(heads))))
            raise ValueError(f"No frame has the head {head!r}. Those found are {found}.")
        pool = pool[np.array([name == head for name in heads])]
    return with_label_keys(pool, {HEAD_KEY: head})


def _label_keys(options: ReadingOptions) -> dict[str, str]:
    keys = {kind: options.get(f"{kind}_key") for kind in KINDS}
    return {kind: str(key) for kind, key in keys.items() if key is not None}


def _checked(items: Iterator[Part | Fault]) -> Iterator[Part | Fault]:
    for item in items:
        if isinstance(item, Part) and (problems := item.geometry.problems()):
            for at, (atom, cause) in sorted(problems.items()):
                line = item.lines[at]
                if isinstance(item.records[at], str):
                    line += 1 if atom is None else 2 + atom
                yield Fault(item.frames[at], line, cause)
            item = item.without(list(problems))
        if isinstance(item, Fault) or item.frames:
            yield item
