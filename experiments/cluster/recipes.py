"""The MACE and NequIP recipes of docs/other-models.md, run as they stand there."""

import csv
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from experiments.shared_data import REFERENCE, write_table

HERE = Path(__file__).resolve().parent
PAGE, WORK = HERE.parents[1] / "docs/other-models.md", HERE / "work/recipes"


def blocks(language: str) -> list[str]:
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", PAGE.read_text())


def run_recipes() -> None:
    shutil.rmtree(WORK, ignore_errors=True)
    WORK.mkdir(parents=True)
    shutil.copyfile(REFERENCE / "as-found/mace/solvent_xtb_train_50.xyz", WORK / "solvent.xyz")
    (WORK / "nequip.yaml").write_text(blocks("yaml")[0])
    for line in "".join(blocks("text")).replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line)
        start = [sys.executable, "-m", program] if program == "torchdpp" else [program]
        subprocess.run([*start, *arguments], cwd=WORK, check=True)


def mace_errors() -> list[float]:
    lines = next(WORK.glob("results/*_train.txt")).read_text().splitlines()
    return [entry["rmse_f"] for entry in map(json.loads, lines) if entry["mode"] == "eval"]


def nequip_errors() -> list[float]:
    with next(WORK.glob("nequip/**/metrics.csv")).open() as file:
        values = [row["val0_epoch/forces_rmse"] for row in csv.DictReader(file)]
    return [float(value) for value in values if value]


def main() -> None:
    run_recipes()
    errors = {"MACE": mace_errors(), "NequIP": nequip_errors()}
    rows = [[name, 1e3 * values[0], 1e3 * values[-1]] for name, values in errors.items()]
    write_table(HERE / "recipes.csv", ("trainer", "first_force_rmse", "last_force_rmse"), rows)


if __name__ == "__main__":
    main()
