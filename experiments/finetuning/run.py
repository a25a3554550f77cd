"""What fine-tuning and distilling gain, with 400 labelled atoms. It resumes if it is stopped.

The sets, pools and test frames are those of the stand-in table. Every set gets one seed before any
gets two. Name arms, sets or seeds to run only those, or give ``summary`` to run nothing.
"""

import resource
import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

import torchdpp
from experiments.networks.run import mace
from experiments.relabelling.run import SETS, judge_of, labelled_frames, pool_and_test
from experiments.shared_data import write_table
from experiments.trial_table import TrialTable
from torchdpp.cli.main import main as command
from torchdpp.comparison.judges import errors
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.potentials.contract import evaluate_frames
from torchdpp.potentials.names import load_potential, load_teacher
from torchdpp.potentials.teacher import predict
from torchdpp.structures.pool import element_counts
from torchdpp.structures.supervision import Values, labelled_mask, labels_of

HERE = Path(__file__).resolve().parent
VERSION = 3  # Raise it after a change to the defaults of fine-tuning.
WORK = HERE / "work" / str(VERSION)
SEEDS, MACE_SETS, BASELINE = 3, ("wbe", "acac"), "quick_x20"
METRICS = ("force_rmse", "force_mae", "energy_rmse", "energy_mae")
TRIALS = TrialTable(HERE / "trials.csv", ("arm", "data", "seed"), (*METRICS, "fit_cpu_seconds"))

Outcome = tuple[Values, float]  # The predictions for the test frames, and the time of the fit.


def cpu_seconds() -> float:
    uses = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(use.ru_utime + use.ru_stime for use in uses)


def fitted(folder: Path, config: str, frames: torchdpp.Pool, seed: int, *options: str) -> float:
    """Run ``torchdpp fit`` unless it has ended in that folder, and give its CPU seconds."""
    if not (folder / "seconds").exists():
        folder.mkdir(parents=True, exist_ok=True)
        frames.write(folder / "train.extxyz")
        words = ["--config", config, "--data.pool", str(folder / "train.extxyz"), *options]
        words += ["--trainer.default_root_dir", str(folder), "--trainer.enable_progress_bar=false"]
        start = cpu_seconds()
        if command(["fit", *words, f"--data.seed={seed}", f"--data.split_seed={seed}"]):
            raise SystemExit(f"The fit in {folder} failed.")
        (folder / "seconds").write_text(str(cpu_seconds() - start))
    return float((folder / "seconds").read_text())


def predictions(model: Path | str, frames: torchdpp.Pool) -> Values:
    potential = load_potential(model)
    potential.elements = None  # An element that no label had counts with the error that it has.
    found = evaluate_frames(potential, frames)
    return Values(found["energy"].numpy() / frames.atom_counts, found["forces"].numpy())


def teacher(name: str, seed: int, method: str = "auto") -> tuple[Path, float]:
    folder = WORK / f"tuned-{name}-{method}-{seed}"
    seconds = fitted(folder, "finetune", labelled_frames(name, method, 1, seed), seed)
    return folder / "last.ckpt", seconds


def tuned(name: str, seed: int, method: str = "auto") -> Outcome:
    checkpoint, seconds = teacher(name, seed, method)
    return predictions(checkpoint, pool_and_test(name)[1]), seconds


def student_checkpoint(name: str, seed: int) -> tuple[Path, float]:
    """The pool holds the labelled frames, so those keep their true labels."""
    folder, (checkpoint, _) = WORK / f"student-{name}-{seed}", teacher(name, seed)
    pool, given = pool_and_test(name)[0], checkpoint.with_name("train.extxyz")
    frames = torchdpp.relabel(pool, given, checkpoint, cache=True)
    frames = frames[labelled_mask(frames)]  # An absurd frame has no labels.
    return folder / "last.ckpt", fitted(folder, "linear_ace_forces", frames, seed)


def student(name: str, seed: int) -> Outcome:
    checkpoint, seconds = student_checkpoint(name, seed)
    return predictions(checkpoint, pool_and_test(name)[1]), seconds


def linear(name: str, seed: int) -> Outcome:
    (pool, test), folder = pool_and_test(name), WORK / f"linear-{name}-{seed}"
    frames, elements = labelled_frames(name, "auto", 1, seed), ",".join(pool.elements)
    seconds = fitted(folder, "linear_ace_forces", frames, seed, f"--model.elements=[{elements}]")
    return predictions(folder / "last.ckpt", test), seconds


def as_it_comes(name: str, seed: int) -> Outcome:
    """Only its reference energies are fitted to the labels."""
    frames, test = labelled_frames(name, "auto", 1, seed), pool_and_test(name)[1]
    elements = sorted({*frames.elements, *test.elements}, key=chemical_symbols.index)
    known, asked = (element_counts(p, elements) / p.atom_counts[:, None] for p in (frames, test))
    model, store = load_teacher("sevennet"), FeatureStore(True, None)  # All seeds share a pass.
    of_frames, found = (predict(model, some, store, stress=True) for some in (frames, test))
    missed = labels_of(frames).energies - of_frames.energies / frames.atom_counts
    energies = found.energies / test.atom_counts + asked @ np.linalg.lstsq(known, missed)[0]
    return Values(energies, found.forces), 0.0


def quick(name: str, seed: int, method: str = "random", times: int = 20) -> Outcome:
    frames, judge, start = labelled_frames(name, method, times, seed), judge_of(name), cpu_seconds()
    return judge.trained_on(frames, seed)[0], cpu_seconds() - start


def mace_from_scratch(name: str, seed: int) -> Outcome:
    frames, start = labelled_frames(name, "auto", 1, seed), cpu_seconds()
    found = mace(frames, np.arange(len(frames)), pool_and_test(name)[1], seed)
    return found, cpu_seconds() - start


ARMS: dict[str, Callable[[str, int], Outcome]] = {
    "tuned": tuned,
    BASELINE: quick,
    "quick": partial(quick, method="auto", times=1),
    "student": student,
    "as_it_comes": as_it_comes,
    "tuned_on_random": partial(tuned, method="random"),
    "linear": linear,
    "mace_from_scratch": mace_from_scratch,
}


def trial(arm: str, name: str, seed: int) -> list[float]:
    predicted, seconds = ARMS[arm](name, seed)
    found = errors(predicted, labels_of(pool_and_test(name)[1]))
    return [*(1e3 * found[metric] for metric in METRICS), seconds]


def write_summary() -> None:
    """Geometric means over the baseline's, of the trials on file. Only all sets give a mean."""
    lines = [line.split(",") for line in TRIALS.path.read_text().splitlines()[1:]]
    logs = {tuple(x[:3]): np.log(list(map(float, x[4:-1]))) for x in lines if x[3] == str(VERSION)}

    def of_seeds(arm: str, name: str) -> list[np.ndarray]:
        return [figures for case, figures in logs.items() if case[:2] == (arm, name)]

    rows = []
    for (column, metric), arm in product(enumerate(METRICS), ARMS):
        gaps = np.full(len(SETS), np.nan)
        for at, name in enumerate(SETS):
            if (ours := of_seeds(arm, name)) and (baseline := of_seeds(BASELINE, name)):
                gaps[at] = (np.mean(ours, axis=0) - np.mean(baseline, axis=0))[column]
        trials = sum(len(of_seeds(arm, name)) for name in SETS)
        rows.append([metric, arm, trials, *np.exp([gaps.mean(), *gaps]).tolist()])
    write_table(HERE / "ratios.csv", ("metric", "arm", "trials", "all", *SETS), rows)


def main() -> None:
    def named(choices: list[str]) -> list[str]:
        return [word for word in sys.argv[1:] if word in choices] or choices

    cases = product(named(list(map(str, range(SEEDS)))), named(list(ARMS)), named(list(SETS)))
    for seed, arm, name in () if "summary" in sys.argv else cases:
        if arm != "mace_from_scratch" or name in MACE_SETS:
            TRIALS.row((arm, name, int(seed)), VERSION, trial)
    write_summary()


if __name__ == "__main__":
    main()
