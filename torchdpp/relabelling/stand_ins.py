"""From a teacher and a few true labels to stand-in labels, with a verdict on them."""

import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.numerics.runs import first_to_reach
from torchdpp.numerics.seeds import generator
from torchdpp.potentials.teacher import PotentialTeacher, Teacher, predict
from torchdpp.potentials.trained_frames import TrainedFrames
from torchdpp.relabelling.correction import Correction, is_combination_of
from torchdpp.relabelling.verdict import Verdict, give_verdict
from torchdpp.structures.labels import (
    FRAME_WEIGHT_KEY,
    SOURCE_KEY,
    Labels,
    is_weight_key,
    label_of,
    set_labels_aside,
)
from torchdpp.structures.matching import find_copies
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool, element_counts, place_of
from torchdpp.warning_classes import DataWarning

BASIS_SIZE = 600
MAX_LABELLED_ATOMS = 20_000  # A sample of so many settles the correction.
ATOMS_FOR_EACH_ELEMENT = 500  # The sample's frames that hold an element have at least so many.
NOVELTY_KEY = "label_novelty"  # Above one, a frame is outside the true labels. Theirs is zero.
LEAST_NOVELTY = 0.001
log = logging.getLogger("torchdpp")

FrameLabels = dict[str, np.ndarray | float]  # An energy has no dimensions.


@dataclass(frozen=True)
class StandIns:
    """The corrected teacher's labels for some frames.

    Attributes:
        energies: ``[frames]``, in eV.
        forces: ``[atoms, 3]``, in eV/Å.
        stresses: ``[frames, 3, 3]`` in eV/Å^3, and NaN where there is none.
        distances: ``[frames]``: from the true labels, whose edge is at one.
        has_reference: ``[frames]``: whether the true labels fix the zero of this frame's energy.
        absurd: The frames whose stand-ins are not to be trained on, each with its place and cause.
        verdict: What is known of their errors.
    """

    energies: np.ndarray
    forces: np.ndarray
    stresses: np.ndarray
    distances: np.ndarray
    has_reference: np.ndarray
    absurd: dict[int, str]
    verdict: Verdict

    def trusted(self, frames: Pool) -> Iterator[FrameLabels]:
        """Each frame's stand-ins, without those that are absurd or have no reference energy."""
        for index, forces in enumerate(np.split(self.forces, frames.atom_counts.cumsum()[:-1])):
            labels = {"energy": self.energies[index]} if self.has_reference[index] else {}
            labels["forces"] = forces
            if np.isfinite(self.stresses[index]).all():
                labels["stress"] = full_3x3_to_voigt_6_stress(self.stresses[index])
            yield {} if index in self.absurd else labels

    def on(self, atoms: Atoms, labels: FrameLabels, index: int) -> Atoms:
        """The frame of that index as a model-labelled one, with its distance from the truth."""
        atoms = with_labels(atoms, labels, "model")
        atoms.info[NOVELTY_KEY] = max(round(float(self.distances[index]), 3), LEAST_NOVELTY)
        return atoms

    def warn_of_gaps(self, frames: Pool, is_used: np.ndarray) -> None:
        """``is_used`` marks the frames that depend on their stand-ins."""
        absurd = [frame for frame in self.absurd if is_used[frame]]
        if absurd:
            warnings.warn(
                f"{len(absurd):,} frames are absurd, and get no stand-in labels. "
                f"One is {self.absurd[absurd[0]]}.",
                DataWarning,
                stacklevel=2,
            )
        unknown = np.setdiff1d(np.flatnonzero(is_used & ~self.has_reference), absurd)
        if len(unknown):
            warnings.warn(
                f"The true labels do not fix the reference energies of {len(unknown):,} frames, so "
                f"those get stand-in forces but no energy. One is "
                f"{place_of(frames, int(unknown[0]))}. Label a frame of that composition.",
                DataWarning,
                stacklevel=2,
            )


@runtime_checkable
class Tuned(Protocol):
    """A model that remembers the structures that it was trained on."""

    def tuned_on(self) -> list[Atoms]: ...


@torch.no_grad()
def make_stand_ins(
    frames: Pool,
    labelled: Pool,
    teacher: Teacher,
    store: FeatureStore,
    max_force: float | None = None,
    max_energy: float | None = None,
    is_used: np.ndarray | None = None,
) -> StandIns:
    """The labels of ``frames`` are not read. Each of ``labelled`` has an energy or forces.

    ``is_used`` marks the frames that depend on their stand-ins, which the verdict is about.
    """
    teacher.require_elements(frames, labelled)
    elements = frames.elements + labelled.elements
    basis = ACE(elements, suggest_cutoff(frames), graded_size=BASIS_SIZE)
    has_energy = np.array(["energy" in true_labels(atoms) for atoms in labelled])
    in_sample = _sample(labelled, has_energy)
    of_sample = predict(teacher, labelled[in_sample], store, stress=True)
    if not (np.isfinite(of_sample.energies).all() and np.isfinite(of_sample.forces).all()):
        raise ValueError(f"The teacher {teacher.name} predicts NaN for a labelled frame.")
    is_seen = _trained_on(teacher, of_sample.frames)
    correction = Correction(of_sample, basis, is_tuned=bool(is_seen.mean() >= 0.5))
    if is_seen.any():
        log.info(
            f"The teacher was trained on {is_seen.sum():,} of the {len(is_seen):,} frames with "
            "true labels, so those are not held out."
            + " Only its reference energies are corrected."
            * correction.is_tuned
        )
    raw = predict(teacher, frames, store, stress=True)
    with store.meter("Correcting", len(frames)) as advance:
        corrected = correction.apply(raw, advance)
    better, distances = corrected.labels, corrected.distances
    absurd = better.absurd(max_force, max_energy) | raw.absurd(max_force, max_energy)
    is_judged = np.ones(len(frames), dtype=bool) if is_used is None else is_used.copy()
    is_judged[list(absurd)] = False
    verdict = give_verdict(correction, ~is_seen, raw, corrected, is_judged, teacher.name)
    known = element_counts(labelled[in_sample & has_energy], basis.elements)
    has_reference = is_combination_of(known, element_counts(frames, basis.elements))
    assert better.stresses is not None
    labels = better.energies, better.forces, better.stresses
    return StandIns(*labels, distances, has_reference, dict(sorted(absurd.items())), verdict)


def _trained_on(teacher: Teacher, frames: Pool) -> np.ndarray:
    """``[frames]``, as far as the teacher or its checkpoint remembers."""
    is_seen = np.zeros(len(frames), dtype=bool)
    if not isinstance(teacher, PotentialTeacher):
        return is_seen
    model = getattr(teacher.potential, "model", None)
    if isinstance(model, Tuned) and (structures := model.tuned_on()):
        is_seen[list(find_copies(frames, Pool(structures)))] = True
    elif (trained := TrainedFrames.of_model(teacher.name)) is not None:
        is_seen = trained.among(frames)
    return is_seen


def true_labels(atoms: Atoms) -> FrameLabels:
    """Those that a frame has. An energy or forces that cannot be used are an error."""
    labels = {kind: label_of(atoms, kind) for kind in ("energy", "forces")}
    labels["stress"] = label_of(atoms, "stress", strict=False)
    return {kind: label for kind, label in labels.items() if label is not None}


def with_labels(atoms: Atoms, labels: FrameLabels, source: str) -> Atoms:
    """The frame's earlier labels move to ``input_`` keys, and the weights that they had go.

    A missing energy or force gets a weight of zero, for a trainer that would take it as zero.
    """
    set_labels_aside(atoms, "input_")
    atoms.info = {
        key: value
        for key, value in atoms.info.items()
        if not is_weight_key(key) and str(key).lower() not in (SOURCE_KEY, NOVELTY_KEY)
    }
    atoms.info[SOURCE_KEY] = source
    for kind in ("energy", "forces"):
        if kind not in labels:
            atoms.info[f"config_{kind}_weight"] = 0.0
    if not labels:
        atoms.info[FRAME_WEIGHT_KEY] = 0.0
    atoms.calc = Labels(atoms, dict(labels))
    return atoms


def _sample(labelled: Pool, has_energy: np.ndarray) -> np.ndarray:
    """``[frames]``: a random sample, and what it lacks of the rare elements and compositions."""
    order, sizes = generator(0, 9).permutation(len(labelled)), labelled.atom_counts
    compositions, in_sample = element_counts(labelled), np.zeros(len(labelled), dtype=bool)

    def take_first(frames: np.ndarray, atoms: int) -> None:
        in_sample[first_to_reach(atoms, frames, sizes)] = True

    take_first(order, MAX_LABELLED_ATOMS)
    for counts in compositions.T:
        take_first(order[counts[order] > 0], ATOMS_FOR_EACH_ELEMENT)
    for _ in compositions.T:  # Each round fixes one more reference energy.
        is_known = is_combination_of(compositions[in_sample & has_energy], compositions)
        if not (is_new := has_energy & ~is_known).any():
            break
        take_first(order[is_new[order]], ATOMS_FOR_EACH_ELEMENT)
    return in_sample
