import os
from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)  # the tests are small, and run side by side
os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def seeded():
    """For the initial weights of the tests' own models."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TORCHDPP_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(scope="session")
def reference_data():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCHDPP_DATA", default))
    if not folder.is_dir():
        pytest.skip("the reference data is absent: set TORCHDPP_DATA")
    return folder


@pytest.fixture(scope="session")
def alloy_file(tmp_path_factory):
    from tests.samples import alloys
    from torchdpp import Pool

    path = tmp_path_factory.mktemp("pool") / "alloys.extxyz"
    Pool(alloys(60)).write(path)
    return path
