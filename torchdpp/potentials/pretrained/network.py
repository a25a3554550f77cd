"""What the adapters of all packages share: loading, the weights' hash, and what tuning needs."""

import hashlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdpp.potentials.contract import SitePotential
from torchdpp.potentials.names import NETWORKS, is_network_name, open_model
from torchdpp.storage.class_paths import import_class

FORMAT_VERSION = 1
# The arguments from which a package builds its model. They are plain data, of any shape.
Architecture = dict[str, Any]


class PretrainedNetwork(SitePotential):
    """SevenNet, CHGNet or MACE as a ``SitePotential``. Open one with ``named``.

    It is given bonds and not cells, so molecules and slabs need no box. Its weights are frozen
    until ``unfreeze`` is called. An adapter is made from a name, or from a name and an
    architecture. With an architecture it opens no file, and its weights are random.

    Attributes:
        name: As the user gave it, such as ``chgnet:0.2.0``.
        model: The package's own module.
        package: Its name for pip.
        licence: What is known of the terms of its weights.
        learning_rate: The highest that suits it when it is tuned.
        fixed: Parts of the names of the weights that are never tuned.
    """

    package: str
    learning_rate: float
    fixed: tuple[str, ...] = ()
    licence = "They are not known to torchdpp. Ask where the model came from."
    batch_atoms = 48  # A small batch stays in the processor's cache.
    piece_atoms = 30_000  # Each layer goes in runs, so a piece can be wider than the reach.

    def __init__(
        self, name: str, model: nn.Module, cutoff: float, elements: list[str], layers: int
    ) -> None:
        super().__init__(cutoff, elements, reach=layers * cutoff)
        self.name, self.model = name, model.requires_grad_(False)
        self._origin: dict[str, str] | None = None
        self.register_state_dict_post_hook(_drop_constants)
        self.eval()

    @staticmethod
    def named(name: str) -> "PretrainedNetwork":
        """The network of a name such as ``sevennet`` or ``mace:PATH``."""
        if not is_network_name(name):
            raise ValueError(
                f"The model {name} is neither a checkpoint nor one of {', '.join(NETWORKS)}."
            )
        network: PretrainedNetwork = open_model(name)  # type: ignore[assignment]
        return network

    @staticmethod
    def from_blueprint(blueprint: Mapping[str, Any]) -> "PretrainedNetwork":
        """The network that ``blueprint()`` described, ready for its weights."""
        if blueprint["version"] > FORMAT_VERSION:
            raise ValueError(f"The network has format {blueprint['version']}: upgrade torchdpp.")
        name = blueprint["origin"]["name"]
        adapter = import_class(f"{__package__}.{NETWORKS[name.partition(':')[0].lower()]}")
        network: PretrainedNetwork = adapter(name, dict(blueprint["architecture"]))
        network._origin = dict(blueprint["origin"])
        return network

    def blueprint(self) -> dict[str, object]:
        """Plain data that rebuild all but its weights. Call it before they are changed."""
        architecture = _plain(self.architecture())
        return {"version": FORMAT_VERSION, "origin": self.origin, "architecture": architecture}

    @property
    def origin(self) -> dict[str, str]:
        """Which pretrained model it is, or was before it was tuned."""
        if self._origin is None:
            self._origin = {
                "name": self.name,
                "sha256": str(self.fingerprint()[type(self).__name__]),
                "package": self.package,
                "package_version": version(self.package),
                "licence": self.licence,
            }
        return self._origin

    def unfreeze(self) -> None:
        for name, weights in self.model.named_parameters():
            weights.requires_grad_(not any(part in name for part in self.fixed))

    def architecture(self) -> Architecture:
        raise NotImplementedError

    def write(self, folder: Path, references: Tensor) -> tuple[Path, str]:
        """Write the package's own kind of file.

        Args:
            folder: Where it goes.
            references: By atomic number, the energy in eV that is added to each atom's.

        Returns:
            The file, and the Python expression that makes the package's calculator from it.
        """
        raise NotImplementedError

    def package_weights(self) -> dict[str, Tensor]:
        """A copy on the CPU, under the package's names."""
        weights = self.state_dict()
        return {name.removeprefix("model."): x.cpu().clone() for name, x in weights.items()}

    @property
    def dtype(self) -> torch.dtype:
        return next(self.model.parameters()).dtype

    def fingerprint(self) -> dict[str, object]:
        digest = hashlib.sha256()
        for name, weights in self.package_weights().items():
            digest.update(name.encode() + weights.contiguous().numpy().tobytes())
        return {type(self).__name__: digest.hexdigest(), "cutoff": self.cutoff}


def _drop_constants(model: nn.Module, weights: dict[str, Tensor], *_: object) -> None:
    """e3nn's compiled code gains these when it is trained, and a new model would refuse them."""
    for name in [name for name in weights if "_tensor_constant" in name]:
        del weights[name]


def _plain(value: object) -> object:
    """Only what a checkpoint can hold without running code when it is opened."""
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):  # Irreps are a subclass of tuple, and are kept as text.
        return [_plain(entry) for entry in value]  # type: ignore[attr-defined]
    return value if isinstance(value, str | int | float | None) else str(value)


def variant_of(name: str) -> str | None:
    """What follows the colon."""
    return os.path.expanduser(name.partition(":")[2]) or None


@contextmanager
def loading(name: str, package: str) -> Iterator[list[str]]:
    """Turns a package's failures into plain errors. Of what it says, a licence is passed on.

    Yields:
        A list that holds those notices afterwards.
    """
    printed, warned = io.StringIO(), []
    notices: list[str] = []
    try:
        with (
            redirect_stdout(printed),
            warnings.catch_warnings(record=True, action="always") as warned,
            torch.random.fork_rng(devices=[]),
        ):
            yield notices
    except ImportError as error:
        raise ValueError(
            f"The model {name} needs a package that cannot be imported ({error}). "
            f"Install it with: pip install {package}"
        ) from error
    except Exception as error:  # A download or a pickle can fail in any way.
        cause = " ".join(str(error).split())[:300].rstrip(".")
        raise ValueError(f"The model {name} cannot be loaded: {cause}.") from error
    for text in [printed.getvalue(), *(str(warning.message) for warning in warned)]:
        if "licens" in text.lower() or "licenc" in text.lower():
            notices.append(" ".join(text.split()))
            print(f"The model {name} says: {text.strip()}", file=sys.stderr)
