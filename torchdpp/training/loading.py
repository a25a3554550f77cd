"""Loaders whose batches follow from a seed and a position, and the state from which they resume."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset, DistributedSampler
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader

from torchdpp.numerics.checks import one_of
from torchdpp.potentials.trained_frames import STATE_KEY, TrainedFrames
from torchdpp.structures.graphs import to_graph
from torchdpp.structures.pool import Pool
from torchdpp.training.sources import Sources
from torchdpp.training.subsets import Subset
from torchdpp.warning_classes import DataWarning

KEPT_EDGES = 20_000_000  # graphs are kept between epochs up to about 800 MB
DTYPES = {"float64": torch.float64, "float32": torch.float32}
MAX_SINGLE_ENERGY = 2000.0  # eV/atom
FORMAT_VERSION = 1
NOT_STARTED = {"version": FORMAT_VERSION, "selected": None}
# The stored subset stays, even if these change. Each has its name in a checkpoint, and the user's.
KEPT_SETTINGS = {"size": "k", "budget": "budget"}


@dataclass
class Cursor:
    """How far training has come: whole passes over the subset, and batches into the next."""

    passes: int = 0
    batches: int = 0


class Graphs(Dataset[Data]):
    """The frames of ``pool``, then those of ``more``. Index ``len + i`` is i again, as padding.

    A frame of more than ``whole_atoms`` gets no edges, because the model takes it in pieces.
    """

    def __init__(
        self,
        pool: Pool,
        cutoff: float,
        dtype: torch.dtype,
        more: Pool | None = None,
        whole_atoms: float = math.inf,
    ) -> None:
        self.dtype, self.whole_atoms = dtype, whole_atoms
        self.pool, self.cutoff, self.more = pool, cutoff, pool[:0] if more is None else more
        self._kept: dict[int, Data] = {}
        self._edges = 0

    def __len__(self) -> int:
        return len(self.pool) + len(self.more)

    def __iter__(self) -> Iterator[Data]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Data:
        if index in self._kept:
            return self._kept[index]
        pool, place = self.pool, index % len(self)
        if place >= len(pool):
            pool, place = self.more, place - len(pool)
        is_whole = pool[place : place + 1].atom_counts[0] <= self.whole_atoms
        graph = to_graph(pool, place, self.cutoff if is_whole else 0.0, labels=True)
        if self.dtype != torch.float64:
            graph = _in_single_precision(graph)
        graph.padding.fill_(index >= len(self))
        if self._edges < KEPT_EDGES:
            self._kept[index] = graph
            self._edges += graph.num_edges + graph.num_nodes + 200
        return graph


def batch_dtype(dtype: str | torch.dtype) -> torch.dtype:
    return DTYPES[one_of("dtype", str(dtype).removeprefix("torch."), DTYPES)]


def _in_single_precision(graph: Data) -> Data:
    if abs(float(graph.energy / graph.atoms)) > MAX_SINGLE_ENERGY:
        warnings.warn(
            "In float32, energies this large are rounded by 0.1 meV/atom or more. "
            "Subtract each element's reference energy from the labels, or use float64.",
            DataWarning,
            stacklevel=2,
        )
    return graph.apply(lambda values: values.float() if values.is_floating_point() else values)


class Order(DistributedSampler[int]):
    """One rank's share of an order. Ranks get equally many frames, so some get one as padding.

    It is a DistributedSampler so that Lightning leaves it in place.
    """

    def __init__(
        self,
        size: int,
        rank: int,
        ranks: int,
        order: Callable[[], tuple[np.ndarray, int]] | None = None,
    ) -> None:
        super().__init__(range(size), ranks, rank)  # type: ignore[arg-type]
        self.size, self.order = size, order

    def __iter__(self) -> Iterator[int]:
        order, done = (np.arange(self.size), 0) if self.order is None else self.order()
        # An order that is cut to fewer frames than the data set's is never uneven.
        padded = np.concatenate(
            [order[: self.size], self.size + np.arange(self.total_size - self.size)]
        )
        yield from padded[self.rank :: self.num_replicas][done:].tolist()


class Loader(DataLoader):
    """Tells Lightning that it can resume. The position itself is saved by the DataModule."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def collated(graphs: list[Data]) -> Batch:
    """What ``Batch.from_data_list`` gives for our graphs. That takes a tenth of a small step."""
    fields = [graph.to_dict() for graph in graphs]
    counts = torch.tensor([len(graph["z"]) for graph in fields])
    starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    for graph, start in zip(fields, starts.tolist(), strict=False):
        graph["edge_index"] = graph["edge_index"] + start
    batch, bounds = Batch(), {}
    for name in fields[0]:
        parts, axis = [graph[name] for graph in fields], int(name == "edge_index")
        batch[name] = torch.cat(parts, dim=axis)
        ends = accumulate((part.shape[axis] for part in parts), initial=0)
        bounds[name] = torch.from_numpy(np.fromiter(ends, np.int64))
    offsets = dict.fromkeys(bounds, torch.zeros_like(counts)) | {"edge_index": starts[:-1]}
    batch.batch, batch.ptr = torch.repeat_interleave(counts), starts
    for_taking_apart = {"_num_graphs": len(graphs), "_slice_dict": bounds, "_inc_dict": offsets}
    for name, value in for_taking_apart.items():
        setattr(batch, name, value)
    return batch


def make_loader(graphs: Graphs, order: Order, batch_size: int, workers: int) -> Loader:
    # A generator of its own keeps the loader off the global random state.
    loader = Loader(
        graphs,
        batch_size=batch_size,
        sampler=order,
        num_workers=workers,
        generator=torch.Generator(),
    )
    loader.collate_fn = collated
    return loader


def passes_and_length(steps: int, frames: int, frames_per_step: int) -> tuple[int, int]:
    """Equal passes that take about ``steps`` in all: their number, and the frames in each."""
    passes = math.ceil(steps / math.ceil(frames / frames_per_step))
    return passes, min(steps // passes * frames_per_step, frames)


@dataclass
class RunState:
    """How far a run has come.

    Attributes:
        subset: The frames whose true labels are trained on, once they are chosen.
        round: The number of re-selections so far.
        cursor: The position in the order of batches.
        history: The size and turnover of each subset.
    """

    subset: Subset | None = None
    round: int = 0
    cursor: Cursor = field(default_factory=Cursor)
    history: list[dict[str, float]] = field(default_factory=list)
    _remembered: tuple[Subset, TrainedFrames] | None = field(default=None, compare=False)

    def adopt(self, subset: Subset, round: int) -> dict[str, float]:
        """Go on with this subset. Returns its size, and the share of its frames that are new."""
        before = (self.subset or subset).indices
        record = {
            "subset/size": len(subset.indices),
            "subset/turnover": 1 - float(np.isin(subset.indices, before).mean()),
        }
        self.subset, self.round = subset, round
        self.history.append({"epoch": self.cursor.passes, **record})
        return record

    def rewound(self) -> "RunState":
        """As before the first batch. The first subset is kept, since choosing it is slow."""
        return RunState(self.subset, history=self.history[:1]) if self.round == 0 else RunState()

    def saved(self, sources: Sources, settings: dict[str, object]) -> dict[str, Any]:
        assert self.subset is not None
        indices, weights = self.subset
        # A checkpoint may be saved at every epoch, and the subset seldom changes.
        if self._remembered is None or self._remembered[0] is not self.subset:
            self._remembered = self.subset, TrainedFrames.of(sources.pool[indices])
        return {
            "version": FORMAT_VERSION,
            "digest": sources.digest,
            "selected": torch.from_numpy(sources.pool[indices].frame_numbers),
            "config_weights": None if weights is None else torch.from_numpy(weights),
            "round": self.round,
            "cursor": asdict(self.cursor),
            "history": self.history,
            "settings": settings,
            STATE_KEY: self._remembered[1].saved(),
        }

    @classmethod
    def loaded(
        cls, saved: dict[str, Any], sources: Sources, settings: dict[str, object]
    ) -> "RunState":
        if saved["version"] > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint's data format is {saved['version']}: upgrade torchdpp."
            )
        if saved["digest"] != sources.digest:
            raise ValueError(
                "The pool or its split has changed since the checkpoint was saved, so the run "
                "cannot resume. Restore the files and the split's settings, or start a new run."
            )
        for name, shown in KEPT_SETTINGS.items():
            if (earlier := saved["settings"].get(name)) != settings[name]:
                warnings.warn(
                    f"The run keeps the checkpoint's subset, made with {shown} {earlier}, "
                    f"not {settings[name]}.",
                    DataWarning,
                    stacklevel=2,
                )
        for name in ("teacher", "teacher_steps"):
            if (earlier := saved["settings"].get(name)) != settings[name]:
                raise ValueError(
                    f"The checkpoint's run has {name} {earlier}, so it cannot resume with "
                    f"{settings[name]}."
                )
        numbers = sources.candidates.frame_numbers
        order = numbers.argsort(kind="stable")
        places = order[numbers[order].searchsorted(saved["selected"].cpu().numpy())]
        weights = saved.get("config_weights")
        subset = Subset(
            sources.split.candidates[places], None if weights is None else weights.cpu().numpy()
        )
        return cls(subset, saved["round"], Cursor(**saved["cursor"]), list(saved["history"]))
