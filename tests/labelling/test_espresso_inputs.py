"""The inputs of pw.x that are written are read back by ASE's readers."""

import re
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.io.espresso import read_fortran_namelist

from experiments.cluster import espresso_kinds
from torchdpp import DataWarning, gather, write_jobs
from torchdpp.structures.formats.espresso.input import Namelists
from torchdpp.structures.formats.espresso.template import EspressoInputs

TEMPLATE = """&control
  pseudo_dir = 'pseudo', {control}
/
&system
  ecutwfc = 30, {system}
/
&electrons
/
ATOMIC_SPECIES
{species}
K_POINTS {k_points}
{cards}
"""
SPECIES = "Cu 63.5 Cu.UPF\nNi 58.7 Ni.UPF\nO 16 O.UPF"
OUTPUTS = Path(__file__).parent / "outputs/espresso-kinds"
SMEARING = "occupations = 'smearing', degauss = 0.02, "
MAGNETIC = SMEARING + "nspin = 2, "
UPF = {
    "Cu": 'z_valence="1.1E+001" is_ultrasoft="T"',
    "Ni": "  10.000000    Z valence",
    "O": 'z_valence="6.0" is_ultrasoft="F"',
}


class Job:
    def __init__(self, atoms, kspacing=None, start="", **parts):
        usual = {"control": "", "system": "", "species": SPECIES, "k_points": "gamma", "cards": ""}
        Path("template/pseudo").mkdir(parents=True)
        Path("template/pw.in").write_text(start + TEMPLATE.format(**usual | parts))
        for element, text in UPF.items():
            Path(f"template/pseudo/{element}.UPF").write_text(text)
        (folder,) = write_jobs(atoms, "jobs", "template", kspacing=kspacing)
        self.path = folder / "pw.in"
        with self.path.open() as file:
            settings, self.cards = read_fortran_namelist(file)
        self.control, self.system = settings["control"], settings["system"]

    def rows(self, card, count):
        start = next(at for at, line in enumerate(self.cards) if line.startswith(card)) + 1
        return [line.split() for line in self.cards[start : start + count]]

    def of_each_atom(self, setting):
        labels = [row[0] for row in self.rows("ATOMIC_SPECIES", self.system["ntyp"])]
        numbers = [labels.index(r[0]) + 1 for r in self.rows("ATOMIC_POS", self.system["nat"])]
        return np.array([self.system.get(f"{setting}({number})", 0) for number in numbers])

    @property
    def atoms(self):
        return ase.io.read(self.path, format="espresso-in")


def oxide(moments=None, **info):
    atoms = bulk("NiO", "rocksalt", 4.2).repeat((2, 1, 1))
    atoms.info = info
    if moments is not None:
        atoms.set_initial_magnetic_moments(moments)
    return atoms


def oxygen(side=10, pbc=False, **info):
    return Atoms("O2", [(3, 3, 3), (3, 3, 4.2)], cell=[side] * 3, pbc=pbc, info=info)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x = 0.5, 0.1", {1: 0.5, 2: 0.1}),
        ("X(2:3) = 1d-1 .2 y = 3", {2: 0.1, 3: 0.2}),
        ("x(2) = 1, ! a comment with x = 9 /\n 2,\n y(1) = 3", {2: 1, 3: 2}),
        ("x = 2*0.5, , 1.-2", {1: 0.5, 2: 0.5, 4: 0.01}),
        ("x = 4*1, x = , 2* 7", {1: 1, 2: 1, 3: 1, 4: 7}),
        ("x(:2) = 1 2 x( 3 : ) = 2*3", {1: 1, 2: 2, 3: 3, 4: 3}),
        ("x(4:1:-2) = 1, 2", {4: 1, 2: 2}),
        ("title = 'it''s x = 1, / !', x = 2", {1: 2}),
    ],
)
def test_the_grammar_of_arrays(text, values):
    namelists = Namelists(f"&system {text}\n/")
    assert namelists.array("system", "x", (4,)) == {(at,): value for at, value in values.items()}
    others = namelists.names("system") - {"x"}
    namelists.remove("system", "x")
    assert Namelists(namelists.text()).names("system") == others


def test_a_list_runs_through_the_first_index_fastest():
    namelists = Namelists("&system j(:, 2) = 1 2, j = 3 4 5 &end")
    assert namelists.array("system", "j", (2, 2)) == {(1, 1): 3, (2, 1): 4, (1, 2): 5, (2, 2): 2}


@pytest.mark.parametrize(
    "parts",
    [
        {"system": MAGNETIC + "starting_magnetization = 0.0, 0.5, 0.3"},
        {"system": MAGNETIC + "starting_magnetization(2:3) = 0.5 0.3", "start": "\ufeff"},
        {
            "system": MAGNETIC + "starting_magnetization = 2*0.5,\n 0.3",
            "species": "Cu 63.5 Cu.UPF 1\n# a comment\nNi, 58.7, 'Ni.UPF' 1\nO_a 16 O.UPF words",
        },
    ],
)
def test_settings_follow_their_species(parts):
    job = Job(oxide(), **parts)
    assert job.of_each_atom("starting_magnetization").tolist() == [0.5, 0.3, 0.5, 0.3]
    assert [row[2] for row in job.rows("ATOMIC_SPECIES", 2)] == ["Ni.UPF", "O.UPF"]
    assert all("=" in line for line in job.path.read_text().splitlines() if line.startswith("  e"))


@pytest.mark.parametrize(
    ("system", "info", "wanted"),
    [
        (MAGNETIC + "tot_magnetization = 2", {"multiplicity": 1}, {"tot_magnetization": 0}),
        (MAGNETIC, {"multiplicity": 1}, {"tot_magnetization": 0}),
        ("", {"multiplicity": 1}, {"tot_magnetization": None, "nspin": None}),
        ("", {"multiplicity": 3}, {"tot_magnetization": 2, "nspin": 2}),
        ("tot_charge = 1", {"charge": 0}, {"tot_charge": 0}),
        (MAGNETIC + "tot_magnetization = 2, tot_charge = 1", {}, {"tot_magnetization": 2}),
    ],
)
def test_the_frame_decides_charge_and_multiplicity(system, info, wanted):
    job = Job(oxygen(**info), system=system)
    assert {name: job.system.get(name) for name in wanted} == wanted


def test_an_antiferromagnet_has_a_species_for_each_sublattice():
    frame = oxide([2, 0, -2, 0])
    job = Job(frame, system=SMEARING, cards="HUBBARD {ortho-atomic}\nU Cu-3d 4\nU Ni-3d 5")
    assert job.system["nspin"] == 2 and "tot_magnetization" not in job.system
    assert job.of_each_atom("starting_magnetization").tolist() == [0.2, 0, -0.2, 0]
    assert job.cards[-3:] == ["HUBBARD ortho-atomic", "U Ni1-3d 5", "U Ni2-3d 5"]
    assert job.rows("K_POINTS automatic", 1) == [list("111000")]
    assert list(job.atoms.symbols) == list(frame.symbols)


def test_a_templates_own_sublattices_go_to_the_atoms_by_their_moments():
    system = MAGNETIC + "starting_magnetization = -0.5, 0.5, lda_plus_u = T, hubbard_u = 4, 6"
    species = "Nid 1 Ni.UPF\nNiu 1 Ni.UPF\nO 1 O.UPF"
    job = Job(oxide([2, 0, -2, 0]), system=system, species=species)
    assert job.of_each_atom("hubbard_u").tolist() == [6, 0, 4, 0]


def test_moments_of_zero_replace_the_templates():
    job = Job(oxide([0, 0, 0, 0]), system=MAGNETIC + "starting_magnetization = 3*0.5")
    assert not job.of_each_atom("starting_magnetization").any()


def test_fixed_occupations_get_the_total_of_the_moments():
    with pytest.warns(DataWarning, match="total moment is fixed"):
        assert Job(oxide([-2, 0, -2, 0])).system["tot_magnetization"] == 4


def test_many_moments_are_rounded_into_ten_species():
    frame = bulk("Ni").repeat(4)
    moments = np.random.default_rng(0).normal(0, 1, len(frame))
    frame.set_initial_magnetic_moments(moments)
    job = Job(frame, system=SMEARING)
    assert 4 < job.system["ntyp"] <= 10
    np.testing.assert_allclose(10 * job.of_each_atom("starting_magnetization"), moments, atol=0.6)


def test_moments_with_directions_make_the_job_noncollinear():
    moments = np.array([[0, 2, 0], [0, 0, 0], [-1, 0, -1], [0, 0, 0]])
    job = Job(oxide(moments), system=MAGNETIC)
    polar, azimuth = (np.radians(job.of_each_atom(name)) for name in ("angle1", "angle2"))
    axes = np.array(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    )
    sizes = 10 * job.of_each_atom("starting_magnetization")
    np.testing.assert_allclose((sizes * axes).T, moments, atol=1e-4)
    assert job.system["noncolin"] and "nspin" not in job.system and "tstress" not in job.control


@pytest.mark.parametrize(
    ("frame", "stated", "wanted", "warning"),
    [
        (oxygen(), "none", "mt", None),
        (oxygen(), "makov-payne", "mt", "Makov-Payne correction is left out"),
        (oxygen(pbc=True), "mt", None, "pbc says otherwise"),
        (fcc111("Ni", (1, 1, 2), vacuum=6), "none", "2D", None),
        (fcc111("Ni", (1, 1, 6), vacuum=3), "none", None, "with their images"),
        (oxygen(pbc=[False, False, True]), "none", None, "with their images"),
    ],
)
def test_the_frame_decides_the_periodicity(frame, stated, wanted, warning):
    with warnings.catch_warnings(record=True, action="always") as caught:
        job = Job(frame, system=f"assume_isolated = '{stated}'", k_points="automatic\n4 4 4 1 1 1")
    assert job.system.get("assume_isolated") == wanted
    assert {warning in str(note.message) for note in caught} == ({True} if warning else set())
    mesh = [*np.where(frame.pbc, "4", "1"), *np.where(frame.pbc, "1", "0")]
    assert job.rows("K_POINTS", 1) == [mesh]
    assert job.control.get("tstress", False) == frame.pbc.all()


@pytest.mark.parametrize(
    ("parts", "middle"),
    [
        ({"system": "assume_isolated = 'esm', esm_bc = 'bc1'"}, 0.0),
        ({"control": "tefield = T, dipfield = T", "system": "edir = 3, eamp = 0"}, 0.05),
    ],
)
def test_a_slab_is_moved_to_where_the_method_needs_it(parts, middle):
    slab = fcc111("Ni", (1, 1, 3), vacuum=6)
    written = Job(slab, **parts).atoms
    assert written.get_scaled_positions(wrap=False)[:, 2].mean() == pytest.approx(middle, abs=1e-9)
    assert np.ptp(written.positions - slab.positions, axis=0).max() < 1e-9


def test_a_slab_is_kept_from_the_code_for_gamma():
    assert Job(fcc111("Ni", (1, 1, 2), vacuum=6)).cards[-2:] == [
        "K_POINTS automatic",
        "1 1 1 0 0 0",
    ]


def test_a_left_handed_slab_still_points_up():
    slab = fcc111("Cu", (1, 1, 2), vacuum=6)
    slab.cell = slab.cell[[1, 0, 2]]
    cell = Job(slab).atoms.cell
    assert cell[2, 2] == pytest.approx(slab.cell[2, 2]) and cell.handedness > 0


def test_a_mesh_replaces_any_k_points():
    job = Job(bulk("Cu", cubic=True), kspacing=0.3, k_points="tpiba\n1\n0.25 0.25 0.25 1")
    assert job.cards[-2:] == ["K_POINTS automatic", "6 6 6 0 0 0"]


def test_a_hybrids_q_points_divide_the_mesh():
    frame = Atoms("Ni", cell=[3.5, 4.2, 7], pbc=True)
    system = "input_dft = 'hse', nqx1 = 2, nqx2 = 2, nqx3 = 4"
    job = Job(frame, kspacing=0.3, system=system, k_points="automatic\n4 4 4 0 0 0")
    assert job.cards[-1] == "6 5 3 0 0 0" and "tstress" not in job.control
    assert [job.system[f"nqx{axis}"] for axis in (1, 2, 3)] == [3, 5, 3]


def test_a_molecule_goes_in_the_templates_box():
    job = Job(Atoms("O2", [(0, 0, 0), (0, 0, 1.2)]), system="ibrav = 6, celldm(1:3) = 20, , 1.1")
    np.testing.assert_allclose(job.atoms.cell.lengths(), [10.5835, 10.5835, 11.6419], atol=1e-4)


def test_a_bulk_frame_gets_no_dipole_correction():
    with pytest.warns(DataWarning, match="dipole correction is left out"):
        job = Job(oxide(), control="tefield = T, dipfield = T", system="edir = 3, eamp = 0")
    assert "tefield" not in job.control


@pytest.mark.parametrize(
    ("frame", "parts", "message"),
    [
        (oxide(), {"k_points": "\n2\n.25 .25 .25 1\n.25 .25 .75 3"}, "tpiba .* alat"),
        (oxide(), {"k_points": "crystal_b\n2\n0 0 0 5\n.5 0 0 1"}, "a path"),
        (oxide(), {"k_points": "automatic\n4 4 4"}, "three shifts"),
        (oxide(), {"control": "calculation = 'bands'"}, "not self-consistent"),
        (oxide(), {"control": "nstep = 0"}, "dry run"),
        (oxide(), {"control": "gate = .TRUE."}, "gate"),
        (oxide(), {"control": "tefield = T", "system": "edir = 3"}, "needs vacuum"),
        (oxide(), {"system": "occupations = 'Tetrahedra'"}, "tetrahedra_opt"),
        (oxide(), {"system": "constrained_magnetization = 'atomic'"}, "not the gradient"),
        (oxide(), {"system": "lgcscf = T"}, "lgcscf"),
        (oxide(), {"system": "vdw_corr = 'dft-d2'"}, "without dispersion"),
        (oxide(), {"system": "starting_magnetization(1:2) = 1, 2, 3"}, "more values"),
        (oxide(), {"system": "starting_magnetization(0) = 1"}, "not an element or a section"),
        (oxide(), {"system": "degauss = 1 nspin 2", "control": "nstep = 1 2"}, "takes one value"),
        (oxide(), {"cards": "ATOMIC_FORCES\nNi 1 0 0"}, "external forces"),
        (oxide(), {"cards": "HUBBARD atomic\nU Ni-3d 5\nJ Ni-3d 1"}, "no forces"),
        (bulk("Cu"), {"system": "input_dft = 'PBE0'"}, "ultrasoft"),
        (oxide(), {"species": SPECIES + "\nNi2 1 Ni.UPF"}, "initial_magmoms"),
        (oxide(multiplicity=3), {"system": "noncolin = T"}, "noncollinear"),
        (oxide(charge=1), {"control": "lelfield = T"}, "charged cell"),
        (oxide(multiplicity=0), {}, "a singlet's is 1"),
    ],
)
def test_a_template_that_cannot_give_the_label_is_refused(frame, parts, message):
    with pytest.raises(ValueError, match=re.compile(message)):
        Job(frame, **parts)
    assert not Path("jobs").exists()


def gathered_kind(name, version):
    """The kind's job is written afresh, and given the output that pw.x made of it."""
    kind = espresso_kinds.KINDS[name]
    Path("template").mkdir()
    Path("template/pw.in").write_text(espresso_kinds.TEMPLATE.format(**kind._asdict()))
    with warnings.catch_warnings(action="ignore"):
        (folder,) = write_jobs(kind.frame, "jobs", "template")
        shutil.copy(OUTPUTS / f"{name.replace(' ', '-')}-{version}.out.gz", folder / "pw.out.gz")
        (job,) = gather("jobs").jobs
        sent = EspressoInputs(Path("template/pw.in")).settings(kind.frame)
    return job, sent


@pytest.mark.parametrize(
    ("name", "version"),
    [
        *((name, "6.7") for name in ("HSE", "D2", "charged doublet", "noncollinear", "ESM")),
        *((name, "7.5") for name in ("HUBBARD card", "antiferromagnet", "2D cutoff")),
        *((name, "7.5") for name in ("sawtooth field", "two chemical potentials")),
    ],
)
def test_a_job_that_ran_as_sent_echoes_what_was_sent(name, version):
    job, sent = gathered_kind(name, version)
    assert job.status == "done" and len(job.labelled) == 1
    assert replace(job.settings, theory={}) == replace(sent, theory={})
    assert sent.theory.items() <= job.settings.theory.items() and len(sent.theory) >= 9


def test_an_antiferromagnet_comes_back_with_its_moments():
    (atoms,) = gathered_kind("antiferromagnet", "7.5")[0].labelled
    assert atoms.get_chemical_formula() == "H2"
    assert np.sign(atoms.get_magnetic_moments().round(1)).tolist() == [1, -1]


def test_a_card_that_an_old_version_passed_over_is_named():
    job, _ = gathered_kind("HUBBARD card", "6.7")
    assert job.differences == ["Hubbard U of Si none, but was sent with 3 eV"]
