"""Does curation help the message-passing potential? W-Be, with equal optimiser steps."""

from functools import partial
from pathlib import Path

import numpy as np

import torchdpp
from experiments.shared_data import REFERENCE, medians, remembered, split, thinned, write_table
from torchdpp.study.lightning_judge import predictions
from torchdpp.study.statistics import errors
from torchdpp.study.values import labels_of
from torchdpp.training.quiet import quiet_trainer
from torchdpp_models import MessagePassingPotential

HERE = Path(__file__).resolve().parent
STEPS, BATCH = 1000, 4
WAYS = ("random", "dpp on ACE", "dpp on its own features", "auto on ACE")
KEYS = ("energy_rmse", "energy_mae", "energy_p99", "force_rmse", "force_mae", "force_p99")


def train(candidates, features, test, way: str, size: int, seed: int) -> dict[str, float]:
    options = {"size": size}
    if way == "dpp on its own features":
        # An untrained network has no features worth the name: half of the frames are chosen on ACE,
        # and the rest after a quarter of the steps.
        epochs = STEPS // 4 // -(-size // 2 // BATCH)
        options = {
            "size": size // 2,
            "grow_by": size // 2,
            "max_size": size,
            "reselect_every": epochs,
        }
    data = torchdpp.CurationDataModule(
        candidates,
        selector=way.split()[0],
        seed=seed,
        features=features,
        val_fraction=0,
        batch_size=BATCH,
        **options,
    )
    model = MessagePassingPotential(cutoff=4.6, decay_steps=STEPS, seed=seed)
    with quiet_trainer({"max_steps": STEPS}) as trainer:
        trainer.fit(model, datamodule=data)
        assert len(data.selected) == size
        return errors(predictions(trainer, model, test), labels_of(test))


def main() -> None:
    candidates, test = split(torchdpp.read(REFERENCE / "wbe.extxyz.gz"))
    candidates, test = thinned(candidates, 6000), thinned(test, 1200)
    run = partial(
        train, candidates, torchdpp.featurize(candidates, torchdpp.ACE.from_pool(candidates)), test
    )
    rows = []
    for size in (100, 400):
        for way in WAYS:
            runs = [
                remembered(HERE, f"{way} {size} {seed}", partial(run, way, size, seed))
                for seed in range(3)
            ]
            spans = [
                1e3 * f([own[key] for own in runs])
                for key in ("energy_rmse", "force_rmse")
                for f in (np.min, np.max)
            ]
            rows.append([size, way, *medians(runs, *KEYS), *map(float, spans)])
    spans = ("energy_rmse_min", "energy_rmse_max", "force_rmse_min", "force_rmse_max")
    write_table(HERE / "results.csv", ("size", "subset", *KEYS, *spans), rows)


if __name__ == "__main__":
    main()
