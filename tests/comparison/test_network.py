"""The quick network, and comparisons that it judges."""

import csv

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.samples import alloys
from torchdpp import Calculator, Pool, compare, featurize
from torchdpp.comparison.judges import JudgedFrames, NetworkJudge, errors
from torchdpp.descriptors.spectrum import PowerSpectrum
from torchdpp.potentials import quick_network
from torchdpp.structures.graphs import Graph, to_batch
from torchdpp.structures.supervision import labels_of

FRAMES, SPECTRUM = Pool(alloys(60)), PowerSpectrum(["Cu", "Au"], 4.5)


@pytest.fixture
def short(monkeypatch):
    monkeypatch.setattr(quick_network, "MIN_STEPS", 20)


def test_stored_derivatives_match_finite_differences():
    atoms, step = FRAMES[1], 2e-3
    slopes = SPECTRUM.slopes(*SPECTRUM.blocks_of_frames(Pool([atoms])))
    found = (slopes.values[:, :, 2] * (slopes.neighbours == 1)[..., None]).sum(dim=1)
    found[1] -= slopes.values[1, :, 2].sum(dim=0)

    def moved(distance):
        copy = atoms.copy()
        copy.positions[1, 2] += distance
        return featurize([copy], SPECTRUM, "none").float()

    expected = (moved(step) - moved(-step)) / (2 * step)
    assert_close(found, expected, atol=2e-3 * float(expected.abs().max()), rtol=0)


def test_forces_are_the_slopes_of_an_invariant_energy(short):
    potential, atoms = quick_network.train(FRAMES[:10], SPECTRUM, 2, seed=0), FRAMES[1]

    def predict(distance=0.0, angle=0.0):
        copy = atoms.copy()
        copy.positions[1, 2] += distance
        copy.rotate(angle, (1, 2, 3), rotate_cell=True)
        copy.calc = Calculator(potential)
        return copy.get_potential_energy(), copy.get_forces()

    slope = (predict(0.005)[0] - predict(-0.005)[0]) / 0.01
    assert predict()[1][1, 2] == pytest.approx(-slope, abs=2e-3)
    assert predict(angle=40)[0] == pytest.approx(predict()[0], abs=1e-4)


def test_the_written_gradients_are_autograd_s():
    frames = alloys(32)
    for number, atoms in enumerate(frames):
        atoms.info["config_weight"] = 1 + number % 3
    data = quick_network.TrainingSet(Pool(frames), SPECTRUM, 2, seed=0)
    batch, first = data.batch(0), data.frames[data.runs[0]]
    torch.manual_seed(0)
    network = quick_network.SiteNetwork(batch.descriptors, 2)
    torch.nn.init.normal_(network.by_element)
    network.set_gradients(batch, 0.5)

    potential, loss = quick_network.QuickPotential(SPECTRUM, network, data).train(), 0
    for atoms in first:
        graph = Graph.of_batch(to_batch(atoms, SPECTRUM.cutoff), SPECTRUM.cutoff)
        found = potential.evaluate(graph, forces=True, stress=False, features=False)
        of_forces = (found["forces"] - torch.from_numpy(atoms.get_forces())).square().sum() / 3
        of_energy = (found["energy"][0] - atoms.get_potential_energy()).square() / len(atoms)
        squares = of_forces + quick_network.ENERGY_WEIGHT * of_energy
        loss += 0.5 * atoms.info["config_weight"] * squares / data.force_scale**2
    weights = list(network.parameters())
    for own, expected in zip(weights, torch.autograd.grad(loss, weights), strict=True):
        assert_close(own.grad, expected, atol=1e-3 * float(expected.abs().max()), rtol=0)


def test_it_learns_even_where_some_forces_are_missing():
    frames = alloys(40)
    for atoms in frames[::5]:
        del atoms.calc.results["forces"]
    judge, labels = (
        NetworkJudge(JudgedFrames(Pool(frames), None, [FRAMES[40:]])),
        labels_of(FRAMES[40:]),
    )
    found = errors(judge(np.arange(40), 0)[""][0], labels)
    assert found["force_rmse"] < 0.25 * labels.forces.std()
    assert found["energy_rmse"] < 0.25 * labels.energies.std()


def test_frames_with_forces_are_judged_on_forces(short, tmp_path):
    state = torch.get_rng_state()
    answer = compare(FRAMES, tmp_path, sizes=[6], trials=2)
    assert torch.equal(state, torch.get_rng_state())
    with (tmp_path / "summary.csv").open() as file:
        (random,) = (row for row in csv.DictReader(file) if row["method"] == "random")
    assert f"random takes 6 frames with {float(random['atoms']):.0f} atoms" in answer
    for key in ("force_rmse", "force_mae", "force_p99", "energy_rmse"):
        assert f"{float(f'{1e3 * float(random[key]):.3g}'):,.10g}" in answer
    assert "Force MAE" in (tmp_path / "report.html").read_text()
    with pytest.raises(ValueError, match="holds a run with other"):
        compare(FRAMES, tmp_path, sizes=[6], trials=2, judge="linear")
