"""A user's program, written against the release 26eb4d4. It passes there, and must pass unedited.

It uses every name, argument and flag in that release's reference, and nothing else of the project.
"""

import csv
import json
import os
import shlex
import subprocess
import sys
from contextlib import nullcontext
from importlib.metadata import entry_points
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
import torch.distributed as dist
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from torch.testing import assert_close

import torchdpp
from torchdpp import selectors
from torchdpp_models import Calculator, LinearACE, MessagePassingPotential, Potential

BASIS = torchdpp.ACE(elements=["Cu", "Au"], cutoff=4.0, body_order=3, degree=4, element_channels=2)
KEYS = {"energy_key": "energy", "forces_key": "forces", "stress_key": "stress"}
READING = (
    "--input-format extxyz --type-map Cu Au --skip-invalid "
    "--energy-key energy --forces-key forces --stress-key stress"
)
DESCRIBING = "--cutoff 4 --body-order 3 --degree 4 --no-cache --device cpu"


class OwnPotential(Potential):
    def __init__(self, elements=None, cutoff=None, width=8):
        super().__init__(elements, cutoff, energy_weight=10.0, forces_weight=1.0, stress_weight=0)
        self.width = width
        self.save_hyperparameters()
        self.build_if_ready()

    def build(self):
        self.ace = torchdpp.ACE(self.elements, self.cutoff, body_order=3, degree=4)
        self.hidden = torch.nn.Sequential(
            torch.nn.Linear(self.ace.size, self.width), torch.nn.Tanh()
        )
        self.readout = torch.nn.Linear(self.width, 1)

    def restore(self, settings):
        super().restore(settings)
        self.width = settings["width"]

    def site_features(self, batch):
        return self.hidden(self.ace(batch).to(self.readout.weight))

    def site_energies(self, batch):
        return self.readout(self.site_features(batch))[:, 0]

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


class OwnModule(lightning.LightningModule):
    cutoff = 4.0
    trains_on = ("energy",)

    def __init__(self):
        super().__init__()
        self.site, self.readout = torch.nn.Linear(1, 3), torch.nn.Linear(3, 1)

    def forward(self, batch):
        (_, centres), vectors = torchdpp.edge_vectors(batch=batch, cutoff=self.cutoff)
        density = torch.zeros(len(batch.z)).index_add(0, centres, 1 / vectors.norm(dim=1).float())
        sites = self.readout(self.site(density[:, None] / 10).tanh())[:, 0]
        return torch.zeros(batch.num_graphs).index_add(0, batch.batch, sites)

    def training_step(self, batch, index):
        return ((self(batch) - batch.energy) / batch.atoms).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


class Longest(selectors.Selector):
    def forward(self, features, k, seed=0):
        return features.norm(dim=1).topk(k).indices


def structures(count):
    rng, frames = np.random.default_rng(count), []
    for number in range(count):
        atoms = bulk("Cu", a=rng.uniform(3.6, 4.0), cubic=number % 2, orthorhombic=not number % 2)
        atoms.symbols[0] = "Au"
        atoms.positions += rng.normal(0, 0.08, (len(atoms), 3))
        atoms.calc = EMT()
        labels = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces()}
        atoms.calc = SinglePointCalculator(atoms, stress=atoms.get_stress(), **labels)
        atoms.info |= {"config_type": f"set{number % 2}", "hours": 1.0 + number % 3}
        atoms.arrays["site"] = rng.normal(size=(len(atoms), 3))
        frames.append(atoms)
    return frames


def trainer(**options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return lightning.Trainer(accelerator="cpu", **dict.fromkeys(quiet, False), **options)


def command(line):
    (script,) = entry_points(group="console_scripts", name="torchdpp")
    assert script.load()(shlex.split(line)) == 0, line


def distinct(indices):
    return len(set(indices.tolist()))


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(autouse=True)
def pool(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "users_code", sys.modules[__name__])
    torch.manual_seed(0)
    torchdpp.Pool(frames=structures(30)).write(path="pool.xyz", format="extxyz")
    torchdpp.Pool(structures(6)).write("other.xyz")
    return torchdpp.read(
        paths="pool.xyz", format="extxyz", type_map=["Cu"], skip_invalid=True, **KEYS
    )


@pytest.fixture
def features(pool):
    return torchdpp.featurize(frames=pool, descriptor=BASIS, reduce="mean", device="cpu")


@pytest.fixture
def group(tmp_path):
    dist.init_process_group("gloo", f"file://{tmp_path}/ranks", rank=0, world_size=1)
    yield dist.group.WORLD
    dist.destroy_process_group()


def test_pool(pool):
    assert (pool.elements, pool.skipped, pool.groups[:2]) == (["Cu", "Au"], [], ["set0", "set1"])
    assert pool[2:4].frame_numbers.tolist() == [2, 3]
    assert pool.atom_counts[1] == len(pool[1]) == 4
    assert isinstance(torchdpp.__version__, str)


def test_descriptors(pool):
    batch = torchdpp.to_batch(frames=pool[:2], cutoff=4.0)
    assert BASIS(batch).shape == (6, BASIS.size) == (6, len(BASIS.smoothness_prior()))
    assert [part.shape[:2] for part in BASIS.gradients(batch)] == [(6, 3), (2, 3)]
    assert torchdpp.ACE(**BASIS.settings()).size == BASIS.size == 48
    assert torchdpp.ACE.from_pool(pool=pool, size=100, body_order=3).size <= 100
    assert torchdpp.ACE.of_size(elements=["Cu"], cutoff=4.0, body_order=3, size=50).size <= 50
    shapes = {"sum": (2, 48), "none": (6, 48), "extremes": (2, 144)}
    for reduce, shape in shapes.items():
        assert torchdpp.featurize(pool[:2], BASIS, reduce).shape == shape
    latent = torchdpp.LatentFeatures(model=OwnModule(), layer="site", cutoff=4.0)
    assert torchdpp.featurize(pool, [latent, lambda atoms: atoms.positions]).shape == (30, 6)


def test_select(pool, features, group):
    modules = [
        selectors.Auto(),
        selectors.DPP(kernel="gaussian", ridge=0.1, length_scale=2, period=9, max_rank=99, power=1),
        selectors.Random(),
        selectors.KMeans(clusters=2, metric="euclidean"),
        selectors.MaxVol(tolerance=1.1),
        selectors.Greedy(criterion="I", ridge=1e-4),
        selectors.FPS(standardise=True),
        selectors.Entropy(components=4),
        Longest(),
    ]
    for module in modules:
        chosen = module(features, 5, seed=0)
        assert distinct(chosen) == 5
        assert torch.equal(chosen, torchdpp.select(features=features, k=5, method=module, seed=0))

    def own(features, k, seed, generator, given):
        assert isinstance(seed, int) and given is None
        return torch.randperm(len(features), generator=generator)[:k]

    for method in (own, "auto", "dpp", "random", "kmeans", "maxvol", "greedy", "fps", "entropy"):
        assert distinct(torchdpp.select(features, 4, method)) == 4
    chosen = torchdpp.select(
        features,
        method="dpp",
        given=features[:2],
        exclude=[5],
        budget=30,
        cost=pool.atom_counts,
        weights=np.ones(30),
        groups=pool.groups,
        min_per_group=2,
    )
    assert pool[chosen].atom_counts.sum() == 30 and not {0, 1, 5} & set(chosen.tolist())
    sites = torchdpp.featurize(pool, BASIS, "none")
    assert distinct(torchdpp.select(sites, 3, sites=pool.atom_counts)) == 3
    assert distinct(torchdpp.select(features, 3, "dpp", process_group=group)) == 3


def test_select_frames(pool, features, group):
    described = []
    options = {"level": "frames", "cache": True, "device": "cpu", "progress": described.append}
    chosen = torchdpp.select_frames(
        pool=pool, k=4, method="dpp", seed=1, descriptor=BASIS, given=pool[:2], **options
    )
    assert torch.equal(chosen, torchdpp.select(features, 4, "dpp", 1, given=features[:2]))
    assert sum(described) == 32
    passed_on = {
        "exclude": [5],
        "budget": 30,
        "cost": pool.atom_counts,
        "weights": np.arange(1, 31),
        "groups": pool.groups,
        "min_per_group": 2,
        "given": features[:2],
    }
    assert torch.equal(
        torchdpp.select_frames(pool, None, "dpp", features=features, **passed_on),
        torchdpp.select(features, None, "dpp", **passed_on),
    )
    sites = torchdpp.featurize(pool, BASIS, "none")
    assert torch.equal(
        torchdpp.select_frames(pool, 4, "fps", features=sites, sites=pool.atom_counts),
        torchdpp.select(sites, 4, "fps", sites=pool.atom_counts),
    )
    for level in ("sites", "forces"):
        assert distinct(torchdpp.select_frames(list(pool), 4, descriptor=BASIS, level=level)) == 4
    assert distinct(torchdpp.select_frames(pool, 4, "dpp", process_group=group)) == 4


def test_dpp(features, group):
    rows = features[:6, 2:6]
    dpp = torchdpp.DPP(
        features=rows, kernel="cosine", ridge=0.1, given=rows[:1], weights=[2] * 6, power=2
    )
    assert distinct(dpp.sample(k=3, seed=0)) == 3 and 0 < dpp.rank <= 6
    assert float(dpp.inclusion_probabilities(k=3).sum()) == pytest.approx(3)
    assert float(dpp.marginal_kernel().trace()) == pytest.approx(dpp.expected_size())
    for again in (
        torchdpp.DPP.from_likelihood(L=dpp.likelihood_kernel()),
        torchdpp.DPP.from_marginal(K=dpp.marginal_kernel()),
    ):
        assert_close(again.log_prob(indices=[0, 2], fixed_size=False), dpp.log_prob([0, 2], False))
    assert_close(dpp.probability_contains(indices=[1]), dpp.inclusion_probabilities()[1])
    assert float(dpp.probability_within(indices=range(6))) == pytest.approx(1)
    assert torchdpp.DPP(rows, "fisher", process_group=group).rank == 4
    with pytest.warns(torchdpp.ApproximationWarning):
        torchdpp.DPP(features, "gaussian", length_scale=0.1, period=9.0, max_rank=4)


def test_least_squares():
    first, second = (torchdpp.LeastSquares(prior=torch.ones(1)) for _ in range(2))
    first.add(design=torch.tensor([[1.0], [2.0]]), targets=torch.tensor([2.0, 4.0]))
    second.merge(factor=first.factor(), rows=2)
    assert float(second.solve(ridge=0.0)) == pytest.approx(2)


def test_data_module(pool, features):
    data = torchdpp.CurationDataModule(
        pool="pool.xyz",
        size=6,
        selector="dpp",
        seed=1,
        descriptor=BASIS,
        train_on="forces",
        level="frames",
        val_fraction=0.1,
        test_fraction=0.1,
        split_seed=2,
        batch_size=3,
        num_workers=0,
        cutoff=4.0,
        reselect_every=1,
        grow_by=2,
        max_size=8,
        layer="site",
        input_format="extxyz",
        type_map=["Cu"],
        skip_invalid=True,
        **KEYS,
    )
    trainer(max_epochs=3).fit(OwnModule(), datamodule=data)
    assert [step["subset/size"] for step in data.history] == [6, 8, 8]
    assert (len(data.selected), len(data.candidates), len(data.frames(stage="test"))) == (8, 24, 3)
    others = dict.fromkeys(("val_pool", "test_pool", "predict_pool"), "other.xyz")
    data = torchdpp.CurationDataModule(pool, 5, "fps", 0, features=features, **others)
    assert torch.equal(data.selected, torchdpp.select(features, 5, "fps"))
    fields = "z pos batch edge_index shifts cell pbc atoms cutoff frame energy forces stress"
    fields += " has_energy has_forces has_stress padding"
    assert set(fields.split()) <= set(next(iter(data.train_dataloader())).keys())


WEIGHTS = {"energy_weight": 10.0, "forces_weight": 1.0, "stress_weight": 1.0}
MODELS = {
    "own": lambda: OwnPotential(width=5),
    "linear": lambda: LinearACE(
        elements=["Cu", "Au"],
        cutoff=4.0,
        cutoff_scale=1.0,
        body_order=3,
        degree=4,
        basis_size=99,
        ridge=1e-6,
        **WEIGHTS,
    ),
    "network": lambda: MessagePassingPotential(
        elements=["Cu", "Au"],
        cutoff=4.0,
        channels=3,
        layers=1,
        learning_rate=0.01,
        decay_steps=9,
        seed=1,
        **WEIGHTS,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_models(name, pool):
    model, fitter = MODELS[name](), trainer(max_epochs=1)
    fitter.fit(model, datamodule=torchdpp.CurationDataModule(pool))
    assert "val/force_rmse" in fitter.callback_metrics
    fitter.save_checkpoint("model.ckpt")
    loaded = torchdpp.load_model(path="model.ckpt", model_class=type(model))
    batch = torchdpp.to_batch(pool[:1], loaded.cutoff)
    predicted = loaded(batch, forces=True, stress=True)
    assert {"energy", "forces", "stress"} <= set(predicted)
    for source in ("model.ckpt", model):
        calculator = Calculator(model=source, device="cpu")
        np.testing.assert_allclose(
            calculator.get_forces(pool[0]), predicted["forces"].detach(), atol=1e-5
        )
        assert calculator.results["extrapolation_grade"] > 0
    assert distinct(torchdpp.select_frames(pool, 3, descriptor="model.ckpt")) == 3


def test_compare(pool):
    answer = torchdpp.compare(
        pool=pool,
        output="study",
        methods={"mine": Longest(), "dpp": "dpp"},
        sizes=[12, 24],
        trials=1,
        test="other.xyz",
        cost="atoms",
        val_fraction=0.3,
        seed=1,
        descriptor=BASIS,
        ridges=[None, 0.0],
        train_on="forces",
        model=None,
        trainer=None,
        batch_size=2,
        detail_sizes=[12],
        cache=True,
        device="cpu",
        meter=lambda label, total: nullcontext(lambda done: None),
    )
    rows = rows_of("study/results.csv")
    assert isinstance(answer, str) and [row["method"] for row in rows] == ["mine"] * 2 + ["dpp"] * 2
    assert {"energy_rmse", "force_rmse", "test_energy_rmse", "r2_ridge_0", "atoms"} <= set(rows[0])


def test_learn():
    history = torchdpp.learn(
        structures=structures(1),
        calculator=EMT(),
        output="learning",
        model=OwnPotential(),
        method="auto",
        rounds=1,
        labels_per_round=2,
        temperature=300.0,
        timestep=1.0,
        steps=6,
        sample_every=2,
        rattle=0.02,
        labelled="other.xyz",
        trainer={"max_steps": 2},
        seed=1,
    )
    assert [step["labels"] for step in history] == [6, 8]


def test_select_command(pool, features):
    select = "select pool.xyz --output out.xyz --indices chosen.txt"
    command(
        f"{select} --method dpp --seed 1 --given other.xyz --budget 12 --cost hours "
        "--weights hours --min-per-group 1 --min-distance 0.5 --train-on forces --level frames "
        f"--format extxyz --rest rest.xyz --report page.html {DESCRIBING} {READING}"
    )
    chosen = np.loadtxt("chosen.txt", dtype=int).tolist()
    assert json.loads(Path("out.xyz.selection.json").read_text())["indices"] == chosen
    assert len(torchdpp.read("rest.xyz")) == 30 - len(chosen) and Path("page.html").exists()
    np.save("rows.npy", features)
    np.save("given.npy", features[:3])
    command(f"{select} -k 4 --method fps --features rows.npy --given-features given.npy")
    expected = torchdpp.select(features, 4, "fps", given=features[:3])
    assert np.loadtxt("chosen.txt", dtype=int).tolist() == expected.tolist()
    command("select pool.xyz -k 2 -o jobs/ --format vasp --features-key site --descriptor ace")
    assert len(list(Path("jobs").glob("*/POSCAR"))) == 2


def test_compare_command():
    Path("study.yaml").write_text(
        "pool: [pool.xyz]\nmethods: {few: {class_path: torchdpp.selectors.KMeans}}\n"
    )
    command(
        "compare --config study.yaml -o study --sizes 9 18 --trials 1 --cost atoms "
        "--test other.xyz --val-fraction 0.3 --seed 1 --detail-sizes 9 --ridge auto "
        "--train-on energies --model users_code.OwnModule --trainer '{max_steps: 2}' "
        f"--batch-size 2 {DESCRIBING} {READING}"
    )
    assert [row["method"] for row in rows_of("study/results.csv")] == ["few"] * 2
    command("compare pool.xyz --output plain --methods fps --sizes d --trials 1 --degree 2")
    assert Path("plain/report.html").exists()


def test_lightning_commands(pool, features):
    np.save("rows.npy", features)
    short = "--trainer.enable_progress_bar false --trainer.max_steps 2 --data.size 6"
    kmeans = "'{class_path: torchdpp.selectors.KMeans, init_args: {clusters: 2}}'"
    ace = "'{class_path: torchdpp.ACE, init_args: {elements: [Cu, Au], degree: 3}}'"
    for config, data in {
        "linear_ace": f"--data.selector {kmeans} --data.descriptor {ace} --model.basis_size 50",
        "linear_ace_forces": "--data.features rows.npy --data.selector fps --model.basis_size 50",
        "mpnn_reselect": "--data.descriptor run/last.ckpt --data.val_pool other.xyz",
        "mpnn": "--data.pool '[pool.xyz, other.xyz]' --data.type_map [Cu]",
    }.items():
        command(f"fit --config {config} {short} --data.pool pool.xyz {data}")
    command(
        "validate --config run/lightning_logs/version_3/fit-config.yaml --ckpt_path run/last.ckpt"
    )
    command("test --ckpt_path run/last.ckpt --data.test_pool other.xyz")
    command("predict --ckpt_path run/last.ckpt --data.predict_pool other.xyz -o predicted.xyz")
    assert len(torchdpp.read("predicted.xyz", energy_key="energy")) == 6
    command(f"fit {short} --model users_code.OwnModule --data.pool pool.xyz")
    own = "--descriptor run/last.ckpt --descriptor-class users_code.OwnModule --layer site"
    command(f"select pool.xyz -k 3 -o out.xyz {own}")
    assert len(torchdpp.read("out.xyz")) == 3


def test_other_commands(pool, capsys):
    pool[:1].write("start.xyz")
    command(
        "learn --config active_learning -o copper --structures start.xyz --labelled other.xyz "
        "--method committee --temperature 300 --rounds 1 --labels-per-round 1 --steps 10 --seed 1"
    )
    assert len(torchdpp.read("copper/labelled.extxyz")) == 7
    for line in ("configs", "configs mpnn", "cache", "cache --clear"):
        command(line)
    assert "0 entries" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="0"):
        command("demo -o somewhere --help")  # the check of the wheel runs it in full
    line = [sys.executable, "-m", "torchdpp", "select", "absent.xyz", "-k", "1", "-o", "out.xyz"]
    plain = subprocess.run(line, capture_output=True, text=True)
    debug = subprocess.run(line, capture_output=True, env=os.environ | {"TORCHDPP_DEBUG": "1"})
    assert (plain.returncode, plain.stderr.count("\n")) == (2, 1) and b"Traceback" in debug.stderr
