"""``auto`` beside the paper's k-DPP and other people's selectors, on six data sets."""

from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchdpp
from experiments import peers
from experiments.shared_data import (
    REFERENCE,
    SHIPPED,
    linear_judge,
    medians,
    remembered,
    split,
    thinned,
    with_elements,
    write_table,
)
from torchdpp.study.style import house_style, legend, log_scale, panels, styles

HERE = Path(__file__).resolve().parent
SETS = ("W-Be", "W", "Be", "Si", "Ta", "Hf-O")
HELD_OUT = ("Ta", "Hf-O")
CANDIDATES = 2500  # QUESTS and CUR take time that grows as the square of the pool, or worse
RIVALS = {
    "skmatter FPS": peers.skmatter_fps,
    "skmatter CUR": peers.skmatter_cur,
    "LCMD": partial(peers.bmdal, "lcmd"),
    "MaxDet": partial(peers.bmdal, "maxdet"),
}


def load(name: str) -> tuple[torchdpp.Pool, torchdpp.Pool]:
    if name == "Si":
        return tuple(
            torchdpp.read(REFERENCE / f"si-{part}.extxyz.gz") for part in ("train", "test")
        )
    paths = {"Ta": REFERENCE / "as-found/Ta", "Hf-O": SHIPPED / "hfo.extxyz.gz"}
    parts = split(torchdpp.read(paths.get(name, REFERENCE / "wbe.extxyz.gz")))
    return tuple(
        thinned(with_elements(p, name) if name in ("W", "Be") else p, CANDIDATES) for p in parts
    )


def study(name: str) -> list[list]:
    candidates, test = load(name)
    # On small pools the basis is cut down, so that the sizes can pass it.
    basis = torchdpp.ACE.from_pool(candidates, min(1200, len(candidates) // 2))
    other = torchdpp.ACE.of_size(basis.elements, 0.85 * basis.cutoff, body_order=3, size=600)
    X, same = linear_judge(basis, candidates, test)
    _, different = linear_judge(other, candidates, test)
    sizes = [k for k in (25, 50, 100, 200, 400, 800) if k < basis.size] + [round(1.2 * basis.size)]
    spread = X.std(dim=0)
    scaled = (X - X.mean(dim=0)) / spread.where(spread > 1e-12, torch.inf)
    orders = {"QUESTS": partial(peers.quests, list(candidates))}
    for rival, function in RIVALS.items():
        orders |= {rival: partial(function, X), f"{rival}, scaled": partial(function, scaled)}
    subsets = {}
    for method, function in orders.items():
        order = remembered(HERE, f"{name} {method}", partial(function, sizes[-1]))
        subsets |= {(method, k): [order[:k]] for k in sizes}
    dpp = torchdpp.DPP(X)
    for k in sizes:
        subsets["dpp", k] = [dpp.sample(k, seed) for seed in range(9)]
        subsets["random", k] = [torchdpp.select(X, k, "random", seed) for seed in range(9)]
        subsets["auto", k] = [torchdpp.select(X, k, seed=seed) for seed in range(3)]
    subsets["whole pool", len(X)] = [range(len(X))]
    keys = ("energy_rmse", "energy_mae", "energy_p99")
    return [
        [
            name,
            method,
            k,
            *medians(list(map(same, own)), *keys),
            *medians(list(map(different, own)), keys[0]),
        ]
        for (method, k), own in subsets.items()
    ]


def main() -> None:
    rows = [
        row for name in SETS for row in remembered(HERE, f"{name} errors", partial(study, name))
    ]
    write_table(
        HERE / "rivals.csv",
        ("data", "method", "size", "rmse", "mae", "p99", "rmse_other_basis"),
        rows,
    )
    logs = defaultdict(list)
    for name, method, _, *values in rows:
        logs[name, method].append(np.log(values))
    means = {key: np.mean(values, axis=0) for key, values in logs.items()}
    summary = []
    for method in dict.fromkeys(row[1] for row in rows):
        ratios = np.array([means[name, "auto"] - means[name, method] for name in SETS])
        held = np.mean([ratios[SETS.index(name), 0] for name in HELD_OUT])
        summary.append([method, *np.exp([*ratios.mean(axis=0), held, *ratios[:, 0]]).tolist()])
    write_table(
        HERE / "ratios.csv",
        ("auto_over", "rmse", "mae", "p99", "rmse_other_basis", "held_out", *SETS),
        summary,
    )
    shown = [
        "random",
        "dpp",
        "auto",
        *(
            row[0]
            for row in sorted(summary, key=lambda r: -r[1])
            if row[0] not in ("random", "dpp", "auto", "whole pool")
        ),
    ][:5]
    with house_style():
        figure, grid = panels(6, 3, 2.3)
        for axes, name in zip(grid, SETS, strict=True):
            for method, style in styles(shown).items():
                axes.plot(
                    *zip(*(row[2:4] for row in rows if row[:2] == [name, method]), strict=True),
                    label=method,
                    **style,
                )
            axes.set_title(name + " (held out)" * (name in HELD_OUT))
            axes.set_xscale("log")
            ticks = [k for k in (25, 50, 100, 400, 1000) if k < axes.get_xlim()[1]]
            axes.set_xticks(ticks, map(str, ticks))
            axes.set_xticks([], minor=True)
            log_scale(axes, "y")
        figure.supxlabel("Training set (frames)", fontsize=9)
        figure.supylabel("Energy RMSE (meV/atom)", fontsize=9)
        legend(figure, grid[0])
        figure.savefig(HERE / "rivals.png")


if __name__ == "__main__":
    main()
