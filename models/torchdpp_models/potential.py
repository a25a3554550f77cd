"""The two ways to a model of your own: ``Trainable``, and the base class ``Potential``."""

import inspect
from abc import ABCMeta
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import torch
from ase import Atoms
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp import Graph, SitePotential, Sites, to_batch
from torchdpp_models.construction import Checkpoint
from torchdpp_models.training import ScaledPotential, SiteModel


class Trainable(SiteModel):
    """Trains any ``torchdpp.SitePotential``, with a reference energy for each element added to it.

    Args:
        potential: It is trained in place.
        learning_rate: Adam's.
        energy_weight: Of the mean squared error in eV/atom.
        forces_weight: Of the mean squared error of force components, in eV/Å.
        stress_weight: Of the mean squared error of stress components, in eV/Å^3.
    """

    def __init__(
        self,
        potential: SitePotential,
        learning_rate: float = 1e-3,
        energy_weight: float = 1.0,
        forces_weight: float = 1.0,
        stress_weight: float = 0.0,
    ) -> None:
        if not isinstance(potential, SitePotential):
            raise ValueError(f"potential must be a torchdpp.SitePotential, not {potential!r}.")
        elements = None if potential.elements is None else list(potential.elements)
        super().__init__(elements, potential.cutoff, energy_weight, forces_weight, stress_weight)
        self.potential, self.learning_rate = potential, learning_rate
        self.save_hyperparameters(ignore="potential")
        self.build_if_ready()

    def site_outputs(self, graph: Graph) -> Sites:
        return self.potential(graph)

    @cached_property
    def has_site_features(self) -> bool:
        pair = Atoms(self.elements[:1] * 2, [(0, 0, 0), (0, 0, self.potential.cutoff / 2)])
        batch = to_batch(pair, self.potential.cutoff, labels=False).to(self.device)
        return self.potential(self.graph_of(batch)).features is not None

    def calibrate(self, batches: Iterable[Batch]) -> None:
        self.calibrate_on_residuals(batches)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate)

    def rebuild_arguments(self) -> dict[str, object]:
        path = _class_path(type(self.potential))
        potential = {"class_path": path, "init_args": self.potential.settings()}
        return super().rebuild_arguments() | {"potential": potential}

    @classmethod
    def from_checkpoint(cls, checkpoint: Checkpoint) -> Self:
        """A subclass that makes its own potential is given only the arguments that it names."""
        parameters = inspect.signature(cls).parameters
        settings = {k: v for k, v in checkpoint["torchdpp"]["settings"].items() if k in parameters}
        if "potential" in settings:
            settings["potential"] = _rebuilt(**settings["potential"])
        model = cls(**settings)
        model.on_load_checkpoint(checkpoint)
        return model

    def state_reach(self, potential: SitePotential) -> None:
        for name in ("reach", "batch_atoms", "piece_atoms", "reads_state", "reads_batch"):
            setattr(potential, name, getattr(self.potential, name))


def _rebuilt(class_path: str, init_args: dict[str, object]) -> SitePotential:
    """A checkpoint causes no import, and names no file that a pretrained model would unpickle."""
    kinds: list[type[SitePotential]] = [SitePotential]
    for kind in kinds:
        kinds += kind.__subclasses__()
    named = [kind for kind in kinds if _class_path(kind) == class_path]
    if not named or class_path.startswith("torchdpp."):
        raise ValueError(
            f"The checkpoint's potential is a {class_path}. Import its module first if it is "
            "yours. Otherwise, make the model yourself and load the checkpoint's weights into it."
        )
    return named[-1](**init_args)  # type: ignore[arg-type]


def _class_path(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


class _BuiltWhenMade(ABCMeta):
    """Once a ``Potential`` is made, its arguments are saved and it is built if it can be."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        model = super().__call__(*arguments, **keywords)
        named = _by_name(cls.__signature__.bind(*arguments, **keywords))
        if model.hparams:
            # The model saved its arguments itself, and may have left out objects on purpose.
            named = {k: v for k, v in named.items() if isinstance(v, str | int | float | None)}
        model.save_hyperparameters(named | dict(model.hparams))
        model.build_if_ready()
        return model

    @property
    def __signature__(cls) -> inspect.Signature:
        """That of the constructor, which ``help`` would otherwise not look at."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def _by_name(call: inspect.BoundArguments) -> dict[str, object]:
    """The arguments of a constructor's call, defaults included, as keywords."""
    call.apply_defaults()
    named: dict[str, object] = {}
    for name, value in call.arguments.items():
        kind = call.signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            named |= value
        elif kind is not inspect.Parameter.VAR_POSITIONAL:
            named[name] = value
    return named


class Potential(SiteModel, metaclass=_BuiltWhenMade):
    """The base of our trainable models, which derives forces, stress, the loss and a calculator.

    A subclass makes its layers in ``build``, and gives ``site_energies`` of a PyG batch. It may
    also give ``site_features``, ``penalty`` and ``configure_optimizers``. The default optimiser is
    Adam. Our own models give ``site_outputs`` of a graph in place of the two methods on batches,
    and so can take a large frame in pieces.

    Args:
        elements: Chemical symbols. By default they come from a ``CurationDataModule``.
        cutoff: In Å, from the data likewise.
        energy_weight: Of the mean squared error in eV/atom.
        forces_weight: Of the mean squared error of force components, in eV/Å.
        stress_weight: Of the mean squared error of stress components, in eV/Å^3.
    """

    def site_energies(self, batch: Batch) -> Tensor:
        """``[atoms]``, in units of ``energy_scale`` and without the reference energies."""
        return self.site_outputs(self.graph_of(batch)).energies

    @property
    def has_site_features(self) -> bool:
        return any(
            {"site_features", "site_outputs"} & set(vars(kind)) for kind in self._own_classes()
        )

    def _potential(self) -> ScaledPotential:
        for kind in self._own_classes():
            if "site_outputs" in vars(kind):
                return super()._potential()
            if {"site_energies", "site_features", "forward"} & set(vars(kind)):
                break
        return _OnBatches(self)

    def _own_classes(self) -> tuple[type, ...]:
        classes = type(self).__mro__
        return classes[: classes.index(Potential)]


class _OnBatches(ScaledPotential):
    """A model that reads PyG batches. Nothing is known of its reach, so it sees whole frames."""

    model: Potential
    reads_batch = True

    def unscaled(self, graph: Graph) -> Sites:
        return Sites(self.model.site_energies(graph.batch))

    def evaluate(
        self, graph: Graph, forces: bool, stress: bool, features: bool
    ) -> dict[str, Tensor]:
        model = self.model
        found = model(graph.batch, forces=forces, stress=stress)
        if features and model.has_site_features:
            found["features"] = model.site_features(graph.batch)
        return found
