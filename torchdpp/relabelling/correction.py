"""The teacher's correction: a factor on its prediction, reference energies, and a linear ACE."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.novelty import fingerprints_of
from torchdpp.numerics.runs import runs_of
from torchdpp.potentials.contract import SitePotential, Sites, evaluate_frames
from torchdpp.potentials.linear_fit import LinearFit
from torchdpp.potentials.teacher import Predictions
from torchdpp.progress import Progress
from torchdpp.relabelling.fading import Fading
from torchdpp.structures.graphs import Graph, to_batch
from torchdpp.structures.pool import element_counts
from torchdpp.structures.supervision import labels_of, weights_of

if TYPE_CHECKING:
    from torch_geometric.data import Batch

FOLDS = 4
PARTS = FOLDS**2  # With any fold held out, the other parts still make equal folds.
BATCH_ATOMS, ATOMS_BETWEEN_REPORTS = 128, 2048
TEACHER_PRIOR = 3.0  # of its own column, beside about one for the smoothest function of the basis
ONLY_SOFT = 1.3  # A factor that leaves at most so many times the whole fit's squares never fades.
MOST_HARMED = 0.1  # of the labelled frames, by such a factor

Rows = slice | np.ndarray  # a run, or a mask


class Corrected(NamedTuple):
    """A teacher's predictions after their correction."""

    labels: Predictions
    distances: np.ndarray  # [frames]: from the true labels, whose edge is at one
    nearest: np.ndarray  # [atoms]: the most similar atom with true labels, or -1
    withheld: np.ndarray  # [atoms, 3]: the part of the forces' correction that was left out


@dataclass(frozen=True)
class BasisAndTeacher:
    """The functions of the fit for one batch: the basis, and last the teacher's prediction."""

    basis: ACE
    teacher: dict[str, Tensor]

    def __call__(self, batch: "Batch") -> Tensor:
        shares = (self.teacher["energy"] / batch.atoms)[batch.batch]
        return torch.column_stack([self.basis(batch), shares])

    def gradients(self, batch: "Batch") -> tuple[Tensor, Tensor]:
        by_position, by_strain = self.basis.gradients(batch)  # No stress is fitted.
        return torch.cat([by_position, -self.teacher["forces"][..., None]], dim=2), by_strain


class LinearPart(SitePotential):
    """What the correction adds to the teacher's energy."""

    def __init__(self, basis: ACE, coefficients: Tensor) -> None:
        super().__init__(basis.cutoff, basis.elements, reach=basis.cutoff)
        self.basis, self.coefficients = basis, coefficients

    def forward(self, graph: Graph) -> Sites:
        # Autograd cannot use a tensor that was made in inference mode, but it can use a copy.
        return Sites(self.basis.of_graph(graph) @ self.coefficients.clone())


class Correction:
    """A fit of what the teacher gets wrong.

    Args:
        predicted: The teacher's predictions, with stresses, for frames that have true labels.
        basis: It must know every element that is to be corrected.
        is_tuned: Whether the teacher has learnt these labels. Its errors on them then say nothing
            of other frames, so only its reference energies are corrected.
    """

    def __init__(self, predicted: Predictions, basis: ACE, is_tuned: bool = False) -> None:
        self.predicted, self.basis, self.is_tuned = predicted, basis, is_tuned
        self.fit, self._everyone = _fit_of(predicted, basis), np.ones(len(predicted.frames), bool)
        self._solution = None if is_tuned else self.fit.refolded(range(PARTS), FOLDS).solve()
        corrected = predicted if self._solution is None else self._whole(predicted, self._solution)
        self._factor = 1.0 if is_tuned else _only_factor(predicted, corrected)
        plain = self._plain(predicted, self._everyone)
        self.fading = Fading(fingerprints_of(predicted.frames), plain)
        self._without_folds = [] if is_tuned else self._solved_without_folds(self.fit)

    def apply(self, predicted: Predictions, progress: Progress) -> Corrected:
        """Correct the teacher's predictions for any frames."""
        counts, zeros = predicted.frames.atom_counts, np.zeros_like(predicted.forces)
        result = Corrected(
            _blank(predicted), np.empty(len(counts)), np.empty(len(zeros), int), zeros
        )
        for run in runs_of(counts, ATOMS_BETWEEN_REPORTS):
            some = predicted.take(run)
            better = self._plain(some, self._everyone)
            distances, nearest = self.fading.places(fingerprints_of(some.frames))
            atoms = slice(counts[: run.start].sum(), counts[: run.stop].sum())
            if self._solution is not None:
                whole = self._whole(some, self._solution)
                changes = whole.forces - better.forces
                trust = self.fading.trust(better, changes, self._variances(some), nearest)
                better = self.fading.blended(better, whole, distances, trust)
                result.withheld[atoms] = whole.forces - better.forces
            _put(result.labels, run, atoms, better)
            result.distances[run], result.nearest[atoms] = distances, nearest
            progress(run.stop - run.start)
        return result

    def held_out(self, with_teacher: bool) -> Predictions:
        """Each fold of the labelled frames under a fit to the others. It takes two or more.

        An energy is NaN if the other frames do not fix its reference.
        """
        whole, solutions = self.predicted, self._without_folds
        if not with_teacher:  # The factor takes all of the teacher away.
            alone = self._solved_without_folds(_without_teacher(self.fit))
            solutions = [torch.cat([solution, solution.new_tensor([-1.0])]) for solution in alone]
        plain, corrected = _blank(whole), _blank(whole)
        compositions = element_counts(whole.frames, self.basis.elements)
        has_energy = np.isfinite(labels_of(whole.frames).energies)
        for fold in range(min(FOLDS, len(whole.frames))):
            frames = np.arange(len(whole.frames)) % FOLDS == fold
            unseen = whole.take(frames)
            as_it_is = self._plain(unseen, ~frames)
            better = self._whole(unseen, solutions[fold]) if solutions else as_it_is
            atoms = frames.repeat(whole.frames.atom_counts)
            _put(plain, frames, atoms, as_it_is)
            _put(corrected, frames, atoms, better)
            is_known = is_combination_of(compositions[~frames & has_energy], compositions)
            corrected.energies[frames & ~is_known] = np.nan
        if not with_teacher:
            return corrected
        return self.fading.blended(plain, corrected, self.fading.own_distances())

    def _solved_without_folds(self, fit: LinearFit) -> list[Tensor]:
        """A solution for each fold of the labelled frames, from the other ones."""
        count = len(self.predicted.frames)
        return [
            fit.refolded([part for part in range(PARTS) if part % FOLDS != fold], FOLDS).solve()
            for fold in range(min(FOLDS, count) if count > 1 else 0)
        ]

    def _variances(self, predicted: Predictions) -> np.ndarray:
        """``[atoms, 3]``: the jackknife's, of the corrected forces. One labelled frame has none."""
        forces = [self._whole(predicted, solution).forces for solution in self._without_folds]
        return (len(forces) - 1) * np.var(forces, axis=0) if forces else 0 * predicted.forces

    def _plain(self, predicted: Predictions, fitted: np.ndarray) -> Predictions:
        """The teacher on the reference energies of the ``fitted`` labelled frames."""
        known = self.predicted.take(fitted)
        labels, elements = labels_of(known.frames), self.basis.elements
        assert predicted.stresses is not None
        factor = self._factor
        counts, weights = known.frames.atom_counts, weights_of(known.frames)[:, 0]
        missed = labels.energies - factor * known.energies / counts
        scales = np.sqrt(weights) * np.isfinite(missed)
        shares = element_counts(known.frames, elements) * (scales / counts)[:, None]
        references = np.linalg.lstsq(shares, np.nan_to_num(missed) * scales, rcond=1e-9)[0]
        return Predictions(
            predicted.frames,
            factor * predicted.energies + element_counts(predicted.frames, elements) @ references,
            factor * predicted.forces,
            None,
            factor * predicted.stresses,
        )

    def _whole(self, predicted: Predictions, solution: Tensor) -> Predictions:
        """With all of the correction, however far the frames are from the true labels."""
        assert predicted.stresses is not None
        factor, added = 1 + float(solution[-1]), LinearPart(self.basis, solution[:-1])
        found = evaluate_frames(added, predicted.frames, stress=True)
        return Predictions(
            predicted.frames,
            factor * predicted.energies + found["energy"].numpy(),
            factor * predicted.forces + found["forces"].numpy(),
            None,
            factor * predicted.stresses + found["stress"].numpy(),
        )


def is_combination_of(known: np.ndarray, compositions: np.ndarray) -> np.ndarray:
    """``[frames]``. Only a combination of labelled compositions has known reference energies."""
    inside = compositions @ (np.linalg.pinv(known, 1e-9) @ known)
    return abs(compositions - inside).max(axis=1) < 1e-6


def _fit_of(predicted: Predictions, basis: ACE) -> LinearFit:
    frames, counts = predicted.frames, predicted.frames.atom_counts
    prior = torch.cat([basis.smoothness_prior(), torch.tensor([TEACHER_PRIOR])])
    # A true stress from too few plane waves contradicts the energies, so it is left out.
    fit = LinearFit(prior, 1.0, 1.0, folds=PARTS)
    # A teacher errs more where forces are large, and those sites must not decide the fit.
    sizes = np.linalg.norm(predicted.forces, axis=1)
    trust = 1 / (0.5 + sizes / max(sizes.mean(), 0.1))
    site_weights = torch.from_numpy(trust * counts.repeat(counts))  # Each atom counts alike.
    parts, starts = torch.arange(len(frames)) % PARTS, np.append(0, counts.cumsum())
    for run in runs_of(counts, BATCH_ATOMS):
        some, atoms = predicted.take(run), slice(starts[run.start], starts[run.stop])
        arrays = {"energy": some.energies, "forces": some.forces}
        teacher = {kind: torch.from_numpy(array) for kind, array in arrays.items()}
        functions, batch = BasisAndTeacher(basis, teacher), to_batch(some.frames, basis.cutoff)
        fit.add_batch(functions, batch, teacher, site_weights[atoms], parts[run])
    return fit


def _only_factor(predicted: Predictions, corrected: Predictions) -> float:
    """The factor on a teacher whose one fault is that it is soft or stiff, and else one."""
    labels = labels_of(predicted.frames).forces
    assert labels is not None
    is_known, counts = np.isfinite(labels), predicted.frames.atom_counts
    true, teacher = labels[is_known], predicted.forces[is_known]
    if not teacher @ teacher > 1e-6:
        return 1.0
    factor = float(teacher @ true / (teacher @ teacher))
    before, scaled, after = (
        np.add.reduceat(np.nansum((labels - forces) ** 2, axis=1), counts.cumsum() - counts)
        for forces in (predicted.forces, factor * predicted.forces, corrected.forces)
    )
    # One frame with huge forces can decide every sum, so the factor must suit the others too.
    suits_most = np.mean(scaled > before + 1e-6) <= MOST_HARMED
    is_all = scaled.sum() <= ONLY_SOFT * after.sum() + 1e-6 * before.sum()
    return factor if suits_most and is_all and scaled.sum() < before.sum() / 2 else 1.0


def _without_teacher(fit: LinearFit) -> LinearFit:
    """The basis alone, fitted to the true labels: the teacher's column goes back to the targets."""
    alone = LinearFit(fit.prior[:-1], folds=len(fit.folds))
    for number, fold in enumerate(fit.folds):
        table = fold.factor()
        labels = table[:, -2] + table[:, -1]
        alone.merge(torch.column_stack([table[:, :-2], labels]), fold.rows, number)
    return alone


def _blank(like: Predictions) -> Predictions:
    names = ("energies", "forces", "stresses")
    return replace(like, **{name: np.full_like(getattr(like, name), np.nan) for name in names})


def _put(whole: Predictions, frames: Rows, atoms: Rows, part: Predictions) -> None:
    assert whole.stresses is not None
    whole.energies[frames], whole.stresses[frames] = part.energies, part.stresses
    whole.forces[atoms] = part.forces
