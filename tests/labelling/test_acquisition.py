"""Each ranking of frames, against a dense formula."""

import copy

import numpy as np
import pytest
import torch

from tests.samples import alloys, trainer
from torchdpp import Curation, CurationDataModule, Pool, featurize, select_frames, to_batch
from torchdpp.candidates.dynamics import Conditions, run_dynamics
from torchdpp.labelling.rounds import Allowance, acquire, uncertainties
from torchdpp.numerics.least_squares import LeastSquares
from torchdpp_models import LinearACE

LABELLED, FRAMES = Pool(alloys(14)), Pool(alloys(12, seed=1))
FOUR = Allowance(4, counts_atoms=False)


@pytest.fixture(scope="module")
def model():
    model = LinearACE(cutoff=4.0, body_order=2, degree=3, energy_weight=4, forces_weight=1)
    trainer().fit(model, datamodule=CurationDataModule(LABELLED, val_fraction=0))
    return model


def force_rows(model, atoms):
    return -model.ace.gradients(to_batch(atoms, 4.0))[0].numpy()


def problem(model, frames):
    """The rows and targets as docs/maths.md defines them, and the fit to those."""
    rows, targets = [], []
    for atoms in frames:
        scale = (3 * len(atoms)) ** -0.5
        rows += [2 * featurize([atoms], model.ace).numpy()]
        rows += [scale * force_rows(model, atoms).reshape(-1, model.ace.size)]
        targets += [
            2 * atoms.get_potential_energy() / len(atoms),
            *scale * atoms.get_forces().flat[:],
        ]
    rows = np.concatenate(rows)
    fit = LeastSquares(model.ace.smoothness_prior())
    fit.add(torch.from_numpy(rows), torch.tensor(targets))
    return rows, fit.solve().numpy(), fit.ridge


def check_ranking(method, model, frames, scores):
    chosen = acquire(Curation(method), frames, LABELLED, model, FOUR, seed=3)
    assert chosen.tolist() == np.argsort(scores)[::-1][:4].tolist()


def test_variance(model):
    rows, _, ridge = problem(model, LABELLED)
    counts = rows[:, :2]
    residuals = rows - counts @ np.linalg.lstsq(counts, rows)[0]
    penalty = np.linalg.norm(residuals, axis=0) / model.ace.smoothness_prior().numpy()
    covariance = np.linalg.inv(rows.T @ rows + ridge * np.diag(penalty**2))
    slopes = [force_rows(model, atoms) for atoms in FRAMES]
    scores = [np.einsum("axi,ij,axj->a", g, covariance, g).max() for g in slopes]
    np.testing.assert_allclose(
        model.force_uncertainty(FRAMES, LABELLED, "variance", 0), scores, rtol=1e-5
    )
    check_ranking("variance", model, FRAMES, scores)


def test_committee(model):
    samples = np.random.default_rng(3).integers(len(LABELLED), size=(5, len(LABELLED)))
    members = np.stack([problem(model, LABELLED[sample])[1] for sample in samples], axis=1)
    forces = [force_rows(model, atoms) @ members for atoms in FRAMES]
    scores = [by_member.var(axis=2).sum(axis=1).max() for by_member in forces]
    check_ranking("committee", model, FRAMES, scores)


def test_grade(model):
    sampling, rng = Conditions(900, 3, 24, 2), np.random.default_rng(0)
    frames = Pool(run_dynamics(FRAMES[1], model.calculator(), sampling, rng).frames)
    sites = [featurize([atoms], model.ace, "none").numpy() for atoms in frames]
    scores = [np.abs(np.linalg.solve(model.active_set.numpy().T, rows.T)).max() for rows in sites]
    check_ranking("grade", model, frames, scores)


@pytest.mark.parametrize("method", ["auto", "dpp"])
def test_a_selector_chooses_as_select_frames_does(method, model):
    expected = select_frames(FRAMES, 4, method, 3, descriptor=model, given=LABELLED, level="sites")
    chosen = acquire(Curation(method, level="sites"), FRAMES, LABELLED, model, FOUR, seed=3)
    assert chosen.tolist() == expected.tolist()


@pytest.mark.parametrize("method", ["auto", "grade"])
def test_an_allowance_of_atoms_is_spent_and_not_passed(method, model):
    chosen = acquire(Curation(method), FRAMES, LABELLED, model, Allowance(18, True), seed=3)
    assert 18 - FRAMES.atom_counts.max() < FRAMES.atom_counts[chosen].sum() <= 18


def test_the_method_grade_needs_grades(model):
    frames, ungraded = Pool(alloys(2)), copy.deepcopy(model)
    ungraded.active_set = None
    with pytest.raises(ValueError, match="no extrapolation grade"):
        uncertainties("grade", frames, frames, ungraded, 0)
