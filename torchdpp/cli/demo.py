"""Compare the DPP and auto with random sampling on the Hf-O set that ships with torchdpp."""

from pathlib import Path

from torchdpp.cli import compare
from torchdpp.cli.options import Parser

POOL = Path(__file__).resolve().parents[1] / "data" / "hfo.extxyz.gz"
FOR_FORCES = "--judge network --methods random auto --cost atoms --sizes 100 300 --trials 3"
FOR_ENERGIES = "--train-on energies --methods random dpp auto --sizes 25 50 100 200 --trials 10"


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(command, __doc__)
    parser.add_argument(
        "-o", "--output", default="torchdpp-demo", metavar="DIR", help="for the report"
    )
    output = parser.parse_args(arguments).output
    for title, study, folder in (
        ("a small network on energies and forces", FOR_FORCES, Path(output, "forces")),
        ("linear ACE on energies", FOR_ENERGIES, Path(output)),
    ):
        print(f"\nSelecting from {POOL.name}, and training {title}.", flush=True)
        compare.run("compare", [str(POOL), *study.split(), "--no-cache", f"--output={folder}"])
