import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms

from tests.samples import alloys
from torchdpp import Curation, PreparedPool, read, select_frames
from torchdpp.cli.main import main

KEEP = "config_type=IsolatedAtom"


@pytest.fixture
def frames():
    frames = [atoms.copy() for atoms in alloys(12)]
    for at, atoms in enumerate(frames):
        atoms.info |= {"temperature": 300.0 * (1 + at % 4), "REF_energy": -1.0}
        atoms.arrays["REF_forces"] = np.zeros((len(atoms), 3))
    info = {"config_type": "IsolatedAtom", "REF_energy": -0.1}
    return [Atoms("Cu", info=info), *frames, Atoms("Au", info=info)]


@pytest.fixture
def select(frames, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("pool.xyz", frames)

    def run(more):
        status = main(f"select pool.xyz -o out.xyz --degree 3 {more}".split())
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("method", ["auto", "random", "fps"])
def test_kept_frames_come_on_top_of_k(frames, method):
    indices = select_frames(frames, 12, method, keep=KEEP, degree=3).tolist()
    assert sorted(indices[:12]) == list(range(1, 13)) and indices[12:] == [0, 13]


def test_rules_add_up_and_compare_numbers_as_numbers(frames):
    curation = Curation("random", keep=["Temperature=600", KEEP], exclude=[0], config_weights=True)
    selection = PreparedPool(frames, curation).draw(1)
    assert selection.indices[1:].tolist() == [2, 6, 10, 13]
    assert selection.config_weights[1:].tolist() == [1] * 4


def test_the_command_keeps_records_and_names_the_keys(select):
    status, out, err = select(f"-k 3 --keep {KEEP} --rest rest.xyz --report page.html")
    assert status == 0 and "--keep" not in err
    assert read("out.xyz").groups.count("IsolatedAtom") == 2 and len(read("rest.xyz")) == 9
    assert json.loads(Path("out.xyz.selection.json").read_text())["settings"]["keep"] == [KEEP]
    assert "energy under REF_energy, forces under REF_forces in 3 frames" in out


def test_leaving_isolated_atoms_out_names_the_option(select):
    assert f"--keep {KEEP}" in select("-k 1")[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-k 2 --keep IsolatedAtom", "KEY=VALUE"),
        ("-k 2 --keep temperature=5", "300.0"),
        ("-k 2 --keep absent=5", "No frame has that key"),
        (f"-k 13 --keep {KEEP}", "12"),
    ],
)
def test_bad_rules_are_refused(select, options, message):
    status, _, err = select(options)
    assert status == 2 and message in err and not Path("out.xyz").exists()
