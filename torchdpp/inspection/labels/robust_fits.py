"""Fits that wrong labels do not sway, and that predict each frame without having seen it.

The forces are fitted first. They are then the prior of a Bayesian fit to the energies, which has an
offset for each group. Both go in rounds, and a frame that one round misses counts less in the next.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg.blas import dtrmm

from torchdpp.inspection.labels.evidence import Design, frame_means
from torchdpp.numerics.least_squares import LeastSquares, ridge_path
from torchdpp.numerics.runs import first_to_reach
from torchdpp.numerics.seeds import generator
from torchdpp.potentials.linear_fit import LinearFit
from torchdpp.progress import Meter

MAX_FITTED_ATOMS = 15_000
FOLDS, FORCE_ROUNDS = 8, 3
FORCE_RIDGES = 10.0 ** torch.arange(-9, 2, dtype=torch.float64)
SMALL_FORCE = 0.1  # eV/Å: the model's error does not shrink with forces below about this
SMALL_MISFIT = 1e-4  # a squared relative error that counts as none
OUTLYING_FORCES = 2.0  # A frame that fits this many times worse than usual has half its weight.

ENERGY_ROUNDS, TUNING_ROUNDS = 6, (0, 3)
FIRST_ERROR, SMALL_ERROR = 0.02, 0.002  # eV/atom. No fit is trusted beyond the second.
OUTLYING_ENERGY = 3.0  # likewise, for its energy
TRUSTS = (1e-4, 3e-3, 1e-1)  # in the forces, whose errors are far from independent
ENERGY_RIDGES = (1e-5, 1e-3, 1e-1)
USUAL_OFFSET = 0.05  # eV/atom
JITTER = 1e-12
MAX_TUNING_FRAMES, BLOCK_FRAMES = 1000, 1024


class ForceFit(NamedTuple):
    """What the forces say.

    Attributes:
        forces: ``[atoms, 3]`` predictions, each from a fit without that frame.
        energy_rows: ``[frames, size]``, which the same pass over the frames gives.
        coefficients: ``[size]``.
        gram: ``[size, size]``, of the force rows in units of their errors.
        moments: ``[size]``: those rows times their labels.
    """

    forces: np.ndarray
    energy_rows: np.ndarray
    coefficients: np.ndarray
    gram: np.ndarray
    moments: np.ndarray


def fit_forces(
    design: Design, novelty: np.ndarray, originals: np.ndarray, meter: Meter
) -> ForceFit:
    """``originals`` is equal for copies of one frame, which must not vouch for each other."""
    evidence, geometry = design.evidence, design.evidence.geometry
    has_forces = np.isfinite(frame_means(evidence.forces[:, 0], geometry.counts))
    sample = _sample(np.flatnonzero(has_forces), geometry.counts, novelty)
    folds = np.unique(originals[sample], return_inverse=True)[1] % FOLDS
    sample, folds = sample[folds.argsort(kind="stable")], np.sort(folds)
    atoms = geometry.atoms_of(sample)
    coefficients, normal = np.zeros(design.size), np.zeros((design.size + 1, design.size + 1))
    held_out = np.zeros((0, 3))
    with meter("Checking labels", len(sample) + len(geometry)) as advance:
        if len(sample):
            held_out, coefficients, normal = _cross_fit(
                design.gradients(sample, advance),
                evidence.forces[atoms].astype(float),
                evidence.teacher_forces[atoms],
                geometry.counts[sample],
                folds,
            )
        has_forces[sample] = False
        rows, forces = design.evaluate(coefficients, has_forces, advance)
    forces[atoms] = held_out
    return ForceFit(forces, rows, coefficients, normal[:-1, :-1], normal[:-1, -1])


def _sample(frames: np.ndarray, counts: np.ndarray, novelty: np.ndarray) -> np.ndarray:
    """Rare and small frames teach the most for their cost."""
    appeal = (0.2 + novelty[frames].clip(max=2)) / np.sqrt(counts[frames])
    order = frames[(generator(0).exponential(size=len(frames)) / appeal).argsort()]
    return np.sort(first_to_reach(MAX_FITTED_ATOMS, order, counts))


def _cross_fit(
    gradients: np.ndarray,
    labels: np.ndarray,
    teacher: np.ndarray,
    counts: np.ndarray,
    folds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each fold's forces by the others, the coefficients of all, and their normal equations."""

    def with_its_frame(values: np.ndarray) -> np.ndarray:
        return (values + frame_means(values, counts).repeat(counts)) / 2

    folds, sizes = folds.repeat(counts), with_its_frame(np.square(labels).sum(axis=1))
    squared_scales, targets = SMALL_FORCE**2 + sizes, labels - teacher
    # Any model fits forces that vanish by symmetry, so those say nothing of the usual error.
    telling = sizes >= np.nanmean(sizes.clip(max=1)) / 1000
    weights = np.nan_to_num(1 / squared_scales)
    for _ in range(FORCE_ROUNDS):
        # With these sizes and this weight, each force component counts by its atom's weight alone.
        fit = LinearFit(torch.ones(gradients.shape[2]), forces_weight=3.0, folds=FOLDS)
        columns = (gradients, targets, np.ones(len(targets)), weights, folds)
        fit.add_forces(*map(torch.from_numpy, columns))
        grams = torch.stack([fold.gram() for fold in fit.folds])
        whole, held_out = grams.sum(dim=0), np.empty((len(targets), 3, len(FORCE_RIDGES)))
        for fold in np.unique(folds):
            solutions = ridge_path(whole - grams[fold], FORCE_RIDGES).numpy()
            held_out[folds == fold] = -np.tensordot(gradients[folds == fold], solutions, axes=1)
        misfits = np.square(held_out - targets[..., None]).sum(axis=1) / squared_scales[:, None]
        best = np.log(misfits[telling] + 10 * SMALL_MISFIT).mean(axis=0).argmin()
        misfit = with_its_frame(misfits[:, best])
        usual = max(np.median(misfit[telling]), SMALL_MISFIT)
        weights = np.nan_to_num(1 / squared_scales / (1 + misfit / usual / OUTLYING_FORCES**2))
    coefficients = ridge_path(whole, FORCE_RIDGES).numpy()[:, best]
    return held_out[..., best] + teacher, coefficients, whole.numpy() * 3 / usual


class EnergyFit(NamedTuple):
    """Energies are in eV/atom.

    Attributes:
        residuals: ``[frames]``: each label less the prediction of a fit without it.
        spreads: ``[frames]``: how large that should be, by how well the others pin it down.
        offsets: ``[groups]``: how far each one's energies lie above those of the other frames.
        offset_spreads: ``[groups]``: the uncertainty of that.
        without_forces: ``[ridges, size]``: coefficients that fit the energies alone.
    """

    residuals: np.ndarray
    spreads: np.ndarray
    offsets: np.ndarray
    offset_spreads: np.ndarray
    without_forces: np.ndarray


class Posterior(NamedTuple):
    """Of the coefficients. Their covariance is ``root.T @ root``, and ``root`` is a triangle."""

    mean: np.ndarray
    root: np.ndarray


def fit_energies(
    targets: np.ndarray, forces: ForceFit, groups: np.ndarray, is_anchored: bool
) -> EnergyFit:
    """Fit the energies that are not NaN.

    Args:
        targets: ``[frames]``.
        forces: The fit to the forces.
        groups: ``[frames]``: numbered from zero, or -1 for a frame that gets no offset.
        is_anchored: Whether those frames fix the offsets' zero. Otherwise the median frame does.
    """
    is_known, count, size = ~np.isnan(targets), groups.max() + 1, len(forces.gram)
    all_residuals, all_spreads = np.full((2, len(targets)), np.nan)
    if not is_known.any():
        unknown = np.zeros(count), np.full(count, np.inf), np.zeros((1, size))
        return EnergyFit(all_residuals, all_spreads, *unknown)
    targets, groups = targets[is_known], groups[is_known]
    rows = np.hstack([forces.energy_rows[is_known], groups[:, None] == np.arange(count)])
    offset_precisions = np.full(count, USUAL_OFFSET**-2)
    noise, gaps = FIRST_ERROR, abs(targets - np.median(targets))
    weights = 1 / (1 + (gaps / (1 + 10 * np.median(gaps))) ** 2)
    for number in range(ENERGY_ROUNDS):
        problem = WeightedEnergies(rows, targets, weights / noise**2, forces, offset_precisions)
        if number in TUNING_ROUNDS:
            trust, ridge = min(product(TRUSTS, ENERGY_RIDGES), key=problem.loss)
        posterior = problem.posterior(trust, ridge)
        residuals, variances = problem.left_out(posterior, np.arange(len(rows)))
        spreads, offsets = np.sqrt(noise**2 + variances), posterior.mean[size:]
        usual = max(1.5 * float(np.median(abs(residuals) / spreads)), SMALL_ERROR / noise)
        weights = 1 / (1 + (residuals / spreads / usual / OUTLYING_ENERGY) ** 2)
        noise *= usual
        if not is_anchored:
            offsets = offsets - np.quantile(np.append(offsets, 0)[groups], 0.5, method="lower")
        # Most groups have no offset. This prior draws a small one to zero, and frees a large one.
        offset_precisions = 1 / (USUAL_OFFSET * (abs(offsets) + SMALL_ERROR))
    all_residuals[is_known], all_spreads[is_known] = residuals, spreads
    offset_spreads = np.linalg.norm(posterior.root[:, size:], axis=0)
    alone = np.array([problem.posterior(0.0, ridge).mean[:size] for ridge in ENERGY_RIDGES])
    return EnergyFit(all_residuals, all_spreads, offsets, offset_spreads, alone)


class WeightedEnergies:
    """One round of the fit. Each weight is the inverse of that label's variance."""

    def __init__(
        self,
        rows: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
        forces: ForceFit,
        offset_precisions: np.ndarray,
    ) -> None:
        self.rows, self.targets, self.weights, self.forces = rows, targets, weights, forces
        fit, scales = LeastSquares(torch.ones(rows.shape[1])), np.sqrt(weights)
        for start in range(0, len(rows), BLOCK_FRAMES):
            span = slice(start, start + BLOCK_FRAMES)
            weighted = rows[span] * scales[span, None], targets[span] * scales[span]
            fit.add_squared(*map(torch.from_numpy, weighted))
        normal = fit.gram().numpy()
        precisions = np.concatenate([np.zeros(len(forces.gram)), offset_precisions])
        self.gram, self.moments = normal[:-1, :-1] + np.diag(precisions), normal[:-1, -1]

    def posterior(self, trust: float, ridge: float) -> Posterior:
        precision, moments, size = self.gram.copy(), self.moments.copy(), len(self.forces.gram)
        precision[:size, :size] += trust * self.forces.gram + ridge * np.eye(size)
        moments[:size] += trust * self.forces.moments
        precision[np.diag_indices_from(precision)] *= 1 + JITTER
        factor = torch.linalg.cholesky(torch.from_numpy(precision))
        identity = torch.eye(len(factor), dtype=factor.dtype)
        root = torch.linalg.solve_triangular(factor, identity, upper=False).numpy()
        return Posterior(root.T @ (root @ moments), root)

    def left_out(self, posterior: Posterior, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's residual and the variance of its prediction, had the fit not seen it."""
        residuals, variances = np.empty(len(frames)), np.empty(len(frames))
        for start in range(0, len(frames), BLOCK_FRAMES):
            span = slice(start, start + BLOCK_FRAMES)
            block = self.rows[frames[span]].astype(float)
            residuals[span] = self.targets[frames[span]] - block @ posterior.mean
            whitened = dtrmm(1.0, posterior.root, block.T, lower=True, overwrite_b=True)
            variances[span] = np.einsum("df,df->f", whitened, whitened)
        others = (1 - self.weights[frames] * variances).clip(min=1e-9)
        return residuals / others, variances / others

    def loss(self, trust_and_ridge: tuple[float, float]) -> float:
        frames = np.arange(0, len(self.rows), -(-len(self.rows) // MAX_TUNING_FRAMES))
        residuals, _ = self.left_out(self.posterior(*trust_and_ridge), frames)
        return float(np.log(abs(residuals) + SMALL_ERROR).mean())
