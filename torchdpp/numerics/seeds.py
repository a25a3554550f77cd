"""Random numbers. They are drawn on the host, so that a seed means the same on every device."""

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.checks import whole_number

Generator = np.random.Generator


def generator(seed: int | None, *stream: int) -> Generator:
    """A private generator. ``stream`` tells uses of one seed apart; ``None`` is fresh entropy."""
    return np.random.default_rng(None if seed is None else [whole_number("seed", seed), *stream])


def child_seed(rng: Generator) -> int:
    return int(rng.integers(2**31))


def on_device(values: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(values).to(device)


def uniform_subset(total: int, count: int, rng: Generator, device: torch.device) -> Tensor:
    """``count`` distinct numbers below ``total``, in random order."""
    return on_device(rng.choice(total, count, replace=False).astype(np.int64), device)


def skip_over(ranks: Tensor, taken: Tensor) -> Tensor:
    """Turn positions among the rows that are not ``taken`` into row numbers."""
    gaps = taken.sort().values - torch.arange(len(taken), device=taken.device)
    return ranks + torch.searchsorted(gaps, ranks, right=True)


def fill_uniformly(taken: Tensor, total: int, count: int, rng: Generator) -> Tensor:
    """Extend ``taken`` to ``count`` distinct rows with a uniform draw from the others."""
    if count == len(taken):
        return taken
    ranks = uniform_subset(total - len(taken), count - len(taken), rng, taken.device)
    return torch.cat([taken, skip_over(ranks, taken)])
