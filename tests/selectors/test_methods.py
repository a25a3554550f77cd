"""Each method against its plain definition."""

import numpy as np
import pytest
import torch

from tests.oracles import enumerate_law, gaussian, graded, p_value
from torchdpp import select
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.seeds import generator, uniform_subset
from torchdpp.selectors import Entropy, Greedy, KMeans, MaxVol, auto


def plain_greedy(score, total, k):
    chosen = []
    for _ in range(k):
        chosen.append(max(set(range(total)) - set(chosen), key=lambda i: float(score(chosen, i))))
    return chosen


def test_random_is_uniform():
    draws = [select(torch.ones(5, 1), 2, "random", seed) for seed in range(600)]
    assert p_value(draws, enumerate_law(np.eye(5), 2)) > 1e-3


def test_dpp_with_weights_and_exclusion():
    X, weights = gaussian(6, 3), torch.tensor([1, 2, 0.5, 3, 1, 0])
    scaled = (X / X.norm(dim=1, keepdim=True) * weights[:, None])[:4]
    draws = [select(X, 2, "dpp", seed, weights=weights, exclude=[4]) for seed in range(600)]
    assert p_value(draws, enumerate_law(scaled @ scaled.T, 2)) > 1e-3


def test_kmeans_samples_in_proportion():
    sizes = torch.tensor([300, 200, 100])
    centres = torch.tensor([[0.0, 0], [40, 0], [0, 40]]).repeat_interleave(sizes, dim=0)
    X = centres + gaussian(600, 2)
    X = torch.cat([X * torch.tensor([1e6, 1e-6]), X[:, :1], 0 * X[:, :1]], dim=1)  # and singular
    for seed in range(3):
        chosen = select(X, 60, KMeans(3), seed)
        assert torch.bucketize(chosen, sizes.cumsum(0), right=True).bincount().tolist() == [
            30,
            20,
            10,
        ]


def test_lloyd_reaches_a_fixed_point():
    X = gaussian(500, 3)
    labels = KMeans(7, "euclidean").clusterer(Rows.of(X))(0)
    means = torch.stack([X[labels == cluster].mean(dim=0) for cluster in range(7)])
    assert (torch.cdist(X, means).argmin(dim=1) == labels).float().mean() > 0.995


@pytest.mark.parametrize("X", [gaussian(3000, 90), graded(900, 30, 12)], ids=["plain", "graded"])
@pytest.mark.parametrize("tolerance", [1.01, 1.05])
def test_maxvol_leaves_no_swap_that_gains(X, tolerance):
    U = torch.linalg.svd(X, full_matrices=False).U
    for k in (X.shape[1], 12):
        chosen = select(X, k, MaxVol(tolerance))
        assert (U[:, :k] @ U[chosen, :k].inverse()).abs().max() < tolerance + 1e-3


def test_maxvol_extension_adds_the_most_volume():
    X = gaussian(50, 4)
    chosen = select(torch.cat([X, 0 * X[:, :1]], dim=1), 10, "maxvol").tolist()

    def volume(added, i):
        rows = X[[*chosen[:4], *added, i]]
        return -1 if i in chosen[:4] else torch.det(rows.T @ rows)

    assert chosen[4:] == plain_greedy(volume, 50, 6)


@pytest.mark.parametrize(("criterion", "total"), [("D", 400), ("I", 60)])
def test_greedy(criterion, total):
    X = gaussian(total, 5)

    def score(chosen, i):
        information = X[[*chosen, i]].T @ X[[*chosen, i]] + 1e-3 * X.T @ X
        return information.logdet() if criterion == "D" else -(X @ information.inverse() * X).sum()

    assert select(X, 12, Greedy(criterion, 1e-3)).tolist() == plain_greedy(score, total, 12)


def test_fps_over_many_shortlists():
    X = gaussian(3000, 3) + 1e6
    distances = torch.cdist(X, X, compute_mode="donot_use_mm_for_euclid_dist")
    expected = [int((X - X.mean(dim=0)).norm(dim=1).argmax())]
    while len(expected) < 300:
        expected.append(int(distances[expected].amin(dim=0).argmax()))
    assert select(X, 300, "fps").tolist() == expected


def test_entropy_is_the_mean_log_distance_of_sites():
    sites, known = gaussian(90, 3), gaussian(4, 3, seed=2)
    scale = sites.std(dim=0, correction=0) * 3**0.5

    def score(chosen, i):
        held = torch.cat([known, sites.view(30, 3, 3)[chosen].flatten(0, 1)])
        own = sites.view(30, 3, 3)[i]
        return sum(
            ((torch.cat([held, own[:n]]) - own[n]) / scale).norm(dim=1).min().log()
            for n in range(3)
        )

    assert select(sites, 8, Entropy(), sites=[3] * 30, given=known).tolist() == plain_greedy(
        score, 30, 8
    )


def test_auto_ignores_the_columns_scales():
    X = gaussian(300, 6)
    assert torch.equal(select(X * 2.0 ** torch.arange(-60, 60, 20), 20), select(X, 20))


@pytest.mark.parametrize("held", [10**6, 4000], ids=["landmarks", "coreset"])
@pytest.mark.parametrize(("width", "own_column"), [(6, True), (200, True), (200, False)])
def test_auto_keeps_one_rare_row(held, width, own_column, monkeypatch):
    monkeypatch.setattr(auto.thinning, "MAX_FRAMES_IN_MEMORY", held)
    X = gaussian(20_000, width)
    if own_column:
        X[:, 5] = 0
        X[12_345, 5] = 1e-3
    else:
        X[12_345] *= 10
    assert 12_345 in select(X, 20)


def test_a_rare_row_that_is_itself_an_anchor_is_kept():
    X = gaussian(3000, 5)
    X[:, 4] = 0
    rare = int(uniform_subset(3000, auto.thinning.ANCHORS, generator(0), X.device)[0])
    X[rare, 4] = 30
    assert rare in select(X, 5)


def test_auto_gives_a_small_distant_group_at_least_its_share():
    X = gaussian(600, 8)
    X[:12] = 0.3 * X[:12] + 4
    assert (select(X, 40) < 12).sum() >= 1


def test_auto_past_its_designed_picks(monkeypatch):
    monkeypatch.setattr(auto.selector, "MAX_PICKS", 20)
    monkeypatch.setattr(auto.selector, "COMPETITORS", 50)
    X, cost = gaussian(400, 3), np.arange(400) % 7 + 1
    assert len(select(X, 390).unique()) == 390
    assert cost[select(X, budget=300, cost=cost)].sum() == 300


@pytest.mark.parametrize("copies", [1900, 30_000])
def test_auto_takes_every_distinct_row_before_a_copy(copies):
    X = torch.cat([gaussian(20, 4), torch.ones(copies, 4)])
    assert len(X[select(X, 21)].unique(dim=0)) == 21


def test_auto_prefers_the_cheap_copy():
    X = gaussian(50, 4).repeat(2, 1)
    assert (select(X, budget=30, cost=[8] * 50 + [1] * 50) >= 50).all()


def test_entropy_s_stand_in_at_the_mean_serves_only_the_first_pick():
    rows = [[-1], [-0.95], [0], [0.95], [1]]
    for chosen in select(rows, 3, "entropy"), select(rows, None, "entropy", budget=6, cost=[2] * 5):
        assert (set(chosen[:2].tolist()), chosen[2]) == ({0, 4}, 2)
