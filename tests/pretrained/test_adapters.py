"""Each adapter against its package's own ASE calculator.

``make test`` has CHGNet. ``make test-pretrained`` has SevenNet and MACE too.
"""

import os
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, fcc111

from tests.samples import alloys
from torchdpp import Calculator, Pool, featurize
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.potentials.names import load_teacher
from torchdpp.potentials.pretrained.network import loading
from torchdpp.potentials.teacher import predict

CPU = torch.device("cpu")
pytestmark = pytest.mark.filterwarnings("ignore")


def structures():
    slab = fcc111("Cu", (1, 1, 3), vacuum=7.0)
    slab.rattle(0.1, seed=1)
    molecule = Atoms("Cu2Au", [(0, 0, 0), (2.3, 0, 0), (1.0, 2.1, 0.3)])
    far_apart = Atoms("Cu2", [(0, 0, 0), (9, 0, 0)])
    no_angle = Atoms("Cu2", [(0, 0, 0), (2.2, 0, 0)])
    return [*alloys(3), bulk("Cu"), slab, molecule, no_angle, Atoms("Au"), far_apart]


def tiny_mace(folder):
    frames = alloys(12)
    for atoms in frames:
        atoms.info["REF_energy"] = atoms.get_potential_energy()
        atoms.arrays["REF_forces"] = atoms.get_forces()
    ase.io.write(folder / "train.xyz", frames)
    options = (
        "--name tiny --train_file train.xyz --valid_fraction 0.2 --E0s average --r_max 4 "
        "--hidden_irreps 4x0e+4x1o --max_ell 2 --max_num_epochs 2 --batch_size 3 --device cpu "
        "--valid_batch_size 2 --plot False"
    )
    program = Path(sys.executable).with_name("mace_run_train")
    subprocess.run([program, *options.split()], cwd=folder, check=True, capture_output=True)
    return folder / "tiny.model"


def random_mace(folder):
    """It has a repulsive core, and embeddings of the charge and the spin."""
    from mace import modules  # isort: skip
    from e3nn.o3 import Irreps

    embedding = {"type": "categorical", "per": "graph", "in_dim": 1, "emb_dim": 4, "num_classes": 5}
    blocks = modules.interaction_classes
    torch.manual_seed(0)
    model = modules.ScaleShiftMACE(
        r_max=4.0,
        num_bessel=4,
        num_polynomial_cutoff=5,
        max_ell=1,
        interaction_cls=blocks["RealAgnosticDensityResidualInteractionBlock"],
        interaction_cls_first=blocks["RealAgnosticDensityInteractionBlock"],
        num_interactions=2,
        num_elements=2,
        hidden_irreps=Irreps("4x0e+4x1o"),
        MLP_irreps=Irreps("4x0e"),
        atomic_energies=np.arange(2.0)[None],
        avg_num_neighbors=3.0,
        atomic_numbers=[29, 79],
        correlation=2,
        gate=torch.nn.functional.silu,
        atomic_inter_scale=[0.7],
        atomic_inter_shift=[0.2],
        heads=["Default"],
        pair_repulsion=True,
        distance_transform="Agnesi",
        embedding_specs={"total_spin": embedding, "total_charge": embedding | {"offset": 2}},
        use_embedding_readout=True,
    )
    torch.save(model, folder / "random.model")
    return folder / "random.model"


def require(package):
    if package not in os.environ.get("TORCHDPP_TEST_MODELS", "chgnet").split():
        pytest.skip("make test-pretrained tests this model")


MODELS = ["chgnet:0.3.0", "chgnet:0.2.0", "sevennet:7net-0", "sevennet:7net-mf-0"]


@pytest.fixture(scope="module", params=[*MODELS, "mace:trained", "mace:random"])
def ours_and_theirs(request, tmp_path_factory):
    package, variant = request.param.split(":")
    require(package)
    if package == "chgnet":
        from chgnet.model import CHGNet, CHGNetCalculator

        model = CHGNet.load(model_name=variant, use_device="cpu")
        theirs = CHGNetCalculator(model, use_device="cpu", on_isolated_atoms="ignore")
        return load_teacher(request.param), theirs
    if package == "sevennet":
        from sevenn.calculator import SevenNetCalculator

        mode = "PBE" if "mf" in variant else None
        return load_teacher(request.param), SevenNetCalculator(variant, device="cpu", modal=mode)
    path = (tiny_mace if variant == "trained" else random_mace)(tmp_path_factory.mktemp("mace"))
    ours = load_teacher(f"mace:{path}")
    from mace.calculators import MACECalculator

    return ours, MACECalculator(str(path), device="cpu")


def in_a_box(atoms):
    boxed = atoms.copy()
    boxed.center(vacuum=8.0, axis=np.flatnonzero(~atoms.pbc))
    boxed.pbc, boxed.info = True, {}  # MACE's calculator fails on the arrays in a slab's info.
    return boxed


def test_energies_and_forces_are_the_package_s_own(ours_and_theirs):
    ours, theirs = ours_and_theirs
    pool = Pool(structures())
    counts = pool.atom_counts.tolist()
    energies, forces, features = (part.split(counts) for part in ours.predict(pool, CPU))
    for at, atoms in enumerate(map(in_a_box, pool)):
        assert energies[at].sum().item() == pytest.approx(
            theirs.get_potential_energy(atoms), abs=1e-4
        )
        np.testing.assert_allclose(forces[at], theirs.get_forces(atoms), atol=2e-4)
        alone = ours.predict(pool[at : at + 1], CPU)
        torch.testing.assert_close(alone.features, features[at], atol=1e-4, rtol=1e-4)


def test_layers_in_runs_give_the_package_s_forces_and_stress(ours_and_theirs, monkeypatch):
    ours, theirs = ours_and_theirs
    adapter = sys.modules[type(ours.potential).__module__]
    monkeypatch.setattr(adapter, "RUN_BONDS", 400 if "chgnet" in ours.name else 120)
    atoms = alloys(1)[0].repeat((2, 1, 1))
    atoms.rattle(0.05, seed=2)
    atoms.calc, calculator = None, Calculator(ours.potential)
    assert calculator.get_potential_energy(atoms) == pytest.approx(
        theirs.get_potential_energy(atoms), abs=1e-4
    )
    np.testing.assert_allclose(calculator.get_forces(atoms), theirs.get_forces(atoms), atol=2e-4)
    atoms.calc = theirs
    np.testing.assert_allclose(calculator.get_stress(atoms), atoms.get_stress(), atol=2e-5)


def test_charge_and_spin_reach_the_model_the_cache_and_the_calculator(tmp_path, monkeypatch):
    require("mace")
    monkeypatch.setenv("TORCHDPP_CACHE", str(tmp_path / "cache"))
    name = f"mace:{random_mace(tmp_path)}"
    from mace.calculators import MACECalculator

    theirs, ours = MACECalculator(name[5:], device="cpu"), Calculator(name)
    frames = [in_a_box(Atoms("Cu2Au", [(0, 0, 0), (2.3, 0, 0), (1, 2.1, 0.3)])) for _ in range(3)]
    frames[1].info.update(charge=1, spin=2)
    frames[2].info.update(charge=-1, spin=4)
    expected = [theirs.get_potential_energy(atoms) for atoms in frames]
    assert np.diff(np.sort(expected)).min() > 0.002
    assert [ours.get_potential_energy(a) for a in frames] == pytest.approx(expected, abs=1e-4)
    frames[2].info = {"total_charge": -1, "nupdown": 3}
    for rows in ([0, 1, 2], [0], [1], [2]):
        found = predict(load_teacher(name), Pool(frames)[rows], FeatureStore(True, None))
        assert found.energies == pytest.approx(np.take(expected, rows), abs=1e-4)
    frames[0].info["charge"] = 3
    with pytest.raises(ValueError, match="knows no total_charge of 3"):
        ours.get_potential_energy(frames[0])


def test_a_frame_that_is_too_dense_is_refused_by_its_number():
    require("chgnet")
    dense = bulk("Cu", cubic=True, a=1.2)
    with pytest.raises(ValueError, match=r"frame 1 is too dense to evaluate: an atom has"):
        load_teacher("chgnet").predict(Pool([bulk("Cu"), dense]), CPU)


def test_a_licence_is_shown_and_a_greeting_is_not(capsys):
    with loading("mace:small", "mace-torch"):
        print("Hello.")
    assert capsys.readouterr() == ("", "")
    with loading("mace:small", "mace-torch"):
        print("Under the Academic Software License.\nIt does not permit commercial use.")
    printed = capsys.readouterr()
    assert "License.\nIt does not permit" in printed.err
    assert not printed.out


def test_features_are_invariant_and_tell_structures_apart(ours_and_theirs):
    ours, _ = ours_and_theirs
    first, second = alloys(2)
    turned = first[::-1]
    turned.rotate(37, (1, 2, 3), rotate_cell=True)
    rows = featurize([first, turned, second], ours)
    torch.testing.assert_close(rows[0], rows[1], atol=1e-4, rtol=1e-4)
    assert (rows[0] - rows[2]).norm() > 1e-3


def test_an_unknown_element_is_named(ours_and_theirs):
    with pytest.raises(ValueError, match="not trained on Am"):
        featurize([*alloys(2), Atoms("Am")], ours_and_theirs[0])


def test_a_missing_package_gets_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sevenn.util", None)
    with pytest.raises(ValueError, match="pip install sevenn"):
        load_teacher("sevennet")


def test_a_pickle_is_not_opened_without_its_prefix(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")  # Importing MACE sets this.

    class Leaves:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save(Leaves(), tmp_path / "mace.model")
    with pytest.raises(ValueError, match="could run code"):
        load_teacher(str(tmp_path / "mace.model"))
    assert not (tmp_path / "ran").exists()
