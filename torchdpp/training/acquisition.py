"""Which of a trajectory's frames to label next."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.least_squares import LeastSquares
from torchdpp.numerics.seeds import generator
from torchdpp.selectors.dispatch import as_selector
from torchdpp.structures.graphs import to_batch
from torchdpp.structures.pool import Pool
from torchdpp.training.curation import select_frames

UNCERTAINTIES = ("grade", "variance", "committee")
MEMBERS = 5


@torch.no_grad()
def acquire(
    method: Any, candidates: Pool, labelled: Pool, model: Any, count: int, seed: int
) -> np.ndarray:
    """Indices into ``candidates``. A selector is conditioned on ``labelled`` if it can be."""
    if method not in UNCERTAINTIES:
        selector = as_selector(method)
        given = labelled if "given" in selector.uses else None
        return select_frames(
            candidates, count, selector, seed, descriptor=model, given=given, level="sites"
        ).numpy()
    if method == "grade":
        scores = np.array([atoms.info["extrapolation_grade"] for atoms in candidates])
    else:
        designs = [model.design(to_batch(atoms, model.cutoff)) for atoms in labelled]
        prior = model.ace.smoothness_prior()
        spread = (
            _posterior(designs, prior) if method == "variance" else _committee(designs, prior, seed)
        )
        slopes = (
            model.ace.gradients(to_batch(atoms, model.cutoff, labels=False))[0]
            for atoms in candidates
        )
        scores = np.array(
            [float((rows @ spread).square().sum(dim=(1, 2)).max()) for rows in slopes]
        )
    return np.argsort(-scores, kind="stable")[:count]


def _fit(designs: list[tuple[Tensor, Tensor]], prior: Tensor) -> LeastSquares:
    problem = LeastSquares(prior)
    for design, targets in designs:
        problem.add(design, targets)
    return problem


def _posterior(designs: list[tuple[Tensor, Tensor]], prior: Tensor) -> Tensor:
    """A square root of the coefficients' covariance in Bayesian linear regression."""
    problem = _fit(designs, prior)
    problem.solve()
    design = problem.factor()[:, :-1]
    norms = design.norm(dim=0)
    penalty = problem.ridge**0.5 * norms.clamp(min=1e-6 * float(norms.max())) / prior.clamp(max=1e3)
    return torch.linalg.inv(torch.linalg.qr(torch.cat([design, penalty.diag()]), mode="r").R)


def _committee(designs: list[tuple[Tensor, Tensor]], prior: Tensor, seed: int) -> Tensor:
    """How fits to resampled frames differ from their mean, as columns."""
    draws = generator(seed).integers(len(designs), size=(MEMBERS, len(designs)))
    members = torch.stack(
        [_fit([designs[at] for at in draw], prior).solve() for draw in draws], dim=1
    )
    return members - members.mean(dim=1, keepdim=True)
