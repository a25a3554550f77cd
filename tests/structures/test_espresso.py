"""Outputs of Debian's pw.x 6.7 and conda-forge's 7.5, most with the XML of the same run."""

import gzip
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from ase import units

from torchdpp import DataWarning, gather, read
from torchdpp.structures.formats.espresso.output import ESPRESSO_OUTPUT
from torchdpp.structures.labels import is_unconverged, label_of

OUTPUTS = Path(__file__).parent / "outputs/espresso"
VERSIONS = pytest.mark.parametrize("version", ["6.7", "7.5"])


def text_of(name):
    return gzip.decompress((OUTPUTS / f"{name}.out.gz").read_bytes()).decode()


def frames_of(name, suffix="out"):
    with warnings.catch_warnings(action="ignore"):
        return list(read(OUTPUTS / f"{name}.{suffix}.gz"))


def job_of(text, folder):
    (folder / "pw.out").write_text(text)
    with warnings.catch_warnings(action="ignore"):
        (job,) = gather(folder).jobs
    return job


def energies(frames):
    return [atoms.get_potential_energy() / units.Ry for atoms in frames]


@pytest.mark.parametrize(
    ("case", "energy", "force"),
    [
        ("hybrid-energy", -435.06016, [-0.2064, -1.2242, -5.9419]),
        ("iprint", -434.94357, [-0.2306, -1.2306, -6.5213]),
        ("makov-payne", -434.94357, [-0.2306, -1.2306, -6.5213]),
    ],
)
def test_reported_cases(case, energy, force, tmp_path):
    (atoms,) = job_of(text_of(f"reported-{case}"), tmp_path).labelled
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-4)
    np.testing.assert_allclose(atoms.get_forces()[0], force, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        *((f"{kind}-{v}", 1) for kind in ("hybrid", "spin") for v in ("6.7", "7.5")),
        *(("md-6.7", 3), ("md-7.5", 3), ("vc-relax-6.7", 4), ("vc-relax-7.5", 4), ("relax-7.5", 3)),
        *(("noncollinear-7.5", 1), ("field-7.5", 1), ("tetrahedra-opt-6.7", 1)),
    ],
)
def test_the_text_agrees_with_the_xml(name, count):
    from_text, from_xml = frames_of(name), frames_of(name, "xml")
    assert len(from_text) == len(from_xml) == count
    for ours, theirs in zip(from_text, from_xml, strict=True):
        assert list(ours.symbols) == list(theirs.symbols)
        np.testing.assert_allclose(ours.cell, theirs.cell, atol=1e-5)
        np.testing.assert_allclose(ours.positions, theirs.positions, atol=1e-5)
        has_fixed_atoms = name.startswith(("md", "relax"))
        assert ("forces" in theirs.calc.results) != has_fixed_atoms
        for kind in theirs.calc.results:
            np.testing.assert_allclose(ours.calc.results[kind], label_of(theirs, kind), atol=2e-6)


@VERSIONS
def test_a_fixed_atom_has_its_true_force(version):
    for atoms in frames_of(f"md-{version}"):
        assert abs(atoms.get_forces()[0]).min() > 1
        np.testing.assert_allclose(atoms.get_forces().sum(axis=0), 0, atol=1e-6)


@VERSIONS
def test_an_exchange_loop_that_ran_out_gives_no_label(version, tmp_path):
    job = job_of(text_of(f"open-exchange-{version}"), tmp_path)
    assert job.status == "not converged" and "exact exchange" in job.reason
    for suffix in ("out", "xml"):
        (atoms,) = frames_of(f"open-exchange-{version}", suffix)
        assert label_of(atoms, "energy") is None and label_of(atoms, "forces") is None


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("constrained-7.5", "constrained_magnetization"),
        ("constrained-total-6.7", "constrained_magnetization"),
        ("tetrahedra-6.7", "'tetrahedra'"),
        ("gate-6.7", "gate"),
        ("charge-in-field-6.7", "charged cell"),
        ("external-6.7", "ATOMIC_FORCES"),
        ("2d-gamma-6.7", "K_POINTS gamma"),
        ("nscf-6.7", "nscf"),
        ("sic-7.5", "sic_gamma"),
        ("torque-6.7", "remove_rigid_rot"),
    ],
)
def test_a_kind_without_labels_is_named(name, setting, tmp_path):
    paths = sorted(OUTPUTS.glob(f"{name}.*.gz"))
    assert paths
    for path in paths:
        with pytest.warns(DataWarning, match=f"without labels, because .*{setting}"):
            (atoms,) = read(path)
        assert len(atoms) == 2 and atoms.calc is None
        if ".out" in path.name:
            job = job_of(text_of(name), tmp_path)
            assert job.status == "failed" and setting in job.reason and not job.labelled


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("reported-makov-payne", "Makov-Payne correction is left out"),
        ("esm-field-6.7", "esm_efield"),
        ("hybrid-7.5", "hybrid's stress"),
        ("vc-relax-7.5", "plane waves of the first cell"),
        ("field-7.5", r"electric field \(0.005 a.u.\)"),
    ],
)
def test_what_changes_the_meaning_of_a_label_is_told(name, note):
    with pytest.warns(DataWarning, match=note):
        read(OUTPUTS / f"{name}.out.gz")


@pytest.mark.parametrize("name", ["hybrid-7.5", "reported-iprint", "md-6.7"])
def test_a_file_cut_anywhere_gives_no_wrong_number(name, tmp_path):
    text, whole = text_of(name), frames_of(name)
    marks = re.finditer(r"(?m)^!|force =|total   stress|ATOMIC_POS|dexx", text)
    for end in (mark.start() + more for mark in marks for more in (0, 42, 130)):
        (tmp_path / "pw.out").write_text(text[:end])
        assert ESPRESSO_OUTPUT.report(tmp_path / "pw.out").status == "cut short"
        try:
            with warnings.catch_warnings(action="ignore"):
                frames = read(tmp_path / "pw.out", skip_invalid=True)
        except ValueError as error:
            assert "cut short" in str(error)
            continue
        for found, right in zip(frames, whole, strict=False):
            assert not is_unconverged(found)
            for kind, value in found.calc.results.items():
                np.testing.assert_array_equal(value, right.calc.results[kind])


@pytest.mark.parametrize(
    ("runs", "counted"),
    [
        (["md-6.7", "hybrid-6.7"], ["hybrid-6.7"]),
        (["relax-7.5", "md-7.5"], ["md-7.5"]),
        (["gate-6.7", "open-exchange-7.5", "md-7.5"], ["md-7.5"]),
        (["hybrid-6.7", "md-6.7", "restart-6.7"], ["md-6.7", "restart-6.7"]),
        (["spin-6.7", "nscf-6.7"], ["spin-6.7"]),
    ],
)
def test_runs_appended_to_one_file(runs, counted, tmp_path):
    job = job_of("".join(map(text_of, runs)), tmp_path)
    assert energies(job.labelled) == [e for name in counted for e in energies(frames_of(name))]


def test_a_rerun_after_a_hybrid_was_killed(tmp_path):
    text = text_of("hybrid-7.5")
    job = job_of(text[: text.index("!!") - 20] + text, tmp_path)
    assert energies(job.labelled) == pytest.approx([-14.50282486], abs=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("   -0.13499147", "*" * 14, "too large"),
        ("-14.46096383 Ry", "NaN Ry", "not a number"),
        ("atom    2 type  1", "", "forces is missing"),
        ("atom    2 type  1", "atom    1 type  1", "several copies"),
    ],
)
def test_a_number_that_was_not_printed(old, new, cause, tmp_path):
    job = job_of(text_of("spin-7.5").replace(old, new), tmp_path)
    assert job.status == "failed" and cause in job.reason


def test_the_pseudopotential_says_what_the_element_is(tmp_path):
    text = re.sub(r"Si( +(tau|4\.00))", r"Ca\1", text_of("hybrid-7.5"))
    assert job_of(text, tmp_path).labelled[0].get_chemical_formula() == "Si2"


@VERSIONS
def test_the_settings_that_are_echoed(version):
    settings = ESPRESSO_OUTPUT.report(OUTPUTS / f"spin-{version}.out.gz").settings
    state = (settings.periodic, settings.charge, settings.spin, settings.multiplicity)
    assert state == ((False, False, False), 1, "collinear", 3)
    assert {name: value for name, value in settings.theory.items() if value != "none"} == {
        "functional": "PBE",
        "cutoff": "8 Ry",
        "density cutoff": "32 Ry",
        "smearing": "Marzari-Vanderbilt, 0.02 Ry",
        "dispersion": "D3",
        "pseudopotential of Si": "Si.pz-vbc.UPF",
    }
    (atoms,) = frames_of(f"spin-{version}")
    np.testing.assert_allclose(atoms.get_magnetic_moments(), [0.4250, 0.4245])
