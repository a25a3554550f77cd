"""Opening checkpoints without running code from them."""

import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import nn

FORMAT_VERSION = 1
_SHIPPED = "torchdpp_models"


def open_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not Path(path).is_file():
        raise ValueError(f"{path}: no such checkpoint.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(
            f"{path} is not a checkpoint, is damaged, or holds objects that could run code."
        ) from error
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise ValueError(f"{path} is not a Lightning checkpoint: it has no state_dict.")
    return checkpoint


def load_model(path: str | os.PathLike[str], model_class: type | None = None) -> Any:
    """The model in a checkpoint, on the CPU and in evaluation mode. It needs no other file.

    Args:
        path: The checkpoint.
        model_class: Needed unless the model is a ``Potential`` whose module is imported already.
            A checkpoint never causes an import, other than of ``torchdpp_models``.
    """
    checkpoint = open_checkpoint(path)
    saved = checkpoint.get("torchdpp", {})
    if saved.get("version", 0) > FORMAT_VERSION:
        raise ValueError(f"{path} has checkpoint format {saved['version']}: upgrade torchdpp.")
    kind = model_class or _known_class(str(saved.get("class", "")), path)
    settings = saved.get("settings", checkpoint.get("hyper_parameters", {}))
    try:
        model = kind(**{key: value for key, value in settings.items() if not key.startswith("_")})
        if hasattr(model, "on_load_checkpoint"):
            model.on_load_checkpoint(checkpoint)
        weights = checkpoint["state_dict"]
        if all(t.dtype == torch.float64 for t in weights.values() if t.is_floating_point()):
            model.double()
        model.load_state_dict(weights)
    except (TypeError, KeyError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"{path} does not fit {kind.__name__}: {cause}") from error
    return model.eval()


def _known_class(name: str, path: object) -> type:
    base = import_module(_SHIPPED).Potential
    module, _, attribute = name.rpartition(".")
    kind = vars(sys.modules[module]).get(attribute) if module in sys.modules else None
    if not (isinstance(kind, type) and issubclass(kind, nn.Module) and issubclass(kind, base)):
        raise ValueError(
            f"{path} holds a model of your own. Name its class with --descriptor-class, "
            "or with model_class= in load_model."
        )
    return kind
