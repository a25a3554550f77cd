"""Slow, obvious versions of what the library does fast."""

from collections import Counter
from fractions import Fraction
from itertools import combinations

import numpy as np
import sympy
import torch
from scipy.stats import chisquare


def gaussian(rows, columns, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=(rows, columns)))


def graded(rows, columns, decades, seed=0):
    """Singular values that fall over so many decades, in random directions."""
    left = torch.linalg.qr(gaussian(rows, columns, seed)).Q
    right = torch.linalg.qr(gaussian(columns, columns, seed + 1)).Q
    return left * torch.logspace(0, -decades, columns, dtype=torch.float64) @ right


def subsets(items, k=None):
    sizes = range(items + 1) if k is None else [k]
    return [subset for size in sizes for subset in combinations(range(items), size)]


def enumerate_law(L, k=None):
    L = np.asarray(L)
    mass = {A: max(np.linalg.det(L[np.ix_(A, A)]), 0) if A else 1.0 for A in subsets(len(L), k)}
    return {A: value / sum(mass.values()) for A, value in mass.items()}


def exact_law(features, k, ridge=0, given=()):
    """The linear k-DPP in rational arithmetic. A zero ridge is 1e-60, for the limit."""
    rows = [[Fraction(float(x)) for x in row] for row in [*features, *given]]
    X = sympy.Matrix(rows)
    L = X * X.T + sympy.eye(len(rows)) * (Fraction(ridge) or Fraction(1, 10**60))
    held = list(range(len(features), len(rows)))
    mass = {A: L.extract([*A, *held], [*A, *held]).to_DM().det() for A in subsets(len(features), k)}
    return {A: float(value / sum(mass.values())) for A, value in mass.items()}


def inclusion(law, items):
    return np.array([sum(p for A, p in law.items() if i in A) for i in range(items)])


def p_value(draws, law):
    """Of the chi-square test, with the rare sets pooled."""
    counts = Counter(tuple(sorted(int(i) for i in draw)) for draw in draws)
    assert all(law[A] > 1e-12 for A in counts), "an impossible set was drawn"
    order = sorted(law, key=law.get)
    expected = np.array([law[A] for A in order]) * len(draws)
    observed = np.array([counts[A] for A in order])
    cut = max(int((expected < 5).sum()), int(np.searchsorted(expected.cumsum(), 5)) + 1)
    pooled = [[values[:cut].sum(), *values[cut:]] for values in (observed, expected)]
    return chisquare(*pooled).pvalue


def algorithm_1(L, k, rng):
    """The paper's Algorithm 1, line by line."""
    eigenvalues, eigenvectors = np.linalg.eigh(L)
    eigenvalues, N = eigenvalues.clip(0), len(L)
    e = np.zeros((k + 1, N + 1))
    e[0] = 1
    for order in range(1, k + 1):
        for n in range(1, N + 1):
            e[order, n] = e[order, n - 1] + eigenvalues[n - 1] * e[order - 1, n - 1]
    J, left = [], k
    for n in range(N, 0, -1):
        if left and rng.random() < eigenvalues[n - 1] * e[left - 1, n - 1] / e[left, n]:
            J.append(n - 1)
            left -= 1
    V, Y = eigenvectors[:, J], []
    while V.shape[1]:
        mass = (V**2).sum(axis=1)
        i = rng.choice(N, p=mass / mass.sum())
        Y.append(i)
        V = V @ np.linalg.svd(V[i : i + 1])[2][1:].T
    return Y
