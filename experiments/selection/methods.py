"""Our selectors and their rivals behind one call, by count or by a budget of atoms."""

import json
import shutil
import subprocess
import sys
from functools import cache, lru_cache

import numpy as np
import torch

import torchdpp
from experiments import peers
from experiments.selection.sets import ALL_SETS, WORK, candidates_and_test
from torchdpp.selectors import ForceDPP
from torchdpp.selectors.dispatch import METHODS
from torchdpp.selectors.machinery.drawing import those_that_fit

OURS = {
    "random": {"method": "random"},
    "auto": {"method": "auto"},
    "auto for energies": {"method": "auto", "train_on": "energies"},
    "dpp": {"method": "dpp"},
    "dpp for forces": {"method": "dpp", "train_on": "forces"},
}
WITH_CHGNET = {
    "auto with CHGNet as teacher": {"method": "auto", "teacher": "chgnet"},
    "auto on CHGNet's features": {"method": "auto", "descriptor": "chgnet"},
}
SETTINGS = OURS | WITH_CHGNET
EARLIER, EARLIER_COMMIT = "auto of 0.2", "515b8e9"
RIVALS = (EARLIER, "LCMD", "QUESTS", "DIRECT")
RIVALS_VERSION = 1  # Raise it after a change to how a rival is run.


def version_of(method: str) -> int:
    if method == "dpp for forces":
        return ForceDPP.version
    return METHODS[SETTINGS[method]["method"]].version if method in SETTINGS else RIVALS_VERSION


def choose(name: str, method: str, atoms: int, by_count: bool, seed: int) -> np.ndarray:
    """By count, as many frames as hold that many atoms on average."""
    counts = candidates_and_test(name)[0].atom_counts
    k = round(atoms / counts.mean())
    if method in SETTINGS:
        prepared = _prepared(name, method, by_count)
        amount = {"k": k} if by_count else {"budget": atoms}
        return prepared.choose(seed=seed, is_trial=True, **amount).numpy()
    if method == EARLIER:
        flags = ["-k", k] if by_count else ["--budget", atoms]
        return _chosen_by_earlier_release(name, flags, seed)
    if method == "DIRECT":
        # Its clusters depend on their number, which is raised until the budget is spent.
        order = peers.direct(_frame_features(name), k, seed)
        while not by_count and counts[order].sum() < atoms:
            k = int(k * min(1.05 * atoms / counts[order].sum(), 2)) + 1
            order = peers.direct(_frame_features(name), k, seed)
    else:
        order = _order(name, method)
    if by_count:
        return np.array(order[:k])
    return those_that_fit(torch.tensor(order), torch.from_numpy(counts), atoms).numpy()


def weighted(name: str, atoms: int, seed: int) -> torchdpp.Pool:
    """auto's choice, in which each frame has a ``config_weight``."""
    return _prepared(name, "auto", False, True).draw(None, seed, budget=atoms, is_trial=True).frames


def _chosen_by_earlier_release(name: str, amount: list, seed: int) -> np.ndarray:
    """By its own command, from a copy that is taken out of git's history."""
    folder = WORK / EARLIER_COMMIT
    if not folder.exists():
        WORK.mkdir(exist_ok=True)
        archive = ["git", "archive", "-o", f"{folder}.zip", EARLIER_COMMIT, "torchdpp"]
        subprocess.run(archive, cwd=WORK.parents[2], check=True)
        shutil.unpack_archive(f"{folder}.zip", folder)
    candidates_and_test(name)[0].write(folder / "pool.extxyz")
    command = ["select", "pool.extxyz", "-o", "chosen.extxyz", "--seed", seed, *amount]
    subprocess.run([sys.executable, "-m", "torchdpp", *map(str, command)], cwd=folder, check=True)
    return np.array(json.loads((folder / "chosen.extxyz.selection.json").read_text())["indices"])


@lru_cache(maxsize=2)
def _prepared(
    name: str, method: str, by_count: bool, weights: bool = False
) -> torchdpp.PreparedPool:
    cost = None if by_count else "atoms"
    curation = torchdpp.Curation(**SETTINGS[method], cost=cost, config_weights=weights, cache=True)
    return torchdpp.PreparedPool(candidates_and_test(name)[0], curation)


@cache
def _frame_features(name: str) -> torch.Tensor:
    return _prepared(name, "dpp", True).mean_features().dense()


@cache
def _order(name: str, method: str) -> list[int]:
    """A rival's picks in order, enough of them for the larger budget."""
    candidates = candidates_and_test(name)[0]
    counts = np.sort(candidates.atom_counts)
    length = min(int(counts.cumsum().searchsorted(ALL_SETS[name].budgets[1])) + 1, 400)
    if method == "QUESTS":
        return peers.quests(list(candidates), length)
    return peers.lcmd(_frame_features(name), length)
