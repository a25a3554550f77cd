"""What judges a subset: a model that is trained on it, and its errors on the held-out frames."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.describers import CPU, Describer, as_describer
from torchdpp.descriptors.spectrum import PowerSpectrum
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.runs import runs_of
from torchdpp.potentials.contract import SitePotential, evaluate_frames
from torchdpp.potentials.linear_fit import LinearFit
from torchdpp.potentials.quick_network import train
from torchdpp.progress import Progress
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool
from torchdpp.structures.supervision import Values, labels_of, weights_of

NETWORK_VERSION = 1  # Raise it when the same subset and seed come to give other errors.
ENERGY_WEIGHT = 100.0  # beside a weight of one for forces
BLOCK_FRAMES, BLOCK_ATOMS = 8192, 256


class JudgedFrames(NamedTuple):
    """A model is trained on some of the ``candidates`` and on all that are ``given``."""

    candidates: Pool
    given: Pool | None
    held_out: list[Pool]

    @property
    def training(self) -> list[Pool]:
        return [self.candidates] if self.given is None else [self.candidates, self.given]

    def subset(self, chosen: np.ndarray) -> Pool:
        """All that a model is trained on: these candidates, and the given frames."""
        frames = self.candidates[chosen]
        return frames if self.given is None else Pool([*frames, *self.given])


class Judge(Protocol):
    """``deterministic`` says that the seed makes no difference."""

    deterministic: bool

    def __call__(self, chosen: np.ndarray, seed: int) -> dict[str, list[Values]]:
        """Train on these candidates, and predict each held-out set.

        A judge may give several variants of its model. Each key is the suffix of that variant's
        columns in the results, and the main variant has an empty one.
        """


class NetworkJudge:
    """Trains a small network on each subset's energies and forces, on one core."""

    deterministic = False

    def __init__(self, frames: JudgedFrames) -> None:
        self.frames = frames
        parts = frames.training + frames.held_out
        self.elements = sorted({element for part in parts for element in part.elements})
        self.spectrum = PowerSpectrum(self.elements, suggest_cutoff(frames.candidates))

    def __call__(self, chosen: np.ndarray, seed: int) -> dict[str, list[Values]]:
        return {"": self.trained_on(self.frames.subset(chosen), seed)}

    def trained_on(self, frames: Pool, seed: int) -> list[Values]:
        """The predictions for each held-out part."""
        with _one_thread():
            return self.predictions_of(train(frames, self.spectrum, len(self.elements), seed))

    def predictions_of(self, potential: SitePotential) -> list[Values]:
        predictions = []
        for part in self.frames.held_out:
            with _one_thread():
                found = evaluate_frames(potential, part)
            energies = found["energy"].numpy() / part.atom_counts
            predictions.append(Values(energies, found["forces"].numpy()))
        return predictions


@contextmanager
def _one_thread() -> Iterator[None]:
    """The operations are so small that more threads only slow them down."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class Described(NamedTuple):
    """One set of frames, as the fit sees it."""

    means: Rows  # [frames, d]
    gradients: np.ndarray | None  # [atoms, 3, d], if forces are fitted
    atom_counts: np.ndarray


class LinearJudge:
    """Least squares on an ACE basis.

    Args:
        ace: The basis.
        frames: What is trained on, and what is predicted.
        store: Computes the descriptors, or has them already.
        ridges: Each is a variant of the fit. ``None`` is chosen from the subset.
        forces: Whether forces are fitted and predicted too.
    """

    deterministic = True

    def __init__(
        self,
        ace: ACE,
        frames: JudgedFrames,
        store: FeatureStore,
        ridges: Sequence[float | None],
        forces: bool,
    ) -> None:
        self.prior, self.ridges, self.forces = ace.smoothness_prior().cpu(), ridges, forces
        parts, describer = frames.training + frames.held_out, as_describer(ace, frames.candidates)
        means = [_in_memory(rows.to(CPU)) for rows in store.rows(describer, parts, "mean")]
        gradients: list[np.ndarray | None] = [None] * len(parts)
        if forces:
            with store.meter("Differentiating", sum(map(len, parts))) as advance:
                gradients = [_stored_gradients(describer, part, advance) for part in parts]
        counts = [part.atom_counts for part in parts]
        described = list(map(Described, means, gradients, counts))
        self.training = described[: len(frames.training)]
        self.held_out = described[len(frames.training) :]
        self.labels = [labels_of(part) for part in frames.training]
        self.weights = [weights_of(part) for part in frames.training]

    def __call__(self, chosen: np.ndarray, seed: int) -> dict[str, list[Values]]:
        fit = LinearFit(self.prior, ENERGY_WEIGHT, 1.0) if self.forces else LinearFit(self.prior)
        for place, part in enumerate(self.training):
            frames = chosen if place == 0 else np.arange(part.means.size)
            _add_frames(fit, part, self.labels[place], self.weights[place], frames)
        variants = {}
        for place, ridge in enumerate(self.ridges):
            name = "auto" if ridge is None else f"{ridge:g}"
            solution = fit.solve(ridge)
            predictions = [_predict(part, solution) for part in self.held_out]
            variants[f"_ridge_{name}" if place else ""] = predictions
        return variants


def _add_frames(
    fit: LinearFit, part: Described, labels: Values, weights: np.ndarray, frames: np.ndarray
) -> None:
    """``weights`` has each frame's weights for its energy and its forces."""
    energies, of_energies = torch.from_numpy(labels.energies), torch.from_numpy(weights[:, 0])
    for some in torch.tensor(frames).split(BLOCK_FRAMES):
        fit.add_energies(part.means.read(some), energies[some], of_energies[some])
    if part.gradients is None or labels.forces is None:
        return
    owners = np.arange(len(part.atom_counts)).repeat(part.atom_counts)
    times_chosen = np.bincount(frames, minlength=len(part.atom_counts))
    atoms = np.arange(len(owners)).repeat(times_chosen[owners])
    for start in range(0, len(atoms), BLOCK_ATOMS):
        block = atoms[start : start + BLOCK_ATOMS]
        sizes, of_forces = part.atom_counts[owners[block]], weights[owners[block], 1]
        columns = (part.gradients[block], labels.forces[block], sizes, of_forces)
        fit.add_forces(*map(torch.from_numpy, columns))


def _predict(part: Described, solution: Tensor) -> Values:
    energies = part.means.collect(lambda block: block @ solution).numpy()
    if part.gradients is None:
        return Values(energies, None)
    return Values(energies, -np.asarray(part.gradients @ solution.numpy()))


def _in_memory(rows: Rows) -> Rows:
    return rows.holding(rows.dense()) if rows.fits else rows


def _stored_gradients(describer: Describer, pool: Pool, progress: Progress) -> np.ndarray:
    """``[atoms, 3, d]``, in a temporary file."""
    if describer.gradients is None:
        raise ValueError("A fit to forces needs a descriptor with gradients.")
    with tempfile.TemporaryFile() as file:
        for run in runs_of(pool.atom_counts, 1024):
            file.write(describer.gradients(pool[run], CPU).numpy().tobytes())
            progress(run.stop - run.start)
        file.flush()
        return np.memmap(file, np.float64, "r").reshape(int(pool.atom_counts.sum()), 3, -1)


def errors(predicted: Values, labels: Values) -> dict[str, float]:
    known = np.isfinite(labels.energies)
    gaps = np.abs(predicted.energies - labels.energies)[known]
    found = _sizes("energy", gaps)
    found["r2"] = 1 - float(np.mean(gaps**2) / max(labels.energies[known].var(), 1e-300))
    if (
        predicted.forces is not None
        and labels.forces is not None
        and np.isfinite(labels.forces).any()
    ):
        found |= _sizes(
            "force", np.abs(predicted.forces - labels.forces)[np.isfinite(labels.forces)]
        )
    return found


def _sizes(name: str, gaps: np.ndarray) -> dict[str, float]:
    values = {"rmse": np.sqrt(np.mean(gaps**2)), "mae": gaps.mean(), "p99": np.quantile(gaps, 0.99)}
    return {f"{name}_{key}": float(value) for key, value in values.items()}


def relative_errors(
    predicted: Values, labels: Values, groups: np.ndarray
) -> dict[str, list[float]]:
    """For each group, the 5th, 25th, 50th, 75th and 95th percentile of ``|error / energy|``."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.abs(predicted.energies / labels.energies - 1)
    members = {
        str(name): ratios[(groups == name) & np.isfinite(ratios)] for name in np.unique(groups)
    }
    return {
        name: np.percentile(values, [5, 25, 50, 75, 95]).tolist()
        for name, values in members.items()
        if len(values)
    }
