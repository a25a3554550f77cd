"""Compare the DPP and auto with random sampling on the Hf-O set that ships with torchdpp."""

from pathlib import Path

from torchdpp.cli import compare
from torchdpp.cli.options import Parser

POOL = Path(__file__).resolve().parents[1] / "data" / "hfo.extxyz.gz"


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(command, __doc__)
    parser.add_argument(
        "-o", "--output", default="torchdpp-demo", metavar="DIR", help="for the report"
    )
    output = parser.parse_args(arguments).output
    print(f"Selecting from {POOL}, and fitting linear ACE to each subset.")
    study = [
        "--methods",
        "random",
        "dpp",
        "auto",
        "--sizes",
        "25",
        "50",
        "100",
        "200",
        "--trials",
        "10",
    ]
    compare.run("compare", [str(POOL), *study, "--no-cache", f"--output={output}"])
