"""The benchmark: what each selector gains for a network on forces. It resumes if it is stopped.

Name data sets or methods to run only those, as in a second process. The tables cover every set.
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
    WITH_CHGNET,
    choose,
    version_of,
    weighted,
)
from experiments.selection.sets import ALL_SETS, candidates_and_test
from experiments.shared_data import write_table
from experiments.trial_table import TrialTable
from torchdpp.comparison.judges import JudgedFrames
from torchdpp.comparison.network_judge import NETWORK_VERSION, NetworkJudge
from torchdpp.comparison.statistics import errors
from torchdpp.structures.supervision import Values, labels_of

HERE = Path(__file__).resolve().parent
SEEDS = 3
METRICS = ("force_rmse", "force_mae", "force_p99", "energy_rmse")
MORE_RANDOM, WEIGHTED = "random, 4 times the atoms", "auto with weights"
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


def trials_of(name: str, methods: list[str]) -> list[dict]:
    budgets, seeds = ALL_SETS[name].budgets, range(SEEDS)
    cases = [
        *product((*OURS, *RIVALS, WEIGHTED, *WITH_CHGNET), ["atoms"], budgets, seeds),
        *product(ALSO_BY_COUNT, ["count"], budgets, seeds),
        *product([MORE_RANDOM], ["atoms"], budgets[:1], seeds),
    ]
    stands_on = {MORE_RANDOM: "random", WEIGHTED: "auto"}
    return [
        TRIALS.row(
            (name, *case), f"{version_of(stands_on.get(case[0], case[0]))}.{NETWORK_VERSION}", trial
        )
        for case in cases
        if case[0] in methods
    ]


def ratio(rows: list[dict], name: str, method: str, limit: str, metric: str) -> float:
    """The geometric mean, over budgets and seeds, of a method's figure over random's."""
    matching = [row for row in rows if (row["data"], row["limit"]) == (name, limit)]
    ours = [row for row in matching if row["method"] == method]
    budgets = {row["budget"] for row in ours}
    random = [row for row in matching if row["method"] == "random" and row["budget"] in budgets]
    means = [np.mean([np.log(row[metric]) for row in part]) for part in (ours, random)]
    return float(np.exp(means[0] - means[1]))


def summarise(table: str, methods: list[str]) -> None:
    """Run the methods, and write their ratios unless the command names some sets or methods."""
    names = [word for word in sys.argv[1:] if word in ALL_SETS]
    methods = [word for word in sys.argv[1:] if word not in ALL_SETS] or methods
    rows = [row for name in names or ALL_SETS for row in trials_of(name, methods)]
    if sys.argv[1:]:
        return
    held_out = np.array([data.held_out for data in ALL_SETS.values()])
    summary = []
    for limit, method in dict.fromkeys((row["limit"], row["method"]) for row in rows):
        for metric in (*METRICS, "atoms") if method != "random" else ():
            ratios = np.array([ratio(rows, name, method, limit, metric) for name in ALL_SETS])
            means = [np.exp(np.log(part).mean()) for part in (ratios, ratios[held_out])]
            summary.append([limit, method, metric, *map(float, [*means, *ratios])])
    write_table(HERE / table, ("limit", "method", "metric", "all", "held_out", *ALL_SETS), summary)


if __name__ == "__main__":
    summarise("ratios.csv", [*OURS, WEIGHTED, *RIVALS, MORE_RANDOM])
