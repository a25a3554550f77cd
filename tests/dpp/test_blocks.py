"""The block DPP against enumeration, with dense determinants and inverses."""

from collections import Counter
from itertools import combinations, permutations

import numpy as np
import pytest
import torch
from scipy.stats import chisquare

from tests.oracles import gaussian
from torchdpp.dpp import blocks
from torchdpp.dpp.blocks import BlockDPP, FrameProcess, SiteProcess
from torchdpp.numerics.seeds import generator

NOISE, SHARES = 0.3, (0.4, 0.6)


@pytest.fixture(autouse=True)
def no_slack(monkeypatch):
    monkeypatch.setattr(blocks, "SLACK", 1.0)


class Frames:
    """Frames of one to three sites in four dimensions, beside two sites that are given."""

    def __init__(self, count):
        self.counts = 1 + np.arange(count) % 3
        self.rows, self.given = gaussian(self.counts.sum(), 4), gaussian(2, 4, seed=1)
        self.blocks = self.rows.split(self.counts.tolist())
        points = gaussian(count, 2, seed=2)
        self.kernel = (-torch.cdist(points, points)).exp()
        self.masses, self.weights = (
            gaussian(count, 1, seed=3)[:, 0].exp(),
            torch.arange(1.0, 5).double(),
        )

    def dpp(self, rng=None):
        energies = FrameProcess(self.kernel.clone(), self.masses, NOISE)
        forces = SiteProcess(self.rows, self.counts, self.weights, self.given.T @ self.given)
        return BlockDPP([energies, forces], SHARES, len(self.counts), rng)

    def matrices(self, chosen):
        chosen = list(chosen)
        rows = torch.cat([self.given, *(self.blocks[frame] for frame in chosen)])
        among = self.kernel[chosen][:, chosen]
        return torch.eye(len(chosen)) + among / NOISE, torch.eye(4) + rows.T @ rows

    def determinant(self, chosen):
        of_energies, of_forces = self.matrices(chosen)
        return float(of_energies.det() ** (SHARES[0] / SHARES[1]) * of_forces.det())

    def variances(self, chosen):
        of_energies, of_forces = self.matrices(chosen)
        across = self.kernel[list(chosen)]
        left = self.kernel - across.T @ torch.linalg.solve(NOISE * of_energies, across)
        return np.array([left.diag() @ self.masses, of_forces.inverse().diag() @ self.weights])


def picks_of(dpp, count, cost):
    allowed, picks = np.ones(len(cost), dtype=bool), []
    for _ in range(count):
        picks.append(dpp.pick(allowed, cost))
        allowed[picks[-1]] = False
    return tuple(picks)


@pytest.mark.parametrize("by_cost", [False, True])
def test_each_greedy_pick_takes_the_largest_share_off_the_variance(by_cost, monkeypatch):
    monkeypatch.setattr(blocks, "PENDING_UPDATES", 3)
    frames, expected = Frames(9), []
    cost = frames.counts if by_cost else np.ones(9)
    for _ in range(7):
        others = [frame for frame in range(9) if frame not in expected]
        left = np.array([frames.variances([*expected, frame]) for frame in others])
        gains = (1 - left / frames.variances(expected)) @ SHARES / cost[others]
        expected.append(others[gains.argmax()])
    assert list(picks_of(frames.dpp(), 7, cost)) == expected


def chance_of(frames, order, cost):
    """Of drawing these frames in this order."""
    chance = 1.0
    for step, frame in enumerate(order):
        before = order[:step]
        weights = {
            other: (frames.determinant([*before, other]) / frames.determinant(before))
            ** (cost.mean() / cost[other])
            for other in set(range(len(cost))) - set(before)
        }
        chance *= weights[frame] / sum(weights.values())
    return chance


@pytest.mark.parametrize("cost", [np.ones(4), np.array([2.0, 3, 4, 2])])
def test_draws_follow_the_ratios_of_the_determinants(cost, monkeypatch):
    monkeypatch.setattr(blocks, "BATCH", 1)  # so that old gains must serve as bounds
    frames, rng, sets = Frames(4), generator(0), list(combinations(range(4), 2))
    found = Counter(tuple(sorted(picks_of(frames.dpp(rng), 2, cost))) for _ in range(600))
    law = [sum(chance_of(frames, order, cost) for order in permutations(own)) for own in sets]
    assert chisquare([found[own] for own in sets], 600 * np.array(law)).pvalue > 1e-3


def test_the_law_of_the_draws_is_near_the_k_dpp_s_but_is_not_it():
    frames, sets = Frames(7), list(combinations(range(7), 3))
    exact = np.array([frames.determinant(own) for own in sets])
    law = [sum(chance_of(frames, order, np.ones(7)) for order in permutations(own)) for own in sets]
    assert 0.01 < np.abs(exact / exact.sum() - law).sum() / 2 < 0.25
