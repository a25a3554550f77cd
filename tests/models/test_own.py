"""Models that users write."""

import pytest
import torch
from torch.testing import assert_close

from tests.samples import alloys, trainer
from torchdpp import CurationDataModule, edge_vectors, load_model, to_batch
from torchdpp_models import LinearACE, MessagePassingPotential, Potential, check_model

FRAMES = alloys(8)


class Pairs(Potential):
    def __init__(self, width=4):
        super().__init__(forces_weight=1.0)
        self.bond = torch.nn.Linear(1, width)

    def lengths(self, vectors):
        return vectors.norm(dim=1, keepdim=True)

    def site_energies(self, batch):
        (_, centres), vectors = edge_vectors(batch, self.cutoff)
        lengths = self.lengths(vectors).to(self.bond.weight)
        bonds = self.bond(lengths).tanh().sum(dim=1) * (1 - lengths[:, 0] / self.cutoff) ** 2
        return bonds.new_zeros(len(batch.z)).index_add(0, centres, bonds)


class Detached(Pairs):
    def lengths(self, vectors):
        return (super().lengths(vectors) + super().lengths(vectors.detach())) / 2


class AlongX(Pairs):
    def lengths(self, vectors):
        return vectors[:, :1].abs()


class Forgetful(Pairs):
    def build(self):
        self.shift = torch.rand(())

    def lengths(self, vectors):
        return super().lengths(vectors) + self.shift


def test_layers_and_site_energies_are_enough(tmp_path):
    model, fitter = Pairs(width=3), trainer(max_epochs=2)
    before = model.bond.weight.clone()
    fitter.fit(model, datamodule=CurationDataModule(FRAMES))
    fitter.save_checkpoint(tmp_path / "model.ckpt")
    assert not torch.equal(model.bond.weight, before)
    batch = to_batch(FRAMES, model.cutoff)
    for loaded in (
        load_model(tmp_path / "model.ckpt"),
        Pairs.load_from_checkpoint(tmp_path / "model.ckpt"),
    ):
        assert_close(loaded(batch)["forces"], model(batch)["forces"])


@pytest.mark.parametrize(
    "make", [Pairs, MessagePassingPotential, lambda: LinearACE(degree=4)], ids=["own", "mp", "ace"]
)
def test_sound_models_pass_the_check(make):
    model = make()
    check_model(model, FRAMES[:3])
    assert not model.is_built


@pytest.mark.parametrize(
    ("kind", "fault"), [(Detached, "slopes"), (AlongX, "rotation"), (Forgetful, "saved and loaded")]
)
def test_the_check_names_the_fault(kind, fault):
    with pytest.raises(ValueError, match=fault):
        check_model(kind(), FRAMES[:3])
