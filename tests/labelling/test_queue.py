"""``learn`` with jobs in place of a calculator."""

import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from ase.build import bulk
from ase.calculators.emt import EMT

from tests.labelling.vasp_stand_in import run_vasp, vasp_template
from torchdpp import DataWarning, Pool, learn, read, write_jobs
from torchdpp.cli.main import main
from torchdpp_models import Calculator

START = bulk("Cu", cubic=True)
SMALL = {
    "model": {
        "class_path": "torchdpp_models.LinearACE",
        "init_args": {"cutoff": 3.5, "body_order": 2, "degree": 4, "forces_weight": 1},
    },
    "method": "random",
    "rounds": 1,
    "labels_per_round": 3,
    "steps": 4,
    "max_atoms": 6,
    "sample_every": 1,
}


@pytest.fixture(autouse=True)
def template(in_a_new_folder):
    vasp_template(Path("template"))


def jobs_of(number):
    return sorted(Path(f"run/round-00{number}/jobs").glob("*-frame-*"))


def test_the_same_command_goes_on_and_ends_as_a_live_run_does(capsys):
    Pool([START]).write("start.xyz")
    Path("learn.yaml").write_text(yaml.dump(SMALL | {"calculator": "ase.calculators.emt.EMT"}))
    line = "learn --config learn.yaml --structures start.xyz -o run --template template"
    command = line.split()
    for number in (0, 1):
        assert main(command) == 0
        assert f"Round {number} waits for 3 jobs" in capsys.readouterr().out
        for job in jobs_of(number):
            run_vasp(job)
    assert main(command) == 0
    live = learn(START, EMT(), "live", **SMALL)
    for ours, theirs in zip(read("run/labelled.extxyz"), read("live/labelled.extxyz"), strict=True):
        np.testing.assert_allclose(ours.positions, theirs.positions, atol=1e-5)
        np.testing.assert_allclose(ours.get_forces(), theirs.get_forces(), atol=1e-4)
    before, new = Calculator("live/round-000/model.ckpt"), read("live/labelled.extxyz")[3:]
    gaps = np.concatenate([before.get_forces(a) - EMT().get_forces(a) for a in new])
    rmse = np.sqrt(np.mean(gaps**2))
    assert live[1]["force_rmse"] == pytest.approx(rmse)
    assert f"forces {1e3 * rmse:.1f} meV/Å" in capsys.readouterr().out


def test_it_waits_for_unfinished_jobs_until_told_not_to():
    def call(**options):
        return learn(START, output="run", template="template", **SMALL | options)

    call()
    done, unconverged, _ = jobs_of(0)
    run_vasp(unconverged, iterations=60)
    assert call(skip_unfinished=True)[0]["waiting"] == 3  # There would be nothing to fit.
    run_vasp(done)
    assert call()[0]["waiting"] == 1
    with pytest.warns(DataWarning, match="not converged"):
        first, second = call(skip_unfinished=True)
    assert (first["labels"], first["failed"], second["waiting"]) == (1, 2, 3)


def test_results_are_tied_to_frames_by_the_manifest_and_never_rolled_back():
    def call(**options):
        return learn(START, output="run", template="template", **SMALL | options)

    call()
    (stray,) = write_jobs(bulk("Cu", a=4.0), "other", "template")
    for job in [*jobs_of(0), stray]:
        run_vasp(job)
    shutil.copy(stray / "OUTCAR", "run/round-000/jobs")
    call()
    sent = read(sorted(Path("run/round-000").glob("structure-*")))
    assert list(read("run/labelled.extxyz")) == list(sent)
    own = Path("run/round-001/jobs/.manifest.json")
    shutil.copy("run/round-000/jobs/.manifest.json", own)
    with pytest.raises(ValueError, match="another round"):
        call()
    own.unlink()
    for job in jobs_of(1):
        run_vasp(job)
    call()
    last = Path("run/last.ckpt").read_bytes()
    call(rounds=0)
    assert len(read("run/labelled.extxyz")) == 6 and Path("run/last.ckpt").read_bytes() == last


@pytest.mark.parametrize("key", inspect.signature(learn).parameters)
@pytest.mark.parametrize("value", [-1.5, [[2]], {"a": None}])
def test_a_wrong_type_in_the_config_is_named(key, value, capsys):
    Pool([START]).write("start.xyz")
    settings = {"structures": "start.xyz", "output": "run", "template": "template", key: value}
    Path("learn.yaml").write_text(yaml.dump(SMALL | {"method": "dpp"} | settings))
    assert main(["learn", "--config", "learn.yaml"]) == 2
    assert "error" in capsys.readouterr().err and not Path("run").exists()


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (bulk("Al"), {"template": "template"}, "no POTCAR for Al"),
        (START, {"template": "template", "calculator": EMT()}, "either a calculator"),
        (START, {}, "either a calculator"),
        (START, {"calculator": EMT(), "skip_unfinished": True}, "need a template"),
    ],
)
def test_bad_settings_write_nothing(start, options, message):
    with pytest.raises(ValueError, match=message):
        learn(start, output="run", **SMALL | options)
    assert not Path("run").exists()


def test_numbered_types_are_named_on_the_command_line():
    box = "ITEM: BOX BOUNDS pp pp pp\n" + "0 2.9\n" * 3
    atoms = "ITEM: ATOMS id type x y z\n1 1 0 0 0\n2 1 1.45 1.45 1.45\n"
    Path("run.dump").write_text(f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\n{box}{atoms}")
    options = "-o run --template template --method random --labels-per-round 1 --max-atoms 8"
    assert main(f"learn run.dump --type-map Cu {options}".split()) == 0
    assert read(jobs_of(0)[0] / "POSCAR").elements == ["Cu"]
