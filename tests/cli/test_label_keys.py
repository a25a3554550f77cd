import numpy as np
import pytest
from ase.constraints import FixAtoms

from tests.samples import alloys
from torchdpp import Pool, read
from torchdpp.cli.outputs import label_keys_in_words

MACE_KEYS = "Label keys: energy under REF_energy, forces under REF_forces, stress under REF_stress"


@pytest.fixture
def line_for(tmp_path):
    def write_and_tell(frames, format=None):
        Pool(frames).write(tmp_path / "out.xyz", format)
        return label_keys_in_words(str(tmp_path / "out.xyz"), {})

    return write_and_tell


def test_only_keys_that_hold_labels_are_listed(line_for):
    frames = [atoms.copy() for atoms in alloys(2)]
    for atoms in frames:
        atoms.info |= {"REF_energy": 1.0, "energy_xtb": 2.0, "energy_method": "PBE"}
        atoms.info |= {"energy_sigma": 0.001, "virial_sigma": 0.05, "kinetic_energy": 0.3}
        atoms.arrays["REF_forces"] = np.ones((len(atoms), 3))
        atoms.arrays["force_atom_sigma"] = np.ones(len(atoms))
        atoms.arrays["force_component_sigma"] = np.ones((len(atoms), 3))
    expected = "energy under REF_energy, energy under energy_xtb, forces under REF_forces"
    assert line_for(frames, "mace") == f"Label keys: {expected}"


@pytest.mark.parametrize("harm", ["fixed atoms", "isolated atoms", "missing labels"])
def test_keys_that_mace_would_misread_come_with_a_way_out(harm, line_for):
    frames = alloys(3)
    assert "MACE" not in line_for(frames)
    if harm == "fixed atoms":
        frames[0].set_constraint(FixAtoms([0]))
    elif harm == "isolated atoms":
        frames[0].info["config_type"] = "IsolatedAtom"
    else:
        del frames[0].calc.results["stress"]
    assert harm in line_for(frames) and "--format mace" in line_for(frames)
    assert line_for(frames, "mace").removesuffix(" in 2 frames") == MACE_KEYS


def test_a_repeated_label_does_not_outlive_its_frame(tmp_path):
    frames = alloys(2)
    Pool(frames).write(tmp_path / "out.xyz", "mace")
    found = read(tmp_path / "out.xyz")[1]
    np.testing.assert_array_equal(found.get_forces(), frames[1].get_forces())
    assert Pool([found.copy()])[0].calc is None
