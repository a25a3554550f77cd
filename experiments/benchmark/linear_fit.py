"""linear_ace_forces on Si beside release 0.2, by CPU time on one thread and by peak memory.

    python -m experiments.benchmark.linear_fit [PYTHON]

PYTHON is the interpreter of an environment with conda-forge's python-ace. With it, pacemaker's
linear fit is run too.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torchdpp
from experiments.ace.run import errors_on, fit_command
from experiments.benchmark.processes import ROOT, measured
from experiments.shared_data import REFERENCE, write_table

RELEASE = "515b8e9"
HEADINGS = ("program", "cpu_seconds", "peak_gb", "force_rmse", "energy_rmse")
TRAIN, TEST = (REFERENCE / f"si-{part}.extxyz.gz" for part in ("train", "test"))
CUTOFF = 5.52  # Å, which linear_ace_forces takes from these frames


def fits(folder: Path, pacemaker: str | None) -> Iterator[list]:
    """The errors are on the test frames, in meV."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    (release := folder / "release").mkdir()
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
    for program, tree in (("torchdpp", ROOT), ("torchdpp 0.2", release)):
        costs, _ = measured(fit_command(TRAIN, folder / program), folder, tree)
        errors = errors_on(torchdpp.read(TEST), folder / program / "last.ckpt")
        yield [program, *costs, errors["force_rmse"], errors["energy_rmse"]]
    if pacemaker:
        script = Path(__file__).with_name("pacemaker_fit.py")
        costs, printed = measured([pacemaker, script, TRAIN, TEST, CUTOFF], folder)
        found = json.loads(printed.splitlines()[-1])
        program = f"pacemaker, {found['size']:,} functions"
        yield [program, *costs, found["force_rmse"], found["energy_rmse"]]


def main(pacemaker: str | None = None) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for row in fits(Path(folder), pacemaker):
            rows.append(row)
            write_table(Path(__file__).with_suffix(".csv"), HEADINGS, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
