"""Linear least squares, accumulated block by block in a triangular factor."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import lapack, solve_banded
from torch import Tensor

from torchdpp.numerics.checks import real_number
from torchdpp.numerics.scaling import add_gram, symmetric
from torchdpp.numerics.triangles import gram_of, reduced, root_of

WAITING_ROWS = 1024  # Fewer rows at a time would be folded in more slowly.


class LeastSquares:
    """Minimises ``|A w - y|`` in memory that does not grow with the rows.

    Args:
        prior: ``[d]``: the expected size of each column's contribution, relative to the others'.
            The ridge leaves columns with an infinite prior alone.

    Example:
        >>> fit = LeastSquares(torch.ones(1))
        >>> fit.add(torch.tensor([[1.0], [2.0]]), torch.tensor([2.0, 4.0]))
        >>> round(fit.solve(ridge=0.0).item(), 9)
        2.0
    """

    def __init__(self, prior: Tensor) -> None:
        self.prior = prior.double()
        self._factor = self.prior.new_zeros(0, len(prior) + 1)
        self._waiting: list[Tensor] = []
        self._to_square: list[Tensor] = []
        self._squares: Tensor | None = None  # the upper triangle of their Gram matrix
        self.rows = 0
        self.ridge = 0.0

    def add(self, design: Tensor, targets: Tensor) -> None:
        """Add ``[n, d]`` rows and their ``[n]`` targets, both weighted already."""
        self.merge(torch.column_stack([design.double(), targets.double()]), len(design))

    def add_squared(self, design: Tensor, targets: Tensor) -> None:
        """As ``add``, by the normal equations, which take a third of the time.

        They lose the directions whose singular values are below about a millionth of the largest,
        so they suit a fit whose ridge would suppress those anyway.
        """
        self._to_square.append(torch.column_stack([design.double(), targets.double()]))
        self.rows, width = self.rows + len(design), len(self.prior) + 1
        if self._squares is None:
            if sum(map(len, self._to_square)) <= width:  # So few rows are their own factor.
                return
            self._squares = self.prior.new_zeros(width, width)
        while self._to_square:
            add_gram(self._squares, self._to_square.pop())

    def merge(self, factor: Tensor, rows: int) -> None:
        """Add another problem, given by its ``factor()`` and ``rows``."""
        self._waiting.append(factor.to(self.prior))
        self.rows += rows
        if sum(map(len, self._waiting)) > WAITING_ROWS:
            self._fold_in()

    def factor(self) -> Tensor:
        """At most ``d + 1`` rows with the same Gram matrix as ``[A, y]``."""
        if self._squares is not None:
            self._waiting, self._squares = [root_of(self._squares), *self._waiting], None
        return self._fold_in()

    def gram(self) -> Tensor:
        """``[d + 1, d + 1]``: the normal equations, with the targets as the last column."""
        gram = gram_of(self._fold_in())
        return gram if self._squares is None else gram + symmetric(self._squares)

    def loss(self, coefficients: Tensor) -> Tensor:
        """``|A w - y|^2`` for ``[d]`` coefficients."""
        table = self.factor()
        return (table[:, :-1] @ coefficients - table[:, -1]).square().sum()

    def solve(self, ridge: float | None = None) -> Tensor:
        """``[d]`` coefficients. The ridge that was used is left in ``self.ridge``.

        Args:
            ridge: Zero gives plain least squares, of least norm where that is not unique. The
                default takes the ridge of highest marginal likelihood on the rows themselves.
        """
        free, fixed, rest, targets = self._columns()
        span, values, right = _independent_part(fixed)
        design, wanted = _outside(span, rest), targets - span @ (span.T @ targets)
        weights = torch.zeros_like(self.prior)
        self.ridge = 0.0 if ridge is None else real_number("ridge", ridge, zero=True)
        norms = design.norm(dim=0)
        if len(norms) and norms.max() > 1e-12 * rest.norm(dim=0).max():
            if ridge == 0:
                floor = 1e-14 * float(rest.norm() / design.norm())
                host = torch.linalg.lstsq(
                    design.cpu(), wanted.cpu()[:, None], floor, driver="gelsd"
                )
                weights[~free] = host.solution[:, 0].to(weights)
            else:
                scales = self._scales(design)
                design *= scales
                if ridge is None:
                    self.ridge = _likeliest_ridge(design, wanted, self.rows - len(values))
                weights[~free] = scales * _ridge_solution(design, wanted, self.ridge)
        weights[free] = right.T @ (span.T @ (targets - rest @ weights[~free]) / values)
        return weights

    def cross_validated_ridge(self, folds: Sequence["LeastSquares"]) -> float | None:
        """The ridge at which fits without each fold predict that fold best.

        Marginal likelihood takes every row for independent, and the forces of one frame are not,
        so it chooses a ridge that is too small to keep a fit sane outside its frames.

        Args:
            folds: Problems that together make up this one.

        Returns:
            ``None`` if fewer than two folds have rows, or if nothing is penalised.
        """
        tables = [fold.factor() for fold in folds if fold.rows]
        free, fixed, rest, targets = self._columns()
        span, values, right = _independent_part(fixed)
        design = _outside(span, rest)
        if len(tables) < 2 or not design.any():
            return None
        # The free columns keep what the whole problem gives them, since a fold may lack an element.
        explained = right.T @ (span.T @ torch.column_stack([rest, targets]) / values[:, None])
        scales = torch.cat([self._scales(design), design.new_ones(1)])
        is_free, grams = torch.nn.functional.pad(free, (0, 1)), []
        del rest, design
        for table in tables:
            residual = table[:, ~is_free].addmm_(table[:, is_free], explained, alpha=-1)
            grams.append(gram_of(residual.mul_(scales)))
        return _best_held_out_ridge(grams)

    def covariance_root(self) -> Tensor:
        """``[d, n]``: R such that ``R @ R.T`` is the coefficients' posterior covariance.

        It is in units of the labels' variance, under the ridge of the last ``solve``. Columns
        with an infinite prior are integrated out, and get rows of zeros.
        """
        if self.ridge == 0:
            raise ValueError("The covariance needs a solution with a ridge above zero.")
        free, fixed, rest, _ = self._columns()
        span = _independent_part(fixed)[0]
        design = _outside(span, rest)
        scales = self._scales(design)
        triangle = reduced(torch.full_like(scales, self.ridge**0.5).diag(), design * scales)
        root = design.new_zeros(len(free), len(scales))
        root[~free] = scales[:, None] * torch.linalg.solve_triangular(
            triangle, torch.ones_like(scales).diag(), upper=True
        )
        return root

    def _fold_in(self) -> Tensor:
        """The factor of all rows that have not been squared."""
        if self._waiting or self._to_square:
            self._factor = reduced(self._factor, *self._waiting, *self._to_square)
            self._waiting, self._to_square = [], []
        return self._factor

    def _columns(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Which columns the ridge leaves alone, those columns, the others, and the targets."""
        if self.rows == 0:
            raise ValueError("There are no rows to fit.")
        table, free = self.factor(), self.prior.isinf()
        return free, table[:, :-1][:, free], table[:, :-1][:, ~free], table[:, -1]

    def _scales(self, design: Tensor) -> Tensor:
        """The expected size of each penalised coefficient. The ridge acts on their ratios to it."""
        norms = design.norm(dim=0)
        return self.prior[~self.prior.isinf()] / norms.clamp(min=1e-6 * float(norms.max()))


def ridge_path(gram: Tensor, ridges: Tensor) -> Tensor:
    """``[d, ridges]``: the solution under each ridge, for a ``gram()`` whose columns are scaled.

    A rotation makes the equations tridiagonal, in a fifth of the time that would make them
    diagonal. With the targets put first, it also leaves them a right side of one number.
    """
    turned = gram.detach().roll((1, 1), (0, 1)).cpu().numpy().T
    room = int(lapack.dsytrd_lwork(len(turned))[0])
    packed, diagonal, beside, factors, _ = lapack.dsytrd(turned, 1, room, overwrite_a=True)
    right_side = np.zeros(len(beside))
    right_side[0], beside[0] = beside[0], 0.0
    rounding = 1e-15 * max(diagonal[1:].max(), 1e-280)
    solutions = [
        solve_banded((1, 1), [beside, diagonal[1:] + ridge, np.roll(beside, -1)], right_side)
        for ridge in ridges.clamp(min=rounding).tolist()
    ]
    solved = lapack.dormqr("L", "N", packed[1:, :-1], factors, np.array(solutions).T, room)[0]
    return torch.from_numpy(solved).to(gram)


def _outside(span: Tensor, columns: Tensor) -> Tensor:
    """What the orthonormal ``span`` leaves of the columns."""
    return torch.addmm(columns, span, span.T @ columns, alpha=-1)


def _independent_part(columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The singular value decomposition, cut to the numerical rank."""
    left, values, right = torch.linalg.svd(columns, full_matrices=False)
    rank = int((values > 1e-10 * values[:1]).sum())
    return left[:, :rank], values[:rank], right[:rank]


def _likeliest_ridge(design: Tensor, targets: Tensor, freedom: int) -> float:
    """The Gram matrix is accurate enough to choose the ridge, though not to solve."""
    wide = len(design) <= design.shape[1]
    values, vectors = torch.linalg.eigh(design @ design.T if wide else design.T @ design)
    values = values.clamp(min=1e-16 * float(values[-1]))
    ridges = values[-1] * torch.logspace(-13, 0, 53, dtype=values.dtype, device=values.device)
    kept = ridges[:, None] / (values + ridges[:, None])
    if wide:
        misfit = kept @ (targets @ vectors).square()
    else:
        solutions = vectors @ (targets @ design @ vectors / (values + ridges[:, None])).T
        misfit = (design @ solutions - targets[:, None]).square().sum(dim=0)
        misfit += ridges * solutions.square().sum(dim=0)
    scores = freedom * misfit.clamp(min=1e-300).log() - kept.log().sum(dim=1)
    return float(ridges[scores.argmin()])


def _best_held_out_ridge(grams: list[Tensor]) -> float:
    """Each Gram matrix has its fold's targets as the last column."""
    whole = sum(grams[1:], start=grams[0])
    largest = whole.diagonal()[:-1].sum()
    ridges = largest * torch.logspace(-13, -1, 37, dtype=whole.dtype, device=whole.device)
    misfit = torch.zeros_like(ridges)
    for held_out in grams:
        solutions = ridge_path(whole - held_out, ridges)
        with_target = torch.cat([solutions, -torch.ones_like(ridges)[None]])
        misfit += (with_target * (held_out @ with_target)).sum(dim=0)
    return float(ridges[misfit.argmin()])


def _ridge_solution(design: Tensor, targets: Tensor, ridge: float) -> Tensor:
    rows, width = design.shape
    damping = ridge**0.5 * torch.eye(min(rows, width), dtype=design.dtype, device=design.device)
    if rows < width:
        basis, triangle = torch.linalg.qr(torch.cat([design.T, damping]))
        dual = torch.linalg.solve_triangular(triangle.T, targets[:, None], upper=False)
        return basis[:width] @ dual[:, 0]
    table = torch.cat([design, targets[:, None]], dim=1)
    triangle = reduced(torch.nn.functional.pad(damping, (0, 1, 0, 1)), table)[:width]
    return torch.linalg.solve_triangular(triangle[:, :-1], triangle[:, -1:], upper=True)[:, 0]
