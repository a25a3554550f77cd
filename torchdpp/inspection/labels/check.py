"""The whole check of a pool's labels: each frame's, and the faults that a group shares."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.novelty import Fingerprints
from torchdpp.inspection.labels.evidence import Design, Evidence, frame_means
from torchdpp.inspection.labels.robust_fits import EnergyFit, ForceFit, fit_energies, fit_forces
from torchdpp.inspection.labels.surprise import (
    energy_surprise,
    force_misfit,
    force_surprise,
    similar_frames,
)
from torchdpp.potentials.teacher import Teacher, predict
from torchdpp.reports.frames import ReadLabels, relative_energies
from torchdpp.structures.labels import HEAD_KEY
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool, info_values, place_of

SUSPECT = 6.0  # A label with a higher score is flagged.
OTHER_LEVEL_SCORE = 4.0  # above nearly all sound frames, and below those with a fault of their own
CUTOFF_SHARE, MIN_CUTOFF = 0.9, 4.0  # The outermost neighbours cost much, and tell little.
FEW_LABELS = 30
MAX_TEACHER_VALUE = 1e3  # eV/Å or eV/atom

MIN_FRAMES, MAX_GROUPS = 4, 200
MIN_OFFSET = 0.02  # eV/atom
OFFSET_SPREADS, OFFSET_RESIDUALS = 4.0, 10.0  # An offset must exceed so many of each.
MIN_FORCE = 0.1  # eV/Å: smaller forces say little of a factor
MIN_ALIGNMENT, MIN_FACTOR = 0.9, 1.25
MIN_OPPOSITION, MIN_ENERGY_FACTOR = -0.6, 1.7


class Groups(NamedTuple):
    """``of_frame`` is a place in ``names``, or -1 for a frame whose group is too small to test."""

    names: list[str]
    of_frame: np.ndarray


class OtherLevel(NamedTuple):
    """A group whose labels disagree with the rest.

    Attributes:
        name: The group, with its file or head if those split it.
        frames: Indices of its frames.
        offset: Of its energies in eV/atom, or zero.
        factor: On its forces, or one.
    """

    name: str
    frames: np.ndarray
    offset: float
    factor: float


class Labelled(NamedTuple):
    """Frames, with what is known of them. ``originals`` is equal for copies of one frame."""

    pool: Pool
    labels: ReadLabels
    sites: Fingerprints
    novelty: np.ndarray
    originals: np.ndarray

    @property
    def is_checked(self) -> np.ndarray:
        """No other frame says anything about the energy of an isolated atom."""
        return self.labels.is_labelled & ~self.sites.is_isolated()


@dataclass(frozen=True)
class LabelCheck:
    """The arrays are ``[frames]``, with NaN where there is no such label.

    Attributes:
        scores: The higher of the next two, and at least four in a group at another level.
        energy_scores: About how many times further the energy is from the fit than expected.
        force_scores: The same for the forces.
        energy_errors: The label less the fit, in eV/atom, without the group's offset.
        force_errors: The root mean square of that over the components, in eV/Å.
        levels: The groups that disagree with the rest.
        energy_over_work: One, unless the energies and the forces differ in sign or unit.
        relative_force_error: The median frame's, over the size of its forces.
    """

    scores: np.ndarray
    energy_scores: np.ndarray
    force_scores: np.ndarray
    energy_errors: np.ndarray
    force_errors: np.ndarray
    levels: list[OtherLevel] = field(default_factory=list)
    energy_over_work: float = 1.0
    relative_force_error: float = 0.0


def check_labels(
    own: Labelled, given: Labelled | None, teacher: Teacher | None, store: FeatureStore
) -> LabelCheck:
    """The labels of ``given`` take part in the fit, and set the level of theory."""
    frames, columns = np.flatnonzero(own.is_checked), np.full((5, len(own.pool)), np.nan)
    columns[0, own.labels.is_labelled] = 0.0
    if len(frames) == 0:
        return LabelCheck(*columns)
    parts = [own, given] if given is not None and given.is_checked.any() else [own]
    evidence = Evidence.of([(part.pool, part.labels, part.is_checked) for part in parts])
    if teacher is not None:
        evidence = _with_teacher(evidence, [p.pool[p.is_checked] for p in parts], teacher, store)
    counts = evidence.geometry.counts
    novelty = np.concatenate([part.novelty[part.is_checked] for part in parts])
    points = np.concatenate([p.sites.frame_means(p.sites.points)[p.is_checked] for p in parts])
    originals = np.concatenate([own.originals[frames], -1 - np.arange(len(counts) - len(frames))])
    names, of_frame = _groups_to_test(own.pool[frames])
    groups = Groups(names, np.pad(of_frame, (0, len(counts) - len(frames)), constant_values=-1))

    design = Design(evidence, max(CUTOFF_SHARE * suggest_cutoff(own.pool[frames]), MIN_CUTOFF))
    forces = fit_forces(design, novelty, originals, store.meter)
    targets = relative_energies(evidence.geometry, evidence.energies - evidence.teacher_energies)
    is_anchored = bool(np.isfinite(targets[len(frames) :]).any())
    energies = fit_energies(targets, forces, groups.of_frame, is_anchored)
    peers = similar_frames(points, originals)
    misfit = force_misfit(evidence, forces.forces, peers)
    of_energy = energy_surprise(energies, misfit, peers, novelty, counts)
    of_forces = force_surprise(misfit, peers, novelty, counts)
    scores = np.fmax(of_energy, of_forces)
    levels = _other_levels(groups, evidence, energies, forces.forces, slice(len(frames), None))
    for level in levels:
        scores[level.frames] = scores[level.frames].clip(min=OTHER_LEVEL_SCORE)
    squares = frame_means(np.square(forces.forces - evidence.forces).mean(axis=1), counts)
    results = np.stack([scores, of_energy, of_forces, energies.residuals, np.sqrt(squares)])
    columns[:, frames] = results[:, : len(frames)]
    levels = [level._replace(frames=frames[level.frames]) for level in levels]
    has_both = np.isfinite(targets) & (misfit.labelled > MIN_FORCE)
    is_telling = len(np.unique(originals[has_both])) >= FEW_LABELS  # Copies tell nothing new.
    ratio = _energy_over_work(energies, forces, design.teacher) if is_telling else 1.0
    has_forces = misfit.labelled > MIN_FORCE
    errors = misfit.unshared[has_forces] / misfit.labelled[has_forces]
    return replace(
        LabelCheck(*columns),
        levels=levels,
        energy_over_work=ratio,
        relative_force_error=float(np.median(errors)) if len(errors) else 0.0,
    )


def _with_teacher(
    evidence: Evidence, parts: list[Pool], teacher: Teacher, store: FeatureStore
) -> Evidence:
    """Where the teacher fails, it is taken to say nothing."""
    said = [predict(teacher, part, store) for part in parts]
    energies = np.concatenate([part.energies for part in said]) / evidence.geometry.counts
    energies = relative_energies(evidence.geometry, energies)
    forces = np.concatenate([part.forces for part in said])
    energies, forces = (np.where(abs(v) < MAX_TEACHER_VALUE, v, 0.0) for v in (energies, forces))
    return replace(evidence, teacher_energies=energies, teacher_forces=forces)


def _groups_to_test(pool: Pool) -> Groups:
    """Each ``config_type``, split by its head and by its file."""
    groups = pool.groups
    files = [place_of(pool, index).rpartition(", frame ")[0] for index in range(len(pool))]
    file_sizes = Counter(zip(groups, files, strict=True))
    files_of = defaultdict(list)
    for (group, file), size in file_sizes.items():
        if size >= MIN_FRAMES:
            files_of[group].append(file)
    names = []
    for group, file, head in zip(groups, files, info_values(pool, HEAD_KEY), strict=True):
        name = group or "(no config_type)"
        if head:
            name += f" with head={head}"
        if len(files_of[group]) > 1 and file_sizes[group, file] >= MIN_FRAMES:
            name += f" in {file}"
        names.append(name)
    tested = [name for name, size in Counter(names).most_common(MAX_GROUPS) if size >= MIN_FRAMES]
    places = {name: place for place, name in enumerate(tested)}
    return Groups(tested, np.array([places.get(name, -1) for name in names], dtype=np.int64))


def _other_levels(
    groups: Groups, evidence: Evidence, energies: EnergyFit, forces: np.ndarray, given: slice
) -> list[OtherLevel]:
    """``forces`` are the predicted ones. The frames ``given`` set the level, or else most do."""
    factors = _force_factors(evidence, forces)
    usual = _median(factors[given], default=_median(factors, default=np.nan))
    found = []
    for place, name in enumerate(groups.names):
        is_member = groups.of_frame == place
        offset, factor = float(energies.offsets[place]), 1.0
        misfit = _median(abs(energies.residuals[is_member]), default=np.inf)
        doubt = np.hypot(OFFSET_SPREADS * energies.offset_spreads[place], OFFSET_RESIDUALS * misfit)
        if abs(offset) <= max(doubt, MIN_OFFSET):
            offset = 0.0
        ratios = factors[is_member & ~np.isnan(factors)] / usual
        # The frames' factors are known only where label and prediction point along one line.
        if len(ratios) >= max(MIN_FRAMES, is_member.sum() / 4):
            low, middle, high = np.quantile(ratios, [0.2, 0.5, 0.8])
            if low > MIN_FACTOR or high < 1 / MIN_FACTOR:
                factor = float(middle)
        if offset or factor != 1:
            found.append(OtherLevel(name, np.flatnonzero(is_member), offset, factor))
    return found


def _energy_over_work(energies: EnergyFit, forces: ForceFit, teacher: np.ndarray) -> float:
    """The forces that the energies alone imply, over the labelled ones: one, if all is well.

    ``teacher`` has the coefficients that give the teacher's prediction, which both fits left out.
    """
    labelled, implied = forces.coefficients + teacher, energies.without_forces + teacher
    shared = implied @ forces.gram @ labelled
    of_implied = ((implied @ forces.gram) * implied).sum(axis=1)
    sizes = np.sqrt((of_implied * (labelled @ forces.gram @ labelled)).clip(min=1e-30))
    best = abs(shared / sizes).argmax()
    alignment = shared[best] / sizes[best]
    if MIN_OPPOSITION < alignment < MIN_ALIGNMENT:
        return 1.0
    ratio = float(of_implied[best] / shared[best])
    return 1.0 if 1 / MIN_ENERGY_FACTOR < ratio < MIN_ENERGY_FACTOR else ratio


def _force_factors(evidence: Evidence, predicted: np.ndarray) -> np.ndarray:
    """``[frames]``: the size of the labels over that of the predictions, with its sign, or NaN."""
    labels, counts = evidence.forces.astype(float), evidence.geometry.counts
    predicted = np.where(np.isnan(labels), np.nan, predicted)
    both, of_labels, of_predicted = (
        frame_means((first * second).sum(axis=1), counts)
        for first, second in ((labels, predicted), (labels, labels), (predicted, predicted))
    )
    is_known = (of_predicted > MIN_FORCE**2) & (
        both**2 > MIN_ALIGNMENT**2 * of_labels * of_predicted
    )
    factors = np.full(len(counts), np.nan)
    factors[is_known] = (
        np.sign(both[is_known]) * (of_labels[is_known] / of_predicted[is_known]) ** 0.5
    )
    return factors


def _median(values: np.ndarray, default: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.quantile(known, 0.5, method="higher")) if len(known) else default
