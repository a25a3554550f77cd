"""The benchmark: what each selector gains for a network on forces. It resumes if it is stopped.

Name data sets to run only those, as in a second process. The tables cover every set.
"""

import sys
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np

from experiments.selection.methods import OURS, RIVALS, choose, version_of
from experiments.selection.sets import SETS, candidates_and_test
from experiments.shared_data import remembered, write_table
from torchdpp.study.judges import JudgedFrames
from torchdpp.study.network.judge import NETWORK_VERSION, NetworkJudge
from torchdpp.study.statistics import errors
from torchdpp.study.values import Values, labels_of

HERE = Path(__file__).resolve().parent
SEEDS = 3
METRICS = ("force_rmse", "force_mae", "force_p99", "energy_rmse")
MORE_RANDOM = "random, 4 times the atoms"
KEYS = ("data", "method", "limit", "budget", "seed")


@cache
def judge_and_labels(name: str) -> tuple[NetworkJudge, Values]:
    candidates, test = candidates_and_test(name)
    return NetworkJudge(JudgedFrames(candidates, None, [test])), labels_of(test)


def trial(name: str, method: str, limit: str, atoms: int, seed: int) -> list[float]:
    if method == MORE_RANDOM:
        method, atoms = "random", 4 * atoms
    chosen = choose(name, method, atoms, limit == "count", seed)
    judge, labels = judge_and_labels(name)
    found = errors(judge(chosen, seed)[""][0], labels)
    spent = int(judge.frames.candidates.atom_counts[chosen].sum())
    return [len(chosen), spent, *(1e3 * found[metric] for metric in METRICS)]


def trials_of(name: str) -> list[dict]:
    budgets, rows = SETS[name].budgets, []
    cases = list(product((*OURS, *RIVALS), ("atoms", "count"), budgets, range(SEEDS)))
    cases += product([MORE_RANDOM], ["atoms"], budgets[:1], range(SEEDS))
    for case in cases:
        key = " ".join(map(str, (name, *case)))
        versions = [version_of(case[0]), NETWORK_VERSION]
        values = remembered(HERE, key, partial(trial, name, *case), versions)
        names = (*KEYS, "frames", "atoms", *METRICS)
        rows.append(dict(zip(names, (name, *case, *values), strict=True)))
    return rows


def ratio(rows: list[dict], name: str, method: str, limit: str, metric: str) -> float:
    """The geometric mean, over budgets and seeds, of a method's figure over random's."""
    matching = [row for row in rows if (row["data"], row["limit"]) == (name, limit)]
    ours = [row for row in matching if row["method"] == method]
    budgets = {row["budget"] for row in ours}
    random = [row for row in matching if row["method"] == "random" and row["budget"] in budgets]
    means = [np.mean([np.log(row[metric]) for row in part]) for part in (ours, random)]
    return float(np.exp(means[0] - means[1]))


def main() -> None:
    rows = [row for name in sys.argv[1:] or SETS for row in trials_of(name)]
    if sys.argv[1:]:
        return
    write_table(HERE / "trials.csv", tuple(rows[0]), [list(row.values()) for row in rows])
    held_out = np.array([data.held_out for data in SETS.values()])
    summary = []
    for limit, method in dict.fromkeys((row["limit"], row["method"]) for row in rows):
        for metric in (*METRICS, "atoms") if method != "random" else ():
            ratios = np.array([ratio(rows, name, method, limit, metric) for name in SETS])
            means = [np.exp(np.log(part).mean()) for part in (ratios, ratios[held_out])]
            summary.append([limit, method, metric, *map(float, [*means, *ratios])])
    write_table(
        HERE / "ratios.csv", ("limit", "method", "metric", "all", "held_out", *SETS), summary
    )


if __name__ == "__main__":
    main()
