"""The quick network as the judge of a comparison."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from torchdpp.comparison.judges import JudgedFrames
from torchdpp.descriptors.spectrum import PowerSpectrum
from torchdpp.potentials.contract import SitePotential, evaluate_frames
from torchdpp.potentials.quick_network import train
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool
from torchdpp.structures.supervision import Values

NETWORK_VERSION = 1  # Raise it when the same subset and seed come to give other errors.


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
