"""The one contract: a plain module, on every road, and on frames of any size."""

import inspect

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.calculators.morse import MorsePotential
from torch.testing import assert_close

from tests.samples import alloys, trainer
from torchdpp import (
    Calculator,
    CurationDataModule,
    DataWarning,
    LatentFeatures,
    Pool,
    SitePotential,
    Sites,
    featurize,
    load_model,
    select_frames,
    to_batch,
)
from torchdpp.potentials.calculator import as_calculator
from torchdpp.potentials.contract import evaluate_frames
from torchdpp.potentials.names import load_teacher
from torchdpp.structures.graphs import charges_and_multiplicities
from torchdpp_models import (
    LinearACE,
    MessagePassingPotential,
    Potential,
    Trainable,
    check_model,
    message_passing,
)

FRAMES, CPU = Pool(alloys(12)), torch.device("cpu")
EMT_PATH = "ase.calculators.emt.EMT"


class Morse(SitePotential):
    """What ASE's ``MorsePotential`` computes below the distance at which it fades."""

    def __init__(self, depth=0.3):
        super().__init__(cutoff=3.2, reach=3.2)
        self.depth = torch.nn.Parameter(torch.tensor(depth, dtype=torch.float64))
        self.sizes = []

    def forward(self, graph):
        self.sizes.append(len(graph.numbers))
        centres, _, vectors = graph.bonds
        decay = torch.exp(4 * (1 - vectors.norm(dim=1, keepdim=True) / 2.5))
        terms = torch.cat([decay**2, -2 * decay], dim=1)
        features = terms.new_zeros(len(graph.numbers), 2).index_add(0, centres, terms)
        return Sites(self.depth * features.sum(dim=1) / 2, features)


def rattled(atoms):
    atoms.symbols[::3] = "Au"
    atoms.rattle(0.04, seed=0)
    atoms.translate([-7.0, 30.0, 0.4])
    return atoms


def large_frames():
    skewed = bulk("Cu").repeat((9, 7, 5))
    cluster = bulk("Cu", cubic=True).repeat((8, 3, 3))
    cluster.pbc, cluster.cell = False, None
    return [rattled(atoms) for atoms in (skewed, fcc111("Cu", (12, 8, 3), vacuum=6.0), cluster)]


@pytest.fixture(scope="module")
def linear():
    model = LinearACE(cutoff=3.5, body_order=3, basis_size=30, graded=True, forces_weight=1.0)
    trainer(max_epochs=1).fit(model, datamodule=CurationDataModule(FRAMES, val_fraction=0))
    return model


@pytest.mark.parametrize("atoms", large_frames(), ids=["skewed", "slab", "cluster"])
def test_a_frame_in_pieces_has_the_energy_forces_and_stress_that_ase_computes(atoms):
    potential = Morse()
    potential.piece_atoms = 150
    ours, theirs = Calculator(potential), MorsePotential(epsilon=0.3, r0=2.5, rho0=4.0)
    theirs.set(rcut1=3.0 / 2.5, rcut2=3.2 / 2.5)  # No bond has a length between these.
    assert ours.get_potential_energy(atoms) == pytest.approx(theirs.get_potential_energy(atoms))
    assert len(potential.sizes) > 2
    assert max(potential.sizes) <= 150
    np.testing.assert_allclose(ours.get_forces(atoms), theirs.get_forces(atoms), atol=1e-9)
    if atoms.pbc.all():
        np.testing.assert_allclose(ours.get_stress(atoms), theirs.get_stress(atoms), atol=1e-9)


def test_our_models_give_the_same_in_pieces_and_runs_as_on_one_batch(linear, monkeypatch):
    monkeypatch.setattr(message_passing, "WHOLE_BONDS", 0)
    monkeypatch.setattr(message_passing, "RUN_BONDS", 1500)
    network = MessagePassingPotential(["Cu", "Au"], 3.0, channels=3).double()
    network.calibrated.fill_(True)
    frames = Pool([FRAMES[0], rattled(bulk("Cu").repeat((20, 4, 4))), FRAMES[1]])
    for model in (linear, network):
        batch = to_batch(frames, model.cutoff)
        expected = model.train()(batch, stress=True) | {"features": model.site_features(batch)}
        potential = model.as_potential()
        potential.piece_atoms = 220
        assert_close(evaluate_frames(potential, frames, stress=True, features=True), expected)


def test_lightning_s_stages_and_a_checkpoint_s_features_take_a_large_frame_in_pieces():
    model, fitter = Trainable(Morse(), stress_weight=1.0), trainer(max_epochs=1)
    fitter.fit(model, datamodule=CurationDataModule(FRAMES, val_fraction=0))
    large = large_frames()[0]
    large.calc = EMT()
    large.get_stress()
    frames = Pool([FRAMES[0], large])

    def results():
        model.potential.sizes.clear()
        data = CurationDataModule(val_pool=frames, predict_pool=frames)
        (errors,) = trainer().validate(model, data, verbose=False)
        (predicted,) = trainer().predict(model, data)
        edges = next(iter(data.predict_dataloader())).num_edges
        return [errors, predicted, featurize(frames, model, "none")], edges

    whole, all_edges = results()
    assert min(model.potential.sizes) == frames.atom_counts.sum()
    model.potential.batch_atoms, model.potential.piece_atoms = 10, 150
    in_pieces, edges = results()
    assert max(model.potential.sizes) <= 150
    assert edges == to_batch(FRAMES[0], 3.2).num_edges < all_edges
    assert {"stress", "extrapolation_grades"} < set(whole[1])
    assert_close(in_pieces, whole)


def test_a_layer_of_our_models_is_a_descriptor_whatever_the_size(linear, monkeypatch):
    monkeypatch.setattr(message_passing, "WHOLE_BONDS", 0)
    monkeypatch.setattr(message_passing, "RUN_BONDS", 50)
    network = MessagePassingPotential(["Cu", "Au"], 3.0, channels=3)
    scalars = featurize(FRAMES, LatentFeatures(network, "interactions.1"), "none")
    assert_close(network.hidden(scalars.float()).double(), featurize(FRAMES, network, "none"))
    assert_close(featurize(FRAMES, LatentFeatures(linear, "ace")), featurize(FRAMES, linear.ace))


def test_a_model_on_batches_has_the_stress_of_its_energy_and_keeps_its_forward():
    class OnPositions(Potential):
        def site_energies(self, batch):
            return (batch.pos - batch.pos[0]).square().sum(dim=1) + batch.cell.det()[batch.batch]

        def forward(self, batch, forces=True, stress=False):
            found = super().forward(batch, forces, stress)
            return found | {"energy": found["energy"] + 100}

    model, atoms = OnPositions(["Cu"], 3.0), bulk("Cu").repeat((2, 1, 1))
    model.trained_elements, atoms.calc = {"Cu"}, None
    model.calibrated.fill_(True)
    calculator, volume, bond = model.calculator(), atoms.get_volume(), atoms.positions[1]
    assert calculator.get_potential_energy(atoms) == pytest.approx(bond @ bond + 2 * volume + 100)
    np.testing.assert_allclose(calculator.get_forces(atoms), [2 * bond, -2 * bond], atol=1e-12)
    atoms.calc, expected = calculator, 2 * np.outer(bond, bond) / volume + 2 * np.eye(3)
    np.testing.assert_allclose(atoms.get_stress(voigt=False), expected, atol=1e-12)


def test_a_plain_module_is_a_teacher_and_a_descriptor():
    rows = featurize(FRAMES, Morse(), "sum")
    energies = [Calculator(Morse()).get_potential_energy(atoms) for atoms in FRAMES]
    assert (0.15 * rows.sum(dim=1)).tolist() == pytest.approx(energies)
    assert len(set(select_frames(FRAMES, 3, descriptor=Morse()).tolist())) == 3
    frames = [*FRAMES[:4], Atoms("Cu2", [(0, 0, 0), (0, 0, 1.5)])]
    with pytest.warns(DataWarning, match="frame 4: the teacher predicts a force of 18.8"):
        chosen = select_frames(frames, 4, teacher=Morse(), max_force=10)
    assert sorted(chosen.tolist()) == [0, 1, 2, 3]


def test_a_plain_module_is_trained_saved_and_graded(tmp_path):
    frames, truth = list(FRAMES), Morse(0.5)
    for atoms in frames:
        results = evaluate_frames(truth, Pool([atoms]))
        energy = results["energy"].item() - 3 * len(atoms)
        atoms.calc.results = {"energy": energy, "forces": results["forces"].numpy()}
    model, fitter = Trainable(Morse(), learning_rate=0.02, energy_weight=0), trainer(max_epochs=20)
    fitter.fit(model, datamodule=CurationDataModule(frames, val_fraction=0, batch_size=4))
    fitter.save_checkpoint(tmp_path / "own.ckpt")
    loaded = load_model(tmp_path / "own.ckpt")
    assert loaded.potential.depth.item() == pytest.approx(0.5, abs=0.02)
    assert loaded.potential.depth == model.potential.depth
    assert loaded.as_potential().reach == 3.2
    assert Calculator(loaded).get_property("extrapolation_grade", frames[0]) <= 1.5
    assert load_teacher(tmp_path / "own.ckpt").fingerprint() is None  # Its code may change.


@pytest.mark.filterwarnings("error::torchdpp.DataWarning")
def test_a_weight_on_stress_changes_nothing_where_no_frame_has_one():
    frames, depths = list(FRAMES), []
    for atoms in frames:
        del atoms.calc.results["stress"]
    for weight in (0.0, 5.0):
        model = Trainable(Morse(), stress_weight=weight)
        trainer(max_epochs=1).fit(model, datamodule=CurationDataModule(frames))
        depths.append(model.potential.depth.item())
    assert depths[0] == depths[1] != 0.3


def test_check_model_takes_a_plain_module():
    class AlongX(Morse):
        def forward(self, graph):
            centres, _, vectors = graph.bonds
            zeros = vectors.new_zeros(len(graph.numbers))
            return Sites(zeros.index_add(0, centres, vectors[:, 0] ** 2))

    check_model(Morse(), FRAMES[:2])
    with pytest.raises(ValueError, match="energy depends on a rotation"):
        check_model(AlongX(), FRAMES[:2])


def test_no_constructor_is_replaced():
    def constructor(self, width=3):
        Potential.__init__(self, ["Cu"], 3.0)

    kind = type("Own", (Potential,), {"__init__": constructor})
    assert kind.__init__ is constructor
    assert list(inspect.signature(kind).parameters) == ["width"]
    assert kind(5).rebuild_arguments() == {"width": 5, "elements": ["Cu"], "cutoff": 3.0}


def test_grades_are_computed_when_they_are_read(linear):
    calculator, atoms, calls = linear.calculator(), FRAMES[0], []
    calculator.potential.register_forward_hook(lambda *_: calls.append(1))
    calculator.get_forces(atoms)
    assert "extrapolation_grade" in calculator.results
    assert len(calls) == 1
    sites = featurize([atoms], linear.ace, "none")
    expected = torch.linalg.solve(linear.active_set.T, sites.T).abs().amax(dim=0)
    atoms.rattle(0.3)  # The results are still those of the structure before.
    assert calculator.results.get("extrapolation_grade") == pytest.approx(expected.max().item())
    np.testing.assert_allclose(calculator.results["extrapolation_grades"], expected, rtol=1e-6)
    assert len(calls) == 2


@pytest.mark.parametrize(
    "name",
    ["emt", EMT_PATH, {"class_path": EMT_PATH}, EMT()],
)
def test_a_calculator_s_name_means_the_same_everywhere(name):
    forces = FRAMES[0].get_forces()
    np.testing.assert_allclose(as_calculator(name).get_forces(FRAMES[0]), forces, atol=1e-10)
    np.testing.assert_allclose(
        load_teacher(name).predict(FRAMES[:1], CPU).forces, forces, atol=1e-10
    )
    with pytest.raises(ValueError, match=r"no site features|must be a module"):
        featurize(FRAMES, name)


@pytest.mark.parametrize("name", ["last.ckpt", "run/model", "chgnett"])
def test_an_unknown_name_is_told_the_choices(name):
    with pytest.raises(ValueError, match="neither a checkpoint nor one of chgnet"):
        as_calculator(name)


def test_a_large_dense_frame_and_a_full_memory_are_refused_with_the_frame():
    class Greedy(Morse):
        def forward(self, graph):
            raise MemoryError

    dense, far_reaching = bulk("Cu", a=1.5, cubic=True).repeat(5), Morse()
    far_reaching.cutoff = 6.0
    with pytest.raises(ValueError, match=r"frame 1 is too dense to evaluate: .* about 1,072 "):
        evaluate_frames(far_reaching, Pool([FRAMES[0], dense]))
    with pytest.raises(ValueError, match="frame 1: the model ran out of memory on its 4 atoms"):
        evaluate_frames(Greedy(), FRAMES[:2])


def test_charge_and_spin_are_read_under_their_usual_keys():
    states = [{}, {"charge": -1, "spin": 2}, {"Total_Charge": 2, "uhf": 2}, {"spin": "high"}]
    frames = Pool([Atoms("O", info=info) for info in states])
    assert charges_and_multiplicities(frames).tolist() == [[0, 1], [-1, 2], [2, 3], [0, 1]]
    assert to_batch(frames, 3.0).multiplicity.tolist() == [1, 2, 3, 1]
