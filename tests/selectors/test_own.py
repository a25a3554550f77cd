"""Selectors that users write."""

import numpy as np
import pytest
import torch
from ase.calculators.emt import EMT

from tests.oracles import gaussian
from tests.samples import alloys, unlabelled
from torchdpp import DPP, Pool, read, select, select_frames
from torchdpp.cli.demo import POOL
from torchdpp.selectors import KDPP, Auto, Selector, check_selector
from torchdpp.selectors.dispatch import METHODS
from torchdpp.structures.likely_forces import likely_forces


class Recording(Selector):
    uses = frozenset({"given", "cost", "weights", "sites"})

    def prepare(self, task):
        self.task = task
        return lambda budget, rng: torch.arange(len(task))


def test_a_class_is_given_what_it_uses():
    rows, selector = gaussian(6, 2), Recording()
    options = {"sites": [1, 2, 3], "cost": [1, 2, 4], "weights": [5, 6, 7], "given": rows[:1] + 9}
    assert select(rows, None, selector, budget=5, exclude=[1], **options).tolist() == [0, 2]
    task = selector.task
    assert (task.sites.tolist(), task.cost.tolist()) == ([1, 3], [1, 4])
    assert task.weights.tolist() == [5, 7] and torch.equal(task.given, rows[:1] + 9)
    assert torch.equal(task.features(), rows[[0, 3, 4, 5]])


def test_a_function_is_given_what_it_names():
    def best_value(features, k, weights, cost, budget, sites):
        assert (k, budget, len(features), sites.tolist()) == (None, 4, 6, [1, 2, 3])
        return (weights / cost).argsort(descending=True)

    options = {"sites": [1, 2, 3], "cost": [1, 2, 2], "weights": [1, 9, 8]}
    assert select(gaussian(6, 2), None, best_value, budget=4, **options).tolist() == [1, 2]


@pytest.mark.parametrize("teacher", [None, EMT()])
def test_a_selector_that_uses_site_weights_gets_the_forces(teacher):
    seen = []

    def strongest(features, k, sites, site_weights):
        seen.append(site_weights)
        return torch.arange(k)

    frames = alloys(6)
    select_frames(unlabelled(frames), 2, strongest, teacher=teacher, degree=3)
    true_sizes = np.linalg.norm(np.vstack([atoms.get_forces() for atoms in frames]), axis=1)
    expected = likely_forces(Pool(frames)) if teacher is None else true_sizes
    np.testing.assert_allclose(seen[0], expected, atol=1e-6)
    check_selector(strongest)
    with pytest.raises(ValueError, match="must use sites too"):
        check_selector(lambda features, k, site_weights: range(k))


@pytest.mark.parametrize("options", [{}, {"train_on": "energies"}])
def test_a_selector_that_says_what_auto_says_is_treated_as_auto_is(options):
    class Wrapped(Selector):
        uses, wants_exact_zeros = Auto.uses, True

        def prepare(self, task):
            return Auto().prepare(task)

    pool = read(POOL)[::25]
    own, ours = (select_frames(pool, 4, m, degree=4, **options) for m in (Wrapped(), "auto"))
    assert torch.equal(own, ours)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda rows: KDPP(rows),
        lambda rows: KDPP(rows.numpy()),
        lambda rows: DPP("linear"),
        lambda rows: DPP(power=2),
        lambda rows: select(rows, 2, DPP),
        lambda rows: select(rows, 2, DPP(rows)),
        lambda rows: select(rows, 2, {"class_path": "torchdpp.DPP"}),
    ],
)
def test_mixing_up_the_two_dpps_names_both(mistake):
    with pytest.raises(ValueError, match=r"(?=.*torchdpp\.DPP)(?=.*KDPP)"):
        mistake(gaussian(6, 2))


@pytest.mark.parametrize("name", METHODS)
def test_ours_pass_the_check(name):
    check_selector(name)


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda features, k: [0] * k, "twice"),
        (lambda features, k: range(k - 1), "returned 2 rows"),
        (lambda features, k: torch.randperm(len(features))[:k], "same seed"),
        (lambda features, k: features.norm(dim=1).nonzero()[:k, 0], "zeros"),
    ],
)
def test_the_check_names_the_fault(function, fault):
    with pytest.raises(ValueError, match=fault):
        check_selector(function)
