import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from tests.oracles import gaussian, graded
from torchdpp import LeastSquares


def fitted(A, y, prior=None):
    problem = LeastSquares(torch.ones(A.shape[1]) if prior is None else prior)
    for rows, targets in zip(A.split(300), y.split(300), strict=True):
        problem.add(rows, targets)
    return problem


@pytest.mark.parametrize("rows", [5, 3000])
def test_plain_solution_is_numpys(rows):
    A, y = gaussian(rows, 12), gaussian(rows, 1, seed=1)[:, 0]
    assert_close(fitted(A, y).solve(0.0).numpy(), np.linalg.lstsq(A.numpy(), y.numpy())[0])


def test_stable_where_the_normal_equations_are_not():
    A, weights = graded(2000, 20, 11), gaussian(20, 1, seed=3)[:, 0]
    assert_close(fitted(A, A @ weights).solve(0.0), weights, atol=1e-3, rtol=0)


@pytest.mark.parametrize("rows", [6, 2000])
def test_ridge_matches_the_dense_formula(rows):
    A, y = gaussian(rows, 10), gaussian(rows, 1, seed=1)[:, 0]
    A[:, 0] = 1
    prior = torch.tensor([torch.inf, *range(1, 10)], dtype=torch.float64)
    penalty = 0.3 * ((A - A.mean(dim=0)).norm(dim=0) / prior) ** 2
    assert_close(
        fitted(A, y, prior).solve(0.3), torch.linalg.solve(A.T @ A + penalty.diag(), A.T @ y)
    )


@pytest.mark.parametrize("rows", [25, 90])
def test_default_ridge_has_the_highest_marginal_likelihood(rows):
    A = gaussian(rows, 30) @ graded(30, 30, 2)
    A /= A.norm(dim=0)
    y = A @ gaussian(30, 1, seed=4)[:, 0] + 0.05 * gaussian(rows, 1, seed=5)[:, 0]
    problem = fitted(A, y)
    problem.solve()

    def evidence(ridge):
        shape = (A @ A.T / ridge + torch.eye(rows)).numpy()
        noise = y.numpy() @ np.linalg.solve(shape, y.numpy()) / rows
        return multivariate_normal(cov=noise * shape).logpdf(y)

    assert evidence(problem.ridge) > max(map(evidence, np.logspace(-7, 1, 17))) - 0.3


def test_memory_does_not_grow():
    problem = fitted(gaussian(20_000, 3), torch.ones(20_000))
    assert sum(map(len, problem._blocks)) < 1400
