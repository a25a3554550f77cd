"""The level ``forces``: choosing by what energies and forces would teach a linear model."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchdpp.curation.candidates import Candidates
from torchdpp.descriptors.describers import Describer
from torchdpp.dpp.blocks import BlockDPP, SiteProcess
from torchdpp.numerics.runs import runs_of
from torchdpp.selectors.machinery.drawing import Draws
from torchdpp.structures.pool import Pool

SHORTLIST_RATIO = 4
MAX_KEPT_NUMBERS = 2**23  # in all, unless that leaves a frame fewer rows than MIN_KEPT_ROWS
MIN_KEPT_ROWS = 12
WHITENING_FRAMES = 256
ENERGY_WEIGHT = 3.0


class ForceDesign:
    """Force rows cost far more than descriptors, so they are made only for a shortlist.

    Args:
        shortlists: Draws the shortlist from the frames' sites.
        describer: It must have gradients.
        candidates: Their frames and costs, and the frames that are labelled already.
    """

    def __init__(self, shortlists: Draws, describer: Describer, candidates: Candidates) -> None:
        frames, cost, device = candidates.frames, candidates.cost, shortlists.task.rows.device
        self.shortlists, self.describer, self.frames = shortlists, describer, frames
        self.cost = None if cost is None else torch.from_numpy(cost).to(device).double()
        self.device = device
        # In the whitened coordinates, the mean information of the pool's frames is the identity.
        sample = frames[:: -(-len(frames) // WHITENING_FRAMES)]
        mean = self._information(sample) / len(sample)
        scales = mean.diagonal().clamp(min=1e-12 * float(mean.diagonal().max())).rsqrt()
        values, axes = torch.linalg.eigh(mean * scales * scales[:, None])
        self.whitening = scales[:, None] * axes * (values.clamp(min=0) + 1e-7 * values[-1]).rsqrt()
        given_information = sum(map(self._information, candidates.labelled), torch.zeros_like(mean))
        self.given_information = self.whitening.T @ given_information @ self.whitening

    def draw(self, budget: float, seed: int | None) -> Tensor:
        wider = SHORTLIST_RATIO * budget
        if self.cost is None:
            wider = max(budget, min(wider, len(self.shortlists)))
        shortlist = self.shortlists.draw(wider, seed)
        if len(shortlist) == 0:
            return shortlist
        blocks = self._leading_rows(self.frames[shortlist])
        cost = None if self.cost is None else self.cost[shortlist]
        return shortlist[choose_blocks(blocks, self.given_information, budget, cost)]

    def _leading_rows(self, frames: Pool) -> Tensor:
        """``[frames, rows, d]``: each frame's leading whitened directions, padded with zeros."""
        width = len(self.whitening)
        affordable = max(MAX_KEPT_NUMBERS // (len(frames) * width), MIN_KEPT_ROWS)
        count = min(affordable, width, 3 * int(frames.atom_counts.max()) + 1)
        blocks = self.whitening.new_zeros(len(frames), count, width)
        for block, design in zip(blocks, self._design_rows(frames), strict=True):
            rows = design @ self.whitening
            if len(rows) > width:
                rows = torch.linalg.qr(rows, mode="r").R
            if len(rows) > count:
                rows = torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -count:].T @ rows
            block[: len(rows)] = rows
        return blocks

    def _information(self, frames: Pool) -> Tensor:
        designs = self._design_rows(frames)
        first = next(designs)
        information = first.T @ first
        for rows in designs:
            information.addmm_(rows.T, rows)
        return information

    def _design_rows(self, frames: Pool) -> Iterator[Tensor]:
        """For each frame, its energy row above its force rows."""
        assert self.describer.gradients is not None
        for run in runs_of(frames.atom_counts, 512):
            means = self.describer.rows(frames[run], "mean", self.device)
            gradients = self.describer.gradients(frames[run], self.device)
            by_frame = gradients.split(frames.atom_counts[run].tolist())
            for mean, slopes in zip(means, by_frame, strict=True):
                force_rows = slopes.flatten(0, 1) / (3 * len(slopes)) ** 0.5
                yield torch.cat([ENERGY_WEIGHT * mean[None], force_rows])


def choose_blocks(blocks: Tensor, given: Tensor, budget: float, cost: Tensor | None) -> Tensor:
    """Each pick lowers the trace of the inverse information most, for its cost.

    Args:
        blocks: ``[candidates, rows, d]``, whitened, so that the prior is worth one average frame.
        given: ``[d, d]`` information that is there already.
        budget: A number of picks if there is no ``cost``.
        cost: ``[candidates]``.
    """
    counts = np.full(len(blocks), blocks.shape[1])
    process = SiteProcess(blocks.flatten(0, 1), counts, torch.ones_like(given[0]), given)
    dpp = BlockDPP([process], [1.0], len(blocks))
    price = np.ones(len(blocks)) if cost is None else cost.cpu().numpy()
    is_open, picks = np.ones(len(blocks), dtype=bool), []
    while (allowed := is_open & (price <= budget)).any():
        picks.append(dpp.pick(allowed, price))
        is_open[picks[-1]] = False
        budget -= price[picks[-1]]
    return torch.tensor(picks, dtype=torch.long, device=blocks.device)
