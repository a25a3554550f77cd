"""The command, ``select_frames``, the DataModule and ``compare`` make the same choice."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.samples import alloys, labelled
from torchdpp import (
    ACE,
    Curation,
    CurationDataModule,
    DataWarning,
    Pool,
    PreparedPool,
    featurize,
    read,
    select_frames,
)
from torchdpp.cli.main import main
from torchdpp.comparison import compare as comparison
from torchdpp.comparison.report import write_tables
from torchdpp.descriptors import cache
from torchdpp.dpp import process
from torchdpp.potentials import quick_network
from torchdpp.structures.splitting import split_by_group

BASIS = ACE(["Cu", "Au"], 4.0, 3, 4)
TOO_CLOSE = 7
CASES = {
    "default": {},
    "on forces": {"train_on": "forces"},
    "filtered": {"method": "dpp", "min_distance": 0.6, "weights": "hours"},
    "budget": {"budget": 9, "cost": "hours"},
    "groups": {"method": "fps", "min_per_group": 2},
    "given": {"given": "given.xyz"},
    "key": {"features_key": "site", "level": "sites"},
    "file of atoms": {"features": "sites.npy", "train_on": "forces"},
    "sites": {"method": "entropy", "features": "sites.npy"},
}


@pytest.fixture(autouse=True)
def pool(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames, rng = alloys(30), np.random.default_rng(0)
    for number, atoms in enumerate(frames):
        atoms.info["hours"] = 1.0 + number % 3
        atoms.arrays["site"] = rng.normal(size=(len(atoms), 3))
    frames[TOO_CLOSE].positions[1] = frames[TOO_CLOSE].positions[0] + 0.5
    labelled(frames[TOO_CLOSE])
    Pool(frames).write("pool.xyz")
    Pool(alloys(4, seed=1)).write("given.xyz")
    return read("pool.xyz")


def save_sites(frames, name):
    np.save(name, np.concatenate([atoms.arrays["site"] for atoms in frames]))


def flags(options):
    return [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]


@pytest.mark.filterwarnings("ignore::torchdpp.DataWarning")
@pytest.mark.parametrize("case", CASES)
def test_every_road_gives_the_same_frames(case, pool, monkeypatch):
    options = dict(CASES[case])
    method, budget = options.pop("method", "auto"), options.pop("budget", None)
    k = None if budget else 5
    among, _ = split_by_group(pool.groups, [0.33], 1)
    pool[among].write("candidates.xyz")

    save_sites(pool[among], "sites.npy")
    expected = select_frames(pool[among], k, method, 1, budget=budget, **options).numpy()
    size = f"--budget={budget}" if budget else "-k5"
    command = ["select", "candidates.xyz", size, "-o", "out.xyz", "--indices", "chosen.txt"]
    assert main([*command, "--seed=1", f"--method={method}", *flags(options)]) == 0
    assert np.loadtxt("chosen.txt", dtype=int).tolist() == expected.tolist()

    save_sites(pool, "sites.npy")
    split = {"val_fraction": 0.33, "split_seed": 1}
    data = CurationDataModule("pool.xyz", k, method, 1, budget=budget, **split, **options)
    assert data.selected.tolist() == among[expected].tolist()

    monkeypatch.setattr(quick_network, "MIN_STEPS", 2)  # Only the subsets matter here.
    monkeypatch.setattr(
        comparison, "write_report", lambda folder, found, _: str(write_tables(folder, found))
    )
    command = ["compare", "pool.xyz", "-o", "study", "--trials=1", f"--sizes={budget or k}"]
    assert main([*command, "--seed=1", f"--methods={method}", *flags(options)]) == 0
    trial = json.loads(Path("study/trials.jsonl").read_text().splitlines()[1])
    usable = among[among != TOO_CLOSE] if "min_distance" in options else among
    assert usable[trial["chosen"]].tolist() == among[expected].tolist()


@pytest.mark.parametrize("level", ["frames", "sites"])
def test_a_file_of_site_features_is_pooled_as_its_descriptor_is(level, pool):
    np.save("sites.npy", featurize(pool, BASIS, "none"))
    from_file = select_frames(pool, 6, "fps", features="sites.npy", level=level)
    assert torch.equal(from_file, select_frames(pool, 6, "fps", descriptor=BASIS, level=level))


def test_draws_share_one_featurisation_and_one_factorisation(pool, monkeypatch):
    expected = {
        (k, seed): select_frames(pool, k, "dpp", seed, descriptor=BASIS)
        for k in (3, 8)
        for seed in (0, 1)
    }
    calls = []

    def counted(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: calls.append(name) or real(*a, **k))

    counted(cache, "stored_features")
    counted(process, "DPP")
    prepared = PreparedPool(pool, Curation("dpp", descriptor=BASIS))
    for (k, seed), indices in expected.items():
        assert torch.equal(prepared.draw(k, seed).indices, indices)
    prepared.with_method("fps").draw(4)
    assert calls == ["stored_features", "DPP"]


def test_python_leaves_the_record_that_the_command_does(pool):
    assert main(["select", "pool.xyz", "-k4", "--min-distance=0.6", "-o", "out.xyz"]) == 0
    expected = Path("out.xyz.selection.json").read_text()
    assert f"frame {TOO_CLOSE}" in json.loads(expected)["left_out"][0]
    with pytest.warns(DataWarning, match=f"frame {TOO_CLOSE}"):
        select_frames(pool, 4, min_distance=0.6, record="call.json")
    data = CurationDataModule("pool.xyz", 4, val_fraction=0, min_distance=0.6, record="data.json")
    with pytest.warns(DataWarning):
        data.selection.write("data.xyz")
    for name in ("call.json", "data.json", "data.xyz.selection.json"):
        assert Path(name).read_text() == expected
    assert Path("data.xyz").read_text() == Path("out.xyz").read_text()
    with pytest.raises(ValueError, match="is an input"):
        select_frames(pool, 4, record="pool.xyz")


@pytest.mark.parametrize("level", ["frames", "sites"])
def test_a_budget_with_nothing_new_to_buy_is_an_error(level, pool):
    with pytest.raises(ValueError, match="Nothing was chosen"):
        select_frames(pool, budget=20, given=pool, descriptor=BASIS, level=level)


def test_a_filter_also_holds_without_a_size(pool):
    with pytest.warns(DataWarning):
        selected = CurationDataModule(pool, val_fraction=0, min_distance=0.6).selected
    assert selected.tolist() == [number for number in range(30) if number != TOO_CLOSE]


@pytest.mark.parametrize("progress", [False, True, None])
def test_a_path_is_as_good_as_its_frames(alloy_file, progress):
    expected = select_frames(read(alloy_file), 4, degree=3)
    assert torch.equal(select_frames(alloy_file, 4, degree=3, progress=progress), expected)
    assert torch.equal(PreparedPool([str(alloy_file)], Curation(degree=3)).choose(4), expected)
