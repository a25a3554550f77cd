"""Compare the DPP and auto with random sampling on the Hf-O set that ships with torchdpp."""

import os
import subprocess
import sys
from pathlib import Path

from torchdpp.cli import compare
from torchdpp.cli.options import Parser

POOL = Path(__file__).resolve().parents[1] / "data" / "hfo.extxyz.gz"
FOR_FORCES = "--judge network --methods random auto --cost atoms --sizes 100 300 --trials 2"
FOR_ENERGIES = "--train-on energies --methods random dpp auto --sizes 25 50 100 200 --trials 10"


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(command, __doc__)
    parser.add_argument(
        "-o",
        "--output",
        default="torchdpp-demo",
        metavar="DIR",
        help="a folder for the report (default: torchdpp-demo)",
    )
    output = Path(parser.parse_args(arguments).output)
    # The network trains on one core, so the other study runs beside it.
    with subprocess.Popen(
        [sys.executable, "-m", "torchdpp", "compare", *_arguments(FOR_ENERGIES, output)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    ) as on_energies:
        print(f"Selecting from {POOL.name} for a small network on energies and forces.", flush=True)
        compare.run("compare", _arguments(FOR_FORCES, output / "forces"))
        answer, log = on_energies.communicate()
    if on_energies.returncode:
        raise ValueError(log.strip().rpartition("torchdpp: error: ")[2])
    print(f"\nSelecting from {POOL.name} for linear ACE on energies.\n{answer}", end="")


def _arguments(study: str, folder: Path) -> list[str]:
    return [str(POOL), *study.split(), "--no-cache", f"--output={folder}"]
