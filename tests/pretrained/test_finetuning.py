"""Fine-tuning, on real weights: CHGNet in ``make test``, and all three in ``test-pretrained``."""

import json
import logging
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from lightning import Callback

from tests.pretrained.test_adapters import random_mace, require
from tests.samples import alloys, labelled, trainer, unlabelled
from torchdpp import (
    Calculator,
    CurationDataModule,
    DataWarning,
    Pool,
    export,
    featurize,
    load_model,
    relabel,
)
from torchdpp.cli.main import main
from torchdpp.relabelling import stand_ins
from torchdpp_models import FineTuned
from torchdpp_models.soap import Soap

OFFSETS = {"Cu": -400.0, "Au": 30.0}
pytestmark = pytest.mark.filterwarnings("ignore")


def shifted(frames, kinds=("energy", "forces", "stress")):
    """Labels of another level of theory, whose zero of energy is far from any model's."""
    for atoms in frames:
        labels = {kind: atoms.calc.results[kind] for kind in kinds}
        if "energy" in labels:
            labels["energy"] += sum(OFFSETS[symbol] for symbol in atoms.symbols)
        atoms.calc = SinglePointCalculator(atoms, **labels)
    return frames


FRAMES = shifted(alloys(7))
TRAINING, UNSEEN = FRAMES[:4], FRAMES[4:]


def force_error(calculator, frames):
    gaps = [calculator.get_forces(atoms.copy()) - atoms.get_forces() for atoms in frames]
    return np.sqrt(np.mean(np.concatenate(gaps) ** 2))


def tuned(model, frames=TRAINING, ckpt_path=None, **options):
    run = trainer(**{"max_steps": 4} | options)
    data = CurationDataModule(frames, val_fraction=0, batch_size=1)
    run.fit(model, data, ckpt_path=ckpt_path)
    return run


@pytest.fixture(scope="module", params=["chgnet", "sevennet", "sevennet:7net-mf-0", "mace"])
def pretrained(request, tmp_path_factory):
    require(request.param.partition(":")[0])
    if request.param == "mace":
        return f"mace:{random_mace(tmp_path_factory.mktemp('mace'))}"
    return request.param


@pytest.fixture(scope="module")
def checkpoint(pretrained, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuned")
    Pool(FRAMES[:5]).write(folder / "labelled.extxyz")
    words = f"--data.pool {folder}/labelled.extxyz --trainer.default_root_dir {folder}"
    words += f" --model.pretrained {pretrained} --trainer.max_epochs 6 --data.batch_atoms 8"
    assert not main(["fit", "--config", "finetune", *words.split()])
    return folder / "last.ckpt"


def test_it_learns_the_forces_and_the_zero_of_energy(pretrained, checkpoint):
    after = Calculator(checkpoint)
    # That MACE has random weights. Without the references, the gap would be 30 eV/atom or more.
    share, largest_gap = (1.0, 0.5) if pretrained.startswith("mace") else (0.8, 0.2)
    assert force_error(after, FRAMES[5:]) < share * force_error(Calculator(pretrained), FRAMES[5:])
    for atoms in FRAMES[5:]:
        gap = after.get_potential_energy(atoms.copy()) - atoms.get_potential_energy()
        assert abs(gap) / len(atoms) < largest_gap


def test_its_package_s_calculator_gives_the_same_numbers(checkpoint, tmp_path, monkeypatch):
    monkeypatch.chdir(export(checkpoint, tmp_path / "out"))
    record = json.loads((tmp_path / "out/export.json").read_text())
    module = record["calculator"].partition("(")[0].removesuffix(".from_file").rpartition(".")[0]
    theirs = eval(record["calculator"], {module.partition(".")[0]: __import__(module)})
    ours = Calculator(checkpoint)
    for atoms in unlabelled(UNSEEN):
        energy = theirs.get_potential_energy(atoms)
        assert ours.get_potential_energy(atoms) == pytest.approx(energy, abs=5e-4)
        np.testing.assert_allclose(ours.get_forces(atoms), theirs.get_forces(atoms), atol=1e-4)
        atoms.calc = theirs
        np.testing.assert_allclose(ours.get_stress(atoms), atoms.get_stress(), atol=1e-5)
    assert record["tuned_elements"] == ["Cu", "Au"]
    assert record["pretrained"] == load_model(checkpoint).origin
    assert len(record["pretrained"]["sha256"]) == 64 and record["pretrained"]["licence"]


def test_its_checkpoint_opens_no_other_file(checkpoint, tmp_path, monkeypatch):
    stored = torch.load(checkpoint, weights_only=True)
    name = f"{stored['torchdpp']['settings']['pretrained'].partition(':')[0]}:{tmp_path}/gone.pt"
    stored["torchdpp"]["settings"]["pretrained"] = name
    stored["torchdpp"]["network"]["origin"]["name"] = name
    torch.save(stored, tmp_path / "moved.ckpt")
    expected = featurize(UNSEEN, str(checkpoint))
    torch.testing.assert_close(featurize(UNSEEN, str(tmp_path / "moved.ckpt")), expected)

    shutil.copy(checkpoint.with_name("labelled.extxyz"), tmp_path)
    monkeypatch.chdir(tmp_path)
    words = "--data.pool labelled.extxyz --data.val_fraction 0.05 --data.batch_atoms 8"
    assert not main(f"fit --ckpt_path moved.ckpt {words} --trainer.max_epochs 7".split())
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] > stored["global_step"]


def test_a_tuned_model_is_tuned_further_from_where_it_was(checkpoint):
    model = FineTuned(checkpoint, learning_rate=1e-9)
    tuned(model, shifted(alloys(2), ["forces"]), max_steps=1)
    energies = [Calculator(m).get_potential_energy(UNSEEN[0].copy()) for m in (model, checkpoint)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-3)
    assert model.origin == load_model(checkpoint).origin


def test_relabel_holds_out_no_frame_of_any_earlier_tuning(checkpoint, caplog, monkeypatch):
    monkeypatch.setattr(stand_ins, "BASIS_SIZE", 30)
    model = FineTuned(checkpoint)
    tuned(model, FRAMES[5:6], max_steps=2)
    turned = [atoms.copy() for atoms in FRAMES]
    for atoms in turned:
        atoms.rotate(30, "z", rotate_cell=True)
    with caplog.at_level(logging.INFO, "torchdpp"):
        (frame,) = relabel(
            unlabelled(alloys(1, seed=3)), shifted(list(map(labelled, turned))), model
        )
    assert len(model.tuned_on()) == 5
    assert "trained on 5 of the 7" in caplog.text and "RMSE on 2 held-out" in caplog.text
    np.testing.assert_allclose(frame.get_stress(), Calculator(model).get_stress(frame), atol=1e-6)


class StopAfterTwoSteps(Callback):
    def __init__(self, path):
        self.path = path

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 2:
            trainer.save_checkpoint(self.path)


def test_a_resumed_run_with_replay_ends_where_the_whole_one_does(pretrained, tmp_path):
    Pool(unlabelled(UNSEEN)).write(tmp_path / "replay.extxyz")
    whole, resumed = (FineTuned(pretrained, replay=tmp_path / "replay.extxyz") for _ in range(2))
    tuned(whole, callbacks=[StopAfterTwoSteps(tmp_path / "half.ckpt")])
    (tmp_path / "replay.extxyz").unlink()
    tuned(resumed, ckpt_path=tmp_path / "half.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=1e-5, rtol=1e-4)


def test_replay_keeps_what_tuning_forgets(tmp_path):
    require("chgnet")
    salt = bulk("NaCl", "rocksalt", 5.6)
    salt.rattle(0.2, seed=0)
    Pool([salt]).write(tmp_path / "salt.extxyz")
    before, drifts = Calculator("chgnet").get_forces(salt), []
    for replay in (None, tmp_path / "salt.extxyz"):
        model = FineTuned("chgnet", replay=replay)
        tuned(model, max_steps=12)
        with pytest.warns(DataWarning, match="tuned on holds Na, Cl"):
            drifts.append(np.linalg.norm(Calculator(model).get_forces(salt) - before))
    assert drifts[1] < drifts[0] / 2


@pytest.mark.skipif("TORCHDPP_TEST_MODELS" not in os.environ, reason="make test-pretrained runs it")
def test_two_ranks_tune_one_model(pretrained, tmp_path):
    Pool(shifted(alloys(5), ["energy", "forces"])).write(tmp_path / "labelled.extxyz")
    words = f"--model.pretrained {pretrained} --model.replay labelled.extxyz --data.batch_atoms 1"
    words += " --trainer.devices 2 --trainer.strategy ddp --trainer.max_epochs 2"
    command = f"-m torchdpp fit --config finetune --data.pool labelled.extxyz {words}".split()
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, *command], cwd=tmp_path, env=environment, check=True)
    assert torch.load(tmp_path / "run/last.ckpt", weights_only=True)["global_step"] == 4
    energy = Calculator(tmp_path / "run/last.ckpt").get_potential_energy(UNSEEN[0].copy())
    assert energy == pytest.approx(UNSEEN[0].get_potential_energy(), abs=0.5 * len(UNSEEN[0]))


def test_what_cannot_be_tuned_is_named(tmp_path):
    require("chgnet")
    (tmp_path / "their.model").write_text("not one of our checkpoints")
    radium = alloys(2)
    radium[1].symbols[0] = "Ra"
    cases = [
        ("emt", TRAINING, "nor one of chgnet"),
        (tmp_path / "their.model", TRAINING, "mace:PATH"),
        ("chgnet", radium, "not trained on Ra"),
        ("chgnet", unlabelled(TRAINING), "have no energy"),
    ]
    for name, frames, message in cases:
        with pytest.raises(ValueError, match=message):
            tuned(FineTuned(name), frames)


def test_soap_learns_a_badly_scaled_matrix_that_adam_does_not():
    """The inputs' scales lie along turned axes, which Adam's own scaling cannot see."""
    torch.manual_seed(0)
    turn = torch.linalg.qr(torch.randn(12, 12)).Q
    inputs = torch.randn(200, 12) * torch.logspace(0, -2, 12) @ turn
    true, errors = torch.randn(5, 12), []
    for make in (Soap, lambda layer, lr: torch.optim.Adam(layer.parameters(), lr)):
        layer = torch.nn.Linear(12, 5, bias=False)
        optimiser = make(layer, 0.1)
        for _ in range(150):
            optimiser.zero_grad()
            (layer(inputs) - inputs @ true.T).square().mean().backward()
            optimiser.step()
        errors.append((layer.weight.detach() - true).norm())
    assert errors[0] < errors[1] / 2
