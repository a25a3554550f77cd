"""Other people's descriptors, and the cache."""

import numpy as np
import pytest
import torch
from ase.build import bulk
from torch.testing import assert_close

from tests.samples import alloys
from torchdpp import ACE, LatentFeatures, Pool, featurize, select_frames, to_batch
from torchdpp.descriptors import cache
from torchdpp.descriptors.describers import as_describer
from torchdpp.descriptors.files import load_features
from torchdpp.warning_classes import DataWarning

BASIS = ACE(["Cu", "Au"], 4.0, 3, 5)


class Network(torch.nn.Module):
    cutoff = 3.0

    def __init__(self):
        super().__init__()
        self.body = torch.nn.Sequential(torch.nn.Linear(1, 5), torch.nn.Dropout(0.5))

    def forward(self, batch):
        return self.body(batch.edge_index[1].bincount()[:, None].to(batch.pos)).sum()


def test_named_layer_of_a_network():
    frames, network = alloys(3), Network()
    expected = network.body[0](to_batch(frames, 3.0).edge_index[1].bincount()[:, None].float())
    assert_close(featurize(frames, LatentFeatures(network, "body"), "none"), expected.double())
    assert network.body[1].training
    with pytest.raises(ValueError, match="It has: body"):
        LatentFeatures(network, "head")
    with pytest.raises(ValueError, match="LatentFeatures"):
        featurize(frames, network)


def test_functions_side_by_side_never_see_labels():
    def volume(atoms):
        assert atoms.calc is None
        return [atoms.get_volume()]

    frames = alloys(4)
    expected = [[atoms.get_volume(), *atoms.positions.mean(axis=0)] for atoms in frames]
    assert_close(
        featurize(frames, [volume, lambda atoms: atoms.positions]).numpy(), np.array(expected)
    )
    with pytest.raises(ValueError, match=r"frame 0.*each of the"):
        featurize(frames, volume, "none")


@pytest.mark.parametrize(
    ("method", "level"),
    [("auto", "sites"), ("auto", "forces"), ("dpp", "sites"), ("entropy", "sites")],
)
def test_sites_find_one_odd_atom_in_a_large_cell(method, level):
    frames = [bulk("Cu", a=a, cubic=True).repeat(4) for a in np.linspace(3.55, 3.7, 30)]
    frames[17].positions[5] += 0.45
    assert 17 in select_frames(frames, 4, method, descriptor=ACE(["Cu"], 4.0, 3, 6), level=level)


@pytest.fixture
def computed(monkeypatch):
    """How many runs each call has had to describe."""
    counts, real = [], cache.feature_blocks
    monkeypatch.setattr(cache, "CHUNK_ATOMS", 10)

    def counting(pool, descriptor, reduce, runs, device):
        if runs != [slice(0, 1)]:
            counts.append(len(runs))
        return real(pool, descriptor, reduce, runs, device)

    monkeypatch.setattr(cache, "feature_blocks", counting)
    return counts


def stored(frames, basis=BASIS, **options):
    found = cache.stored_features(
        Pool(frames), as_describer(basis, Pool(frames)), "mean", cache=True, **options
    )
    assert_close(torch.tensor(found), featurize(frames, basis))


def test_cache_is_used_mended_and_keyed_by_content(computed):
    frames = alloys(12)
    stored(frames)
    stored([atoms.copy() for atoms in frames])  # without labels
    ((entry, _),) = cache.cache_entries(cache.cache_folder())
    with entry.open("r+b") as file:
        file.write(b"damage")
    stored(frames)
    stored(frames, ACE(["Cu", "Au"], 4.1, 3, 5))
    frames[3].positions[0] += 1e-6
    stored(frames)
    assert computed == [4, 0, 1, 4, 4]


def test_cache_resumes_after_a_kill(computed):
    def kill(frames):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stored(alloys(12), progress=kill)
    stored(alloys(12))
    assert computed == [4, 3]


def test_cache_can_be_bounded_and_turned_off(monkeypatch):
    folder = cache.cache_folder()
    (folder / "mine.rows").write_text("not ours")
    monkeypatch.setenv("TORCHDPP_CACHE_GB", str(2.5 * 5 * BASIS.size * 8 / 1e9))
    for seed in range(4):
        stored(alloys(5, seed))
    assert len(cache.cache_entries(folder)) == 2
    cache.trim_cache(folder, -1)
    monkeypatch.setenv("TORCHDPP_CACHE", "off")
    stored(alloys(5))
    assert [path.name for path in folder.iterdir()] == ["mine.rows"]


@pytest.mark.parametrize(
    "content",
    [
        b"1.5,2\n3,-4e0\n",
        b"\xef\xbb\xbfa,b\r\n1.5,2\r\n\r\n3,-4\r\n",
        b"a;b\n1,5;2\n3;-4\n",
        b",0,1\n0,1.5,2\n1,3,-4\n",
        b"# made by savetxt\n1.5 2\n3 -4D0\n",
        '"1.5"\t2\n3\t-4'.encode("utf-16"),
    ],
)
def test_feature_tables(content, tmp_path):
    (tmp_path / "x.csv").write_bytes(content)
    assert load_features(tmp_path / "x.csv").tolist() == [[1.5, 2], [3, -4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,x\n", "line 2: 'x'"),
        ("1,2\n#N/A,4\n", "line 2"),
        ("1,2\n3,4,5\n", "line 2: 3 values"),
    ],
)
def test_bad_feature_tables(content, message, tmp_path):
    (tmp_path / "x.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        load_features(tmp_path / "x.csv")


def test_feature_files_never_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.save(tmp_path / "x.npy", np.array([[Trap()]]))
    torch.save(Trap(), tmp_path / "x.pt")
    for name in ("x.npy", "x.pt"):
        with pytest.raises(ValueError, match="other than numbers"):
            load_features(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "content", ["Features of 2 frames\n1.5 2\n3 -4\n", "SOAP,\na,b\n1.5,2\n3,-4\n"]
)
def test_a_title_row_is_passed_over(content, tmp_path):
    (tmp_path / "x.csv").write_text(content)
    assert load_features(tmp_path / "x.csv").tolist() == [[1.5, 2], [3, -4]]


@pytest.mark.parametrize(
    "content",
    [
        "bcc_1,1.5,2\nfcc_2,3,-4\n",
        '"a; b",1.5,2\n"c; d",3,-4\n',
        "frame,a,b\n0,1.5,2\n1,3,-4\n",
        "name,0,1\nW2,1.5,2\nBe,3,-4\n",
        "My features\nid\ta\tb\tformula\n7\t1.5\t2\tW2\n9\t3\t-4\tBe\n",
    ],
)
def test_a_column_of_names_is_no_feature(content, tmp_path):
    (tmp_path / "x.csv").write_text(content)
    with pytest.warns(DataWarning, match="column 1.* is taken for names"):
        assert load_features(tmp_path / "x.csv").tolist() == [[1.5, 2], [3, -4]]
