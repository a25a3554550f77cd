"""LAMMPS's files, in the forms that LAMMPS and other writers give them."""

from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk

from torchdpp import DataWarning, Pool, read

POSITIONS = [[0.5, 0.5, 0.5], [2.25, 2.25, 2.25]]


def data(masses, atoms, style="", labels=""):
    lines = [
        f"{start} {x:.4f} {y:.4f} {z:.4f}"
        for start, (x, y, z) in zip(atoms, POSITIONS, strict=True)
    ]
    return (
        "title\n\n2 atoms\n2 atom types\n\n0 4 xlo xhi\n0 4 ylo yhi\n0 4 zlo zhi\n\n"
        f"{labels}Masses\n\n{masses}\n\nAtoms{style}\n\n" + "\n".join(lines) + "\n"
    )


def dump(columns, atoms):
    lines = [f"{start} {x} {y} {z}\n" for start, (x, y, z) in zip(atoms, POSITIONS, strict=True)]
    return (
        "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 4\n0 4\n0 4\n"
        f"ITEM: ATOMS {columns} x y z\n" + "".join(lines)
    )


LABELS = "Atom Type Labels\n\n1 Cu\n2 Bi\n\n"
CUBI = {
    "a rounded mass": data("1 63.546\n2 209", ["1 1", "2 2"]),
    "charges": data("1 63.546\n2 208.98", ["1 1 0.5", "2 2 -0.5"]),
    "charges of zero": data("1 63.546\n2 208.98", ["1 1 0", "2 2 0"]),
    "molecules": data("1 63.546\n2 208.98", ["1 2 1", "2 1 2"]),
    "a remark for a style": data("1 63.546\n2 208.98", ["1 1", "2 2"], " # id type x y z"),
    "names beside dummy masses": data("1 1.0 # Cu\n2 1.0 # Bi", ["1 1", "2 2"]),
    "labels throughout": data("Cu 63.546\nBi 208.98", ["1 Cu", "2 Bi"], " # atomic", LABELS),
    "a dump's masses": dump("id type mass", ["1 1 63.546", "2 2 209"]),
    "labels that are no elements": dump("id type mass", ["1 host 63.546", "2 guest 208.98"]),
}


@pytest.mark.parametrize("case", CUBI)
@pytest.mark.parametrize("type_map", [None, ["Cu", "Bi"]])
def test_elements_and_atom_styles(case, type_map, tmp_path):
    (tmp_path / "a").write_text(CUBI[case])
    (atoms,) = read(tmp_path / "a", type_map=type_map)
    assert list(atoms.symbols) == ["Cu", "Bi"]
    np.testing.assert_allclose(atoms.positions, POSITIONS)


@pytest.mark.parametrize(
    ("masses", "elements"), [("1 56\n2 6.9", ["Fe", "Li"]), ("1 1.0\n2 16.0", ["H", "O"])]
)
def test_rounded_masses(masses, elements, tmp_path):
    (tmp_path / "a").write_text(data(masses, ["1 1", "2 2"]))
    assert list(read(tmp_path / "a")[0].symbols) == elements


@pytest.mark.parametrize(("before", "after"), [("# my run\n", ""), ("", "ITEM: TIMESTEP\n\0\0\0")])
def test_stray_text_does_not_give_a_dump_an_energy(before, after, tmp_path):
    text = dump("element fx fy fz", ["Cu 1 0 0", "Bi -1 0 0"])
    (tmp_path / "a").write_text(before + text + after)
    (atoms,) = read(tmp_path / "a", skip_invalid=True, units="metal")
    assert set(atoms.calc.results) == {"forces"}


def test_a_mass_that_fits_two_elements_is_left_to_the_type_map(tmp_path):
    (tmp_path / "a").write_text(data("1 40\n2 16", ["1 1", "2 2"]))
    assert read(tmp_path / "a", type_map=["Ca", "O"]).elements == ["O", "Ca"]
    with pytest.raises(ValueError, match="--type-map") as error:
        read(tmp_path / "a")
    assert "Mend" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (dump("id element mass", ["1 C 63.546", "2 C 63.546"]), "has Cu.*Trust the masses"),
        (dump("index", ["1", "2"]).replace("ATOMS", "ENTRIES"), "dump local"),
        (CUBI["charges"][:-4], "cut short"),
        (CUBI["charges"][:-30], "cut short"),
        (data("1 63.546\n2 209", ["1 1", "2 2"], " # spin"), "atom style spin"),
    ],
)
def test_refusals(text, cause, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "a")


# One of each of a style's units in SI: length, time, mass and charge, from LAMMPS's manual.
AMU, E = 1.66053907e-27, 1.602176634e-19
STYLES = {
    "metal": (1e-10, 1e-12, AMU, E),
    "real": (1e-10, 1e-15, AMU, E),
    "electron": (5.29177211e-11, 1e-15, AMU, E),
    "si": (1, 1, 1, 1),
    "cgs": (1e-2, 1, 1e-3, 3.33564095e-10),
    "micro": (1e-6, 1e-6, 1e-15, 1e-12),
    "nano": (1e-9, 1e-9, 1e-21, E),
}


@pytest.mark.parametrize("style", STYLES)
def test_each_unit_style_gives_the_same_moving_ion(tmp_path, style):
    length, time, mass, charge = STYLES[style]
    box, x, speed = 4e-10 / length, 1e-10 / length, 500 * time / length  # 500 m/s
    copper, q = 63.546 * AMU / mass, 2 * E / charge
    (tmp_path / "a.dump").write_text(
        f"ITEM: UNITS\n{style}\nITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\n"
        + "ITEM: BOX BOUNDS pp pp pp\n"
        + f"0 {box}\n" * 3
        + f"ITEM: ATOMS id type mass q x y z vx vy vz\n1 1 {copper} {q} {x} 0 0 {speed} 0 0\n"
    )
    (tmp_path / "a.lmp").write_text(
        f"LAMMPS data file, units = {style}\n\n1 atoms\n1 atom types\n\n"
        + "".join(f"0 {box} {axis}lo {axis}hi\n" for axis in "xyz")
        + f"\nMasses\n\n1 {copper}\n\nAtoms # charge\n\n1 1 {q} {x} 0 0\n"
        + f"\nVelocities\n\n1 {speed} 0 0\n"
    )
    for atoms in read([tmp_path / "a.dump", tmp_path / "a.lmp"]):
        assert atoms.symbols == "Cu" and atoms.positions[0, 0] == pytest.approx(1)
        assert atoms.get_velocities()[0, 0] * units.fs == pytest.approx(0.005, rel=1e-5)
        assert atoms.get_masses()[0] == pytest.approx(63.546, rel=1e-5)
        assert atoms.get_initial_charges()[0] == pytest.approx(2, rel=1e-5)


def test_velocities_in_electron_units_are_how_far_lammps_moves_the_atoms():
    first, second = read(
        Path(__file__).parent / "reported/lammps-electron-velocity/el.dump", type_map="H"
    )
    moved = second.positions - first.positions  # in one step of 1 fs
    np.testing.assert_allclose(first.get_velocities() * units.fs, moved, atol=1e-9)


TWO_FRAMES = 2 * dump("id element", ["1 Cu", "2 Cu"])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("ITEM: TIMESTEP", "ITEM:\xa0TIMESTEP", "line 1 has a non-breaking space"),
        ("ITEM: ATOMS", "ITEM:\xa0ATOMS", "line 9 has a non-breaking space"),
        (" ", "\xa0", "line 1 has a non-breaking space"),
        ("2.25\n", "2.25\u200b\n", "line 11 has a zero width space"),
        ("ITEM:", "\x1b[01;31mITEM:\x1b[0m", "line 1 has a terminal's colour codes"),
        ("ITEM: TIMESTEP", "\x1b[1mITEM: TIMESTEP\x1b[0m", "line 1 has a terminal's colour codes"),
        ("2 Cu", "2 \x1b[31mCu\x1b[0m", "line 11 has a terminal's colour codes"),
    ],
)
@pytest.mark.parametrize("name", ["run.dump", "run.lammpstrj"])
def test_a_character_that_cannot_be_seen_is_named(tmp_path, name, old, new, cause):
    (tmp_path / name).write_text(TWO_FRAMES.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / name)


def test_a_non_breaking_space_between_numbers_does_no_harm(tmp_path):
    (tmp_path / "run.dump").write_text(TWO_FRAMES.replace("Cu ", "Cu\xa0"), encoding="utf-8")
    np.testing.assert_array_equal(read(tmp_path / "run.dump")[1].positions, POSITIONS)


@pytest.mark.filterwarnings("error::torchdpp.DataWarning")
def test_a_data_file_names_its_types_and_warns_unless_they_are_those_of_export(tmp_path):
    oxide, path = bulk("HfO", "rocksalt", a=4.5), tmp_path / "a.lmp"
    with pytest.warns(DataWarning, match="a.lmp.* 1 for Hf, 2 for O.*--type-map O Hf"):
        Pool([oxide]).write(path)
    assert path.read_text().startswith("The types of atoms are 1 for Hf, 2 for O.\n")
    assert read(path)[0].arrays["type"].tolist() == [1, 2]
    Pool([oxide]).write(tmp_path / "a.xyz")
    read(tmp_path / "a.xyz", type_map="O Hf").write(path)
    assert path.read_text().startswith("The types of atoms are 1 for O, 2 for Hf.\n")
    assert read(path)[0].arrays["type"].tolist() == [2, 1]
