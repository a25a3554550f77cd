"""Rows that are described once: within a run, and on disk between runs (docs/formats.md).

An entry on disk is named by the structures and the settings that made it.
"""

import hashlib
import json
import os
import re
import shutil
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import IO, Literal

import numpy as np

from torchdpp.descriptors.describers import (
    CHUNK_ATOMS,
    Describer,
    Device,
    feature_blocks,
    row_count,
)
from torchdpp.numerics.checks import real_number
from torchdpp.numerics.rows import Rows, as_rows, pool_rows
from torchdpp.numerics.runs import runs_of
from torchdpp.progress import Meter, Progress, no_meter
from torchdpp.structures.pool import Pool, first_read
from torchdpp.warning_classes import CacheWarning

Caching = bool | Literal["auto"]
VERSION = 1  # of the layout, and of ACE's definition
_ENTRY = re.compile(r"[0-9a-f]{40}\.rows")


class FeatureStore:
    """Describes frames, and remembers the rows, so that no frames are described twice."""

    def __init__(self, cache: Caching, device: Device, meter: Meter = no_meter) -> None:
        self.cache, self.device, self.meter = cache, device, meter
        self._rows: dict[tuple[object, ...], Rows] = {}

    def rows(self, describer: Describer, parts: list[Pool], reduce: str) -> list[Rows]:
        """The rows of each part. Those that are still missing share one display of progress."""
        if describer.teachers and reduce != "none":  # One slow pass then serves every reduction.
            sites = self.rows(describer, parts, "none")
            return [
                pool_rows(rows, part.atom_counts, reduce)
                for rows, part in zip(sites, parts, strict=True)
            ]
        keys = [self._key(describer, part, reduce) for part in parts]
        missing = {
            key: part for key, part in zip(keys, parts, strict=True) if key not in self._rows
        }
        if missing:
            self._warn_if_not_cached(describer)
            for teacher in describer.teachers:
                teacher.require_elements(*missing.values())
            label = "Running the model" if describer.teachers else "Describing"
            with self.meter(label, sum(map(len, missing.values()))) as advance:
                for key, part in missing.items():
                    stored = stored_features(
                        part,
                        describer,
                        reduce,
                        cache=bool(self.cache),
                        device=self.device,
                        progress=advance,
                    )
                    self._rows[key] = as_rows(stored).to(self.device)
        return [self._rows[key] for key in keys]

    def forget(self) -> None:
        self._rows.clear()

    def _key(self, describer: Describer, part: Pool, reduce: str) -> tuple[object, ...]:
        if describer.fingerprint is None:
            return describer.rows, part, reduce
        return json.dumps(describer.fingerprint), describer.input_digest(part), reduce

    def _warn_if_not_cached(self, describer: Describer) -> None:
        if self.cache is True and describer.fingerprint is None and not describer.teachers:
            warnings.warn(
                "The descriptor is not cached, because nothing says when its values change. "
                "Give it a name with torchdpp.named_descriptor, or a fingerprint method.",
                CacheWarning,
                stacklevel=2,
            )


def cache_folder() -> Path | None:
    """Where the cache is, or ``None`` if it is turned off."""
    named = os.environ.get("TORCHDPP_CACHE")
    if named:
        return None if named.lower() in ("off", "0") else Path(named)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchdpp")


def cache_bound() -> float:
    """In bytes."""
    return 1e9 * real_number(
        "TORCHDPP_CACHE_GB", os.environ.get("TORCHDPP_CACHE_GB", 10), zero=True
    )


def cache_entries(folder: Path) -> list[tuple[Path, int]]:
    """Each entry and its bytes, the most recently used first."""
    found = []
    for path in folder.glob("*.rows"):
        try:
            if _ENTRY.fullmatch(path.name):
                found.append((path.stat().st_mtime, path, path.stat().st_size))
        except FileNotFoundError:  # another process has trimmed it
            continue
    return [(path, size) for _, path, size in sorted(found, reverse=True)]


def trim_cache(folder: Path, bound: float, spare: Path | None = None) -> None:
    total = 0
    for path, size in cache_entries(folder):
        if path == spare:
            continue
        total += size
        if total > bound:
            path.with_suffix(".journal").unlink(missing_ok=True)
            path.unlink(missing_ok=True)


def stored_features(
    pool: Pool,
    describer: Describer,
    reduce: str,
    *,
    cache: bool,
    device: Device = None,
    progress: Progress = lambda frames: None,
) -> np.ndarray:
    """``featurize`` into a memory map: in the cache where that is possible, or else temporary."""
    runs = list(runs_of(pool.atom_counts, CHUNK_ATOMS))
    width = _width(pool, describer, reduce, device)
    if len(pool) == 0:
        return np.zeros((0, width))
    shape = (row_count(pool, reduce), width)
    starts = np.cumsum([0, *(8 * width * row_count(pool[run], reduce) for run in runs)]).tolist()
    entry = _entry(pool, describer, reduce, starts[-1]) if cache else None
    with _open(entry, ".rows") as rows, _open(entry, ".journal") as journal:
        sums = set(journal.read().split(b"\n"))
        missing = []
        for at, run in enumerate(runs):
            rows.seek(starts[at])
            if _line(entry, at, rows.read(starts[at + 1] - starts[at])) in sums:
                progress(run.stop - run.start)
            else:
                missing.append(at)
        blocks = feature_blocks(pool, describer, reduce, [runs[at] for at in missing], device)
        for at, block in zip(missing, blocks, strict=True):
            data = block.cpu().numpy().astype("<f8").tobytes()
            rows.seek(starts[at])
            rows.write(data)
            rows.flush()
            journal.write(b"\n" + _line(entry, at, data))
            journal.flush()
            progress(runs[at].stop - runs[at].start)
        return np.memmap(rows, "<f8", "r", shape=shape)


def _width(pool: Pool, describer: Describer, reduce: str, device: Device) -> int:
    # A rank with an empty shard still needs the width, so it takes the first frame that was read.
    frames = pool[:1] if len(pool) else first_read(pool)
    return next(feature_blocks(frames, describer, reduce, [slice(0, 1)], device)).shape[1]


def _entry(pool: Pool, describer: Describer, reduce: str, size: int) -> Path | None:
    folder, bound = cache_folder(), cache_bound()
    if folder is None or describer.fingerprint is None or size > bound:
        return None
    frames = describer.input_digest(pool)
    key = json.dumps([VERSION, CHUNK_ATOMS, frames, describer.fingerprint, reduce])
    entry = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.rows"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trim_cache(folder, bound - size, spare=entry)
        entry.touch()
        entry.with_suffix(".journal").touch()
        if shutil.disk_usage(folder).free < size - entry.stat().st_size:
            raise OSError("the disk is too full")
    except OSError as error:
        warnings.warn(f"The cache in {folder} is not used: {error}.", CacheWarning, stacklevel=2)
        return None
    return entry


def _open(entry: Path | None, suffix: str) -> IO[bytes]:
    return tempfile.TemporaryFile() if entry is None else entry.with_suffix(suffix).open("r+b")


def _line(entry: Path | None, run: int, data: bytes) -> bytes:
    """A journal line vouches for one run's bytes in one entry."""
    name = entry.stem[:8] if entry else ""
    return f"v{VERSION} {name} {run} {len(data)} {zlib.crc32(data):08x}".encode()
