import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

from experiments.crystal.properties import properties
from torchdpp import DataWarning, learn, read
from torchdpp.labelling import exploring
from torchdpp_models import Calculator, LinearACE

START = bulk("Cu", cubic=True)
SMALL = {"rounds": 2, "labels_per_round": 3, "steps": 12, "sample_every": 2, "max_atoms": 8}


class Counting(EMT):
    """Raises ``error`` in place of the calculation numbered ``at``."""

    def __init__(self, at=None, error=None):
        super().__init__()
        self.finished, self.at, self.error = [], at, error

    def calculate(self, atoms, *arguments):
        if len(self.finished) == self.at:
            self.at = None
            raise self.error
        super().calculate(atoms, *arguments)
        self.finished.append(atoms.positions.sum() + atoms.cell.volume)


def run(calculator, folder, **options):
    model = LinearACE(cutoff=4.0, body_order=3, degree=5, forces_weight=1)
    return learn(START, calculator, folder, model=model, **SMALL | options)


@pytest.mark.parametrize("method", ["dpp", "random", "grade", "variance", "committee"])
def test_each_method_labels_new_frames(method, tmp_path):
    history = run(calculator := Counting(), tmp_path, method=method, rounds=1)
    assert [step["labels"] for step in history] == [3, 6]
    assert len(np.unique(calculator.finished, axis=0)) == 6
    atoms = read(tmp_path / "labelled.extxyz")[-1]
    np.testing.assert_allclose(atoms.get_forces(), EMT().get_forces(atoms), atol=1e-10)
    errors = Calculator(tmp_path / "last.ckpt").get_forces(atoms) - atoms.get_forces()
    assert np.abs(errors).max() < 0.05 + 0.3 * np.abs(atoms.get_forces()).max()


@pytest.mark.parametrize("options", [{"level": "bonds"}, {"descriptor": "no.ckpt"}])
def test_bad_settings_cost_no_label(options, tmp_path):
    calculator = Counting()
    with pytest.raises(ValueError, match=r"Unknown level|no such checkpoint"):
        run(calculator, tmp_path / "run", **options)
    assert not calculator.finished and not (tmp_path / "run").exists()


def test_a_killed_run_loses_and_repeats_nothing(tmp_path):
    run(whole := Counting(), tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        run(killed := Counting(4, KeyboardInterrupt()), tmp_path / "killed")
    run(resumed := Counting(), tmp_path / "killed")
    assert len(killed.finished) == 4
    np.testing.assert_allclose(killed.finished + resumed.finished, whole.finished, atol=1e-7)
    with pytest.raises(ValueError, match="other seed"):
        run(Counting(), tmp_path / "killed", seed=1)


def test_a_failed_calculation_is_recorded_and_skipped(tmp_path):
    history = run(Counting(4, RuntimeError("no convergence")), tmp_path, rounds=1)
    assert (history[1]["failed"], history[1]["labels"]) == (1, 5)
    assert "no convergence" in (tmp_path / "round-001/label-0001.failed").read_text()
    run(again := Counting(), tmp_path, rounds=1)
    assert not again.finished


def test_a_blow_up_is_stopped_and_learned_from(tmp_path):
    history = run(Counting(), tmp_path, timestep=150.0, rounds=1, steps=100)
    assert history[1]["blow_ups"]
    assert min(history[1]["stable_steps"]) < 100
    assert history[1]["labels"] > 3


def test_the_starting_frames_labels_do_not_survive(tmp_path):
    start = START.copy()
    start.info = {"REF_energy": 9.0, "dft_energy": 8.0, "MACE_energy": 7.0, "virial": np.eye(3)}
    start.info |= {"label_source": "model", "scf_converged": False, "config_weight": 0, "mine": 1}
    start.arrays["REF_forces"] = np.ones((4, 3))
    model = LinearACE(cutoff=3.5, body_order=2, degree=3, forces_weight=1)
    learn(start, EMT(), tmp_path, model=model, **SMALL | {"rounds": 1, "steps": 6})
    for atoms in read(tmp_path / "labelled.extxyz"):
        assert set(atoms.info) == {"mine", "config_type"}
        assert set(atoms.arrays) == {"numbers", "positions"}
        assert atoms.get_potential_energy() == pytest.approx(EMT().get_potential_energy(atoms))


class Smeared(Counting):
    """Like ASE's VASP calculator, it returns its numbers whether or not they have converged."""

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        self.converged = len(self.finished) != 2
        self.results["free_energy"] = self.results["energy"]
        self.results["energy"] += 0.05


def test_only_converged_free_energies_are_labels(tmp_path):
    with pytest.warns(DataWarning, match="did not converge"):
        (summary,) = run(Smeared(), tmp_path, rounds=0)
    assert (summary["labels"], summary["failed"]) == (2, 1)
    for atoms in read(tmp_path / "labelled.extxyz"):
        assert atoms.get_potential_energy() == pytest.approx(EMT().get_potential_energy(atoms))


def test_with_no_options_but_fewer_labels_the_crystal_is_emt_s(tmp_path, monkeypatch):
    monkeypatch.setattr(exploring, "FIRST_POOL", 120)
    history = learn(START, "emt", tmp_path, rounds=1, atoms_per_round=60, max_atoms=12, steps=10)
    assert history[-1]["atoms"] <= 270 and history[-1]["sound"], history[-1]["verdict"]
    assert {"volume", "strain", "surface", "molten"} <= set(
        read(tmp_path / "labelled.extxyz").groups
    )
    ours, emts = (
        properties(START, calculator, repeats=2, planes=["surface_100"])
        for calculator in (Calculator(tmp_path / "last.ckpt"), EMT())
    )
    assert ours == pytest.approx(emts, rel=0.05) and ours["a"] == pytest.approx(emts["a"], rel=2e-3)


def test_with_a_rattle_it_keeps_to_the_given_cell(tmp_path):
    history = run(EMT(), tmp_path, rattle=0.05, rounds=1)
    assert history[1]["stable_steps"] == [12]
    assert all((atoms.cell == START.cell).all() for atoms in read(tmp_path / "labelled.extxyz"))
