"""Frames as PyG graphs."""

from collections.abc import Sequence

import numpy as np
import torch
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from torch_geometric.data import Batch, Data

from torchdpp.numerics.checks import real_number
from torchdpp.structures.edges import edge_tensors
from torchdpp.structures.labels import FRAME_WEIGHT_KEY, KINDS, frame_weight, label_of, weight_of
from torchdpp.structures.neighbours import pool_edges
from torchdpp.structures.pool import Pool, as_pool, geometry_of


def to_batch(frames: Sequence[Atoms] | Atoms, cutoff: float, *, labels: bool = True) -> Batch:
    """One float64 PyG batch, as the DataModule serves them (see docs/datamodule.md)."""
    pool, cutoff = as_pool(frames), real_number("cutoff", cutoff)
    return Batch.from_data_list([to_graph(pool, at, cutoff, labels) for at in range(len(pool))])


def to_graph(pool: Pool, index: int, cutoff: float, labels: bool) -> Data:
    frame = pool[index : index + 1]
    geometry = geometry_of(frame)
    edge_index, shifts = edge_tensors(geometry, pool_edges(frame, geometry, 0, cutoff))
    fields = {
        "z": geometry.numbers.astype(np.int64),
        "pos": geometry.positions,
        "cell": geometry.cells,
        "pbc": geometry.pbc,
        "atoms": geometry.counts,
        "frame": frame.frame_numbers,
        "cutoff": np.array([cutoff]),
        "padding": np.array([False]),
    }
    if labels:
        fields |= _label_fields(pool[index])
    tensors = {name: torch.from_numpy(np.array(values)) for name, values in fields.items()}
    return Data(edge_index=edge_index, shifts=shifts, **tensors)


def _label_fields(atoms: Atoms) -> dict[str, np.ndarray]:
    # A missing label is NaN, so that it cannot pass for zero.
    labels = {"energy": np.nan, "forces": np.full((len(atoms), 3), np.nan), "stress": [np.nan] * 6}
    fields = {FRAME_WEIGHT_KEY: np.array([frame_weight(atoms)])}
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
