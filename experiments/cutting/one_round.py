"""One round by the commands: fit, export, dynamics in LAMMPS, cut, labels and a refit.

    TORCHDPP_LAMMPS=lmp python -m experiments.cutting.one_round

LAMMPS needs its ML-PACE package. EMT stands in for DFT, so that the large frames of the run can be
labelled too, to measure the error on them. It fills one_round.csv.
"""

import shutil
from functools import cache
from pathlib import Path

import numpy as np

import torchdpp
from experiments.cutting.simulations import (
    COPPER,
    WORK,
    given_frames,
    heated,
    labelled,
    simulate,
    true_forces,
    with_void,
)
from experiments.trial_table import TrialTable
from torchdpp.cli.main import main
from torchdpp.descriptors.novelty import COVERED, fingerprints_of, novelty

HERE, VERSION = Path(__file__).parent, 2
FOLDER = WORK / "round"
FUNCTIONS = 100  # The run takes four minutes with so few.
DYNAMICS = ["timestep 0.005", *heated(500), "DUMP 200", "run 2000"]


def command(*words):
    if main(list(map(str, words))):
        raise RuntimeError(f"torchdpp {words[0]} failed.")


def fit(name, frames):
    folder = FOLDER / name
    if not (folder / "last.ckpt").exists():
        shutil.rmtree(folder, ignore_errors=True)
        torchdpp.Pool(frames).write(FOLDER / f"{name}.extxyz")
        options = ["--data.pool", FOLDER / f"{name}.extxyz", "--data.val_fraction", 0]
        options += ["--model.basis_size", FUNCTIONS, "--trainer.default_root_dir", folder]
        command("fit", "--config", "linear_ace_forces", *options)
    return folder / "last.ckpt"


@cache
def go_round():
    """The two checkpoints, the run's frames and true forces, and the unfamiliar atoms."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    given = given_frames("copper", COPPER, 500)
    before = fit("before", torchdpp.read(given))
    if not (FOLDER / "lammps/pair.lmp").exists():
        command("export", before, "-o", FOLDER / "lammps")
    dump = simulate("round/lammps", with_void(COPPER, 8, 8.0), DYNAMICS, "include pair.lmp")
    cells = FOLDER / "cells.extxyz"
    command("cut", dump, "--given", given, "--max-atoms", 120, "-n", 6, "-o", cells)
    after = fit("after", [*torchdpp.read(given), *labelled(torchdpp.read(cells))])
    frames = torchdpp.read(dump)
    scores = novelty(fingerprints_of(frames), fingerprints_of(torchdpp.read(given))).atoms
    return {"before": before, "after": after}, frames, true_forces(dump), scores > COVERED


def measure(potential):
    checkpoints, frames, forces, is_unfamiliar = go_round()
    calculator = torchdpp.Calculator(checkpoints[potential])
    gaps = np.concatenate([calculator.get_forces(atoms) for atoms in frames]) - forces
    errors = [np.sqrt(np.mean(part**2)) for part in (gaps[is_unfamiliar], gaps)]
    return [*errors, np.linalg.norm(gaps, axis=1).max(), is_unfamiliar.sum(), len(gaps)]


def one_round():
    figures = ("unfamiliar_rmse", "rmse", "largest_error", "unfamiliar_atoms", "atoms")
    table = TrialTable(HERE / "one_round.csv", ("potential",), figures)
    for potential in ("before", "after"):
        print(table.row((potential,), VERSION, measure), flush=True)


if __name__ == "__main__":
    one_round()
