"""How far a linear model's coefficients are in doubt. Each answer is a root of their covariance."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchdpp import LeastSquares

COMMITTEE_SIZE = 5


def posterior_spread(frames: Sequence[LeastSquares], prior: Tensor) -> Tensor:
    """From Bayesian linear regression. ``frames`` has the problem of each training frame."""
    whole = _merged(frames, prior)
    whole.solve()
    return whole.covariance_root()


def committee_spread(frames: Sequence[LeastSquares], prior: Tensor, seed: int) -> Tensor:
    """How fits to resampled frames differ from their mean, as columns."""
    samples = np.random.default_rng(seed).integers(len(frames), size=(COMMITTEE_SIZE, len(frames)))
    solutions = [_merged((frames[at] for at in sample), prior).solve() for sample in samples]
    members = torch.stack(solutions, dim=1)
    return members - members.mean(dim=1, keepdim=True)


def _merged(frames: Iterable[LeastSquares], prior: Tensor) -> LeastSquares:
    whole = LeastSquares(prior)
    for frame in frames:
        whole.merge(frame.factor(), frame.rows)
    return whole
