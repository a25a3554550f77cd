"""The frames that a DataModule serves: its files, read once, and their split."""

import hashlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchdpp.curation.candidates import frames_to_keep
from torchdpp.numerics.checks import real_number
from torchdpp.potentials.contract import labels_needed_by
from torchdpp.structures.labels import label_of
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool, content_digest, references_only, stand_in_mask
from torchdpp.structures.reading import PoolLike, ReadingOptions, open_pool
from torchdpp.structures.splitting import split_by_group
from torchdpp.structures.supervision import labelled_mask
from torchdpp.warning_classes import DataWarning


class Split(NamedTuple):
    """Indices into the pool."""

    candidates: np.ndarray
    val: np.ndarray
    test: np.ndarray


@dataclass
class Sources:
    """The arguments are those of ``CurationDataModule``.

    ``pools`` has the keys ``"pool"``, ``"val"``, ``"test"``, ``"predict"`` and ``"given"``.
    """

    pools: dict[str, PoolLike | None]
    reading: ReadingOptions
    val_fraction: float
    test_fraction: float
    split_seed: int
    may_lack_labels: bool = False  # A teacher will label the frames that have none.
    keep: str | Sequence[str] | None = None  # As for Curation.

    def __post_init__(self) -> None:
        self.val_fraction = real_number("val_fraction", self.val_fraction, zero=True)
        self.test_fraction = real_number("test_fraction", self.test_fraction, zero=True)
        if self.pools["val"] is not None:
            self.val_fraction = 0.0
        if self.pools["test"] is not None:
            self.test_fraction = 0.0
        if self.val_fraction + self.test_fraction >= 1:
            raise ValueError("val_fraction and test_fraction leave nothing to train on.")
        self._read: dict[str, Pool] = {}

    @property
    def pool(self) -> Pool:
        return self.read("pool")

    @property
    def given(self) -> Pool | None:
        return None if self.pools["given"] is None else self.read("given")

    @cached_property
    def split(self) -> Split:
        fractions = [self.val_fraction, self.test_fraction]
        pool = self.pool
        # Only true labels may measure an error.
        is_reference = ~stand_in_mask(pool)
        if self.may_lack_labels:
            is_reference &= labelled_mask(pool)
        references = np.flatnonzero(is_reference)
        if len(references) == 0:
            return Split(np.arange(len(pool)), references, references)
        _, val, test = split_by_group(pool[references].groups, fractions, self.split_seed)
        kept = frames_to_keep(pool, self.keep)
        val, test = np.setdiff1d(references[val], kept), np.setdiff1d(references[test], kept)
        return Split(np.setdiff1d(np.arange(len(pool)), np.union1d(val, test)), val, test)

    @property
    def candidates(self) -> Pool:
        return self.pool[self.split.candidates]

    @cached_property
    def digest(self) -> str:
        """A hash of the pool and its split."""
        split = self.candidates.frame_numbers.tobytes()
        return hashlib.sha256(content_digest(self.pool).encode() + split).hexdigest()

    def held_out(self, stage: str) -> Pool:
        """The frames of ``"val"``, ``"test"`` or ``"predict"``."""
        if self.pools[stage] is not None:
            return self.read(stage)
        if stage == "predict":
            return self.pool
        return self.pool[self.split.val if stage == "val" else self.split.test]

    def suggested_cutoff(self) -> float:
        named = [name for name, source in self.pools.items() if source is not None]
        return suggest_cutoff(self.read(named[0] if named else "pool"))

    def read(self, name: str) -> Pool:
        if name not in self._read:
            source = self.pools[name]
            if source is None:
                raise ValueError("No pool was given: set pool (--data.pool on the command line).")
            reading = self.reading if name == "pool" else self.reading | {"frames": None}
            frames = open_pool(source, **reading)
            for problem in frames.skipped:
                warnings.warn(f"Left out {problem}.", DataWarning, stacklevel=2)
            needs_truth = name in ("val", "test", "given")
            self._read[name] = references_only(frames, name) if needs_truth else frames
        return self._read[name]


def labels_to_check(model: object, frames: Pool) -> Sequence[str]:
    """A stress is not needed, but one that will be fitted must have the right units."""
    kinds = labels_needed_by(model)
    if "stress" in kinds or "stress" not in getattr(model, "trains_on", ()):
        return kinds
    has_stress = any(label_of(atoms, "stress", strict=False) is not None for atoms in frames)
    return [*kinds, "stress"] if has_stress else kinds
