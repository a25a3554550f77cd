"""The ranks that torchrun starts, each of which reads only its own files or its part of each."""

import os
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from ase.data import atomic_numbers

from torchdpp.curation.candidates import ISOLATED_ATOM
from torchdpp.curation.selection import Selection
from torchdpp.numerics.ranks import Ranks
from torchdpp.structures.discovery import Paths, find_files
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.labels import GROUP_KEY
from torchdpp.structures.pool import Pool, input_paths, parts_by_file, view
from torchdpp.structures.reading import NoFramesError, ReadingOptions, open_pool, read_shares
from torchdpp.structures.store import Store
from torchdpp.warning_classes import DataWarning

MAX_IMBALANCE = 1.3  # A rank takes whole files unless one would have so much more than the mean.


@contextmanager
def launched_group(device: str) -> Iterator[dist.ProcessGroup | None]:
    """The ranks that torchrun started, or ``None`` if this process is alone."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield None
        return
    if device == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("cpu:gloo,cuda:nccl" if device == "cuda" else "gloo")
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


@dataclass(frozen=True)
class PoolCensus:
    """What a summary says of a pool."""

    frames: int
    atoms: int
    elements: list[str]
    groups: Counter[str]

    @classmethod
    def of(cls, pool: Pool, ranks: Ranks | None = None) -> "PoolCensus":
        """With ``ranks``, of all their shards together."""
        own = (int(pool.atom_counts.sum()), pool.elements, Counter(pool.groups))
        atoms, elements, groups = zip(*(ranks or Ranks()).gather(own), strict=True)
        present = sorted(set().union(*elements), key=atomic_numbers.__getitem__)
        whole: Counter[str] = sum(groups, Counter())
        return cls(whole.total(), sum(atoms), present, whole)


@dataclass(frozen=True)
class Shard:
    """This rank's frames, and ``[files]`` the number of frames in each file."""

    pool: Pool
    file_lengths: np.ndarray
    options: ReadingOptions
    ranks: Ranks

    def gathered(self, selection: Selection, census: PoolCensus) -> Selection:
        """From a draw among all shards, a selection whose pool is the chosen frames alone."""
        ranks, chosen = self.ranks, selection.indices.numpy()
        places = chosen - ranks.offset(len(self.pool))
        turns = np.flatnonzero((places >= 0) & (places < len(self.pool)))
        turns = turns[places[turns].argsort()]  # They are then in the order of the files.
        pieces = []
        for file, part in parts_by_file(self.pool[places[turns]]):
            pieces.append((file, part, turns[: len(part.frames)]))
            turns = turns[len(part.frames) :]
        pieces = sorted((p for some in ranks.gather(pieces) for p in some), key=lambda p: p[0])
        paths, firsts = input_paths(self.pool), self.file_lengths.cumsum() - self.file_lengths
        with Store() as store:
            store.type_map = list(dict.fromkeys([*self._named_types(), *sorted(census.elements)]))
            for file, part, _ in pieces:
                store.paths += paths[len(store.paths) : file + 1]
                store.add(part, int(firsts[file]))
            store.paths += paths[len(store.paths) :]
        order = np.concatenate([their_turns for _, _, their_turns in pieces]).argsort()
        frames = open_pool(view(store, order, {}), **self.options | {"frames": None})
        # Ranks that share a file all see the faults between its frames.
        left_out = dict.fromkeys(
            line for lines in ranks.gather(selection.left_out) for line in lines
        )
        return replace(
            selection, pool=frames, indices=torch.arange(len(frames)), left_out=[*left_out]
        )

    def _named_types(self) -> list[str]:
        named = self.options.get("type_map") or ()
        return [
            element_of(name, {}) for name in (named.split() if isinstance(named, str) else named)
        ]


def read_shard(paths: Paths, options: ReadingOptions, ranks: Ranks) -> Shard | None:
    """Every rank gets all ranks' warnings and errors. ``None`` if a rank would have no frame."""
    pool, lengths, problem = None, [0], None
    with warnings.catch_warnings(record=True) as caught:
        try:
            files = find_files(paths)
            shares = list(zip(files, _shares(files, ranks), strict=True))
            pool, lengths = read_shares(shares, options)
        except NoFramesError:
            pass
        except (ValueError, OSError) as error:
            problem = str(error)
    ranks.raise_together(problem)
    if any(ranks.gather(pool is None)):
        return None
    assert pool is not None
    told = ranks.gather(
        [str(warning.message) for warning in caught if warning.category is DataWarning]
    )
    for message in dict.fromkeys(message for messages in told for message in messages):
        warnings.warn(message, DataWarning, stacklevel=2)
    return Shard(pool, np.max(ranks.gather(lengths), axis=0), options, ranks)


def _shares(files: list[Path], ranks: Ranks) -> list[slice | None]:
    """Whole files if they can be dealt out evenly, and otherwise every n-th frame of each."""
    sizes = np.array([_bytes_in(path) for path in files])
    loads, owners = np.zeros(ranks.count), np.zeros(len(files), dtype=int)
    for file in np.argsort(-sizes, kind="stable"):
        owners[file] = loads.argmin()
        loads[owners[file]] += sizes[file]
    if loads.min() > 0 and loads.max() <= MAX_IMBALANCE * loads.mean():
        return [slice(None) if owner == ranks.rank else None for owner in owners]
    return [slice(ranks.rank, None, ranks.count)] * len(files)


def _bytes_in(path: Path) -> int:
    """Some formats are folders."""
    return sum(part.stat().st_size for part in (path.rglob("*") if path.is_dir() else [path]))


def warn_of_isolated_atoms(selection: Selection, shards: Ranks | None = None) -> None:
    """MACE takes its reference energies from them, and stops if an element lacks one.

    With ``shards``, the selection's pool is this rank's part of the pool.
    """
    pool, ranks = selection.pool, shards or Ranks()
    singles = np.flatnonzero(pool.atom_counts == 1)
    is_isolated = [name.lower() == ISOLATED_ATOM.lower() for name in pool[singles].groups]
    isolated = singles[np.array(is_isolated, dtype=bool)]
    left_out = np.setdiff1d(isolated, selection.indices.numpy() - ranks.offset(len(pool)))
    missing, total = sum(ranks.gather(len(left_out))), sum(ranks.gather(len(isolated)))
    elements = dict.fromkeys(e for some in ranks.gather(pool[left_out].elements) for e in some)
    if missing:
        warnings.warn(
            f"{missing} of the {total} {ISOLATED_ATOM} frames were not chosen "
            f"({', '.join(elements)}), and MACE needs them. "
            f"Add them with --keep {GROUP_KEY}={ISOLATED_ATOM}.",
            DataWarning,
            stacklevel=2,
        )
