import hashlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.oracles import gaussian
from tests.samples import alloys
from torchdpp import ACE, Pool, featurize, read, select
from torchdpp.selectors.dispatch import METHODS

SELECT = "select pool.xyz -o out.xyz --indices chosen.txt"


def indices():
    return [int(line) for line in Path("chosen.txt").read_text().splitlines()]


@pytest.mark.parametrize("method", METHODS)
def test_writes_the_chosen_frames_and_the_rest(cli, method):
    printed = cli(f"{SELECT} -k 7 --rest rest.xyz --degree 4 --method {method}")
    pool = read("pool.xyz")
    assert list(read("out.xyz")) == list(pool[indices()])
    lines = Path("out.xyz").read_text().splitlines() + Path("rest.xyz").read_text().splitlines()
    assert sorted(lines) == sorted(Path("pool.xyz").read_text().splitlines())
    assert all(word in printed for word in ("Chose 7 frames", "cutoff=", "hot", "33.3%"))
    record = json.loads(Path("out.xyz.selection.json").read_text())
    assert record["indices"] == indices()
    assert (
        record["inputs"][0]["sha256"] == hashlib.sha256(Path("pool.xyz").read_bytes()).hexdigest()
    )


def test_same_as_python_with_labels_without_and_from_the_cache(cli):
    pool = read("pool.xyz")
    expected = select(featurize(pool, ACE.from_pool(pool)), 9, "dpp", 4).tolist()
    for _ in range(2):
        cli(f"{SELECT} -k 9 --method dpp --seed 4")
        assert indices() == expected
        Pool([atoms.copy() for atoms in pool]).write("pool.xyz")
    assert "1 entries" in cli("cache")
    assert "0 entries" in cli("cache --clear")


def test_given_budget_and_groups(cli):
    read("pool.xyz")[:30].write("done.xyz")
    cli(f"{SELECT} --given done.xyz --budget 41 --degree 4")
    assert min(indices()) >= 30
    assert read("out.xyz").atom_counts.sum() == 40
    cli(f"{SELECT} --budget 100 --cost atoms^3 --level forces --degree 4")
    assert 92 < (read("out.xyz").atom_counts ** 3).sum() <= 100
    cli(f"{SELECT} -k 12 --min-per-group 6 --method random")
    assert read("out.xyz").groups.count("hot") == 6


def test_outside_features(cli):
    frames, sites = alloys(60), gaussian(200, 3).numpy()
    for atoms, own in zip(
        frames, np.split(sites, np.cumsum([len(a) for a in frames])), strict=False
    ):
        atoms.arrays["site"], atoms.info["mean"] = own, own.mean(axis=0)
        atoms.info["score"] = len(atoms) - 2
    Pool(frames).write("pool.xyz")
    means = np.array([atoms.info["mean"] for atoms in frames])
    np.save("means.npy", means)
    np.save("sites.npy", sites)
    for source in ("--features means.npy", "--features-key mean", "--features-key site"):
        cli(f"{SELECT} -k 5 --method fps {source}")
        assert indices() == select(means, 5, "fps").tolist()
    cli(f"{SELECT} -k 5 --method entropy --features sites.npy")
    assert indices() == select(sites, 5, "entropy", sites=Pool(frames).atom_counts).tolist()
    cli(f"{SELECT} -k 9 --method dpp --weights score --features-key mean --descriptor ace")
    assert set(read("out.xyz").atom_counts) == {4}


def test_what_is_left_out_is_listed(cli):
    frames = alloys(6)
    frames[2].positions[1] = frames[2].positions[0] + 0.3
    Pool(frames).write("pool.xyz")
    Path("pool.xyz").write_text("1\n\nQq 0 0 0\n" + Path("pool.xyz").read_text())
    printed = cli(f"{SELECT} -k 5 --skip-invalid --min-distance 0.6 --degree 3")
    assert sorted(indices()) == [1, 2, 4, 5, 6]
    assert "frame 0 (line 3): 'Qq'" in printed
    assert "frame 3 (line 14): two atoms" in printed


def test_names_stay_text(cli):
    frames = alloys(12)
    for atoms in frames[:4]:
        atoms.info["config_type"] = "<script>[/b]$\\x$"
    Pool(frames).write("pool.xyz")
    assert "<script>[/b]" in cli(f"{SELECT} -k 3 --method dpp --degree 3 --report page.html")
    page = Path("page.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "exact inclusion" in page


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("missing.xyz -k 2 -o out.xyz", "missing.xyz: no such file"),
        ("pool.xyz -k 61 -o out.xyz", "only 60"),
        ("pool.xyz -k 0 -o out.xyz", "k must"),
        ("pool.xyz -k two -o out.xyz", "invalid int"),
        ("pool.xyz -k 2 -o out.xyz --method best", "Unknown method 'best'"),
        ("pool.xyz -o out.xyz", "-k or --budget"),
        ("pool.xyz -k 2 -o ./pool.xyz", "is an input"),
        ("pool.xyz -k 2 -o out.xyz --indices pool.xyz", "is an input"),
        ("pool.xyz -k 2 -o out.xyz --rest out.xyz", "same path"),
        ("pool.xyz -k 2 -o nowhere/out.xyz", "does not exist"),
        ("pool.xyz -k 2 -o out.what", "no such format"),
        ("pool.xyz -k 1 -o out.vasp --rest rest.vasp --degree 3", "rest.vasp"),
        ("pool.xyz -k 2 -o out.xyz --method random --given pool.xyz", "cannot use given"),
        ("pool.xyz --budget 9 --cost hours -o out.xyz", "has no 'hours'"),
        ("pool.xyz -k 2 -o out.xyz --device abacus", "abacus"),
        ("pool.xyz -k 2 -o out.xyz --descriptor pool.xyz", "not a checkpoint"),
    ],
)
def test_one_clear_line_and_no_output(cli, line, message):
    before = Path("pool.xyz").read_bytes()
    error = cli(f"select {line}", fails=True)
    assert message in error
    assert error.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["pool.xyz"]
    assert Path("pool.xyz").read_bytes() == before


@pytest.mark.parametrize("arguments", [["--help"], ["select", "--help"], ["compare", "--help"]])
def test_help_does_not_load_torch(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "torchdpp", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "usage" in result.stdout
    assert " torch\n" not in result.stderr
