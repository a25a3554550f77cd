"""Eigenvectors for equal eigenvalues that follow from their span, and not from rounding."""

from itertools import pairwise

import torch
from torch import Tensor

from torchdpp.numerics.basis import Basis
from torchdpp.numerics.seeds import generator, on_device


@torch.no_grad()
def with_ties_settled(basis: Basis, log_eigenvalues: Tensor, gap: float) -> Basis:
    """Turn the eigenvectors of each run of descending eigenvalues that lie within ``gap``.

    Any basis of such a run gives the same law, but another draw for a seed. Fixed random vectors
    are therefore projected on the run's span, and orthonormalised in their order.
    """
    rows, steps = basis.rows, -log_eigenvalues.diff()
    bounds = [0, *((steps >= gap).nonzero()[:, 0] + 1).tolist(), len(log_eigenvalues)]
    runs = [slice(start, stop) for start, stop in pairwise(bounds) if stop - start > 1]
    if not runs:
        return basis
    widths = [run.stop - run.start for run in runs]
    overlaps, rng = [rows.zeros(width, width) for width in widths], generator(1, rows.offset)
    for _, block in rows.blocks():
        probes = on_device(rng.random((len(block), max(widths))) - 0.5, rows.device)
        for run, overlap in zip(runs, overlaps, strict=True):
            overlap.addmm_(block[:, run].T, probes[:, : len(overlap)])
    turned = basis.right if basis.matrix is None else basis.matrix
    assert turned is not None
    for run, overlap in zip(runs, overlaps, strict=True):
        rotation = rows.ranks.first(torch.linalg.qr(rows.ranks.sum(overlap)).Q)
        for part in turned.split(4096):
            part[:, run] = part[:, run] @ rotation
    return Basis(basis.source, basis.matrix, basis.right)
