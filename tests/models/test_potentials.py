"""What every potential promises."""

import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.md.verlet import VelocityVerlet
from torch.testing import assert_close

from tests.oracles import gaussian
from tests.samples import alloys, labelled, trainer
from torchdpp import CurationDataModule, featurize, load_model, to_batch
from torchdpp_models import Calculator, LinearACE, MessagePassingPotential

MODELS = {
    "linear": lambda: LinearACE(
        cutoff=4.5, degree=6, energy_weight=100, forces_weight=1, stress_weight=10
    ),
    "graded": lambda: LinearACE(
        cutoff=4.5,
        basis_size=120,
        graded=True,
        energy_weight=100,
        forces_weight=1,
        stress_weight=10,
    ),
    "network": lambda: MessagePassingPotential(
        cutoff=4.5, channels=6, decay_steps=250, stress_weight=1
    ),
}


@pytest.fixture(scope="module", params=MODELS)
def checkpoint(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "last.ckpt"
    fitter = trainer(max_steps=250, precision="64-true", check_val_every_n_epoch=10**3)
    fitter.fit(MODELS[request.param](), datamodule=CurationDataModule(alloys(40), batch_size=4))
    fitter.save_checkpoint(path)
    return path, fitter.lightning_module


@pytest.fixture
def model(checkpoint):
    return load_model(checkpoint[0])


def predict(model, *frames):
    with torch.no_grad():
        return model(to_batch(frames, model.cutoff), stress=True)


def test_it_has_learned(model):
    frames = alloys(10, seed=5)
    forces = np.concatenate([atoms.get_forces() for atoms in frames])
    assert np.std(predict(model, *frames)["forces"].numpy() - forces) < 0.4 * forces.std()
    energies = np.array([atoms.get_potential_energy() for atoms in frames])
    assert np.std(predict(model, *frames)["energy"].numpy() - energies) < 0.5 * energies.std()


def test_invariance(model):
    atoms, turn = alloys(2)[1], -torch.linalg.qr(gaussian(3, 3)).Q
    moved = atoms[[2, 0, 3, 1]]
    moved.positions = moved.positions @ turn.numpy() + 3
    moved.cell = moved.cell.array @ turn.numpy()
    before, after = predict(model, atoms), predict(model, moved)
    assert_close(after["energy"], before["energy"])
    assert_close(after["forces"], before["forces"][[2, 0, 3, 1]] @ turn)
    assert_close(after["stress"], turn.T @ before["stress"] @ turn)


@pytest.mark.parametrize(
    "atoms", [alloys(2)[1], Atoms("CuAu", [(0, 0, 0), (0, 0, 2.4)])], ids=["cell", "along z"]
)
def test_derivatives_by_finite_differences(model, atoms):
    atoms = atoms.copy()
    atoms.calc = Calculator(model)
    assert_close(atoms.get_forces(), calculate_numerical_forces(atoms, 1e-5), atol=1e-6, rtol=1e-6)
    if atoms.pbc.all():
        assert_close(
            atoms.get_stress(), calculate_numerical_stress(atoms, 1e-6), atol=1e-7, rtol=1e-6
        )


def test_extensive_and_batch_equals_one_by_one(model):
    atoms = alloys(1)[0]
    frames = atoms, Atoms("Au"), atoms.repeat((2, 1, 3))
    together = predict(model, *frames)
    for key, values in together.items():
        assert_close(values, torch.cat([predict(model, frame)[key] for frame in frames]))
    assert_close(together["energy"][2], 6 * together["energy"][0])
    assert_close(together["stress"][2], together["stress"][0])


def test_smooth_at_the_cutoff_and_lone_atoms(model):
    lone = predict(model, Atoms("Cu"), Atoms("Au"))
    near = predict(model, Atoms("CuAu", [(0, 0, 0), (4.5 - 1e-6, 0, 0)]))
    assert not lone["forces"].any()
    assert_close(near["energy"][0], lone["energy"].sum(), atol=1e-9, rtol=0)
    assert near["forces"].abs().max() < 1e-4


def test_checkpoint_round_trip(checkpoint, model):
    path, trained = checkpoint
    assert torch.load(path, weights_only=True)["torchdpp"]["version"] == 1
    assert_close(predict(model, *alloys(2)), predict(trained, *alloys(2)), atol=0, rtol=0)
    again = type(trained).load_from_checkpoint(path)
    assert_close(predict(again, *alloys(2)), predict(trained, *alloys(2)), atol=1e-4, rtol=1e-4)


def test_energy_is_conserved(checkpoint):
    def drift(timestep):
        atoms = alloys(2)[1].copy()
        atoms.set_momenta(gaussian(4, 3).numpy())
        atoms.calc = Calculator(checkpoint[0])
        steps = VelocityVerlet(atoms, timestep * units.fs).irun(round(80 / timestep))
        return np.ptp(
            [(atoms.get_total_energy(), atoms.get_potential_energy()) for _ in steps], axis=0
        )

    (coarse, exchanged), (fine, _) = drift(4), drift(2)
    assert coarse < 0.03 * exchanged
    assert fine < coarse / 3  # the integrator's error, which falls as the step squared


def test_the_graded_model_repels_atoms_that_are_closer_than_any_it_saw():
    model = MODELS["graded"]()
    trainer().fit(model, datamodule=CurationDataModule(alloys(40)))
    dimers = [Atoms("CuAu", [(0, 0, 0), (0, 0, r)]) for r in np.linspace(0.2, 1.5, 14)]
    assert (predict(model, *dimers)["forces"][1::2, 2] > 0).all()


def test_unknown_element(checkpoint):
    with pytest.raises(ValueError, match="never saw Fe"):
        Calculator(checkpoint[0]).get_potential_energy(Atoms("Fe"))


def test_an_element_that_was_declared_but_never_trained_on():
    model = LinearACE(["Cu", "Au", "Ag"], 4.0, degree=3)
    with pytest.warns(UserWarning, match="No training frame holds Ag"):
        trainer().fit(model, datamodule=CurationDataModule(alloys(9)))
    with pytest.raises(ValueError, match="never saw Ag"):
        Calculator(model).get_potential_energy(Atoms("Ag"))


def test_extrapolation_grade(checkpoint, model):
    calculator, seen = Calculator(checkpoint[0]), alloys(40)[7]
    squeezed = seen.copy()
    squeezed.set_cell(0.8 * seen.cell, scale_atoms=True)
    trained_on = CurationDataModule(alloys(40)).frames("train")
    assert max(calculator.get_property("extrapolation_grade", atoms) for atoms in trained_on) < 2
    assert calculator.get_property("extrapolation_grade", squeezed) > 5
    coefficients = torch.linalg.solve(model.active_set.T, featurize([squeezed], model, "none").T)
    assert_close(
        calculator.results["extrapolation_grades"],
        coefficients.abs().amax(dim=0).numpy(),
        rtol=1e-4,
        atol=0,
    )


@pytest.mark.parametrize("name", MODELS)
def test_large_reference_energies_in_single_precision(name):
    def errors(offset):
        frames = alloys(12)
        for atoms in frames:
            atoms.calc.results["energy"] += offset * (atoms.numbers == 79).sum()
        fitter = trainer(max_steps=5)
        fitter.fit(
            model := MODELS[name](),
            datamodule=(data := CurationDataModule(frames, val_fraction=0.3)),
        )
        return fitter.validate(model, datamodule=data, verbose=False)[0]

    assert errors(-1e5) == pytest.approx(errors(0) | {"val/energy_r2": 1}, rel=1e-3)


def test_linear_fit_is_weighted_least_squares_with_missing_forces_masked():
    frames = alloys(14)
    del frames[3].calc.results["forces"]
    model = LinearACE(cutoff=4.0, body_order=2, degree=4, ridge=0, energy_weight=9, forces_weight=1)
    trainer().fit(model, datamodule=CurationDataModule(frames, val_fraction=0, batch_size=3))
    rows, targets = [], []
    for atoms in frames:
        rows.append(3 * featurize([atoms], model.ace).numpy())
        targets.append([3 * atoms.get_potential_energy() / len(atoms)])
        if atoms is not frames[3]:
            batch = to_batch(atoms, 4.0)
            slopes = torch.autograd.functional.jacobian(
                lambda x, b=batch: model.ace(b.update({"pos": x})).sum(0), batch.pos
            )
            rows.append(-slopes.flatten(1).T.numpy() / (3 * len(atoms)) ** 0.5)
            targets.append(atoms.get_forces().ravel() / (3 * len(atoms)) ** 0.5)
    solution = np.linalg.lstsq(np.concatenate(rows), np.concatenate(targets))[0]
    assert_close(
        predict(model, *frames)["energy"].numpy(),
        featurize(frames, model.ace, "sum").numpy() @ solution,
    )


def test_logged_metrics_are_over_the_whole_set(model):
    frames = [*alloys(7, seed=2), labelled(alloys(1)[0].repeat(2))]
    logged = trainer().test(
        model, datamodule=CurationDataModule(test_pool=frames, batch_size=3), verbose=False
    )[0]
    counts = np.array([len(atoms) for atoms in frames])
    labels = np.array([atoms.get_potential_energy() for atoms in frames]) / counts
    gaps = predict(model, *frames)["energy"].numpy() / counts - labels
    expected = [np.mean(gaps**2) ** 0.5, np.abs(gaps).mean(), 1 - np.mean(gaps**2) / labels.var()]
    assert [logged[f"test/energy_{key}"] for key in ("rmse", "mae", "r2")] == pytest.approx(
        expected, rel=1e-5
    )


def test_checkpoints_never_run_code(checkpoint, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    saved = torch.load(checkpoint[0])
    torch.save(saved | {"extra": Trap()}, tmp_path / "pickle.ckpt")
    saved["torchdpp"] |= {
        "class": "io.open",
        "settings": {"file": str(tmp_path / "ran"), "mode": "w"},
    }
    torch.save(saved, tmp_path / "class.ckpt")
    for name, message in (("pickle.ckpt", "could run code"), ("class.ckpt", "Name its class")):
        with pytest.raises(ValueError, match=message):
            load_model(tmp_path / name)
    assert not (tmp_path / "ran").exists()
