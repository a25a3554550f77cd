"""CHGNet (Deng et al., Nat. Mach. Intell. 5, 1031, 2023), from the package ``chgnet``.

The package's layers are called one by one, because its own ``forward`` holds a whole frame's
angles in memory, and lets one frame's angles decide how the others of a batch are treated.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor

from torchdpp.potentials.contract import Sites, TooDenseError
from torchdpp.potentials.pretrained.network import (
    Architecture,
    PretrainedNetwork,
    loading,
    variant_of,
)
from torchdpp.structures.graphs import Bonds, Graph, Run, RunInput, Runs

VARIANTS = ("0.3.0", "0.2.0", "r2scan")
# It has rows up to Pu, but the Materials Project has no structure with Po to Ra.
ELEMENTS = chemical_symbols[1:84] + chemical_symbols[89:95]
REFERENCES, TABLE_LENGTH = "composition_model.fc.weight", 94
RUN_BONDS = 16_000  # Each angle counts as one too.
MAX_SHORT_BONDS = 200  # of one atom. Their angles fill a long run, and diamond has 28 such bonds.


@dataclass(frozen=True)
class _ShortBonds:
    """Those within the cutoff of angles. The features of the others are never stored."""

    mask: Tensor  # [bonds]
    before: Tensor  # [bonds + 1]: how many come before each bond
    has_angles: Tensor  # [frames]

    def rows_of(self, run: Run) -> slice:
        return slice(*self.before[[run.bonds.start, run.bonds.stop]].tolist())


class CHGNet(PretrainedNetwork):
    """Its features are the input of its readout. A variant is a version, or a file of weights."""

    model: Any  # The package's layers have no types that torch's stubs know.

    package, learning_rate = "chgnet", 2e-3
    fixed = ("composition_model.", "basis_expansion.", "site_wise.")

    def __init__(self, name: str, architecture: Architecture | None = None) -> None:
        variant = variant_of(name) or VARIANTS[0]
        with loading(name, self.package):
            from chgnet import model as package

            if architecture is not None:
                model = package.CHGNet(**architecture)
            elif variant in VARIANTS:
                model = package.CHGNet.load(model_name=variant, use_device="cpu", verbose=False)
            elif Path(variant).is_file():
                model = package.CHGNet.from_file(variant)
            else:
                raise ValueError(f"it is neither a file nor one of {', '.join(VARIANTS)}")
            if not model.mlp_first:
                raise ValueError("it has no site energies, because mlp_first is off")
        cutoff = float(model.graph_converter.atom_graph_cutoff)
        super().__init__(name, model, cutoff, ELEMENTS, len(model.atom_conv_layers))
        self.angle_cutoff = float(model.graph_converter.bond_graph_cutoff)
        # With a bias, as in version 0.2.0, one angle anywhere in a frame changes all of its bonds.
        probe = torch.ones(1, model.bond_embedding.out_features).cumsum(dim=1)
        self._is_local = all(
            layer is None or torch.equal(_updated(layer, probe, 0 * probe), probe)
            for layer in model.bond_conv_layers
        )
        if not self._is_local:
            self.reach = None
        if variant in VARIANTS:
            self.licence = "It is published with the package chgnet, whose licence is modified BSD."

    def architecture(self) -> Architecture:
        # The name only makes the layer. Its weights are stored with the others.
        references = None if self.model.composition_model is None else "MPtrj"
        return dict(self.model.model_args) | {"composition_model": references}

    def write(self, folder: Path, references: Tensor) -> tuple[Path, str]:
        weights, path = self.package_weights(), folder / "chgnet.pth.tar"
        own = weights.get(REFERENCES, 0.0)
        weights[REFERENCES] = (own + references[None, 1 : TABLE_LENGTH + 1]).to(self.dtype)
        arguments = self.architecture() | {"composition_model": "MPtrj"}
        torch.save({"model": {"state_dict": weights, "model_args": arguments}}, path)
        return path, f"chgnet.model.CHGNetCalculator.from_file({path.name!r})"

    def fingerprint(self) -> dict[str, object]:
        return super().fingerprint() | ({} if self._is_local else {"angles": "of each frame"})

    def forward(self, graph: Graph) -> Sites:
        model = self.model
        runs, short = self._start(graph)
        bonds = Bonds(*(part.detach()[short.mask] for part in runs.bonds))
        reverse, is_updated = _reverses(bonds), short.has_angles[graph.owners[bonds.centres]]
        features = model.atom_embedding(graph.numbers - 1)
        of_bonds = runs.map(partial(self._embedded, short), len(reverse))
        history: list[RunInput] = []  # The features of angles are many, so they are made from this.
        for layer, bond_layer in enumerate([*model.bond_conv_layers, None]):
            inputs = (features, _atoms_of), (of_bonds, short.rows_of)
            features = runs.map(partial(self._atom_layer, short, layer), len(features), *inputs)
            history += [(of_bonds, short.rows_of), (features, _atoms_of)]
            if bond_layer is not None and bool(is_updated.any()):
                sums = runs.map(partial(self._sums_over_angles, short), len(of_bonds), *history)
                updated = _updated(bond_layer, of_bonds, sums + sums[reverse])
                of_bonds = updated.where(is_updated[:, None], of_bonds)
                del sums, updated  # They are as large as the bonds' features.
        if model.readout_norm is not None:
            features = model.readout_norm(features)
        energies = model.mlp(features)[:, 0]
        if model.composition_model is not None:
            energies = energies + model.composition_model.fc.weight[0, graph.numbers - 1]
        return Sites(energies, features)

    def _start(self, graph: Graph) -> tuple[Runs, _ShortBonds]:
        def short_ones(bonds: Bonds) -> Tensor:
            return bonds.vectors.detach().norm(dim=1) < self.angle_cutoff

        counts = graph.bonds.centres[short_ones(graph.bonds)].bincount(minlength=len(graph.numbers))
        if (most := int(counts.max())) > MAX_SHORT_BONDS:
            raise TooDenseError(
                f"an atom has {most:,} neighbours within {self.angle_cutoff:g} Å, "
                f"and CHGNet takes {MAX_SHORT_BONDS}",
                int(graph.owners[counts.argmax()]),
            )
        angles = counts * (counts - 1)
        is_small = len(graph.bonds.centres) + int(angles.sum()) + len(counts) <= 3 * RUN_BONDS
        # One run saves the second pass that several need, so a small graph gets a longer one.
        runs = graph.in_runs(3 * RUN_BONDS if is_small else RUN_BONDS, extra=angles)
        is_short = short_ones(runs.bonds)
        before = torch.cat([counts.new_zeros(1), is_short.cumsum(0)])
        has_angles = graph.owners[counts > 1].bincount(minlength=len(graph.volumes)) > 0
        return runs, _ShortBonds(is_short, before, has_angles)

    def _embedded(self, short: _ShortBonds, run: Run) -> Tensor:
        vectors = run.graph.bonds.vectors[short.mask[run.bonds]]
        return self.model.bond_embedding(self._radial(vectors))

    def _atom_layer(
        self, short: _ShortBonds, layer: int, run: Run, of_atoms: Tensor, of_short_bonds: Tensor
    ) -> Tensor:
        model, (centres, neighbours, vectors) = self.model, run.graph.bonds
        radial = self._radial(vectors)
        bonds = model.bond_embedding(radial)
        if not self._is_local:
            is_updated = short.has_angles[run.graph.owners[centres], None]
            for earlier in filter(None, model.bond_conv_layers[:layer]):
                bonds = _updated(earlier, bonds, torch.zeros_like(bonds)).where(is_updated, bonds)
        return model.atom_conv_layers[layer](
            atom_feas=of_atoms,
            bond_feas=bonds.index_copy(0, short.mask[run.bonds].nonzero()[:, 0], of_short_bonds),
            bond_weights=model.bond_weights_ag(radial),
            atom_graph=torch.stack([centres, neighbours], dim=1),
            directed2undirected=torch.arange(len(centres), device=centres.device),
        )[: run.graph.wanted]

    def _sums_over_angles(self, short: _ShortBonds, run: Run, *history: Tensor) -> Tensor:
        """``[short bonds, d]``: the messages of the angles at each bond's centre.

        ``history`` has, for each layer up to this one, the bonds' features before it and the
        atoms' features after it.
        """
        model, is_short = self.model, short.mask[run.bonds]
        (*earlier_atoms, atoms), all_bonds = history[1::2], history[::2]
        layer, bonds = len(earlier_atoms), all_bonds[-1]
        centres, _, vectors = (part[is_short] for part in run.graph.bonds)
        first, second = _angles(centres)
        table = torch.stack([centres[first], first, second], dim=1)
        lengths = vectors.to(self.dtype).norm(dim=1)
        directions = vectors.to(self.dtype) / lengths[:, None]
        basis = model.angle_basis_expansion(directions[first], directions[second])
        angles = model.angle_embedding(basis)
        for update, *state in zip(model.angle_layers, earlier_atoms, all_bonds[1:], strict=False):
            angles = angles if update is None else update(*state, angles, table)
        pairs = bonds.index_select(0, table[:, 1:].flatten()).view(-1, 2 * bonds.shape[1])
        inputs = torch.cat([pairs, angles, atoms.index_select(0, table[:, 0])], dim=1)
        weights = model.bond_weights_bg(model.bond_basis_expansion.rbf_expansion_bg(lengths))
        messages = model.bond_conv_layers[layer].twoBody_bond(inputs)
        messages = messages * weights.index_select(0, second)
        return torch.zeros_like(bonds).index_add(0, first, messages) * weights

    def _radial(self, vectors: Tensor) -> Tensor:
        return self.model.bond_basis_expansion.rbf_expansion_ag(vectors.to(self.dtype).norm(dim=1))


def _atoms_of(run: Run) -> Tensor:
    return run.atoms


def _updated(layer: Any, bonds: Tensor, sums: Tensor) -> Tensor:
    """How a layer makes new features of bonds from the sums over their angles."""
    updated = layer.mlp_out(sums) if layer.use_mlp_out else sums
    updated = updated + bonds if layer.resnet else updated
    return updated if layer.bond_norm is None else layer.bond_norm(updated)


def _reverses(bonds: Bonds) -> Tensor:
    """``[bonds]``: the place of the same bond, seen from its other end."""
    centres, neighbours, vectors = (part.detach().cpu().numpy() for part in bonds)
    along = vectors.astype(np.float64) @ np.array([1, 2**0.5, np.pi])
    forwards = np.lexsort((along, neighbours, centres))
    reverses = np.empty_like(forwards)
    reverses[forwards] = np.lexsort((-along, centres, neighbours))
    return torch.from_numpy(reverses).to(bonds.centres.device)


def _angles(centres: Tensor) -> tuple[Tensor, Tensor]:
    """Every two different bonds that share one of the ascending ``centres``, in both orders."""
    host = centres.cpu().numpy()
    starts = host.searchsorted(host, side="left")
    counts = host.searchsorted(host, side="right") - starts
    first = np.arange(len(host)).repeat(counts)
    second = np.arange(len(first)) + (starts - counts.cumsum() + counts).repeat(counts)
    pairs = torch.from_numpy(np.stack([first, second])[:, first != second]).to(centres.device)
    return pairs[0], pairs[1]
