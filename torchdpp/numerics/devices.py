"""What keeps an answer the same whatever torch has been set to do for a user's network."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspends autocast, which would take float32 products in half precision. It also decorates."""
    with ExitStack() as stack:
        for kind in ("cpu", "cuda", "xpu"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def running_sum(values: Tensor, dim: int = 0) -> Tensor:
    """``cumsum`` of real numbers, which CUDA may refuse under deterministic algorithms."""
    if torch.are_deterministic_algorithms_enabled():
        return values.cpu().cumsum(dim).to(values.device)
    return values.cumsum(dim)
