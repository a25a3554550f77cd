"""Linear ACE on the energies of the shipped Hf-O set, which has a small group of gas dimers."""

from pathlib import Path

import numpy as np

import torchdpp
from experiments.shared_data import SHIPPED, linear_judge, medians, write_table
from torchdpp.structures.splitting import split_by_group

SIZES, TRIALS = (25, 50, 100, 200), 10
METHODS = {
    "random": {"method": "random"},
    "dpp": {"method": "dpp"},
    "auto for energies": {"method": "auto", "train_on": "energies"},
    "auto": {"method": "auto"},
}


def energy_errors(pool: torchdpp.Pool, split_seed: int, seeds: range) -> np.ndarray:
    """``[methods, sizes]``: the median RMSE over the seeds."""
    candidates, test = (pool[part] for part in split_by_group(pool.groups, [0.33], split_seed))
    _, judge = linear_judge(torchdpp.ACE.from_pool(candidates), candidates, test)
    table = []
    for settings in METHODS.values():
        prepared = torchdpp.PreparedPool(candidates, torchdpp.Curation(**settings))
        runs = [[judge(prepared.choose(k, seed)) for seed in seeds] for k in SIZES]
        table.append([medians(of_size, "energy_rmse")[0] for of_size in runs])
    return np.array(table)


def main() -> None:
    pool = torchdpp.read(SHIPPED / "hfo.extxyz.gz")
    # On so small a pool auto hardly depends on its seed, so only other splits show its spread.
    others = [energy_errors(pool, seed, range(seed, seed + 1)) for seed in range(1, TRIALS + 1)]
    tables = {
        "the demo's": energy_errors(pool, 0, range(TRIALS)),
        "ten others": np.median(others, axis=0),
    }
    rows = [
        [split, method, *errors]
        for split, table in tables.items()
        for method, errors in zip(METHODS, table.tolist(), strict=True)
    ]
    write_table(Path(__file__).with_name("hfo.csv"), ("split", "method", *map(str, SIZES)), rows)


if __name__ == "__main__":
    main()
