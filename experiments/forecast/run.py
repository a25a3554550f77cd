"""Is a forecast on CHGNet's labels borne out? The true labels' trials are the benchmark's.

It resumes if it is stopped. Name data sets to run only those, as in a second process.
"""

import sys
from functools import lru_cache
from itertools import product
from pathlib import Path

import numpy as np

import torchdpp
from experiments.selection import run as benchmark
from experiments.selection.methods import choose, version_of
from experiments.selection.sets import SETS, candidates_and_test
from experiments.shared_data import write_table
from experiments.trial_table import TrialTable
from torchdpp.comparison.frames import Forecast
from torchdpp.comparison.judges import NETWORK_VERSION, JudgedFrames, NetworkJudge, errors
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.potentials.names import load_teacher
from torchdpp.potentials.teacher import predict
from torchdpp.structures.supervision import Values, labels_of

HERE = Path(__file__).resolve().parent
METHODS = ("random", "auto with CHGNet as teacher")
TRIALS = TrialTable(HERE / "trials.csv", ("data", "method", "budget", "seed"), ("force_rmse",))


@lru_cache(maxsize=1)
def forecast_of(name: str) -> tuple[NetworkJudge, np.ndarray, Values]:
    """The judge on the teacher's labels, the candidates that it may use, and the test labels."""
    curation, store = torchdpp.Curation(teacher="chgnet", shortlist=0), FeatureStore(True, None)
    candidates, test = (Forecast(part, curation, store, 0) for part in candidates_and_test(name))
    test_frames = test.pool[test.usable]
    judge = NetworkJudge(JudgedFrames(candidates.pool, None, [test_frames]))
    return judge, candidates.usable, labels_of(test_frames)


def trial(name: str, method: str, atoms: int, seed: int) -> list[float]:
    judge, usable, labels = forecast_of(name)
    chosen = choose(name, method, atoms, False, seed)
    (predicted,) = judge(chosen[np.isin(chosen, usable)], seed)[""]
    return [1e3 * errors(predicted, labels)["force_rmse"]]


def mean_logs(name: str) -> tuple[np.ndarray, np.ndarray]:
    """``[methods, budgets]`` of the force RMSE, in the forecast and with the true labels."""
    forecast, truth = [], []
    for method, atoms, seed in product(METHODS, SETS[name].budgets, range(benchmark.SEEDS)):
        version = f"{version_of(method)}.{NETWORK_VERSION}"
        forecast.append(TRIALS.row((name, method, atoms, seed), version, trial))
        case = (name, method, "atoms", atoms, seed)
        truth.append(benchmark.TRIALS.row(case, version, benchmark.trial))
    logs = np.log([[row["force_rmse"] for row in rows] for rows in (forecast, truth)])
    return tuple(logs.reshape(2, len(METHODS), 2, -1).mean(axis=3))


def force_scale(name: str) -> float:
    """The size of the teacher's forces on the test frames, over that of the true ones."""
    test = candidates_and_test(name)[1]
    predicted = predict(load_teacher("chgnet"), test, FeatureStore(True, None))
    return float(predicted.forces.std() / labels_of(test).forces.std())


def check(name: str) -> list[float]:
    """The gain as forecast and as found, and the forecast's error and atoms over the true ones.

    The atoms are those that reach the true error midway between the budgets, on the power law
    that the forecast's two methods follow.
    """
    forecast, truth = mean_logs(name)
    gains = [(logs[1] - logs[0]).mean() for logs in (forecast, truth)]
    slope = np.diff(forecast).mean() / np.diff(np.log(SETS[name].budgets)).item()
    gap = (forecast[1] - truth[1]).mean()
    return np.exp([*gains, gap, -gap / slope]).tolist()


def main() -> None:
    rows = [[name, *check(name), force_scale(name)] for name in sys.argv[1:] or SETS]
    if not sys.argv[1:]:
        headings = ("forecast_gain", "true_gain", "error_over_true", "atoms_over_true")
        write_table(HERE / "results.csv", ("data", *headings, "force_scale"), rows)


if __name__ == "__main__":
    main()
