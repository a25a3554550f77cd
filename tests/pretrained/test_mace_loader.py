"""What we write, as MACE's own loader reads it. ``make test-pretrained`` has MACE."""

import re

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

from tests.samples import SoftEMT, alloys, labelled, unlabelled
from torchdpp import Pool, gather, relabel, write_jobs
from torchdpp.cli.outputs import label_keys_in_words

mace_data = pytest.importorskip("mace.data", reason="make test-pretrained installs MACE")
pytestmark = pytest.mark.filterwarnings("ignore")


def lone_atom_and_slab():
    slab = fcc111("Cu", (1, 1, 3), vacuum=6)
    slab.rattle(0.1, seed=1)
    slab.info = {}
    lone = Atoms("Cu", cell=[12] * 3, pbc=True, info={"config_type": "IsolatedAtom"})
    lone, slab = labelled(lone), labelled(slab)
    slab.set_constraint(FixAtoms([0]))
    return lone, slab


def loaded_with_printed_keys(path):
    printed = dict(re.findall(r"(\w+) under (\w+)", label_keys_in_words(str(path), {})))
    keys = mace_data.KeySpecification.from_defaults()
    forces_key = printed.pop("forces")
    keys.update(info_keys=printed, arrays_keys={"forces": forces_key})
    return mace_data.load_from_xyz(str(path), keys, extract_atomic_energies=True)


def assert_read_rightly(path):
    lone, slab = lone_atom_and_slab()
    references, configs = loaded_with_printed_keys(path)
    assert references == {29: pytest.approx(lone.get_potential_energy())}
    forces = slab.get_forces(apply_constraint=False)
    assert abs(forces[0]).max() > 0.1
    np.testing.assert_allclose(configs[0].properties["forces"], forces, atol=1e-7)
    assert configs[0].properties["energy"] == pytest.approx(slab.get_potential_energy())
    np.testing.assert_allclose(configs[0].properties["stress"], slab.get_stress(), atol=1e-9)


def test_gathered_labels_reach_mace(tmp_path):
    for job in write_jobs(unlabelled(lone_atom_and_slab()), tmp_path / "jobs"):
        atoms = ase.io.read(job / "structure.extxyz")
        atoms.set_constraint()
        atoms.calc = EMT()
        atoms.get_stress()
        ase.io.write(job / "result.extxyz", atoms)
    gather(tmp_path / "jobs", tmp_path / "labelled.extxyz")
    assert_read_rightly(tmp_path / "labelled.extxyz")


def test_the_harm_that_we_warn_of_is_real_and_the_advice_mends_it(tmp_path):
    path, frames = tmp_path / "chosen.xyz", Pool(lone_atom_and_slab())
    frames.write(path)
    assert "--format mace" in label_keys_in_words(str(path), {})
    references, (slab,) = loaded_with_printed_keys(path)
    assert references == {29: 0.0} and not slab.properties["forces"][0].any()
    frames.write(path, "mace")
    assert_read_rightly(path)


def test_every_frame_that_mace_gets_from_relabel_has_sound_labels(tmp_path):
    crushed, nickel = alloys(2)[1].copy(), Atoms("Ni2", [(0, 0, 0), (2.3, 0, 0)])
    crushed.positions[1] = crushed.positions[0] + (0.45, 0, 0)
    frames = [*lone_atom_and_slab(), *alloys(10)]
    relabel([*frames, crushed, nickel], frames[:8], SoftEMT(), tmp_path / "train.xyz")
    assert_read_rightly(tmp_path / "train.xyz")
    for config, true in zip(
        loaded_with_printed_keys(tmp_path / "train.xyz")[1][1:], frames[2:], strict=True
    ):
        assert config.properties["energy"] == pytest.approx(true.get_potential_energy(), abs=0.02)
        np.testing.assert_allclose(config.properties["forces"], true.get_forces(), atol=0.02)
        assert config.property_weights["stress"] == (config.properties["stress"] is not None)
