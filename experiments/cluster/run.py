"""The whole labelling loop with Debian's quantum-espresso and cp2k, on a dozen tiny cells each.

Six of the jobs are spoiled, each in its own way. The labels are checked against finite differences.
"""

import os
import re
import shutil
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk

import torchdpp
from experiments.shared_data import write_table
from torchdpp.cli.main import main as command

HERE = Path(__file__).resolve().parent
STEP, STRAIN = 0.02, 0.01  # of the finite differences; the step is in Å
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1"}


class Code(NamedTuple):
    compound: str  # whose pseudopotentials and basis sets Debian has
    input: str
    output: str
    few_iterations: tuple[str, str]  # a pattern in the input, and what replaces it
    mistake: tuple[str, str]
    has_begun: str  # what the output holds once the iterations are under way


CODES = {
    "espresso": Code(
        "AlAs",
        "pw.in",
        "pw.out",
        ("maxstep = 100", "maxstep = 2"),
        ("pz-", "absent-"),
        "iteration #",
    ),
    "cp2k": Code(
        "AlP", "cp2k.inp", "cp2k.out", ("MAX_SCF 100", "MAX_SCF 2"), ("SZV", "ABSENT"), "Diag."
    ),
}
SPOILED = ["cut short", "not converged", "failed", "not run", "missing", "another structure"]


def candidates(compound: str) -> list[Atoms]:
    """Strained and rattled silicon and compound. Some have a left-handed cell."""
    rng, frames = np.random.default_rng(0), []
    for number in range(48):
        atoms = bulk(compound, "zincblende", 5.6) if number % 2 else bulk("Si", a=5.43)
        atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.02, (3, 3))), scale_atoms=True)
        atoms.positions += rng.normal(0, 0.08, (2, 3))
        if number % 3 == 0:
            atoms = atoms[::-1]
        if number % 5 == 0:
            atoms.cell = atoms.cell[[1, 0, 2]]
        atoms.info = {"config_type": atoms.get_chemical_formula(), "candidate": number}
        frames.append(atoms)
    return frames


def run_job(folder: Path) -> None:
    subprocess.run(["./job.sh"], cwd=folder, env=ENVIRONMENT, capture_output=True, check=False)


def kill_job(folder: Path, code: Code) -> None:
    output = folder / code.output
    with subprocess.Popen(["./job.sh"], cwd=folder, env=ENVIRONMENT) as process:
        while process.poll() is None:
            if output.exists() and code.has_begun in output.read_text():
                process.kill()
            time.sleep(0.005)


def run_spoiled(folders: list[Path], code: Code) -> None:
    killed, unconverged, failing, _, missing, swapped, *sound = folders
    for folder, (old, new) in ((unconverged, code.few_iterations), (failing, code.mistake)):
        path = folder / code.input
        path.write_text(re.sub(old, new, path.read_text()))
    shutil.copy(sound[0] / code.input, swapped)
    shutil.rmtree(missing)
    kill_job(killed, code)
    for folder in (unconverged, failing, swapped, *sound):
        run_job(folder)


def label(frames: list[Atoms] | Path, folder: Path, template: Path) -> torchdpp.Pool:
    for job in torchdpp.write_jobs(frames, folder, template):
        run_job(job)
    return torchdpp.gather(folder).frames


def derivatives(atoms: Atoms, work: Path, template: Path) -> list[float]:
    """A force (eV/Å) and the mean normal stress (eV/Å³), as gathered and from energies."""
    changed = [atoms.copy() for _ in range(4)]
    for sign, moved, swollen in zip((1, -1), changed[:2], changed[2:], strict=True):
        moved.positions[0, 0] += sign * STEP
        swollen.set_cell(atoms.cell * (1 + sign * STRAIN), scale_atoms=True)
    energies = [frame.get_potential_energy() for frame in label(changed, work, template)]
    force = -(energies[0] - energies[1]) / (2 * STEP)
    stress = (energies[2] - energies[3]) / (6 * STRAIN * atoms.get_volume())
    mean_stress = atoms.get_stress()[:3].mean()
    return [float(value) for value in (atoms.get_forces()[0, 0], force, mean_stress, stress)]


def loop(name: str) -> list[object]:
    work, template = HERE / "work" / name, HERE / name
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(parents=True)
    os.chdir(work)
    torchdpp.Pool(candidates(CODES[name].compound)).write("pool.extxyz")
    command(["select", "pool.extxyz", "-k", "12", "-o", "jobs/", "--template", str(template)])
    run_spoiled(sorted(Path("jobs").glob("*-frame-*")), CODES[name])
    command(["gather", "jobs", "-o", "first.extxyz", "--retry", "retry.extxyz"])
    statuses = [job.status for job in torchdpp.gather("jobs").jobs]
    right = sum(
        found == meant for found, meant in zip(statuses, SPOILED + ["done"] * 6, strict=True)
    )
    label(Path("retry.extxyz"), Path("again"), template)
    labelled = torchdpp.gather(["jobs", "again"], "labelled.extxyz", retry="retry.extxyz").frames
    left_handed = next(atoms for atoms in labelled if atoms.cell.handedness < 0)
    return [name, right, len(labelled), *derivatives(left_handed, Path("differences"), template)]


def main() -> None:
    headings = ("force", "force_by_differences", "stress", "stress_by_differences")
    rows = [loop(name) for name in CODES]
    write_table(HERE / "results.csv", ("code", "right_statuses", "labels", *headings), rows)


if __name__ == "__main__":
    main()
