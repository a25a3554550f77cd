"""``Auto``, which shares a budget between its two designs."""

import torch
from torch import Tensor

from torchdpp.numerics.seeds import Generator
from torchdpp.selectors.auto.frames import FrameDesign
from torchdpp.selectors.auto.sites import SiteDesign
from torchdpp.selectors.base import Selector
from torchdpp.selectors.machinery.task import Draw, Task

SHARE_FOR_FORCES = 0.55


class Auto(Selector):
    """The best method that we have measured. It has no options, and may change in a release.

    With a row for each frame it chooses for energies. With a row for each atom, it spends most of
    the budget for forces, and the rest on what the energies still lack.
    """

    uses = frozenset({"given", "cost", "sites", "process_group"})
    version = 3

    def prepare(self, task: Task) -> Draw:
        if task.sites is None:
            return FrameDesign(task).draw
        for_forces, for_energies = SiteDesign(task), FrameDesign(task.pooled("mean"))

        def draw(budget: float, rng: Generator) -> Tensor:
            picks = for_forces.draw(SHARE_FOR_FORCES * budget, budget, rng)
            spent = len(picks) if task.cost is None else float(task.cost[picks].sum())
            return torch.cat([picks, for_energies.draw(budget - spent, rng, taken=picks)])

        return draw
