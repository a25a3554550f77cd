"""More weight for the stress of the calmest frames, where that pays (docs/maths.md).

Elastic constants rest on the small stresses of nearly perfect cells, which least squares gives up
for the large forces of hot ones. A fixed weight would fit the noise in a DFT code's stress, so the
weight is the one at which each calm frame is best predicted from the others.
"""

import torch
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp import LeastSquares

MOST_FRAMES = 12
FULL_WEIGHT_FRAMES = 3  # About so many of the calmest count in full, and the others far less.
LEAST_GAIN = (
    4.0  # Their held-out squared error must fall by this factor, which noise does not give.
)
MOST_LOSS = 1.5  # The squared error of all labels together may rise by this factor.
VOIGT = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]

# How far a frame is from rest, in (eV/Å^3)^2, and [6, d + 1]: its stress by each coefficient,
# with the label as a last column.
CalmFrame = tuple[float, Tensor]


def calmest(frames: list[CalmFrame]) -> list[CalmFrame]:
    return sorted(frames, key=lambda frame: frame[0])[:MOST_FRAMES]


def calm_frames_of(
    batch: Batch, rows: Tensor, baseline: Tensor | None, others: list[CalmFrame]
) -> list[CalmFrame]:
    """The calmest of the batch and the ``others``.

    ``rows`` has each frame's stress by each coefficient. ``baseline`` is one that is not fitted.
    """
    volumes = batch.cell.det().abs()
    squares = torch.segment_reduce(batch.forces.square().mean(dim=1), "mean", lengths=batch.atoms)
    # A force over the area of an atom is a stress.
    unrest = squares * (batch.atoms / volumes) ** (4 / 3) + batch.stress.square().mean(dim=(1, 2))
    limit = others[-1][0] if len(others) == MOST_FRAMES else torch.inf
    counts = batch.has_stress & batch.pbc.all(dim=1) & ~batch.padding & (unrest < limit)
    if not counts.any():
        return others
    labels = batch.stress if baseline is None else batch.stress - baseline
    tables = torch.cat([rows, labels[..., None]], dim=3)[:, *VOIGT].double().cpu()
    return calmest(
        others + [(float(unrest[at]), tables[at]) for at in counts.nonzero()[:, 0].tolist()]
    )


def with_calm_stresses(fit: LeastSquares, solution: Tensor, frames: list[CalmFrame]) -> Tensor:
    """``[d]``: the ``solution`` of ``fit``, as it is once these frames' stress counts for more."""
    if len(frames) < MOST_FRAMES or fit.ridge == 0:
        return solution
    unrest = solution.new_tensor([frame[0] for frame in frames])
    scale = unrest[FULL_WEIGHT_FRAMES - 1].clamp(min=1e-12)
    weights = (scale / (scale + unrest)) ** 6
    tables = torch.stack([frame[1] for frame in frames]).to(solution)
    table = (tables * weights.sqrt()[:, None, None]).flatten(0, 1)
    errors = table[:, -1] - table[:, :-1] @ solution
    root, others = fit.covariance_root(), fit.factor()
    spread = table[:, :-1] @ root
    kernel = spread @ spread.T
    loss = fit.loss(solution)

    best, least = torch.zeros_like(errors), errors.square().sum() / LEAST_GAIN
    for noise in kernel.diagonal().mean() * torch.logspace(2, -4, 25):
        inverse = torch.linalg.inv(kernel + torch.diag(noise.expand(len(kernel))))
        duals = inverse @ errors
        if loss + duals @ kernel @ duals > MOST_LOSS * loss:
            break
        # The error on each frame's six components, of the fit that gives that frame no more weight.
        blocks = inverse.view(len(frames), 6, len(frames), 6).diagonal(dim1=0, dim2=2)
        held_out = torch.linalg.solve(blocks.permute(2, 0, 1), duals.view(-1, 6))
        score = held_out.square().sum()
        if score < least:
            best, least = duals, score

    change, is_free = root @ (spread.T @ best), fit.prior.isinf()
    # The reference energies take up what the change does to the mean energy.
    change[is_free] = -torch.linalg.pinv(others[:, :-1][:, is_free]) @ (others[:, :-1] @ change)
    return solution + change
