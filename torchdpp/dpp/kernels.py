"""Each kernel as a map to features whose inner products it is."""

import math
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchdpp.dpp.dense import likelihood_features
from torchdpp.dpp.projection import accept_in_order
from torchdpp.numerics.checks import one_of, real_number, whole_number
from torchdpp.numerics.factorise import Factors, factorise
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.scaling import column_peaks, running_sum, squared_distances, unit_rows
from torchdpp.numerics.seeds import generator, on_device
from torchdpp.warning_classes import ApproximationWarning

KERNELS = ("cosine", "linear", "fisher", "gaussian")
Embedding = tuple[Rows, Tensor | None, Factors | None]  # the pool, the given rows, known factors

Kernel = Callable[[Tensor, Tensor], Tensor]
TOLERANCE = 1e-9  # share of the trace that may be left out without a warning


@dataclass(frozen=True)
class KernelOptions:
    """The arguments of :class:`torchdpp.DPP` that define its kernel."""

    kernel: str | Kernel = "cosine"
    power: int = 1
    length_scale: float | None = None
    period: float | None = None
    max_rank: int = 3000

    def __post_init__(self) -> None:
        if not callable(self.kernel):
            one_of("kernel", self.kernel, KERNELS)
        whole_number("max_rank", self.max_rank, 1)
        if whole_number("power", self.power, 1) > 1 and self.kernel != "cosine":
            raise ValueError("power applies to kernel='cosine' only.")
        for name in ("length_scale", "period"):
            if getattr(self, name) is not None:
                real_number(name, getattr(self, name))
                if self.kernel != "gaussian":
                    raise ValueError(f"{name} applies to kernel='gaussian' only.")

    def embed(self, rows: Rows, given: Tensor | None) -> Embedding:
        if callable(self.kernel):
            return self._implicit(rows, given, _checked(self.kernel))
        if self.kernel == "gaussian":
            return self._implicit(rows, given, self._gaussian(rows))
        if self.kernel == "fisher":
            return _mapped(rows, given, *whitening(rows, given))
        if self.kernel == "linear":
            return rows, given, None
        rows, given, _ = _mapped(rows, given, unit_rows, rows.width)
        if self.power == 1:
            return rows, given, None
        if math.comb(rows.width + self.power - 1, self.power) <= self.max_rank:
            return _mapped(rows, given, *_monomials(rows, self.power))
        return self._implicit(rows, given, lambda left, right: (left @ right.T) ** self.power)

    def _implicit(self, rows: Rows, given: Tensor | None, kernel: Kernel) -> Embedding:
        if not rows.alone:
            raise ValueError("This kernel needs all rows in one process: drop process_group.")
        joint = rows.followed_by(given)
        if joint.size > self.max_rank:
            return _mapped(rows, given, *_nystrom_map(joint, kernel, self.max_rank))
        points = joint.dense()
        features, factors = likelihood_features(kernel(points, points), "kernel")
        if given is None:
            return features, None, factors
        dense = features.dense()
        return Rows.of(dense[: rows.size]), dense[rows.size :].detach(), None

    def _gaussian(self, rows: Rows) -> Kernel:
        def place(block: Tensor) -> Tensor:
            if self.period is None:
                return block / (rows.peak or 1.0)
            # Chords of a circle: a Gaussian of the wrapped difference is not positive definite.
            angles = block * (2 * math.pi / self.period)
            return torch.cat([angles.cos(), angles.sin()], dim=1)

        unit = (rows.peak or 1.0) if self.period is None else self.period / (2 * math.pi)
        spaced = torch.arange(0, rows.size, -(-rows.size // 1000), device=rows.device)
        sample = place(rows.read(spaced).detach())
        centre = sample.mean(dim=0)
        if self.length_scale is None:
            distances = torch.pdist(sample)
            distances = distances[distances > 0]
            length = float(distances.median()) if len(distances) else 1.0
        else:
            length = self.length_scale / unit

        def kernel(left: Tensor, right: Tensor) -> Tensor:
            squares = squared_distances(place(left) - centre, place(right) - centre)
            return torch.exp(squares / (-2 * length**2))

        return kernel


def whitening(rows: Rows, given: Tensor | None) -> tuple[Callable[[Tensor], Tensor], int]:
    """The map after which the pool and the given rows together have orthonormal columns."""
    joint = rows.followed_by(given)
    peaks = column_peaks(joint)
    factors = factorise(joint.map(lambda block: block / peaks))
    rank = len(factors.values)
    if rank == 0:
        return lambda block: block, rows.width
    matrix = factors.right / factors.values
    if rows.alone and rows.read(slice(0, 1)).requires_grad:
        # The identity to rounding, through which gradients see the whitening change.
        triangle = torch.linalg.qr(joint.dense() / peaks @ matrix).R
        matrix = torch.linalg.solve_triangular(triangle, matrix, upper=True, left=False)
    return lambda block: (block / peaks) @ matrix, rank


def _mapped(
    rows: Rows, given: Tensor | None, function: Callable[[Tensor], Tensor], width: int
) -> Embedding:
    return rows.map(function, width), None if given is None else function(given).detach(), None


def _monomials(rows: Rows, power: int) -> tuple[Callable[[Tensor], Tensor], int]:
    terms = list(combinations_with_replacement(range(rows.width), power))
    counts = [
        math.factorial(power) / math.prod(map(math.factorial, Counter(term).values()))
        for term in terms
    ]
    factors = torch.tensor(terms, device=rows.device)
    scales = torch.tensor(counts, dtype=torch.float64, device=rows.device).sqrt()
    return lambda block: block[:, factors].prod(dim=2) * scales, len(terms)


def _checked(kernel: Kernel) -> Kernel:
    def call(left: Tensor, right: Tensor) -> Tensor:
        shape = (len(left), len(right))
        if 0 in shape:
            return left.new_zeros(shape)
        matrix = torch.as_tensor(kernel(left, right), device=left.device).double()
        if matrix.shape != shape or not matrix.isfinite().all():
            raise ValueError(f"kernel(a, b) must return finite values of shape {list(shape)}.")
        return matrix

    return call


@torch.no_grad()
def _nystrom_map(
    rows: Rows, kernel: Kernel, max_rank: int
) -> tuple[Callable[[Tensor], Tensor], int]:
    """For a kernel whose matrix is too large to form: a feature map, and its width.

    The landmarks are chosen by randomly pivoted Cholesky.
    """
    rng = generator(0)
    residuals = rows.collect(
        lambda block: torch.cat([kernel(part, part).diagonal() for part in block.split(64)])
    )
    trace = float(residuals.sum())
    landmarks, triangle = rows.zeros(0, rows.width), rows.zeros(0, 0)

    def features(block: Tensor) -> Tensor:
        cross = kernel(block, landmarks)
        return torch.linalg.solve_triangular(triangle, cross, upper=True, left=False)

    while len(landmarks) < max_rank and float(residuals.sum()) > TOLERANCE * trace:
        cumulative = running_sum(residuals)
        uniform = on_device(rng.random((2, 256)), rows.device)
        items = torch.searchsorted(cumulative[:-1], uniform[0] * cumulative[-1], right=True)
        proposed = rows.read(items)
        explained = features(proposed)
        among_proposed = kernel(proposed, proposed)
        bars = torch.maximum(residuals[items] * uniform[1], 1e-11 * among_proposed.diagonal())
        gram = (among_proposed - explained @ explained.T).cpu().numpy()
        accepted, corner = accept_in_order(gram, bars.cpu().numpy(), max_rank - len(landmarks))
        if len(accepted) == 0:
            break
        picks, old = on_device(accepted, rows.device), len(landmarks)
        landmarks = torch.cat([landmarks, proposed[picks]])
        triangle = torch.block_diag(triangle, on_device(corner, rows.device))
        triangle[:old, old:] = explained[picks].T
        last = torch.eye(len(landmarks), dtype=torch.float64, device=rows.device)[:, old:]
        last = torch.linalg.solve_triangular(triangle, last, upper=True)
        for span, block in rows.blocks():
            residuals[span] -= (kernel(block, landmarks) @ last).square().sum(dim=1)
        residuals.clamp_(min=0)
    missed = float(residuals.sum())
    if missed > 10 * TOLERANCE * trace:
        warnings.warn(
            f"The kernel is approximated at rank {len(landmarks)}, which leaves out "
            f"{missed / trace:.2g} of its trace. Raise max_rank for a closer one.",
            ApproximationWarning,
            stacklevel=5,
        )
    if len(landmarks) == 0:
        return lambda block: block[:, :1] * 0, 1
    return features, len(landmarks)
