"""The models that judge a subset: each is trained on it, and predicts the held-out frames."""

import inspect
import tempfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.featurize import Progress
from torchdpp.numerics.least_squares import LeastSquares
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.runs import runs_of
from torchdpp.storage.class_paths import import_class, instantiate
from torchdpp.structures.labels import label_of
from torchdpp.structures.pool import Pool, place_of

ENERGY_WEIGHT = 100.0  # beside forces, as in configs/linear_ace_forces.yaml


class Values(NamedTuple):
    """Labels or predictions: ``[frames]`` in eV/atom and ``[atoms, 3]`` in eV/Å, NaN if unknown."""

    energies: np.ndarray
    forces: np.ndarray | None


def labels_of(pool: Pool) -> Values:
    energies, forces = np.empty(len(pool)), []
    for index, atoms in enumerate(pool):
        energy, own = label_of(atoms, "energy"), label_of(atoms, "forces", strict=False)
        energies[index] = np.nan if energy is None else energy / len(atoms)
        forces.append(np.full((len(atoms), 3), np.nan) if own is None else own)
    return Values(energies, np.concatenate(forces))


class LinearFit:
    """Least squares on descriptors that were computed once.

    Args:
        ace: The basis.
        parts: The candidates, and then each held-out set.
        features: The mean descriptors of each part.
        labels: The candidates'.
        ridges: Each gives its own predictions.
        progress: If given, forces are fitted too, and this hears of the frames that are prepared.
    """

    def __init__(
        self,
        ace: ACE,
        parts: Sequence[Pool],
        features: Sequence[Rows],
        labels: Values,
        ridges: Sequence[float | None],
        progress: Progress | None,
    ) -> None:
        self.prior = ace.smoothness_prior()
        self.features = features
        self.labels = labels
        self.ridges = ridges
        self.starts = np.concatenate([[0], parts[0].atom_counts.cumsum()])
        self.slopes = (
            None if progress is None else [_force_rows(ace, part, progress) for part in parts]
        )

    def __call__(self, chosen: np.ndarray, seed: int) -> list[list[Values]]:
        """For each ridge, the predictions on each held-out set."""
        problem = LeastSquares(self.prior)
        weight = 1.0 if self.slopes is None else ENERGY_WEIGHT**0.5
        for some in torch.from_numpy(chosen[np.isfinite(self.labels.energies[chosen])]).split(8192):
            problem.add(
                weight * self.features[0].read(some).cpu(),
                weight * torch.from_numpy(self.labels.energies)[some],
            )
        if self.slopes is not None and self.labels.forces is not None:
            for frame in chosen:
                atoms = slice(self.starts[frame], self.starts[frame + 1])
                forces = torch.from_numpy(self.labels.forces[atoms]).flatten()
                if forces.isfinite().all():
                    design = torch.tensor(self.slopes[0][atoms]).flatten(0, 1)
                    problem.add(design / len(forces) ** 0.5, forces / len(forces) ** 0.5)
        solutions = [problem.solve(ridge) for ridge in self.ridges]
        return [
            [self._predict(part, solution) for part in range(1, len(self.features))]
            for solution in solutions
        ]

    def _predict(self, part: int, solution: Tensor) -> Values:
        energies = self.features[part].collect(lambda block: block.cpu() @ solution).numpy()
        return Values(
            energies,
            None if self.slopes is None else np.asarray(self.slopes[part] @ solution.numpy()),
        )


def _force_rows(ace: ACE, pool: Pool, progress: Progress) -> np.ndarray:
    """``[atoms, 3, d]``, in a temporary file."""
    from torchdpp.structures.graphs import to_batch

    with tempfile.TemporaryFile() as file:
        for run in runs_of(pool.atom_counts, 1024):
            file.write(
                (-ace.gradients(to_batch(pool[run], ace.cutoff, labels=False))[0]).numpy().tobytes()
            )
            progress(run.stop - run.start)
        file.flush()
        return np.memmap(file, np.float64, "r", shape=(int(pool.atom_counts.sum()), 3, ace.size))


class LightningFit:
    """Any Lightning model whose ``predict_step`` gives frames' energies, or a dict as ours does."""

    def __init__(
        self, model: Any, trainer: dict[str, Any], batch_size: int, parts: Sequence[Pool]
    ) -> None:
        self.spec: dict[str, Any] = {"class_path": model} if isinstance(model, str) else dict(model)
        self.trainer, self.batch_size, self.parts = trainer, batch_size, parts
        self._build(0)  # so that a bad class path fails at once

    def __call__(self, chosen: np.ndarray, seed: int) -> list[list[Values]]:
        from torchdpp.training.datamodule import CurationDataModule
        from torchdpp.training.quiet import quiet_trainer

        with (
            torch.random.fork_rng(devices=[]),
            torch.enable_grad(),
            quiet_trainer(self.trainer) as trainer,
        ):
            torch.default_generator.manual_seed(seed)
            model = self._build(seed)
            if hasattr(model, "adapt"):
                model.adapt(self.parts[0])  # a small subset may lack an element
            data = CurationDataModule(
                self.parts[0][chosen], seed=seed, val_fraction=0, batch_size=self.batch_size
            )
            trainer.fit(model, datamodule=data)
            held_out = [
                CurationDataModule(predict_pool=part, batch_size=32) for part in self.parts[1:]
            ]
            outputs = [trainer.predict(model, datamodule=data) for data in held_out]
        return [
            [_collect(batches, part) for batches, part in zip(outputs, self.parts[1:], strict=True)]
        ]

    def _build(self, seed: int) -> Any:
        arguments = dict(self.spec.get("init_args") or {})
        if "seed" in inspect.signature(import_class(str(self.spec.get("class_path")))).parameters:
            arguments.setdefault("seed", seed)
        return instantiate(self.spec | {"init_args": arguments})


def _collect(batches: Any, pool: Pool) -> Values:
    outputs = [{"energy": batch} if isinstance(batch, Tensor) else batch for batch in batches]
    energies = torch.cat([output["energy"].flatten() for output in outputs]).double().cpu().numpy()
    if len(energies) != len(pool):
        raise ValueError("The model's predict_step must give one total energy for each frame.")
    if not np.isfinite(energies).all():
        raise ValueError(
            f"The model predicts NaN for {place_of(pool, int(np.isfinite(energies).argmin()))}."
        )
    forces = (
        torch.cat([output["forces"] for output in outputs]).cpu().numpy()
        if "forces" in outputs[0]
        else None
    )
    return Values(energies / pool.atom_counts, forces)
