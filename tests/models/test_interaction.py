"""The network's sums over padded slots, against the same sums taken bond by bond."""

import torch
from ase import Atoms
from torch.testing import assert_close

from tests.samples import alloys, cluster
from torchdpp import edge_vectors, to_batch
from torchdpp_models import MessagePassingPotential


class BondByBond(MessagePassingPotential):
    def site_features(self, batch):
        (neighbours, centres), bonds = edge_vectors(batch, self.cutoff)
        lengths = bonds.norm(dim=1, keepdim=True)
        scaled, unit = lengths / self.cutoff, bonds / lengths
        peaks = torch.linspace(0.15, 1, 12, dtype=torch.float64)
        radial = torch.exp(-0.7 * (12 * (scaled - peaks)) ** 2) * (1 - scaled**3) ** 2
        outer = unit[:, :, None] * unit[:, None] - torch.eye(3).double() / 3
        scalars, vectors = self.embedding(self.species(batch)), None

        def summed(values):
            return values.new_zeros(len(scalars), *values.shape[1:]).index_add(0, centres, values)

        for layer in self.interactions:
            parts = (layer.send(scalars)[neighbours] * layer.filters(radial)).split(3, dim=1)
            density, dipoles = parts[0], parts[1][:, None] * unit[..., None]
            if vectors is not None:
                density = density + parts[3] * (unit[..., None] * vectors[neighbours]).sum(dim=1)
                dipoles = dipoles + parts[4][:, None] * vectors[neighbours]
            u, v = layer.mix_vectors(summed(dipoles)).chunk(2, dim=-1)
            p, q = layer.mix_tensors(summed(outer[..., None] * parts[2][:, None, None])).chunk(
                2, -1
            )
            invariants = [
                torch.einsum("nic,nic->nc", u, v),
                torch.einsum("nijc,nijc->nc", p, q),
                torch.einsum("nic,nijc,njc->nc", v, p, u),
                torch.einsum("nijc,njkc,nkic->nc", p, q, q),
            ]
            change = layer.update_scalars(torch.cat([scalars, summed(density), *invariants], dim=1))
            scalars, vectors = scalars + change, v + torch.einsum("nijc,njc->nic", p, u)
        return self.hidden(scalars)


def test_predictions_and_gradients():
    batch = to_batch([*alloys(2), Atoms("Cu"), cluster("CuAu2")], 4.0)

    def outputs(kind):
        model = kind(["Cu", "Au"], 4.0, channels=3, layers=3, stress_weight=1).double()
        prediction = model(batch, stress=True)
        return prediction, torch.autograd.grad(model.loss(batch, prediction), [*model.parameters()])

    assert_close(outputs(MessagePassingPotential), outputs(BondByBond), atol=1e-12, rtol=1e-9)
