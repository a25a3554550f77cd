"""On a simulated device, everything gives what it gives on the CPU. It needs its own process."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.testing import assert_close

from tests.devices.simulated import DEVICE, OPS
from tests.oracles import gaussian
from tests.samples import alloys, trainer
from torchdpp import (
    ACE,
    DPP,
    Curation,
    CurationDataModule,
    LatentFeatures,
    Pool,
    PreparedPool,
    compare,
    featurize,
    select,
    to_batch,
)
from torchdpp.comparison.trials import Journal
from torchdpp.potentials.names import load_teacher
from torchdpp.reports.page import Page
from torchdpp.selectors.dispatch import METHODS
from torchdpp_models import Calculator, LinearACE, MessagePassingPotential

FRAMES, ELEMENTS = alloys(16), ["Cu", "Au"]
torch.use_deterministic_algorithms(True)


def same_on_both(work, **tolerances):
    OPS.clear()
    found = work(DEVICE)
    assert sum(OPS.values()) > 20, "The work was not done on the device."
    assert_close(found, work(torch.device("cpu")), check_device=False, **tolerances)


@pytest.mark.parametrize("method", METHODS)
def test_selectors(method):
    X, cost = gaussian(60, 4), 1 + np.arange(20) % 3
    given = {"given": X[:3]} if "given" in METHODS[method].uses else {}

    def work(device):
        rows = X.to(device)
        found = [
            select(rows, 7, method, exclude=[5], groups=np.arange(60) % 2, min_per_group=1),
            select(rows, None, method, budget=9, cost=cost, sites=[3] * 20, **given),
        ]
        assert found[0].device == rows.device
        return found

    same_on_both(work)


@pytest.mark.parametrize("kernel", ["cosine", "linear", "fisher", "gaussian"])
@pytest.mark.filterwarnings("ignore::torchdpp.ApproximationWarning")
def test_kernels(kernel):
    def work(device):
        X = gaussian(40, 3).to(device)
        dpp = DPP(X, kernel, given=X[:1] + 1, max_rank=20)
        return dpp.sample(5, 0), dpp.inclusion_probabilities(5), dpp.log_prob([0, 1])

    same_on_both(work)


def test_ranks_send_no_pickled_device_tensors(monkeypatch):
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    # With one rank these two change nothing, and gloo does not know the device.
    monkeypatch.setattr(dist, "all_reduce", lambda values, group: None)
    monkeypatch.setattr(dist, "all_gather", lambda parts, values, group: parts[0].copy_(values))
    X, methods = gaussian(50, 3), ("auto", "dpp", "kmeans")
    try:
        same_on_both(
            lambda d: [select(X.to(d), 5, m, process_group=dist.group.WORLD) for m in methods]
        )
    finally:
        dist.destroy_process_group()


@pytest.mark.parametrize("level", ["frames", "sites"])
def test_levels(level):
    def work(device):
        curation = Curation(
            level=level, degree=3, given=FRAMES[:2], device=device, config_weights=True
        )
        selection = PreparedPool(FRAMES[2:], curation).draw(3)
        by_budget = PreparedPool(FRAMES[2:], replace(curation, cost="atoms")).choose(budget=9)
        return selection.indices, selection.config_weights, by_budget

    same_on_both(work)


def network():
    return MessagePassingPotential(ELEMENTS, 3.5, channels=2, stress_weight=1)


DESCRIPTORS = {
    "full": lambda: ACE(ELEMENTS, 3.5, 4, 4),
    "graded": lambda: ACE(ELEMENTS, 3.5, graded_size=40),
    "model": network,
    "layer": lambda: LatentFeatures(network(), "hidden"),
    "function": lambda: lambda atoms: atoms.positions,
}


@pytest.mark.parametrize("name", DESCRIPTORS)
def test_descriptors(name):
    def work(device):
        made = DESCRIPTORS[name]()
        made = made.to(device) if isinstance(made, torch.nn.Module) else made
        found = [featurize(FRAMES[:3], made, r, device=device) for r in ("mean", "extremes")]
        assert found[0].device == device
        if isinstance(made, ACE):
            found += made.gradients(to_batch(FRAMES[:2], 3.5).to(device))
        return found

    same_on_both(work, atol=1e-5, rtol=1e-5)


def test_a_pretrained_model():
    def work(device):
        return tuple(load_teacher("chgnet").predict(Pool(FRAMES[:2]), device))

    same_on_both(work, atol=1e-4, rtol=1e-4)


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


@pytest.mark.parametrize("name", ["linear", "network"])
def test_models(name):
    def work(device):
        linear = LinearACE(basis_size=20, graded=True, forces_weight=1, stress_weight=1)
        model = network() if name == "network" else linear
        strategy = SingleDeviceStrategy(device, AnyDevice())
        fitter = trainer(
            accelerator="auto",
            strategy=strategy,
            max_epochs=2,
            deterministic=True,
            num_sanity_val_steps=0,
        )
        data = CurationDataModule(FRAMES[:8], 4, "fps", reselect_every=1, val_fraction=0.2)
        fitter.fit(model, datamodule=data)
        (predicted,) = fitter.predict(model, datamodule=data)
        return predicted["energy"], Calculator(model, str(device)).get_forces(FRAMES[0])

    same_on_both(work, atol=1e-4, rtol=1e-4)


def test_a_comparison(tmp_path, monkeypatch):
    monkeypatch.setattr(Page, "figure", lambda *arguments: None)  # Saving them takes seconds.

    def work(device):
        folder = tmp_path / device.type
        compare(FRAMES, folder, ["dpp"], [4], 1, degree=3, train_on="forces", device=device)
        return [trial["errors"] for trial in Journal(folder / "trials.jsonl").trials.values()]

    same_on_both(work, atol=1e-6, rtol=1e-4)
