"""Stored trials are known by their method's version, so a change of picks must raise it."""

import numpy as np
import pytest
import torch

from torchdpp import select
from torchdpp.selectors.dispatch import METHODS

# By count, and by budget. Never edit a line: raise the method's version, and replace the line.
PICKS = {
    ("auto", 5): ([299, 140, 222, 276, 131, 171, 102, 66], [219, 222, 15, 123, 9, 171, 99]),
    ("dpp", 1): ([257, 286, 120, 111, 207, 225, 53, 76], [175, 158, 115]),
    ("random", 1): ([281, 138, 10, 284, 246, 42, 222, 150], [93, 260, 42, 243, 30]),
    ("kmeans", 1): ([27, 206, 246, 86, 145, 225, 290, 269], [269, 206, 18]),
    ("maxvol", 1): ([158, 226, 288, 50, 79, 220, 39, 179], [288, 163, 215, 270]),
    ("greedy", 1): ([39, 179, 50, 86, 207, 275, 79, 226], [39, 36, 225, 198, 129, 45, 126]),
    ("fps", 1): ([39, 268, 226, 265, 36, 205, 215, 275], [39, 141, 36, 231, 45, 165, 117]),
    ("entropy", 2): ([79, 268, 226, 36, 50, 182, 86, 158], [39, 228, 36, 129, 264, 117, 231]),
}


@pytest.mark.parametrize("name", METHODS)
def test_a_version_always_gives_the_same_rows(name):
    features = torch.from_numpy(np.random.default_rng(0).normal(size=(300, 6)))
    by_count = select(features, 8, name, 1)
    by_budget = select(features, None, name, 1, budget=7, cost=1 + np.arange(300) % 3)
    assert (by_count.tolist(), by_budget.tolist()) == PICKS[name, METHODS[name].version]
