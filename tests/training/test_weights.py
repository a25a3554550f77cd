"""Weights in a file, and the weights that selection gives on request."""

import ase.io
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.samples import alloys, trainer
from torchdpp import ACE, Curation, CurationDataModule, Pool, PreparedPool, read, to_batch
from torchdpp.comparison.judges import JudgedFrames, LinearJudge
from torchdpp.descriptors.cache import FeatureStore
from torchdpp_models import LinearACE, MessagePassingPotential


def fitted(frames):
    model = LinearACE(["Cu", "Au"], 4.0, body_order=3, degree=3, ridge=0, forces_weight=1)
    trainer().fit(model, datamodule=CurationDataModule(frames, val_fraction=0))
    return model(to_batch(alloys(3, seed=5), 4.0))


def test_a_weight_of_three_is_three_copies():
    frames = alloys(12)
    copies = fitted(frames + 2 * frames[:4])
    for atoms in frames[:4]:
        atoms.info |= {"Config_Weight": 1.5, "config_energy_weight": 2, "config_forces_weight": 2}
    assert_close(fitted(frames), copies, atol=1e-6, rtol=1e-6)


def test_a_weight_of_zero_masks():
    without, masked = alloys(12), alloys(12)
    for bare, atoms in zip(without[:5], masked, strict=False):
        del bare.calc.results["forces"]
        atoms.calc.results["forces"] *= 0
        atoms.info["config_forces_weight"] = 0
    assert_close(fitted(masked), fitted(without))


def test_a_network_s_loss_is_linear_in_the_weights():
    frames, model = alloys(3), MessagePassingPotential(["Cu", "Au"], 3.5, channels=3)

    def loss(weight):
        for atoms in frames:
            atoms.info["config_weight"] = weight
        batch = to_batch(frames, 3.5)
        return model.loss(batch, model(batch))

    assert_close(loss(2.5), 2.5 * loss(1))


@pytest.mark.parametrize("weight", [-1, "high", np.nan])
def test_a_bad_weight_is_named(weight):
    frames = alloys(6)
    frames[2].info["config_weight"] = weight
    with pytest.raises(ValueError, match="frame 2: config_weight must be a number"):
        fitted(frames)


def test_a_frame_that_stands_for_more_of_the_pool_weighs_more(tmp_path):
    Pool(alloys(40)).write(tmp_path / "pool.xyz")
    rows = np.random.default_rng(0).normal(0, 0.01, (40, 3))
    rows[36:] += 5
    curation = Curation("fps", features=rows, config_weights=True)
    selection = PreparedPool(read(tmp_path / "pool.xyz"), curation).draw(2)
    selection.write(tmp_path / "out.xyz")
    written = ase.io.read(tmp_path / "out.xyz", ":")
    common, rare = (written[at].info["config_weight"] for at in selection.indices.argsort())
    assert (common / rare, common + rare) == pytest.approx((9**0.7, 2), rel=1e-3)
    assert (
        written[0].get_potential_energy() == alloys(40)[selection.indices[0]].get_potential_energy()
    )


def test_the_datamodule_serves_the_weights_that_select_writes():
    frames = alloys(30)
    selection = PreparedPool(frames, Curation(config_weights=True)).draw(6)
    data = CurationDataModule(frames, 6, config_weights=True, val_fraction=0)
    (batch,) = data.train_dataloader()
    expected = selection.config_weights[selection.indices.argsort()]
    assert expected.std() > 0
    assert_close(batch.forces_weight[batch.frame.argsort()], expected, atol=0, rtol=1e-3)
    assert torch.equal(batch.config_weight, batch.energy_weight)


def weighted_and_copied():
    """Both mean the same fit: four frames count three times, and two absurd ones not at all."""
    weighted, copied = alloys(14), alloys(12) + 2 * alloys(4)
    for atoms in weighted[:4]:
        atoms.info["config_weight"] = 3
    for atoms in weighted[12:]:
        atoms.info["config_weight"], atoms.calc.results["energy"] = 0, 1e6
    return weighted, copied


def test_a_frame_of_weight_zero_is_as_good_as_absent():
    weighted, copied = weighted_and_copied()
    assert_close(fitted(weighted), fitted(copied), atol=1e-6, rtol=1e-6)
    with pytest.raises(ValueError, match="Every train frame has a weight of zero"):
        fitted(weighted[12:])


def test_a_network_s_references_and_gradients_follow_the_weights():
    def started(frames):
        model, batch = MessagePassingPotential(["Cu", "Au"], 3.5, channels=3), to_batch(frames, 3.5)
        model.trainer = trainer()
        model.double().calibrate([batch])
        model.weights["forces"] = 0
        total = model.loss(batch, model(batch)) * batch.has_energy.sum()
        slopes = torch.autograd.grad(total, list(model.parameters()))
        return model.reference_energies, model.energy_scale, slopes

    assert_close(*map(started, weighted_and_copied()))


@pytest.mark.parametrize("forces", [False, True])
def test_the_linear_judge_follows_the_weights(forces):
    def judged(frames):
        parts = JudgedFrames(Pool(frames), None, [Pool(alloys(3, seed=5))])
        judge = LinearJudge(
            ACE(["Cu", "Au"], 4.0, 2, 2), parts, FeatureStore(False, None), [0], forces
        )
        return judge(np.arange(len(frames)), 0)[""][0]._asdict()

    assert_close(*map(judged, weighted_and_copied()), atol=1e-6, rtol=1e-6)


def test_batches_in_single_precision():
    frames = alloys(6)
    data = CurationDataModule(frames, val_fraction=0, dtype=torch.float32)
    (batch,) = data.train_dataloader()
    assert {x.dtype for x in batch.values() if x.is_floating_point()} == {torch.float32}
    for model in (LinearACE(basis_size=20, forces_weight=1), MessagePassingPotential(channels=2)):
        trainer(max_steps=1).fit(model, datamodule=data)
        assert model.active_set.isfinite().all()
    frames[0].calc.results["energy"] = -1e5
    with pytest.warns(UserWarning, match="energies this large are rounded"):
        list(CurationDataModule(frames, val_fraction=0, dtype="float32").train_dataloader())
    with pytest.raises(ValueError, match="Unknown dtype 'half'"):
        CurationDataModule(frames, dtype="half")
