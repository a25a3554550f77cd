"""What relabel says of its stand-ins, against the true labels that it was not given."""

import logging
import re

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.morse import MorsePotential

from tests.samples import alloys, labelled, trainer, unlabelled
from torchdpp import Calculator, CurationDataModule, DataWarning, Pool, read, relabel
from torchdpp.relabelling import stand_ins
from torchdpp_models import LinearACE

MORSE = {"epsilon": 0.34, "r0": 2.87, "rho0": 3.9, "rcut1": 1.5, "rcut2": 1.8}
pytestmark = pytest.mark.filterwarnings("ignore:The teacher", "ignore:Total length")


@pytest.fixture(autouse=True)
def small_basis(monkeypatch, caplog):
    monkeypatch.setattr(stand_ins, "BASIS_SIZE", 60)
    caplog.set_level(logging.INFO, "torchdpp")


def copper(count, seed, repeat=1, spread=0.06, lengths=(3.55, 3.7)):
    rng, frames = np.random.default_rng(seed), []
    for _ in range(count):
        atoms = bulk("Cu", a=rng.uniform(*lengths), cubic=True).repeat(repeat)
        if repeat > 1:
            del atoms[0]
        atoms.positions += rng.normal(0, spread, (len(atoms), 3))
        frames.append(labelled(atoms))
    return frames


GIVEN, ALIKE = copper(17, 0), copper(12, 1)
OTHERS = {"larger": copper(2, 2, repeat=2), "squeezed": copper(3, 3, 1, 0.1, (3.0, 3.1))}


def error(predicted, true, kind="forces"):
    gaps = [
        p.calc.results[kind] - t.calc.results[kind] for p, t in zip(predicted, true, strict=True)
    ]
    return np.sqrt(np.mean(np.concatenate(gaps) ** 2))


def by_the_teacher(frames):
    copies = unlabelled(frames)
    for atoms in copies:
        atoms.calc = MorsePotential(**MORSE)
        atoms.get_stress()
    return copies


def test_within_the_true_labels_the_error_is_small_and_as_printed_or_in_doubt(caplog):
    told = 0
    for seed in (1, 2, 5):
        caplog.clear()
        given, pool = copper(17, seed), copper(20, seed + 10)
        rng = np.random.default_rng(seed)
        for atoms in given + pool:  # Without noise, the error is below the last printed digit.
            atoms.calc.results["forces"] += rng.normal(0, 0.003, (len(atoms), 3))
        result = relabel(unlabelled(pool), given, MorsePotential(**MORSE))
        for kind in ("forces", "stress"):
            assert error(result, pool, kind) < error(by_the_teacher(pool), pool, kind) / 2
        assert "RMSE on 17 held-out frames" in caplog.text
        if "cannot tell" not in caplog.text:
            printed = re.search(r"expect a force RMSE of about ([\d.]+)", caplog.text)[1]
            assert 0.5 < float(printed) / (1e3 * error(result, pool)) < 2
            told += 1
    assert told


@pytest.mark.parametrize("kind", OTHERS)
def test_outside_them_it_is_no_worse_than_the_teacher_and_says_so(kind, caplog):
    others = OTHERS[kind]
    result = relabel(unlabelled(others + ALIKE[:3]), GIVEN, MorsePotential(**MORSE))
    assert error(result[: len(others)], others) < 1.05 * error(by_the_teacher(others), others)
    assert [atoms.info["label_novelty"] > 1 for atoms in result] == [True] * len(others) + [
        False
    ] * 3
    assert f"({len(others)} of {len(result)}) lie outside" in caplog.text
    assert "cannot tell" in caplog.text


def test_one_frame_with_huge_forces_does_not_scale_all_others():
    (squeezed,) = copper(1, 4, 1, 0.3, (3.0, 3.1))
    squeezed.calc.results["forces"] *= 3
    result = relabel(unlabelled(OTHERS["larger"]), [squeezed, *GIVEN[:7]], EMT())
    assert error(result, OTHERS["larger"]) < 1e-6


def test_a_true_frame_without_stress_gets_none_and_stays_true():
    given = copper(4, 0)
    del given[0].calc.results["stress"]
    true, other = relabel(unlabelled([given[0], ALIKE[0]]), given, EMT())
    assert true.info["label_source"] == "reference" and "stress" not in true.calc.results
    np.testing.assert_allclose(other.get_stress(), ALIKE[0].get_stress(), atol=1e-6)


def test_a_true_stress_in_other_units_does_not_spoil_the_correction():
    given = copper(8, 0)
    for atoms in given:
        atoms.calc.results["stress"] *= -160.2
    result = relabel(unlabelled(ALIKE[:3]), given, EMT())
    assert error(result, ALIKE[:3]) < 1e-6 and error(result, ALIKE[:3], "stress") < 1e-6


def fitted(frames, path=None):
    model, run = LinearACE(["Cu"], 4.0, degree=5, forces_weight=1), trainer(max_epochs=1)
    run.fit(model, CurationDataModule(frames, val_fraction=0))
    if path is not None:
        run.save_checkpoint(path)
    return model


def test_frames_that_the_teacher_learnt_are_not_held_out(tmp_path, caplog):
    model = fitted(GIVEN[:14], tmp_path / "last.ckpt")
    relabel(unlabelled(ALIKE[:2]), GIVEN, tmp_path / "last.ckpt")
    assert "trained on 14 of the 17" in caplog.text and "RMSE on 3 held-out" in caplog.text
    gaps = [Calculator(model).get_forces(a.copy()) - a.get_forces() for a in GIVEN[14:]]
    printed = float(re.search(r"last.ckpt: force ([\d.]+)", caplog.text)[1])
    assert printed == pytest.approx(1e3 * np.sqrt(np.mean(np.square(gaps))), abs=0.06)

    caplog.clear()
    relabel(unlabelled(ALIKE[:2]), GIVEN[:14], tmp_path / "last.ckpt")
    assert "cannot tell" in caplog.text and "meV" not in caplog.text


def test_stand_ins_do_not_silence_the_extrapolation_grade(tmp_path):
    far = OTHERS["squeezed"]
    relabel(unlabelled(far + GIVEN), GIVEN, EMT(), tmp_path / "student.extxyz")
    frames = read(tmp_path / "student.extxyz")

    def grades(model):
        return [Calculator(model).get_property("extrapolation_grade", a) for a in unlabelled(far)]

    assert min(grades(fitted(frames))) > 10 > 2 > max(grades(fitted(far + GIVEN)))
    with pytest.warns(DataWarning, match="No training frame has true labels"):
        assert min(grades(fitted(relabel(unlabelled(far + ALIKE), GIVEN, EMT())))) > 10


def test_a_stress_in_other_units_is_refused_where_it_would_be_fitted():
    frames = alloys(4)
    for atoms in frames:
        atoms.calc.results["stress"] *= 1602
    with pytest.raises(ValueError, match="Convert it"):
        data = CurationDataModule(Pool(frames), val_fraction=0)
        trainer(max_epochs=1).fit(LinearACE(degree=3, stress_weight=1), data)
