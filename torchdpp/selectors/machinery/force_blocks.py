"""Greedy I-optimality where each candidate brings a block of rows: a frame's forces."""

import numpy as np
import torch
from torch import Tensor

from torchdpp.selectors.machinery.sequential import choose_greedily
from torchdpp.selectors.machinery.variance import inverse_root

PRIOR = 1.0  # The prior is worth this many average frames.


def choose_blocks(blocks: Tensor, given: Tensor, budget: float, cost: Tensor | None) -> Tensor:
    """Each pick lowers the trace of the inverse information most, for its cost.

    Args:
        blocks: ``[candidates, rows, d]``, whitened.
        given: ``[d, d]`` information that is there already.
        budget: A number of picks if there is no ``cost``.
        cost: ``[candidates]``.
    """
    return choose_greedily(BlockVariance(blocks, given), budget, cost, slack=0.7, length=16)


class BlockVariance:
    def __init__(self, blocks: Tensor, given: Tensor) -> None:
        information = given.clone()
        information.diagonal().add_(PRIOR)
        self.blocks, self.spread = blocks, blocks @ torch.linalg.inv(information)

    def gains(self) -> Tensor:
        return _gains(self.blocks, self.spread)

    def shortlist(self, candidates: Tensor) -> "BlockShortlist":
        return BlockShortlist(
            *torch.stack([self.blocks[candidates], self.spread[candidates]]).cpu()
        )

    def commit(self, picks: Tensor) -> None:
        for some in picks.split(max(256 // self.blocks.shape[1], 1)):
            _condition(self.blocks, self.spread, some)


class BlockShortlist:
    def __init__(self, blocks: Tensor, spread: Tensor) -> None:
        self.blocks, self.spread = blocks, spread

    def gains(self) -> np.ndarray:
        return _gains(self.blocks, self.spread).numpy()

    def take(self, at: int) -> None:
        _condition(self.blocks, self.spread, slice(at, at + 1))


def _gains(blocks: Tensor, spread: Tensor) -> Tensor:
    inner = spread @ blocks.mT
    inner.diagonal(dim1=1, dim2=2).add_(1)
    return (
        torch.linalg.solve_ex(inner, spread @ spread.mT).result.diagonal(dim1=1, dim2=2).sum(dim=1)
    )


def _condition(blocks: Tensor, spread: Tensor, picks: Tensor | slice) -> None:
    """``spread`` is the blocks times the coefficients' covariance, which the picks now narrow."""
    picked = spread[picks].flatten(0, 1)
    update = inverse_root(picked @ blocks[picks].flatten(0, 1).T, 1.0) @ picked
    spread.flatten(0, 1).addmm_(blocks.flatten(0, 1) @ update.T, update, alpha=-1)
