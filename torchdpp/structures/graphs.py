"""Frames as tensors: the graph of bonds that a potential reads, and PyG's batches for training."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from torch import Tensor

from torchdpp.numerics.checks import real_number
from torchdpp.numerics.runs import runs_of
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.labels import (
    FRAME_WEIGHT_KEY,
    KINDS,
    SOURCE_KEY,
    frame_weight,
    info_value,
    label_of,
    weight_of,
)
from torchdpp.structures.neighbours import Edges, find_edges, pool_edges
from torchdpp.structures.pool import Pool, geometry_of, info_values
from torchdpp.structures.reading import PoolLike, pool_of
from torchdpp.structures.states import KEYS, stated_states

if TYPE_CHECKING:
    from torch_geometric.data import Batch, Data

UNPAIRED_KEYS = ("nupdown", "uhf")  # These count electrons. Other keys of spin give 2 S + 1.


class Bonds(NamedTuple):
    """Pairs of atoms within the cutoff, each listed from both of its ends."""

    centres: Tensor  # [bonds]
    neighbours: Tensor  # [bonds]
    vectors: Tensor  # [bonds, 3] in Å, from the centre to the neighbour's image

    @classmethod
    def of(
        cls, edges: Edges, device: torch.device | None = None, dtype: torch.dtype = torch.float64
    ) -> Self:
        centres, neighbours, vectors = map(torch.from_numpy, edges)
        return cls(centres.to(device), neighbours.to(device), vectors.to(device, dtype))


@dataclass(frozen=True)
class Graph:
    """A few frames, or a piece of a large one, as a potential reads them.

    Attributes:
        numbers: ``[atoms]`` atomic numbers.
        bonds: Their ``centres``, ``neighbours`` and ``vectors``.
        owners: ``[atoms]``: each atom's frame.
        volumes: ``[frames]`` in Å^3, and zero without a full cell.
        charges: ``[frames]``: total charges, zero unless a frame states another.
        multiplicities: ``[frames]``: of the spin, one unless a frame states another.
        wanted: The number of leading atoms whose results are used. The others are the margin of
            a piece, and a potential may save time by returning no rows for them.
        batch: The PyG batch that it was made from, if any.
    """

    numbers: Tensor
    bonds: Bonds
    owners: Tensor
    volumes: Tensor
    charges: Tensor
    multiplicities: Tensor
    wanted: int
    batch: "Batch | None" = None

    @classmethod
    def of(cls, geometry: Geometry, edges: Edges, states: np.ndarray, device: torch.device) -> Self:
        """``states`` is what ``charges_and_multiplicities`` gives."""
        numbers, volumes = geometry.numbers.astype(np.int64), abs(np.linalg.det(geometry.cells))
        arrays = (numbers, geometry.owners(), volumes, states[:, 0], states[:, 1])
        z, owners, sizes, charges, spins = (torch.from_numpy(a).to(device) for a in arrays)
        return cls(z, Bonds.of(edges, device), owners, sizes, charges, spins, len(z))

    @classmethod
    def of_batch(cls, batch: "Batch", cutoff: float) -> Self:
        """Its bond vectors are differentiable in the batch's positions and cells."""
        (neighbours, centres), vectors = edge_vectors(batch, cutoff)
        volumes = batch.cell.double().det().abs().to(batch.cell.dtype)
        charges = getattr(batch, "total_charge", torch.zeros_like(volumes))
        spins = getattr(batch, "multiplicity", torch.ones_like(volumes))
        bonds = Bonds(centres, neighbours, vectors)
        return cls(batch.z, bonds, batch.batch, volumes, charges, spins, len(batch.z), batch)

    def in_runs(self, size: int, extra: Tensor | int = 0) -> "Runs":
        """For a deep network, whose layers would not fit in memory for the whole graph at once.

        Args:
            size: The most bonds in a run.
            extra: ``[atoms]``: what else each atom needs, counted as so many more bonds.
        """
        return Runs(self, size, extra)


class Run(NamedTuple):
    """Consecutive atoms with their own bonds, each of which is listed from its centre alone."""

    graph: Graph  # They are its wanted atoms, and their other neighbours come after them.
    atoms: Tensor  # The place of each of its atoms in the whole graph.
    bonds: slice  # The places of its bonds in ``Runs.bonds``.


# A table of features, and which of its rows a run needs.
RunInput = tuple[Tensor, Callable[[Run], Tensor | slice]]
_Step = tuple[Callable[..., Tensor], list[Tensor | slice]]


class Runs:
    """A graph in runs of atoms, so that a layer of messages holds few bonds in memory at a time.

    What autograd needs of a run is not kept, but computed again when its turn comes. That gives
    forces and stress, but no gradient of the weights. So a training batch is always one run.

    Attributes:
        bonds: Those of the graph, in the order of their centres.
    """

    def __init__(self, graph: Graph, size: int, extra: Tensor | int) -> None:
        self.bonds, self.atoms = graph.bonds, len(graph.numbers)
        if bool((self.bonds.centres.diff() < 0).any()):  # A piece comes sorted, to save a copy.
            order = self.bonds.centres.argsort(stable=True)
            self.bonds = Bonds(*(part[order] for part in self.bonds))
        counts = self.bonds.centres.bincount(minlength=self.atoms)
        spans = [slice(0, self.atoms)]
        if graph.batch is None:
            spans = list(runs_of((counts + extra + 1).cpu().numpy(), size))
        starts = [0, *counts.cumsum(0)[[span.stop - 1 for span in spans]].tolist()]
        self._runs = [
            self._run(graph, span, slice(*limits))
            for span, limits in zip(spans, pairwise(starts), strict=True)
        ]

    def apply(self, layer: Callable[..., Tensor], features: Tensor, *arguments: object) -> Tensor:
        """New features of all atoms, by one round of ``layer(graph, its features, *arguments)``."""

        def of_run(run: Run, rows: Tensor) -> Tensor:
            return layer(run.graph, rows, *arguments)[: run.graph.wanted]

        return self.map(of_run, self.atoms, (features, lambda run: run.atoms))

    def map(self, layer: Callable[..., Tensor], length: int, *inputs: RunInput) -> Tensor:
        """The rows of ``layer(run, *its rows of the inputs)`` for each run: ``length`` in all."""

        def of_run(run: Run, vectors: Tensor, *rows: Tensor) -> Tensor:
            graph = replace(run.graph, bonds=run.graph.bonds._replace(vectors=vectors))
            return layer(run._replace(graph=graph), *rows)

        tables, pickers = zip((self.bonds.vectors, lambda run: run.bonds), *inputs, strict=True)
        places = [[pick(run) for pick in pickers] for run in self._runs]
        steps = [partial(of_run, run) for run in self._runs]
        if len(steps) == 1:
            return steps[0](*(table[at] for table, at in zip(tables, places[0], strict=True)))
        return _Recomputed.apply(list(zip(steps, places, strict=True)), length, *tables)

    def _run(self, graph: Graph, span: slice, bonds: slice) -> Run:
        vectors = self.bonds.vectors[bonds].detach()
        own = torch.arange(span.start, span.stop, device=vectors.device)
        neighbours = self.bonds.neighbours[bonds]
        is_other = (neighbours < span.start) | (neighbours >= span.stop)
        others, places = neighbours[is_other].unique(return_inverse=True)
        neighbours = (neighbours - span.start).masked_scatter(is_other, places + len(own))
        atoms = torch.cat([own, others])
        part = replace(
            graph,
            numbers=graph.numbers[atoms],
            bonds=Bonds(self.bonds.centres[bonds] - span.start, neighbours, vectors),
            owners=graph.owners[atoms],
            wanted=len(own),
            batch=None,
        )
        return Run(part, atoms, bonds)


class _Recomputed(torch.autograd.Function):
    """Steps on some rows of a few tables, whose results are stacked.

    torch's ``checkpoint`` would do, but the small records that it keeps of each step split up the
    free memory, which then grows with the number of steps.
    """

    @staticmethod
    def forward(context: Any, steps: list[_Step], length: int, *tables: Tensor) -> Tensor:
        context.steps, context.sizes, stacked, done = steps, [], None, 0
        context.save_for_backward(*tables)
        for step, places in steps:
            rows = step(*(table[at] for table, at in zip(tables, places, strict=True)))
            stacked = rows.new_empty(length, *rows.shape[1:]) if stacked is None else stacked
            stacked[done : done + len(rows)] = rows
            context.sizes.append(len(rows))
            done += len(rows)
        assert stacked is not None
        return stacked

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        tables = context.saved_tensors
        totals = [torch.zeros_like(table) for table in tables]
        for (step, places), slope in zip(context.steps, slopes.split(context.sizes), strict=True):
            with torch.enable_grad():
                pairs = zip(tables, places, strict=True)
                inputs = [table[at].detach().requires_grad_() for table, at in pairs]
                found = torch.autograd.grad(step(*inputs), inputs, slope, materialize_grads=True)
            for total, at, part in zip(totals, places, found, strict=True):
                total[at] += part
        return None, None, *totals


def charges_and_multiplicities(pool: Pool) -> np.ndarray:
    """``[frames, 2]``. What a frame does not state as a number is that of a neutral singlet."""
    states = np.tile([0.0, 1.0], (len(pool), 1))
    states[:, 0] = [_number(state.get("charge"), 0.0) for state in stated_states(pool)]
    for key in reversed(KEYS["spin"]):
        for frame, text in enumerate(info_values(pool, key)):
            if (value := _number(text, -1.0)) >= 0:
                states[frame, 1] = value + (key in UNPAIRED_KEYS)
    return states


def _number(text: str | None, default: float) -> float:
    try:
        return default if text is None else float(text)
    except ValueError:
        return default


def to_batch(frames: PoolLike | Atoms, cutoff: float, *, labels: bool = True) -> "Batch":
    """One float64 PyG batch, as the DataModule serves them (see docs/datamodule.md).

    Args:
        frames: Paths, a ``Pool``, ``Atoms`` or any sequence of them.
        cutoff: In Å. The batch has an edge for each pair within it.
        labels: Whether the batch holds the frames' labels.
    """
    from torch_geometric.data import Batch  # PyG takes seconds to load.

    pool, cutoff = pool_of(frames), real_number("cutoff", cutoff)
    return Batch.from_data_list([to_graph(pool, at, cutoff, labels) for at in range(len(pool))])


def frames_of(batch: "Batch") -> Pool:
    """A batch's structures, with their charges and spins but without their labels."""
    geometry, frames = _geometry_of(batch), []
    states = zip(batch.total_charge.tolist(), batch.multiplicity.tolist(), strict=True)
    for frame, (charge, spin) in enumerate(states):
        own = slice(geometry.starts[frame], geometry.starts[frame + 1])
        atoms = Atoms(geometry.numbers[own], geometry.positions[own], cell=geometry.cells[frame])
        atoms.pbc, atoms.info = geometry.pbc[frame], {"charge": charge, "spin": spin}
        frames.append(atoms)
    return Pool(frames)


def to_graph(pool: Pool, index: int, cutoff: float, labels: bool) -> "Data":
    """With a cutoff of zero it has no edges, and ``edge_vectors`` finds them if they are needed."""
    from torch_geometric.data import Data

    frame = pool[index : index + 1]
    geometry = geometry_of(frame)
    edge_index, shifts = np.zeros((2, 0), np.int64), np.zeros((0, 3))
    if cutoff:
        edge_index, shifts = _edge_arrays(geometry, pool_edges(frame, geometry, 0, cutoff))
    charges, multiplicities = charges_and_multiplicities(frame).T
    fields = {
        "edge_index": edge_index,
        "shifts": shifts,
        "z": geometry.numbers.astype(np.int64),
        "pos": geometry.positions,
        "cell": geometry.cells,
        "pbc": geometry.pbc,
        "atoms": geometry.counts,
        "frame": frame.frame_numbers,
        "total_charge": charges,
        "multiplicity": multiplicities,
        "cutoff": np.array([cutoff]),
        "padding": np.array([False]),
    }
    if labels:
        fields |= _label_fields(pool[index])
    return Data(**{name: torch.from_numpy(np.array(values)) for name, values in fields.items()})


def _label_fields(atoms: Atoms) -> dict[str, np.ndarray]:
    # A missing label is NaN, so that it cannot pass for zero.
    labels = {"energy": np.nan, "forces": np.full((len(atoms), 3), np.nan), "stress": [np.nan] * 6}
    fields = {FRAME_WEIGHT_KEY: np.array([frame_weight(atoms)])}
    is_stand_in = str(info_value(atoms, SOURCE_KEY)).lower() == "model"
    novelty = _number(str(atoms.info.get("label_novelty")), np.inf) if is_stand_in else 0.0
    fields["label_novelty"] = np.array([novelty])
    for kind in KINDS:
        label = label_of(atoms, kind, strict=False)
        if label is not None:
            labels[kind] = label
        fields[f"has_{kind}"] = np.array([label is not None])
        fields[f"{kind}_weight"] = np.array([weight_of(atoms, kind)])
    return fields | {
        "energy": np.array([labels["energy"]]),
        "forces": np.asarray(labels["forces"]),
        "stress": voigt_6_to_full_3x3_stress(labels["stress"])[None],
    }


def edge_vectors(batch: "Batch", cutoff: float) -> tuple[Tensor, Tensor]:
    """The pairs within ``cutoff``, found afresh if the batch's own edges do not reach so far.

    Returns:
        ``edge_index``, ``[2, edges]``, with the neighbour above the centre as PyG has it, and
        ``[edges, 3]`` vectors from the centre to the neighbour's image, in Å.
    """
    edge_index, shifts = batch.edge_index, batch.shifts
    if float(batch.cutoff.min()) < cutoff - 1e-6:
        geometry = _geometry_of(batch)
        found = _edge_arrays(geometry, find_edges(geometry, cutoff))
        edge_index, shifts = map(torch.from_numpy, found)
        edge_index, shifts = edge_index.to(batch.z.device), shifts.to(batch.pos)
    neighbours, centres = edge_index
    offsets = (shifts[:, :, None] * batch.cell[batch.batch[centres]]).sum(dim=1)
    vectors = batch.pos[neighbours] - batch.pos[centres] + offsets
    if float(batch.cutoff.max()) <= cutoff:
        return edge_index, vectors
    near = vectors.detach().norm(dim=1) < cutoff
    return edge_index[:, near], vectors[near]


def _geometry_of(batch: "Batch") -> Geometry:
    parts = (batch.batch.bincount(), batch.cell.double(), batch.pbc, batch.z, batch.pos.double())
    return Geometry(*(part.detach().cpu().numpy() for part in parts))


def _edge_arrays(geometry: Geometry, edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """``edge_index``, and ``[edges, 3]`` shifts in whole cell vectors."""
    offsets = (
        edges.vectors - geometry.positions[edges.neighbours] + geometry.positions[edges.centres]
    )
    inverses = np.linalg.inv(geometry.complete_cells())[geometry.owners()[edges.centres]]
    shifts = np.einsum("ei,eij->ej", offsets, inverses).round()
    return np.stack([edges.neighbours, edges.centres]), shifts
