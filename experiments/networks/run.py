"""Does the gain carry over to real networks? Ours and a small MACE, on auto's choice and random's.

MACE has an environment of its own, which ``make .venv-mace/.ready`` builds. ``TORCHDPP_MACE`` may
name another. Name models to run only those, as in a second process.
"""

import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms

import torchdpp
from experiments.selection.methods import choose, version_of
from experiments.selection.sets import at_most, candidates_and_test
from experiments.shared_data import write_table
from experiments.trial_table import TrialTable
from torchdpp.comparison.judges import JudgedFrames, errors
from torchdpp.comparison.lightning_judge import LightningJudge
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.supervision import Values, labels_of

HERE = Path(__file__).resolve().parent
MACE = Path(os.environ.get("TORCHDPP_MACE", HERE.parents[1] / ".venv-mace"), "bin")
BUDGETS = {"hfo": 300, "ch4_combustion": 500, "wbe": 600}
METHODS, SEEDS = ("random", "auto"), 3
METRICS = ("force_rmse", "force_mae", "force_p99", "energy_rmse")
TEST_ATOMS, BATCH_FRAMES = 4000, 4
STEPS = {"mpnn": 2500, "mace": 1200}  # Each passes over the frames forty times or more.
MACE_OPTIONS = (
    "--hidden_irreps 16x0e --max_ell 2 --correlation 3 --radial_MLP [32,32] --E0s average "
    "--energy_key REF_energy --forces_key REF_forces --lr 0.02 --ema --ema_decay 0.95 --amsgrad "
    "--scheduler ExponentialLR --energy_weight 200 --default_dtype float32 --device cpu "
    "--plot False --name model"
)

TRIALS = TrialTable(HERE / "trials.csv", ("model", "data", "method", "seed"), ("frames", *METRICS))


def batch_frames(candidates: torchdpp.Pool, chosen: np.ndarray) -> int:
    """More where the chosen frames are small, so that every fit sees about as many atoms."""
    atoms = candidates.atom_counts
    return max(round(BATCH_FRAMES * atoms.mean() / atoms[chosen].mean()), BATCH_FRAMES)


def mpnn(candidates: torchdpp.Pool, chosen: np.ndarray, test: torchdpp.Pool, seed: int) -> Values:
    steps = STEPS["mpnn"]
    model = {
        "class_path": "torchdpp_models.MessagePassingPotential",
        "init_args": {"decay_steps": steps},
    }
    frames, batch = JudgedFrames(candidates, None, [test]), batch_frames(candidates, chosen)
    return LightningJudge(model, {"max_steps": steps}, batch, frames)(chosen, seed)[""][0]


def mace(candidates: torchdpp.Pool, chosen: np.ndarray, test: torchdpp.Pool, seed: int) -> Values:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for part, frames in (("train", candidates[chosen]), ("test", test)):
            ase.io.write(folder / f"{part}.xyz", list(map(for_mace, frames)))
        # It insists on validation frames. Two of the training frames serve, so no label is added.
        ase.io.write(folder / "valid.xyz", list(map(for_mace, candidates[chosen[:2]])))
        batch = batch_frames(candidates, chosen)
        epochs = STEPS["mace"] // (len(chosen) // batch)
        train = (
            f"--train_file train.xyz --valid_file valid.xyz --seed {seed} {MACE_OPTIONS} "
            f"--r_max {suggest_cutoff(candidates)} --batch_size {batch} "
            f"--max_num_epochs {epochs} --eval_interval {epochs - 1} --save_all_checkpoints "
            f"--lr_scheduler_gamma {0.05 ** (1 / epochs)}"
        )
        predict = "--configs test.xyz --model model.model --output out.xyz --default_dtype float32"
        for program, options in (("mace_run_train", train), ("mace_eval_configs", predict)):
            command = [MACE / program, *options.split()]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        keys = {"energy_key": "MACE_energy", "forces_key": "MACE_forces"}
        return labels_of(torchdpp.read(folder / "out.xyz", **keys))


def for_mace(atoms: Atoms) -> Atoms:
    bare = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    bare.info["REF_energy"] = atoms.get_potential_energy()
    bare.arrays["REF_forces"] = atoms.get_forces(apply_constraint=False)
    return bare


MODELS = {"mpnn": mpnn, "mace": mace}


def trial(model: str, name: str, method: str, seed: int) -> list[float]:
    candidates, test = candidates_and_test(name)
    test, chosen = at_most(test, TEST_ATOMS), choose(name, method, BUDGETS[name], False, seed)
    found = errors(MODELS[model](candidates, chosen, test, seed), labels_of(test))
    return [len(chosen), *(1e3 * found[metric] for metric in METRICS)]


def main() -> None:
    cases = product(sys.argv[1:] or MODELS, BUDGETS, METHODS, range(SEEDS))
    rows = [TRIALS.row(case, version_of(case[2]), trial) for case in cases]
    if sys.argv[1:]:
        return
    figures = [[row[metric] for metric in METRICS] for row in rows]
    logs = np.log(figures).reshape(-1, len(METHODS), SEEDS, len(METRICS))
    random, auto = np.exp(logs.mean(axis=2)).transpose(1, 0, 2)
    summary = [
        [*case, float(baseline[0]), *(ours / baseline).tolist()]
        for case, baseline, ours in zip(product(MODELS, BUDGETS), random, auto, strict=True)
    ]
    write_table(HERE / "ratios.csv", ("model", "data", "random_force_rmse", *METRICS), summary)


if __name__ == "__main__":
    main()
