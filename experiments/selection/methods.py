"""Our selectors and their rivals behind one call, by count or by a budget of atoms."""

from functools import cache

import numpy as np
import torch

import torchdpp
from experiments import peers
from experiments.selection.sets import SETS, candidates_and_test
from torchdpp.selectors.dispatch import METHODS
from torchdpp.selectors.machinery.budgets import those_that_fit

# For each of ours: the method, and what it is told to choose for.
OURS = {
    "random": ("random", None),
    "auto": ("auto", None),
    "auto for energies": ("auto", "energies"),
    "dpp": ("dpp", None),
}
RIVALS = ("LCMD", "QUESTS", "DIRECT")
RIVALS_VERSION = 1  # Raise it after a change to how a rival is run.


def version_of(method: str) -> int:
    return METHODS[OURS[method][0]].version if method in OURS else RIVALS_VERSION


def choose(name: str, method: str, atoms: int, by_count: bool, seed: int) -> np.ndarray:
    """By count, as many frames as hold that many atoms on average."""
    counts = candidates_and_test(name)[0].atom_counts
    k = round(atoms / counts.mean())
    if method in OURS:
        prepared = _prepared(name, method, by_count)
        chosen = prepared.choose(k, seed) if by_count else prepared.choose(None, seed, budget=atoms)
        return chosen.numpy()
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


@cache
def _prepared(name: str, method: str, by_count: bool) -> torchdpp.PreparedPool:
    ours, train_on = OURS[method]
    cost = None if by_count else "atoms"
    curation = torchdpp.Curation(ours, train_on=train_on, cost=cost, cache=True)
    return torchdpp.PreparedPool(candidates_and_test(name)[0], curation)


@cache
def _frame_features(name: str) -> torch.Tensor:
    return _prepared(name, "dpp", True).mean_features().dense()


@cache
def _order(name: str, method: str) -> list[int]:
    """A rival's picks in order, enough of them for the larger budget."""
    candidates = candidates_and_test(name)[0]
    counts = np.sort(candidates.atom_counts)
    length = min(int(counts.cumsum().searchsorted(SETS[name].budgets[1])) + 1, 400)
    if method == "QUESTS":
        return peers.quests(list(candidates), length)
    features = _frame_features(name)
    spread = features.std(dim=0)
    standardised = (features - features.mean(dim=0)) / spread.where(spread > 1e-12, torch.inf)
    return peers.bmdal("lcmd", standardised, length)
