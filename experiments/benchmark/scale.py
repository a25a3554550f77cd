"""Time and peak memory at the usual size and at ten times it. Each job has a process to itself."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from experiments.shared_data import REFERENCE, remembered, write_table

HERE = Path(__file__).resolve().parent
WORK = HERE / "work"
TIMED = (
    "import time, numpy, torch, torchdpp, ase.build; {}; "
    "t = time.time(); {}; print(time.time() - t)"
)


def run(*arguments: str) -> list[float]:
    """Seconds (the job's own figure, if it prints one) and its peak resident megabytes."""
    start, environment = time.perf_counter(), os.environ | {"TORCHDPP_CACHE": "off"}
    # The kernel carries a parent's peak over into its child's, so a small process stands between.
    report = (
        "import resource as r, subprocess as s, sys; s.check_call(sys.argv[1:]); "
        "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )
    *_, last, peak = subprocess.check_output(
        [sys.executable, "-c", report, sys.executable, *arguments], env=environment, text=True
    ).splitlines()
    return [
        float(last) if arguments[0] == "-c" else time.perf_counter() - start,
        round(int(peak) / 1e3),
    ]


def memory_map(rows: int, method: str) -> list[float]:
    path, rng = WORK / f"{rows}.npy", np.random.default_rng(0)
    if not path.exists():
        array = np.lib.format.open_memmap(path.with_suffix(".part"), "w+", np.float32, (rows, 128))
        for start in range(0, rows, 100_000):
            array[start : start + 100_000] = rng.standard_normal(
                (100_000, 128), np.float32
            ) * np.logspace(0, -3, 128, dtype=np.float32)
        array.flush()
        path.with_suffix(".part").rename(path)
    return run(
        "-c",
        TIMED.format(f"X = numpy.load({str(path)!r}, 'r')", f"torchdpp.select(X, 400, {method!r})"),
    )


def trajectory(frames: int) -> list[float]:
    path, rng = WORK / "trajectory.extxyz", np.random.default_rng(0)
    header = '2\nLattice="{0:.6f} 0 0 0 {0:.6f} 0 0 0 {0:.6f}" Properties=species:S:1:pos:R:3\n'
    with path.open("w") as file:
        for a, x, y, z in rng.normal([3.2, 1.6, 1.6, 1.6], 0.1, (frames, 4)).tolist():
            file.write(header.format(a) + f"W 0 0 0\nW {x:.6f} {y:.6f} {z:.6f}\n")
    return command(path)


def command(path: Path, *options: str) -> list[float]:
    return run(
        "-m", "torchdpp", "select", str(path), "-k", "400", "-o", str(WORK / "out.extxyz"), *options
    )


def large_cell(repeat: tuple[int, int, int]) -> list[float]:
    setup = f"a = ase.build.bulk('W', cubic=True).repeat({repeat}); "
    setup += "ace = torchdpp.ACE(['W', 'Be'], 5.5, 4, 9)"
    return run("-c", TIMED.format(setup, "torchdpp.featurize([a], ace)"))


def many_picks(method: str, k: int) -> list[float]:
    setup = "X = torch.randn(30000, 1160) * torch.logspace(0, -3, 1160)"
    return run("-c", TIMED.format(setup, f"torchdpp.select(X, {k}, {method!r})"))


JOBS = {
    "--help": partial(run, "-m", "torchdpp", "--help"),
    **{
        f"select on W-Be, {m}": partial(command, REFERENCE / "wbe.extxyz.gz", "--method", m)
        for m in ("dpp", "auto")
    },
    **{
        f"select on W-Be, with CHGNet as {role}": partial(
            command, REFERENCE / "wbe.extxyz.gz", f"--{role}", "chgnet"
        )
        for role in ("descriptor", "teacher")
    },
    **{
        f"{m}, memory map of {n:,} x 128": partial(memory_map, n, m)
        for m in ("dpp", "auto", "kmeans", "random")
        for n in (10**6, 10**7)
    },
    **{f"select on {n:,} two-atom frames": partial(trajectory, n) for n in (10**5, 10**6)},
    **{
        f"ACE, {2000 * n:,} atoms in one cell": partial(large_cell, (10, 10, 10 * n))
        for n in (1, 10)
    },
    **{
        f"{m}, k = {k:,}": partial(many_picks, m, k)
        for m in ("dpp", "auto", "fps")
        for k in (400, 4000)
    },
}

if __name__ == "__main__":
    WORK.mkdir(exist_ok=True)
    write_table(
        HERE / "scale.csv",
        ("job", "seconds", "peak_mb"),
        [[name, *remembered(HERE, name, job)] for name, job in JOBS.items()],
    )
