"""Choosing for other frames than the pool's."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from ase.build import bulk

import torchdpp
from tests.oracles import gaussian
from tests.samples import alloys, unlabelled
from torchdpp import Curation, CurationDataModule, DataWarning, Pool, PreparedPool, select_frames
from torchdpp.cli.main import main
from torchdpp.selectors import Auto
from torchdpp.selectors.machinery.drawing import Draws
from torchdpp.selectors.machinery.task import Target, make_task

LATTICES = {"tight": 3.3, "usual": 3.6, "wide": 4.0}


def crystals(kind, count, seed=0, repeat=1):
    frames = [bulk("Cu", a=LATTICES[kind], cubic=True).repeat(repeat) for _ in range(count)]
    for number, atoms in enumerate(frames):
        atoms.rattle(0.08, seed=1000 * seed + number)
        atoms.info["config_type"] = kind
    return frames


POOL = Pool(crystals("tight", 20) + crystals("usual", 10, seed=1) + crystals("wide", 20, seed=2))
USUAL = crystals("usual", 6, seed=3)


def usual_among(indices):
    return POOL[indices].groups.count("usual")


@pytest.mark.parametrize("sites", [None, 4])
def test_the_few_frames_near_the_target_survive_the_thinning_of_a_pool(sites, monkeypatch):
    for name, value in {
        "selector.COMPETING_SITES": 100,
        "selector.COMPETITORS": 30,
        "thinning.MAX_FRAMES_IN_MEMORY": 200,
    }.items():
        monkeypatch.setattr(f"torchdpp.selectors.auto.{name}", value)
    size = sites or 1
    rows, target = gaussian(2000 * size, 8), Target(0.2 * gaussian(40, 8, seed=1) + 0.5)
    rows[: 10 * size] = 0.2 * gaussian(10 * size, 8, seed=2) + 0.5
    if sites:
        target = Target(target.rows, torch.full([10], 4), torch.ones(40))
    task = make_task(rows, {"sites": [4] * 2000} if sites else {})
    assert (Draws(Auto(), replace(task, target=target)).draw(5, 0) < 10).sum() >= 4
    assert (Draws(Auto(), task).draw(5, 0) < 10).sum() <= 1


@pytest.mark.parametrize("train_on", ["forces", "energies"])
@pytest.mark.parametrize("amount", [{"k": 6}, {"budget": 24}])
def test_the_picks_are_like_the_target(train_on, amount):
    chosen = select_frames(POOL, **amount, train_on=train_on, target=USUAL)
    assert len(chosen) == 6 and usual_among(chosen) >= 5
    assert usual_among(select_frames(POOL, **amount, train_on=train_on)) <= 3


def test_given_and_kept_frames_leave_the_rest_of_the_target_to_the_picks():
    both = USUAL + crystals("wide", 6, seed=4)
    assert 2 <= usual_among(select_frames(POOL, 6, target=both)) <= 4
    assert usual_among(select_frames(POOL, 4, target=both, given=USUAL)) == 0
    chosen = select_frames(POOL, 4, target=both, keep="config_type=usual")
    assert POOL[chosen].groups == ["wide"] * 4 + ["usual"] * 10


def test_a_target_may_have_huge_frames_and_other_elements(monkeypatch):
    monkeypatch.setattr("torchdpp.curation.target.MAX_SITES", 100)
    monkeypatch.setattr("torchdpp.curation.target.MAX_SITES_OF_FRAME", 50)
    run = crystals("usual", 5, repeat=3)
    for atoms in run:
        atoms.symbols[:4] = "Zn"
    with pytest.warns(DataWarning, match="The target has Zn, which no frame of the pool has"):
        prepared = PreparedPool(POOL, Curation(target=run))
    assert prepared.describe().task.target.sites.tolist() == [50, 50]
    # Zinc sets the target apart from every candidate, so only the picks for forces stay close.
    assert usual_among(prepared.choose(4)[:2]) == 2


def test_frames_with_no_element_of_the_target_come_last_but_before_copies():
    frames = crystals("usual", 6) + crystals("wide", 3)
    for atoms in frames[:6]:  # They are the target's crystal, but of its neighbour nickel.
        atoms.symbols[:] = "Ni"
    options = {"target": USUAL, "given": frames[8:], "degree": 3}
    chosen = select_frames(frames, 9, **options).tolist()
    assert sorted(chosen[:2]) == [6, 7] and chosen[-1] == 8
    chosen = select_frames(frames, budget=13, **options).tolist()
    assert sorted(chosen[:2]) == [6, 7] and len(chosen) == 3


def test_the_charge_of_the_target_counts():
    frames = unlabelled(alloys(24))
    for number, atoms in enumerate(frames):
        atoms.info["charge"] = number % 2
    for charge in (0, 1):
        target = unlabelled(alloys(6, seed=1))
        for atoms in target:
            atoms.info["charge"] = charge
        assert select_frames(frames, 1, target=target, degree=3).item() % 2 == charge


def test_labels_make_no_difference_and_a_model_may_have_given_them():
    pool, target = alloys(20), alloys(5, seed=1)
    for atoms in target:
        atoms.info["label_source"] = "model"
    expected = select_frames(unlabelled(pool), 4, target=unlabelled(alloys(5, seed=1)), degree=3)
    assert torch.equal(select_frames(pool, 4, target=target, degree=3), expected)


def test_the_command_and_the_data_module_choose_the_same_and_record_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Pool(alloys(20)).write("pool.xyz")
    Pool(USUAL).write("run.xyz")
    expected = select_frames("pool.xyz", 4, target=USUAL, degree=3).tolist()
    assert expected != select_frames("pool.xyz", 4, degree=3).tolist()
    command = "select pool.xyz -k 4 --degree 3 --target run.xyz -o"
    assert not main([*command.split(), "chosen.xyz"])
    record = json.loads((tmp_path / "chosen.xyz.selection.json").read_text())
    assert record["indices"] == expected and record["settings"]["target_frames"] == 6
    assert [(file["role"], file["path"]) for file in record["inputs"]][1] == ("target", "run.xyz")
    assert main([*command.split(), "run.xyz"]) and len(torchdpp.read("run.xyz")) == 6

    curation = Curation(target="run.xyz", degree=3)
    data = CurationDataModule("pool.xyz", 4, curation=curation, val_fraction=0)
    assert data.selected.tolist() == expected
    with pytest.raises(ValueError, match="target needs k or a budget"):
        CurationDataModule("pool.xyz", curation=curation)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dpp"}, "The method dpp cannot use target. These can: auto."),
        ({"features": np.eye(50)}, "has no rows for the target"),
        ({"k": None, "coverage": 0.9}, "coverage is of the pool"),
        ({"target": POOL[:0]}, "target has no frames"),
    ],
)
def test_what_cannot_use_a_target_says_so(options, message):
    with pytest.raises(ValueError, match=message):
        select_frames(POOL, **{"k": 3, "target": USUAL} | options)


def test_compare_refuses_a_curation_with_a_target(tmp_path):
    with pytest.raises(ValueError, match="its curation takes no target"):
        torchdpp.compare(alloys(12), tmp_path / "study", curation=Curation(target=USUAL))
