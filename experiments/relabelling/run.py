"""What stand-in labels gain: 400 atoms of true labels in a pool of 10,000. It resumes if stopped.

The student is the quick network. It trains on the output of ``relabel``, and then briefly on the
true labels alone. Name data sets or teachers to run only those, as in a second process.

``chosen.json`` has the places in each pool of the frames that ``auto`` of release 0.2 chose. Delete
it and the trials to measure with today's selector.
"""

import json
import sys
from functools import cache, lru_cache
from itertools import product
from pathlib import Path

import numpy as np

import torchdpp
from experiments.selection.run import METRICS
from experiments.selection.sets import at_most, candidates_and_test
from experiments.shared_data import write_table
from experiments.trial_table import TrialTable
from torchdpp.comparison.judges import NETWORK_VERSION, JudgedFrames, NetworkJudge, errors
from torchdpp.potentials.quick_network import TrainingSet, descend, train
from torchdpp.storage.whole_files import write_text
from torchdpp.structures.supervision import labels_of

HERE = Path(__file__).resolve().parent
SETS = ("acac", "wbe", "co2_ni100", "nbmotaw", "hfo", "ch4_combustion", "oc20_relaxations")
POOL_ATOMS, LABELLED_ATOMS, TEST_ATOMS, SEEDS = 10_000, 400, 8000, 2
TRUE_STEPS, TRUE_RATE = 200, 3e-4
# The teacher, the selector, and the true labels as a multiple of LABELLED_ATOMS.
ARMS = (
    ("none", "random", 1),
    ("chgnet", "auto", 1),
    ("none", "auto", 1),
    ("none", "random", 6),
)
RELABEL_VERSION = 2  # Raise it after a change to relabel.
TRIALS = TrialTable(
    HERE / "trials.csv",
    ("data", "teacher", "method", "times", "seed"),
    ("atoms", *METRICS, "force_rmse_before_true_labels"),
)


@cache
def pool_and_test(name: str) -> tuple[torchdpp.Pool, torchdpp.Pool]:
    candidates, test = candidates_and_test(name)
    return at_most(candidates, POOL_ATOMS), at_most(test, TEST_ATOMS)


@lru_cache(maxsize=1)
def judge_of(name: str) -> NetworkJudge:
    pool, test = pool_and_test(name)
    return NetworkJudge(JudgedFrames(pool, None, [test]))


def labelled_frames(name: str, method: str, times: int, seed: int) -> torchdpp.Pool:
    """A pool that is smaller than the budget is labelled whole."""
    pool = pool_and_test(name)[0]
    record, case = HERE / "chosen.json", f"{name} {method} {times} {seed}"
    chosen = json.loads(record.read_text()) if record.exists() else {}
    if case in chosen:
        return pool[np.array(chosen[case].split(), dtype=int)]
    budget = min(times * LABELLED_ATOMS, pool.atom_counts.sum())
    prepared = torchdpp.PreparedPool(pool, torchdpp.Curation(method, cost="atoms", cache=True))
    selection = prepared.draw(None, seed, budget=budget)
    if method == "auto":
        chosen[case] = " ".join(map(str, selection.indices.tolist()))
        write_text(record, json.dumps(chosen, indent=0) + "\n")
    return selection.frames


def trial(name: str, teacher: str, method: str, times: int, seed: int) -> list[float]:
    (pool, test), judge = pool_and_test(name), judge_of(name)
    labelled, elements = labelled_frames(name, method, times, seed), len(judge.elements)
    frames = (
        labelled if teacher == "none" else torchdpp.relabel(pool, labelled, teacher, cache=True)
    )
    student = train(frames, judge.spectrum, elements, seed)
    found = before = errors(judge.predictions_of(student)[0], labels_of(test))
    if teacher != "none":
        true_labels = TrainingSet(labelled, judge.spectrum, elements, seed, units_of=student)
        descend(student.network, true_labels, TRUE_STEPS, TRUE_RATE, seed)
        found = errors(judge.predictions_of(student)[0], labels_of(test))
    figures = [*(found[metric] for metric in METRICS), before["force_rmse"]]
    return [labelled.atom_counts.sum(), *(1e3 * figure for figure in figures)]


def main() -> None:
    names = [word for word in sys.argv[1:] if word in SETS] or SETS
    teachers = [word for word in sys.argv[1:] if word not in SETS]
    arms = [arm for arm in ARMS if arm[0] in teachers or not teachers]
    rows = []
    for name, arm, seed in product(names, arms, range(SEEDS)):
        version = f"{NETWORK_VERSION}.{0 if arm[0] == 'none' else RELABEL_VERSION}"
        rows.append(TRIALS.row((name, *arm, seed), version, trial))
    if sys.argv[1:]:
        return
    summary = []
    for metric in (*METRICS, "force_rmse_before_true_labels"):
        logs = np.log([row[metric] for row in rows]).reshape(len(SETS), len(ARMS), SEEDS).mean(2)
        for arm, gaps in zip(ARMS[1:], (logs[:, 1:] - logs[:, :1]).T, strict=True):
            summary.append([metric, *arm, *np.exp([gaps.mean(), *gaps]).tolist()])
    write_table(
        HERE / "ratios.csv", ("metric", "teacher", "method", "times", "all", *SETS), summary
    )


if __name__ == "__main__":
    main()
