"""What a CP2K job is given. experiments/cluster/cp2k_kinds.py runs such jobs for real."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111

from torchdpp import write_jobs
from torchdpp.structures.formats.cp2k.input import read_cp2k_input, structure_in_input
from torchdpp.structures.formats.cp2k.sections import read_sections
from torchdpp.structures.formats.cp2k.template import Cp2kInputs
from torchdpp.warning_classes import DataWarning

KINDS = "".join(f"&KIND {e}; BASIS_SET MINE; POTENTIAL MINE; &END;" for e in ("H", "O", "N", "Cu"))
NICKEL = "&KIND {}; BASIS_SET MINE; POTENTIAL MINE; {}; &END;"
ALL_KINDS = KINDS + NICKEL.format("Ni", "")
SMEAR = "&SCF; ADDED_MOS 10; &SMEAR; METHOD FERMI_DIRAC; &END; &END"
ISOLATED = {"dft": "&POISSON; PERIODIC NONE; PSOLVER MT; &END", "cell": "ABC 9 9 9; PERIODIC NONE"}


def template(top="", forces="", dft="", cell="ABC 12 12 12", kinds=ALL_KINDS):
    text = (
        f"{top}; &FORCE_EVAL; {forces}; &DFT; BASIS_SET_FILE_NAME data; POTENTIAL_FILE_NAME data;"
        f"{dft}; &END DFT; &SUBSYS; &CELL; {cell}; &END; {kinds}; &END; &END FORCE_EVAL"
    )
    Path("template").mkdir(exist_ok=True)
    Path("template/in.inp").write_text(text.replace(";", "\n"))
    Path("template/data").write_text("".join(f"{e} MINE\n" for e in ("H", "O", "N", "Cu", "Ni")))
    return "template"


def job_for(atoms, kspacing=None, **parts):
    (job,) = write_jobs(atoms, "jobs", template(**parts), kspacing=kspacing)
    return read_cp2k_input(job / "in.inp")


def oxygen(**info):
    return Atoms("O2", [(6, 6, 6), (6, 6, 7.22)], cell=[12, 12, 13.22], pbc=True, info=info)


def nickel_oxide(moments):
    atoms = bulk("NiO", "rocksalt", a=4.17) * (2, 1, 1)
    atoms.set_initial_magnetic_moments(moments)
    return atoms


def test_the_preprocessor_runs_in_order():
    Path("part.inc").write_text("@SET WIDTH 2*5\nB 0 ${WIDTH} 0\n")
    Path("in.inp").write_text(
        "\ufeff@set width 3\n@SET BIG 0\n&force_eval ! &END\n&subsys\n&cell\n"
        "A [bohr] $WIDTH \\\n 0 0 # a comment\n@include 'part.inc'\n"
        "@IF ${BIG}\nC 0 0 99\n@SET WIDTH 99\n@ENDIF\n"
        "@IF ( ${KIND-thin} == thin )\nC [nm] 0,0,1/2\n@ENDIF\n"
        "@IF ${WIDTH} /= 2*5\nPERIODIC NONE\n@ENDIF\n&end cell\n"
        "&coord\nscaled\nX1 0.5 1/4 1.0d-1\n&end\n&kind X1\nelement_symbol F\n&end\n&end\n&end\n"
    )
    atoms = structure_in_input(Path("in.inp"))
    np.testing.assert_allclose(atoms.cell, np.diag([3 * units.Bohr, 10, 5]))
    np.testing.assert_allclose(atoms.get_scaled_positions(), [[0.5, 0.25, 0.1]])
    assert atoms.pbc.all() and atoms.symbols[0] == "F"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("&A\n&B\n&END A\n&END", "&B has no &END before line 3"),
        ("&END", "closes no section"),
        ("@IF 1\n", "no @ENDIF"),
        ("@IF ${X}\n@ENDIF", "needs ..X"),
        ("@INCLUDE in.inp", "includes itself"),
        ("@SET A 123456789\n" + "@SET A $A$A$A$A\n" * 20, "too much text"),
    ],
)
def test_a_broken_input_is_named(text, message):
    Path("in.inp").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_sections(Path("in.inp"))


def test_a_branch_that_is_off_does_not_count():
    top = "@SET MD 0; &GLOBAL; @IF $MD; RUN_TYPE MD; @ENDIF; IOLEVEL SILENT; &END"
    job = job_for(bulk("Cu"), top=top, dft="@IF $MD; &EFIELD; &END; @ENDIF")
    assert job.run_type == "ENERGY_FORCE" and not job.dft.all("EFIELD")
    assert job.root.at("GLOBAL").values("PRINT_LEVEL") == [["LOW"]]


def test_a_file_outside_the_template_is_not_copied_into_jobs():
    Path("private").write_text("SECRET")
    with pytest.warns(DataWarning, match="not in the template"):
        job = job_for(bulk("Cu"), dft="@INCLUDE ../private")
    assert job is not None and "SECRET" not in next(Path("jobs").glob("*/in.inp")).read_text()


def test_a_crystal_is_periodic_whatever_the_template_says():
    job = job_for(bulk("Cu"), **ISOLATED)
    assert job.box.pbc == (True, True, True)
    assert job.dft.at("POISSON").rows == [["PERIODIC", "XYZ"], ["POISSON_SOLVER", "PERIODIC"]]
    assert job.root.at("FORCE_EVAL").value("STRESS_TENSOR") == "ANALYTICAL"


def test_a_slab_gets_a_solver_and_the_vacuum_that_it_needs():
    slab = fcc111("Cu", (1, 1, 4), vacuum=3)
    mesh = "&KPOINTS; SCHEME MONKHORST-PACK 4 4 4; &END; SURF_DIP"
    job = job_for(slab, forces="STRESS_TENSOR ANALYTICAL", dft=mesh)
    assert job.box.pbc == (True, True, False) and job.dft.at("POISSON").value("PERIODIC") == "XY"
    np.testing.assert_allclose(job.box.cell[:2], slab.cell[:2], atol=1e-10)
    assert job.box.cell[2, 2] > 2 * np.ptp(slab.positions[:, 2]) + 6
    assert job.dft.at("KPOINTS").value("SCHEME") == "MONKHORST-PACK 4 4 1"
    assert not re.search("STRESS|SURF_DIP", " ".join(job.root.lines()))


@pytest.mark.parametrize(
    ("info", "dft", "wanted"),
    [
        ({"charge": 0, "multiplicity": 1}, "LSD; MULTIP 3; CHARGE 2", (0, "collinear", 1)),
        ({"multiplicity": 3}, "UKS F", (0, "collinear", 3)),
        ({"multiplicity": 3}, SMEAR, (0, "collinear", 3)),
        ({"multiplicity": 1}, SMEAR, (0, "none", 1)),
        ({"charge": -1}, "", (-1, "collinear", None)),
        ({}, "CHARGE 2; ROKS; MULTIP 3", (2, "collinear", 3)),
    ],
)
def test_the_frame_decides_charge_and_spin(info, dft, wanted):
    job = job_for(oxygen(**info), dft=dft)
    settings = Cp2kInputs(Path("template/in.inp")).settings(oxygen(**info))
    assert (settings.charge, settings.spin, settings.multiplicity) == wanted
    assert job.dft.values("MULTIPLICITY") == ([[str(wanted[2])]] if wanted[2] else [])
    assert job.dft.number("CHARGE", 0) == wanted[0]


@pytest.mark.parametrize(
    ("moments", "wanted", "multiplicity"),
    [
        ([2, 0, -2, 0], [2, 0, -2, 0], 1),
        ([-2, 0, -1.9, 0], [2, 0, 1.9, 0], 5),
        ([0, 0, 0, 0], [0, 0, 0, 0], 1),
        (np.outer([2, 0, 1, -1], [0.6, 0, 0.8]), [2, 0, 1, -1], 3),
    ],
)
def test_each_atom_gets_its_moment(moments, wanted, multiplicity):
    up, down = (NICKEL.format(name, f"MAGNETIZATION {m}") for name, m in (("Ni1", 1), ("Ni2", -1)))
    atoms = nickel_oxide(moments)
    job = job_for(atoms, kinds=KINDS + up + down, dft="MULTIPLICITY 7")
    kinds = {kind.parameter: kind for kind in job.subsystem.all("KIND")}
    names = [row[0] for row in job.subsystem.at("COORD").rows]
    assert [kinds[name].number("MAGNETIZATION", 0) for name in names] == wanted
    assert [kinds[name].value("ELEMENT").capitalize() for name in names] == list(atoms.symbols)
    assert job.dft.number("MULTIPLICITY", 0) == multiplicity
    assert job.dft.is_true("UKS") == any(wanted)


def test_the_mesh_holds_gamma():
    atoms = Atoms("Cu2", [(0, 0, 0), (1, 1, 2)], cell=[2.5, 3.5, 7], pbc=True)
    job = job_for(atoms, 0.7, dft="&KPOINTS; SCHEME GENERAL; KPOINT 0 0 0 1; &END")
    name, *numbers = job.dft.at("KPOINTS").words("SCHEME")
    assert (name, numbers[:3]) == ("MACDONALD", ["4", "3", "2"])
    assert not job.dft.at("KPOINTS").values("KPOINT")
    for count, shift in zip(map(int, numbers[:3]), map(float, numbers[3:]), strict=True):
        points = (2 * np.arange(1, count + 1) - count - 1) / (2 * count) + shift
        assert abs(points).min() < 1e-12


def test_a_large_cell_needs_no_kpoints_and_so_may_use_ot():
    assert not job_for(oxygen(), 1.0, dft="&SCF; &OT; &END; &END").dft.all("KPOINTS")


def test_the_exchange_of_a_molecule_does_not_suit_a_crystal():
    with pytest.warns(DataWarning, match="TRUNCATED"):
        job_for(oxygen(), dft="&XC; &HF; FRACTION 0.25; &END; &END")


def test_constraints_do_not_reach_a_single_point():
    job = job_for(oxygen(), top="&MOTION; &CONSTRAINT; &FIXED_ATOMS; LIST 1; &END; &END; &END")
    assert not job.root.all("MOTION")


def test_what_suits_one_size_only():
    template(dft=f"{SMEAR}; &KPOINTS; SCHEME MONKHORST-PACK 2 2 2; &END")
    inputs = Cp2kInputs(Path("template/in.inp"))
    assert inputs.sized_settings(False) == (["mesh of k-points"], ["ADDED_MOS"])
    assert inputs.sized_settings(True) == ([], ["ADDED_MOS"])


@pytest.mark.parametrize(
    ("atoms", "parts", "message"),
    [
        (oxygen(), {"dft": "&PERIODIC_EFIELD; &END"}, "&PERIODIC_EFIELD adds an outside field"),
        (oxygen(), {"dft": "&EXCITED_STATES T; &END"}, "excited state"),
        (oxygen(), {"dft": "&QS; &CDFT; &END; &END"}, "&CDFT"),
        (oxygen(), {"dft": "&SCF; MAX_SCF 0; &END"}, "MAX_SCF 0"),
        (oxygen(), {"dft": "&SCF; &SMEAR; WINDOW_SIZE [eV] 0.1; &END; &END"}, "ENERGY_WINDOW"),
        (oxygen(), {"dft": "&XC; &WF_CORRELATION; &MP2; &END; &END; &END"}, "no forces"),
        (oxygen(), {"forces": "METHOD QMMM"}, "METHOD QMMM"),
        (oxygen(), {"forces": "&RESCALE_FORCES; &END"}, "not the gradient"),
        (oxygen(), {"top": "&GLOBAL; RUN_TYPE BSSE; &END"}, "RUN_TYPE BSSE"),
        (oxygen(multiplicity=2), {}, "frame's multiplicity of 2 is impossible"),
        (oxygen(charge=1), {"dft": "UKS; MULTIP 3"}, "template's multiplicity of 3"),
        (bulk("Ni"), {"kinds": NICKEL.format("Ni", "GHOST")}, "GHOST"),
        (bulk("Cu"), {"kinds": NICKEL.format("Cu1", "") + NICKEL.format("Cu2", "")}, "several"),
        (nickel_oxide(np.eye(4, 3)), {}, "not collinear"),
        (bulk("Cu"), {"dft": "&SCF; &OT; &END; &END", "kspacing": 0.5}, "none with &OT"),
        (
            bulk("Cu"),
            {"dft": "&XC; &XC_FUNCTIONAL PBE0; &END; &END", "kspacing": 0.5},
            "exact exchange",
        ),
    ],
    ids=itertools.count(),
)
def test_a_job_that_could_give_no_label_is_refused(atoms, parts, message):
    with pytest.raises(ValueError, match=message):
        job_for(atoms, **parts)
    assert not Path("jobs").exists()
