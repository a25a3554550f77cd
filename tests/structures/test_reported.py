"""Inputs in the forms that users of other tools have reported, each with its right result."""

import shutil
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest

from torchdpp import read
from torchdpp.cli.main import main
from torchdpp.structures.supervision import check_labels, labelled_mask
from torchdpp.warning_classes import DataWarning

REPORTED = Path(__file__).parent / "reported"


@pytest.fixture
def enter(tmp_path, monkeypatch):
    """Goes into a copy of one case's folder."""
    return lambda case: monkeypatch.chdir(shutil.copytree(REPORTED / case, tmp_path / case))


def picks(line):
    assert main(["select", *line.split(), "-o", "out.xyz", "--indices", "picks.txt"]) == 0
    return sorted(map(int, Path("picks.txt").read_text().split()))


def energies(pool):
    return [atoms.get_potential_energy() for atoms in pool]


def test_ase_lmdb(enter, monkeypatch):
    enter("aselmdb")
    assert [a.get_volume() for a in read("pool.aselmdb")] == pytest.approx(
        [a.get_volume() for a in ase.io.read("pool.aselmdb", ":")]
    )
    for name in [name for name in sys.modules if name.startswith("ase_db_backends")]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ValueError, match="ase-db-backends"):
        read("pool.aselmdb")


@pytest.mark.parametrize(
    ("name", "formula"),
    [("kinds.xyz", "Fe2"), ("heavy-water.xyz", "H2O"), ("type-labels.dump", "Cu4")],
)
def test_species_with_labels(name, formula):
    assert read(REPORTED / "atom-labels" / name)[0].get_chemical_formula() == formula


@pytest.mark.parametrize("options", ["-k 3", "--budget 9", "-k 3 --train-on energies"])
def test_another_charge_is_not_labelled_yet(enter, options):
    enter("charge-twins")
    assert picks(f"pool.xyz --given labelled.xyz {options}") == [1, 3, 5]


def test_an_empty_selection_is_an_error(enter, capsys):
    enter("charge-twins")
    assert (
        main(["select", "pool.xyz", "--given", "pool.xyz", "--budget", "9", "-o", "out.xyz"]) != 0
    )
    assert "Nothing was chosen" in capsys.readouterr().err
    assert not Path("out.xyz").exists()


def test_a_cell_that_the_trajectory_lacks(enter):
    enter("cp2k-no-cell")
    with pytest.warns(DataWarning, match="--cell"):
        read("cu-pos-1.xyz")
    assert picks("cu-pos-1.xyz -k 3 --cell 7.2 3.6 3.6")[1:] == [4, 5]


def test_a_file_of_forces_holds_no_structures():
    run = REPORTED / "cp2k-run-folder/run"
    pool, positions = read(run), ase.io.read(run / "cu-pos-1.xyz", ":")
    assert len(pool) == 8
    assert np.allclose([a.positions for a in pool], [a.positions for a in positions])
    with pytest.raises(ValueError, match="forces"):
        read(run / "cu-frc-1.xyz")


def test_deepmd_raw():
    pool = read(REPORTED / "deepmd-raw/sys")
    assert (pool.elements, energies(pool)) == (["Al", "Ni"], [-10.5, -10.4])


def test_espresso_input_is_refused_before_selecting(enter, capsys):
    enter("espresso-out")
    assert main(["select", "pool.extxyz", "-k", "2", "-o", "qe/", "--format", "espresso-in"]) != 0
    message = capsys.readouterr().err
    assert "qe/" in message and "pseudopotentials" in message and not Path("qe").exists()


def test_a_stress_against_the_virial():
    path = REPORTED / "gpumd-stress-and-virial/dump.xyz"
    with pytest.raises(ValueError, match=r"disagree in sign.*--stress-key virial"):
        check_labels(read(path), ["stress"], "train")
    assert read(path, stress_key="virial")[0].get_stress()[0] == pytest.approx(-0.1)
    with pytest.warns(DataWarning, match="disagree in sign.*virial"):
        read(path, stress_key="stress")


def test_lammps_data_files_share_their_types(enter):
    enter("lammps-data-out-types")
    pool = read("pool.extxyz")
    pool.write("jobs/", "lammps-data")
    for atoms, path in zip(pool, sorted(Path("jobs").glob("*/*")), strict=True):
        assert "2 atom types" in path.read_text() and "Masses" in path.read_text()
        written = ase.io.read(path, format="lammps-data", atom_style="atomic")
        assert list(written.arrays["type"]) == [{"Al": 1, "Ni": 2}[s] for s in atoms.symbols]


@pytest.mark.filterwarnings("ignore:.*no units are stated")
def test_a_dump_has_no_energy(enter):
    enter("lammps-invented-energy")
    pool = read("md.dump", type_map=["Cu"])
    pool.write("out.xyz")
    assert "energy" not in Path("out.xyz").read_text()
    with pytest.raises(ValueError, match="have no energy"):
        check_labels(pool, ["energy"], "train")


def test_a_dump_with_times():
    pool = read(REPORTED / "lammps-item-time/md.dump", type_map=["Cu"])
    assert [atoms.info["timestep"] for atoms in pool] == [0, 250, 500]


def test_a_dump_in_real_units():
    forces = read(REPORTED / "lammps-units-real/md.dump", type_map=["Cu"])[0].get_forces()
    assert abs(forces).max() == pytest.approx(1.0, abs=1e-4)


def test_heads_are_not_mixed_unasked():
    path = REPORTED / "mixed-heads/train.xyz"
    with pytest.raises(ValueError, match="'pbe' and 'scan'"):
        check_labels(read(path), ["energy"], "train")
    assert {atoms.info["head"] for atoms in read(path, head="scan")} == {"scan"}
    assert "energy from" in check_labels(read(path, head="all"), ["energy"], "train")


def test_n2p2_in_other_units():
    path = REPORTED / "n2p2-angstrom-ev/input.data"
    first = read(path, units="metal")[0]
    assert (first.cell[0, 0], first.get_potential_energy()) == pytest.approx((3.6, -14.5))
    with pytest.raises(ValueError, match="--units"):
        read(path, units="atomic")


def test_other_trainers_formats():
    folder = REPORTED / "other-trainers-formats"
    pool = read(folder / "pre.cfg", type_map=["Ni", "Al"])
    assert (pool.elements, energies(pool)) == (["Al", "Ni"], [-10.5, -10.5])
    assert [a.get_chemical_formula() for a in read(folder / "structure.json")] == ["AlNi"]


def test_the_frames_after_a_bad_one_are_kept():
    pool = read(REPORTED / "skip-invalid-drops-rest/md.dump", type_map=["Cu"], skip_invalid=True)
    assert pool.frame_numbers.tolist() == [0, 2, 3, 4, 5, 6]
    assert len(pool.skipped) == 1


def test_machine_learned_steps_are_not_labels():
    assert energies(read(REPORTED / "vasp-mlff-outcar/OUTCAR")) == [-7.25]


def test_unconverged_and_unstarted_jobs_give_no_labels(tmp_path):
    with pytest.warns(DataWarning) as caught:
        pool = read(REPORTED / "vasp-unconverged/jobs")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "did not converge" in messages and "have no output" in messages
    pool.write(tmp_path / "all.xyz")
    with pytest.warns(DataWarning, match="did not converge"):
        again = read(tmp_path / "all.xyz")
    assert energies(again[labelled_mask(again)]) == [-7.25]


def test_a_weight_of_zero_masks():
    pool = read(REPORTED / "zero-weight-labels/train.xyz")
    assert "12 frames lack it and are masked" in check_labels(pool, ["energy", "forces"], "train")
