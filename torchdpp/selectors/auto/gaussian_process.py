"""The Gaussian process under which ``auto`` measures uncertainty."""

import torch
from torch import Tensor

from torchdpp.numerics.scaling import squared_distances
from torchdpp.numerics.seeds import Generator
from torchdpp.selectors.machinery.thinning import Landmarks

LABEL_NOISE = 1e-3  # A variance, beside a prior variance of about two.
MAX_GIVEN_POINTS = 3000  # If there are more, this many that cover them are used.


def kernel(left: Tensor, right: Tensor) -> Tensor:
    """Linear for the trend, and Laplace for the rest: that has full rank, so it works at any k."""
    left, right = left.double(), right.double()
    laplace = squared_distances(left, right).sqrt_().neg_().exp_()
    return laplace.addmm_(left, right.T)


def posterior_covariance(points: Tensor, given: Tensor | None, rng: Generator) -> Tensor:
    """``[points, points]`` in float32, once the labels at ``given`` are known."""
    covariance = torch.cat([kernel(part, points).float() for part in points.split(256)])
    if given is None:
        return covariance
    if len(given) > MAX_GIVEN_POINTS:
        sampler = Landmarks(given, masses=given.new_ones(len(given)), cost=None)
        given = given[sampler.draw(MAX_GIVEN_POINTS, rng)]
    among_given = kernel(given, given)
    among_given.diagonal().add_(LABEL_NOISE)
    root = torch.linalg.cholesky(among_given)
    explained = torch.linalg.solve_triangular(root, kernel(given, points), upper=False).float()
    return covariance.addmm_(explained.T, explained, alpha=-1)
