"""Redo one of the paper's experiments: ``python -m experiments.paper.run wbe_accuracy``.

Its config is one for ``torchdpp compare``, with the data sets below in place of file names.
"""

import argparse
import csv
import json
import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
import yaml

import torchdpp
from experiments.shared_data import REFERENCE, SHIPPED, with_elements, write_table
from torchdpp.cli.main import main as command

HERE = Path(__file__).resolve().parent
FIGURES = {
    "wbe_accuracy": ("accuracy", "accuracy-ridge-0", "diversity-1154"),
    "wbe_transfer": ("groups-1154",),
    "be": ("accuracy", "diversity-400", "rates-800"),
    "hfo": ("accuracy", "diversity-157", "groups-157"),
    "hf": ("accuracy", "diversity-50", "rates-50"),
}


def frames_of(name: str) -> torchdpp.Pool:
    if name in ("hfo", "hf", "hf-and-o"):
        pool = torchdpp.read(
            SHIPPED / ("hfo.extxyz.gz" if name == "hfo" else "hf-o-pure.extxyz.gz")
        )
        return with_elements(pool, "Hf") if name == "hf" else pool
    pool = torchdpp.read(REFERENCE / "wbe.extxyz.gz")
    if name != "w-and-be":
        return {
            "wbe": lambda: pool,
            "w-be": lambda: with_elements(pool, "W", "Be"),
            "be": lambda: with_elements(pool, "Be"),
        }[name]()
    pure = [atoms for element in ("W", "Be") for atoms in with_elements(pool, element)]
    for atoms in pure:  # the two elements' sets share some names
        atoms.info["config_type"] = f"{atoms[0].symbol} {atoms.info['config_type']}"
    return torchdpp.Pool(pure)


def diversity(work: Path, pool: torchdpp.Pool, config: dict) -> list[tuple]:
    """The spread of the labels in each method's subsets, as a median over trials."""
    from torchdpp.structures.splitting import split_by_group

    frames = list(pool[split_by_group(pool.groups, [config.get("val_fraction", 0.33)], 0)[0]])
    energies = np.array([atoms.get_potential_energy() / len(atoms) for atoms in frames])
    forces = np.array([np.linalg.norm(atoms.get_forces(), axis=1).mean() for atoms in frames])
    with (work / "groups.csv").open() as file:
        sizes = {int(row["size"]) for row in csv.DictReader(file)}
    spreads = defaultdict(list)
    for trial in map(json.loads, (work / "trials.jsonl").read_text().split("\n")[1:]):
        if trial["size"] in sizes:
            own = energies[trial["chosen"]], forces[trial["chosen"]]
            spreads[trial["method"], trial["size"]].append(
                [f(v) for v in own for f in (np.std, np.ptp)]
            )
    return [(*key, *np.median(values, axis=0).tolist()) for key, values in spreads.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=FIGURES)
    name = parser.parse_args().name
    config = yaml.safe_load((HERE / f"{name}.yaml").read_text())
    work = HERE / "work"
    results = HERE / name
    work.mkdir(exist_ok=True)
    pool = frames_of(config["pool"][0])
    pool.write(work / f"{name}-pool.extxyz")
    arguments = [str(work / f"{name}-pool.extxyz"), "--config", str(HERE / f"{name}.yaml")]
    if "test" in config:
        frames_of(config["test"][0]).write(work / f"{name}-test.extxyz")
        arguments += ["--test", str(work / f"{name}-test.extxyz")]
    if command(["compare", *arguments, "-o", str(work / name)]):
        raise SystemExit(1)
    results.mkdir(exist_ok=True)
    shutil.copy(work / name / "summary.csv", results)
    if name in ("be", "hf"):
        shutil.copy(work / name / "groups.csv", results)
    for figure in FIGURES[name]:
        shutil.copy(work / name / "figures" / f"{figure}.png", results)
    headings = ("method", "size", "energy_sd", "energy_range", "force_sd", "force_range")
    write_table(results / "diversity.csv", headings, diversity(work / name, pool, config))


if __name__ == "__main__":
    main()
