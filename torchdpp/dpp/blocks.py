"""The DPP in which a frame is a block of observations: its energy, and the force on each site.

Each kind of observation has a Gaussian process. As in any DPP, a frame's weight is its quality
times its diversity. The quality is the variance that it would remove from the pool, and the
diversity is the factor by which it would raise ``det(I + K / noise)`` (docs/maths.md).
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.seeds import Generator, on_device

QUALITY_POWER = 8  # A frame that removes a tenth more variance is about twice as likely.

# Gains fall as frames are picked, so an old gain is a bound on today's. A frame wins once its gain
# reaches this share of the highest bound. At one, nearly all would be computed for every pick.
SLACK = 0.75
BATCH = 8  # frames whose gains are brought up to date together
PENDING_UPDATES = 64  # A dense covariance is updated for so many picks by one product.


class Process(Protocol):
    """A Gaussian process, whose observations come a frame at a time."""

    def gains(self, frames: np.ndarray) -> Tensor:
        """``[frames, 2]``: what each takes off ``variance()``, and adds to the log determinant.

        The second is for each of its observations.
        """

    def variance(self) -> float:
        """Summed over the pool."""

    def observe(self, frame: int) -> None: ...


class FrameProcess:
    """Each frame is one observation.

    Args:
        covariance: ``[points, points]``. The frames come first, and any other points after them.
            It is overwritten.
        masses: ``[points]``: how much of the pool each stands for.
        noise: The variance of a label.
    """

    def __init__(self, covariance: Tensor, masses: Tensor, noise: float) -> None:
        self._covariance, self._masses, self._noise = covariance, masses, noise
        self._variances = covariance.diagonal().clone()
        self._pending = covariance[:0]  # The covariance has still to lose pending.T @ pending.

    def gains(self, frames: np.ndarray) -> Tensor:
        variances = self._label_variances(frames)
        falls = self._rows(frames).square_() @ self._masses / variances
        return torch.stack([falls, (variances / self._noise).log()], dim=1)

    def variance(self) -> float:
        return float(self._variances.clamp(min=0) @ self._masses)

    def observe(self, frame: int) -> None:
        frames = np.array([frame])
        explained = self._rows(frames) / self._label_variances(frames).sqrt()
        self._variances -= explained[0].square()
        self._pending = torch.cat([self._pending, explained])
        if len(self._pending) == PENDING_UPDATES:
            self._covariance.addmm_(self._pending.T, self._pending, alpha=-1)
            self._pending = self._pending[:0]

    def _rows(self, frames: np.ndarray) -> Tensor:
        places = on_device(frames, self._masses.device)
        return self._covariance[places].addmm_(self._pending[:, places].T, self._pending, alpha=-1)

    def _label_variances(self, frames: np.ndarray) -> Tensor:
        return self._variances[on_device(frames, self._masses.device)].clamp(min=0) + self._noise


class SiteProcess:
    """Each frame is a block of rows, which observe coefficients that have a unit normal prior.

    Args:
        rows: ``[sites, d]``, one frame after another, scaled so that their noise is one.
        counts: ``[frames]`` numbers of rows.
        weights: ``[d]``. The pool's summed variance is that of the coefficients times these.
        given: ``[d, d]``: ``rows.T @ rows`` of what has been observed already.
    """

    def __init__(self, rows: Tensor, counts: np.ndarray, weights: Tensor, given: Tensor) -> None:
        self._rows, self._counts, self._weights = rows, counts, weights
        self._starts = counts.cumsum() - counts
        information = given.double() + torch.ones_like(weights).diag()
        self._covariance = torch.linalg.inv(information).to(rows)

    def gains(self, frames: np.ndarray) -> Tensor:
        gains = self._rows.new_zeros(len(frames), 2)
        for places, root, spread in self._blocks(frames):
            falls = _explained(root, spread).square_().sum(dim=1) @ self._weights
            log_ratios = 2 * root.diagonal(dim1=1, dim2=2).log().mean(dim=1)
            gains[places] = torch.stack([falls, log_ratios], dim=1)
        return gains

    def variance(self) -> float:
        return float(self._covariance.diagonal() @ self._weights)

    def observe(self, frame: int) -> None:
        ((_, root, spread),) = self._blocks(np.array([frame]))
        explained = _explained(root, spread)[0]
        self._covariance.addmm_(explained.T, explained, alpha=-1)

    def _blocks(self, frames: np.ndarray) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For the frames of each size: their places, and two stacks of matrices.

        With B a frame's rows and C the covariance, those are the Cholesky root of
        ``I + B C B.T``, and ``B C``.
        """
        device, blocks = self._rows.device, []
        for count in np.unique(self._counts[frames]):
            places = np.flatnonzero(self._counts[frames] == count)
            sites = self._starts[frames[places], None] + np.arange(count)
            rows = self._rows[on_device(sites, device)]
            spread = rows @ self._covariance
            among_rows = spread @ rows.mT
            diagonal = among_rows.diagonal(dim1=1, dim2=2)
            diagonal.add_(1 + 1e-4 * diagonal.abs())  # The share keeps rounding from spoiling it.
            root = torch.linalg.cholesky_ex(among_rows).L
            blocks.append((on_device(places, device), root, spread))
        return blocks


def _explained(root: Tensor, spread: Tensor) -> Tensor:
    """E such that observing a block lowers the covariance by ``E.T @ E``."""
    return torch.linalg.solve_triangular(root, spread, upper=False).nan_to_num_(0.0, 0.0, 0.0)


class BlockDPP:
    """Frames one after another, each in the light of those before it.

    With ``rng``, a frame's chance is in proportion to a power of its quality, times its diversity.
    Without, the pick is the frame of the highest quality, which is the limit of a high power.

    Args:
        processes: Of the energies, and of any forces.
        shares: How much each one counts.
        frames: How many there are.
        rng: Makes the picks random.
    """

    def __init__(
        self,
        processes: Sequence[Process],
        shares: Sequence[float],
        frames: int,
        rng: Generator | None = None,
    ) -> None:
        self._processes, self._shares = processes, np.array(shares) / sum(shares)
        self._rng = rng
        self._gains = np.concatenate([self._gains_of(part) for part in _runs(frames)])
        self._is_fresh = np.ones(frames, dtype=bool)

    def pick(self, allowed: np.ndarray, cost: np.ndarray) -> int:
        """Choose and observe one of the ``allowed`` frames, by its gain for its cost.

        Both arguments are ``[frames]``, and the first is a mask.
        """
        frames = np.flatnonzero(allowed)
        variances = np.array([process.variance() for process in self._processes])
        worth = self._shares / variances.clip(min=1e-30)
        # The highest of log weights plus Gumbel numbers is a draw by those weights.
        luck = None if self._rng is None else self._rng.gumbel(size=len(frames))
        while True:
            is_fresh, (falls, log_ratios) = self._is_fresh[frames], self._gains[frames].T
            scores = worth @ falls / cost[frames] * np.where(is_fresh, 1, SLACK)
            if luck is not None:
                log_qualities = np.log(scores.clip(min=1e-300))
                scores = QUALITY_POWER * log_qualities + self._shares @ log_ratios + luck
            if is_fresh[best := scores.argmax()]:
                break
            stale = frames[~is_fresh][np.argsort(-scores[~is_fresh], kind="stable")[:BATCH]]
            self._gains[stale], self._is_fresh[stale] = self._gains_of(stale), True
        for process in self._processes:
            process.observe(int(frames[best]))
        self._is_fresh[:] = False
        return int(frames[best])

    def _gains_of(self, frames: np.ndarray) -> np.ndarray:
        """``[frames, processes, 2]``."""
        gains = [process.gains(frames) for process in self._processes]
        return torch.stack(gains, dim=1).nan_to_num(0.0, 0.0, 0.0).double().cpu().numpy()


def _runs(count: int) -> list[np.ndarray]:
    """The numbers below ``count``, a few hundred at a time, which bounds the memory."""
    return np.array_split(np.arange(count), count // 256 + 1)
