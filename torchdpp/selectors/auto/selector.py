"""``Auto`` and ``ForceDPP``: a kernel on the competing frames, and the budget that is spent there.

The kernel is linear for the trend, plus ``exp(-distance)`` for the rest. That has full rank, so it
tells frames apart however many are picked.
"""

import numpy as np
import torch
from torch import Tensor

from torchdpp.dpp.blocks import BlockDPP, FrameProcess, Process, SiteProcess
from torchdpp.numerics.rows import by_frame, pool_sites
from torchdpp.numerics.scaling import squared_distances
from torchdpp.numerics.seeds import Generator, child_seed, on_device
from torchdpp.selectors.auto.thinning import (
    ERROR_POWER,
    MAX_OBSERVED_SITES,
    Competitors,
    Sites,
    ThinnedPool,
)
from torchdpp.selectors.base import Selector
from torchdpp.selectors.machinery.drawing import expected_picks
from torchdpp.selectors.machinery.points import Landmarks, copies_of_earlier
from torchdpp.selectors.machinery.task import Draw, Task

SHARES = (0.4, 0.6)  # of the energies and of the forces, in the variance that is lowered
NOISE = 0.03  # The variance of a label at the mean force, beside a prior variance of two.

# These bound the time and the memory.
MAX_PICKS, MAX_PICKED_SITES = 2000, 16_000  # Later picks are drawn by distance.
COMPETITORS, COMPETING_SITES, COMPETITORS_PER_PICK = 2000, 12_000, 2.5
LANDMARKS = 384  # through which the sites' kernel is approximated


class Auto(Selector):
    """The best method that we have measured. It has no options, and may change in a release.

    Each pick lowers the variance of a Gaussian process over the pool, or over a target, as much as
    any other could for its cost. That is I-optimal design (Fedorov, 1972; Cohn et al., 1996). With
    a row for each frame it chooses for energies, and with a row for each atom for forces too.
    """

    uses = frozenset({"given", "target", "cost", "sites", "site_weights", "level", "process_group"})
    wants_exact_zeros = True
    version = 5
    _is_random = False

    def prepare(self, task: Task) -> Draw:
        pool = ThinnedPool(task)

        def draw(budget: float, rng: Generator) -> Tensor:
            picks = pool.ranks.first(_designed(pool, budget, rng, self._is_random))
            rng = pool.ranks.generator(child_seed(rng))  # The ranks' may have come apart.
            left = budget - float(pool.cost[picks].sum())
            return torch.cat([picks, pool.by_distance(picks, left, rng)])

        return draw


class ForceDPP(Auto):
    """Random draws on the kernel of :class:`Auto`, which ``dpp`` becomes when it is for forces.

    Frames are drawn one after another, by the variance that they remove and by the determinant.
    So the draws are not those of a k-DPP, and their probabilities are not known.
    """

    uses = Auto.uses - {"target"}
    version = 1
    _is_random = True


def _designed(pool: ThinnedPool, budget: float, rng: Generator, is_random: bool) -> Tensor:
    """The numbers of the picks. Of a very large budget, only a part is spent."""
    picks = expected_picks(budget, pool.cost)
    size = float(pool.sizes.clamp(max=MAX_OBSERVED_SITES).double().mean())
    sites = budget / float(pool.cost.mean()) * size
    part = min(1, MAX_PICKS / picks, MAX_PICKED_SITES / sites)
    count = max(min(COMPETITORS, COMPETING_SITES / size), COMPETITORS_PER_PICK * part * picks)
    frames = pool.competitors(int(count), budget, rng)
    if len(frames.numbers) < len(pool.task) and part < 1:
        budget = round(part * budget) if pool.task.cost is None else part * budget

    processes: list[Process] = [_energy_process(pool, frames, rng)]
    traits = frames.points
    if pool.sites is not None:
        observed = pool.observed_sites(frames.numbers)
        counts = pool.sizes[frames.numbers].clamp(max=MAX_OBSERVED_SITES)
        processes.append(_force_process(pool, frames, observed, counts, rng))
        extremes = pool_sites(observed.points, counts.cpu().numpy(), "extremes")
        traits = torch.cat([traits, extremes], dim=1)
    # Frames that are all but the same would get the same labels, so only the cheapest competes.
    is_open = np.ones(len(traits), dtype=bool)
    is_open[copies_of_earlier(traits).cpu().numpy()] = False
    shares = SHARES[: len(processes)]
    dpp = BlockDPP(processes, shares, len(traits), rng if is_random else None)
    places = _spend(dpp, pool, frames, is_open, budget)
    return frames.numbers[on_device(np.array(places, dtype=np.int64), traits.device)]


def _spend(
    dpp: BlockDPP, pool: ThinnedPool, frames: Competitors, is_open: np.ndarray, budget: float
) -> list[int]:
    """Pick until nothing fits. While a kind is unseen, only frames that hold one are picked.

    A number of frames also has a budget of atoms: those that as many random frames would hold. A
    frame then costs its share of the frames that are left, plus its share of the atoms.
    """
    cost, sizes = (column[frames.numbers].cpu().numpy() for column in (pool.cost, pool.sizes))
    kinds = frames.kinds.cpu().numpy()
    is_unseen, atoms = kinds.any(axis=0), budget * float(pool.sizes.double().mean())
    places: list[int] = []
    while (allowed := is_open & (cost <= budget)).any():
        allowed, price = _preferring(allowed, kinds[:, is_unseen].sum(axis=1) > 0), cost
        if pool.task.cost is None:
            room = atoms - (budget - 1) * sizes.min()
            allowed = _preferring(allowed, sizes / 2 <= room)
            price = 1 / budget + sizes / max(atoms, budget)
        place = dpp.pick(allowed, price)
        places.append(place)
        budget, atoms = budget - cost[place], atoms - sizes[place]
        is_open[place] = False
        is_unseen &= ~kinds[place]
    return places


def _preferring(allowed: np.ndarray, preferred: np.ndarray) -> np.ndarray:
    return allowed & preferred if (allowed & preferred).any() else allowed


def _kernel(left: Tensor, right: Tensor) -> Tensor:
    left, right = left.double(), right.double()
    return _laplace(left, right).addmm_(left, right.T)


def _laplace(left: Tensor, right: Tensor) -> Tensor:
    return squared_distances(left, right).sqrt_().neg_().exp_()


def _covering(points: Tensor, masses: Tensor, count: int, rng: Generator) -> tuple[Tensor, Tensor]:
    """At most ``count`` of the points, and the mass that is nearest to each."""
    if len(points) <= count:
        return points, masses
    sampler = Landmarks(points, masses)
    return points[sampler.draw(count, rng)], sampler.owned(masses)


def _energy_process(pool: ThinnedPool, frames: Competitors, rng: Generator) -> FrameProcess:
    points, masses, given = frames.points, frames.masses, pool.frames.given
    if (target := pool.frames.target) is not None:
        # The target's points join the process. They have all the mass, and cannot be picked.
        target, its_masses = _covering(target, torch.ones_like(target[:, 0]), COMPETITORS, rng)
        points, masses = torch.cat([points, target]), torch.cat([0 * masses, its_masses])
    covariance = torch.cat([_kernel(part, points).float() for part in points.split(256)])
    if given is not None:
        given, _ = _covering(given, torch.ones_like(given[:, 0]), COMPETITORS, rng)
        among_given = _kernel(given, given)
        among_given.diagonal().add_(NOISE)
        root = torch.linalg.cholesky(among_given)
        explained = torch.linalg.solve_triangular(root, _kernel(given, points), upper=False).float()
        covariance.addmm_(explained.T, explained, alpha=-1)
    return FrameProcess(covariance, masses, NOISE)


def _force_process(
    pool: ThinnedPool, frames: Competitors, observed: Sites, counts: Tensor, rng: Generator
) -> SiteProcess:
    """A site with a larger force is a more telling observation, and has more error to lose."""
    assert pool.sites is not None
    errors = observed.forces**ERROR_POWER
    masses = errors * (frames.errors / by_frame(errors, "sum", counts)).repeat_interleave(counts)
    summed, landmarks = observed.points, []
    if (target := pool.target_sites()) is not None:
        # A site with no landmark nearby would seem to tell more of the target than it does.
        landmarks.append(_covering(observed.points, errors, LANDMARKS // 2, rng)[0])
        summed, masses = target.points, target.forces**ERROR_POWER
    landmarks.append(_covering(summed, masses, LANDMARKS // (len(landmarks) + 1), rng)[0])
    features = SiteFeatures(torch.cat(landmarks), summed, masses)

    given = features.weights.new_zeros(len(features.weights), len(features.weights)).double()
    for part in () if pool.sites.given is None else pool.sites.given.split(4096):
        rows = features(part)
        given += rows.T @ rows / NOISE
    stands_for = (pool.sizes[frames.numbers] / counts).float().repeat_interleave(counts)
    rows = features(observed.points) * (observed.forces * stands_for / NOISE).sqrt()[:, None]
    return SiteProcess(rows, counts.cpu().numpy(), features.weights, given)


class SiteFeatures:
    """Rows whose products are the kernel, with its second term taken through the landmarks.

    They are turned so that the variance that is summed over ``points``, with their ``masses``, is
    that of the coefficients times ``weights``.
    """

    def __init__(self, landmarks: Tensor, points: Tensor, masses: Tensor) -> None:
        self._landmarks = landmarks
        among_landmarks = _laplace(landmarks.double(), landmarks.double())
        among_landmarks.diagonal().add_(1e-3)
        root = torch.linalg.inv(torch.linalg.cholesky(among_landmarks)).T
        root = torch.block_diag(root, torch.ones_like(points[0]).double().diag())
        weighted = self._plain(points) * (masses / masses.sum()).sqrt()[:, None]
        weights, axes = torch.linalg.eigh(root.T @ (weighted.T @ weighted).double() @ root)
        self.weights, self._turn = weights.clamp(min=0).float(), (root @ axes).float()

    def __call__(self, points: Tensor) -> Tensor:
        return self._plain(points) @ self._turn

    def _plain(self, points: Tensor) -> Tensor:
        return torch.cat([_laplace(points, self._landmarks), points], dim=1)
