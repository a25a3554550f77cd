"""On all of W-Be: labels saved, conditioning, a budget of atoms, and absurd cells in the pool."""

from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchdpp
from experiments.shared_data import REFERENCE, linear_judge, medians, remembered, split, write_table
from torchdpp import select
from torchdpp.structures.neighbours import closest_approach

HERE = Path(__file__).resolve().parent
TRIALS = 15


def main() -> None:
    candidates, test = split(torchdpp.read(REFERENCE / "wbe.extxyz.gz"))
    basis = torchdpp.ACE.from_pool(candidates)
    X, judge = linear_judge(basis, candidates, test)
    dpp, rows = torchdpp.DPP(X), []

    def record(name: str, choose, trials: int = TRIALS) -> None:
        runs = remembered(
            HERE, f"wbe {name}", lambda: [judge(choose(seed=seed)) for seed in range(trials)]
        )
        rows.append([name, trials, *medians(runs, "energy_rmse", "energy_mae", "energy_p99")])

    record("whole pool", lambda seed: range(len(X)), 1)
    for k in (200, 400, 800, 1600, 3200, 4000):
        record(f"random, {k} frames", partial(select, X, k, "random"), 31)
    for k in (200, 400, 800):
        record(f"dpp, {k} frames", partial(dpp.sample, k))
        record(f"auto, {k} frames", partial(select, X, k))
    for method in ("random", "auto"):
        choose = partial(select, X, method=method, budget=4000, cost=candidates.atom_counts)
        record(f"{method}, 4000 atoms", choose, 31 if method == "random" else TRIALS)

    def extend(method: str, conditioned: bool, seed: int) -> torch.Tensor:
        known = select(X, 300, "random", 1000 + seed)
        options = {"given": X[known]} if conditioned else {"exclude": known}
        both = torch.cat([known, select(X, 200, method, seed, **options)])
        assert len(both.unique()) == 500
        return both

    for method, conditioned in (("random", False), ("auto", False), ("auto", True), ("dpp", True)):
        record(
            f"300 random + 200 {method}" + " given them" * conditioned,
            partial(extend, method, conditioned),
        )
    write_table(HERE / "wbe.csv", ("subset", "trials", "rmse", "mae", "p99"), rows)

    rough = torchdpp.read(REFERENCE / "wbe-rough.extxyz.gz")
    mixed = torch.cat([X, torchdpp.featurize(rough, basis)])
    absurd = len(X) + np.flatnonzero(closest_approach(rough, 0.6) < 0.6)
    rows = [["the pool", len(mixed), len(rough), len(absurd), ""]]
    for method in ("random", "dpp", "maxvol", "fps", "auto"):
        picks = [
            select(mixed, 400, method, seed).numpy()
            for seed in range(1 if method in ("maxvol", "fps") else 3)
        ]
        counts = np.median(
            [[(own >= len(X)).sum(), np.isin(own, absurd).sum()] for own in picks], axis=0
        )
        rows.append(
            [
                method,
                400,
                *counts.tolist(),
                *medians([judge(own[own < len(X)]) for own in picks], "energy_rmse"),
            ]
        )
    write_table(
        HERE / "rough.csv",
        ("method", "frames", "from_rough", "absurd", "rmse_from_the_others"),
        rows,
    )


if __name__ == "__main__":
    main()
