"""The frames that the default method picks, which only a new version of it may change.

The expected picks are the same with and without the processor's vector instructions, so a failure
here is unlikely to be rounding.
After a change that is meant, raise ``Auto.version`` and replace the picks.
"""

from functools import cache

import numpy as np
import pytest
import torch
from ase.calculators.emt import EMT

import torchdpp
from tests.samples import alloys, unlabelled
from torchdpp import Curation, PreparedPool, select, select_frames
from torchdpp.cli.demo import POOL
from torchdpp.selectors import Auto

VERSION = 5
# For each case, the first frames in order of choice.
PICKS = {
    "count": "174 176 97 103 183 71 28 192 115 197 148 42",
    "few": "174 176 97",
    "budget": "174 176 190 97 34 71 183 115 184 42 120 148",
    "cubed cost": "174 190 176 105 177 97 55 71 42 63 1 13 197",
    "given": "128 190 112 176 71 174 13 44 57 197",
    "groups": "174 57 109 190 176 71 128 32 29 15 130",
    "excluded": "71 109 97 103 63 57 197 13",
    "energies": "176 98 62 58 97 85 118 182 192 128 8 166",
    "energies by budget": "176 34 70 98 177 196 192 9 174 106 166 8 20",
    "energies with given": "176 120 9 70 166 192 148 137 4 107",
    "mixed sizes": "4 24 9 14 12 23 30 10 37 13",
    "teacher": "12 14 30 9 42 16 13 38 36 23",
    "teacher by budget": "12 30 9 42 13 36 14 16 15 3 10",
    "charges": "12 14 16 6 3 36",
    "sites": "66 119 42 8 26 99 130 87 20 108 47 75",
    "sites without weights": "66 119 42 8 26 99 128 5 14 118 135 34",
    "sites by budget": "106 119 42 34 5 6 76 123 107 44 125 65 8 27 97 36 117 96 52 41",
    "sites with given": "119 42 34 73 72 87 108 130 5 2",
    "sites in groups": "129 96 52 19 125 119 42 8 11 87 34 75",
    "more sites than compete": "1067 1105 484 1610 907 596 1344 835 999 1241 80 1594",
    "more rows than landmarks": "2153 946 510 1918 1825 1811 2112 151 299 2459 1264 272",
    "W-Be": "63 88 112 71 62 94 12 133 58 47 118 84",
    "W-Be by budget": "63 88 21 62 28 25 14 60 26 95 29 112 57",
    "W-Be for energies": "47 56 2 107 131 45 70 87 41 119 73 14",
    "methane": "138 89 54 149 145 170 116 136 30 76 69 118",
    "methane by budget": "139 89 18 149 30 108 170 171 83 138 38",
}
WEIGHTS = [1.022, 2.913, 1.733, 0.681, 0.182]


@cache
def hafnia():
    """Solids of two or three atoms, and a few dimers in the gas."""
    return unlabelled(torchdpp.read(POOL))


def mixed_alloys():
    """Cells of 2 to 12 atoms. Frame 4 has two atoms that all but touch."""
    frames = [atoms.repeat((1 + n % 3, 1, 1)) for n, atoms in enumerate(unlabelled(alloys(45)))]
    for number, atoms in enumerate(frames):
        atoms.rattle(0.02, seed=number)
    frames[4].positions[1] = frames[4].positions[0] + (0.7, 0, 0)
    return frames


def charged_alloys():
    frames = unlabelled(alloys(40))
    for atoms in frames[5::9]:
        atoms.info["charge"] = 1
    return frames


def on_hafnia(**options):
    return lambda seed: select_frames(hafnia()[::5], seed=seed, **options)


def on_hafnia_with_given(**options):
    return lambda seed: select_frames(hafnia()[::5], seed=seed, given=hafnia()[2::40], **options)


def on_alloys(**options):
    return lambda seed: select_frames(mixed_alloys(), seed=seed, **options)


ON_STRUCTURES = {
    "count": on_hafnia(k=12),
    "few": on_hafnia(k=3),
    "budget": on_hafnia(budget=30),
    "cubed cost": on_hafnia(budget=200, cost="atoms^3"),
    "given": on_hafnia_with_given(k=10),
    "groups": on_hafnia(k=14, groups=np.arange(204) % 3, min_per_group=2),
    "excluded": on_hafnia(k=8, exclude=range(0, 204, 2)),
    "energies": on_hafnia(k=12, train_on="energies"),
    "energies by budget": on_hafnia(budget=30, train_on="energies"),
    "energies with given": on_hafnia_with_given(k=10, train_on="energies"),
    "mixed sizes": on_alloys(k=10),
    "teacher": on_alloys(k=10, teacher=EMT()),
    "teacher by budget": on_alloys(budget=50, teacher=EMT()),
    "charges": lambda seed: select_frames(charged_alloys(), 6, seed=seed),
}

# The file, the step between the frames that are taken from it, and the options.
ON_REFERENCE_DATA = {
    "W-Be": ("wbe-rough", 12, {"k": 12}),
    "W-Be by budget": ("wbe-rough", 12, {"budget": 150}),
    "W-Be for energies": ("wbe-rough", 12, {"k": 12, "train_on": "energies"}),
    "methane": ("ch4_combustion", 12, {"k": 12}),
    "methane by budget": ("ch4_combustion", 12, {"budget": 120}),
}


def sites_of_three_phases(frames, seed=0):
    """Rows, atom counts and force sizes. The last phase is rare, and has an element of its own."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 13, frames)
    phases = rng.choice(3, frames, p=[0.7, 0.28, 0.02]).repeat(counts)
    rows = rng.normal(size=(counts.sum(), 6)) * [1, 1, 10, 0.1, 1, 1] + 3 * phases[:, None]
    rows = np.column_stack([rows, phases < 2, phases == 2])
    return torch.from_numpy(rows), counts, rng.lognormal(size=len(rows))


def on_sites(frames, k=None, budget=None, weighted=True, given=0, **options):
    def choose(seed):
        rows, counts, forces = sites_of_three_phases(frames)
        conditions = {"sites": counts, "site_weights": forces if weighted else None}
        if budget is not None:
            conditions |= {"budget": budget, "cost": counts}
        if given:
            conditions["given"], conditions["given_sites"], _ = sites_of_three_phases(given, 1)
        return select(rows, k, seed=seed, **conditions, **options)

    return choose


ON_TENSORS = {
    "sites": on_sites(150, 12),
    "sites without weights": on_sites(150, 12, weighted=False),
    "sites by budget": on_sites(150, budget=50),
    "sites with given": on_sites(150, 10, given=12),
    "sites in groups": on_sites(150, 12, groups=np.arange(150) % 3, min_per_group=2),
    "more sites than compete": on_sites(2400, 12),
    "more rows than landmarks": lambda seed: select(sites_of_three_phases(400)[0], 12, seed=seed),
}
MADE_HERE = ON_STRUCTURES | ON_TENSORS


def on_reference_data(folder, case, seed):
    name, step, options = ON_REFERENCE_DATA[case]
    return select_frames(read_slice(folder / f"{name}.extxyz.gz", step), seed=seed, **options)


@cache
def read_slice(path, step):
    return unlabelled(torchdpp.read(path)[::step])


def assert_begins_as_it_did(case, chosen):
    expected = list(map(int, PICKS[case].split()))
    assert chosen.tolist()[: len(expected)] == expected


def test_the_picks_below_are_those_of_this_version():
    assert Auto.version == VERSION


@pytest.mark.filterwarnings("ignore:The teacher leaves out")
@pytest.mark.parametrize("case", MADE_HERE)
def test_the_default_picks_what_it_did(case):
    assert_begins_as_it_did(case, MADE_HERE[case](0))


@pytest.mark.parametrize("case", ON_REFERENCE_DATA)
def test_the_default_picks_what_it_did_from_the_reference_data(case, reference_data):
    assert_begins_as_it_did(case, on_reference_data(reference_data, case, 0))


def test_the_chosen_frames_get_the_weights_that_they_did():
    selection = PreparedPool(mixed_alloys(), Curation(config_weights=True)).draw(5)
    np.testing.assert_allclose(selection.config_weights, WEIGHTS, rtol=0.03)


def test_the_level_forces_is_another_name_for_sites():
    assert_begins_as_it_did("count", on_hafnia(k=12, level="forces")(0))
