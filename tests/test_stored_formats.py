"""Files of every format version still open. Never remake them: add new ones beside them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.calculators.emt import EMT

from tests.labelling.vasp_stand_in import run_vasp, vasp_template
from tests.own_potential import Pairs
from tests.samples import trainer
from torchdpp import (
    ACE,
    CurationDataModule,
    DataWarning,
    Pool,
    compare,
    export,
    featurize,
    gather,
    learn,
    load_model,
    probe,
    read,
    select_frames,
)
from torchdpp.cli.main import main
from torchdpp.descriptors import cache
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.describers import as_describer
from torchdpp.inspection.probing import bench
from torchdpp.potentials.names import load_teacher
from torchdpp.potentials.teacher import predict
from torchdpp.potentials.trained_frames import TrainedFrames
from torchdpp_models import Calculator, LinearACE, MessagePassingPotential


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "stored", tmp_path / "stored"))


@pytest.mark.parametrize(
    "name", ["linear", "network", "0.2/graded", "0.2/taught", "0.3/elastic", "0.3/tuned", "0.3/own"]
)
def test_checkpoints_predict_what_they_did(name):
    path = Path(f"{name}.ckpt")
    calculator = Calculator(path)
    energies = [calculator.get_potential_energy(atoms) for atoms in read("pool.extxyz")]
    expected = json.loads(path.with_name("energies.json").read_text())[path.stem]
    np.testing.assert_allclose(energies, expected, atol=1e-5)


def test_a_checkpoint_rebuilds_a_potential_of_your_own():
    (potential,) = [part for part in load_model("0.3/own.ckpt").modules() if type(part) is Pairs]
    assert potential.settings() == {"width": 3}


@pytest.mark.parametrize("name", ["elastic", "tuned"])
def test_a_checkpoint_still_knows_its_training_frames(name):
    trained = TrainedFrames.of_model(f"0.3/{name}.ckpt")
    assert trained.among(read("pool.extxyz")).all() and trained.groups == ["cold", "hot"]
    assert not trained.among(Pool([bulk("Cu")])).any()


def test_fine_tuning_resumes_with_its_replay():
    data, fitter = (
        CurationDataModule("pool.extxyz", val_fraction=0, batch_size=3),
        trainer(max_steps=4),
    )
    fitter.fit(load_model("0.3/tuned.ckpt"), datamodule=data, ckpt_path="0.3/tuned.ckpt")
    assert fitter.global_step == 4


@pytest.mark.parametrize("name", ["elastic", "tuned"])
def test_the_record_of_an_export_keeps_its_fields(name):
    old = json.loads(Path(f"0.3/{name}-export/export.json").read_text())
    new = json.loads((export(f"0.3/{name}.ckpt", "new") / "export.json").read_text())
    assert all(new[key] == old[key] for key in old if key != "torchdpp")


def fields_of(record, path=()):
    """The path of keys to every value in nested dictionaries and lists."""
    if isinstance(record, dict):
        return {field for key in record for field in fields_of(record[key], (*path, key))}
    if isinstance(record, list):
        return {field for item in record for field in fields_of(item, path)}
    return {path}


def test_a_probe_knows_its_earlier_record_and_keeps_its_fields(monkeypatch):
    monkeypatch.setattr(bench, "WORK", 500)
    record = Path("0.3/probed/probe.json")
    old = json.loads(record.read_text())
    with pytest.warns(DataWarning, match="only 9 test frames"):
        probe("emt", bulk("Cu"), record.parent, test="pool.extxyz")
    assert record.with_name("report.html").is_file()
    assert fields_of(old) <= fields_of(json.loads(record.read_text()))


def test_a_run_resumes():
    data, fitter = CurationDataModule("pool.extxyz", 6, batch_size=2), trainer(max_steps=4)
    fitter.fit(MessagePassingPotential(), datamodule=data, ckpt_path="network.ckpt")
    assert torch.equal(data.selected, torch.load("network.ckpt")["CurationDataModule"]["selected"])


def test_a_run_with_a_teacher_resumes_among_the_stand_ins():
    options = {"batch_size": 2, "teacher": EMT(), "teacher_steps": 3, "config_weights": True}
    data, fitter = CurationDataModule("pool.extxyz", 4, **options), trainer(max_steps=8)
    model = MessagePassingPotential(cutoff=3.5, channels=3, layers=1)
    fitter.fit(model, datamodule=data, ckpt_path="0.2/taught.ckpt")
    saved = torch.load("0.2/taught.ckpt")["CurationDataModule"]
    assert torch.equal(data.selected, saved["selected"]) and fitter.global_step == 8


def test_a_newer_format_is_refused():
    saved = torch.load("linear.ckpt")
    saved["torchdpp"]["version"] += 1
    torch.save(saved, "newer.ckpt")
    with pytest.raises(ValueError, match="upgrade torchdpp"):
        Calculator("newer.ckpt")


@pytest.mark.parametrize("folder", [".", "0.2"])
def test_selection_record_keeps_its_fields(folder):
    old = json.loads(Path(folder, "chosen.extxyz.selection.json").read_text())
    flags = [
        f"--{key.replace('_', '-')}={old['settings'][key]}"
        for key in ("method", "seed", "cutoff", "body_order", "degree", "teacher", "max_force")
        if key in old["settings"]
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


def test_a_teachers_cached_predictions_are_found_and_still_right(monkeypatch):
    monkeypatch.setenv("TORCHDPP_CACHE", "0.2/cache")
    before = {path: path.read_bytes() for path in Path("0.2/cache").iterdir()}
    frames = read("pool.extxyz")[:3]
    found = predict(load_teacher("linear.ckpt"), frames, FeatureStore(True, None))
    assert {path: path.read_bytes() for path in Path("0.2/cache").iterdir()} == before
    forces = np.concatenate([Calculator("linear.ckpt").get_forces(atoms) for atoms in frames])
    np.testing.assert_allclose(found.forces, forces, atol=1e-5)


@pytest.mark.parametrize("folder", ["0.2", "0.3"])
def test_stand_in_labels_still_count_as_no_reference(folder):
    frames = read(f"{folder}/relabelled.extxyz")
    with pytest.warns(DataWarning, match="model-labelled"):
        chosen = select_frames(read("pool.extxyz")[:8], 3, given=frames, degree=3)
    assert sorted(chosen.tolist()) == [5, 6, 7]


def test_a_forecast_with_the_network_goes_on_from_its_trials():
    before = Path("0.2/forecast/trials.jsonl").read_text()
    compare("pool.extxyz", "0.2/forecast", ["random"], [4], 1, teacher="linear.ckpt")
    assert Path("0.2/forecast/trials.jsonl").read_text() == before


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


def test_learning_goes_on_from_its_waiting_jobs():
    run_vasp(Path("0.2/queue/round-000/jobs/0-frame-0"))
    model = LinearACE(cutoff=4.0, body_order=2, degree=2, forces_weight=1)
    options = {"model": model, "rounds": 1, "labels_per_round": 1, "steps": 5}
    template, start = vasp_template(Path("template")), read("pool.extxyz")[:1]
    first, second = learn(start, output="0.2/queue", template=template, **options)
    assert (first["labels"], second["waiting"]) == (1, 1)


@pytest.mark.parametrize("folder", ["jobs-26eb4d4", "jobs"])
def test_jobs_are_gathered_onto_their_frames(folder):
    jobs = sorted(Path(folder).glob("*-frame-*"))
    for job in jobs:
        run_vasp(job)
    for job, found in zip(jobs, gather(folder).frames, strict=True):
        sent = read("pool.extxyz")[int(job.name.rpartition("-")[2])]
        assert found == sent and found.info["config_type"] == sent.info["config_type"]
        np.testing.assert_allclose(found.get_forces(), sent.get_forces(), atol=1e-5)


def test_the_shipped_example_of_learning_goes_on_with_its_old_settings(monkeypatch):
    monkeypatch.setattr(bench, "WORK", 500)
    before = Path("0.2/copper/learn.json").read_text()
    line = "learn --config active_learning -o 0.2/copper --rounds 0"
    assert main(line.split()) == 0 and Path("0.2/copper/learn.json").read_text() == before
    assert read("0.2/copper/labelled.extxyz").atom_counts.tolist() == [32] * 4


def test_jobs_that_were_sent_with_their_settings_are_compared_on_them():
    (job,) = Path("0.3/jobs").glob("*-frame-*")
    run_vasp(job)
    outcar = job / "OUTCAR"
    outcar.write_text(outcar.read_text().replace("   NELM ", "   ENCUT  =  520.0 eV\n   NELM "))
    with pytest.warns(DataWarning, match="520.*was sent with 300"):
        assert len(gather("0.3/jobs").frames) == 1


def test_a_run_that_explores_goes_on_from_its_waiting_jobs():
    run_vasp(Path("0.3/queue/round-000/jobs/0-frame-0"))
    template, start = vasp_template(Path("template")), read("pool.extxyz")[:1]
    options = {"rounds": 0, "labels_per_round": 1, "max_atoms": 8}
    assert learn(start, output="0.3/queue", template=template, **options)[0]["labels"] == 1
