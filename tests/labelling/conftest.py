import pytest

from torchdpp.inspection.probing import bench
from torchdpp.labelling import exploring


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def small_pools(monkeypatch):
    monkeypatch.setattr(exploring, "FIRST_POOL", 30)
    monkeypatch.setattr(exploring, "LATER_POOLS", 10)


@pytest.fixture(autouse=True)
def short_probe(monkeypatch):
    monkeypatch.setattr(bench, "WORK", 1000)
