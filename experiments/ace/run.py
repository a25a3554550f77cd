"""The config linear_ace_forces, without stress, on five chemistries, on one thread."""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import torchdpp
from experiments.benchmark.processes import measured
from experiments.shared_data import REFERENCE, remembered, thinned, write_table
from torchdpp.comparison.judges import errors
from torchdpp.comparison.lightning_judge import predictions
from torchdpp.structures.supervision import labels_of
from torchdpp.training.trainers import quiet_trainer

HERE = Path(__file__).resolve().parent
RANDOM_FRAMES = {"co2_ni100": 300, "nbmotaw": 600, "ch4_combustion": 1000}
SETS = ("ch4_combustion", "acac", "nbmotaw", "co2_ni100", "si")
MAX_FORCE = 25.0  # eV/Å, for ch4_combustion
MAX_TEST_FRAMES = 1000


def training_and_test(name: str) -> tuple[torchdpp.Pool, torchdpp.Pool]:
    if name == "si":
        train, test = (torchdpp.read(REFERENCE / f"si-{p}.extxyz.gz") for p in ("train", "test"))
        return train, test
    pool = torchdpp.read(REFERENCE / f"{name}.extxyz.gz")
    if name == "acac":
        groups = np.array(pool.groups)
        return pool[groups == "train_300K"], pool[groups == "test_MD_300K"]
    if name == "ch4_combustion":
        pool = pool[np.array([np.abs(atoms.get_forces()).max() < MAX_FORCE for atoms in pool])]
    order = np.random.default_rng(0).permutation(len(pool))
    count = RANDOM_FRAMES[name]
    return pool[order[:count]], thinned(pool[order[count:]], MAX_TEST_FRAMES)


def fit_command(pool: Path, folder: Path) -> list[str]:
    command = [sys.executable, "-m", "torchdpp", "fit", "--config", "linear_ace_forces"]
    command += [f"--data.pool={pool}", f"--trainer.default_root_dir={folder}"]
    return [*command, "--model.stress_weight=0", "--trainer.enable_progress_bar=false"]


def errors_on(test: torchdpp.Pool, checkpoint: Path) -> dict[str, float]:
    """In meV."""
    with quiet_trainer({}) as trainer:
        predicted = predictions(trainer, torchdpp.load_model(checkpoint), test)
    return {name: 1e3 * value for name, value in errors(predicted, labels_of(test)).items()}


def measure(name: str) -> list:
    train, test = training_and_test(name)
    folder = HERE / "work" / name
    folder.mkdir(parents=True, exist_ok=True)
    train.write(folder / "train.extxyz")
    costs, _ = measured(fit_command(folder / "train.extxyz", folder), folder)
    found = errors_on(test, folder / "last.ckpt")
    in_mev = [found[key] for key in ("force_rmse", "force_mae", "energy_rmse")]
    return [name, len(train.elements), len(train), *in_mev, costs[0] / 60, costs[1]]


def main() -> None:
    rows = [remembered(HERE, name, partial(measure, name)) for name in sys.argv[1:] or SETS]
    headings = ("data", "elements", "frames", "force_rmse", "force_mae", "energy_rmse")
    write_table(HERE / "results.csv", (*headings, "minutes", "gigabytes"), rows)


if __name__ == "__main__":
    main()
