"""A user's potential. A stored checkpoint names this class, so it must stay as and where it is."""

import torch

from torchdpp import SitePotential, Sites


class Pairs(SitePotential):
    def __init__(self, width):
        super().__init__(cutoff=4.0, reach=4.0)
        self.bond = torch.nn.Linear(1, width)

    def forward(self, graph):
        centres, _, vectors = graph.bonds
        lengths = vectors.norm(dim=1, keepdim=True).to(self.bond.weight)
        terms = self.bond(lengths).tanh() * (1 - lengths / self.cutoff) ** 2
        features = terms.new_zeros(len(graph.numbers), terms.shape[1]).index_add(0, centres, terms)
        return Sites(features.sum(dim=1), features)

    def settings(self):
        return {"width": self.bond.out_features}
