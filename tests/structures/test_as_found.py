"""Real files of other codes, against ASE and dpdata where those read them rightly."""

import ase.io
import dpdata
import numpy as np
import pytest
from ase import units

from torchdpp import ACE, featurize, read
from torchdpp.structures.supervision import labelled_mask
from torchdpp.warning_classes import DataWarning


@pytest.fixture
def found(reference_data):
    return reference_data / "as-found"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "OUTCAR.Ge.vdw",
        "OUTCAR.ch4.ml",
        "OUTCAR.ch4.unconverged",
        "OUTCAR.h2o.md",
        "Ti-O-Ti-v6/OUTCAR",
        "Ti-O-Ti-v6/vasprun.xml",
        "Ti-aimd-nwrite0/OUTCAR",
        "Ti-aimd-nwrite0/vasprun.xml",
        "vasprun.Ge.vdw.xml",
        "vasprun.h2o.md.xml",
    ],
)
def test_vasp_against_dpdata(found, name):
    path = found / "vasp" / name
    peer = dpdata.LabeledSystem(str(path), "vasp/xml" if name.endswith("xml") else "vasp/outcar")
    pool = read(path)
    pool = pool[labelled_mask(pool)]
    assert len(pool) == len(peer) > 0
    for index, atoms in enumerate(pool):
        assert list(atoms.symbols) == [peer["atom_names"][kind] for kind in peer["atom_types"]]
        turn = np.linalg.solve(peer["cells"][index], atoms.cell)  # dpdata turns each cell.
        assert np.allclose(turn @ turn.T, np.eye(3), atol=1e-6)
        shifts = atoms.cell.scaled_positions(atoms.positions - peer["coords"][index] @ turn)
        assert np.allclose(shifts, shifts.round(), atol=1e-5)
        assert atoms.get_potential_energy() == pytest.approx(peer["energies"][index], abs=1e-7)
        forces = atoms.get_forces(apply_constraint=False)
        assert np.allclose(forces, peer["forces"][index] @ turn, atol=1e-7)
        if "virials" in peer.data:
            virial = -atoms.get_stress(voigt=False) * atoms.get_volume()
            assert np.allclose(virial, turn.T @ peer["virials"][index] @ turn, rtol=1e-4, atol=1e-4)


def test_a_run_that_never_converged_has_no_label(found):
    with pytest.warns(DataWarning, match="did not converge in 1 of the 1 frames"):
        assert not labelled_mask(read(found / "vasp/OUTCAR.ch4.1step")).any()


def test_an_ml_ab_that_contradicts_itself_is_refused(found):
    with pytest.raises(ValueError, match="add up to 48 atoms, but there are 41 positions"):
        read(found / "vasp/ML_AB")


def test_cp2k_takes_forces_from_their_own_file(found):
    with pytest.warns(DataWarning, match="--cell"):
        read(found / "cp2k")
    pool = read(found / "cp2k", cell=[10.451, 12.068, 39.754])
    positions, forces = (ase.io.read(found / f"cp2k/DPGEN-{k}-1.xyz", ":") for k in ("pos", "frc"))
    for atoms, plain, force in zip(pool, positions, forces, strict=True):
        assert atoms.pbc.all() and np.allclose(atoms.positions, plain.positions)
        assert np.allclose(atoms.get_forces(), force.positions * units.Hartree / units.Bohr)
        assert atoms.get_potential_energy() == pytest.approx(plain.info["E"] * units.Hartree)


def test_n2p2_in_angstrom_is_not_taken_for_bohr(found):
    path = found / "n2p2/input.data.Cu2S_PBE"
    with pytest.raises(ValueError, match="--units metal"):
        read(path)
    for atoms, peer in zip(
        read(path, units="metal"), ase.io.read(path, ":", "runnerdata"), strict=True
    ):
        assert np.allclose(atoms.positions * units.Bohr, peer.positions)
        assert atoms.get_potential_energy() * units.Hartree == pytest.approx(
            peer.get_potential_energy()
        )


@pytest.mark.parametrize("name", ["gpumd/NEP-dataset.xyz", "gpumd/dump.xyz"])
def test_gpumd(found, name):
    pool, peer = read(found / name), ase.io.read(found / name, ":")
    assert [atoms.get_potential_energy() for atoms in pool] == [
        atoms.get_potential_energy() for atoms in peer
    ]


def test_a_skewed_cell_is_not_too_crowded(reference_data):
    frame = read(reference_data / "mptrj_sample.extxyz.gz", frames="1012:1013")
    assert frame.frame_numbers.tolist() == [1012]
    assert featurize(frame, ACE(frame.elements, 6.0, 2, 3)).isfinite().all()
