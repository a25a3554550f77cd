import csv
import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, molecule

from tests.samples import alloys, unlabelled
from torchdpp import Pool, inspect, read
from torchdpp.cli.main import main
from torchdpp.reports import explorer


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_the_table_has_a_row_for_each_frame(capsys):
    frames = alloys(12)
    frames[3].info["config_type"] = "=1+1"
    Pool([*frames, frames[4].copy()]).write("pool.xyz")
    before = Path("pool.xyz").read_bytes()
    assert main(["inspect", "pool.xyz", "-o", "new/out", "--frames", "2:"]) == 0
    rows = rows_of("new/out/frames.csv")
    assert [row["frame"] for row in rows] == [str(number) for number in range(2, 13)]
    assert [row["duplicate_of"] for row in rows] == [""] * 10 + ["4"]
    assert [bool(row["label_score"]) for row in rows] == [True] * 10 + [False]
    assert rows[1]["group"] == "'=1+1"
    assert float(rows[0]["energy_per_atom"]) == pytest.approx(frames[2].get_potential_energy() / 4)
    assert "1 copy" in capsys.readouterr().out
    assert Path("pool.xyz").read_bytes() == before


def test_absurd_cells_and_shortest_bonds():
    squeezed, skewed, in_bohr = molecule("H2O"), bulk("Cu"), molecule("CH4")
    squeezed.set_distance(0, 1, 0.4, fix=0)
    skewed.cell[0] += 30 * skewed.cell[1]
    in_bohr.positions *= 1.89
    found = inspect([bulk("Cu"), bulk("Ar"), squeezed, bulk("Cu", a=1.6), skewed, in_bohr])
    flags = [set(names.split()) - {"novel", "unseen_element"} for names in found.frames["flags"]]
    assert flags[:3] == [set(), set(), {"close_atoms"}]
    assert flags[3:] == [{"close_atoms", "dense_cell"}, {"skewed_cell", "copy"}, {"no_bonds"}]
    np.testing.assert_allclose(found.frames["shortest_bond"][[0, 2]], [3.61 / 2**0.5, 0.4], 1e-5)
    assert "H–O at 0.40 Å, in frame 2" in found.findings["What is in here?"][2]


def test_only_an_earlier_inspection_is_replaced(capsys):
    Pool(unlabelled(alloys(1))).write("pool.xyz")
    Path("study").mkdir()
    Path("study/report.html").write_text("mine")
    for output, cause in {"study": "not from inspect", "pool.xyz/out": "not a folder"}.items():
        assert main(["inspect", "pool.xyz", "-o", output]) == 2
        assert cause in capsys.readouterr().err
    assert [path.read_text() for path in Path("study").iterdir()] == ["mine"]
    assert [main(["inspect", "pool.xyz", "-o", "out"]) for _ in range(2)] == [0, 0]


def test_the_export_is_what_chemiscope_itself_would_write(monkeypatch):
    oracle = pytest.importorskip("chemiscope")
    Pool([*unlabelled(alloys(20)), molecule("H2O")]).write("pool.xyz")
    select = "select pool.xyz -k 3 -o out.xyz --method random --chemiscope"
    assert main([*select.split(), "map.json"]) == 2
    assert main([*select.split(), "map.json.gz"]) == 0
    ours = json.loads(gzip.decompress(Path("map.json.gz").read_bytes()))
    frames = unlabelled(read("pool.xyz"))
    environments = oracle.all_atomic_environments(frames)
    theirs = oracle.create_input(
        frames, properties=ours["properties"], environments=environments, settings=ours["settings"]
    )
    assert ours["environments"] == theirs["environments"]
    for mine, expected in zip(ours["structures"], theirs["structures"], strict=True):
        assert mine.keys() == expected.keys() and mine.pop("names") == expected["names"]
        for key, values in mine.items():
            np.testing.assert_allclose(values, expected[key], atol=1e-4)

    monkeypatch.setattr(explorer, "MAX_ATOMS", 20)
    assert main([*select.split(), "map.json.gz"]) == 0
    roles = json.loads(gzip.decompress(Path("map.json.gz").read_bytes()))["properties"]["Role"]
    assert roles["values"].count("Picks") == 3 < len(roles["values"]) < 12
