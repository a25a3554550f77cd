"""The radial basis."""

import math

import torch
from torch import Tensor

KNEE = 0.6  # where the coordinate falls fastest, as a share of the cutoff


def radial_basis(scaled: Tensor, count: int) -> Tensor:
    """``[count, ...]`` functions of distance over cutoff. Value and slope vanish at one.

    They are Jacobi polynomials, times an envelope, in a coordinate that spends its resolution
    where bonds are.
    """
    end = 1 / (1 + KNEE**-4)
    t = (1 / (1 + (scaled / KNEE).square().square()) - end) / (1 - end) * (scaled.real < 1)
    rows = [math.sqrt(3) * t * t]
    x, before = 2 * t - 1, 0.0
    for n in range(count - 1):
        # The recurrence of the Jacobi polynomials (0, 2).
        s = 2 * n + 2
        step = 2 * (n + 1) * (n + 3) / ((s + 2) * math.sqrt((s + 1) * (s + 3)))
        row = (x - 4 / (s * (s + 2))) * rows[-1]
        rows.append((row - before * rows[-2] if n else row) / step)
        before = step
    return torch.stack(rows)
