"""Active learning with EMT labels, where most trajectories are easy and a few are hard."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron

import torchdpp
from experiments import peers
from experiments.shared_data import write_table
from experiments.trial_table import TrialTable
from torchdpp.candidates.dynamics import Conditions, run_dynamics
from torchdpp.labelling.exploring import Sampling
from torchdpp.selectors.auto import Auto
from torchdpp_models import Calculator, LinearACE

HERE = Path(__file__).resolve().parent
ELEMENTS, SEEDS = ["Ni", "Cu", "Au"], 4
SAMPLING = Sampling(temperature=1200.0, timestep=6.0, steps=40, sample_every=4, rattle=0.05)
ROUNDS, LABELS_PER_ROUND = 3, 4
FIGURES = ("energy_rmse", "force_rmse", "blow_ups")
TRIALS = TrialTable(HERE / "trials.csv", ("method", "seed"), FIGURES)

OURS = ("random", "auto", "dpp", "grade", "variance", "committee")
METHODS = {
    **{name: {"method": name} for name in OURS},
    "LCMD": {"method": peers.lcmd},
    "DIRECT": {"method": peers.direct},
    "QUESTS": {
        "method": peers.quests_on_sites,
        "descriptor": lambda atoms: peers.quests_descriptors([atoms], ELEMENTS),
    },
}


def starts() -> list[Atoms]:
    """Six crystals of one metal, and a slab and a cluster of the alloy, each of about 12 atoms."""
    crystals = [
        bulk(metal, a=stretch * lattice, orthorhombic=True).repeat((3, 2, 1))
        for metal, lattice in zip(ELEMENTS, (3.52, 3.61, 4.08), strict=True)
        for stretch in (1.0, 1.02)
    ]
    alloys = [
        fcc111("Cu", (2, 2, 3), a=3.8, vacuum=6.0, periodic=True),
        Atoms("Cu13", Icosahedron("Cu", 2, latticeconstant=3.8).positions),
    ]
    rng = np.random.default_rng(0)
    for atoms in alloys:
        atoms.symbols = rng.permutation(np.resize(ELEMENTS, len(atoms)))
        atoms.info = {}
    return crystals + alloys


@cache
def test_frames() -> list[Atoms]:
    sampling, rng = Conditions(1200.0, 6.0, 200, 10), np.random.default_rng(99)
    return [f for atoms in starts() for f in run_dynamics(atoms, EMT(), sampling, rng).frames]


def measure(method: str, seed: int) -> list[float]:
    model = LinearACE(cutoff=5.0, basis_size=200, graded=True, energy_weight=100, forces_weight=1)
    with tempfile.TemporaryDirectory() as folder:
        history = torchdpp.learn(
            starts(),
            EMT(),
            folder,
            model=model,
            rounds=ROUNDS,
            labels_per_round=LABELS_PER_ROUND,
            seed=seed,
            **vars(SAMPLING),
            **METHODS[method],
        )
        calculator = Calculator(Path(folder, "last.ckpt"))
    energies, forces = [], []
    for atoms in test_frames():
        energy = calculator.get_potential_energy(atoms) - EMT().get_potential_energy(atoms)
        energies.append(energy / len(atoms))
        forces.extend(calculator.get_forces(atoms) - EMT().get_forces(atoms))
    blow_ups = sum(len(summary.get("blow_ups", ())) for summary in history)
    return [
        *(1e3 * float(np.mean(np.square(gaps)) ** 0.5) for gaps in (energies, forces)),
        blow_ups,
    ]


def main() -> None:
    rows = []
    for method in METHODS:
        version = Auto.version if method == "auto" else 1
        runs = [TRIALS.row((method, seed), version, measure) for seed in range(SEEDS)]
        energies, forces, blow_ups = (np.array([run[name] for run in runs]) for name in FIGURES)
        means = [np.exp(np.log(values).mean()) for values in (energies, forces)]
        rows.append([method, *map(float, (*means, forces.min(), forces.max(), blow_ups.sum()))])
    headings = ("energy_rmse", "force_rmse", "force_rmse_min", "force_rmse_max", "blow_ups")
    write_table(HERE / "results.csv", ("method", *headings), rows)


if __name__ == "__main__":
    main()
