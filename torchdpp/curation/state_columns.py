"""Columns for charge and spin, which no descriptor of the geometry sees."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torchdpp.curation.described import DescribedPool
from torchdpp.curation.features import SelectorInput
from torchdpp.numerics.rows import Index, Rows
from torchdpp.numerics.seeds import generator
from torchdpp.structures.states import State, may_state_any, stated_states
from torchdpp.warning_classes import DataWarning

MAX_COLUMNS = 32


def with_states(features: SelectorInput, described: DescribedPool) -> SelectorInput:
    """The same rows, with a column of zeros and ones for each charge or spin where these vary."""
    pools = [described.frames] + ([] if described.given is None else [described.given])
    if not any(described.ranks.gather(any(map(may_state_any, pools)))):
        return features
    states = [{"charge": "0"} | state for pool in pools for state in stated_states(pool)]
    found = {entry for state in states for entry in state.items()}
    entries = sorted({entry for part in described.ranks.gather(found) for entry in part})
    quantities = [quantity for quantity, _ in entries]
    varying = [entry for entry in entries if quantities.count(entry[0]) > 1]
    if not varying:
        return features
    if described.curation.level == "forces":
        message = "The frames differ in charge or spin, which the level forces does not see."
        warnings.warn(f"{message} The default level does.", DataWarning, stacklevel=2)
    marks = _marks(states, varying).to(features.rows.device)
    count = len(described.frames)
    rows = _widened(features.rows, marks[:count], features.sites)
    if features.given is None:
        return features._replace(rows=rows)
    labelled = _widened(features.given, marks[count:], features.given_sites)
    return features._replace(rows=rows, given=labelled)


def _marks(states: list[State], entries: list[tuple[str, str]]) -> Tensor:
    """``[frames, columns]``. Too many values for a column each get a random direction each."""
    codes = np.eye(len(entries))
    if len(entries) > MAX_COLUMNS:
        codes = generator(0).normal(size=(len(entries), MAX_COLUMNS)) / MAX_COLUMNS**0.5
    code_of = dict(zip(entries, codes, strict=True))
    marks = np.zeros((len(states), codes.shape[1]))
    for row, state in zip(marks, states, strict=True):
        row += sum(code_of.get(entry, 0) for entry in state.items())
    return torch.from_numpy(marks)


def _widened(rows: Rows, marks: Tensor, sites: np.ndarray | None) -> Rows:
    frames = np.arange(len(marks)).repeat(1 if sites is None else sites)
    frame_of_row = torch.from_numpy(frames).to(rows.device)

    def read(index: Index) -> Tensor:
        return torch.cat([rows.read(index), marks[frame_of_row[index]]], dim=1)

    return rows.reading(read, rows.width + marks.shape[1])
