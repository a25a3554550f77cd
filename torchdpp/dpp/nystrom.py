"""Features for a kernel whose matrix is too large to form."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchdpp.dpp.projection import accept_in_order
from torchdpp.numerics.devices import running_sum
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.seeds import generator, on_device
from torchdpp.warning_classes import ApproximationWarning

Kernel = Callable[[Tensor, Tensor], Tensor]
TOLERANCE = 1e-9  # share of the trace that may be left out without a warning


@torch.no_grad()
def nystrom_map(
    rows: Rows, kernel: Kernel, max_rank: int
) -> tuple[Callable[[Tensor], Tensor], int]:
    """A feature map and its width, from landmarks chosen by randomly pivoted Cholesky."""
    rng = generator(0)
    residuals = rows.collect(
        lambda block: torch.cat([kernel(part, part).diagonal() for part in block.split(64)])
    )
    trace = float(residuals.sum())
    landmarks, triangle = rows.zeros(0, rows.width), rows.zeros(0, 0)

    def features(block: Tensor) -> Tensor:
        cross = kernel(block, landmarks)
        return torch.linalg.solve_triangular(triangle, cross, upper=True, left=False)

    while len(landmarks) < max_rank and float(residuals.sum()) > TOLERANCE * trace:
        cumulative = running_sum(residuals)
        uniform = on_device(rng.random((2, 256)), rows.device)
        items = torch.searchsorted(cumulative[:-1], uniform[0] * cumulative[-1], right=True)
        proposed = rows.read(items)
        explained = features(proposed)
        among_proposed = kernel(proposed, proposed)
        bars = torch.maximum(residuals[items] * uniform[1], 1e-11 * among_proposed.diagonal())
        gram = (among_proposed - explained @ explained.T).cpu().numpy()
        accepted, corner = accept_in_order(gram, bars.cpu().numpy(), max_rank - len(landmarks))
        if len(accepted) == 0:
            break
        picks, old = on_device(accepted, rows.device), len(landmarks)
        landmarks = torch.cat([landmarks, proposed[picks]])
        triangle = torch.block_diag(triangle, on_device(corner, rows.device))
        triangle[:old, old:] = explained[picks].T
        last = torch.eye(len(landmarks), dtype=torch.float64, device=rows.device)[:, old:]
        last = torch.linalg.solve_triangular(triangle, last, upper=True)
        for span, block in rows.blocks():
            residuals[span] -= (kernel(block, landmarks) @ last).square().sum(dim=1)
        residuals.clamp_(min=0)
    missed = float(residuals.sum())
    if missed > 10 * TOLERANCE * trace:
        warnings.warn(
            f"The kernel is approximated at rank {len(landmarks)}, which leaves out "
            f"{missed / trace:.2g} of its trace. Raise max_rank for a closer one.",
            ApproximationWarning,
            stacklevel=5,
        )
    if len(landmarks) == 0:
        return lambda block: block[:, :1] * 0, 1
    return features, len(landmarks)
