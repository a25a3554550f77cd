"""Each use of the linear fit gives the numbers of release 515b8e9.

The frames differ in size and in weight, some lack a label, and neither the teacher nor the basis
is exact. So a change in any weight, fold, prior or ridge moves the results.
"""

import json
import logging
import re
from pathlib import Path

import numpy as np
import pytest
from ase.calculators.emt import EMT

from tests.samples import alloys, trainer, unlabelled
from torchdpp import ACE, CurationDataModule, Pool, inspect, relabel
from torchdpp.comparison.judges import JudgedFrames, LinearJudge
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.relabelling.fading import Fading
from torchdpp_models import LinearACE

RELEASED = Path(__file__).with_name("released_515b8e9.json")
UNSEEN = alloys(2, seed=7)


class StretchedEMT(EMT):
    """A teacher whose bonds are too short, which no factor can mend."""

    def calculate(self, atoms, *arguments):
        stretched = atoms.copy()
        stretched.set_cell(1.04 * atoms.cell.array, scale_atoms=True)
        stretched.calc = EMT()
        energy, forces = stretched.get_potential_energy(), 1.04 * stretched.get_forces()
        self.atoms, self.results = atoms.copy(), {"energy": energy, "forces": forces}


def uneven_frames(count=14):
    frames, rng = alloys(count), np.random.default_rng(1)
    for atoms in frames:
        atoms.calc.results["forces"] += rng.normal(0, 0.02, (len(atoms), 3))
    frames[0].info["config_forces_weight"] = 9.0
    frames[1].info["config_energy_weight"] = 6.0
    frames[2].info["config_stress_weight"] = 5.0
    frames[4].info["config_weight"] = 0.2
    del frames[5].calc.results["forces"], frames[7].calc.results["energy"]
    del frames[8].calc.results["stress"]
    return frames


def predictions(frames):
    return [x for a in frames for x in (a.get_potential_energy(), *a.get_forces().ravel())]


def linear_ace(graded):
    weights = {"energy_weight": 30, "forces_weight": 2, "stress_weight": 50}
    model = LinearACE(cutoff=4.0, basis_size=40, graded=graded, **weights)
    frames = uneven_frames()
    frames[3].positions[1] = frames[3].positions[0] + (1.8, 0, 0)  # within the repulsive core
    frames[3].calc.atoms = frames[3].copy()
    trainer().fit(model, datamodule=CurationDataModule(frames, val_fraction=0, batch_size=3))
    unseen = unlabelled(UNSEEN)
    for atoms in unseen:
        atoms.calc = model.calculator()
    doubts = [model.force_uncertainty(UNSEEN, frames, way, 0) for way in ("variance", "committee")]
    return [*predictions(unseen), *(float(doubt[0] / doubt[1]) for doubt in doubts)]


def judge(forces):
    frames = Pool(uneven_frames())
    parts = JudgedFrames(frames[:11], frames[11:], [Pool(UNSEEN)])
    ace, store = ACE(["Cu", "Au"], 4.0, 2, 4), FeatureStore(False, None)
    (values,) = LinearJudge(ace, parts, store, [None], forces)(np.arange(9), 0)[""]
    return [*values.energies, *(values.forces.ravel() if forces else [])]


def correction(caplog):
    with caplog.at_level(logging.INFO, "torchdpp"):
        frames = relabel(UNSEEN, uneven_frames(), StretchedEMT())
    return predictions(frames), list(
        map(float, re.findall(r"(?:force|energy) ([\d.]+) meV", caplog.text))
    )


def label_check():
    frames = uneven_frames(20)
    frames[10].calc.results["forces"] *= -1
    table = inspect(frames, teacher=StretchedEMT()).frames
    return np.nan_to_num([table["energy_error"], table["force_error"]]).ravel().tolist()


def assert_as_released(name, found, tolerance=1e-6):
    released = json.loads(RELEASED.read_text())[name]
    np.testing.assert_allclose(found, released, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("graded", [False, True])
def test_linear_ace(graded):
    assert_as_released("graded_ace" if graded else "full_ace", linear_ace(graded))


@pytest.mark.parametrize("forces", [False, True])
def test_the_linear_judge(forces):
    assert_as_released("judge_of_forces" if forces else "judge_of_energies", judge(forces))


def test_a_teacher_s_correction(caplog, monkeypatch):
    # The release did not fade it, so the fit alone is compared.
    monkeypatch.setattr(Fading, "blended", lambda self, plain, corrected, *_: corrected)
    labels, printed_errors = correction(caplog)
    assert_as_released("correction", labels, 1e-5)
    assert_as_released("correction_errors", printed_errors, 1e-3)


def test_the_label_check():
    assert_as_released("label_check", label_check(), 2e-5)  # Its descriptors are in float32.
