"""Simple random sampling."""

from torchdpp.numerics.seeds import uniform_subset
from torchdpp.selectors.base import Selector
from torchdpp.selectors.machinery.task import Draw, Task


class Random(Selector):
    """Every subset is equally likely."""

    uses = frozenset({"process_group"})
    reads_features = False

    def prepare(self, task: Task) -> Draw:
        return lambda k, rng: uniform_subset(len(task), int(k), rng, task.rows.device)
