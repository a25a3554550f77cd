"""Is the correction ever worse than the teacher, and is the printed error true? It resumes.

The true labels are 400 atoms of the stand-in table's pool: chosen by auto, at random, from the
largest group, or from the smallest cells. CHGNet's stand-ins are judged on its test frames.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np

import torchdpp
from experiments.relabelling.run import (
    LABELLED_ATOMS,
    RELABEL_VERSION,
    SETS,
    labelled_frames,
    pool_and_test,
)
from experiments.trial_table import TrialTable
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.potentials.names import load_teacher
from torchdpp.potentials.teacher import predict
from torchdpp.relabelling.stand_ins import make_stand_ins
from torchdpp.structures.supervision import labels_of

LABELS = ("auto", "random", "one_group", "smallest")
FLOOR = 0.001  # eV/Å. It is added to both errors of a group, since symmetry makes some zero.
TRIALS = TrialTable(
    Path(__file__).with_name("truth.csv"),
    ("data", "labels"),
    ("over_teacher", "worst_group_over_teacher", "outside", "can_tell", "real_over_printed"),
)


def true_labels(name: str, labels: str) -> torchdpp.Pool:
    if labels in ("auto", "random"):
        return labelled_frames(name, labels, 1, 0)
    pool = pool_and_test(name)[0]
    order, groups = np.random.default_rng(0).permutation(len(pool)), np.array(pool.groups)
    if labels == "one_group":
        order = order[groups[order] == max(sorted(set(pool.groups)), key=list(groups).count)]
    else:
        order = order[pool.atom_counts[order].argsort(kind="stable")]
    return pool[order[pool.atom_counts[order].cumsum() <= LABELLED_ATOMS]]


def trial(name: str, labels: str) -> list[float]:
    test, teacher, store = pool_and_test(name)[1], load_teacher("chgnet"), FeatureStore(True, None)
    stand_ins = make_stand_ins(test, true_labels(name, labels), teacher, store)
    is_kept = ~np.isin(np.arange(len(test)), list(stand_ins.absurd)).repeat(test.atom_counts)
    true, groups = labels_of(test).forces, np.array(test.groups).repeat(test.atom_counts)[is_kept]
    ours, theirs = (
        ((forces - true)[is_kept] ** 2).mean(axis=1)
        for forces in (stand_ins.forces, predict(teacher, test, store, stress=True).forces)
    )

    def ratio(atoms: np.ndarray | slice) -> float:
        return (ours[atoms].mean() ** 0.5 + FLOOR) / (theirs[atoms].mean() ** 0.5 + FLOOR)

    worst, verdict = max(ratio(groups == group) for group in set(groups)), stand_ins.verdict
    real_over_printed = ours.mean() ** 0.5 / verdict.force_error
    return [ratio(slice(None)), worst, verdict.outside, not verdict.doubts, real_over_printed]


if __name__ == "__main__":
    for case in product(sys.argv[1:] or SETS, LABELS):
        print(TRIALS.row(case, RELABEL_VERSION, trial), flush=True)
