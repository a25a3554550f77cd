"""The MaxVol algorithm."""

import warnings
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.checks import real_number
from torchdpp.numerics.factorise import Factors, factorise
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import column_peaks
from torchdpp.numerics.seeds import Generator, on_device
from torchdpp.selectors.base import Selector
from torchdpp.selectors.greedy import Greedy
from torchdpp.selectors.machinery.sequential import choose_greedily
from torchdpp.selectors.machinery.task import Draw, Task
from torchdpp.selectors.machinery.variance import LinearVariance
from torchdpp.warning_classes import ApproximationWarning

MAX_ROUNDS = 1000
WORKING_ROWS = 384


class MaxVol(Selector):
    """Rows of locally largest volume: no swap for another row gains more than ``tolerance``.

    Below the rank it works on the k leading singular vectors. Above it, and with ``given``, rows
    are added one by one, each the one that enlarges the volume most.
    """

    uses = frozenset({"given"})
    deterministic = True

    def __init__(self, tolerance: float = 1.01) -> None:
        super().__init__()
        self.tolerance = real_number("tolerance", tolerance)
        if tolerance <= 1:
            raise ValueError(f"tolerance must be above 1, not {tolerance}.")

    def prepare(self, task: Task) -> Draw:
        if task.given is not None:
            return Greedy("D", 1e-8).prepare(task)
        rows = task.rows

        @cache
        def factors() -> Factors:
            return factorise(rows)

        @cache
        def square() -> tuple[Tensor, Tensor]:
            """A basis of the range, and its MaxVol rows."""
            if rows.size >= rows.width:
                # Any basis gives the same answer, so at full rank the features themselves serve.
                matrix = rows.dense() / column_peaks(rows)
                if (chosen := dominant_rows(matrix, self.tolerance, 1e-7)) is not None:
                    return matrix, chosen
            matrix = factors().basis.rows.dense()
            return matrix, _dominant(matrix, self.tolerance)

        def draw(budget: float, rng: Generator) -> Tensor:
            k = int(budget)
            if k < rows.width and k < len(factors().values):
                return _dominant(factors().basis.rows.dense()[:, :k], self.tolerance)
            matrix, chosen = square()
            if k <= len(chosen):
                return chosen[:k]
            # In these coordinates the chosen rows are the identity: a unit prior stands for them.
            coefficients = torch.linalg.solve(matrix[chosen], matrix, left=False).contiguous()
            model = LinearVariance(Rows.of(coefficients), 1.0, None, integrated=False)
            return torch.cat([chosen, choose_greedily(model, k - len(chosen), None, taken=chosen)])

        return draw


def _dominant(basis: Tensor, tolerance: float) -> Tensor:
    chosen = dominant_rows(basis, tolerance, 0.0) if basis.shape[1] else None
    return basis.new_zeros(0, dtype=torch.long) if chosen is None else chosen


def dominant_rows(matrix: Tensor, tolerance: float, least_pivot: float) -> Tensor | None:
    """Rows in terms of which no row has a coefficient above ``tolerance``.

    Returns:
        ``None`` if a pivot of the first LU factorisation is not above ``least_pivot``.
    """
    size, rank = matrix.shape
    packed, swaps, _ = torch.linalg.lu_factor_ex(matrix)
    if not packed.diagonal().abs().min() > least_pivot:
        return None
    host_order = np.arange(size)
    for at, other in enumerate(swaps.tolist()):
        host_order[[at, other - 1]] = host_order[[other - 1, at]]
    order = on_device(host_order, matrix.device)
    # Row i gives order[rank + i] in terms of the first rank rows of the order.
    coefficients = torch.linalg.solve_triangular(
        packed[:rank], packed[rank:], upper=False, left=False, unitriangular=True
    ).contiguous()
    for _ in range(MAX_ROUNDS):
        peaks = torch.maximum(coefficients.amax(dim=1), -coefficients.amin(dim=1))
        count = min(int((peaks > tolerance).sum()), WORKING_ROWS)
        if count == 0:
            break
        working = peaks.topk(count).indices
        change, columns, moves = _swap(coefficients[working].cpu().numpy(), tolerance)
        at_columns, sources = on_device(columns, order.device), on_device(moves, order.device)
        places = torch.cat([torch.arange(rank, device=order.device), rank + working])
        order[places] = order[places[sources]]
        swapped = on_device(change, order.device)
        coefficients.addmm_(coefficients[:, at_columns], swapped[count:])
        coefficients[working] = swapped[:count]
    else:
        warnings.warn(
            "MaxVol stopped before it reached its tolerance.", ApproximationWarning, stacklevel=2
        )
    return order[:rank]


def _swap(block: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Swap within a block of rows until none of its coefficients is above the tolerance.

    Returns:
        The new block above a matrix E, columns S such that any other row c becomes
        ``c + c[S] @ E``, and the permutation of the basis rows followed by the block's.
    """
    count, rank = block.shape
    most = min(rank, 64)
    table = torch.from_numpy(np.concatenate([block, np.zeros((most, rank))]))
    values, moves = table.numpy(), np.arange(rank + count)
    columns: list[int] = []
    while len(columns) < most:
        highest, lowest = values[:count].argmax(), values[:count].argmin()
        at = highest if values.flat[highest] >= -values.flat[lowest] else lowest
        row, column = divmod(int(at), rank)
        if abs(pivot := values[row, column]) <= tolerance:
            break
        if column not in columns:
            values[count + len(columns), column] = 1
            columns.append(column)
        step = values[row] / pivot
        step[column] -= 1 / pivot
        values[row] = 0
        values[row, column] = 1  # the row that leaves the basis takes this place
        used = table[: count + len(columns)]
        used.addr_(used[:, column].clone(), torch.from_numpy(step), alpha=-1)
        moves[[column, rank + row]] = moves[[rank + row, column]]
    values[count + np.arange(len(columns)), columns] -= 1
    return values[: count + len(columns)], np.array(columns), moves
