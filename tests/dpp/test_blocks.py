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

    def log_determinants(self, chosen):
        return np.array([part.logdet() for part in self.matrices(chosen)])

    def quality(self, before, frame, cost):
        return (
            (1 - self.variances([*before, frame]) / self.variances(before)) @ SHARES / cost[frame]
        )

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
        expected.append(max(others, key=lambda frame: frames.quality(expected, frame, cost)))
    assert list(picks_of(frames.dpp(), 7, cost)) == expected


def chance_of(frames, order, cost):
    """Of drawing these frames in this order, where the quality has a power of one."""

    def weight(before, frame):
        rises = frames.log_determinants([*before, frame]) - frames.log_determinants(before)
        diversity = np.exp(rises / [1, frames.counts[frame]] @ SHARES)
        return frames.quality(before, frame, cost) * diversity

    chance = 1.0
    for step, frame in enumerate(order):
        before = order[:step]
        others = set(range(len(cost))) - set(before)
        chance *= weight(before, frame) / sum(weight(before, other) for other in others)
    return chance


@pytest.mark.parametrize("cost", [np.ones(4), np.array([2.0, 3, 4, 2])])
def test_draws_follow_quality_times_diversity(cost, monkeypatch):
    monkeypatch.setattr(blocks, "QUALITY_POWER", 1)  # so that every set is seen
    frames, rng, sets = Frames(4), generator(0), list(combinations(range(4), 2))
    found = Counter(tuple(sorted(picks_of(frames.dpp(rng), 2, cost))) for _ in range(600))
    law = [sum(chance_of(frames, order, cost) for order in permutations(own)) for own in sets]
    assert chisquare([found[own] for own in sets], 600 * np.array(law)).pvalue > 1e-3


def test_gains_are_those_of_the_dense_matrices():
    frames = Frames(6)
    process = SiteProcess(frames.rows, frames.counts, frames.weights, frames.given.T @ frames.given)
    process.observe(2)
    for frame, (fall, log_ratio) in enumerate(process.gains(np.arange(6)).tolist()):
        assert fall == pytest.approx(
            (frames.variances([2]) - frames.variances([2, frame]))[1], 1e-3
        )
        rise = (frames.log_determinants([2, frame]) - frames.log_determinants([2]))[1]
        assert log_ratio * frames.counts[frame] == pytest.approx(rise, 1e-3)
