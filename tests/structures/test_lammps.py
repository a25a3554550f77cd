"""LAMMPS's files, in the forms that LAMMPS and other writers give them."""

import numpy as np
import pytest

from torchdpp import read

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
