import pytest
import torch
from torch.testing import assert_close

from tests.oracles import gaussian, graded
from torchdpp.numerics import factorise as module
from torchdpp.numerics.factorise import factorise
from torchdpp.numerics.rows import Rows


@pytest.mark.parametrize("scale", [1e-120, 1, 1e25])
def test_tall_matrix_matches_lapack(scale):
    X = graded(5000, 40, 12) * scale
    factors = factorise(Rows.of(X))
    U = factors.basis.matrix
    assert_close(factors.values, torch.linalg.svdvals(X), rtol=1e-3, atol=0)
    assert_close(U.T @ U, torch.eye(40, dtype=X.dtype), atol=1e-10, rtol=0)
    assert_close(U * factors.values @ factors.right.T / scale, X / scale, atol=1e-13, rtol=0)


@pytest.mark.parametrize("rank", [0, 1, 7])
def test_rank(rank):
    X = gaussian(3000, rank) @ gaussian(rank, 30, seed=1)
    assert len(factorise(Rows.of(X)).values) == rank


def test_a_sketch_that_misses_a_direction_is_mended(monkeypatch):
    X = gaussian(500, 6)
    monkeypatch.setattr(module, "_sketch", lambda rows: X[:5] * 10)
    assert_close(factorise(Rows.of(X)).values, torch.linalg.svdvals(X))
