"""The benchmark's data sets, each as candidates and test frames."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator

import torchdpp
from experiments.shared_data import REFERENCE, SHIPPED, split
from torchdpp.structures.splitting import split_by_group

MAX_CANDIDATE_ATOMS, MAX_TEST_ATOMS = 45_000, 20_000
MAX_TUNING_ATOMS, MAX_VALIDATION_ATOMS = 30_000, 10_000
GENERATED_FRAMES = 900


class DataSet(NamedTuple):
    """``budgets`` are in atoms. A set that is ``held_out`` had no part in tuning the selector."""

    path: Path
    budgets: tuple[int, int]
    held_out: bool = False


SETS = {
    "wbe": DataSet(REFERENCE / "wbe.extxyz.gz", (600, 1500)),
    "nbmotaw": DataSet(REFERENCE / "nbmotaw.extxyz.gz", (600, 1500)),
    "hfo": DataSet(SHIPPED / "hfo.extxyz.gz", (100, 300)),
    "acac": DataSet(REFERENCE / "acac.extxyz.gz", (450, 1200)),
    "ch4_combustion": DataSet(REFERENCE / "ch4_combustion.extxyz.gz", (500, 1500)),
    "oc20_relaxations": DataSet(REFERENCE / "oc20_relaxations.extxyz.gz", (1000, 2000)),
    "ta": DataSet(REFERENCE / "as-found/Ta", (300, 750)),
    "si": DataSet(REFERENCE / "si-train.extxyz.gz", (500, 1000), held_out=True),
    "co2_ni100": DataSet(REFERENCE / "co2_ni100.extxyz.gz", (600, 1500), held_out=True),
}
# A crystal for ``generate``, and the model that labels its pool.
RECIPES = {
    "generated_nial": (bulk("NiAl", "cesiumchloride", 2.88), "emt"),
    "generated_zno": (bulk("ZnO", "wurtzite", 3.25, c=5.21), "chgnet"),
}
WORK = Path(__file__).resolve().parent / "work"
ALL_SETS = SETS | {name: DataSet(WORK / f"{name}.extxyz", (400, 1000), True) for name in RECIPES}


def whole(name: str) -> torchdpp.Pool:
    """A generated pool is made and model-labelled the first time."""
    path = ALL_SETS[name].path
    if name in RECIPES and not path.exists():
        crystal, model = RECIPES[name]
        calculator = EMT() if model == "emt" else torchdpp.Calculator(model)
        frames = [atoms.copy() for atoms in torchdpp.generate(crystal, GENERATED_FRAMES)]
        for atoms in frames:
            forces, energy = calculator.get_forces(atoms), calculator.get_potential_energy(atoms)
            atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces)
        WORK.mkdir(exist_ok=True)
        torchdpp.Pool(frames).write(path)
    return torchdpp.read(path)


@cache
def candidates_and_test(name: str) -> tuple[torchdpp.Pool, torchdpp.Pool]:
    """A third of each group is for testing, so one run's steps fall on both sides."""
    candidates, test = split(whole(name))
    return at_most(candidates, MAX_CANDIDATE_ATOMS), at_most(test, MAX_TEST_ATOMS)


@cache
def candidates_and_validation(name: str) -> tuple[torchdpp.Pool, torchdpp.Pool]:
    """A second split, of the candidates alone. Settings are tuned on this one."""
    pool = split(whole(name))[0]
    candidates, validation = (pool[part] for part in split_by_group(pool.groups, [0.33], 1))
    return at_most(candidates, MAX_TUNING_ATOMS), at_most(validation, MAX_VALIDATION_ATOMS)


def at_most(pool: torchdpp.Pool, atoms: int) -> torchdpp.Pool:
    order = np.random.default_rng(0).permutation(len(pool))
    return pool[np.sort(order[pool.atom_counts[order].cumsum() <= atoms])]
