"""Triangular factors: a table of rows is kept as the few that have the same Gram matrix."""

import numpy as np
import torch
from scipy.linalg.lapack import dtpqrt
from torch import Tensor

from torchdpp.numerics.factorise import stack_triangle
from torchdpp.numerics.scaling import add_gram, symmetric

PANEL, BAND = 48, 512  # columns and rows that are worked on together


def reduced(*parts: Tensor) -> Tensor:
    """The parts one above the other, or their R factor if that has fewer rows.

    On the CPU, no work is spent on the zeros of a part that begins with a square triangle.
    """
    width, filled = parts[0].shape[1], [part for part in parts if len(part)] or [parts[0]]
    if sum(map(len, filled)) <= width:
        return filled[0] if len(filled) == 1 else torch.cat(filled)
    if parts[0].device.type != "cpu":
        return stack_triangle(*filled)
    triangles, rows = [], []
    for part in (part.detach().numpy() for part in filled):
        is_triangle = len(part) >= width and not any(part[n, :n].any() for n in range(width))
        triangles += [part[:width]] if is_triangle else []
        rows.append(part[width:] if is_triangle else part)
    # LAPACK wants its matrices by columns. It overwrites the factor, which is our own copy.
    factor = np.array(triangles.pop() if triangles else np.zeros((width, width)), order="F")
    for slanted, below in [*((width, part) for part in triangles), (0, np.concatenate(rows))]:
        if len(below):
            factor = dtpqrt(slanted, min(PANEL, width), factor, below, overwrite_a=True)[0]
    return torch.from_numpy(factor)


def gram_of(table: Tensor) -> Tensor:
    """``table.T @ table``. The zeros that begin the rows of a triangle cost no time."""
    gram = table.new_zeros(table.shape[1], table.shape[1])
    for band in table.split(BAND):
        first = int(band.any(dim=0).int().argmax())
        add_gram(gram[first:, first:], band[:, first:])
    return symmetric(gram)


def root_of(gram: Tensor) -> Tensor:
    """The Cholesky factor, from the upper triangle, which is overwritten.

    The diagonal is raised by as little as makes up for rounding. A column of zeros stays one.
    """
    diagonal = gram.diagonal().clone()
    for shift in (1e-15, 1e-14, 1e-13, 1e-12, 1e-10):
        gram.diagonal().copy_((diagonal * (1 + shift)).where(diagonal > 0, 1.0))
        root, failure = torch.linalg.cholesky_ex(gram.T)
        if not failure:
            return root.T.mul_(diagonal > 0)
    raise ValueError("The rows of the fit hold a number that is not finite, or is far too large.")
