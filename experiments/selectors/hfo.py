"""Linear ACE on the energies of the shipped Hf-O set, which has a small group of gas dimers."""

from pathlib import Path

import torchdpp
from experiments.shared_data import SHIPPED, linear_judge, medians, split, write_table

SIZES, TRIALS = (25, 50, 100, 200), 10
METHODS = {
    "random": {"method": "random"},
    "dpp": {"method": "dpp"},
    "auto for energies": {"method": "auto", "train_on": "energies"},
    "auto": {"method": "auto"},
}


def main() -> None:
    candidates, test = split(torchdpp.read(SHIPPED / "hfo.extxyz.gz"))
    _, judge = linear_judge(torchdpp.ACE.from_pool(candidates), candidates, test)
    rows = []
    for name, settings in METHODS.items():
        prepared = torchdpp.PreparedPool(candidates, torchdpp.Curation(**settings))
        runs = [[judge(prepared.choose(k, seed)) for seed in range(TRIALS)] for k in SIZES]
        rows.append([name, *(medians(of_size, "energy_rmse")[0] for of_size in runs)])
    write_table(Path(__file__).with_name("hfo.csv"), ("method", *map(str, SIZES)), rows)


if __name__ == "__main__":
    main()
