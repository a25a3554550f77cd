import json
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

from tests.labelling.vasp_stand_in import run_vasp, vasp_template
from tests.samples import alloys, labelled
from torchdpp import DataWarning, Pool, gather, read, write_jobs
from torchdpp.cli.main import main


@pytest.fixture
def frames():
    """Their labels are stale, and their atoms are not sorted."""
    frames = [atoms.copy()[::-1] for atoms in alloys(9)]
    for number, atoms in enumerate(frames):
        atoms.info |= {"note": f'a "b" {number}', "REF_energy": 99.0, "label_source": "model"}
        atoms.info |= {"config_energy_weight": 0.0, "config_weight": 2.0}
        atoms.arrays |= {"REF_forces": np.ones((len(atoms), 3)), "site": np.arange(len(atoms))}
        atoms.set_constraint(FixAtoms([0]))
    ase.io.write("pool.xyz", frames)
    return list(read("pool.xyz"))


@pytest.fixture
def jobs(frames):
    return write_jobs("pool.xyz", "jobs", vasp_template(Path("template"), elements=("Au", "Cu")))


def contents(folder):
    return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in folder.rglob("*") if p.is_file()}


def assert_is_labelled_original(found, original):
    np.testing.assert_array_equal(found.positions, original.positions)
    np.testing.assert_array_equal(found.arrays["site"], original.arrays["site"])
    assert found.info["note"] == original.info["note"] and found.constraints
    bare = original.copy()
    bare.set_constraint()
    np.testing.assert_allclose(found.calc.results["forces"], EMT().get_forces(bare), atol=1e-5)
    assert found.get_potential_energy() == pytest.approx(EMT().get_potential_energy(bare), abs=1e-6)


def test_each_job_gets_one_status_and_only_sound_ones_a_label(frames, jobs, capsys):
    run_vasp(jobs[0])
    run_vasp(jobs[1], iterations=60)
    (jobs[2] / "OUTCAR").write_text(" vasp.6.4.0\n| I REFUSE TO CONTINUE WITH THIS SICK JOB !\n")
    run_vasp(jobs[3])
    (jobs[3] / "OUTCAR").write_text((jobs[3] / "OUTCAR").read_text()[:-300])
    shutil.rmtree(jobs[5])
    run_vasp(jobs[6], change=lambda atoms: atoms.rattle(0.003))
    (jobs[7] / "slurm-1.out").write_text("job.sh: 2: vasp_std: not found\n")
    run_vasp(jobs[8])
    before = contents(Path("jobs"))
    assert main(["gather", "jobs", "-o", "out.xyz", "--retry", "retry.xyz"]) == 0
    statuses = ["not converged", "failed", "cut short", "not run", "missing", "another structure"]
    assert [job.status for job in gather("jobs").jobs] == ["done", *statuses, "failed", "done"]
    printed = capsys.readouterr().out
    assert "failed: 2" in printed and all(str(job) in printed for job in jobs[1:8])
    assert "REF_energy" in printed
    for found, number in zip(read("out.xyz"), (0, 8), strict=True):
        assert_is_labelled_original(found, frames[number])
        assert found.info["job_folder"] == str(jobs[number])
        assert (found.info["label_source"], found.calc.weights["energy"]) == ("reference", 2)
    assert [a.info["note"] for a in read("retry.xyz")] == [a.info["note"] for a in frames[1:8]]
    assert contents(Path("jobs")) == before


def test_it_is_run_again_while_the_queue_drains(jobs, capsys):
    command = ["gather", "jobs", "-o", "out.xyz", "--retry", "retry.xyz"]
    assert main(command) == 2 and "not run: 9" in capsys.readouterr().out
    assert not Path("out.xyz").exists() and len(read("retry.xyz")) == 9
    for job in jobs[:7]:
        run_vasp(job)
    assert main(command) == 0 and len(read("out.xyz")) == 7
    for job in write_jobs("retry.xyz", "again", "template"):
        run_vasp(job)
    assert main([*command[:2], "again", "jobs/*", *command[2:]]) == 0
    assert len(read("out.xyz")) == 9 and not Path("retry.xyz").exists()


def test_jobs_are_gathered_where_the_pool_is_not(frames, jobs):
    run_vasp(jobs[4])
    Path("pool.xyz").unlink()
    shutil.move("jobs", "back")
    for name in ("back", f"back/{jobs[4].name}", f"back/{jobs[4].name}/OUTCAR", "."):
        assert_is_labelled_original(gather(name).frames[0], frames[4])
    Path("back/.manifest.json").unlink()
    with pytest.warns(DataWarning, match="keys and atom order may be lost"):
        assert len(gather("back").frames) == 1


def test_a_structure_that_the_code_has_turned_and_shifted(frames):
    (job,) = write_jobs(frames[1:2], "jobs")
    turned = frames[1].copy()[[2, 0, 3, 1]]
    turned.set_constraint()
    turned.rotate(40, (1, 2, 3), rotate_cell=True)
    turned.translate((0.7, -5.0, 0.2))
    turned.wrap()
    turned.info = {}
    assert gather("jobs").counts["not run"] == 1  # The labels in structure.extxyz are no result.
    Pool([labelled(turned)]).write(job / "result.extxyz")
    (found,) = gather("jobs").frames
    assert_is_labelled_original(found, frames[1])
    np.testing.assert_allclose(found.calc.results["stress"], EMT().get_stress(found), atol=1e-8)


def test_jobs_from_before_there_were_manifests(frames):
    line = "select pool.xyz -k 3 --method random -o old/ --format vasp"
    assert main(line.split()) == 0
    Path("old/.manifest.json").unlink()
    numbers = json.loads(Path("old.selection.json").read_text())["indices"]
    first, second, _ = sorted(Path("old").iterdir())
    run_vasp(first)
    shutil.rmtree(second)
    gathered = gather("old")
    assert [job.status for job in gathered.jobs] == ["done", "missing", "not run"]
    assert_is_labelled_original(gathered.frames[0], frames[numbers[0]])
    Pool(frames[::-1]).write("pool.xyz")
    with pytest.warns(DataWarning, match="moved or changed"):
        assert "note" not in gather("old").frames[0].info


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("jobs -o pool.xyz", "is an input"),
        ("jobs -o out.xyz --retry out.xyz", "same path"),
        ("jobs -o out.cif", "could not hold"),
        ("absent -o out.xyz", "no such folder"),
        ("pool.xyz -o out.xyz", "no jobs were found"),
    ],
)
def test_bad_arguments(jobs, options, message, capsys):
    assert main(["gather", *options.split()]) == 2 and message in capsys.readouterr().err


def test_a_pool_with_other_frames_is_never_replaced_by_the_retries(frames):
    write_jobs(read("pool.xyz")[:2], "jobs")
    with pytest.raises(ValueError, match="is an input"):
        gather("jobs", retry="pool.xyz")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "upgrade torchdpp"),
        ('"jobs"', '"other"', "is damaged"),
        ('"0-frame-0"', '"../template"', "not a folder beside it"),
    ],
)
def test_a_bad_manifest_is_refused(jobs, old, new, message):
    path = Path("jobs/.manifest.json")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        gather("jobs")


def test_real_vasp_files_that_others_made(reference_data):
    folder = reference_data / "as-found/vasp"
    with pytest.warns(DataWarning, match="machine-learned"):
        jobs = {job.folder.name: job for job in gather(folder).jobs}
    failed = {name for name, job in jobs.items() if job.status == "not converged"}
    assert failed == {"OUTCAR.ch4.1step", "OUTCAR.ch4.unconverged"}
    assert all(job.status == "done" for name, job in jobs.items() if name not in failed)
    assert len(jobs["Ti-aimd-nwrite0"].labelled) == 10 and len(jobs["OUTCAR.h2o.md"].labelled) == 3
    (ours,), theirs = jobs["Ti-O-Ti-v6"].labelled, ase.io.read(folder / "Ti-O-Ti-v6/OUTCAR")
    assert ours.get_potential_energy() == pytest.approx(
        theirs.calc.results["free_energy"], abs=1e-7
    )
    np.testing.assert_allclose(
        ours.calc.results["forces"], theirs.calc.results["forces"], atol=1e-5
    )


@pytest.mark.parametrize("name", ["OUTCAR", "vasprun.xml"])
def test_real_vasp_files_in_our_folders(reference_data, tmp_path, name):
    source = reference_data / "as-found/vasp/Ti-O-Ti-v6"
    theirs = ase.io.read(source / "vasprun.xml")
    order = np.random.default_rng(0).permutation(len(theirs))
    template = vasp_template(tmp_path / "template", elements=("O", "Ti"))
    (job,) = write_jobs(theirs[order], tmp_path / "jobs", template)
    text = (source / name).read_text()
    for share in (0, 0.1, 0.6, 0.9, 0.97):
        (job / name).write_text(text[: int(share * len(text))])
        assert gather(job).counts["cut short"] == 1
    (job / name).write_text(text)
    forces = gather(job).frames[0].calc.results["forces"]
    np.testing.assert_allclose(forces, theirs.calc.results["forces"][order], atol=1e-5)
