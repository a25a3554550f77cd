"""The exact singular value decomposition of a tall matrix, and draws of rows by leverage."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.rows import BLOCK_ENTRIES, Rows
from torchdpp.numerics.scaling import add_gram, running_sum, symmetric
from torchdpp.numerics.seeds import generator, on_device

TABLE_ENTRIES = 2**23
RANK_TOLERANCE = 2e-14  # singular values below this share of the largest are rounding noise
SKETCH_RATIO = 3


class Basis:
    """``[items, rank]`` with orthonormal columns: stored, or else ``source @ right`` on demand.

    Given both, it is ``matrix @ right``, and that product replaces ``matrix`` when it is needed.
    """

    def __init__(self, source: Rows, matrix: Tensor | None = None, right: Tensor | None = None):
        self.source, self._matrix, self.right = source, matrix, right
        last = matrix if right is None else right
        assert last is not None
        self.width = last.shape[1]
        self.chunk = max(16, source.total * self.width // TABLE_ENTRIES)
        self._has_served_a_draw = False

    @property
    @torch.no_grad()
    def matrix(self) -> Tensor | None:
        if self._matrix is not None and self.right is not None:
            for span in self.source.slices():
                self._matrix[span, : self.width] = self._matrix[span] @ self.right
            self._matrix, self.right = self._matrix[:, : self.width], None
        return self._matrix

    @cached_property
    def rows(self) -> Rows:
        matrix, right = self.matrix, self.right
        if matrix is not None:
            return self.source.holding(matrix)
        assert right is not None
        return self.source.map(lambda block: block @ right, self.width)

    def for_draw(self, columns: np.ndarray) -> tuple["Basis", np.ndarray]:
        """A basis that has these columns, and their places in it.

        Most bases serve one draw, so for the first only the columns that it uses are multiplied.
        """
        is_first, self._has_served_a_draw = not self._has_served_a_draw, True
        is_narrow = 0 < len(columns) <= self.width / 2
        if self._matrix is None or self.right is None or not (is_first and is_narrow):
            return self, columns
        narrow = Basis(
            self.source, self._matrix @ self.right[:, on_device(columns, self.source.device)]
        )
        narrow.chunk = self.chunk  # A seed then gives the same rows either way.
        return narrow, np.arange(len(columns))

    def gather(self, items: Tensor, columns: Tensor) -> Tensor:
        """``[len(items), len(columns)]``, on every rank."""
        if self.matrix is None or not self.rows.alone:
            return self.rows.take(items).index_select(1, columns)
        if len(columns) == self.rows.width:
            return self.matrix.index_select(0, items)
        return self.matrix[items[:, None], columns]

    def draw(self, columns: Tensor, uniform: Tensor) -> Tensor:
        """For each of ``columns``, a row drawn with probability equal to its squared entry.

        Args:
            columns: ``[n]``.
            uniform: ``[3, n]`` in [0, 1): these pick the rank, the chunk, and the row within it.
        """
        if self.rows.alone:
            return self._draw_here(columns, uniform)
        owner = _invert(self._rank_totals[columns], uniform[0])
        mine = owner == self.rows.ranks.rank
        items = torch.zeros_like(columns)
        if self.rows.size:
            items[mine] = self._draw_here(columns[mine], uniform[:, mine]) + self.rows.offset
        return self.rows.ranks.sum(items)

    def _draw_here(self, columns: Tensor, uniform: Tensor) -> Tensor:
        table, totals = self._table
        chunks = len(table) // self.rows.width
        # Column c's cumulative shares lie in [c, c + 1], so one search serves all columns.
        found = torch.searchsorted(table, columns + uniform[1], right=True) - columns * chunks
        start = found.clamp_(0, chunks - 1) * self.chunk
        members = start[:, None] + torch.arange(self.chunk, device=totals.device)
        inside = members < self.rows.size
        mass = self._entries(members.clamp_(max=self.rows.size - 1), columns).square_() * inside
        return (start + _invert(running_sum(mass, 1), uniform[2])).clamp_(max=self.rows.size - 1)

    def _entries(self, members: Tensor, columns: Tensor) -> Tensor:
        if self.matrix is not None:
            return self.matrix[members, columns[:, None]]
        assert self.right is not None
        step = max(1, BLOCK_ENTRIES // (self.chunk * self.source.width))
        parts = []
        for some, their in zip(members.split(step), columns.split(step), strict=True):
            rows = self.source.read(some.flatten()).view(*some.shape, self.source.width)
            parts.append((rows @ self.right.T[their, :, None])[..., 0])
        return torch.cat(parts)

    @cached_property
    def _table(self) -> tuple[Tensor, Tensor]:
        """Each column's cumulative squared mass by chunks of rows, and its local total."""
        rows = self.rows
        table = rows.zeros(rows.width, max(1, -(-rows.size // self.chunk)))
        for span in rows.slices(self.chunk):
            squares = rows.read(span).square()
            missing = -len(squares) % self.chunk
            if missing:
                squares = torch.cat([squares, rows.zeros(missing, rows.width)])
            sums = squares.unflatten(0, (-1, self.chunk)).sum(1)
            first = span.start // self.chunk
            table[:, first : first + len(sums)] = sums.T
        table = running_sum(table, 1)
        totals = table[:, -1].clone()
        table /= totals.clamp(min=1e-300)[:, None]
        table += torch.arange(rows.width, device=rows.device)[:, None]
        return table.flatten(), totals

    @cached_property
    def _rank_totals(self) -> Tensor:
        return running_sum(self.rows.ranks.stack(self._table[1])).T


def _invert(cumulative: Tensor, uniform: Tensor) -> Tensor:
    """The category of each row of unnormalised cumulative masses that ``uniform`` falls in."""
    return (cumulative[:, :-1] <= uniform[:, None] * cumulative[:, -1:]).sum(1)


@dataclass(frozen=True)
class Factors:
    """``X = basis @ diag(values) @ right.T``, cut at the numerical rank."""

    basis: Basis
    values: Tensor
    right: Tensor


@torch.no_grad()
def factorise(rows: Rows, reference: float = 0.0) -> Factors:
    """Factorise by Cholesky QR, preconditioned with a sketch and checked (docs/maths.md).

    Args:
        rows: ``[items, d]``.
        reference: For rows that are a residual, the norm of what they were taken from. Noise is
            judged against it.
    """
    if rows.alone and rows.fits and rows.size <= 2 * SKETCH_RATIO * rows.width:
        left, values, right = torch.linalg.svd(rows.dense(), full_matrices=False)
        rank = numerical_rank(values, reference)
        return Factors(Basis(rows, left[:, :rank].contiguous()), values[:rank], right[:rank].T)

    eye = torch.eye(rows.width, dtype=torch.float64, device=rows.device)
    stored = eye.new_empty(rows.size, rows.width) if rows.fits else None
    for compress in (_sketch, _householder):
        source = rows if stored is None else _copied(rows, stored)
        small = compress(source)
        peak = small.abs().max().clamp(min=1e-280)
        # The shift keeps the preconditioner invertible, and lies below the rank tolerance.
        shift = 1e-15 * (small / peak).norm(dim=0).max().clamp(min=1.0)
        triangle = rows.ranks.first(stack_triangle(small / peak, shift * eye) * peak)
        gram = _preconditioned_gram(source, triangle, in_place=stored is not None)
        largest = rows.ranks.first(float(gram.abs().sum(1).max()))
        if largest < 1e3:  # or else the sketch has missed a direction
            break
    else:
        raise ValueError("features could not be factorised: they overflow float64.")

    correction = torch.linalg.cholesky(gram + 1e-14 * max(largest, 1.0) * eye, upper=True)
    left, values, right = map(rows.ranks.first, torch.linalg.svd(correction @ triangle))
    rank = numerical_rank(values, reference) if largest > 0 else 0
    rotation = torch.linalg.solve_triangular(correction, left[:, :rank], upper=True)
    if stored is None:
        basis = Basis(rows, right=torch.linalg.solve_triangular(triangle, rotation, upper=True))
    else:
        basis = Basis(rows, stored, rotation)
    return Factors(basis, values[:rank], right[:rank].T)


def numerical_rank(values: Tensor, reference: float = 0.0) -> int:
    """How many of the descending singular ``values`` stand above the noise."""
    return int((values > RANK_TOLERANCE * values[:1].clamp(min=reference)).sum())


def stack_triangle(*parts: Tensor) -> Tensor:
    """The R factor of the parts, one above the other."""
    return torch.linalg.qr(torch.cat(parts), mode="r").R


def _copied(rows: Rows, target: Tensor) -> Rows:
    """Rows may be computed as they are read, and this does that once for both passes."""
    for span, block in rows.blocks():
        target[span] = block
    return rows.holding(target)


def _sketch(rows: Rows) -> Tensor:
    """A sparse random embedding, which keeps all singular values to a small factor."""
    copies = 2 if rows.width > 256 else 4
    buckets = max(SKETCH_RATIO * rows.width // copies, 64)
    sketch = rows.zeros(copies, buckets, rows.width)
    rng = generator(0, rows.offset)
    for _, block in rows.blocks():
        for part in sketch:
            signs = rng.choice([-1.0, 1.0], len(block)) * rng.uniform(0.7, 1.3, len(block))
            target = on_device(rng.integers(buckets, size=len(block)), rows.device)
            part.index_add_(0, target, block * on_device(signs, rows.device)[:, None])
    return rows.ranks.sum(sketch.flatten(0, 1)) / copies**0.5


def _householder(rows: Rows) -> Tensor:
    triangle = rows.zeros(rows.width, rows.width)
    for _, block in rows.blocks():
        triangle = stack_triangle(triangle, block)
    return rows.ranks.stack(triangle).flatten(0, 1)


def _preconditioned_gram(rows: Rows, triangle: Tensor, in_place: bool) -> Tensor:
    gram = rows.zeros(rows.width, rows.width)
    for _, block in rows.blocks():
        out = block if in_place else None
        add_gram(
            gram, torch.linalg.solve_triangular(triangle, block, upper=True, left=False, out=out)
        )
    return symmetric(rows.ranks.sum(gram))
