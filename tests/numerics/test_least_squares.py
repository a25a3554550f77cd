import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from tests.oracles import gaussian, graded
from torchdpp import LeastSquares
from torchdpp.numerics.least_squares import ridge_path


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
    assert len(problem._factor) + sum(map(len, problem._waiting)) < 1400


@pytest.mark.parametrize("rows", [40, 3000])
def test_every_way_of_adding_rows_keeps_their_gram_matrix(rows):
    table = gaussian(3 * rows, 71)
    table[:, 5], table[:, 9] = 0, table[:, 8]
    first, second, third = table.split(rows)
    problem = fitted(first[:, :-1], first[:, -1])
    for block in second.split(25):
        problem.add_squared(block[:, :-1], block[:, -1])
    problem.merge(fitted(third[:, :-1], third[:, -1]).factor(), rows)
    assert_close(problem.gram(), table.T @ table)
    assert problem.factor().shape == (71, 71) and not problem.factor()[:, 5].any()
    assert_close(problem.factor().T @ problem.factor(), table.T @ table)
    weights = gaussian(70, 1, seed=2)[:, 0]
    assert_close(problem.loss(weights), (table[:, :-1] @ weights - table[:, -1]).square().sum())


def test_squared_rows_give_the_same_fit_under_a_small_ridge():
    A, y = graded(2000, 60, 11), gaussian(2000, 1, seed=3)[:, 0]
    squared = LeastSquares(torch.ones(60))
    squared.add_squared(A, y)
    assert_close(A @ squared.solve(1e-9), A @ fitted(A, y).solve(1e-9), atol=1e-4, rtol=0)


@pytest.mark.parametrize("width", [1, 2, 50])
def test_the_ridge_path_solves_each_ridges_equations(width):
    table, ridges = gaussian(30, width + 1), torch.logspace(-4, 2, 7).double()
    gram = table.T @ table
    for ridge, found in zip(ridges, ridge_path(gram, ridges).T, strict=True):
        damped = gram[:-1, :-1] + ridge * torch.eye(width).double()
        assert_close(found, torch.linalg.solve(damped, gram[-1, :-1]))
