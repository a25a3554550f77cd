import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.oracles import enumerate_law, gaussian, p_value
from torchdpp import DPP, ApproximationWarning


def cosine(X):
    unit = X / X.norm(dim=1, keepdim=True)
    return unit @ unit.T


def laplace(a, b):
    return torch.exp(-(a[:, None] - b).abs().sum(dim=2))


KERNELS = [
    ({}, cosine),
    ({"kernel": "linear"}, lambda X: X @ X.T),
    ({"power": 3}, lambda X: cosine(X) ** 3),
    ({"power": 4, "max_rank": 12}, lambda X: cosine(X) ** 4),
    ({"kernel": "fisher"}, lambda X: X @ torch.linalg.pinv(X)),
    ({"kernel": "gaussian", "length_scale": 2.0}, lambda X: (-(torch.cdist(X, X) ** 2) / 8).exp()),
    (
        {"kernel": "gaussian", "length_scale": 1.0, "period": 2 * math.pi},
        lambda X: ((X[:, None] - X).cos() - 1).sum(dim=2).exp(),
    ),
    ({"kernel": laplace}, lambda X: laplace(X, X)),
]


@pytest.mark.parametrize(("options", "formula"), KERNELS)
def test_kernel_matches_its_formula(options, formula):
    X, weights = gaussian(9, 3), torch.linspace(0.5, 2, 9, dtype=torch.float64)
    L = formula(X)
    assert_close(DPP(X, **options).likelihood_kernel(), L)
    assert_close(
        DPP(X, weights=weights, **options).likelihood_kernel(), L * weights * weights[:, None]
    )
    L = L + 0.1 * torch.eye(9, dtype=L.dtype)
    schur = L[:7, :7] - L[:7, 7:] @ torch.linalg.solve(L[7:, 7:], L[7:, :7])
    assert_close(DPP(X[:7], ridge=0.1, given=X[7:], **options).likelihood_kernel(), schur)


@pytest.mark.parametrize("options", [options for options, _ in KERNELS])
@pytest.mark.parametrize(("k", "ridge", "fixed"), [(2, 0, True), (5, 0, True), (4, 0.1, False)])
def test_log_prob_gradient(options, k, ridge, fixed):
    def log_prob(X):
        return DPP(X, ridge=ridge, **options).log_prob(range(k), fixed_size=fixed)

    assert torch.autograd.gradcheck(log_prob, gaussian(7, 3).requires_grad_())


@pytest.mark.parametrize("k", [1, 4])
def test_conditional_log_prob_gradient(k):
    def log_prob(X):
        return DPP(X, given=gaussian(1, 3, seed=3)).log_prob(range(k))

    assert torch.autograd.gradcheck(log_prob, gaussian(7, 3).requires_grad_())


def test_dense_kernels_convert_both_ways():
    X = gaussian(6, 6)
    L = X @ X.T
    K = L @ torch.linalg.inv(L + torch.eye(6))
    assert_close(DPP.from_likelihood(L).marginal_kernel(), K)
    assert_close(DPP.from_marginal(K).likelihood_kernel(), L)
    assert torch.autograd.gradcheck(
        lambda A: DPP.from_marginal((A + A.T) / 2).log_prob([0, 2]), K.requires_grad_(), atol=1e-4
    )


def test_projection_kernel():
    Q = torch.linalg.qr(gaussian(5, 2)).Q
    dpp = DPP.from_marginal(Q @ Q.T)
    assert p_value([dpp.sample(seed=s) for s in range(1000)], enumerate_law(Q @ Q.T, 2)) > 1e-3
    with pytest.raises(ValueError, match="eigenvalue of 1"):
        dpp.likelihood_kernel()


def test_large_pool_is_approximated_and_says_so():
    X = gaussian(400, 2)
    exact = (-(torch.cdist(X, X) ** 2) / 8).exp()
    close = DPP(X, "gaussian", length_scale=2.0, max_rank=200).likelihood_kernel()
    assert_close(close, exact, atol=1e-6, rtol=0)
    with pytest.warns(ApproximationWarning, match="rank 10"):
        rough = DPP(X, "gaussian", length_scale=2.0, max_rank=10)
    assert len(rough.sample(50, seed=0).unique()) == 50


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: DPP(X, "cosin"), "kernel"),
        (lambda X: DPP(X, ridge=-1), "ridge"),
        (lambda X: DPP(X, given=X[:, :2]), "given"),
        (lambda X: DPP(X, weights=[1, 2]), "weights"),
        (lambda X: DPP(X).sample(6), "k is 6"),
        (lambda X: DPP(X).log_prob([1, 1]), "twice"),
        (lambda X: DPP.from_likelihood(-X @ X.T), "semidefinite"),
        (lambda X: DPP.from_likelihood(X[:3]), "symmetric"),
        (lambda X: DPP.from_marginal(X @ X.T), "above 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(gaussian(5, 3))


class Watch(TorchDispatchMode):
    """Counts the calls that would wait for a device, and notes the largest tensor."""

    def __init__(self):
        super().__init__()
        self.waits = self.largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name = function.__name__.split(".")[0]
        self.waits += name in ("_local_scalar_dense", "nonzero", "masked_select", "_unique2")
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


def test_synchronisations_grow_with_blocks_not_items(monkeypatch):
    dpp, copy = DPP(gaussian(3000, 400)), torch.Tensor.cpu
    waits = {}
    for k in (50, 400):
        with Watch() as watch:

            def counted(tensor, watch=watch):
                watch.waits += 1
                return copy(tensor)

            monkeypatch.setattr(torch.Tensor, "cpu", counted)
            dpp.sample(k, seed=0)
        waits[k] = watch.waits
    assert 0 < waits[50] <= 8
    assert waits[400] <= 24


@pytest.mark.parametrize("options", [{}, {"power": 2}, {"kernel": "fisher"}, {"ridge": 0.1}])
def test_no_pool_by_pool_matrix(options):
    with Watch() as watch:
        dpp = DPP(gaussian(4000, 5), **options)
        dpp.log_prob(dpp.sample(30, seed=0))
        chances = dpp.inclusion_probabilities(30)
    assert watch.largest < 4000 * 100
    np.testing.assert_allclose(chances.sum(), 30)


@pytest.mark.parametrize("rows", [30, 400])
@pytest.mark.parametrize(
    "options",
    [{}, {"given": gaussian(3, 12, seed=1)}, {"given": gaussian(3, 12, seed=1), "ridge": 0.1}],
)
def test_a_rounding_error_does_not_change_a_fisher_draw(rows, options):
    X = gaussian(rows, 12) @ (torch.logspace(0, -5, 12)[:, None] * gaussian(12, 12, seed=2))
    first, second = (
        DPP(x, "fisher", **options) for x in (X, X.nextafter(gaussian(rows, 12, seed=3)))
    )
    for k in (5, 12, 20):
        assert torch.equal(first.sample(k, seed=k), second.sample(k, seed=k))


def test_the_first_draw_needs_only_its_own_eigenvectors_and_is_like_any_other():
    dpp = DPP(gaussian(500, 12) * torch.logspace(0, -2, 12))
    first = dpp.sample(4, seed=0)
    assert dpp._ensemble.basis.right is not None
    assert torch.equal(first, dpp.sample(4, seed=0))
    assert dpp._ensemble.basis.right is None
