"""Simple random sampling."""

from torchdpp.numerics.seeds import uniform_subset
from torchdpp.selectors.base import Selector
from torchdpp.selectors.task import Draw, Task


class Random(Selector):
    """Every subset is equally likely."""

    _takes = frozenset({"process_group"})

    def _prepare(self, task: Task) -> Draw:
        return lambda k, rng: uniform_subset(len(task), int(k), rng, task.rows.device)
