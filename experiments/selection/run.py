"""The benchmark: what each selector gains for a network on forces. It resumes if it is stopped.

Name data sets or methods to run only those, as in a second process. ``summary`` runs nothing, and
writes the table from the trials on file.
"""

import sys
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

from experiments.selection.methods import (
    EARLIER,
    OURS,
    RIVALS,
    choose,
    version_of,
    weighted,
)
from experiments.selection.sets import ALL_SETS, SETS, candidates_and_test
from experiments.shared_data import write_table
from experiments.trial_table import TrialTable
from torchdpp.comparison.judges import NETWORK_VERSION, JudgedFrames, NetworkJudge, errors
from torchdpp.structures.supervision import Values, labels_of

HERE = Path(__file__).resolve().parent
SEEDS = 3
METRICS = ("force_rmse", "force_mae", "force_p99", "energy_rmse")
MORE_RANDOM, WEIGHTED = "random, 4 times the atoms", "auto with weights"
FIGURES, LIMITS = (*METRICS, "atoms"), ("atoms", "count")
ALSO_BY_COUNT = ("random", "auto", EARLIER, "LCMD")
TRIALS = TrialTable(
    HERE / "trials.csv",
    ("data", "method", "limit", "budget", "seed"),
    ("frames", "atoms", *METRICS),
)


@cache
def judge_and_labels(name: str) -> tuple[NetworkJudge, Values]:
    candidates, test = candidates_and_test(name)
    return NetworkJudge(JudgedFrames(candidates, None, [test])), labels_of(test)


def trial(name: str, method: str, limit: str, atoms: int, seed: int) -> list[float]:
    judge, labels = judge_and_labels(name)
    if method == MORE_RANDOM:
        method, atoms = "random", 4 * atoms
    if method == WEIGHTED:
        frames = weighted(name, atoms, seed)
    else:
        frames = judge.frames.candidates[choose(name, method, atoms, limit == "count", seed)]
    found = errors(judge.trained_on(frames, seed)[0], labels)
    return [len(frames), frames.atom_counts.sum(), *(1e3 * found[metric] for metric in METRICS)]


def version_for(method: str) -> str:
    stands_on = {MORE_RANDOM: "random", WEIGHTED: "auto"}
    return f"{version_of(stands_on.get(method, method))}.{NETWORK_VERSION}"


def cases_of(name: str, method: str, limit: str) -> list[tuple]:
    if limit == "count" and method not in ALSO_BY_COUNT:
        return []
    budgets = ALL_SETS[name].budgets[: 1 if method == MORE_RANDOM else 2]
    return list(product([name], [method], [limit], budgets, range(SEEDS)))


def log_ratios(name: str, method: str, limit: str) -> np.ndarray:
    """Of each figure over random's, as a mean over budgets and seeds. NaN if a trial is missing."""
    ours = cases_of(name, method, limit)
    random = [(name, "random", *case[2:]) for case in ours]
    rows = [TRIALS.stored(case, version_for(case[1])) for case in ours + random]
    if not ours or None in rows:
        return np.full(len(FIGURES), np.nan)
    logs = np.log([[row[figure] for figure in FIGURES] for row in rows])
    return logs[: len(ours)].mean(axis=0) - logs[len(ours) :].mean(axis=0)


def summarise(table: str, methods: list[str]) -> None:
    """Run the methods, and write their ratios unless the command names some sets or methods."""
    words = sys.argv[1:]
    names = [word for word in words if word in ALL_SETS] or ALL_SETS
    asked = [word for word in words if word not in ALL_SETS] or methods
    for name, method, limit in () if "summary" in words else product(names, asked, LIMITS):
        for case in cases_of(name, method, limit):
            TRIALS.row(case, version_for(method), trial)
    if words and "summary" not in words:
        return
    is_real = np.array([name in SETS for name in ALL_SETS])
    held_out = np.array([data.held_out for data in ALL_SETS.values()])
    summary = []
    for limit, method in product(LIMITS, [method for method in methods if method != "random"]):
        logs = np.array([log_ratios(name, method, limit) for name in ALL_SETS])
        for figure, column in zip(FIGURES, logs.T, strict=True) if np.isfinite(logs).any() else ():
            ratios = np.exp([column[is_real].mean(), column[held_out].mean(), *column]).tolist()
            summary.append([limit, method, figure, *("" if np.isnan(r) else r for r in ratios)])
    write_table(HERE / table, ("limit", "method", "metric", "real", "held_out", *ALL_SETS), summary)


if __name__ == "__main__":
    summarise("ratios.csv", [*OURS, WEIGHTED, *RIVALS, MORE_RANDOM])
