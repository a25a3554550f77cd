"""The radial basis: polynomials in a coordinate that falls from one to zero at the cutoff."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

COMMON_KNEE = 0.6  # where the coordinate falls fastest, as a share of the cutoff
BOND_KNEE = 0.9  # the same, as a share of the geometric mean of the bond length and the cutoff


class Coordinate(Protocol):
    def __call__(self, lengths: Tensor, centres: Tensor, neighbours: Tensor) -> Tensor:
        """Lengths may be complex. The two species broadcast to their shape."""


@dataclass(frozen=True)
class CommonCoordinate:
    """The same for every bond."""

    cutoff: float

    def __call__(self, lengths: Tensor, centres: Tensor, neighbours: Tensor) -> Tensor:
        scaled, end = lengths / self.cutoff, 1 / (1 + COMMON_KNEE**-4)
        falling = 1 / (1 + (scaled / COMMON_KNEE).square().square())
        return (falling - end) / (1 - end) * (scaled.real < 1)


@dataclass(frozen=True)
class BondCoordinate:
    """It falls sooner for a pair with a shorter bond, by the ``[elements]`` covalent radii."""

    cutoff: float
    radii: np.ndarray

    def __call__(self, lengths: Tensor, centres: Tensor, neighbours: Tensor) -> Tensor:
        radii = lengths.real.new_tensor(self.radii)
        knees = BOND_KNEE * ((radii[centres] + radii[neighbours]) * self.cutoff).sqrt()
        end = _falling(self.cutoff / knees)
        return (_falling(lengths / knees) - end) / (1 - end) * (lengths.real < self.cutoff)


def _falling(scaled: Tensor) -> Tensor:
    """Flat within the core, and then slow to vanish, which leaves some resolution far out."""
    square = scaled * scaled
    return 1 / (1 + 3 * square * square / (2 + square))


def radial_basis(t: Tensor, count: int) -> Tensor:
    """``[count, ...]``: t² times Jacobi polynomials, so value and slope vanish at the cutoff."""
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
