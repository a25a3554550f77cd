import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms

from tests.samples import alloys
from torchdpp import Curation, DataWarning, PreparedPool, read, select_frames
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


@pytest.mark.parametrize("method", ["auto", "dpp", "fps", "entropy"])
@pytest.mark.parametrize("has_given", [False, True])
def test_kept_frames_condition_the_choice_as_given_ones_do(frames, method, has_given):
    pool, earlier, kept = frames[1:10], frames[10:12] * has_given, [1, 5]
    options = {"method": method, "degree": 3}
    chosen = select_frames(pool, 4, keep="temperature=600", given=earlier, **options).tolist()
    as_given = earlier + [pool[index] for index in kept]
    assert chosen[:4] == select_frames(pool, 4, given=as_given, exclude=kept, **options).tolist()
    assert chosen[4:] == kept


@pytest.mark.parametrize("by_atom", [False, True])
def test_kept_frames_condition_a_choice_on_features(frames, by_atom):
    """Frame 3 lies far out, and frame 2, which is kept, lies beside it."""
    rows = np.linspace(0, 1, len(frames))[:, None]
    rows[2], rows[3] = 9.9, 10
    if by_atom:
        rows = rows.repeat([len(atoms) for atoms in frames], axis=0)
    frames[2].info["role"] = "anchor"
    assert select_frames(frames, 1, "fps", features=rows, exclude=[2]).tolist() == [3]
    assert select_frames(frames, 1, "fps", features=rows, keep="role=anchor").tolist() == [0, 2]


def test_kept_frames_count_as_given_ones(frames):
    pool, options = frames[1:13], {"degree": 3}
    chosen = select_frames(pool, 3, keep="temperature=600", **options)
    as_given = select_frames(pool, 3, given=pool[1::4], exclude=[1, 5, 9], **options)
    assert chosen[:3].tolist() == as_given.tolist()


@pytest.mark.parametrize("method", ["auto", "random"])
@pytest.mark.parametrize(("budget", "frames_of_three"), [(6, 0), (8, 0), (12, 2), (14, 2)])
def test_kept_frames_are_paid_for_out_of_the_budget(frames, method, budget, frames_of_three):
    options = {"budget": budget, "cost": [3] * len(frames), "config_weights": True}
    chosen = select_frames(frames, method=method, keep=KEEP, degree=3, **options).tolist()
    assert chosen[frames_of_three:] == [0, 13]


def test_a_budget_that_is_too_small_for_the_kept_frames_is_passed_with_a_warning(frames, select):
    options = {"budget": 7, "cost": [3] * len(frames), "groups": [0] * len(frames)}
    with pytest.warns(DataWarning, match="costs 12, which is more than the budget of 7"):
        chosen = select_frames(frames, keep=KEEP, min_per_group=1, degree=3, **options)
    assert len(chosen) == 4
    status, _, err = select(f"--budget 1 --keep {KEEP}")
    assert status == 0 and "costs 2, which is more than the budget of 1" in err
    assert read("out.xyz").groups == ["IsolatedAtom"] * 2


def test_a_turned_and_rounded_copy_of_a_given_frame_comes_last(frames):
    pool, copy = frames[1:13], frames[6].copy()[::-1]
    copy.rotate(40, (1, 2, 3), rotate_cell=True)
    copy.positions = (copy.positions + 0.3).round(3)
    assert 5 not in select_frames(pool, budget=10_000, given=[copy], degree=3)
    assert select_frames(pool, 12, "dpp", given=[copy], degree=3)[-1] == 5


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
