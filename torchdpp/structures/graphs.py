"""Frames as PyG graphs."""

from collections.abc import Sequence

import numpy as np
import torch
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from torch_geometric.data import Batch, Data

from torchdpp.numerics.checks import real_number
from torchdpp.structures.edges import edge_tensors
from torchdpp.structures.labels import KINDS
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
        results = getattr(pool[index].calc, "results", {})
        # A missing label is NaN, so that it cannot pass for zero.
        fields["energy"] = np.array([results.get("energy", np.nan)])
        fields["forces"] = results.get("forces", np.full_like(geometry.positions, np.nan))
        fields["stress"] = voigt_6_to_full_3x3_stress(results.get("stress", [np.nan] * 6))[None]
        fields |= {f"has_{kind}": np.array([kind in results]) for kind in KINDS}
    tensors = {name: torch.from_numpy(np.array(values)) for name, values in fields.items()}
    return Data(edge_index=edge_index, shifts=shifts, **tensors)
