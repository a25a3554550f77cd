"""How well ``inspect`` answers its questions: ``python -m experiments.inspection.run [TABLE...]``.

Each table is its own journal, so a stopped run goes on where it was. The constants were chosen on
the candidates of the sets that are not held out. What is measured here is mostly test frames.
"""

import csv
import re
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import mannwhitneyu, spearmanr

import torchdpp
from experiments.benchmark.processes import measured
from experiments.inspection.faults import KINDS, changed, forces_of, found_counts, spoiled
from experiments.selection.sets import SETS, at_most, candidates_and_test
from experiments.trial_table import TrialTable
from torchdpp.comparison.judges import JudgedFrames, NetworkJudge
from torchdpp.descriptors.novelty import COVERED, fingerprints_of, novelty
from torchdpp.inspection.labels.check import SUSPECT
from torchdpp.structures.pool import element_counts
from torchdpp.structures.supervision import labels_of

HERE, VERSION = Path(__file__).parent, 1
GIVEN_ATOMS, COVERING_ATOMS = 2000, 10_000
OFFSET = 0.1  # eV/atom, of the group at another level of theory
# An element, or a pattern for the names of the groups that the given frames lack.
UNSEEN = [
    ("wbe", "Be"),
    ("nbmotaw", "Ta"),
    ("oc20_relaxations", "N"),
    ("wbe", "_[FB]CC"),
    ("wbe", "_FCC"),
    ("wbe", "_[FB]CC|StackFaults"),
    ("wbe", "Liquids"),
    ("ta", "A15"),
    ("ta", "FCC"),
    ("ta", "Liquid"),
    ("ta", "Surface"),
    ("ta", "Surface|GSF"),
    ("nbmotaw", "Surface"),
    ("hfo", "gas"),
]
# A group that is moved whole. "mixed" is a random fifth of the frames, under a name of its own.
LEVELS = [
    *((name, "mixed") for name in ("hfo", "ch4_combustion", "si", "ta")),
    ("wbe", "DFTMD_1000K"),
    ("wbe", "slice_sample"),
    ("nbmotaw", "Mo_AIMD"),
    ("hfo", "HfO2_rattled"),
    ("acac", "test_MD_600K"),
]
FOUND = tuple(f"{kind}_{what}" for kind in KINDS for what in ("spoiled", "found"))


@cache
def whole_set(name: str) -> torchdpp.Pool:
    return torchdpp.read(SETS[name].path)


def novelty_of(frames: torchdpp.Pool, given: torchdpp.Pool) -> np.ndarray:
    """The column ``novelty`` of ``inspect``, without the cost of checking the labels."""
    return novelty(fingerprints_of(frames), fingerprints_of(given)).frames


def errors(name: str) -> list[float]:
    """The quick network learns from random frames, which are then the given ones."""
    candidates, test = candidates_and_test(name)
    given = at_most(candidates, min(GIVEN_ATOMS, candidates.atom_counts.sum() // 3))
    (predicted,) = NetworkJudge(JudgedFrames(given, None, [test])).trained_on(given, 0)
    labels, counts, scores = labels_of(test), test.atom_counts, novelty_of(test, given)

    def by_frame(forces: np.ndarray) -> np.ndarray:
        return np.sqrt(np.add.reduceat((forces**2).mean(axis=1), counts.cumsum() - counts) / counts)

    of_forces, of_energies = by_frame(predicted.forces - labels.forces), predicted.energies
    has_forces, is_covered = by_frame(labels.forces) > 0.01, scores <= COVERED
    return [
        spearmanr(scores, of_forces)[0],
        spearmanr(scores[has_forces], of_forces[has_forces])[0],
        spearmanr(scores, abs(of_energies - labels.energies))[0],
        is_covered.mean(),
        *(1e3 * np.sqrt(np.mean(of_forces[mask] ** 2)) for mask in (is_covered, ~is_covered)),
    ]


def unseen(name: str, lacking: str) -> list[float]:
    def holds_it(pool: torchdpp.Pool) -> np.ndarray:
        if lacking in pool.elements:
            return element_counts(pool)[:, pool.elements.index(lacking)] > 0
        return np.array([bool(re.search(lacking, group)) for group in pool.groups])

    candidates, test = candidates_and_test(name)
    given, everything = at_most(candidates[~holds_it(candidates)], COVERING_ATOMS), whole_set(name)
    parts = everything[holds_it(everything)], test[~holds_it(test)]
    new, known = (novelty_of(at_most(part, COVERING_ATOMS), given) for part in parts)
    auroc = mannwhitneyu(new, known).statistic / (len(new) * len(known))
    return [len(new), auroc, np.median(new), np.median(known)]


def labels(name: str, teacher: str, seed: int) -> list[float]:
    frames, kinds = spoiled(candidates_and_test(name)[1], seed)
    found = torchdpp.inspect(frames, teacher=None if teacher == "none" else teacher, cache=True)
    scores = found.frames["label_score"]
    flagged = [np.mean(scores[mask] > SUSPECT) for mask in (kinds != "", kinds == "")]
    at_other_level = np.mean(["other_level" in flags for flags in found.frames["flags"]])
    return [len(frames), *found_counts(scores, kinds), *flagged, at_other_level]


def levels(name: str, group: str) -> list[float]:
    test = candidates_and_test(name)[1]
    frames, is_moved = list(test), np.array(test.groups) == group
    if group == "mixed":
        is_moved = np.random.default_rng(0).random(len(test)) < 0.2
    for atoms, old_group, moves in zip(frames, test.groups, is_moved, strict=True):
        atoms.info["config_type"] = group if moves else old_group
        if moves:
            changed(atoms, OFFSET, 1.05 * forces_of(atoms))
    flags = torchdpp.inspect(frames).frames["flags"]
    is_flagged = np.array(["other_level" in names for names in flags])
    return [is_moved.sum(), is_flagged[is_moved].mean(), is_flagged[~is_moved].mean()]


def whole(name: str) -> list[float]:
    """The command itself on one thread, on a whole set with spoiled labels, beside ``select``."""
    frames, kinds = spoiled(whole_set(name), 0)
    with tempfile.TemporaryDirectory() as folder:
        torchdpp.Pool(frames).write(f"{folder}/pool.extxyz.gz")
        del frames
        command = [sys.executable, "-m", "torchdpp", "inspect", f"{folder}/pool.extxyz.gz"]
        costs, _ = measured([*command, "-o", folder], folder)
        command[3] = "select"
        of_selection, _ = measured([*command, "-k", 400, "-o", "chosen.extxyz"], folder)
        rows = list(csv.DictReader(Path(folder, "frames.csv").read_text().splitlines()))
        page_size = Path(folder, "report.html").stat().st_size / 1e6
    scores = np.array([float(row["label_score"]) for row in rows])
    return [
        *costs,
        of_selection[0],
        page_size,
        *found_counts(scores, kinds),
        np.mean(scores[kinds == ""] > SUSPECT),
    ]


SMALL_SETS = ("hfo", "ta", "si", "ch4_combustion")
TABLES = {
    unseen: (("set", "unseen"), ("frames", "auroc", "median_novelty", "of_the_others"), UNSEEN),
    labels: (
        ("set", "teacher", "seed"),
        ("frames", *FOUND, "spoiled_flagged", "sound_flagged", "at_other_level"),
        [(name, "none", 0) for name in SETS]
        + [(name, "none", seed) for name in SMALL_SETS for seed in (1, 2)]
        + [("ch4_combustion", "chgnet", seed) for seed in range(3)],
    ),
    levels: (("set", "group"), ("frames", "group_flagged", "others_flagged"), LEVELS),
    errors: (
        ("set",),
        (
            *("spearman_forces", "where_forces_are_not_zero", "spearman_energies"),
            *("share_covered", "force_rmse_covered", "force_rmse_not_covered"),
        ),
        [(name,) for name in SETS],
    ),
    whole: (
        ("set",),
        ("cpu_s", "peak_gb", "select_cpu_s", "page_mb", *FOUND, "sound_flagged"),
        [("wbe",)],
    ),
}

if __name__ == "__main__":
    for measure, (keys, figures, cases) in TABLES.items():
        if measure.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            table = TrialTable(HERE / f"{measure.__name__}.csv", keys, figures)
            for case in cases:
                print(*table.row(case, VERSION, measure).values(), flush=True)
