"""Real outputs of CP2K. Those in cp2k-kinds/ are from experiments/cluster/cp2k_kinds.py."""

import gzip
import itertools
import re
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.io.extxyz import write_extxyz

from torchdpp import gather, read
from torchdpp.structures.formats.cp2k.output import CP2K_LOG
from torchdpp.structures.formats.cp2k.template import Cp2kInputs
from torchdpp.warning_classes import DataWarning

REPORTED = Path(__file__).parent / "outputs/cp2k-reported"
KINDS = Path(__file__).parent / "outputs/cp2k-kinds"
FORCE = units.Hartree / units.Bohr
pytestmark = pytest.mark.filterwarnings("error::torchdpp.warning_classes.DataWarning")


@pytest.fixture
def copy_of(tmp_path):
    def unpack(name, without=()):
        folder = shutil.copytree(
            KINDS / name, tmp_path / name, ignore=shutil.ignore_patterns(*without)
        )
        for path in list(folder.rglob("*.gz")):
            path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
            path.unlink()
        return folder

    return unpack


def assert_same_labels(atoms, single_point, names):
    for name in names:
        np.testing.assert_allclose(
            atoms.calc.results[name], single_point.calc.results[name], atol=1e-3, rtol=0
        )


@pytest.mark.parametrize("case", ["extxyz-hartree", "labels-in-log", "log-name", "motion-unit"])
def test_reported_runs_of_one_water_molecule(case):
    run = REPORTED / case / "run"
    for frames in (gather(run).frames, read(run / "wat-pos-1.xyz")):
        energies = [atoms.get_potential_energy() for atoms in frames]
        np.testing.assert_allclose(
            energies, [-465.37825, -465.56646, -466.19583], atol=1e-4, rtol=0
        )
        np.testing.assert_allclose(
            frames[0].get_forces()[0], [28.0909, 11.8224, -0.6422], atol=1e-3
        )
        np.testing.assert_allclose(
            frames[2].get_forces()[0], [29.4731, 14.5214, -1.4987], atol=1e-3
        )
        assert all(atoms.pbc.all() and np.allclose(atoms.cell, 5 * np.eye(3)) for atoms in frames)


def test_reported_cells_that_are_only_in_the_log():
    cells = [atoms.cell for atoms in gather(REPORTED / "npt-cell-in-log/run").frames]
    wanted = [side * np.eye(3) for side in (5, 5.03644523, 5.10812144)]
    np.testing.assert_allclose(cells, wanted, atol=1e-7)


def test_reported_jobs_without_a_label():
    (cluster,), (silent,) = (
        gather(REPORTED / c / "jobs").jobs for c in ("periodic-none", "silent")
    )
    assert cluster.status == "another structure" and "periodicity" in cluster.reason
    assert silent.status == "failed" and "PRINT_LEVEL SILENT" in silent.reason


def test_extended_xyz_of_another_program_is_not_taken_for_hartree(tmp_path):
    atoms = ase.Atoms("H", cell=[3, 3, 3], pbc=True, info={"Step": 1, "Energy": -1.1234567891})
    with (tmp_path / "a-pos-1.xyz").open("w") as file:
        write_extxyz(file, atoms)
    assert read(tmp_path / "a-pos-1.xyz")[0].get_potential_energy() == -1.1234567891


def test_the_log_alone_gives_what_the_files_hold(copy_of):
    """The cell of NPT_F turns, and the log has only its lengths and angles."""
    frames = read(copy_of("npt-with-files/steps", ["*.cell*", "*frc*"]) / "run-pos-1.xyz")
    files = KINDS / "npt-with-files/steps"
    cells = np.loadtxt(files / "run-1.cell.gz")[:, 2:11].reshape(-1, 3, 3)
    forces = [atoms.positions * FORCE for atoms in ase.io.read(files / "run-frc-1.xyz.gz", ":")]
    assert abs(cells[-1, 0, 1:]).max() > 1e-3
    np.testing.assert_allclose([atoms.cell for atoms in frames], cells, atol=1e-6)
    np.testing.assert_allclose([atoms.get_forces() for atoms in frames], forces, atol=1e-6)


def test_a_cell_that_changes_is_never_guessed(copy_of):
    folder = copy_of("npt-with-files/steps", ["*.cell*", "*.out*"])
    with pytest.raises(ValueError, match="the cell changes"):
        read(folder / "run-pos-1.xyz")


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("md-in-other-units", ["energy", "forces"]),
        ("md-in-extxyz", ["energy", "forces"]),
        ("metadynamics", ["energy", "forces", "stress"]),
        ("relaxation-by-cg", ["energy", "forces", "stress"]),
        ("cell-relaxation", ["energy", "forces", "stress"]),
        ("npt-with-files", ["energy", "forces", "stress"]),
    ],
)
def test_a_step_has_the_labels_of_a_single_point(kind, names):
    last, (again,) = gather(KINDS / kind / "steps").frames[-1], gather(KINDS / kind / "jobs").frames
    np.testing.assert_allclose(last.positions, again.positions, atol=1e-7)
    np.testing.assert_allclose(last.cell, again.cell, atol=1e-7)
    assert_same_labels(last, again, names)


@pytest.mark.parametrize(("kind", "cause"), [("metadynamics", "bias"), ("relaxation-by-cg", "CG")])
def test_some_trajectories_have_no_labels_without_their_log(kind, cause, copy_of):
    with pytest.warns(DataWarning, match=cause):
        frames = read(copy_of(f"{kind}/steps", ["*.out*"]) / "run-pos-1.xyz")
    assert all(atoms.calc is None for atoms in frames)


@pytest.mark.parametrize("without", [[], ["*.inp*", "*.out*"]])
def test_the_zeros_of_fixed_atoms_are_no_forces(without, copy_of):
    with pytest.warns(DataWarning, match="FIXED_ATOMS"):
        frames = read(copy_of("md-with-fixed-atoms/steps", without) / "run-pos-1.xyz")
    assert all(set(atoms.calc.results) == {"energy"} for atoms in frames)


@pytest.mark.parametrize(
    ("kind", "named", "shows_in_log"),
    [
        ("restraint", "&RESTRAINT", True),
        ("electric-field", "field", True),
        ("excited-state", "&EXCITED_STATES", True),
        ("ghost", "GHOST", True),
        ("window-smearing", "ENERGY_WINDOW", True),
        ("bsse", "RUN_TYPE BSSE", True),
        ("rescaled-forces", "&RESCALE_FORCES", False),
    ],
)
def test_a_kind_without_a_label_is_named(kind, named, shows_in_log, copy_of):
    folder = copy_of(f"{kind}/whole")
    for _ in range(1 + shows_in_log):
        (job,) = gather(folder).jobs
        assert job.status == "failed" and named in job.reason
        with pytest.warns(DataWarning, match=named):
            assert read(folder / "run.out")[0].calc is None
        (folder / "run.inp").unlink(missing_ok=True)


def test_linear_scaling_that_has_not_converged():
    (job,) = gather(KINDS / "unconverged-linear-scaling/whole").jobs
    assert job.status == "not converged"


@pytest.mark.parametrize("kind", ["ot-outer-loop", "mesh", "hybrid", "antiferromagnet", "slab"])
def test_forces_are_the_gradient_of_the_energy(kind):
    start, moved, *_ = gather(KINDS / kind / "jobs").frames
    step = moved.positions - start.positions
    work = ((start.get_forces() + moved.get_forces()) * step).sum() / 2
    assert start.get_potential_energy() - moved.get_potential_energy() == pytest.approx(work, 2e-3)


@pytest.mark.parametrize("kind", ["mesh", "hybrid", "antiferromagnet", "slab"])
def test_a_job_echoes_what_it_was_sent(kind, copy_of):
    folder = copy_of(kind)
    frame, log = gather(folder / "jobs").frames[0], folder / "jobs/0-frame-0/run.out"
    sent = Cp2kInputs(folder / "template/run.inp").settings(frame)
    assert CP2K_LOG.report(log).settings == sent
    log.with_suffix(".inp").unlink()
    echoed = CP2K_LOG.report(log).settings
    assert (echoed.periodic, echoed.charge, echoed.spin) == (sent.periodic, 0, sent.spin)
    assert {"functional", "cutoff", "basis of H", "pseudopotential of H"} <= set(echoed.theory)
    assert echoed.theory.items() <= sent.theory.items()


def test_cp2k_lists_a_mesh_that_holds_gamma():
    log = gzip.decompress((KINDS / "mesh/jobs/0-frame-0/run.out.gz").read_bytes()).decode()
    rows = re.findall(r"BRILLOUIN\| +\d+ +0\.125\d+(.*)", log)
    assert [list(map(float, row.split())) for row in rows] == [
        list(point) for point in itertools.product((0, 0.5), repeat=3)
    ]


def test_a_step_that_two_runs_have_gets_its_own_cell(copy_of):
    folder = copy_of("npt-with-files/steps")
    wanted = [atoms.cell for atoms in read(folder / "run-pos-1.xyz")]
    with (folder / "run-1.cell").open("a") as file:
        file.write("2 1.0 9 0 0 0 9 0 0 0 9 729\n")
    np.testing.assert_allclose([atoms.cell for atoms in read(folder / "run-pos-1.xyz")], wanted)


def test_a_log_that_ase_has_driven_through_many_structures(copy_of):
    log = copy_of("hybrid") / "jobs/0-frame-0/run.out"
    head, mark, step = log.read_text().partition(" SCF WAVEFUNCTION OPTIMIZATION")
    log.write_text(head + mark + step.partition("The number of warnings")[0] + "\n" + mark + step)
    with pytest.raises(ValueError, match="lacks their positions"):
        read(log)


def test_a_crystal_with_the_electrostatics_of_a_molecule(copy_of):
    job = copy_of("hybrid") / "jobs/0-frame-0"
    (job / "run.inp").write_text(
        (job / "run.inp")
        .read_text()
        .replace("PERIODIC XYZ\n      POISSON", "PERIODIC NONE\nPOISSON")
    )
    found = gather(job.parent).jobs[0]
    assert found.status == "failed" and "&POISSON" in found.reason


def test_a_fault_in_the_input_is_a_failure():
    (job,) = gather(KINDS / "faulty-input").jobs
    assert job.status == "failed" and "unknown subsection POTENTIAL" in job.reason
