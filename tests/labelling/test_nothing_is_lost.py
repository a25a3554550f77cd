"""No label is lost, stale or counted twice, whatever lies in and around the jobs."""

import gzip
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

from tests.labelling.vasp_stand_in import run_vasp, vasp_template
from tests.samples import alloys
from torchdpp import DataWarning, Pool, gather, read, write_jobs
from torchdpp.cli import outputs
from torchdpp.cli.main import main


@pytest.fixture(autouse=True)
def jobs(in_a_new_folder):
    """Three that are done, from a pool of six frames without labels."""
    Pool([atoms.copy() for atoms in alloys(6)]).write("pool.xyz")
    Pool(alloys(6)).write("labelled.xyz")
    vasp_template(Path("template"), "ENCUT = 300\nKSPACING = 0.3\n")
    Path("template/KPOINTS").unlink()
    folders = write_jobs(read("pool.xyz")[:3], "jobs", "template")
    for job in folders:
        run_vasp(job)
    return folders


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def shift_energy(outcar, target):
    energy = next(line for line in outcar.read_text().splitlines() if "TOTEN" in line).split()[-2]
    target.write_text(outcar.read_text().replace(energy, f"{float(energy) + 0.1:.8f}"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gather jobs -o labelled.xyz", "labelled frames that would be lost"),
        ("gather jobs -o new.xyz --retry labelled.xyz", "not a list of retries"),
        ("gather jobs -o new.xyz --retry pool.xyz", "is an input"),
        ("gather jobs -o jobs/.manifest.json", "manifest"),
        ("select pool.xyz -k 1 --method random -o labelled.xyz", "would be lost"),
        ("select pool.xyz -k 1 --method random -o a.xyz --rest labelled.xyz", "would be lost"),
        ("select pool.xyz -k 1 --method random -o a.xyz --indices labelled.xyz", "would be lost"),
        ("select pool.xyz -k 1 --method random -o a.xyz --indices jobs/.manifest.json", "manifest"),
        ("select pool.xyz -k 1 -o b/ --template template --indices template/INCAR", "template"),
    ],
)
def test_an_output_that_would_destroy_something_is_refused(line, message, capsys):
    before = files()
    assert main(line.split()) == 2 and message in capsys.readouterr().err
    assert files() == before


def test_a_second_round_is_gathered_with_the_first_or_not_at_all():
    gather("jobs", "all.xyz")
    for job in write_jobs(read("pool.xyz")[3:], "more", "template"):
        run_vasp(job)
    with pytest.raises(ValueError, match=r"3 labelled frames that would be lost.*together"):
        gather("more", "all.xyz")
    gather(["jobs", "more"], "all.xyz")
    assert len(read("all.xyz")) == 6


def test_a_selection_replaces_an_earlier_one_until_that_has_been_labelled(capsys):
    for pool, k in (("labelled.xyz", 4), ("labelled.xyz", 2), ("pool.xyz", 3)):
        assert main(f"select {pool} -k {k} --method random -o chosen.xyz".split()) == 0
    gather("jobs").frames.write("chosen.xyz")
    assert main(["select", "pool.xyz", "-k", "2", "--method", "random", "-o", "chosen.xyz"]) == 2
    assert len(read("chosen.xyz")) == 3


def test_a_job_that_has_run_again_replaces_its_own_label(jobs):
    before = gather("jobs", "all.xyz").frames[1].get_potential_energy()
    shift_energy(jobs[1] / "OUTCAR", jobs[1] / "OUTCAR")
    with pytest.warns(DataWarning, match=f"have run again.*{jobs[1]}"):
        gather("jobs", "all.xyz")
    assert read("all.xyz")[1].get_potential_energy() == pytest.approx(before + 0.1)


@pytest.mark.parametrize("name", ["OUTCAR.old", "OUTCAR.1", "OUTCAR_first"])
@pytest.mark.parametrize("seconds_older", [1000, -1000])  # Copying may reset the files' times.
def test_an_older_output_is_not_the_label_of_a_running_job(jobs, name, seconds_older):
    outcar, older = jobs[0] / "OUTCAR", jobs[0] / name
    whole = outcar.read_text()
    shift_energy(outcar, older)
    outcar.write_text(whole[:200])
    os.utime(older, (outcar.stat().st_mtime - seconds_older,) * 2)
    job = gather("jobs").jobs[0]
    assert job.status == "cut short" and f"{name} is of an earlier run" in job.reason
    outcar.write_text(whole)
    expected = read("labelled.xyz")[0].get_potential_energy()
    assert gather("jobs").frames[0].get_potential_energy() == pytest.approx(expected, abs=1e-6)


def test_a_job_whose_output_was_put_aside_has_not_run(jobs):
    (jobs[0] / "OUTCAR").rename(jobs[0] / "OUTCAR.bak")
    assert gather("jobs").jobs[0].status == "not run"


@pytest.mark.parametrize("named", ["jobs", "jobs/*", "."])
@pytest.mark.parametrize("backup", ["0-frame-0.bak", "0-frame-0-first", "old/0-frame-0"])
def test_a_backup_is_not_another_job(jobs, named, backup):
    shutil.copytree(jobs[0], Path("jobs", backup))
    shift_energy(jobs[0] / "OUTCAR", Path("jobs", backup, "OUTCAR"))
    with pytest.warns(DataWarning) as caught:
        gathered = gather(named)
    assert any("not counted" in str(w.message) and backup in str(w.message) for w in caught)
    assert [atoms.info["job_folder"] for atoms in gathered.frames] == list(map(str, jobs))


def test_a_copy_of_all_the_jobs_is_counted_once():
    shutil.copytree("jobs", "from-cluster")
    with pytest.warns(DataWarning, match="not counted"):
        assert len(gather(["jobs", "from-cluster"]).frames) == 3


def test_a_schedulers_copy_of_an_output_is_not_another_job():
    shutil.copytree(Path(__file__).parent / "outputs/espresso", "array")
    before = gather("array")
    for number, output in enumerate(sorted(Path("array").glob("*/pw.out.gz"))):
        Path(f"array/slurm-77_{number}.out").write_bytes(gzip.decompress(output.read_bytes()))
    with pytest.warns(DataWarning, match="not counted.*slurm-77"):
        after = gather("array")
    assert after.counts == before.counts and len(after.frames) == len(before.frames) > 0


def test_a_frame_that_a_pool_holds_twice_comes_back_twice():
    for job in write_jobs([bulk("Cu"), bulk("Cu")], "twice", "template"):
        run_vasp(job)
    assert len(gather("twice").frames) == 2


def test_a_run_that_loses_a_race_leaves_the_winner_s_record(monkeypatch, capsys):
    line = "select pool.xyz -k 2 --method random -o race/ --template template --seed"
    fill_jobs = outputs.fill_jobs

    def let_another_run_finish_first(*arguments):
        monkeypatch.setattr(outputs, "fill_jobs", fill_jobs)
        assert main(f"{line} 1".split()) == 0
        fill_jobs(*arguments)

    monkeypatch.setattr(outputs, "fill_jobs", let_another_run_finish_first)
    assert main(f"{line} 2".split()) == 2 and "another run" in capsys.readouterr().err
    record = json.loads(Path("race.selection.json").read_text())
    assert record["settings"]["seed"] == 1
    jobs = sorted(path.name for path in Path("race").glob("*-frame-*"))
    np.testing.assert_array_equal([int(name.split("-")[2]) for name in jobs], record["indices"])
