"""What each step of ``auto`` gains: its errors without that step, over those with all of them.

Steps are kept or dropped by this table, so it uses only the candidates of the sets that are for
tuning, a third of which are held out as validation frames. It resumes if it is stopped.
"""

import sys
from contextlib import ExitStack
from functools import cache, lru_cache
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import torchdpp
from experiments.selection.sets import SETS, candidates_and_validation
from experiments.shared_data import write_table
from experiments.trial_table import TrialTable
from torchdpp.comparison.judges import JudgedFrames
from torchdpp.comparison.network_judge import NETWORK_VERSION, NetworkJudge
from torchdpp.comparison.statistics import errors
from torchdpp.selectors import Auto
from torchdpp.structures.supervision import labels_of

HERE = Path(__file__).resolve().parent
NAMES, SEEDS = [name for name, data in SETS.items() if not data.held_out], 5
METRICS = ("force_rmse", "force_mae", "energy_rmse")
TRIALS = TrialTable(HERE / "trials.csv", ("variant", "data", "seed"), METRICS)

REPAIRS = {
    "no odd sites first": {"sites.ODD_RARITY": np.inf},
    "no isolated frames last": {"frames._with_isolated_points": lambda picks, *_: picks},
    "no weight for small groups": {"frames.SMALL_GROUP_GAIN": 0},
    "no power of the masses": {"frames.MASS_POWER": 1},
    "no rarity in the samples": {"samples._rarity": lambda rows, _: torch.ones(rows.size)},
    "no milder forces for new elements": {"sites._emphasis": lambda *_: 1.0},
}
# What is replaced in torchdpp.selectors.auto for each variant.
VARIANTS = {
    "whole": {},
    "none of the six repairs": {key: new for step in REPAIRS.values() for key, new in step.items()},
    **REPAIRS,
    "no new elements first": {"samples._new_kinds": lambda task: torch.zeros(len(task), 0).bool()},
    "no design for energies": {
        "selector.MAX_SHARE_FOR_FORCES": 100,
        "sites.MAX_SHARE_OF_BUDGET": 1,
    },
    "no design for forces": {},
    "no likely forces": {"samples._relative": lambda sizes, _: torch.ones(len(sizes))},
    "equal sites count apart": {
        "sites.torch.cdist": lambda points, _: (1 - torch.eye(points.shape[1])).expand(
            len(points), -1, -1
        )
    },
    "no whitening": {"samples.WHITENING": 0, "samples.SITE_WHITENING": 0},
    "the level forces": {},
}
LEVELS = {"no design for forces": "frames", "the level forces": "forces"}


@lru_cache(maxsize=1)
def prepared(variant: str, name: str) -> torchdpp.PreparedPool:
    curation = torchdpp.Curation(level=LEVELS.get(variant), cost="atoms", cache=True)
    return torchdpp.PreparedPool(candidates_and_validation(name)[0], curation)


@cache
def judge_of(name: str) -> NetworkJudge:
    candidates, validation = candidates_and_validation(name)
    return NetworkJudge(JudgedFrames(candidates, None, [validation]))


@cache
def errors_of(name: str, chosen: tuple[int, ...], seed: int) -> list[float]:
    """A step that changes no pick needs no second fit."""
    judge = judge_of(name)
    (predicted,) = judge.trained_on(judge.frames.candidates[list(chosen)], seed)
    found = errors(predicted, labels_of(judge.frames.held_out[0]))
    return [1e3 * found[metric] for metric in METRICS]


def trial(variant: str, name: str, seed: int) -> list[float]:
    with ExitStack() as stack:
        for key, new in VARIANTS[variant].items():
            stack.enter_context(patch(f"torchdpp.selectors.auto.{key}", new))
        budget = SETS[name].budgets[0]
        chosen = prepared(variant, name).choose(None, seed, budget=budget, is_trial=True)
    return errors_of(name, tuple(sorted(chosen.tolist())), seed)


def log_errors(variant: str) -> np.ndarray:
    """``[sets, seeds, metrics]``."""
    cases = product([variant], NAMES, range(SEEDS))
    rows = [TRIALS.row(case, f"{Auto.version}.{NETWORK_VERSION}", trial) for case in cases]
    logs = np.log([[row[metric] for metric in METRICS] for row in rows])
    return logs.reshape(len(NAMES), SEEDS, len(METRICS))


def main() -> None:
    whole, rows = log_errors("whole"), []
    for variant in sys.argv[1:] or list(VARIANTS)[1:]:
        for metric, gaps in zip(
            METRICS, np.moveaxis(log_errors(variant) - whole, 2, 0), strict=True
        ):
            standard_error = float(np.sqrt(gaps.var(axis=1, ddof=1).mean() / gaps.size))
            ratios = np.exp([gaps.mean(), *gaps.mean(axis=1)]).tolist()
            rows.append([variant, metric, ratios[0], standard_error, *ratios[1:]])
    if not sys.argv[1:]:
        write_table(HERE / "ratios.csv", ("variant", "metric", "all", "error", *NAMES), rows)


if __name__ == "__main__":
    main()
