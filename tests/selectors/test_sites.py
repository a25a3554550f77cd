"""The design for forces: ``auto`` on a row for each atom."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk

import torchdpp
from tests.oracles import gaussian
from tests.samples import alloys
from torchdpp import Pool, select, select_frames
from torchdpp.cli.demo import POOL
from torchdpp.selectors import Auto, ForceDPP, check_selector
from torchdpp.selectors.auto.selector import NOISE, SHARES
from torchdpp.selectors.auto.thinning import ThinnedPool
from torchdpp.selectors.machinery.drawing import Draws
from torchdpp.selectors.machinery.task import Target, make_task
from torchdpp.structures.likely_forces import likely_forces


def dense_picks(task, count):
    """The greedy design with the whole kernel, for frames of three sites that all compete."""
    pool = ThinnedPool(task)
    sites = pool.observed_sites(torch.arange(len(task)))
    frames, target = pool.frames.own.dense(), pool.target_sites() or sites
    ends = frames if task.target is None else pool.frames.target

    def left(summed, masses, observed, precisions):
        points = torch.cat([summed.double(), observed.double()])
        kernel, size = points @ points.T + (-torch.cdist(points, points)).exp(), len(summed)
        across = kernel[size:, :size]
        solved = torch.linalg.solve(kernel[size:, size:] + (NOISE / precisions).diag(), across)
        return float(masses.double() @ (kernel[:size, :size] - across.T @ solved).diag())

    def variances(picks):
        own = task.rows_of(torch.tensor(picks, dtype=torch.long))
        labelled = torch.cat([pool.frames.given, frames[picks]])
        observed = torch.cat([pool.sites.given, sites.points[own]])
        precisions = torch.cat([torch.ones(len(pool.sites.given)), sites.forces[own]])
        of_energies = left(ends, torch.ones(len(ends)), labelled, torch.ones(len(labelled)))
        return np.array(
            [of_energies, left(target.points, target.forces**1.5, observed, precisions)]
        )

    picks = []
    for _ in range(count):
        others = [frame for frame in range(len(task)) if frame not in picks]
        shares_left = [variances([*picks, frame]) / variances(picks) @ SHARES for frame in others]
        picks.append(others[np.argmin(shares_left)])
    return picks


@pytest.mark.parametrize("has_target", [False, True])
def test_the_picks_are_those_of_a_dense_gaussian_process(has_target, monkeypatch):
    monkeypatch.setattr("torchdpp.dpp.blocks.SLACK", 1.0)
    conditions = {"sites": [3] * 8, "site_weights": np.linspace(0.5, 2, 24)}
    given = {"given": gaussian(24, 3)[::6], "given_sites": [2, 2]}
    task = make_task(gaussian(24, 3), conditions | given)
    if has_target:
        rows = 0.5 * gaussian(12, 3, seed=1) + 1
        task = replace(task, target=Target(rows, torch.full([4], 3), torch.linspace(1, 2, 12)))
    assert Draws(Auto(), task).draw(5, 0).tolist() == dense_picks(task, 5)


@pytest.mark.parametrize("share_of_dimers", [0.8, 0.87])
def test_a_pool_of_mostly_dimers_gives_some_solids_too(share_of_dimers):
    dimers = [Atoms("Cu2", [(0, 0, 0), (0, 0, length)]) for length in np.linspace(1.8, 3.2, 80)]
    solids = [bulk("Cu", cubic=True).repeat(2) for _ in range(round(80 / share_of_dimers) - 80)]
    for seed, atoms in enumerate(solids):
        atoms.rattle(0.1, seed=seed)
    assert 1 <= (select_frames(dimers + solids, 5, degree=5) >= 80).sum() <= 2


def test_a_number_of_frames_holds_about_as_many_atoms_as_random_ones():
    counts = np.random.default_rng(0).choice([2, 8, 32], 300)
    chosen = select(gaussian(counts.sum(), 6), 30, sites=counts)
    assert 0.85 < counts[chosen].mean() / counts.mean() < 1.05


def test_dpp_for_forces_draws_on_the_default_s_kernel_unless_it_is_told_more():
    frames = alloys(30)
    sites = torchdpp.featurize(frames, torchdpp.ACE(["Cu", "Au"], 4.0, 3, 4), "none")
    counts, options = [len(atoms) for atoms in frames], {"features": sites, "train_on": "forces"}
    draws = [select_frames(frames, 6, "dpp", seed, **options).tolist() for seed in range(4)]
    assert len({frozenset(draw) for draw in draws}) > 1
    assert (
        draws[0]
        == select(
            sites, 6, ForceDPP(), sites=counts, site_weights=likely_forces(Pool(frames))
        ).tolist()
    )
    exact = select(sites, 6, "dpp", sites=counts)
    assert torch.equal(select_frames(frames, 6, "dpp", level="sites", **options), exact)
    assert torch.equal(select_frames(frames, 6, "dpp", weights=[1] * 30, **options), exact)
    check_selector(ForceDPP())


@pytest.mark.parametrize(("column", "value"), [(4, 1), (0, 60)])
def test_a_rare_frame_competes_though_the_sample_of_frames_misses_it(monkeypatch, column, value):
    """Frame 7 feels no force. It has the only site of an element, or one far from all others."""
    monkeypatch.setattr("torchdpp.selectors.auto.selector.COMPETING_SITES", 100)
    rows = torch.cat([gaussian(4000, 4), torch.zeros(4000, 1)], dim=1)
    rows[28, column] = value
    forces = np.ones(4000)
    forces[28:32] = 0
    assert 7 in select(rows, 12, sites=[4] * 1000, site_weights=forces)


def test_sites_that_feel_large_forces_get_most_of_the_picks():
    rows = gaussian(4800, 4)
    rows[2400:, 0] += 8
    weights = np.repeat([10.0, 0.1], 2400)
    for seed in range(2):
        strong, weak = (
            int((select(rows, 40, seed=seed, sites=[8] * 600, site_weights=w) < 300).sum())
            for w in (weights, weights[::-1].copy())
        )
        assert strong > 20 > weak
        assert strong >= weak + 5


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_reaches_every_element_however_dear(seed):
    counts = np.array([2] * 3000 + [40] * 3)
    rows = torch.cat([gaussian(counts.sum(), 5), torch.zeros(counts.sum(), 4)], dim=1)
    rows[:, 5] = 1
    for element in (1, 2, 3):
        rows[-40 * element, 5], rows[-40 * element, 5 + element] = 0, 1
    chosen = select(rows, None, "auto", seed, budget=130, cost=counts, sites=counts)
    assert {3000, 3001, 3002} <= set(chosen.tolist()) and counts[chosen].sum() == 130
    with_given = select(rows, None, budget=100, cost=counts, sites=counts, given=rows[-80:] + 0.0)
    assert set(with_given.tolist()) & {3000, 3001, 3002} == {3000}


@pytest.mark.parametrize("by_budget", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_one_odd_site_in_a_large_frame_is_found(seed, by_budget):
    counts = np.array([10] * 3000 + [100])
    rows = gaussian(counts.sum(), 6)
    rows[-1] = 12
    amount = {"budget": 400, "cost": counts} if by_budget else {"k": 10}
    assert 3000 in select(rows, seed=seed, sites=counts, **amount)


def test_given_frames_turn_the_choice_elsewhere_and_their_copies_come_last():
    rows = gaussian(800, 4)
    rows[400:, 0] += 8
    chosen = select(rows, 20, sites=[4] * 200, given=gaussian(400, 4, 1), given_sites=[4] * 100)
    assert (chosen >= 100).sum() >= 17
    assert select(rows[:40], 10, sites=[4] * 10, given=rows[4:8])[-1] == 1


def test_likely_forces_follow_the_true_ones():
    pool = Pool(alloys(60))
    true = np.linalg.norm(np.concatenate([atoms.get_forces() for atoms in pool]), axis=1)
    assert np.corrcoef(likely_forces(pool), true)[0, 1] > 0.8
    assert not likely_forces(Pool([bulk("W").repeat(2), Atoms("O")])).any()


def test_frames_whose_forces_all_vanish():
    crystals = [bulk("Cu", a=3.3 + 0.02 * step) for step in range(30)]
    chosen = select_frames(crystals, 6)
    assert chosen.min() < 5 and chosen.max() > 24


def test_columns_that_vanish_by_symmetry_do_not_steer_the_choice():
    frames = list(torchdpp.read(POOL)[::8])
    turned = [atoms.copy() for atoms in frames]
    for atoms in turned:
        atoms.rotate(37, (1, 2, 3), rotate_cell=True)  # It changes only the rounding errors.
    first, second = (torchdpp.select_frames(f, 10, train_on="energies") for f in (frames, turned))
    assert first.tolist() == second.tolist()
