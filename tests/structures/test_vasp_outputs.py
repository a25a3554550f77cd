"""Which of VASP's numbers are labels. Each run is written both as OUTCAR and as vasprun.xml."""

import json
import tracemalloc
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units

from tests.labelling.vasp_stand_in import Step, outcar_of, vasprun_of
from torchdpp import DataWarning, gather, read
from torchdpp.structures.formats.dft import Status
from torchdpp.structures.formats.vasp.outcar import OUTCAR
from torchdpp.structures.formats.vasp.vasprun import VASPRUN

REPORTED = Path(__file__).parent / "reported"
WRITERS = {"OUTCAR": outcar_of, "vasprun.xml": vasprun_of}
KINDS = {"OUTCAR": OUTCAR, "vasprun.xml": VASPRUN}
both_files = pytest.mark.parametrize("name", WRITERS)
STEPS = [Step(-7.5), Step(-7.25, shift=0.1)]


def written(folder, name, tags=None, steps=STEPS, **options):
    (folder / name).write_text(WRITERS[name](tags or {}, steps, **options))
    return folder / name


def assert_are(frames, steps):
    assert len(frames) == len(steps)
    for atoms, step in zip(frames, steps, strict=True):
        np.testing.assert_allclose(atoms.positions, step.positions, atol=1e-5)
        np.testing.assert_allclose(atoms.cell, step.cell, atol=1e-7)
        assert atoms.get_potential_energy() == pytest.approx(step.energy, abs=1e-6)
        np.testing.assert_allclose(atoms.get_forces(), step.forces, atol=1e-6)
        stress = atoms.get_stress(voigt=False)
        np.testing.assert_allclose(stress, -0.1 * units.GPa * step.kilobars, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*was run with smearing")
@pytest.mark.parametrize(
    ("case", "energies"),
    [
        ("vasp-hot-electrons", [-7.43, -7.52]),
        ("vasp-old-outcar", [-7.25]),
        ("vasp-response-steps", [-7.25]),
    ],
)
def test_the_reported_runs_give_their_free_energies(case, energies):
    frames = gather(REPORTED / case / "run").frames
    assert [atoms.get_potential_energy() for atoms in frames] == pytest.approx(energies)
    np.testing.assert_allclose(frames[0].get_forces()[0], [0.21, 0, 0])


def test_the_reported_band_structure_stress_and_long_cell():
    (job,) = gather(REPORTED / "vasp-not-selfconsistent/run").jobs
    assert job.status == "failed" and "ICHARG = 11" in job.reason
    with pytest.warns(DataWarning, match="ISIF = 1"):
        (atoms,) = read(REPORTED / "outcar-isif-1/job/OUTCAR")
    assert atoms.get_potential_energy() == -5 and "stress" not in atoms.calc.results
    (atoms,) = gather(REPORTED / "outcar-long-cell/job").frames
    np.testing.assert_allclose(atoms.cell, np.diag([3, 3, 108.8]))


@both_files
@pytest.mark.parametrize(
    "tags",
    [
        {},
        {"ICHARG": 1, "ALGO": "Exact", "IALGO": 90},
        {"ALGO": "Conjugate", "IALGO": 58, "LHFCALC": "T", "AEXX": 0.25},
        {"ALGO": "Normal", "METAGGA": "R2SCAN", "ISMEAR": -2, "ICORELEVEL": 1},
        {"PSTRESS": 50.0, "IBRION": 2},
        {"SYSTEM": "before ICHARG = 11", "LDAU": "T", "LDAUTYPE": 2, "LDAUU": 4.0},
    ],
    ids=str,
)
def test_valid_runs_are_read(name, tags, tmp_path):
    path = written(tmp_path, name, tags)
    assert_are(read(path), STEPS)
    assert KINDS[name].report(path).status is Status.DONE


@both_files
@pytest.mark.parametrize(
    "tags",
    [
        *({"ALGO": name} for name in ("None", "Eigenval", "EVGW0", "ACFDT", "BSE", "Chi", "RPAR")),
        {"ICHARG": 12},
        {"IALGO": 4},
        {"LPARD": "T"},
        {"ICORELEVEL": 2},
        {"METAGGA": "MBJ"},
        {"I_CONSTRAINED_M": 1},
        {"LDAUTYPE": 3, "LDAU": "T"},
        {"EFIELD_PEAD": "0 0 0.01"},
        {"SCALEE": 0.5},
        {"VCA": 0.3},
    ],
    ids=str,
)
def test_other_kinds_of_run_are_refused_by_name(name, tags, tmp_path):
    path, tag = written(tmp_path, name, tags), next(iter(tags))
    with pytest.warns(DataWarning, match=f"{tag}.*without labels"):
        frames = read(path)
    assert len(frames) == 2 and all(atoms.calc is None for atoms in frames)
    (job,) = gather(tmp_path).jobs
    assert job.status == "failed" and tag in job.reason


@both_files
def test_the_label_is_the_free_energy_unless_a_key_is_named(name, tmp_path):
    path = written(tmp_path, name, steps=[Step(-9.0, smearing_term=2.0)])
    assert read(path)[0].get_potential_energy() == pytest.approx(-9)
    assert read(path)[0].info["energy_at_zero_smearing"] == pytest.approx(-7)
    assert read(path, energy_key="energy")[0].get_potential_energy() == pytest.approx(-7)


@both_files
@pytest.mark.parametrize("tags", [{"LEPSILON": "T", "IBRION": 6}, {"IBRION": 8}], ids=str)
def test_a_response_is_neither_counted_nor_read(name, tags, tmp_path):
    steps = [Step(-7.5, response_iterations=60), Step(-7.25, shift=0.1, response_iterations=70)]
    assert_are(read(written(tmp_path, name, tags, steps)), steps)
    steps[0] = Step(-7.5, iterations=60, response_iterations=3)
    with pytest.warns(DataWarning, match="did not converge in 1 of the 2"):
        read(written(tmp_path, name, tags, steps))


def test_a_step_in_the_field_of_lcalceps_is_no_frame(tmp_path):
    text = outcar_of({"LCALCEPS": "T"}, [STEPS[0], Step(-7.51)])
    (tmp_path / "OUTCAR").write_text(text.replace("LOOP+", "", 1))
    assert_are(read(tmp_path / "OUTCAR"), STEPS[:1])


def test_old_and_new_runs_in_one_file_keep_each_energy_with_its_forces(tmp_path):
    old = outcar_of({}, STEPS, has_energy_first=True)
    (tmp_path / "OUTCAR").write_text(old + outcar_of({}, STEPS[::-1]) + old)
    assert_are(read(tmp_path / "OUTCAR"), STEPS + STEPS[::-1] + STEPS)


@pytest.mark.filterwarnings("ignore:.*1 of its 1 steps have no positions")
@pytest.mark.parametrize("has_energy_first", [False, True])
def test_no_cut_of_an_outcar_gives_a_wrong_label(has_energy_first, tmp_path):
    text = outcar_of({}, STEPS, has_energy_first=has_energy_first)
    counts = set()
    for end in range(text.index("Iteration"), text.index("General timing"), 5):
        (tmp_path / "OUTCAR").write_text(text[:end])
        assert OUTCAR.report(tmp_path / "OUTCAR").status is Status.CUT_SHORT
        try:
            frames = read(tmp_path / "OUTCAR")
        except ValueError:
            continue
        assert_are(frames, STEPS[: len(frames)])
        counts.add(len(frames))
    assert counts == {1, 2}


def test_columns_that_run_together(tmp_path):
    steps = [Step(-7.5, length=250.0, pressure=200_000.0)]
    path = written(tmp_path, "OUTCAR", steps=steps)
    assert "0.000000000250.0" in path.read_text()
    assert_are(read(path), steps)


@both_files
def test_the_settings_that_are_echoed(name, tmp_path):
    tags = {"NELECT": 21.0, "ISPIN": 2, "NUPDOWN": 1.0, "GGA": "PS", "ENCUT": 450.0, "IVDW": 12}
    tags |= {"LHFCALC": "T", "AEXX": 0.25, "HFSCREEN": 0.2, "LDAU": "T", "LDAUU": 4.0}
    settings = KINDS[name].report(written(tmp_path, name, tags)).settings
    assert (settings.charge, settings.spin, settings.multiplicity) == (1, "collinear", 2)
    expected = {
        "functional": "PBEsol",
        "hybrid functional": "AEXX = 0.25, HFSCREEN = 0.2",
        "dispersion correction": "IVDW = 12",
        "cutoff": "450 eV",
        "pseudopotential of Cu": "PAW_PBE Cu_pv 01Jan2000",
        "Hubbard U of Cu": "U = 4.0 eV, J = 0.0 eV, l = 2",
    }
    assert expected.items() <= settings.theory.items()


@pytest.mark.filterwarnings("ignore:.*no positions")
@pytest.mark.parametrize("run", ["Ti-O-Ti-v6/{}", "Ti-aimd-nwrite0/{}"])
def test_the_two_files_of_a_real_run_agree(reference_data, run):
    text, xml = (reference_data / "as-found/vasp" / run.format(name) for name in KINDS)
    for at in (0, -1):
        ours, structured, theirs = read(text)[at], read(xml)[at], ase.io.read(xml, at)
        for atoms in (ours, structured):
            free = theirs.get_potential_energy(force_consistent=True)
            assert atoms.get_potential_energy() == pytest.approx(free, abs=1e-7)
            np.testing.assert_allclose(atoms.get_forces(), theirs.get_forces(), atol=1e-6)
            np.testing.assert_allclose(atoms.get_stress(), theirs.get_stress(), atol=1e-7)
    first, second = OUTCAR.report(text).settings, VASPRUN.report(xml).settings
    assert (first.charge, first.spin) == (second.charge, second.spin) == (0, "none")
    shared = first.theory.keys() & second.theory.keys()
    assert {"functional", "cutoff", "pseudopotential of Ti"} <= shared
    assert all(first.theory[name] == second.theory[name] for name in shared)


@pytest.mark.filterwarnings("ignore:.*stress is not read")
def test_pymatgens_record_of_a_run_is_under_the_same_rules(tmp_path):
    sites = [{"species": [{"element": "Cu"}], "abc": [0, 0, 0]}]
    structure = {"sites": sites, "lattice": {"matrix": (3 * np.eye(3)).tolist()}}
    ground_state = [{"alphaZ": 1}, {}, {"alphaZ": 1, "e_fr_energy": -4.0}]
    step = {"structure": structure, "e_fr_energy": -4.0 + 27 * units.GPa}
    step["electronic_steps"] = ground_state + [{"e_fr_energy": -0.1}] * 9

    def frame(**parameters):
        run = {"vasp_version": "6", "input": {"parameters": parameters}}
        (tmp_path / "run.json").write_text(json.dumps(run | {"output": {"ionic_steps": [step]}}))
        return read(tmp_path / "run.json")[0]

    assert frame(NELM=8, PSTRESS=10.0).get_potential_energy() == pytest.approx(-4, abs=1e-6)
    with pytest.warns(DataWarning, match="ICHARG = 11"):
        assert frame(ICHARG=11).calc is None


CELL = "Cu\n1.0\n3 0 0\n0 3 0\n0 0 3\nCu\n300000000\n"
ML_AB = (
    " 1.0 Version\n"
    + "*" * 50
    + "\nThe number of configurations\n1\n"
    + "Configuration num. 1\n"
    + "".join(
        f"{'=' * 20}\n{block}\n"
        for block in (
            "Atom types and atom numbers\nCu 300000000",
            "Primitive lattice vectors\n3 0 0\n0 3 0\n0 0 3",
            "Atomic positions\n0 0 0",
            "Forces\n0 0 0",
            "Stress\n0 0 0\n0 0 0",
        )
    )
)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("XDATCAR", f"{CELL}Direct configuration= 1\n0.0 0.0 0.0\n"),
        ("POSCAR", f"{CELL}Direct\n0.0 0.0 0.0\n"),
        ("ML_AB", ML_AB),
        ("OUTCAR", outcar_of({}, STEPS).replace("type =   2", "type = 300000000")),
    ],
    ids=lambda value: value if len(value) < 10 else "",
)
def test_a_count_that_the_file_does_not_bear_out_takes_no_memory(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"cut short|add up to 300000000"):
            read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
