"""The models under Lightning's own callbacks, strategies and precisions."""

import pytest
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, LearningRateFinder, ModelCheckpoint
from torch.testing import assert_close

from tests.samples import alloys, trainer
from torchdpp import CurationDataModule, load_model, to_batch
from torchdpp_models import Calculator, LinearACE, MessagePassingPotential
from torchdpp_models.extrapolation import active_set

FRAMES = alloys(12)


def network(**options):
    return MessagePassingPotential(cutoff=3.5, channels=3, **options)


def fit(model, frames=FRAMES, ckpt_path=None, **options):
    fitter = trainer(**options)
    data = CurationDataModule(frames, val_fraction=0.2, batch_size=3)
    fitter.fit(model, datamodule=data, ckpt_path=ckpt_path)
    return fitter


def test_after_a_search_for_the_rate_training_is_that_at_the_rate_found(tmp_path):
    class Rates(MessagePassingPotential):
        def on_before_optimizer_step(self, optimizer):
            super().on_before_optimizer_step(optimizer)
            rates.append(optimizer.param_groups[0]["lr"])

    rates, searched = [], Rates(cutoff=3.5, channels=3)
    finder = LearningRateFinder(1e-4, 0.1, num_training_steps=14, early_stop_threshold=None)
    fit(searched, callbacks=[finder], max_steps=6, default_root_dir=tmp_path)
    assert rates[13] > 100 * rates[0]  # The model's own schedule does not undo the search.
    fit(plain := network(learning_rate=searched.learning_rate), max_steps=6)
    assert_close(searched.state_dict(), plain.state_dict(), atol=0, rtol=0)


def test_loading_keeps_the_layers_unless_their_sizes_differ():
    saved, model = {"state_dict": {}}, network(elements=["Cu"], learning_rate=0.5)
    weights = model.readout.weight
    network(elements=["Cu"]).on_save_checkpoint(saved)
    model.on_load_checkpoint(saved)
    assert model.readout.weight is weights
    saved["torchdpp"]["settings"]["channels"] = 5
    model.on_load_checkpoint(saved)
    assert model.embedding.weight.shape == (1, 5)


def test_a_resume_in_double_precision_is_exact(tmp_path):
    fit(whole := network(), max_steps=6, precision="64-true")
    fit(network(), max_steps=4, precision="64-true").save_checkpoint(tmp_path / "a.ckpt")
    fit(resumed := network(), ckpt_path=tmp_path / "a.ckpt", max_steps=6, precision="64-true")
    assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("make", [network, lambda: LinearACE(basis_size=20)])
def test_a_model_comes_back_trained_from_forked_processes(make, tmp_path):
    model, last = make(), ModelCheckpoint(tmp_path, "last")
    options = {"callbacks": [last], "enable_checkpointing": True, "precision": "64-true"}
    fit(model, strategy="ddp_fork", devices=2, max_epochs=1, **options)
    ours, saved = Calculator(model), Calculator(tmp_path / "last.ckpt")
    for name in ("energy", "extrapolation_grade"):
        assert ours.get_property(name, FRAMES[0]) == saved.get_property(name, FRAMES[0])


@pytest.mark.parametrize("monitor", [None, "val/force_rmse"])
def test_grades_after_early_stopping_belong_to_the_weights(monitor, tmp_path):
    stop = EarlyStopping("val/force_rmse", min_delta=1e9, patience=1)
    keep, model = ModelCheckpoint(tmp_path, "kept", monitor, mode="max"), network()
    fitter = fit(model, callbacks=[stop, keep], enable_checkpointing=True, max_epochs=9)
    assert fitter.current_epoch == 2
    batch = to_batch(fitter.datamodule.frames("train"), 3.5)
    for found in (model, load_model(tmp_path / "kept.ckpt")):
        expected = active_set([found.site_features(batch)])
        assert_close(found.active_set.slogdet()[1], expected.slogdet()[1], atol=1e-2, rtol=0)


def test_a_checkpoint_from_the_middle_of_a_run_has_no_stale_grades(tmp_path):
    class Saves(Callback):
        def on_train_batch_end(self, fitter, *_):
            if fitter.global_step == 2:
                fitter.save_checkpoint(tmp_path / "middle.ckpt")

    fit(model := network(), max_steps=1)
    fit(model, max_steps=3, callbacks=[Saves()])
    with pytest.raises(ValueError, match="no extrapolation grade"):
        Calculator(tmp_path / "middle.ckpt").get_property("extrapolation_grade", FRAMES[0])


@pytest.mark.parametrize("precision", ["bf16-true", "bf16-mixed"])
@pytest.mark.parametrize("linear", [False, True])
def test_half_precision_does_not_round_the_reference_energies(linear, precision):
    frames = alloys(12)
    for atoms in frames:
        atoms.calc.results["energy"] -= 12345.678 * len(atoms)
    half, full = (
        LinearACE(basis_size=30, forces_weight=1, graded=True) if linear else network()
        for _ in range(2)
    )
    errors = [
        fit(model, frames, max_epochs=1, **options).callback_metrics["val/energy_rmse"]
        for model, options in ((half, {"precision": precision}), (full, {}))
    ]
    assert_close(half.reference_energies, full.reference_energies, atol=1e-9, rtol=0)
    assert_close(*errors, atol=0, rtol=1e-6 if linear else 0.1)


@pytest.mark.parametrize("linear", [False, True])
def test_a_stress_without_a_cell_is_masked(linear):
    def fitted(keep):
        frames = alloys(12)
        for atoms in frames[:6]:
            atoms.cell, atoms.pbc = None, False
            atoms.calc.atoms = atoms.copy()
            if not keep:
                del atoms.calc.results["stress"]
        model = LinearACE(basis_size=30, stress_weight=1) if linear else network(stress_weight=1)
        metrics = fit(model, frames, max_epochs=1).callback_metrics
        return model.state_dict(), metrics

    with pytest.warns(UserWarning, match="has a stress but no cell"):
        masked = fitted(keep=True)
    assert_close(masked, fitted(keep=False))
    assert masked[0]["reference_energies"].isfinite().all()
