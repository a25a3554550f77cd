"""Which level of selection trains forces best: frames, sites, or force information?

The level that wins on validation frames is the default. The test frames only report it.
"""

from functools import partial
from pathlib import Path

import torchdpp
from experiments.shared_data import (
    REFERENCE,
    linear_judge,
    medians,
    remembered,
    split,
    thinned,
    write_table,
)

HERE = Path(__file__).resolve().parent
WAYS = (
    ("random", "frames"),
    ("auto", "frames"),
    ("auto", "sites"),
    ("auto", "forces"),
    ("entropy", "sites"),
)


def study(name: str, held_out: str) -> list[list]:
    if name == "Si":
        parts = [torchdpp.read(REFERENCE / f"si-{part}.extxyz.gz") for part in ("train", "test")]
        sizes = (8, 24)
    else:
        parts, sizes = split(torchdpp.read(REFERENCE / "wbe.extxyz.gz")), (40, 120)
    candidates, test = parts if held_out == "test" else split(parts[0])
    candidates, test = thinned(candidates, 2000), thinned(test, 800)
    # The model's basis is not the one that selection sees.
    _, judge = linear_judge(torchdpp.ACE.from_pool(candidates, 300), candidates, test, forces=True)
    basis, rows = torchdpp.ACE.from_pool(candidates, 200), []
    for k in sizes:
        for method, level in WAYS:
            choose = partial(
                torchdpp.select_frames,
                candidates,
                k,
                method,
                descriptor=basis,
                level=level,
                cache=True,
            )
            seeds = range(
                9 if method == "random" else 3 if (method, name) == ("auto", "W-Be") else 1
            )
            runs = [judge(choose(seed=seed)) for seed in seeds]
            rows.append(
                [
                    held_out,
                    name,
                    k,
                    method,
                    level,
                    *medians(runs, "force_rmse", "force_p99", "energy_rmse"),
                ]
            )
    return rows


def main() -> None:
    studies = [(name, part) for part in ("validation", "test") for name in ("W-Be", "Si")]
    rows = [row for key in studies for row in remembered(HERE, " ".join(key), partial(study, *key))]
    headings = (
        "held_out",
        "data",
        "size",
        "method",
        "level",
        "force_rmse",
        "force_p99",
        "energy_rmse",
    )
    write_table(HERE / "results.csv", headings, rows)


if __name__ == "__main__":
    main()
