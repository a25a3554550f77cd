"""A VASP job computes the frame that was sent."""

import re
import warnings

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from tests.labelling.vasp_stand_in import Step, outcar_of, vasp_template, vasprun_of
from torchdpp import DataWarning, write_jobs
from torchdpp.structures.formats.vasp.input import incar_with, tags_of_incar
from torchdpp.structures.formats.vasp.outcar import OUTCAR
from torchdpp.structures.formats.vasp.template import VaspInputs
from torchdpp.structures.formats.vasp.vasprun import VASPRUN

pytestmark = pytest.mark.filterwarnings("error::torchdpp.DataWarning")


def pair(symbols="Cu2", moments=None, **info):
    atoms = Atoms(symbols, [(0, 0, 0), (1.5, 1.5, 1.5)], cell=[3, 3, 3], pbc=True, info=info)
    if moments is not None:
        atoms.new_array("initial_magmoms", np.array(moments, dtype=float))
    return atoms


def inputs_of(folder):
    return VaspInputs(folder, sorted(folder.iterdir()))


def incar_for(atoms, incar, tmp_path, example=None):
    template = vasp_template(tmp_path / "template", incar)
    if example is not None:
        ase.io.write(template / "POSCAR", example)
    (job,) = write_jobs(atoms, tmp_path / "jobs", template)
    return read_back((job / "INCAR").read_text())


def read_back(incar):
    """By a plainer reader than ours."""
    tags = {}
    for tag, text in re.findall(r"(\w+) *= *([^;(\n]*)", incar):
        values = []
        for word in text.split():
            count, _, value = word.rpartition("*")
            values += ["T" in value if value.strip(".").isalpha() else float(value)] * int(
                count or 1
            )
        tags[tag] = values if tag in ("MAGMOM", "LDAUU", "LDAUL") else values[0]
    return tags


def test_the_grammar_of_an_incar():
    text = (
        'SYSTEM = "a; ICHARG = 11\n NSW = 9"\n# ISPIN = 2; NELM = 1\nStart here\n'
        "\tencut=4.5D2 eV; LSORBIT = .FALSE. (Turn on SOC) ! ; NSW = 3\n"
        "MAGMOM = 2*1.5, \\ \n -.5 3 of them 7\nENCUT = 1\nPLUGINS {\n NSW = 4\n}\nLDAU=t"
    )
    tags = tags_of_incar(text)
    assert list(tags) == ["SYSTEM", "ENCUT", "LSORBIT", "MAGMOM", "PLUGINS/NSW", "LDAU"]
    assert tags.number("ENCUT") == 450 and tags.numbers("MAGMOM") == [1.5, 1.5, -0.5, 3]
    assert tags.is_on("LDAU") and not tags.is_on("LSORBIT")
    changed = incar_with(text, {"ENCUT": None, "MAGMOM": "1", "NSW": "0"})
    kept = {tag: value for tag, value in tags.items() if tag != "ENCUT"}
    assert tags_of_incar(changed) == kept | {"MAGMOM": "1", "NSW": "0"}


def test_a_list_after_a_byte_order_mark_follows_the_species(tmp_path):
    tags = incar_for(pair(), "\ufeffLDAUU = 0 6.2 0\r\nLDAUL = -1 2 -1\r\nLDAU = T", tmp_path)
    assert (tags["LDAUU"], tags["LDAUL"]) == ([6.2], [2])


@pytest.mark.parametrize(
    ("atoms", "incar", "expected"),
    [
        (
            pair(multiplicity=1, charge=0),
            "ISPIN = 2\nNUPDOWN = 2\nNELECT = 23",
            {"ISPIN": 2, "NUPDOWN": 0, "NELECT": 22},
        ),
        (pair(), "ISPIN = 2; NUPDOWN = 2; NELECT = 24", {"ISPIN": 2, "NUPDOWN": 2, "NELECT": 24}),
        (pair(multiplicity=1, charge=0), "NSW = 0   (Max ionic steps)", {"NSW": 0}),
        (pair(multiplicity=2, charge=-1), "ISPIN = 1", {"ISPIN": 2, "NUPDOWN": 1, "NELECT": 23}),
        (pair(moments=[0, 0]), "ISPIN = 2\nMAGMOM = 2*5.0", {"ISPIN": 2, "MAGMOM": [0, 0]}),
        (pair(moments=[0, 0]), "NSW = 0", {"NSW": 0}),
        (pair(), "LHFCALC = T", {"LHFCALC": True, "ISIF": 2}),
        (pair(), "LHFCALC = T; ISIF = 0", {"LHFCALC": True, "ISIF": 0}),
        (pair("AuNi", moments=[1, -2]), "", {"ISPIN": 2, "MAGMOM": [-2, 1]}),
        (
            pair(moments=[2.2, -2.2]),
            "LSORBIT = .TRUE.\nISPIN = 2",
            {"LSORBIT": True, "MAGMOM": [0, 0, 2.2, 0, 0, -2.2]},
        ),
        (
            pair(moments=[[1, 0, 0], [0, 2, 0]]),
            "",
            {"LNONCOLLINEAR": True, "MAGMOM": [1, 0, 0, 0, 2, 0]},
        ),
        (
            pair(),
            "LSORBIT = T\nMAGMOM = 0 1 2  0 1 2  0 1 2",
            {"LSORBIT": True, "MAGMOM": [0, 1, 2, 0, 1, 2]},
        ),
        (
            pair(),
            "ISPIN = 2\nMAGMOM = 4*2.0\nLSORBIT = .FALSE.   (Activate SOC)",
            {"ISPIN": 2, "MAGMOM": [2, 2], "LSORBIT": False},
        ),
    ],
)
def test_the_frame_decides_its_state(atoms, incar, expected, tmp_path):
    assert incar_for(atoms, incar, tmp_path) == expected


def test_moments_are_given_in_the_axes_of_saxis(tmp_path):
    atoms = pair(moments=[[3, 0, 0], [0, 1, 2]])
    tags = incar_for(atoms, "LSORBIT = T\nSAXIS = 1 0 0", tmp_path)
    assert tags["MAGMOM"] == [0, 0, 3, -2, 1, 0]


def test_the_templates_vectors_go_to_each_element(tmp_path):
    incar = "LNONCOLLINEAR = T\nMAGMOM = 0 0 1  2 0 0"
    tags = incar_for(pair("CuNi").repeat((2, 1, 1)), incar, tmp_path, pair("CuNi"))
    assert tags["MAGMOM"] == [2, 0, 0] * 2 + [0, 0, 1] * 2


@pytest.mark.parametrize(
    "setting",
    ["ICHARG = 11", "ALGO = G0W0", "NELM = 1", "IMAGES = 3", "ML_LMLFF = T", "METAGGA = MBJ"],
)
def test_a_template_that_cannot_give_a_label_is_refused(setting, tmp_path):
    with pytest.raises(ValueError, match=f"cannot give a label.*{setting.split()[0]}"):
        incar_for(pair(), f"ENCUT = 300; {setting.lower()} words", tmp_path)
    assert not (tmp_path / "jobs").exists()


@pytest.mark.parametrize("incar", ["IBRION = 6; NSW = 1", "NSW = 5", "LEPSILON = T", "ISIF = 1"])
def test_settings_that_cost_time_or_the_stress_are_named(incar, tmp_path):
    with pytest.warns(DataWarning, match=incar.split()[0]):
        incar_for(pair(), incar, tmp_path)


def test_jobs_that_would_differ_in_cutoff_are_warned_of(tmp_path):
    template = vasp_template(tmp_path / "template", "", elements=("Cu", "Ni"))
    text = (template / "POTCAR").read_text().replace("POMASS", "ENMAX = {}; POMASS")
    (template / "POTCAR").write_text(text.format(295.4, 269.5))
    with pytest.warns(DataWarning, match="no ENCUT.*269.5 to 295.4"):
        write_jobs([pair(), bulk("Ni")], tmp_path / "jobs", template)


def test_a_mesh_replaces_the_templates_k_points(tmp_path):
    template = vasp_template(tmp_path / "template", "KSPACING = 0.5; NBANDS = 12\nNGX = 24\n")
    assert inputs_of(template).sized_settings(False) == (["NGX"], ["NBANDS"])
    (template / "KPOINTS").write_text("\n0 ! automatic\n monkhorst\n12 12 12\n")
    mesh, grid = inputs_of(template).sized_settings(False).by_lengths
    assert "KPOINTS" in mesh and grid == "NGX"
    assert inputs_of(template).sized_settings(True).by_lengths == ["NGX"]
    (template / "KPOINTS").write_text("path\n10\nLine-mode\nrec\n0 0 0\n0.5 0 0\n")
    with pytest.raises(ValueError, match="line mode"):
        write_jobs(pair(), tmp_path / "jobs", template)
    files = inputs_of(template).files(pair(), "job", (4, 3, 1))
    assert files["KPOINTS"].splitlines()[1:] == ["0", "Gamma", "4 3 1", "0 0 0"]
    assert read_back(files["INCAR"]) == {"NBANDS": 12, "NGX": 24}


def test_only_jobs_without_any_k_points_are_warned_of(tmp_path):
    template = vasp_template(tmp_path / "template")
    (template / "KPOINTS").unlink()
    inputs = inputs_of(template)
    inputs.check([pair()])
    inputs.files(pair(), "job", (2, 2, 2))
    with warnings.catch_warnings(record=True, action="always") as caught:
        write_jobs([pair(), bulk("Ni")], tmp_path / "jobs", template)
    assert sum("no KPOINTS" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(("kind", "write"), [(OUTCAR, outcar_of), (VASPRUN, vasprun_of)])
def test_a_job_that_ran_as_sent_echoes_its_settings(kind, write, tmp_path):
    incar = "ENCUT = 450\nLHFCALC = .TRUE.; HFSCREEN = 0.2\nLDAU = T; LDAUU = 6 4 0"
    sent = inputs_of(vasp_template(tmp_path / "template", incar))
    sent = sent.settings(pair(charge=1, multiplicity=2))
    echo = {"ENCUT": 450.0, "LHFCALC": "T", "AEXX": 0.25, "HFSCREEN": 0.2, "LDAU": "T"}
    echo |= {"LDAUU": 4.0, "NELECT": 21.0, "ISPIN": 2, "NUPDOWN": 1.0}
    (tmp_path / "output").write_text(write(echo, [Step(-7.0)]))
    ran = kind.report(tmp_path / "output").settings
    assert (sent.charge, sent.spin, sent.multiplicity) == (1, "collinear", 2)
    assert (ran.charge, ran.spin, ran.multiplicity) == (1, "collinear", 2)
    shared = sent.theory.keys() & ran.theory.keys()
    assert {"functional", "hybrid functional", "cutoff", "Hubbard U of Cu"} <= shared
    assert all(sent.theory[name] == ran.theory[name] for name in shared)
