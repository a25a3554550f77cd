import numpy as np
import torch

from tests.oracles import gaussian
from torchdpp import LeastSquares


def test_the_ridge_is_the_best_for_held_out_folds():
    design, prior = gaussian(60, 25), torch.linspace(1, 0.2, 25).double()
    targets = design @ (prior * gaussian(25, 1, seed=1)[:, 0]) + 2 * gaussian(60, 1, seed=2)[:, 0]
    parts, whole = torch.arange(60).split(20), LeastSquares(prior)
    whole.add(design, targets)
    folds = [LeastSquares(prior) for _ in parts]
    for fold, rows in zip(folds, parts, strict=True):
        fold.add(design[rows], targets[rows])
    scaled = design * prior / design.norm(dim=0)

    def held_out_error(ridge):
        total = 0.0
        for rows in parts:
            others = np.setdiff1d(range(60), rows)
            gram = scaled[others].T @ scaled[others] + ridge * torch.eye(25)
            solution = torch.linalg.solve(gram, scaled[others].T @ targets[others])
            total += float((scaled[rows] @ solution - targets[rows]).square().sum())
        return total

    best = min(map(held_out_error, np.logspace(-6, 2, 80)))
    assert held_out_error(whole.cross_validated_ridge(folds)) < 1.02 * best < held_out_error(0)
    assert whole.cross_validated_ridge([whole]) is None
