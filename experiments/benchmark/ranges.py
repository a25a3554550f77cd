"""Ratios to peers that depend on the input, each as its range over inputs and turns.

    OMP_NUM_THREADS=1 RAYON_NUM_THREADS=1 python -m experiments.benchmark.ranges [WORK...]

The two sides take turns on one thread, and are timed by CPU time.
"""

import csv
import statistics
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
import torch
from ase import Atoms
from ase.build import bulk

import torchdpp
from experiments.benchmark.cases import matrix
from experiments.benchmark.descriptors import CUTOFF, STRIDES, with_featomic
from experiments.benchmark.one_core import in_turns
from experiments.shared_data import REFERENCE, write_table
from torchdpp.selectors import MaxVol

PATH = Path(__file__).with_suffix(".csv")
HEADINGS = ("work", "peer", "input", "seconds", "peer_seconds", "lowest", "median", "highest")
TURNS = 4
Sides = tuple[Callable, Callable]


def maxvol(rows: int, columns: int, tolerance: float, clustered: bool) -> Sides:
    import teneva

    normal = np.random.default_rng(0).normal(size=(rows, columns))
    X = matrix(3, rows, columns) if clustered else torch.from_numpy(normal)
    ours = partial(torchdpp.select, X, columns, MaxVol(tolerance))
    return ours, partial(teneva.maxvol, X.numpy(), tolerance, 10_000)


def ace(frames_of: Callable[[], list[Atoms]], **shape: int) -> Sides:
    frames = frames_of()
    elements = torchdpp.Pool(frames).elements
    basis = torchdpp.ACE(elements, CUTOFF, **shape)
    return partial(torchdpp.featurize, frames, basis), with_featomic(frames, elements)


def sample_of(name: str) -> list[Atoms]:
    return list(torchdpp.read(REFERENCE / f"{name}.extxyz.gz")[:: STRIDES[name]])


def rattled(formula: str, structure: str, length: float, count: int = 200) -> list[Atoms]:
    """Cells of 64 atoms."""
    frames = [bulk(formula, structure, length, cubic=True).repeat(2) for _ in range(count)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.1, seed)
    return frames


def dump(count: int, cells: int, digits: int, as_atoms: bool) -> Sides:
    """Numbered types with forces. The atoms of each frame are in another order, as under MPI."""
    folder, rng = tempfile.TemporaryDirectory(), np.random.default_rng(0)
    path, crystal = Path(folder.name, "md.dump"), bulk("GaAs", "zincblende", 5.65, cubic=True)
    crystal = crystal.repeat(cells)
    types, size = np.where(crystal.numbers == 31, 1, 2), len(crystal)
    lines = ("%d %d" + f" %.{digits}g" * 6 + "\n") * size
    with path.open("w") as file:
        file.write("ITEM: UNITS\nmetal\n")
        for step in range(count):
            moves, box = rng.normal(0, 0.1, (size, 3)), f"0 {5.65 * cells}\n" * 3
            table = np.column_stack([1 + np.arange(size), types, crystal.positions + moves, -moves])
            file.write(f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{size}\n")
            file.write(f"ITEM: BOX BOUNDS pp pp pp\n{box}ITEM: ATOMS id type x y z fx fy fz\n")
            file.write(lines % tuple(rng.permutation(table).ravel().tolist()))

    def ours(folder: object = folder) -> object:
        pool = torchdpp.read(path, type_map=["Ga", "As"])
        return list(pool) if as_atoms else pool

    return ours, partial(ase.io.read, path, ":", "lammps-dump-text", specorder=["Ga", "As"])


BINARIES = {
    "W-Be": partial(sample_of, "wbe"),
    "GaAs": partial(rattled, "GaAs", "zincblende", 5.65),
    "SiC": partial(rattled, "SiC", "zincblende", 4.36),
}
WORK = {
    ("maxvol", "teneva"): {
        "10,000 x 400 in clusters, to 1.05": partial(maxvol, 10_000, 400, 1.05, True),
        "10,000 x 400 normal, to 1.05": partial(maxvol, 10_000, 400, 1.05, False),
        "10,000 x 400 normal, to 1.5": partial(maxvol, 10_000, 400, 1.5, False),
        "3,000 x 600 normal, to 1.05": partial(maxvol, 3000, 600, 1.05, False),
        "2,000 x 100 normal, to 1.05": partial(maxvol, 2000, 100, 1.05, False),
    },
    ("full ace", "featomic"): {
        name: partial(ace, frames, degree=9) for name, frames in BINARIES.items()
    },
    ("graded ace", "featomic"): {
        name: partial(ace, frames, graded_size=1100)
        for name, frames in (BINARIES | {"Nb-Mo-Ta-W": partial(sample_of, "nbmotaw")}).items()
    },
    ("read a dump", "ASE"): {
        "600 frames of 512 atoms": partial(dump, 600, 4, 6, False),
        "the same with 16 digits": partial(dump, 600, 4, 16, False),
        "2,000 frames of 64 atoms": partial(dump, 2000, 2, 6, False),
        "10 frames of 32,768 atoms": partial(dump, 10, 16, 6, False),
        "600 frames of 512 atoms, each made an Atoms": partial(dump, 600, 4, 6, True),
    },
}


def main() -> None:
    stored = list(csv.reader(PATH.read_text().splitlines()))[1:] if PATH.exists() else []
    rows = {(row[0], row[2]): row for row in stored}
    for (work, peer), inputs in WORK.items():
        for name, sides in inputs.items() if work in (sys.argv[1:] or [work]) else ():
            (ours, theirs), _ = in_turns(sides(), TURNS, TURNS)
            ratios = np.divide(theirs, ours)[1:]  # The first turn also imports and warms up.
            times = [statistics.median(seconds[1:]) for seconds in (ours, theirs)]
            rows[work, name] = [work, peer, name, *times, *np.quantile(ratios, [0, 0.5, 1])]
            write_table(PATH, HEADINGS, list(rows.values()))


if __name__ == "__main__":
    main()
