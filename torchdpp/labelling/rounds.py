"""One round of active learning: which candidates to label, their labels, and the refit.

Each step is skipped if its result is on disk.
"""

import copy
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from ase import Atoms
from lightning import LightningModule
from torch import Tensor, nn

from torchdpp.curation.prepared import PreparedPool
from torchdpp.curation.settings import Curation
from torchdpp.labelling.exploring import Explorer, FixedCells
from torchdpp.labelling.labellers import JOBS, Labeller, Queue, slots_in
from torchdpp.numerics.seeds import Generator, child_seed, generator
from torchdpp.potentials.calculator import FRAME_GRADE, Calculator
from torchdpp.potentials.describing import featurize
from torchdpp.selectors.dispatch import as_selector
from torchdpp.storage.checkpoints import load_model
from torchdpp.storage.whole_files import write_text, written_together, written_whole
from torchdpp.structures.overwriting import check_no_label_is_lost
from torchdpp.structures.pool import Pool
from torchdpp.structures.reading import read
from torchdpp.training.datamodule import CurationDataModule
from torchdpp.training.trainers import TrainerOptions, quiet_trainer

FIRST_ROUND = 3.5  # times the atoms of a later one
# The round's number, its counts of labels and failures, its errors, and how its dynamics went.
Summary = dict[str, Any]
UNCERTAINTIES = ("grade", "variance", "committee")


@runtime_checkable
class Uncertain(Protocol):
    """A model that knows how unsure its forces are, as ``LinearACE`` does."""

    def force_uncertainty(self, frames: Pool, labelled: Pool, method: str, seed: int) -> Tensor:
        """``[frames]``."""


class Allowance(NamedTuple):
    """What a round may label: so many frames, or frames of so many atoms in all."""

    amount: int
    counts_atoms: bool

    def costs(self, frames: Pool) -> np.ndarray:
        return frames.atom_counts if self.counts_atoms else np.ones(len(frames), dtype=int)

    def first_of(self, frames: Pool) -> int:
        """How many of the frames it pays for, in their order."""
        return int(self.costs(frames).cumsum().searchsorted(self.amount, side="right"))

    def after(self, frames: Pool) -> "Allowance":
        return self._replace(amount=self.amount - int(self.costs(frames).sum()))


@dataclass
class Campaign:
    """The fields are arguments of ``torchdpp.learn``. ``labelled`` grows with every round."""

    folder: Path
    starts: Pool
    labelled: list[Atoms]
    untrained: LightningModule
    labeller: Labeller | Queue
    explorer: Explorer | FixedCells
    curation: Curation
    labels_per_round: int | None
    atoms_per_round: int
    trainer: TrainerOptions
    seed: int

    def run_round(self, number: int) -> Summary:
        """Propose structures, label them, and refit. A queue may leave the round waiting."""
        place = self._round_folder(number)
        if not place.exists():
            rng = generator(self.seed, 4, number)
            if number == 0:
                _store_proposal(place, self._first_frames(rng), {})
            else:
                _store_proposal(place, *self._later_frames(number, rng))
        if waiting := self.labeller.label(place):
            counts = {"round": number, "labels": len(self.labelled), "failed": 0}
            return counts | {"waiting": waiting, "jobs": str(place / JOBS)}
        slots = slots_in(place)
        new = [read(slot.label)[0] for slot in slots if slot.label.exists()]
        failures = [slot.failure for slot in slots if not slot.label.exists()]
        if not new and not self.labelled:
            raise ValueError(
                f"Every first calculation failed, as in {failures[0]}: "
                f"{failures[0].read_text().strip()[:200]}. Delete the .failed files to try again."
            )
        self.labelled += new
        checkpoint = place / "model.ckpt"
        if not checkpoint.exists():
            self._refit(checkpoint)
        if not (self._round_folder(number + 1) / "model.ckpt").exists():
            self._publish(checkpoint)
        counts = {"round": number, "labels": len(self.labelled), "failed": len(failures)}
        dynamics = json.loads((place / "dynamics.json").read_text())
        return counts | dynamics | self._errors(number, new)

    def _publish(self, checkpoint: Path) -> None:
        """Only the last round that has ended does this, so that no call rolls the run back."""
        frames, last = self.folder / "labelled.extxyz", self.folder / "last.ckpt"
        check_no_label_is_lost(frames, self.labelled, "The run keeps its own in its rounds.")
        with written_together([frames, last]) as (new_frames, new_last):
            Pool(self.labelled).write(new_frames)
            new_last.write_bytes(checkpoint.read_bytes())

    def _errors(self, number: int, new: list[Atoms]) -> Summary:
        """On the round's labels: those of the model before it saw them, and after the refit."""
        errors: Summary = {"new_labels": len(new), "atoms": sum(map(len, self.labelled))}
        for prefix, fitted_in in (("", number - 1), ("fitted_", number)):
            if new and fitted_in >= 0:
                calculator = Calculator(self._model_of(fitted_in))
                energy_gaps = [
                    (calculator.get_potential_energy(atoms) - atoms.calc.results["energy"])
                    / len(atoms)
                    for atoms in new
                ]
                force_gaps = [calculator.get_forces(a) - a.calc.results["forces"] for a in new]
                errors[f"{prefix}energy_rmse"] = _rms(np.array(energy_gaps))
                errors[f"{prefix}force_rmse"] = _rms(np.concatenate(force_gaps))
        return errors

    def _model_of(self, number: int) -> LightningModule:
        return load_model(self._round_folder(number) / "model.ckpt", type(self.untrained))

    def _first_frames(self, rng: Generator) -> list[Atoms]:
        if self.labelled:
            return []
        allowance = self._allowance(FIRST_ROUND)
        if isinstance(self.explorer, FixedCells):
            count = self.labels_per_round or allowance.amount // int(self.starts.atom_counts.mean())
            return self.explorer.rattled(count, rng)
        candidates = Pool(self.explorer.pool(0, self.labels_per_round or 0, rng))
        chosen = acquire(self.curation, candidates, Pool([]), None, allowance, child_seed(rng))
        return list(candidates[chosen])

    def _later_frames(self, number: int, rng: Generator) -> tuple[list[Atoms], Summary]:
        model, allowance = self._model_of(number - 1), self._allowance(1)
        runs = self.explorer.runs(Calculator(model), rng)
        # The last sound step of a run that blew up is where the potential is most wrong.
        needed = [run.frames.pop() for run in runs if run.failure]
        if number == 1 and allowance.counts_atoms and isinstance(self.explorer, Explorer):
            strains = Pool(self.explorer.gentle_strains(Calculator(model), rng))
            needed += strains[: Allowance(allowance.amount // 3, True).first_of(strains)]
        frames = needed[: allowance.first_of(Pool(needed))]
        made = self.explorer.pool(number, self.labels_per_round or 0, rng)
        candidates = Pool([*(frame for run in runs for frame in run.frames), *made])
        left = allowance.after(Pool(frames))
        if left.amount and len(candidates):
            labelled = Pool(self.labelled)
            chosen = acquire(self.curation, candidates, labelled, model, left, child_seed(rng))
            frames += list(candidates[chosen])
        blow_ups = [run.failure for run in runs if run.failure]
        return frames, {"stable_steps": [run.steps for run in runs], "blow_ups": blow_ups}

    def _allowance(self, rounds_worth: float) -> Allowance:
        if self.labels_per_round is not None:
            return Allowance(self.labels_per_round, counts_atoms=False)
        return Allowance(round(rounds_worth * self.atoms_per_round), counts_atoms=True)

    def _refit(self, checkpoint: Path) -> None:
        with quiet_trainer(self.trainer) as trainer, written_whole(checkpoint) as scratch:
            data = CurationDataModule(self.labelled, seed=self.seed, val_fraction=0, batch_size=4)
            trainer.fit(copy.deepcopy(self.untrained), datamodule=data)
            trainer.save_checkpoint(scratch, weights_only=True)

    def _round_folder(self, number: int) -> Path:
        return self.folder / f"round-{number:03}"


def acquire(
    curation: Curation,
    frames: Pool,
    labelled: Pool,
    model: nn.Module | None,
    allowance: Allowance,
    seed: int,
) -> np.ndarray:
    """Indices into ``frames``.

    Args:
        curation: Its method may also be one of ``UNCERTAINTIES``. Its default descriptor is the
            model.
        frames: The candidates.
        labelled: The training frames. A selector is conditioned on them if it can be.
        model: The current potential. Before there is one, ``auto`` stands in for an uncertainty.
        allowance: Less is spent only if the filters leave less.
        seed: Fixes every random choice.
    """
    if curation.method in UNCERTAINTIES and model is None:
        curation = replace(curation, method="auto")
    usable = PreparedPool(frames, Curation(min_distance=curation.min_distance)).usable
    costs = allowance.costs(frames[usable])
    if len(usable) == 0 or costs.min() > allowance.amount:
        return usable[:0]
    if model is not None and curation.method in UNCERTAINTIES:
        scores = uncertainties(str(curation.method), frames[usable], labelled, model, seed)
        ranked = usable[np.argsort(-scores, kind="stable")]
        return ranked[: allowance.first_of(frames[ranked])]
    if costs.sum() <= allowance.amount:
        return usable
    if not allowance.counts_atoms:
        prepared = _for_selector(curation, frames, labelled, model)
        return prepared.choose(allowance.amount, seed).numpy()
    prepared = _for_selector(replace(curation, cost="atoms"), frames, labelled, model)
    return prepared.draw(None, seed, budget=allowance.amount).indices.numpy()


def rehearse(curation: Curation, frames: Pool, model: nn.Module) -> None:
    """Describe one frame as ``acquire`` would, so that bad settings fail before any label."""
    if curation.method == "grade":
        featurize(frames[:1], model)
    elif curation.method not in UNCERTAINTIES:
        unfiltered = replace(curation, min_distance=None)
        _for_selector(unfiltered, frames[:1], frames[:0], model).prepare()


def uncertainties(
    method: str, frames: Pool, labelled: Pool, model: nn.Module, seed: int
) -> np.ndarray:
    """``[frames]``: higher is less certain."""
    if method == "grade":
        calculator = Calculator(model)
        return np.array([calculator.get_property(FRAME_GRADE, atoms) for atoms in frames])
    assert isinstance(model, Uncertain)
    return model.force_uncertainty(frames, labelled, method, seed).cpu().numpy()


def _for_selector(
    curation: Curation, frames: Pool, labelled: Pool, model: nn.Module | None
) -> PreparedPool:
    if curation.descriptor is None:
        curation = replace(curation, descriptor=model)
    if "given" in as_selector(curation.method).uses and model is not None:
        curation = replace(curation, given=labelled)
    return PreparedPool(frames, curation)


def _rms(gaps: np.ndarray) -> float:
    return float(np.sqrt(np.mean(gaps**2)))


def _store_proposal(place: Path, frames: list[Atoms], dynamics: Summary) -> None:
    with written_whole(place) as scratch:
        scratch.mkdir()
        write_text(scratch / "dynamics.json", json.dumps(dynamics) + "\n")
        for index, atoms in enumerate(frames):
            atoms.info.setdefault("config_type", place.name)
            Pool([atoms]).write(scratch / f"structure-{index:04}.extxyz")
