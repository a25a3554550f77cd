"""MACE (Batatia et al., NeurIPS 35, 11423, 2022), from the package ``mace-torch``."""

import os
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.data import chemical_symbols
from torch import Tensor

from torchdpp.potentials.contract import Sites, evaluate_frames
from torchdpp.potentials.pretrained.network import (
    Architecture,
    PretrainedNetwork,
    loading,
    variant_of,
)
from torchdpp.structures.graphs import Graph, Run
from torchdpp.structures.pool import Pool

# The package's other classes need positions or magnetic moments, which a graph does not hold.
LOCAL_CLASSES = ("MACE", "ScaleShiftMACE", "EnergyDipolesMACE")
STATES = ("total_charge", "total_spin")
RUN_BONDS = 4000
BLOCKS = ("interaction_cls", "interaction_cls_first", "readout_cls")


class MACE(PretrainedNetwork):
    """Its features are the invariant ones of every layer.

    A variant is a file, which is a pickle, or a name that ``mace_mp`` downloads.
    """

    model: Any  # The package's layers have no types that torch's stubs know.

    package, learning_rate = "mace-torch", 2e-3
    fixed = ("radial_embedding.", "pair_repulsion_fn.")

    def __init__(self, name: str, architecture: Architecture | None = None) -> None:
        with loading(name, self.package) as notices:
            model = _load(variant_of(name)) if architecture is None else _built(architecture)
            from e3nn.o3 import Irreps

            kind = getattr(model, "original_name", type(model).__name__)
            if kind not in LOCAL_CLASSES:
                raise ValueError(f"a {kind} needs more than bonds. Use MACE's own calculator")
            inputs = getattr(model, "embedding_specs", None) or {}
            if others := sorted(set(inputs) - set(STATES)):
                raise ValueError(f"it needs {', '.join(others)}. Use MACE's own calculator")
            heads = [head.lower() for head in getattr(model, "heads", ["default"])]
            if len(heads) > 1 and "default" not in heads:
                raise ValueError(
                    f"it has the heads {', '.join(heads)}. Keep one with mace_select_head"
                )
            invariant: list[int] = []
            start = 0
            for product in model.products.children():
                irreps = Irreps(str(product.linear.irreps_out))
                invariant += range(start, start + irreps.count("0e"))
                start += irreps.dim
            elements = [chemical_symbols[number] for number in model.atomic_numbers]
            layers = len(list(model.products.children()))
        super().__init__(name, model, float(model.r_max), elements, layers)
        self._head = heads.index("default") if len(heads) > 1 else 0
        self._invariant_columns, self._inputs, self.reads_state = invariant, inputs, bool(inputs)
        self.licence = " ".join(notices) or self.licence

    def architecture(self) -> Architecture:
        with loading(self.name, self.package):
            from mace import modules
            from mace.tools.scripts_utils import extract_config_mace_model

            if type(self.model) is not modules.ScaleShiftMACE:
                raise ValueError("only a ScaleShiftMACE, as mace_run_train makes it, can be tuned")
            arguments = extract_config_mace_model(self.model)
            gates = {function: name for name, function in modules.gate_dict.items()}
            names = {key: arguments[key].__name__ for key in BLOCKS} | {"cueq_config": None}
            return arguments | names | {"gate": gates[arguments["gate"]], "dtype": str(self.dtype)}

    def blueprint(self) -> dict[str, object]:
        """From here on the model is the rebuilt one, so that its weights will fit a rebuild."""
        blueprint = super().blueprint()
        self.model = _checked_copy(self, PretrainedNetwork.from_blueprint(blueprint)).model
        return blueprint

    def write(self, folder: Path, references: Tensor) -> tuple[Path, str]:
        model, path = deepcopy(self.model).cpu().requires_grad_(), folder / "mace.model"
        energies = model.atomic_energies_fn.atomic_energies
        energies.copy_(energies + references[model.atomic_numbers])
        torch.save(model, path)
        return path, f"mace.calculators.MACECalculator({path.name!r})"

    def fingerprint(self) -> dict[str, object]:
        return super().fingerprint() | ({"reads": sorted(self._inputs)} if self._inputs else {})

    def forward(self, graph: Graph) -> Sites:
        model, heads = self.model, torch.full_like(graph.numbers, self._head)
        embedded = model.node_embedding(self._one_hot(graph))
        if self.reads_state:
            embedded = embedded + model.joint_embedding(graph.owners, self._states(graph))
        if len(graph.bonds.centres) > RUN_BONDS and type(model).__name__ in LOCAL_CLASSES[:2]:
            energies, features = self._in_runs(graph, embedded, heads)
        else:
            energies, features = self._at_once(graph)
        if hasattr(model, "embedding_readout"):  # The package adds it to the total alone.
            energies = energies + model.embedding_readout(embedded, heads)[:, self._head]
        return Sites(energies, features[:, self._invariant_columns])

    def _at_once(self, graph: Graph) -> tuple[Tensor, Tensor]:
        vectors, frames = graph.bonds.vectors.to(self.dtype), len(graph.volumes)
        counts = graph.owners.bincount(minlength=frames)
        # With all atoms at the origin, each image's shift is the bond itself.
        data = self._states(graph) | {
            "node_attrs": self._one_hot(graph),
            "positions": vectors.new_zeros(len(graph.numbers), 3),
            "edge_index": torch.stack([graph.bonds.centres, graph.bonds.neighbours]),
            "shifts": vectors,
            "cell": vectors.new_zeros(3 * frames, 3),
            "batch": graph.owners,
            "ptr": torch.cat([counts.new_zeros(1), counts.cumsum(0)]),
            "head": torch.full_like(counts, self._head),
        }
        outputs = self.model(data, compute_force=False)
        return outputs["node_energy"], outputs["node_feats"]

    def _in_runs(self, graph: Graph, embedded: Tensor, heads: Tensor) -> tuple[Tensor, Tensor]:
        """What the package's ``forward`` does, with each layer taken in runs of atoms."""
        model, runs, layers = self.model, graph.in_runs(RUN_BONDS), [embedded]
        for layer in range(len(model.interactions)):
            layers.append(runs.apply(self._layer, layers[-1], layer))
        read = zip(model.readouts, layers[-len(model.readouts) :], strict=True)
        energies = sum(readout(features, heads)[:, self._head] for readout, features in read)
        if hasattr(model, "pair_repulsion"):
            energies = energies + runs.map(self._repulsion, len(heads))
        if hasattr(model, "scale_shift"):
            energies = model.scale_shift(energies, heads)
        references = model.atomic_energies_fn(self._one_hot(graph))[:, self._head]
        return references.double() + energies, torch.cat(layers[1:], dim=1)

    def _layer(self, graph: Graph, features: Tensor, layer: int) -> Tensor:
        model, own = self.model, slice(graph.wanted)
        vectors, elements, index = self._incoming(graph)
        lengths = vectors.norm(dim=1, keepdim=True)
        radial, envelope = model.radial_embedding(lengths, elements, index, model.atomic_numbers)
        messages, skip = model.interactions[layer](
            node_attrs=elements,
            node_feats=features,
            edge_attrs=model.spherical_harmonics(vectors),
            edge_feats=radial,
            edge_index=index,
            cutoff=envelope,
            first_layer=layer == 0,
        )
        return model.products[layer](
            messages[own], skip if skip is None else skip[own], elements[own]
        )

    def _repulsion(self, run: Run) -> Tensor:
        vectors, elements, index = self._incoming(run.graph)
        lengths, numbers = vectors.norm(dim=1, keepdim=True), self.model.atomic_numbers
        return self.model.pair_repulsion_fn(lengths, elements, index, numbers)[: run.graph.wanted]

    def _incoming(self, graph: Graph) -> tuple[Tensor, Tensor, Tensor]:
        """The package's bonds point from the neighbour to the atom that receives a message."""
        centres, neighbours, vectors = graph.bonds
        return -vectors.to(self.dtype), self._one_hot(graph), torch.stack([neighbours, centres])

    def _one_hot(self, graph: Graph) -> Tensor:
        return (graph.numbers[:, None] == self.model.atomic_numbers).to(self.dtype)

    def _states(self, graph: Graph) -> dict[str, Tensor]:
        states = dict(zip(STATES, (graph.charges, graph.multiplicities), strict=True))
        for key, spec in self._inputs.items():
            if spec["type"] == "categorical":
                known = torch.arange(spec["num_classes"]).to(states[key]) - spec.get("offset", 0)
                if len(unknown := states[key][~torch.isin(states[key], known)]):
                    raise ValueError(
                        f"The model {self.name} knows no {key} of {unknown[0]:g}. "
                        f"It takes the whole numbers from {known[0]:g} to {known[-1]:g}."
                    )
        return {key: values.to(self.dtype) for key, values in states.items()}


def _built(architecture: Architecture) -> Any:
    """Each name is looked up in one of the package's tables, and nothing is imported by name."""
    from mace import modules  # isort: skip
    from e3nn.o3 import Irreps

    arguments, usual = dict(architecture), torch.get_default_dtype()
    blocks = modules.interaction_classes | modules.readout_classes
    arguments |= {key: blocks[arguments[key]] for key in BLOCKS}
    arguments |= {k: Irreps(v) for k, v in arguments.items() if k.endswith("_irreps") and v}
    arguments["gate"] = modules.gate_dict[arguments["gate"]]
    arguments["atomic_energies"] = np.array(arguments["atomic_energies"])
    torch.set_default_dtype(torch.float64 if "64" in arguments.pop("dtype") else torch.float32)
    try:
        return modules.ScaleShiftMACE(**arguments)
    finally:
        torch.set_default_dtype(usual)


def _checked_copy(original: PretrainedNetwork, rebuilt: PretrainedNetwork) -> PretrainedNetwork:
    """``rebuilt`` with the original's weights, if it then predicts what the original does."""
    symbols = list(original.elements or ())
    corners = np.array([(0, 0, 0), (1, 0.1, 0), (0.2, 1.1, 0), (0.4, 0.3, 0.9)])
    cluster = Pool([Atoms((4 * symbols)[:4], 0.4 * original.cutoff * corners)])
    try:
        # A file from an older version lacks a few constants, which a new model makes itself.
        rebuilt.model.load_state_dict(original.model.state_dict(), strict=False)
        before, after = (evaluate_frames(network, cluster) for network in (original, rebuilt))
        torch.testing.assert_close(after, before, rtol=1e-4, atol=1e-4)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"The model {original.name} cannot be tuned here, because this version of mace-torch "
            "does not rebuild it exactly. Use the version that trained it, or MACE's own trainer."
        ) from error
    return rebuilt


def _load(variant: str | None) -> Any:
    from mace.calculators import mace_mp

    if variant is not None and Path(variant).is_file():
        return torch.load(variant, map_location="cpu", weights_only=False)
    if variant is not None and (os.sep in variant or variant.endswith((".model", ".pt"))):
        raise ValueError("there is no such file")
    return mace_mp(variant, device="cpu", return_raw_model=True)
