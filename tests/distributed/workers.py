"""What each of two ranks runs: ``torchrun --nproc-per-node 2 -m tests.distributed.workers JOB``."""

import json
import os
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from ase.build import bulk
from ase.calculators.emt import EMT
from torch.testing import assert_close

from tests.oracles import exact_law, gaussian, p_value
from tests.samples import alloys, trainer
from torchdpp import DPP, CurationDataModule, DataWarning, select, select_frames
from torchdpp.cli import sharding
from torchdpp.cli.main import main
from torchdpp.selectors import auto


def sharded():
    dist.init_process_group("gloo")
    rank, group = dist.get_rank(), dist.group.WORLD

    def shard(X, cut):
        return X[:cut] if rank == 0 else X[cut:]

    X, known = gaussian(6, 3), gaussian(1, 3, seed=1)
    for cut, k, given in ((2, 2, None), (0, 4, None), (6, 3, known)):
        ours = DPP(shard(X, cut), "linear", given=given, process_group=group)
        alone = DPP(X, "linear", given=given)
        assert_close(ours.inclusion_probabilities(k), shard(alone.inclusion_probabilities(k), cut))
        assert_close(ours.log_prob(range(k)), alone.log_prob(range(k)))
        law = exact_law(X, k, given=() if given is None else given)
        assert p_value([ours.sample(k, seed) for seed in range(400)], law) > 1e-3

    X, auto.thinning.MAX_FRAMES_IN_MEMORY = gaussian(3000, 5), 2500
    X[:, 4], X[2900, 4] = 0, 1
    for method in ("auto", "dpp", "kmeans", "random"):
        for cut in (0, 700, 3000):
            options = {"given": X[:20]} if method in ("auto", "dpp") else {}
            # The ranks are given different seeds, and must all take the first rank's.
            chosen = select(
                shard(X, cut),
                40,
                method,
                cut + rank,
                exclude=range(20, 200),
                process_group=group,
                **options,
            )
            both = [chosen, chosen]
            dist.all_gather_object(both, chosen)
            assert torch.equal(*both)
            assert len(set(chosen.tolist()) - set(range(20 * (not options), 200))) == 40
            assert 2900 in chosen or not options
    by_sites(shard, group)
    for cut in (0, 5):
        chosen = select_frames(shard(alloys(12), cut), 12, degree=3, process_group=group)
        assert sorted(chosen.tolist()) == list(range(12))
    for_a_target(shard, group)
    X[2000, 1] = torch.nan
    with pytest.raises(ValueError, match=r"Rank 1.*NaN"):
        select(shard(X, 700), 4, process_group=group)


def for_a_target(shard, group):
    """Only the second rank has the target's element, in two frames, of which one is absurd."""
    frames = [*alloys(8), bulk("Al", cubic=True), bulk("Al", a=2.0, cubic=True)]
    options = {"target": [bulk("Al", a=4.1)], "degree": 3, "process_group": group}
    for train_on in ("forces", "energies"):
        with pytest.warns(DataWarning, match="1 of the 4 picks looks absurd"):
            chosen = select_frames(shard(frames, 5), 4, train_on=train_on, **options).tolist()
        assert sorted(chosen[:2]) == [8, 9] and len(set(chosen)) == 4


def by_sites(shard, group):
    """Frames of three sites, of which one frame has a kind of site that no other has."""
    X, cost = gaussian(600, 5), 1.0 + torch.arange(200) % 4
    X[:, 4], X[571, 4] = 0, 1
    for method, cut in (("auto", 0), ("auto", 70), ("dpp", 70), ("random", 200)):
        options = {"given": X[:30], "given_sites": [3] * 10} if method != "random" else {}
        options |= {"sites": shard([3] * 200, cut), "exclude": range(100, 180)}
        chosen = select(
            shard(X, 3 * cut),
            None,
            method,
            budget=30,
            cost=shard(cost, cut),
            process_group=group,
            **options,
        )
        both = [chosen, chosen]
        dist.all_gather_object(both, chosen)
        assert torch.equal(*both)
        assert cost[chosen.unique()].sum() == 30
        assert not set(chosen.tolist()) & {*range(100, 180), *range(10 * ("given" in options))}
        assert 190 in chosen or method != "auto"
    with pytest.raises(ValueError, match=r"Rank 1: cost\[0\]"):
        select(X[:2], budget=2, cost=[1 - dist.get_rank()] * 2, process_group=group)


def command():
    """``torchdpp select``, which must read no frame twice and write what one process would."""
    dist.init_process_group("gloo")
    sharding.launched_group = lambda device: nullcontext(dist.group.WORLD)
    sizes, real = [], sharding.read_shares

    def counting(shares, options):
        pool, lengths = real(shares, options)
        sizes.append(len(pool))
        return pool, lengths

    sharding.read_shares = counting
    os.chdir(sys.argv[2])
    for number, line in enumerate(sys.argv[3:]):
        assert main(f"select {line} --degree 3 -o {number}.xyz --indices {number}.txt".split()) == 0
    Path(f"read-{dist.get_rank()}.json").write_text(json.dumps(sizes))


def ddp():
    from torchdpp_models import LinearACE, MessagePassingPotential

    def fit(model, devices, steps, **options):
        data = CurationDataModule(alloys(30), 11, "dpp", batch_size=2, **options)
        fitter = trainer(
            devices=devices, strategy="ddp" if devices > 1 else "auto", max_steps=steps
        )
        fitter.fit(model, datamodule=data)
        return model.state_dict(), data, fitter.callback_metrics

    def linear():
        return LinearACE(cutoff=4.0, body_order=3, degree=4, forces_weight=1)

    alone, together = fit(linear(), 1, 99), fit(linear(), 2, 99)
    assert_close(together[0], alone[0], atol=1e-8, rtol=1e-6)
    assert_close(together[2]["val/force_rmse"], alone[2]["val/force_rmse"])
    weights, data, _ = fit(MessagePassingPotential(channels=4), 2, 8, reselect_every=1)
    both = [None, None]
    dist.all_gather_object(both, (weights, data.selected))
    assert_close(*both, atol=0, rtol=0)
    assert len(data.history) == 3
    # Two passes of six steps on the stand-ins, and then two of three on the true labels.
    weights, data, _ = fit(
        MessagePassingPotential(channels=4), 2, 18, teacher=EMT(), teacher_steps=12
    )
    dist.all_gather_object(both, (weights, data.selected))
    assert_close(*both, atol=0, rtol=0)
    assert data.state_dict()["cursor"] == {"passes": 4, "batches": 0}


if __name__ == "__main__":
    {"sharded": sharded, "ddp": ddp, "command": command}[sys.argv[1]]()
    dist.destroy_process_group()
