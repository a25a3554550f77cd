"""Files of every format version still open. Never remake them: add new ones beside them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.campaign.vasp_stand_in import run_vasp
from tests.samples import trainer
from torchdpp import ACE, CurationDataModule, compare, featurize, gather, learn, read
from torchdpp.cli.main import main
from torchdpp.descriptors import cache
from torchdpp.descriptors.describers import as_describer
from torchdpp_models import Calculator, LinearACE, MessagePassingPotential


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "stored", tmp_path / "stored"))


@pytest.mark.parametrize("name", ["linear", "network"])
def test_checkpoints_predict_what_they_did(name):
    calculator = Calculator(f"{name}.ckpt")
    energies = [calculator.get_potential_energy(atoms) for atoms in read("pool.extxyz")]
    np.testing.assert_allclose(
        energies, json.loads(Path("energies.json").read_text())[name], atol=1e-5
    )


def test_a_run_resumes():
    data, fitter = CurationDataModule("pool.extxyz", 6, batch_size=2), trainer(max_steps=4)
    fitter.fit(MessagePassingPotential(), datamodule=data, ckpt_path="network.ckpt")
    assert torch.equal(data.selected, torch.load("network.ckpt")["CurationDataModule"]["selected"])


def test_a_newer_format_is_refused():
    saved = torch.load("linear.ckpt")
    saved["torchdpp"]["version"] += 1
    torch.save(saved, "newer.ckpt")
    with pytest.raises(ValueError, match="upgrade torchdpp"):
        Calculator("newer.ckpt")


def test_selection_record_keeps_its_fields():
    old = json.loads(Path("chosen.extxyz.selection.json").read_text())
    flags = [
        f"--{key.replace('_', '-')}={old['settings'][key]}"
        for key in ("method", "seed", "cutoff", "body_order", "degree")
    ]
    assert main(["select", "pool.extxyz", "-k", "3", "-o", "new.xyz", *flags]) == 0
    new = json.loads(Path("new.xyz.selection.json").read_text())
    assert all(new[key] == old[key] for key in old if key != "torchdpp_version")


def test_cached_descriptors_are_found_and_still_right(monkeypatch):
    monkeypatch.setenv("TORCHDPP_CACHE", "cache")
    before = {path: path.read_bytes() for path in Path("cache").iterdir()}
    pool, basis = read("pool.extxyz"), ACE(["Cu", "Au"], 4.0, 4, 4)
    found = cache.stored_features(pool, as_describer(basis, pool), "mean", cache=True)
    assert {path: path.read_bytes() for path in Path("cache").iterdir()} == before
    np.testing.assert_allclose(found, featurize(pool, basis), atol=1e-10)


@pytest.mark.parametrize(("folder", "method"), [("comparison", "random"), ("comparison-2", "dpp")])
def test_comparison_goes_on_from_its_trials(folder, method):
    before = Path(folder, "trials.jsonl").read_text()
    compare("pool.extxyz", folder, [method], [4], 2, descriptor=ACE(["Cu", "Au"], 4.0, 2, 2))
    added = Path(folder, "trials.jsonl").read_text().removeprefix(before).strip().splitlines()
    assert {json.loads(line)["trial"] for line in added} == {1}


def test_learning_goes_on_from_its_labels():
    model = LinearACE(cutoff=4.0, body_order=2, degree=2, forces_weight=1)
    options = {"model": model, "rounds": 1, "labels_per_round": 1, "steps": 5}
    learn(read("pool.extxyz")[:1], "ase.calculators.emt.EMT", "learning", **options)
    first, _ = read("learning/labelled.extxyz")
    assert first == read("learning/round-000/label-0000.extxyz")[0]


@pytest.mark.parametrize("folder", ["jobs-26eb4d4", "jobs"])
def test_jobs_are_gathered_onto_their_frames(folder):
    jobs = sorted(Path(folder).glob("*-frame-*"))
    for job in jobs:
        run_vasp(job)
    for job, found in zip(jobs, gather(folder).frames, strict=True):
        sent = read("pool.extxyz")[int(job.name.rpartition("-")[2])]
        assert found == sent and found.info["config_type"] == sent.info["config_type"]
        np.testing.assert_allclose(found.get_forces(), sent.get_forces(), atol=1e-5)
