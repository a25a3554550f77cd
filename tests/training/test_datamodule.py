import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch.testing import assert_close

from tests.oracles import gaussian
from tests.own_model import Coordination
from tests.samples import alloys, trainer
from torchdpp import ACE, CurationDataModule, Pool, featurize, read, select, to_batch
from torchdpp.training import subsets
from torchdpp_models import LinearACE, MessagePassingPotential

BASIS = ACE(["Cu", "Au"], 4.0, 3, 4)


def network():
    return MessagePassingPotential(cutoff=3.5, channels=3, layers=1)


def linear(**options):
    return LinearACE(cutoff=4.0, body_order=3, degree=4, **options)


def test_splits_first_and_reports_frame_numbers(alloy_file):
    data = CurationDataModule(
        alloy_file, 10, "dpp", 3, descriptor=BASIS, val_fraction=0.2, test_fraction=0.1
    )
    data.setup("fit")
    held = [data.frames(stage).frame_numbers for stage in ("val", "test")]
    candidates = np.setdiff1d(range(60), np.concatenate(held))
    assert [len(part) for part in held] == [12, 6]
    assert data.frames("val").groups.count("hot") == 4
    expected = candidates[select(featurize(read(alloy_file)[candidates], BASIS), 10, "dpp", 3)]
    assert data.selected.tolist() == expected.tolist()
    loader = data.train_dataloader()
    epochs = [torch.cat([batch.frame for batch in loader]).tolist() for _ in range(2)]
    assert sorted(epochs[0]) == sorted(epochs[1]) == sorted(expected)
    assert epochs[0] != epochs[1]


def test_selection_never_reads_labels():
    frames = alloys(30)
    selected = [
        CurationDataModule(own, 8).selected for own in (frames, [atoms.copy() for atoms in frames])
    ]
    assert torch.equal(*selected)


def test_precomputed_features_and_separate_files(alloy_file, tmp_path):
    np.save(tmp_path / "x.npy", X := gaussian(60, 4))
    data = CurationDataModule(
        alloy_file, 5, "fps", features=tmp_path / "x.npy", val_pool=alloys(3, seed=1)
    )
    assert torch.equal(data.selected, select(X, 5, "fps"))
    assert len(data.frames("val")) == 3


def test_a_budget_holds_at_every_reselection(alloy_file):
    data = CurationDataModule(alloy_file, budget=21, reselect_every=1, layer="embed")
    trainer(max_epochs=3).fit(Coordination(), datamodule=data)
    assert len(data.history) == 3 and data.frames("train").atom_counts.sum() == 20


def test_own_module_reselects_on_a_named_layer():
    data = CurationDataModule(
        alloys(30), 6, "dpp", descriptor=BASIS, reselect_every=2, layer="embed"
    )
    trainer(max_epochs=5).fit(Coordination(), datamodule=data)
    assert [(step["epoch"], step["subset/size"]) for step in data.history] == [
        (0, 6),
        (2, 6),
        (4, 6),
    ]
    assert data.history[1]["subset/turnover"] > 0


def run(model, options, folder=None, resume=None, saver=None, **limits):
    """The frames of each batch, the weights, and the DataModule."""
    batches = []
    watch = LambdaCallback(
        on_train_batch_start=lambda t, m, batch, i: batches.append(batch.frame.tolist())
    )
    data = CurationDataModule(alloys(24), 6, "dpp", descriptor=BASIS, batch_size=2, **options)
    savers = [ModelCheckpoint(folder, "{step}", save_top_k=-1, **saver)] if folder else []
    fitter = trainer(callbacks=[watch, *savers], enable_checkpointing=bool(folder), **limits)
    fitter.fit(model, datamodule=data, ckpt_path=resume)
    return batches, model.state_dict(), data, fitter


@pytest.mark.parametrize(
    "options",
    [
        {"config_weights": True},
        {"reselect_every": 2},
        {"reselect_every": 1, "grow_by": 2, "max_size": 10},
    ],
    ids=["fixed", "replace", "grow"],
)
@pytest.mark.parametrize(
    "saver", [{"every_n_epochs": 1}, {"every_n_train_steps": 1}], ids=["epochs", "steps"]
)
def test_resumed_from_any_checkpoint_it_is_the_same_run(options, saver, tmp_path):
    batches, weights, data, _ = run(network(), options, tmp_path, saver=saver, max_epochs=4)
    if "grow_by" in options:
        assert [step["subset/size"] for step in data.history] == [6, 8, 10, 10]
    for path in tmp_path.glob("*.ckpt"):
        if (step := int(path.stem.split("=")[1])) < min(len(batches), 9):
            again, found, resumed, _ = run(network(), options, resume=path, max_epochs=4)
            assert again == batches[step:], step
            assert resumed.history == data.history
            assert_close(found, weights, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("first", "whole"),
    [
        ({"max_steps": 4}, {"max_steps": 11}),
        ({"max_steps": 3}, {"max_steps": 11}),
        ({"max_epochs": 2}, {"max_epochs": 4}),
    ],
)
@pytest.mark.parametrize("grow_by", [None, 2])
def test_stopped_and_extended_it_is_the_same_run(first, whole, grow_by, tmp_path):
    options = {"reselect_every": 1, "grow_by": grow_by}
    batches, weights, *_ = run(network(), options, **whole)
    start, _, _, fitter = run(network(), options, **first)
    fitter.save_checkpoint(tmp_path / "stop.ckpt")
    rest, found, *_ = run(network(), options, resume=tmp_path / "stop.ckpt", **whole)
    assert start + rest == batches
    assert_close(found, weights, atol=0, rtol=0)


def test_linear_fit_resumes_within_its_pass_and_selects_once(tmp_path, monkeypatch):
    _, weights, *_ = run(linear(forces_weight=1), {}, tmp_path, saver={"every_n_train_steps": 1})
    monkeypatch.setattr(subsets, "PreparedPool", None)
    batches, found, *_ = run(linear(forces_weight=1), {}, resume=tmp_path / "step=1.ckpt")
    assert len(batches) == 2
    assert_close(found, weights)


@pytest.mark.parametrize("change", ["position", "label", "split"])
def test_resume_against_a_changed_pool(change, tmp_path):
    run(network(), {}, max_epochs=1)[3].save_checkpoint(tmp_path / "a.ckpt")
    frames = alloys(24, seed=int(change == "position"))
    frames[5].calc.results["energy"] += change == "label"
    data = CurationDataModule(frames, 6, split_seed=int(change == "split"))
    with pytest.raises(ValueError, match="has changed"):
        trainer(max_epochs=2).fit(network(), datamodule=data, ckpt_path=tmp_path / "a.ckpt")


def test_missing_labels_name_the_keys_found(tmp_path):
    frames = [atoms.copy() for atoms in alloys(6)]
    for atoms in frames:
        atoms.info["e_mine"] = 1.0
    Pool(frames).write(tmp_path / "a.xyz")
    with pytest.raises(ValueError, match=r"no energy.*a\.xyz, frame.*config_type, e_mine"):
        trainer().fit(linear(), datamodule=CurationDataModule(tmp_path / "a.xyz"))
    with pytest.raises(ValueError, match="no forces"):
        trainer().fit(
            network(), datamodule=CurationDataModule(tmp_path / "a.xyz", energy_key="e_mine")
        )


def test_stress_in_other_units_is_refused_only_when_trained_on():
    frames = alloys(6)
    for atoms in frames:
        atoms.calc.results["stress"] *= 1.6e6  # bar
    trainer().fit(linear(), datamodule=CurationDataModule(frames))
    with pytest.raises(ValueError, match="Convert it"):
        trainer().fit(linear(stress_weight=1), datamodule=CurationDataModule(frames))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 10}, "only 9 of"),
        ({"size": 2, "selector": "best"}, "Unknown method"),
        ({"size": 2, "features": np.ones((3, 2))}, "3 rows"),
        ({"size": 2, "grow_by": 2}, "reselect_every"),
        ({"val_fraction": 0.6, "test_fraction": 0.4}, "nothing to train on"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        trainer().fit(linear(), datamodule=CurationDataModule(alloys(10), **options))


def test_batches_are_those_that_pyg_makes():
    frames = alloys(4)
    (ours,) = CurationDataModule(predict_pool=frames, cutoff=3.5).predict_dataloader()
    theirs = to_batch(frames, 3.5)
    assert (type(ours), ours.num_graphs) == (type(theirs), 4)
    for found, expected in zip(
        [ours, *ours.to_data_list()], [theirs, *theirs.to_data_list()], strict=True
    ):
        torch.testing.assert_close(
            found.to_dict(), expected.to_dict(), atol=0, rtol=0, equal_nan=True
        )
