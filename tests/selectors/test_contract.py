"""What every selector promises."""

import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from tests.oracles import gaussian, graded
from torchdpp import select
from torchdpp.numerics import rows
from torchdpp.selectors.dispatch import METHODS

CONDITIONAL = [name for name, kind in METHODS.items() if "given" in kind.uses]
DEVICES = (
    ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
)


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


def assert_valid(chosen, k, total):
    assert chosen.dtype == torch.int64
    assert chosen.shape == (k,)
    assert len(set(chosen.tolist()) & set(range(total))) == k


def zeroed(X):
    X[::3], X[:, 2] = 0, 0
    return X


HARD = {
    "plain": gaussian(60, 6),
    "duplicates": gaussian(4, 6).repeat(15, 1),
    "identical": torch.ones(60, 6),
    "all zero": torch.zeros(60, 6),
    "zero rows and columns": zeroed(gaussian(60, 6)),
    "tiny": gaussian(60, 6) * 1e-120,
    "huge": gaussian(60, 6) * 1e25,
    "near overflow": gaussian(60, 6) * 1e200,
    "mixed scales": gaussian(60, 6)
    * torch.tensor([1e-120, 1e25, 1, 1, 1e-9, 0], dtype=torch.float64),
    "ill-conditioned": graded(60, 6, 12),
    "wide": gaussian(60, 200),
    "one column": gaussian(60, 1),
    "half": gaussian(60, 6).half(),
    "bfloat": gaussian(60, 6).bfloat16(),
    "integers": (gaussian(60, 6) * 3).long(),
    "needs gradients": gaussian(60, 6).requires_grad_(),
    "strided array": gaussian(60, 6).numpy()[::-1].astype(">f4"),
}


@pytest.mark.parametrize("case", HARD)
def test_exactly_k_distinct_rows(method, case):
    for k in (1, 3, 6, 25, 60):
        assert_valid(select(HARD[case], k, method), k, 60)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, max_side=20),
        elements=st.floats(-1e30, 1e30) | st.sampled_from([0.0, 1.0, 1e-120]),
    ),
    st.floats(0, 1),
    st.booleans(),
)
def test_any_finite_matrix(X, share, conditioned):
    k = 1 + int(share * (len(X) - 1))
    for name in CONDITIONAL if conditioned else METHODS:
        assert_valid(select(X, k, name, given=X[:2] * 0.5 if conditioned else None), k, len(X))


def test_one_row(method):
    assert select(torch.ones(1, 3), 1, method).tolist() == [0]


def test_seed_and_no_side_effects(method):
    X = gaussian(80, 5)
    before = X.clone(), torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    chosen = select(X, 12, method, seed=3)
    assert torch.equal(chosen, select(X.numpy(), 12, method, seed=3))
    assert torch.equal(chosen, METHODS[method]()(X, 12, seed=3))
    assert torch.equal(X, before[0])
    assert torch.equal(torch.get_rng_state(), before[1])
    assert (np.random.get_state()[1] == before[2]).all()
    assert random.getstate() == before[3]
    if method in ("random", "dpp", "kmeans"):
        assert not torch.equal(chosen, select(X, 12, method, seed=4))


@pytest.mark.parametrize("device", DEVICES)
def test_no_tensor_is_made_without_a_device(method, device):
    X, cost = gaussian(300, 5).float().to(device), np.arange(1, 301)
    options = {"given": X[:3], "exclude": [7]} if method in CONDITIONAL else {}
    expected = select(X, 20, method), select(X, budget=500, cost=cost, method=method, **options)
    with torch.device("meta"):
        found = select(X, 20, method), select(X, budget=500, cost=cost, method=method, **options)
    assert found[0].device == X.device
    assert all(map(torch.equal, found, expected))


def test_memory_map_too_large_to_copy(method, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "COPY_ENTRIES", 10)
    monkeypatch.setattr(rows, "BLOCK_ENTRIES", 10)
    np.save(tmp_path / "x.npy", gaussian(700, 4).float())
    assert_valid(select(np.load(tmp_path / "x.npy", mmap_mode="r"), 30, method), 30, 700)


def test_exclude(method):
    chosen = select(gaussian(30, 4), 15, method, exclude=range(0, 30, 2))
    assert sorted(chosen.tolist()) == list(range(1, 30, 2))


@pytest.mark.parametrize("budget", [3, 47.5, 400, 1e6])
def test_budget_is_kept_and_used_up(method, budget):
    cost = np.random.default_rng(0).integers(2, 30, 90)
    chosen = select(gaussian(90, 4), method=method, budget=budget, cost=cost).numpy()
    left = budget - cost[chosen].sum()
    assert len(set(chosen)) == len(chosen)
    assert 0 <= left < np.delete(cost, chosen).min(initial=10**7)


def test_given(method):
    X = gaussian(40, 4)
    if method not in CONDITIONAL:
        with pytest.raises(ValueError, match=f"{method} cannot use given"):
            select(X, 5, method, given=X[:10])
        return
    assert sorted(select(X, 30, method, given=X[:10]).tolist()) == list(range(10, 40))
    assert_valid(select(X, 35, method, given=X[:10]), 35, 40)
    # The labelled rows cover the first two axes, so what is new lies along the others.
    X[:20, 2:], X[20:, :2] = 0, 0
    known = torch.cat([gaussian(200, 2, seed=1), torch.zeros(200, 2)], dim=1)
    assert (select(X, 2, method, given=known) >= 20).all()


def test_minimum_for_each_group(method):
    groups = ["common"] * 96 + ["rare"] * 3 + ["single"]
    chosen = select(gaussian(100, 4), 10, method, groups=groups, min_per_group=2)
    assert_valid(chosen, 10, 100)
    names = [groups[at] for at in chosen]
    assert names.count("rare") >= 2
    assert "single" in names


@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
def test_nan_is_refused(method, bad):
    X = gaussian(9, 3)
    X[4, 1] = bad
    with pytest.raises(ValueError, match="row 4"):
        select(X, 2, method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 10}, "k is 10"),
        ({"k": 0}, "k must"),
        ({"k": 2.5}, "k must"),
        ({}, "k or budget"),
        ({"k": 2, "method": "best"}, "Unknown method"),
        ({"k": 2, "seed": -1}, "seed"),
        ({"k": 9, "exclude": [0]}, "excluded"),
        ({"k": 2, "exclude": [9]}, "exclude holds 9"),
        ({"budget": 3}, "go together"),
        ({"budget": 3, "cost": [0] * 9}, r"cost\[0\]"),
        ({"budget": 3, "cost": [5] * 9}, "cheapest"),
        ({"k": 2, "weights": [1] * 9}, "cannot use weights"),
        ({"k": 2, "sites": [4, 4]}, "sites"),
        ({"k": 2, "groups": range(9), "min_per_group": 1}, "min_per_group needs 9"),
        ({"k": 2, "method": lambda X, k: [0, 0]}, "twice"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        select(gaussian(9, 3), **options)


def test_own_selector():
    class Largest(torch.nn.Module):
        def forward(self, features, k, seed):
            return features.norm(dim=1).topk(k).indices

    X = torch.arange(10.0)[:, None]
    assert select(X, 2, Largest(), exclude=[9]).tolist() == [8, 7]


def test_selecting_loads_torch_alone():
    script = (
        "import sys, torch, torchdpp; torchdpp.select(torch.eye(5), 2);"
        "print({'lightning', 'torch_geometric', 'ase', 'matplotlib', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_torch_s_settings_for_networks_do_not_change_the_picks(method):
    X = gaussian(300, 20).float()
    X[:, 0] = X[:, 0] > 0

    def picks():
        return [select(X, 25, method, sites=sites).tolist() for sites in (None, [3] * 100)]

    expected = picks()
    with torch.autocast("cpu"):
        assert picks() == expected
    try:
        torch.set_default_dtype(torch.float64)
        assert picks() == expected
    finally:
        torch.set_default_dtype(torch.float32)
