"""What a target gains on one group of a mixed pool. It resumes if it is stopped.

The group's held-out frames are dealt alternately to the target and the test, so no test frame is
seen by the choice. Name data sets to run only those; the table of ratios needs them all.
"""

import sys
from functools import cache
from pathlib import Path

import numpy as np

import torchdpp
from experiments.selection.sets import SETS, candidates_and_test
from experiments.shared_data import write_table
from experiments.trial_table import TrialTable
from torchdpp.comparison.judges import NETWORK_VERSION, JudgedFrames, NetworkJudge, errors
from torchdpp.selectors import Auto
from torchdpp.structures.supervision import Values, labels_of

HERE = Path(__file__).resolve().parent
SEEDS = 2
GROUPS = {
    "wbe": ("DFTMD_1000K", "gamma_surface"),
    "nbmotaw": ("Nb_AIMD", "MoW_SS"),
    "hfo": ("HfO2_rattled",),
}
DEFAULT, TARGET = "default", "target"
METRICS = ("force_rmse", "energy_rmse")
TRIALS = TrialTable(
    HERE / "trials.csv",
    ("data", "group", "method", "budget", "seed"),
    ("frames", "atoms", "atoms_of_group", *METRICS),
)


def in_group(pool: torchdpp.Pool, group: str) -> torchdpp.Pool:
    return pool[np.array(pool.groups) == group]


def target_and_test(name: str, group: str) -> tuple[torchdpp.Pool, torchdpp.Pool]:
    held_out = in_group(candidates_and_test(name)[1], group)
    return held_out[::2], held_out[1::2]


@cache
def prepared(name: str, group: str | None, method: str) -> torchdpp.PreparedPool:
    candidates = candidates_and_test(name)[0]
    target = target_and_test(name, group)[0] if method == TARGET else None
    curation = torchdpp.Curation(target=target, cost="atoms", cache=True)
    return torchdpp.PreparedPool(candidates, curation)


@cache
def trained(
    name: str, group: str | None, method: str, atoms: int, seed: int
) -> tuple[torchdpp.Pool, dict[str, Values]]:
    """The chosen frames, and their network's predictions for each group's test frames."""
    frames = prepared(name, group, method).draw(None, seed, budget=atoms, is_trial=True).frames
    tests = [target_and_test(name, tested)[1] for tested in GROUPS[name]]
    judge = NetworkJudge(JudgedFrames(candidates_and_test(name)[0], None, tests))
    return frames, dict(zip(GROUPS[name], judge.trained_on(frames, seed), strict=True))


def trial(name: str, group: str, method: str, atoms: int, seed: int) -> list[float]:
    frames, predicted = trained(name, None if method == DEFAULT else group, method, atoms, seed)
    found = errors(predicted[group], labels_of(target_and_test(name, group)[1]))
    sizes = [len(frames), frames.atom_counts.sum(), in_group(frames, group).atom_counts.sum()]
    return [*sizes, *(1e3 * found[metric] for metric in METRICS)]


def mean_errors(name: str, group: str, method: str) -> np.ndarray:
    """Geometric means over the seeds, at the benchmark's smaller budget."""
    version, atoms = f"{Auto.version}.{NETWORK_VERSION}", SETS[name].budgets[0]
    rows = [TRIALS.row((name, group, method, atoms, seed), version, trial) for seed in range(SEEDS)]
    return np.exp(np.log([[row[metric] for metric in METRICS] for row in rows]).mean(axis=0))


if __name__ == "__main__":
    summary = []
    for name in sys.argv[1:] or GROUPS:
        for group in GROUPS[name]:
            ratios = mean_errors(name, group, TARGET) / mean_errors(name, group, DEFAULT)
            summary.append([name, group, *map(float, ratios)])
    if not sys.argv[1:]:
        write_table(HERE / "ratios.csv", ("data", "group", *METRICS), summary)
