"""Files as ASE, dpdata and pymatgen write them, and what those read of ours."""

import json

import ase.io
import dpdata
import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.singlepoint import SinglePointCalculator

from torchdpp import DataWarning, Pool, read

SITES = "0.0000 0.0000 0.0000\n0.5000 0.5000 0.5000\n"


def rattled():
    rng, frames = np.random.default_rng(0), []
    for _ in range(3):
        atoms = bulk("NaCl", "rocksalt", 5.6)
        atoms.rattle(0.1, rng=rng)
        atoms.calc = SinglePointCalculator(
            atoms, energy=rng.normal(), forces=rng.normal(size=(2, 3))
        )
        frames.append(atoms)
    return frames


def assert_alike(pool, frames, kinds=(), tolerance=1e-6):
    for found, expected in zip(pool, frames, strict=True):
        assert list(found.symbols) == list(expected.symbols)
        np.testing.assert_allclose(found.positions, expected.positions, atol=tolerance)
        for kind in kinds:
            np.testing.assert_allclose(found.calc.results[kind], expected.calc.results[kind], 1e-6)


def poscar(title, names):
    return f"{title}\n1.0\n4 0 0\n0 4 0\n0 0 4\n{names}1 1\nDirect\n{SITES}"


@pytest.mark.parametrize(
    ("text", "type_map"),
    [
        (poscar("any", "Fe1 D\n"), None),
        (poscar("any", "Fe_pv/3f2a H1.25\n"), None),
        (poscar("FeH relaxed", ""), None),
        (poscar("any", ""), ["Fe", "H"]),
        (poscar("any", "").replace("Direct", "Direct configuration= 1"), ["Fe", "H"]),
    ],
)
def test_the_names_in_vasps_headers(text, type_map, tmp_path):
    (tmp_path / "a").write_text(text)
    (atoms,) = read(tmp_path / "a", type_map=type_map)
    assert list(atoms.symbols) == ["Fe", "H"] and atoms.positions[1].tolist() == [2, 2, 2]


def test_faults_of_a_poscar(tmp_path):
    (tmp_path / "POSCAR").write_text(poscar("Fe H", ""))
    with pytest.raises(ValueError, match="Trust the file"):
        read(tmp_path / "POSCAR", type_map=["H", "Fe"])
    (tmp_path / "POSCAR").write_text(poscar("any", "Fe H\n")[:-4])
    with pytest.raises(ValueError, match="cut short"):
        read(tmp_path / "POSCAR")


def test_a_job_that_left_empty_files(tmp_path):
    (tmp_path / "POSCAR").write_text(poscar("any", "Fe H\n"))
    (tmp_path / "CONTCAR").touch()
    with pytest.warns(DataWarning, match="CONTCAR"):
        assert read(tmp_path).elements == ["H", "Fe"]


def test_zirconium_as_vasprun_cuts_it(reference_data, tmp_path):
    text = (reference_data / "as-found" / "vasp" / "vasprun.Ge.vdw.xml").read_text()
    (tmp_path / "vasprun.xml").write_text(text.replace("<c>Ge</c>", "<c>r </c>"))
    assert read(tmp_path / "vasprun.xml").elements == ["Zr"]


@pytest.mark.parametrize("name", ["gatheredPOSCARS", "a.gro", "a.sdf"])
def test_joined_files_of_one_frame_each(name, tmp_path):
    texts = []
    for atoms in rattled():
        ase.io.write(tmp_path / name, atoms)
        texts.append((tmp_path / name).read_text())
    (tmp_path / name).write_text("".join(texts))
    assert_alike(read(tmp_path / name), rattled(), tolerance=0.01)


def test_pdb_of_ipi_and_without_a_cell(tmp_path):
    path, atoms = tmp_path / "a.pdb", molecule("H2O", cell=[20, 20, 20], pbc=True)
    ase.io.write(path, atoms)
    text, title = path.read_text(), "TITLE cell{atomic_unit} positions{atomic_unit} Step: 0\n"
    path.write_text(2 * (title + text))
    for found in read(path)[[0, 1]]:
        np.testing.assert_allclose(found.positions, atoms.positions * units.Bohr, atol=1e-3)
        assert found.cell[0, 0] == pytest.approx(20 * units.Bohr)
    path.write_text(title.replace("positions", "forces") + text)
    with pytest.raises(ValueError, match="holds forces"):
        read(path)
    path.write_text(text.replace("20.000", " 1.000"))
    assert not read(path)[0].pbc.any()


def test_a_shared_site_is_not_given_to_one_element(tmp_path):
    ase.io.write(tmp_path / "a.cif", bulk("Fe"))
    assert read(tmp_path / "a.cif").elements == ["Fe"]
    text = (tmp_path / "a.cif").read_text().rstrip().removesuffix("1.0000")
    (tmp_path / "a.cif").write_text(f"{text}0.6\nNi Ni1 1.0 0.0 0.0 0.0 0.4\n")
    with pytest.raises(ValueError, match="partly occupied"):
        read(tmp_path / "a.cif")


def test_pymatgens_layouts(tmp_path):
    from monty.json import MontyEncoder
    from pymatgen.core import Structure
    from pymatgen.core.trajectory import Trajectory

    frames, path = rattled(), tmp_path / "a.json"
    structures = [
        Structure(a.cell.array, a.symbols, a.positions, coords_are_cartesian=True) for a in frames
    ]
    labels = [atoms.calc.results for atoms in frames]
    rows = list(zip(structures, labels, strict=True))
    moved = Trajectory.from_structures(structures, frame_properties=labels)
    moved.to_displacements()
    layouts = [
        Trajectory.from_structures(structures, frame_properties=labels),
        moved,
        {
            "structures": structures,
            "energies": [label["energy"] for label in labels],
            "forces": [label["forces"] for label in labels],
        },
        [
            s.copy({"forces": label["forces"]}, properties={"energy": label["energy"]})
            for s, label in rows
        ],
        [{"Structure": s, "Energy": x["energy"], "Forces": x["forces"]} for s, x in rows],
    ]
    for layout in layouts:
        path.write_text(json.dumps(layout, cls=MontyEncoder))
        assert_alike(read(path), frames, ("energy", "forces"))
    path.write_text(path.read_text()[:-100])
    pool = read(path, skip_invalid=True)
    assert_alike(pool, frames[:2], ("energy", "forces"))
    assert len(pool.skipped) == 1


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("d.bin", b"\xf8" + b"\xff" * 7 + b"DUMPATOM\x01\0\0\0", "binary LAMMPS dump"),
        ("md.dump", b"---\ncreator: LAMMPS\ntimestep: 0\n", "LAMMPS dump in YAML"),
        ("a.xyz", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.xyz", b"2 title\n1 O 0.0 0.0 0.0 1 2\n2 H 0.9 0.0 0.0 2 1\n", "Tinker"),
        ("a.mol2", b"# name\n@<TRIPOS>MOLECULE\n", "MOL2"),
        ("STRU", b"ATOMIC_SPECIES\nSi 28 Si.upf\n\nLATTICE_CONSTANT\n1.8\n", "ABACUS"),
        ("atom.config", b"2\nLATTICE\n4 0 0\n", "PWmat"),
        ("data.lmdb", bytes(64), "LMDB"),
        ("coord.raw", b"0 0 0 1 1 1\n", "DeePMD"),
        ("a.pdb", b"nothing\n", "Protein Data Bank"),
    ],
)
def test_other_formats_are_named(name, content, words, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=words) as error:
        read(tmp_path / name)
    assert "Mend" not in str(error.value)


def test_what_we_write_for_n2p2_has_its_columns(tmp_path):
    frames = rattled()
    frames[0].set_momenta(np.ones((2, 3)))
    with pytest.warns(DataWarning, match="Hartree and Bohr"):
        Pool(frames).write(tmp_path / "input.data", format="n2p2")
    rows = [line.split() for line in (tmp_path / "input.data").read_text().splitlines()]
    table = np.array([row[1:4] + row[7:] for row in rows if row[0] == "atom"], dtype=float)
    np.testing.assert_allclose(table[:2, :3] * units.Bohr, frames[0].positions, atol=1e-9)
    np.testing.assert_allclose(table[:2, 3:] * units.Hartree / units.Bohr, frames[0].get_forces())
    system = dpdata.LabeledSystem(str(tmp_path / "input.data"), fmt="n2p2")
    energies = [atoms.get_potential_energy() for atoms in frames]
    np.testing.assert_allclose(system["energies"], energies, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "frames", "cause"),
    [
        ("a.xsf", [bulk("Cu"), bulk("Al")], "same atoms"),
        ("a.pdb", [bulk("Cu"), bulk("Al")], "same atoms"),
        ("a.lmp", [molecule("H2O")], "needs a cell"),
    ],
)
def test_what_a_format_cannot_hold_is_not_written(name, frames, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        Pool(frames).write(tmp_path / name)
