"""SevenNet (Park et al., J. Chem. Theory Comput. 20, 4857, 2024), from the package ``sevenn``."""

from collections.abc import Iterable
from copy import deepcopy
from itertools import groupby
from pathlib import Path

import torch
from ase.data import chemical_symbols
from torch import Tensor

from torchdpp.potentials.contract import Sites
from torchdpp.potentials.pretrained.convolution import (
    Slots,
    convolved,
    couplings_of,
    has_plain_paths,
)
from torchdpp.potentials.pretrained.network import (
    Architecture,
    PretrainedNetwork,
    loading,
    variant_of,
)
from torchdpp.structures.graphs import Graph

READOUTS = ("reduce_input_to_hidden", "readout_FCN")
PBE_MODES = ("mpa", "PBE")  # A model of several levels of theory is asked for the first it has.
RUN_BONDS = 3000
WITHOUT_KERNELS = {"cuequivariance_config": {"use": False}, "use_flash_tp": False, "use_oeq": False}

Data = dict[str, Tensor]  # Each of the package's modules updates this. The features are under "x".


class SevenNet(PretrainedNetwork):
    """Its features are the input of its readout. A variant is a name or a checkpoint."""

    package, learning_rate = "sevenn", 1e-2
    fixed = ("edge_embedding.", "rescale_atomic_energy.", ".denominator")
    _types: Tensor

    def __init__(self, name: str, architecture: Architecture | None = None) -> None:
        variant = variant_of(name) or "7net-0"
        with loading(name, self.package):
            from sevenn import __version__
            from sevenn.model_build import build_E3_equivariant_model
            from sevenn.util import load_checkpoint

            if architecture is None:
                checkpoint = load_checkpoint(variant)
                model = checkpoint.build_model()
                # The package has brought the weights up to its own version, and to plain e3nn.
                architecture = checkpoint.config | WITHOUT_KERNELS | {"version": __version__}
            else:
                model = build_E3_equivariant_model(deepcopy(architecture))
            model.set_is_batch_data(False)
            model.delete_module_by_key("force_output")
            modes = list(model.modal_map or ())
            mode = next((m for m in (*PBE_MODES, *modes) if m in modes), None)
            if mode is not None:
                model.prepare_modal_deploy(mode)
            names = [key for key, _ in model.named_children()]
            readout = next(at for at, key in enumerate(names) if key in READOUTS)
        # The names of the modules of each round of messages begin with its number.
        first = next(at for at, key in enumerate(names) if key[0].isdigit())
        rounds = groupby(names[first:readout], lambda key: key.partition("_")[0])
        layers = [list(keys) for _, keys in rounds]
        elements = [chemical_symbols[number] for number in model.type_map]
        super().__init__(name, model, float(model.cutoff), elements, len(layers))
        self._embedding, self._layers, self._readout = names[:first], layers, names[readout:]
        types = torch.full((len(chemical_symbols),), -1)
        types[list(model.type_map)] = torch.tensor(list(model.type_map.values()))
        self.register_buffer("_types", types, persistent=False)
        self._architecture, self._mode = architecture, mode
        self._couplings: dict[str, list[Tensor]] = {}
        self.register_load_state_dict_post_hook(SevenNet._forget_couplings)
        if not Path(variant).is_file():
            self.licence = "It is published with the package sevenn, whose licence is MIT."

    def _forget_couplings(self, _: object) -> None:
        self._couplings.clear()

    def architecture(self) -> Architecture:
        return self._architecture

    def write(self, folder: Path, references: Tensor) -> tuple[Path, str]:
        config, weights, path = self.architecture(), self.package_weights(), folder / "sevennet.pth"
        types = config["_type_map"]
        shift, scale = (f"rescale_atomic_energy.{name}" for name in ("shift", "scale"))
        if isinstance(config["shift"], float):  # One for all elements cannot hold the references.
            weights[scale] = weights[scale].repeat(len(types))
            config = config | {name: [config[name]] * len(types) for name in ("shift", "scale")}
        added = references[sorted(types, key=types.get)]
        weights[shift] = (weights[shift] + added).to(self.dtype)
        torch.save({"config": config, "model_state_dict": weights, "epoch": 0}, path)
        mode = "" if self._mode is None else f", modal={self._mode!r}"
        return path, f"sevenn.calculator.SevenNetCalculator({path.name!r}{mode})"

    def forward(self, graph: Graph) -> Sites:
        if len(graph.bonds.centres) <= RUN_BONDS:
            data = self._embedded(graph)
            for layer in self._layers:
                data = self._through(layer, data)
        else:
            runs, data = graph.in_runs(RUN_BONDS), self._embedded(graph, bonds=0)
            for layer in self._layers:
                data["x"] = runs.apply(self._layer, data["x"], layer)
        features = data["x"]
        return Sites(self._through(self._readout, data)["atomic_energy"][:, 0], features)

    def _layer(self, graph: Graph, features: Tensor, layer: list[str]) -> Tensor:
        return self._through(layer, self._embedded(graph) | {"x": features})["x"]

    def _embedded(self, graph: Graph, bonds: int | None = None) -> Data:
        centres, neighbours, vectors = (part[:bonds] for part in graph.bonds)
        data = {
            "atomic_numbers": graph.numbers,
            "x": self._types[graph.numbers],
            "edge_index": torch.stack([centres, neighbours]),
            "edge_vec": vectors.to(self.dtype),
            "num_atoms": torch.tensor(len(graph.numbers), device=centres.device),
        }
        return self._through(self._embedding, data)

    def _through(self, names: Iterable[str], data: Data) -> Data:
        for name in names:
            layer, slots = self.model.get_submodule(name), None
            if name.endswith("_convolution") and has_plain_paths(layer):
                slots = Slots.of(data["edge_index"], data["edge_embedding"], data["edge_attr"])
            if slots is None:
                data = layer(data)
                continue
            if name not in self._couplings:
                self._couplings[name] = couplings_of(layer, data["x"])
            data["x"] = convolved(layer, self._couplings[name], data["x"], slots)
        return data
