"""Measure the memory that each kind of potential takes on one large frame of copper.

    OMP_NUM_THREADS=1 python -m experiments.benchmark.large_frames

The frame repeats a rattled cell of 108 atoms, so its forces must be those of that cell. Each case
runs in a process of its own, and the peak includes Python and torch. Delete the table to measure
again.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT

import torchdpp
from experiments.trial_table import TrialTable

VERSION = 1
TABLE = TrialTable(
    Path(__file__).with_suffix(".csv"), ("model", "atoms"), ("peak_gb", "cpu_s", "force_gap")
)
# Each model, and the repeats of the cell along each axis.
CASES = [
    *[("linear_ace", repeats) for repeats in (1, 5, 10)],
    *[("chgnet", repeats) for repeats in (1, 3, 6)],
    ("sevennet", 3),
    ("message_passing", 5),
]


def cell(seed: int = 0, repeats: int = 3) -> Atoms:
    atoms = bulk("Cu", cubic=True).repeat(repeats)
    atoms.rattle(0.05, seed=seed)
    return atoms


def checkpoint(model: str, folder: Path) -> str:
    """A model of 5 Å, briefly fitted to EMT. The linear one has up to 100 functions."""
    from lightning import Trainer

    from torchdpp_models import LinearACE, MessagePassingPotential

    frames = [cell(seed, 2) for seed in range(6)]
    for atoms in frames:
        atoms.calc = EMT()
        atoms.get_forces()
    linear = LinearACE(cutoff=5.0, basis_size=100, forces_weight=1.0)
    trainer = Trainer(accelerator="cpu", max_epochs=2, logger=False, enable_checkpointing=False)
    data = torchdpp.CurationDataModule(frames, val_fraction=0)
    trainer.fit(linear if model == "linear_ace" else MessagePassingPotential(cutoff=5.0), data)
    trainer.save_checkpoint(folder / "model.ckpt")
    return str(folder / "model.ckpt")


def evaluate(model: str, repeats: int) -> list[float]:
    """The peak in GB, the CPU time, and the largest gap to the small cell's forces in eV/Å."""
    calculator, started = torchdpp.Calculator(model), time.process_time()
    forces = calculator.get_forces(cell().repeat(repeats))
    seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return [
        peak,
        seconds,
        abs(forces - np.tile(calculator.get_forces(cell()), (repeats**3, 1))).max(),
    ]


def measure(model: str, atoms: int) -> list[float]:
    def alone(*arguments: object) -> str:
        command = [sys.executable, "-m", __spec__.name, *map(str, arguments)]
        return subprocess.check_output(command, text=True).splitlines()[-1]

    with tempfile.TemporaryDirectory() as folder:
        name = model if model in ("chgnet", "sevennet") else alone("fit", model, folder)
        return json.loads(alone("evaluate", name, round((atoms / len(cell())) ** (1 / 3))))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        for model, repeats in CASES:
            print(TABLE.row((model, len(cell()) * repeats**3), VERSION, measure), flush=True)
    elif sys.argv[1] == "fit":
        print(checkpoint(sys.argv[2], Path(sys.argv[3])))
    else:
        print(json.dumps(evaluate(sys.argv[2], int(sys.argv[3]))))
