"""The information that frames' energies and forces would give a linear model, without labels."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchdpp.descriptors.ace import ACE
from torchdpp.numerics.runs import runs_of
from torchdpp.structures.pool import Pool

KEPT_ENTRIES = 2**23  # in all, unless that leaves a frame fewer rows than LEAST_ROWS
LEAST_ROWS = 12
WHITENING_FRAMES = 256
ENERGY_WEIGHT = 3.0


def force_information(
    ace: ACE, pool: Pool, candidates: Pool, known: Pool | None, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Design rows, in coordinates in which the pool's mean information is the identity.

    Returns:
        ``[candidates, rows, d]``: each frame's leading directions, padded with zeros; and the
        ``[d, d]`` information of the ``known`` frames.
    """
    sample = pool[:: -(-len(pool) // WHITENING_FRAMES)]
    gram = _information(ace, sample, device) / len(sample)
    scales = gram.diagonal().clamp(min=1e-12 * float(gram.diagonal().max())).rsqrt()
    values, axes = torch.linalg.eigh(gram * scales * scales[:, None])
    whiten = scales[:, None] * axes * (values.clamp(min=0) + 1e-7 * values[-1]).rsqrt()
    affordable = max(KEPT_ENTRIES // (len(candidates) * ace.size), LEAST_ROWS)
    count = min(affordable, ace.size, 3 * int(candidates.atom_counts.max()) + 1)
    blocks = gram.new_zeros(len(candidates), count, ace.size)
    for block, rows in zip(blocks, _design_rows(ace, candidates, device), strict=True):
        rows = rows @ whiten
        if len(rows) > ace.size:
            rows = torch.linalg.qr(rows, mode="r").R
        if len(rows) > count:
            rows = torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -count:].T @ rows
        block[: len(rows)] = rows
    prior = torch.zeros_like(gram) if known is None else _information(ace, known, device)
    return blocks, whiten.T @ prior @ whiten


def _information(ace: ACE, frames: Pool, device: torch.device) -> Tensor:
    gram = torch.zeros(ace.size, ace.size, dtype=torch.float64, device=device)
    for rows in _design_rows(ace, frames, device):
        gram.addmm_(rows.T, rows)
    return gram


@torch.no_grad()
def _design_rows(ace: ACE, frames: Pool, device: torch.device) -> Iterator[Tensor]:
    """For each frame, its energy row above its force rows."""
    from torchdpp.structures.graphs import to_batch

    for run in runs_of(frames.atom_counts, 512):
        batch = to_batch(frames[run], ace.cutoff, labels=False).to(device)
        counts = frames.atom_counts[run].tolist()
        for sites, slopes in zip(
            ace(batch).split(counts), ace.gradients(batch)[0].split(counts), strict=True
        ):
            energy = ENERGY_WEIGHT * sites.mean(dim=0, keepdim=True)
            yield torch.cat([energy, slopes.flatten(0, 1) / (3 * len(sites)) ** 0.5])
