"""A pretrained name as the model that ``compare``, ``fit`` and ``learn`` train."""

import csv
import json

import numpy as np
import pytest
import yaml
from ase.build import bulk

from tests.pretrained.test_adapters import require
from tests.samples import alloys
from torchdpp import Calculator, Pool, compare, learn, load_model, read
from torchdpp.cli.main import main
from torchdpp.comparison import compare as comparison
from torchdpp.comparison import lightning_judge
from torchdpp.comparison.report import write_tables
from torchdpp.labelling import learning
from torchdpp.potentials.names import load_recipe
from torchdpp.structures.splitting import split_by_group

pytestmark = pytest.mark.filterwarnings("ignore")


def test_a_pretrained_name_is_tuned_as_fit_tunes_it_and_the_run_resumes(tmp_path, monkeypatch):
    require("chgnet")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        comparison, "write_report", lambda folder, found, _: str(write_tables(folder, found))
    )
    monkeypatch.setattr(lightning_judge, "MANY_ATOMS", 0)
    monkeypatch.setattr(lightning_judge, "DEFAULT_STEPS", 2)
    Pool(alloys(5)).write("pool.extxyz")
    command = "compare pool.extxyz -o study --model chgnet --method random -k 2 --trials 1"
    assert main([*command.split(), "--no-cache"]) == 0
    journal = (tmp_path / "study/trials.jsonl").read_text()
    assert main([*command.split(), "--no-cache"]) == 0
    assert (tmp_path / "study/trials.jsonl").read_text() == journal

    pool = read("pool.extxyz")
    candidates, held_out = split_by_group(pool.groups, [0.33], 0)
    pool[candidates[np.sort(json.loads(journal.split()[0])["chosen"])]].write("chosen.extxyz")
    fit = "fit --model chgnet --data.pool chosen.extxyz --data.val_fraction 0 --trainer.max_steps 2"
    assert main(fit.split()) == 0
    tuned = Calculator("run/last.ckpt")
    gaps = np.concatenate([tuned.get_forces(a) - a.get_forces() for a in pool[held_out]])
    with open("study/results.csv", newline="") as file:
        (row,) = csv.DictReader(file)
    assert float(row["force_rmse"]) == pytest.approx(np.sqrt(np.mean(gaps**2)), rel=1e-3)


def test_a_config_gives_its_model_and_the_length_of_its_training(tmp_path):
    config = {
        "model": {"class_path": "torchdpp_models.MessagePassingPotential"},
        "data": {"batch_size": 2, "curation": {"train_on": "forces"}},
        "trainer": {"max_steps": 2, "val_check_interval": 1000, "default_root_dir": "run"},
    }
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(config))
    answer = compare(alloys(8), tmp_path / "study", "random", 3, 1, model=tmp_path / "own.yaml")
    assert "median force RMSE" in answer
    stored = json.loads((tmp_path / "study/compare.json").read_text())["settings"]["model"]
    assert (stored["trainer"], stored["batch_size"]) == ({"max_steps": 2}, 2)
    assert load_recipe("finetune")[1:] == load_recipe("sevennet")[1:]


@pytest.mark.parametrize(
    ("model", "cause"),
    [("emt", "cannot be trained"), ("lost.ckpt", "cannot be"), ("active_learning", "not a config")],
)
def test_what_cannot_be_trained_is_refused(model, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        compare(alloys(8), tmp_path, model=model)


def test_learn_takes_a_pretrained_name_as_its_model(tmp_path, monkeypatch):
    require("chgnet")
    monkeypatch.setattr(learning, "_verdict", lambda *_: {})  # Its dynamics would take minutes.
    options = {"rounds": 0, "labels_per_round": 2, "rattle": 0.05, "trainer": {"max_steps": 1}}
    learn(bulk("Cu"), "emt", tmp_path, model="chgnet", **options)
    assert load_model(tmp_path / "last.ckpt").origin["name"] == "chgnet"
