"""The commands that people wait for, by CPU time on one thread and by peak memory.

    python -m experiments.benchmark.commands [fit] [inspect] [--pacemaker PYTHON]

``fit`` runs linear_ace_forces on Si beside release 0.2. It also runs pacemaker's linear fit, given
the interpreter of an environment with conda-forge's python-ace. ``inspect`` runs on W-Be beside a
default selection.
"""

import argparse
import csv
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
PATH = Path(__file__).with_suffix(".csv")
HEADINGS = ("job", "program", "cpu_seconds", "peak_gb", "force_rmse", "energy_rmse")
SI_CUTOFF = 5.52  # Å, which linear_ace_forces takes from these frames


def fits(data: Path, folder: str, programs: list[str], pacemaker: str | None) -> Iterator[list]:
    train, test = (data / f"si-{part}.extxyz.gz" for part in ("train", "test"))
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    (release := Path(folder, "release")).mkdir()
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
    for program, tree in (("torchdpp", ROOT), ("torchdpp 0.2", release)):
        if program in programs:
            costs, _ = measured(fit_command(train, Path(folder, program)), folder, tree)
            errors = errors_on(torchdpp.read(test), Path(folder, program, "last.ckpt"))
            yield ["fit on Si", program, *costs, errors["force_rmse"], errors["energy_rmse"]]
    if pacemaker:
        script = Path(__file__).with_name("pacemaker_fit.py")
        costs, printed = measured([pacemaker, script, train, test, SI_CUTOFF], folder)
        found = json.loads(printed.splitlines()[-1])
        program = f"pacemaker, {found['size']:,} functions"
        yield ["fit on Si", program, *costs, found["force_rmse"], found["energy_rmse"]]


def inspections(data: Path, folder: str) -> Iterator[list]:
    for job, options in (
        ("select", ["-k", 400, "-o", "chosen.extxyz"]),
        ("inspect", ["-o", "out"]),
    ):
        command = [sys.executable, "-m", "torchdpp", job, data / "wbe.extxyz.gz", *options]
        yield [f"{job} on W-Be", "torchdpp", *measured(command, folder)[0], "", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=["fit", "inspect"])
    parser.add_argument("--programs", nargs="*", default=["torchdpp", "torchdpp 0.2"])
    parser.add_argument("--pacemaker", metavar="PYTHON")
    options = parser.parse_args()
    stored = list(csv.reader(PATH.read_text().splitlines()))[1:] if PATH.exists() else []
    rows = {(row[0], row[1]): row for row in stored}
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "fit": fits(REFERENCE, folder, options.programs, options.pacemaker),
            "inspect": inspections(REFERENCE, folder),
        }
        for row in (row for job in options.jobs for row in jobs[job]):
            rows[row[0], row[1]] = row
            write_table(PATH, HEADINGS, list(rows.values()))


if __name__ == "__main__":
    main()
