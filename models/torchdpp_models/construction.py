"""How a model comes to have its layers: from its arguments, from data, or from a checkpoint."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols
from lightning import LightningModule
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp import ACE

FORMAT_VERSION = 1
NOT_BUILT = "Give the model elements and cutoff, or fit it on a CurationDataModule."

# Lightning fills a checkpoint with values of every type.
Checkpoint = dict[str, Any]


class Constructible(LightningModule):
    """A model whose layers are made by ``build``, as soon as its elements and cutoff are known.

    When the constructor of a subclass returns, its arguments are saved for checkpoints, and the
    model is built if it can be.
    """

    cutoff_scale = 1.0
    species_by_number: Tensor
    reference_energies: Tensor
    energy_scale: Tensor
    calibrated: Tensor

    def __init__(self, elements: Sequence[str] | None, cutoff: float | None) -> None:
        super().__init__()
        self.elements: list[str] = [] if elements is None else [str(e) for e in elements]
        self.cutoff = None if cutoff is None else float(cutoff)
        self.is_built = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if not hasattr(cls.__init__, "saves_and_builds"):
            cls.__init__ = _then_save_and_build(cls.__init__)  # type: ignore[method-assign]

    def build(self) -> None:
        """Make the layers that depend on ``elements`` or ``cutoff``."""

    def build_if_ready(self) -> None:
        if self.is_built or not self.elements or self.cutoff is None:
            return
        if not all(atomic_numbers.get(symbol) for symbol in self.elements):
            raise ValueError(f"elements must be chemical symbols, not {self.elements}.")
        if not 0 < self.cutoff < math.inf:
            raise ValueError(f"cutoff must be above zero, not {self.cutoff}.")
        self.elements = sorted(set(self.elements), key=atomic_numbers.__getitem__)
        species = torch.full((len(chemical_symbols),), -1)
        species[[atomic_numbers[e] for e in self.elements]] = torch.arange(len(self.elements))
        self.register_buffer("species_by_number", species, persistent=False)
        self.register_buffer("reference_energies", torch.zeros(len(self.elements)).double())
        self.register_buffer("energy_scale", torch.ones((), dtype=torch.float64))
        self.register_buffer("calibrated", torch.tensor(False))
        self.build()
        self.to(self.device)
        self.is_built = True
        self.hparams.update(elements=self.elements, cutoff=self.cutoff)

    def adapt(self, pool: Sequence[Atoms]) -> None:
        """Take what was left open from unlabelled structures, and build."""
        if self.is_built:
            return
        if not self.elements or self.cutoff is None:
            suited = ACE.from_pool(pool, body_order=2)
            self.elements = self.elements or suited.elements
            self.cutoff = self.cutoff or round(self.cutoff_scale * suited.cutoff, 2)
        self.build_if_ready()

    def species(self, batch: Batch) -> Tensor:
        """``[atoms]``: each atom's place in ``elements``."""
        if not self.is_built:
            raise ValueError(NOT_BUILT)
        species = self.species_by_number[batch.z]
        if bool((species < 0).any()):
            unknown = chemical_symbols[int(batch.z[species < 0][0])]
            raise ValueError(f"The model never saw {unknown}: it knows {', '.join(self.elements)}.")
        return species

    def rebuild_arguments(self) -> dict[str, object]:
        """The arguments that rebuild the model."""
        return {key: value for key, value in self.hparams.items() if not key.startswith("_")}

    def restore(self, settings: dict[str, Any]) -> None:
        """Take from a checkpoint's settings those that its weights depend on.

        Extend it if the weights should also load into a model that was made with other sizes.
        """
        self.elements, self.cutoff = settings["elements"], settings["cutoff"]

    @classmethod
    def from_checkpoint(cls, checkpoint: Checkpoint) -> Self:
        """The model that a checkpoint describes, ready for its weights."""
        settings = dict(_our_part(checkpoint)["settings"])
        parameters = inspect.signature(cls.__init__).parameters
        for name in ("elements", "cutoff"):
            if name not in parameters:  # Loading restores them in any case.
                del settings[name]
        model = cls(**settings)
        model.on_load_checkpoint(checkpoint)
        return model

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        checkpoint["torchdpp"] = {
            "version": FORMAT_VERSION,
            "class": f"{type(self).__module__}.{type(self).__qualname__}",
            "settings": self.rebuild_arguments(),
        }

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        saved = _our_part(checkpoint)["settings"]
        if self.is_built and saved == self.rebuild_arguments():
            return
        before = dict(vars(self))
        self.restore(saved)
        self.hparams.update({k: v for k, v in saved.items() if getattr(self, k, None) is v})
        # Layers are kept where they can be, because an optimiser may hold their weights already.
        if not all(_is_same(before.get(name), value) for name, value in vars(self).items()):
            self.is_built = False
        self.build_if_ready()


def _is_same(before: object, after: object) -> bool:
    is_plain = isinstance(before, str | int | float | list | tuple)
    return before is after or (is_plain and before == after)


def _our_part(checkpoint: Checkpoint) -> dict[str, Any]:
    saved = checkpoint["torchdpp"]
    if saved["version"] > FORMAT_VERSION:
        raise ValueError(f"The checkpoint has format {saved['version']}: upgrade torchdpp.")
    return saved


def _then_save_and_build(constructor: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(constructor)

    @functools.wraps(constructor)
    def construct(model: Constructible, /, *arguments: object, **keywords: object) -> None:
        constructor(model, *arguments, **keywords)
        if type(model).__init__ is not construct:
            return  # The constructor of a subclass called this one, and has more to do.
        named = _by_name(signature.bind(model, *arguments, **keywords))
        if model.hparams:
            # The model saved its arguments itself, and may have left out objects on purpose.
            named = {k: v for k, v in named.items() if isinstance(v, str | int | float | None)}
        model.save_hyperparameters(named | dict(model.hparams))
        model.build_if_ready()

    # Lightning reads the signature without looking through the wrapper.
    vars(construct).update(__signature__=signature, saves_and_builds=True)
    return construct


def _by_name(call: inspect.BoundArguments) -> dict[str, object]:
    """The arguments of a constructor's call, defaults included, as keywords."""
    call.apply_defaults()
    named: dict[str, object] = {}
    for name, value in list(call.arguments.items())[1:]:
        kind = call.signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            named |= value
        elif kind is not inspect.Parameter.VAR_POSITIONAL:
            named[name] = value
    return named
