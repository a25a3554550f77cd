"""The radial and angular functions, each up to a constant factor, where no derivative is needed.

Leaving the factors out makes each step of a three-term recurrence one operation, done in place.
``radial.py`` and ``harmonics.py`` define the functions, and the factors follow from those.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchdpp.descriptors.ace.harmonics import spherical_harmonics
from torchdpp.descriptors.ace.radial import radial_basis


def unscaled_radial(t: Tensor, count: int) -> Tensor:
    """``[count, ...]``: see ``radial_basis``."""
    rows = t.new_empty(count, *t.shape)
    torch.mul(t, t, out=rows[0])
    # These are the monic Jacobi polynomials (0, 2), moved to the interval from zero to one.
    centres = [0.5 + 2 / ((2 * n + 2) * (2 * n + 4)) for n in range(count)]
    couplings = [(n * (n + 2) / (2 * n + 2)) ** 2 / ((2 * n + 2) ** 2 - 1) for n in range(count)]
    _recur(rows.unbind(), t, centres, couplings)
    return rows


def unscaled_harmonics(directions: Tensor, degree: int) -> Tensor:
    """``[(degree + 1)^2, ...]`` from ``[3, ...]`` unit vectors: see ``spherical_harmonics``."""
    x, y, z = directions
    rows = z.new_empty((degree + 1) ** 2, *z.shape)
    rows[0] = 1
    for m in range(degree + 1):
        if m == 1:
            rows[1], rows[3] = y, x
        elif m > 1:  # The parts of (x + iy)^m are the first and the last row of degree m.
            sine, cosine = rows[(m - 1) ** 2], rows[m**2 - 1]
            torch.mul(x, sine, out=rows[m**2]).addcmul_(y, cosine)
            torch.mul(x, cosine, out=rows[m**2 + 2 * m]).addcmul_(y, sine, value=-1)
        ells = range(m, degree + 1)
        both_signs = [rows[ell**2 + ell - m : ell**2 + ell + m + 1 : 2 * m or 1] for ell in ells]
        couplings = [(ell**2 - m**2) / (4 * ell**2 - 1) for ell in ells]
        _recur(both_signs, z, [0.0] * len(ells), couplings)
    return rows


@cache
def missing_factors(count: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """What the two must be multiplied by. No function vanishes where they are compared."""
    cpu = torch.device("cpu")
    t = torch.ones(1, dtype=torch.float64, device=cpu)
    radial = radial_basis(t, count) / unscaled_radial(t, count)
    x, y, z = direction = t.new_tensor([[0.01], [0.0003], [1.0]]) / 1.00010009**0.5
    angular = spherical_harmonics(x, y, z, degree) / unscaled_harmonics(direction, degree)
    return radial[:, 0].numpy(), angular[:, 0].numpy()


def _recur(rows: Sequence[Tensor], x: Tensor, centres: list[float], couplings: list[float]) -> None:
    """Fill the rows with multiples of ``p[n + 1] = (x - centre) p[n] - coupling p[n - 1]``."""
    scales = [1.0, 1.0]  # p[n] is scales[n] times its row.
    for n in range(len(rows) - 1):
        shifted = x - centres[n] if centres[n] else x
        if n == 0:
            torch.mul(shifted, rows[0], out=rows[1])
            continue
        scales.append(-couplings[n] * scales[n - 1])
        torch.addcmul(rows[n - 1], shifted, rows[n], value=scales[n] / scales[-1], out=rows[n + 1])
