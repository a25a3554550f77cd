"""All that the library asks of a model. ``torchdpp_models.Potential`` provides every part."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self, runtime_checkable

from torch import Tensor

if TYPE_CHECKING:
    from ase import Atoms
    from ase.calculators.calculator import Calculator
    from torch_geometric.data import Batch


@runtime_checkable
class HasSiteFeatures(Protocol):
    """A model that can serve as a descriptor."""

    def site_features(self, batch: "Batch") -> Tensor:
        """``[atoms, d]``."""


@runtime_checkable
class Adaptable(Protocol):
    """A model that takes its elements and its cutoff from data."""

    def adapt(self, pool: Sequence["Atoms"]) -> None:
        """Settle what the constructor left open, from unlabelled structures."""


@runtime_checkable
class Interatomic(Adaptable, Protocol):
    """A model that can be rebuilt from its checkpoint, and can drive dynamics."""

    def rebuild_arguments(self) -> dict[str, object]:
        """The arguments that rebuild it."""

    @classmethod
    def from_checkpoint(cls, checkpoint: dict[str, Any]) -> Self:
        """The model that a checkpoint describes, ready for its weights."""

    def calculator(self) -> "Calculator":
        """The trained model, for ASE."""


@runtime_checkable
class Uncertain(Protocol):
    """A model that knows where its own forces are in doubt."""

    def force_uncertainty(
        self, frames: Sequence["Atoms"], labelled: Sequence["Atoms"], method: str, seed: int
    ) -> Tensor:
        """``[frames]``, by the method ``"variance"`` or ``"committee"``."""


def cutoff_of(model: object) -> float | None:
    """The reach of the graphs that a model or a descriptor needs, in Å, if it states one."""
    return getattr(model, "cutoff", None)


def labels_needed_by(model: object) -> Sequence[str]:
    """What a model states in ``trains_on``. One that is silent is taken to train on energies."""
    return getattr(model, "trains_on", ["energy"])
