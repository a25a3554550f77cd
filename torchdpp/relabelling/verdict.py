"""What the user is told of the stand-ins: their measured errors, and whether those hold."""

import logging
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase import units
from ase.stress import voigt_6_to_full_3x3_stress

from torchdpp.potentials.teacher import Predictions
from torchdpp.relabelling.correction import Corrected, Correction
from torchdpp.structures.labels import label_of
from torchdpp.structures.pool import Pool
from torchdpp.structures.supervision import labels_of
from torchdpp.warning_classes import DataWarning

HELPFUL = 0.97  # The teacher helps if it leaves at most this share of the error without it.
FEWEST_FRAMES = 10  # With fewer, one odd frame decides an RMSE.
MOST_OUTSIDE = 0.1  # of the pool's frames or atoms
LIKE_FORCES = (0.6, 1.4)  # Errors grow with forces, so the pool's must be of the measured size.
log = logging.getLogger("torchdpp")


class Errors(NamedTuple):
    """Root mean squares in eV/atom, eV/Å and eV/Å^3. Each is NaN if there is no such label."""

    energy: float
    force: float
    stress: float

    @classmethod
    def of(cls, predicted: Predictions) -> "Errors":
        """Against the frames' own labels."""
        frames, labels = predicted.frames, labels_of(predicted.frames)
        return cls(
            _rms(predicted.energies / frames.atom_counts - labels.energies),
            _rms(predicted.forces - labels.forces),
            _rms(_stresses_of(frames) - predicted.stresses),
        )

    def __str__(self) -> str:
        parts = (
            ("force", 1e3 * self.force, "meV/Å"),
            ("energy", 1e3 * self.energy, "meV/atom"),
            ("stress", self.stress / units.GPa, "GPa"),
        )
        known = [f"{kind} {value:,.1f} {unit}" for kind, value, unit in parts if value >= 0]
        return ", ".join(known) or "not measured"


@dataclass(frozen=True)
class Verdict:
    """Of the frames that depend on their stand-ins.

    Attributes:
        outside: The share of them that lies outside the true labels.
        force_error: Their likely RMSE in eV/Å. Each atom is taken to have the held-out error of the
            most similar atom with true labels, and to lack what was left out of its correction.
        doubts: Why that error may be wrong. With none, it is within a factor of two.
    """

    outside: float
    force_error: float
    doubts: list[str]


def give_verdict(
    correction: Correction,
    is_unseen: np.ndarray,
    pool: Predictions,
    corrected: Corrected,
    is_judged: np.ndarray,
    name: str,
) -> Verdict:
    """Log it, and warn of a teacher that does not help.

    Args:
        correction: Of the teacher.
        is_unseen: Which of the correction's frames the teacher was not trained on.
        pool: The teacher's predictions for the pool.
        corrected: The same, after their correction.
        is_judged: Which frames of the pool depend on their stand-ins.
        name: The teacher's.
    """
    atoms = is_judged.repeat(pool.frames.atom_counts)
    nearest, withheld = corrected.nearest[atoms], corrected.withheld[atoms]
    pool, distances = pool.take(is_judged), corrected.distances[is_judged]
    count = int(is_unseen.sum()) if len(is_unseen) > 1 else 0
    labelled, is_outside = correction.predicted, distances > 1
    gaps = np.full_like(labelled.forces, np.nan)  # They stay so where no atom is held out.
    if count:
        held_out = correction.held_out(with_teacher=True)
        _tell_of_errors(Errors.of(held_out.take(is_unseen)), correction, is_unseen, name)
        gaps = held_out.forces - labels_of(labelled.frames).forces
        gaps[~is_unseen.repeat(labelled.frames.atom_counts)] = np.nan
    if len(is_unseen) == 1:
        message = "With one labelled frame, the error of the stand-in labels cannot be measured."
        warnings.warn(message, DataWarning, stacklevel=2)
    if len(distances) == 0:
        return Verdict(0.0, np.nan, [])

    outside = float(is_outside.mean())
    treatment = "the teacher may be no better than before it was trained"
    if not correction.is_tuned:
        treatment = "the teacher is not corrected, but for its reference energies"
    log.info(
        f"{outside:.0%} of the frames that get stand-ins ({is_outside.sum():,} of "
        f"{len(distances):,}) lie outside the true labels."
        + (f" There, {treatment}." if is_outside.any() else "")
    )
    error, doubts = float(np.hypot(_rms(gaps[nearest]), _rms(withheld))), []
    if np.isnan(error):
        doubts.append("no true forces like the pool's could be held out")
    elif count < FEWEST_FRAMES:
        doubts.append(f"{_frames(count)} too few to trust, and it takes {FEWEST_FRAMES}")
    if max(outside, np.average(is_outside, weights=pool.frames.atom_counts)) > MOST_OUTSIDE:
        doubts.append("too much of the pool is unlike the true labels")
    if not np.isnan(error):
        measured = labelled.forces[nearest][np.isfinite(gaps[nearest])]
        ratio = _rms(pool.forces) / max(_rms(measured), 1e-6)
        if not LIKE_FORCES[0] <= ratio <= LIKE_FORCES[1]:
            doubts.append(f"the pool's forces are {ratio:.2g} times those of similar true labels")
    if doubts:
        log.info(
            f"relabel cannot tell the stand-ins' error on the pool: {'; '.join(doubts)}. "
            "To learn it, label some frames of the pool that are chosen at random."
        )
    else:
        log.info(
            f"On the pool, expect a force RMSE of about {1e3 * error:,.1f} meV/Å, to within a "
            "factor of two. That is from the held-out atoms that are most like the pool's. "
            "The other errors above may not hold for the pool."
        )
    return Verdict(outside, error, doubts)


def _tell_of_errors(
    after: Errors, correction: Correction, is_unseen: np.ndarray, name: str
) -> None:
    alone = Errors.of(correction.held_out(with_teacher=False).take(is_unseen))
    # The teacher's own zero of energy is arbitrary.
    before = Errors.of(correction.predicted.take(is_unseen))._replace(energy=np.nan)
    rows = {f"corrected {name}": after, f"{name} as it comes": before}
    if correction.is_tuned:
        rows = {name: after}
    rows["the true labels without a teacher"] = alone
    count = int(is_unseen.sum())
    log.info(
        f"RMSE on {count:,} held-out frame{'s' * (count > 1)} with true labels, which neither the "
        "teacher nor its correction was fitted to:"
        + "".join(f"\n  {label}: {errors}" for label, errors in rows.items())
    )
    kind = "energy" if np.isnan(before.force) else "force"
    if getattr(after, kind) > HELPFUL * getattr(alone, kind):
        caveat = f" But {_frames(count)} too few to be sure." * (count < FEWEST_FRAMES)
        warnings.warn(
            f"The teacher {name} does not help here: a linear fit to the true labels alone is as "
            "accurate or better. Try another teacher, or fit --config linear_ace_forces to the "
            f"true labels.{caveat}",
            DataWarning,
            stacklevel=2,
        )


def _stresses_of(frames: Pool) -> np.ndarray:
    """``[frames, 3, 3]``: their own, and NaN where they have none."""
    labels = (label_of(atoms, "stress", strict=False) for atoms in frames)
    rows = [np.full(6, np.nan) if label is None else label for label in labels]
    return voigt_6_to_full_3x3_stress(np.reshape(rows, (-1, 6)))


def _frames(count: int) -> str:
    return "one held-out frame is" if count == 1 else f"{count:,} held-out frames are"


def _rms(values: np.ndarray) -> float:
    """Of those that are not NaN."""
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if known.size else np.nan
