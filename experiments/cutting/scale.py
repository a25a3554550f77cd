"""The time and the memory of the command on dumps of a million atoms. It fills scale.csv.

TORCHDPP_LAMMPS=lmp python -m experiments.cutting.scale
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from experiments.cutting.simulations import COPPER, WORK, given_frames, with_void
from experiments.trial_table import TrialTable

HERE, VERSION = Path(__file__).parent, 2
SIZES = [(63, 1), (11, 30), (11, 300)]  # repeats of the cubic cell, and frames


def write_dump(path, repeats, frames):
    """Copper with a void, and every atom displaced at random."""
    atoms, rng = with_void(COPPER, repeats, 10.0), np.random.default_rng(0)
    count, bounds = len(atoms), "".join(f"0 {side}\n" for side in atoms.cell.lengths())
    with path.open("w") as file:
        for step in range(frames):
            file.write(f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{count}\n")
            file.write(f"ITEM: BOX BOUNDS pp pp pp\n{bounds}ITEM: ATOMS id type x y z\n")
            positions = atoms.positions + rng.normal(0, 0.08, (count, 3))
            np.savetxt(file, np.column_stack([np.arange(count) + 1, positions]), "%d 1 %g %g %g")
    return count


def measure(repeats, frames):
    given, dump = given_frames("copper", COPPER, 500), WORK / "large.dump"
    atoms = write_dump(dump, repeats, frames)
    command = [sys.executable, "-m", "torchdpp", "cut", dump, "--type-map", "Cu", "--given", given]
    command += ["--max-atoms", "120", "-n", "20", "-o", WORK / "large-cells.extxyz"]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
    dump.unlink()
    if status:
        raise RuntimeError("torchdpp cut failed.")
    seconds = usage.ru_utime + usage.ru_stime
    return [atoms, seconds, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9]


if __name__ == "__main__":
    figures = ("atoms_per_frame", "cpu_seconds", "wall_seconds", "peak_gigabytes")
    table = TrialTable(HERE / "scale.csv", ("repeats", "frames"), figures)
    for size in SIZES:
        print(table.row(size, VERSION, measure), flush=True)
