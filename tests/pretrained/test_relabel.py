import logging

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.singlepoint import SinglePointCalculator

from tests.samples import SoftEMT, alloys, labelled, unlabelled
from torchdpp import CurationDataModule, DataWarning, Pool, compare, read, relabel, select_frames

FRAMES = alloys(24)


def sources(frames):
    return [atoms.info["label_source"] for atoms in frames]


@pytest.fixture(scope="module")
def relabelled(tmp_path_factory):
    path = tmp_path_factory.mktemp("relabel") / "out.extxyz"
    relabel(unlabelled(FRAMES), FRAMES[:8], SoftEMT(), path)
    return path


def test_a_soft_shifted_teacher_is_corrected_to_the_truth(relabelled):
    frames = ase.io.read(relabelled, ":")
    assert sources(frames) == ["reference"] * 8 + ["model"] * 16
    for atoms, true in zip(frames, FRAMES, strict=True):
        assert atoms.info["config_type"] == true.info["config_type"]
        np.testing.assert_array_equal(atoms.positions, true.positions)
        np.testing.assert_allclose(atoms.get_forces(), true.get_forces(), rtol=2e-3, atol=2e-3)
        assert atoms.get_potential_energy() == pytest.approx(true.get_potential_energy(), abs=2e-3)


def test_the_pool_s_own_labels_are_neither_used_nor_lost():
    spoiled = alloys(24)
    for atoms in spoiled:
        atoms.calc.results["energy"] += 5
    result = relabel(spoiled, FRAMES[:8], SoftEMT())[20]
    true = FRAMES[20].get_potential_energy()
    assert result.get_potential_energy() == pytest.approx(true, abs=2e-3)
    assert result.info["input_energy"] == pytest.approx(true + 5)
    assert "stress" not in result.calc.results


def test_a_frame_is_recognised_after_a_code_has_sorted_wrapped_and_rounded_it():
    returned = FRAMES[1][::-1]
    returned.positions = (returned.positions + returned.cell[0]).round(5)
    result = relabel(unlabelled(FRAMES[:4]), [labelled(returned), *FRAMES[10:16]], SoftEMT())
    assert sources(result) == ["model", "reference", "model", "model"]
    np.testing.assert_array_equal(result[1].get_forces(), returned.get_forces()[::-1])


def test_the_printed_error_is_of_labels_that_the_fit_did_not_see(caplog):
    rng, noisy = np.random.default_rng(0), unlabelled(FRAMES)
    for atoms, true in zip(noisy, FRAMES, strict=True):
        forces = true.get_forces() + rng.normal(0, 0.1, (len(atoms), 3))
        atoms.calc = SinglePointCalculator(atoms, energy=true.get_potential_energy(), forces=forces)
    with caplog.at_level(logging.INFO, "torchdpp"):
        relabel(FRAMES[:2], noisy, SoftEMT())
    printed = float(caplog.text.split("corrected SoftEMT: force ")[1].split()[0])
    assert 90 < printed < 125  # No fit can predict the noise, though it could learn it by heart.


def test_a_useless_teacher_gets_a_warning():
    class Noise(EMT):
        def calculate(self, atoms, *arguments):
            rng = np.random.default_rng(int(1e6 * abs(atoms.positions.sum())))
            self.atoms = atoms.copy()
            self.results = {"energy": rng.normal(), "forces": rng.normal(size=(len(atoms), 3))}

    with pytest.warns(DataWarning, match="does not help"):
        relabel(FRAMES[:2], FRAMES[2:], Noise())


def test_what_cannot_be_trusted_is_masked():
    crushed = FRAMES[1].copy()
    crushed.positions[1] = crushed.positions[0] + (0.6, 0, 0)
    nickel = Atoms("Ni2", [(0, 0, 0), (2.3, 0, 0)])
    with pytest.warns(DataWarning) as caught:
        result = relabel([*FRAMES[:6], crushed, nickel], FRAMES[6:14], SoftEMT())
    assert ["frame 6" in str(caught[0].message), "frame 7" in str(caught[1].message)] == [True] * 2
    assert (result[6].info["config_weight"], result[7].info["config_energy_weight"]) == (0, 0)
    assert "config_weight" not in result[0].info


def test_stand_ins_never_count_as_references(relabelled, tmp_path):
    pool = read(relabelled)
    data = CurationDataModule(pool, val_fraction=0.25, test_fraction=0.25)
    assert sources([*data.frames("val"), *data.frames("test")]) == ["reference"] * 4
    with pytest.warns(DataWarning, match="16 of the 24 test frames are model-labelled"):
        assert len(CurationDataModule(test_pool=relabelled).frames("test")) == 8
    with pytest.warns(DataWarning, match="model-labelled"):
        assert min(select_frames(FRAMES, budget=1000, given=pool, degree=4)) == 8
    with pytest.warns(DataWarning, match="model-labelled"):
        assert sources(relabel(FRAMES, pool, SoftEMT())) == sources(pool)
    with pytest.warns(DataWarning, match="model-labelled"), pytest.raises(ValueError, match="to 5"):
        compare(pool, tmp_path, ["random"], [6], degree=3)


def test_no_input_is_overwritten_and_no_format_loses_the_marks(tmp_path):
    Pool(FRAMES).write(tmp_path / "pool.xyz")
    for name, message in (("pool.xyz", "is an input"), ("out.cif", "extended XYZ")):
        with pytest.raises(ValueError, match=message):
            relabel(tmp_path / "pool.xyz", FRAMES, LennardJones(), tmp_path / name)
