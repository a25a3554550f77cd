"""``Auto``, which shares a budget between its two designs."""

import torch
from torch import Tensor

from torchdpp.numerics.seeds import Generator, child_seed
from torchdpp.selectors.auto.frames import FrameDesign
from torchdpp.selectors.auto.sites import SiteDesign
from torchdpp.selectors.base import Selector
from torchdpp.selectors.machinery.task import Draw, Task

MAX_SHARE_FOR_FORCES = 0.75
ATOMS_AT_HALF_THAT = 2.8  # In so small a cell, the energy is a large part of what a label tells.


class Auto(Selector):
    """The best method that we have measured. It has no options, and may change in a release.

    With a row for each frame it chooses for energies. With a row for each atom, it spends a share
    of the budget for forces, which grows with the cells' size, and the rest on what the energies
    still lack.
    """

    uses = frozenset({"given", "cost", "sites", "process_group"})
    version = 4

    def prepare(self, task: Task) -> Draw:
        if task.sites is None:
            return FrameDesign(task).draw
        for_forces, for_energies = SiteDesign(task), FrameDesign(task.pooled("mean"))
        atoms = task.rows.total / len(task)
        share = MAX_SHARE_FOR_FORCES * atoms / (atoms + ATOMS_AT_HALF_THAT)

        def draw(budget: float, rng: Generator) -> Tensor:
            picks = for_forces.draw(share * budget, budget, rng)
            spent = len(picks) if task.all_costs is None else float(task.all_costs[picks].sum())
            if not task.rows.alone:  # Unlike rounding may have put the ranks' generators apart.
                rng = task.rows.ranks.generator(child_seed(rng))
            return torch.cat([picks, for_energies.draw(budget - spent, rng, taken=picks)])

        return draw
