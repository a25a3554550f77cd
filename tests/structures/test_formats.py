import json
from collections import Counter
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase import units
from ase.constraints import FixAtoms

from tests.samples import alloys
from torchdpp import Pool, read
from torchdpp.structures import writing
from torchdpp.structures.splitting import split_by_group

DUMP = """ITEM: TIMESTEP
0
ITEM: NUMBER OF ATOMS
2
ITEM: BOX BOUNDS pp pp pp
0 4
0 4
0 4
ITEM: ATOMS id type x y z fx fy fz
2 1 2 2 2 0.5 0 0
1 2 0 0 0 -0.5 0 0
"""
ESPRESSO = """     Program PWSCF v.7.2 starts on  1Jan2026
     lattice parameter (alat)  =       8.0000  a.u.
     number of atoms/cell      =            1
     number of atomic types    =            1
     celldm(1)=   8.000000  celldm(2)=   0.000000  celldm(3)=   0.000000
     crystal axes: (cart. coord. in units of alat)
               a(1) = (   1.000000   0.000000   0.000000 )
               a(2) = (   0.000000   1.000000   0.000000 )
               a(3) = (   0.000000   0.000000   1.000000 )
     site n.     atom                  positions (alat units)
         1           Cu  tau(   1) = (   0.0000000   0.0000000   0.0000000  )
!    total energy              =     -10.00000000 Ry
"""


@pytest.mark.parametrize("name", ["a.traj", "a.db", "a.json", "a@1.traj.gz", "a.extxyz.xz"])
def test_round_trip_with_labels(name, tmp_path):
    frames = alloys(3)
    frames[1].set_constraint(FixAtoms([0]))
    Pool(frames).write(tmp_path / name)
    for found, expected in zip(read(tmp_path / name), frames, strict=True):
        assert found == expected
        assert found.get_potential_energy() == expected.get_potential_energy()
        assert found.info["config_type"] == expected.info["config_type"]
        np.testing.assert_array_equal(found.get_forces(), expected.get_forces())
        np.testing.assert_allclose(found.get_stress(), expected.get_stress())


def test_one_folder_for_each_structure(tmp_path):
    frames = alloys(12)
    Pool(frames)[[11, 2]].write(f"{tmp_path}/jobs/", "vasp")
    assert sorted(path.name for path in (tmp_path / "jobs").iterdir()) == [
        "0-frame-11",
        "1-frame-2",
    ]
    assert [atoms.get_volume() for atoms in read(tmp_path / "jobs")] == pytest.approx(
        [frames[at].get_volume() for at in (11, 2)]
    )
    with pytest.raises(ValueError, match="not an empty folder"):
        Pool(frames).write(f"{tmp_path}/jobs/")
    with pytest.raises(ValueError, match="holds one structure"):
        Pool(frames).write(tmp_path / "POSCAR")


def test_writes_are_atomic_and_spare_inputs(tmp_path, monkeypatch):
    Pool(alloys(3)).write(path := tmp_path / "in.extxyz")
    before = path.read_bytes()
    (tmp_path / "link.extxyz").symlink_to(path)
    with pytest.raises(ValueError, match="is an input"):
        read(path)[:1].write(tmp_path / "link.extxyz")
    monkeypatch.setattr(writing, "frame_text", lambda atoms: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        Pool(alloys(3)).write(path)
    assert path.read_bytes() == before
    assert len(list(tmp_path.iterdir())) == 2


def test_folders_and_globs_in_natural_order(tmp_path):
    frames = [atoms.copy() for atoms in alloys(3)]
    for atoms, name in zip(frames, ("md2.xyz", "md10.xyz", "md11.traj"), strict=True):
        atoms.info = {}
        Pool([atoms]).write(tmp_path / name)
    assert list(read(f"{tmp_path}/md*")) == frames
    (tmp_path / "notes.txt").write_text("hello")
    with pytest.warns(UserWarning, match="notes.txt"):
        assert read(tmp_path).groups == ["md2.xyz", "md10.xyz", "md11.traj"]
    with pytest.raises(ValueError, match="no such file"):
        read(tmp_path / "*.cif")
    with pytest.raises(ValueError, match=r"notes\.txt"):
        read(tmp_path / "notes.txt")


def test_lammps_types_are_never_hydrogen_and_helium(tmp_path):
    (tmp_path / "run.dump").write_text(DUMP * 2)
    ase.io.write(tmp_path / "start.lmp", alloys(3)[2], format="lammps-data")
    for name in ("run.dump", "start.lmp"):
        with pytest.raises(ValueError, match="--type-map"):
            read(tmp_path / name)
        assert set(read(tmp_path / name, type_map=["W", "Be"]).elements) <= {"W", "Be"}
    pool = read(tmp_path / "run.dump", type_map=["W", "Be"])
    assert [str(atoms.symbols) for atoms in pool] == ["BeW", "BeW"]
    assert pool[1].get_forces()[:, 0].tolist() == [-0.5, 0.5]
    (tmp_path / "run.dump").write_text((DUMP * 2)[:-20])
    with pytest.raises(ValueError, match=r"frame 1.*cut short"):
        read(tmp_path / "run.dump", type_map=["W", "Be"])


def test_espresso_output(tmp_path):
    (tmp_path / "scf.out").write_text(ESPRESSO)
    assert read(tmp_path / "scf.out")[0].get_potential_energy() == pytest.approx(-10 * units.Ry)


@pytest.mark.parametrize("name", ["OUTCAR_example_1", "vasprun_pstress.xml"])
def test_vasp_output(name, tmp_path):
    sample = Path(ase.__file__).parent / "test/testdata/vasp" / name
    if not sample.exists():
        pytest.skip("this ASE ships no samples")
    expected = ase.io.read(sample, ":")
    assert [a.get_potential_energy() for a in read(sample)] == [
        a.get_potential_energy(force_consistent=True) for a in expected
    ]
    text = sample.read_text()
    (tmp_path / name).write_text(
        text[: text.rindex("TOTAL-FORCE" if "OUT" in name else "forces") + 99]
    )
    with pytest.raises(ValueError, match=name):
        read(tmp_path / name)


def test_fitsnap_json(tmp_path):
    frame = {
        "Lattice": (3 * np.eye(3)).tolist(),
        "Energy": -2.0,
        "AtomTypes": ["W"],
        "Positions": [[0, 0, 0]],
    }
    frame |= {"Forces": [[0, 0, 1]], "Stress": (1e4 * np.eye(3)).tolist()}
    (tmp_path / "a.json").write_text("# a comment\n" + json.dumps({"Dataset": {"Data": [frame]}}))
    (atoms,) = read(tmp_path / "a.json")
    assert atoms.get_potential_energy() == -2
    assert atoms.get_stress()[0] == pytest.approx(-units.GPa)
    (tmp_path / "a.json").write_text(
        json.dumps({"Dataset": {"EnergyStyle": "kcal", "Data": [frame]}})
    )
    with pytest.raises(ValueError, match="EnergyStyle"):
        read(tmp_path / "a.json")


def test_deepmd_folder(tmp_path):
    (tmp_path / "set.000").mkdir()
    (tmp_path / "type.raw").write_text("1\n0\n")
    arrays = {
        "coord": [[0, 0, 0, 1, 1, 1]] * 2,
        "box": [2 * np.eye(3).ravel()] * 2,
        "energy": [-1, -2],
    }
    for name, values in (
        arrays | {"force": np.arange(12.0), "virial": [np.eye(3).ravel()] * 2}
    ).items():
        np.save(tmp_path / "set.000" / name, np.array(values))
    with pytest.raises(ValueError, match="type-map"):
        read(tmp_path)
    (tmp_path / "type_map.raw").write_text("O\nHf\n")
    atoms = read(tmp_path)[1]
    assert (str(atoms.symbols), atoms.get_potential_energy(), atoms.get_forces()[0, 0]) == (
        "HfO",
        -2,
        6,
    )
    assert atoms.get_stress()[0] == pytest.approx(-1 / 8)


def test_pool_is_a_sequence_that_keeps_its_frames():
    frames = alloys(5)
    pool = Pool(frames)
    pool[0].positions += 1
    assert list(pool) == frames
    assert pool[-1] == pool[torch.tensor(4)] == frames[4]
    assert pool[torch.tensor([3, 1])][1:].frame_numbers.tolist() == [1]
    assert len(pool[[]]) == 0
    frames[0].positions[0] += 0.1
    assert Pool(frames)[0].calc is None  # those labels belonged to another geometry


def test_split_keeps_each_sets_share():
    groups = ["a"] * 100 + ["b"] * 30 + [f"single{n}" for n in range(20)]
    parts = split_by_group(groups, [0.2, 0.1], seed=0)
    assert sorted(np.concatenate(parts)) == list(range(150))
    counts = [Counter(groups[at][0] for at in part) for part in parts[1:]]
    assert counts == [{"a": 20, "b": 6, "s": 4}, {"a": 10, "b": 3, "s": 2}]
