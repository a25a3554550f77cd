"""The graded ACE basis."""

import pytest
import torch
from ase import Atoms
from ase.data import chemical_symbols
from torch.testing import assert_close

from tests.samples import cluster
from torchdpp import ACE, check_descriptor, featurize

MANY = chemical_symbols[3:43]


@pytest.mark.parametrize("elements", [["Si"], ["H", "C", "N", "O"], MANY], ids=len)
def test_size_invariance_and_derivatives(elements):
    basis = ACE(elements, 4.0, 5, graded_size=600)
    assert basis.size == len(basis.smoothness_prior()) == 600
    frames = [cluster((elements * 6)[seed : seed + 5], seed) for seed in range(2)]
    check_descriptor(basis, frames, tolerance=1e-6)
    assert_close(featurize(frames, ACE(**basis.settings())), featurize(frames, basis))


def test_the_functions_are_independent():
    basis = ACE(["H", "C", "O"], 4.0, 4, graded_size=120)
    frames = [cluster("HHHCCCOOO"[seed % 4 :], seed, spread=2.2) for seed in range(150)]
    sites = featurize(frames, basis, "none")
    assert torch.linalg.matrix_rank(sites / sites.norm(dim=0), rtol=1e-11) == 120


def test_forty_elements_are_told_apart_as_neighbours():
    basis = ACE(MANY, 5.0, graded_size=1200)
    dimers = [Atoms(["O", other], [[0, 0, 0], [0, 0, 2]]) for other in MANY]
    of_oxygen = featurize(dimers, basis, "none")[::2]
    values = torch.linalg.svdvals(of_oxygen)
    assert values[-1] > 1e-4 * values[0]


def test_the_default_is_graded_past_two_elements():
    assert ACE.from_pool([cluster("HCO")], 300).settings()["graded_size"] == 300
    assert "degree" in ACE.from_pool([cluster("HO")], 300).settings()
