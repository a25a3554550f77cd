"""The inputs that are written are read back by ASE's readers."""

import os
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.io.espresso import read_fortran_namelist

from tests.labelling.vasp_stand_in import potcar, vasp_template
from torchdpp import DataWarning, Pool, write_jobs
from torchdpp.cli.main import main

PW_IN = """&control
  pseudo_dir = './pseudo/', outdir='/scratch/all' ! a / and a & in a comment
/
&system ibrav=1, celldm(1)=7.0, nat=1, ntyp=3, ecutwfc=30
  nspin=2, starting_magnetization(1)=0.7, starting_magnetization( 3 ) = 0.3
/
&electrons
/
ATOMIC_SPECIES
Ni 58.7 Ni.UPF
Cu 63.5 Cu.UPF
Au 197.0 Au.UPF
ATOMIC_POSITIONS crystal
Ni 0 0 0
K_POINTS automatic
3 3 3 0 0 0
HUBBARD ortho-atomic
U Ni-3d 5.0
U Cu-3d 4.0
"""
CP2K_IN = """@SET BASIS MINE
&GLOBAL
  RUN_TYPE ENERGY
&END
&FORCE_EVAL
  &DFT
    BASIS_SET_FILE_NAME basis
    POTENTIAL_FILE_NAME basis
  &END DFT
  &SUBSYS
    &CELL
      ABC 12 12 12
      PERIODIC NONE
    &END CELL
    &TOPOLOGY
      COORD_FILE_NAME old.xyz
    &END TOPOLOGY
    @INCLUDE 'kinds.inc'
  &END SUBSYS
&END FORCE_EVAL
"""


def alloy(symbols="AuCuAuCu", **info):
    atoms = bulk("Cu", a=3.9, cubic=True)
    atoms.symbols, atoms.info = symbols, info
    atoms.rattle(0.05, seed=1)
    return atoms


def template_of(files):
    for name, text in files.items():
        Path("template", name).parent.mkdir(parents=True, exist_ok=True)
        Path("template", name).write_text(text)
    return "template"


def espresso_template(text=PW_IN):
    return template_of({"pw.in": text} | {f"pseudo/{e}.UPF": e for e in ("Ni", "Cu", "Au")})


def cp2k_template(text=CP2K_IN):
    kinds = "".join(f"&KIND {e}\nBASIS_SET ${{BASIS}}\nPOTENTIAL MINE\n&END\n" for e in "HOC")
    return template_of({"in.inp": text, "kinds.inc": kinds, "basis": "H MINE\nO OTHER MINE\n"})


def tags_of(job):
    statements = re.findall(r"(\w+) *= *([^;!\n]*)", (job / "INCAR").read_text())
    return {tag: value.strip() for tag, value in statements}


def test_poscar_potcar_and_incar_share_one_order():
    template = vasp_template(Path("t"), "LDAUU = 6 4 0 ! Ni Cu Au\nISPIN = 2; MAGMOM = 8*0.5\n")
    hostile = alloy(config_type="../$(touch x)\nISPIN = 1")
    first, second = write_jobs([hostile, bulk("Ni")], "jobs", template)
    assert [path.name for path in (first, second)] == ["0-frame-0", "1-frame-1"]
    written = ase.io.read(first / "POSCAR")
    assert list(written.symbols) == ["Cu", "Cu", "Au", "Au"]
    np.testing.assert_allclose(written.positions, hostile.positions[[1, 3, 0, 2]], atol=1e-10)
    assert (first / "POTCAR").read_text() == potcar("Cu", "Au")
    assert tags_of(first) == {"LDAUU": "4 0", "ISPIN": "2", "MAGMOM": "4*0.5"}
    assert tags_of(second)["LDAUU"] == "6" and os.access(second / "job.sh", os.X_OK)
    assert not any("touch" in path.read_text() for path in first.iterdir())


def test_vasp_gets_the_frames_moments_charge_and_a_right_handed_cell():
    atoms = alloy(charge=1)
    atoms.set_initial_magnetic_moments([1, 2, 3, 4])
    atoms.cell = atoms.cell[[1, 0, 2]]
    (job,) = write_jobs(atoms, "jobs", vasp_template(Path("t")))
    assert (tags_of(job)["MAGMOM"], tags_of(job)["NELECT"]) == ("2 4 1 3", "43")
    assert np.linalg.det(ase.io.read(job / "POSCAR").cell) == pytest.approx(3.9**3)


def test_separate_potcars_are_joined_and_old_results_stay_behind():
    files = {"INCAR": "KSPACING = 0.2", "OUTCAR": "old", "WAVECAR": "old"}
    template = template_of(files | {"POTCAR.Cu": potcar("Cu"), "Au_pv/POTCAR": potcar("Au")})
    with pytest.warns(DataWarning, match="not copied: OUTCAR, WAVECAR"):
        (job,) = write_jobs(alloy(), "jobs", template)
    assert sorted(path.name for path in job.iterdir()) == ["INCAR", "POSCAR", "POTCAR"]
    order = dict.fromkeys(ase.io.read(job / "POSCAR").symbols)
    assert (job / "POTCAR").read_text() == potcar(*order)


def test_espresso_gets_the_structure_and_renumbered_species():
    (job,) = write_jobs(alloy(charge=-1), "jobs", espresso_template())
    written = ase.io.read(job / "pw.in", format="espresso-in")
    assert list(written.symbols) == list(alloy().symbols)
    np.testing.assert_allclose(written.positions, alloy().positions, atol=1e-10)
    np.testing.assert_allclose(written.cell, alloy().cell, atol=1e-10)
    with (job / "pw.in").open() as file:
        settings, cards = read_fortran_namelist(file)
    fixed = {"ibrav": 0, "nat": 4, "ntyp": 2, "ecutwfc": 30, "nspin": 2, "tot_charge": -1}
    assert dict(settings["system"]) == fixed | {"starting_magnetization(2)": 0.3}
    assert settings["control"]["tprnfor"] and settings["control"]["prefix"] == job.name
    assert cards[-4:] == [
        "K_POINTS automatic",
        "3 3 3 0 0 0",
        "HUBBARD ortho-atomic",
        "U Cu-3d 4.0",
    ]
    assert sorted(path.name for path in (job / "pseudo").iterdir()) == ["Au.UPF", "Cu.UPF"]


def test_cp2k_puts_a_molecule_in_the_templates_cell():
    radical = molecule("OH", magmoms=None)
    radical.info["multiplicity"] = 2
    del radical.arrays["initial_magmoms"]
    (job,) = write_jobs(radical, "jobs", cp2k_template())
    text = " ".join((job / "in.inp").read_text().split())
    for wanted in ("RUN_TYPE ENERGY_FORCE", "&FORCES ON", "MULTIPLICITY 2 UKS", "PERIODIC NONE"):
        assert wanted in text
    assert "old.xyz" not in text and "A 12.0000" in text and "ABC" not in text
    positions = np.array(re.search("&COORD (.*?) &END", text)[1].split()).reshape(2, 4)[:, 1:]
    np.testing.assert_allclose(positions.astype(float).mean(axis=0), 6)


def test_any_other_code_gets_its_format():
    (job,) = write_jobs(alloy(), "jobs", template_of({"control.in": "xc pbe"}), format="aims")
    assert sorted(path.name for path in job.iterdir()) == ["control.in", "geometry.in"]


def vasp(incar="", **options):
    return lambda: vasp_template(Path("template"), incar, **options)


@pytest.mark.parametrize(
    ("make", "frames", "message"),
    [
        (vasp(elements=["Cu"]), [alloy()], "no POTCAR for Au"),
        (vasp(elements=["Cu", "Au", "Cu"]), [alloy()], "second POTCAR for Cu"),
        (vasp("LDAUU = 4 0"), [alloy()], "LDAUU .* one value for each species"),
        (vasp("MAGMOM = 1 -1"), [alloy()], "MAGMOM"),
        (vasp("NELECT = 44"), [alloy(), bulk("Cu")], "NELECT"),
        (vasp(), [alloy(), Atoms("Cu2", [(0, 0, 0), (2, 0, 0)])], "frame 1.* no cell"),
        (vasp(), [alloy(charge="1; ISPIN=2")], "not a whole number"),
        (lambda: template_of({"INCAR": ""}), [alloy()], "has no POTCAR"),
        (lambda: template_of({"job.sh": ""}), [alloy()], "no INCAR"),
        (lambda: template_of({"INCAR": "", "pw.in": PW_IN}), [alloy()], "several inputs"),
        (lambda: "absent", [alloy()], "not a folder"),
        (espresso_template, [bulk("Al")], "no pseudopotential for Al"),
        (lambda: espresso_template(PW_IN.replace("Au.UPF", "x")), [alloy()], "Au.* does not exist"),
        (lambda: espresso_template(PW_IN.replace("Cu 63", "Ni2 63")), [alloy()], "both Ni"),
        (espresso_template, [Atoms("Cu2", [(0, 0, 0), (2, 0, 0)])], "vacuum"),
        (cp2k_template, [molecule("NH3")], "no &KIND for N"),
        (cp2k_template, [molecule("CH4")], "no MINE for C"),
        (lambda: cp2k_template(CP2K_IN + "&MOTION"), [molecule("H2")], "&MOTION has no &END"),
    ],
)
def test_what_a_code_needs_is_checked_before_selecting(make, frames, message, capsys, monkeypatch):
    monkeypatch.setattr("torchdpp.PreparedPool", None, raising=False)
    Pool(frames).write("pool.xyz")
    assert main(["select", "pool.xyz", "-k", "1", "-o", "jobs/", "--template", str(make())]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not list(Path().glob("jobs*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o out.xyz", "slash"),
        ("-o template/jobs/", "inside the template"),
        ("-o jobs/ --format aims", "is for VASP"),
    ],
)
def test_outputs_that_do_not_suit_a_template(options, message, capsys):
    Pool([alloy()]).write("pool.xyz")
    assert main(f"select pool.xyz -k 1 --template {vasp()()} {options}".split()) == 2
    assert message in capsys.readouterr().err


def test_initial_charges_do_not_charge_a_job_in_silence():
    atoms = alloy()
    atoms.set_initial_charges([1, 0, 0, 0])
    with pytest.warns(DataWarning, match="do not sum to zero"):
        (job,) = write_jobs(atoms, "jobs", espresso_template())
    assert not any("tot_charge" in path.read_text() for path in job.iterdir() if path.is_file())
