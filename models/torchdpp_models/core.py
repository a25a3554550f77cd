"""A repulsive core, so that atoms never attract each other where no training frame has them."""

import torch
from ase.data import covalent_radii
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp import edge_vectors

REACH = 0.75  # as a share of the sum of the two covalent radii
COULOMB = 14.399645  # eV Å
SCREENING_LENGTH = 0.4685  # Å
SCREENING = ((0.18175, 3.19980), (0.50986, 0.94229), (0.28022, 0.40290), (0.02817, 0.20162))


def core_energies(batch: Batch, cutoff: float) -> Tensor:
    """``[atoms]`` in eV: the nuclei's screened repulsion, faded out before bonds begin.

    The screening is that of Ziegler, Biersack and Littmark, The Stopping and Range of Ions in
    Solids (1985).
    """
    (neighbours, centres), vectors = edge_vectors(batch, cutoff)
    lengths, radii = vectors.norm(dim=1), vectors.new_tensor(covalent_radii)[batch.z]
    scaled = lengths / (REACH * (radii[centres] + radii[neighbours])).clamp(max=cutoff)
    first, second = batch.z[centres].to(lengths), batch.z[neighbours].to(lengths)
    screened = lengths * (first**0.23 + second**0.23) / SCREENING_LENGTH
    screening = sum(share * torch.exp(-decay * screened) for share, decay in SCREENING)
    fading = (1 - scaled.clamp(max=1) ** 4) ** 3
    pairs = COULOMB * first * second / lengths * screening * fading
    return lengths.new_zeros(len(batch.z)).index_add(0, centres, pairs / 2)
