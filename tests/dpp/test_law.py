from collections import Counter

import numpy as np
import pytest
import torch
from scipy.stats import chi2_contingency, kstest

from tests.oracles import (
    algorithm_1,
    enumerate_law,
    exact_law,
    gaussian,
    graded,
    inclusion,
    p_value,
)
from torchdpp import DPP
from torchdpp.dpp import projection
from torchdpp.numerics import rows


def check(dpp, law, k, draws=1500, tolerance=1e-8):
    found = [float(dpp.log_prob(A, fixed_size=k is not None).exp()) for A in law]
    np.testing.assert_allclose(found, list(law.values()), atol=tolerance)
    np.testing.assert_allclose(
        dpp.inclusion_probabilities(k), inclusion(law, len(dpp)), atol=tolerance
    )
    if len(law) > 1:
        assert p_value([dpp.sample(k, seed=seed) for seed in range(draws)], law) > 1e-3


@pytest.mark.parametrize("ridge", [0, 0.5])
@pytest.mark.parametrize("k", range(1, 7))
def test_every_size_follows_enumeration(k, ridge):
    X = gaussian(6, 3)
    check(DPP(X, "linear", ridge), exact_law(X, k, ridge), k)


@pytest.mark.parametrize("ridge", [0, 0.3])
def test_standard_dpp(ridge):
    X = gaussian(5, 3)
    law = enumerate_law(X @ X.T + ridge * torch.eye(5, dtype=X.dtype))
    dpp = DPP(X, "linear", ridge)
    check(dpp, law, None)
    assert dpp.expected_size() == pytest.approx(sum(len(A) * p for A, p in law.items()))
    for B in law:
        contains = sum(p for A, p in law.items() if set(B) <= set(A))
        within = sum(p for A, p in law.items() if set(A) <= set(B))
        assert float(dpp.probability_contains(B)) == pytest.approx(contains, abs=1e-10)
        assert float(dpp.probability_within(B)) == pytest.approx(within, abs=1e-10)


@pytest.mark.parametrize("k", [2, 3, 4, 5])
def test_twelve_orders_of_magnitude(k):
    X = graded(7, 4, 12)
    dpp = DPP(X, "linear")
    assert dpp.rank == 4
    # Rounding the input alone moves the weakest direction by one part in 10,000.
    check(dpp, exact_law(X, k), k, tolerance=2e-4)


@pytest.mark.parametrize("ridge", [0, 0.2])
@pytest.mark.parametrize(("labelled", "k"), [(1, 1), (1, 2), (1, 4), (2, 3), (3, 2), (5, 2)])
def test_conditional(labelled, k, ridge):
    X, G = gaussian(6, 3), gaussian(labelled, 3, seed=5)
    check(DPP(X, "linear", ridge, given=G), exact_law(X, k, ridge, G), k, draws=800)


def test_duplicates_and_zero_rows():
    X = gaussian(6, 3)
    X[1], X[5] = X[0], 0
    for k in (2, 4):
        check(DPP(X, "linear"), exact_law(X, k), k)


@pytest.mark.parametrize("on_disk", [False, True])
def test_tall_pool_in_several_chunks(on_disk, tmp_path, monkeypatch):
    X = gaussian(40, 2) * torch.linspace(0.2, 2, 40)[:, None]
    law = enumerate_law(X @ X.T, 2)
    if on_disk:
        monkeypatch.setattr(rows, "COPY_ENTRIES", 1)
        np.save(tmp_path / "x.npy", X)
        X = np.load(tmp_path / "x.npy", mmap_mode="r")
    check(DPP(X, "linear"), law, 2, draws=6000)


def test_draw_over_several_blocks(monkeypatch):
    monkeypatch.setattr(projection, "BLOCK", 2)
    X = gaussian(7, 5)
    check(DPP(X, "linear"), enumerate_law(X @ X.T, 4), 4, draws=3000)


def test_agrees_with_algorithm_1():
    X = gaussian(6, 4)
    unit = X / X.norm(dim=1, keepdim=True)
    dpp, rng = DPP(X), np.random.default_rng(0)
    ours = Counter(frozenset(dpp.sample(3, seed=seed).tolist()) for seed in range(3000))
    plain = Counter(frozenset(algorithm_1((unit @ unit.T).numpy(), 3, rng)) for _ in range(3000))
    assert chi2_contingency([[ours[A], plain[A]] for A in ours | plain]).pvalue > 1e-3


def test_large_draws_match_inclusion_probabilities():
    dpp = DPP(graded(2000, 300, 12), "linear")
    assert dpp.rank == 300
    for k in (10, 250, 300, 900):  # each larger than the last, and past where e_k underflows
        chances = dpp.inclusion_probabilities(k)
        assert float(chances.sum()) == pytest.approx(k, rel=1e-9)
        assert len(dpp.sample(k, seed=0).unique()) == k
    chances = dpp.inclusion_probabilities(250)
    counts = torch.cat([dpp.sample(250, seed=s) for s in range(300)]).bincount(minlength=2000)
    scores = (counts - 300 * chances) / (300 * chances * (1 - chances)).sqrt()
    assert kstest(scores, "norm").pvalue > 1e-3
