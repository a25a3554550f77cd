"""From rows of sites to rows of frames."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.rows import BLOCK_ENTRIES, Rows

REDUCTIONS = ("mean", "sum", "none", "extremes")


def pool_sites(sites: Tensor, counts: np.ndarray, reduce: str) -> Tensor:
    """``[atoms, d]`` to one row for each frame, whose numbers of atoms are ``counts``."""
    if reduce == "none":
        return sites
    lengths = torch.from_numpy(np.array(counts)).to(sites.device)
    kinds = ("mean", "min", "max") if reduce == "extremes" else (reduce,)
    return torch.cat([torch.segment_reduce(sites, kind, lengths=lengths) for kind in kinds], dim=1)


def pool_rows(rows: Rows, counts: np.ndarray, reduce: str) -> Tensor:
    """The same, holding only a block of the sites at a time."""
    starts, parts = np.concatenate([[0], counts.cumsum()]), []
    for run in runs_of(counts, BLOCK_ENTRIES // rows.width):
        sites = rows.read(slice(int(starts[run.start]), int(starts[run.stop])))
        parts.append(pool_sites(sites, counts[run], reduce))
    return torch.cat(parts)


def runs_of(counts: np.ndarray, atoms: int) -> Iterator[slice]:
    """Runs of whole frames, each with about so many atoms."""
    ends, start = counts.cumsum(), 0
    while start < len(counts):
        before = ends[start - 1] if start else 0
        yield slice(start, start := max(int(ends.searchsorted(before + atoms, "right")), start + 1))
