"""Active learning on hot Cu-Au with EMT labels: five ways to choose, at equal labels."""

from functools import partial
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT

import torchdpp
from experiments.shared_data import medians, remembered, write_table
from torchdpp.campaign.dynamics import Sampling, run_dynamics
from torchdpp_models import Calculator, LinearACE

HERE = Path(__file__).resolve().parent
METHODS = ("dpp", "random", "grade", "variance", "committee")
SEEDS, KELVIN, TIMESTEP = 3, 2000.0, 5.0
TRIAL_KELVIN, TRIAL_STEPS = 4000.0, 600  # hotter than in training, or every potential would last
START = bulk("Cu", a=3.95, cubic=True).repeat((2, 2, 1))
START.symbols[::2] = "Au"


def measure(test: list, method: str, seed: int) -> dict[str, float]:
    folder = HERE / "work" / f"{method}-{seed}"
    model = LinearACE(cutoff=5.0, basis_size=250, energy_weight=100, forces_weight=1)
    dynamics = {"temperature": KELVIN, "timestep": TIMESTEP, "steps": 200, "sample_every": 4}
    history = torchdpp.learn(
        START,
        EMT(),
        folder,
        model=model,
        method=method,
        rounds=3,
        labels_per_round=3,
        seed=seed,
        **dynamics,
    )
    calculator, gaps = Calculator(folder / "last.ckpt"), ([], [])
    for atoms in test:
        gaps[0].append(
            (calculator.get_potential_energy(atoms) - EMT().get_potential_energy(atoms))
            / len(atoms)
        )
        gaps[1].append(calculator.get_forces(atoms) - EMT().get_forces(atoms))
    sampling = Sampling(TRIAL_KELVIN, TIMESTEP, TRIAL_STEPS, TRIAL_STEPS, rattle=0.05)
    trial = run_dynamics(START, calculator, sampling, np.random.default_rng(seed))
    energy, force = (float(np.mean(np.square(own)) ** 0.5) for own in gaps)
    return {
        "labels": history[-1]["labels"],
        "energy": energy,
        "force": force,
        "ps": trial.steps * TIMESTEP / 1e3,
    }


def main() -> None:
    test = run_dynamics(
        START, EMT(), Sampling(KELVIN, TIMESTEP, 2000, 25, 0.05), np.random.default_rng(99)
    ).frames
    rows = []
    for method in METHODS:
        runs = [
            remembered(HERE, f"{method} {seed}", partial(measure, test, method, seed))
            for seed in range(SEEDS)
        ]
        forces, lasted = ([own[key] for own in runs] for key in ("force", "ps"))
        rows.append(
            [
                method,
                min(own["labels"] for own in runs),
                *medians(runs, "energy", "force"),
                1e3 * min(forces),
                1e3 * max(forces),
                float(np.median(lasted)),
                min(lasted),
            ]
        )
    headings = (
        "method",
        "labels",
        "energy_rmse",
        "force_rmse",
        "force_rmse_min",
        "force_rmse_max",
        "stable_ps",
        "stable_ps_min",
    )
    write_table(HERE / "results.csv", headings, rows)


if __name__ == "__main__":
    main()
