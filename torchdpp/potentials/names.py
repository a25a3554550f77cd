"""From the ways in which users name a MODEL to the model itself, for every command alike."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ase.calculators.calculator import BaseCalculator, get_calculator_class
from ase.calculators.names import names as ase_names
from torch import nn

from torchdpp.descriptors.protocol import Fingerprinted, OneDescriptor
from torchdpp.potentials.contract import Model, SitePotential
from torchdpp.potentials.teacher import CalculatorTeacher, PotentialTeacher, Teacher
from torchdpp.storage.checkpoints import is_shipped, load_model
from torchdpp.storage.class_paths import ClassSpec, import_class, instantiate
from torchdpp.storage.configs import load_config, shipped_configs
from torchdpp.storage.identity import file_digest

# An adapter's module is imported only when its model is named.
NETWORKS = {"chgnet": "chgnet.CHGNet", "sevennet": "sevennet.SevenNet", "mace": "mace.MACE"}
# A config's other arguments of the Trainer are about files, devices and validation.
TRAINING_KEYS = (
    *("max_epochs", "max_steps", "precision", "accumulate_grad_batches"),
    *("gradient_clip_val", "gradient_clip_algorithm"),
)
_CLASS_PATH = re.compile(r"([A-Za-z_]\w*\.)+(?!(ckpt|pt|pth|model)$)[A-Za-z_]\w*")

ModelSource: TypeAlias = str | os.PathLike[str] | ClassSpec | BaseCalculator | nn.Module | Teacher


def is_network_name(source: object) -> bool:
    """Whether it is like ``chgnet`` or ``mace:PATH``. A file of just that name comes first."""
    return _is_name(source) and str(source).partition(":")[0].lower() in NETWORKS


def model_file(source: object) -> Path | None:
    """The file that a model's name points to, if it does."""
    if not isinstance(source, str | os.PathLike) or _names_a_class(source):
        return None
    if not is_network_name(source):
        return Path(source)
    path = Path(str(source).partition(":")[2]).expanduser()
    return path if path.is_file() else None


def open_model(source: ModelSource) -> object:
    """The object that a name stands for. Any other source is that object already."""
    if isinstance(source, Mapping):
        return instantiate(source)
    if not isinstance(source, str | os.PathLike):
        return source
    name = os.fspath(source)
    if is_network_name(source):
        adapter = NETWORKS[name.partition(":")[0].lower()]
        network: Callable[[str], object] = import_class(f"{__package__}.pretrained.{adapter}")
        return network(name)
    if _names_a_class(source):
        return instantiate(name) if "." in name else _ase_calculator(name.lower())
    if not os.path.isfile(source):
        raise ValueError(
            f"The model {name} is neither a checkpoint nor one of {', '.join(NETWORKS)}, "
            "nor an ASE calculator such as emt."
        )
    return load_model(source)


def as_potential(model: object) -> SitePotential:
    """An opened model on the contract."""
    if isinstance(model, PotentialTeacher):
        return model.potential
    if isinstance(model, Model):
        return model.as_potential()
    if not isinstance(model, SitePotential):
        raise ValueError(
            f"A {type(model).__name__} is not a potential. Give a checkpoint, a pretrained "
            "model's name, a torchdpp.SitePotential or a trained torchdpp_models.Potential."
        )
    return model


def load_potential(source: ModelSource) -> SitePotential:
    """A MODEL as a :class:`SitePotential`: a checkpoint, a pretrained model's name, or a model."""
    return as_potential(open_model(source))


def load_teacher(source: ModelSource) -> Teacher:
    model = open_model(source)
    if isinstance(model, Teacher):
        return model
    if hasattr(model, "get_forces") and not isinstance(model, SitePotential):
        return CalculatorTeacher(model)
    if not isinstance(model, nn.Module):
        raise ValueError(f"teacher must be a model's name or an ASE calculator, not {source!r}.")
    if not isinstance(source, str | os.PathLike):
        return PotentialTeacher(as_potential(model), type(model).__name__)
    return PotentialTeacher(as_potential(model), os.fspath(source), _digest(model, Path(source)))


def load_descriptor(source: object) -> Any:
    """A MODEL as a descriptor. Any other descriptor is returned as it is."""
    if isinstance(source, str | os.PathLike) and os.path.isfile(source):
        return checkpoint_descriptor(load_model(source), Path(source))
    return load_teacher(source) if isinstance(source, str | os.PathLike | SitePotential) else source


def checkpoint_descriptor(model: nn.Module, path: Path) -> OneDescriptor:
    digest = _digest(model, path)
    return model if digest is None else Fingerprinted(model, digest)


class Recipe(NamedTuple):
    """A model to train, and what its config says of the training.

    Attributes:
        model: A potential, or the class of one or of a Lightning model.
        trainer: Those of the ``Trainer``'s arguments that decide the weights.
        data: The config's section of that name.
    """

    model: ClassSpec | SitePotential
    trainer: dict[str, Any]
    data: dict[str, Any]


def tuned_model(model: object) -> str | None:
    """The MODEL that a class path or its mapping would fine-tune, if any."""
    spec: Mapping[str, Any] = model if isinstance(model, Mapping) else {"class_path": model}
    if not str(spec.get("class_path")).endswith(".FineTuned"):
        return None
    return str((spec.get("init_args") or {}).get("pretrained", "sevennet"))


def load_recipe(source: ClassSpec | os.PathLike[str] | SitePotential) -> Recipe:
    """A config of ``fit``, a class, or a MODEL, which is tuned as the config ``finetune`` says."""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        if name.endswith((".yaml", ".yml")) or (shipped_configs() / f"{name}.yaml").is_file():
            return _recipe_in(name)
        if is_network_name(name) or os.path.isfile(name):
            source = {"class_path": "torchdpp_models.FineTuned", "init_args": {"pretrained": name}}
        elif "." in name and _names_a_class(name):
            source = name
        else:
            raise ValueError(
                f"The model {name} cannot be trained. Name one of {', '.join(NETWORKS)}, a "
                "fine-tuned checkpoint, a config of fit such as mpnn, or a class as module.Name."
            )
    if tuned_model(source) is None:
        return Recipe(source, {}, {})
    return _recipe_in(str(shipped_configs() / "finetune.yaml"))._replace(model=source)


def _recipe_in(name: str) -> Recipe:
    config = load_config(name)
    model, trainer, data = (config.get(section) or {} for section in ("model", "trainer", "data"))
    if not (model and isinstance(trainer, dict) and isinstance(data, dict)):
        raise ValueError(f"{name} is not a config of fit, which has a model, data and a trainer.")
    return Recipe(model, {key: trainer[key] for key in TRAINING_KEYS if key in trainer}, data)


def _digest(model: object, path: Path) -> str | None:
    """The file decides the values only if the code is ours. A user's code may change unseen."""
    is_ours = is_shipped(type(model)) and not hasattr(model, "potential")
    return file_digest(path) if is_ours and path.is_file() else None


def _is_name(source: object) -> bool:
    return isinstance(source, str) and not os.path.isfile(source)


def _names_a_class(source: object) -> bool:
    """Whether it is like ``emt`` or ``ase.calculators.emt.EMT``."""
    if not _is_name(source) or is_network_name(source):
        return False
    return str(source).lower() in ase_names or bool(_CLASS_PATH.fullmatch(str(source)))


def _ase_calculator(name: str) -> BaseCalculator:
    try:
        return get_calculator_class(name)()
    except Exception as error:  # Most of them need a program or arguments, and fail in any way.
        raise ValueError(
            f"ASE's calculator {name} cannot be made from its name alone ({error!r}). "
            "Give its class_path and init_args in a config, or the object in Python."
        ) from error
