"""What a descriptor is, and how to give one a name under which it can be cached."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import torch
from ase import Atoms
from torch import Tensor, nn

from torchdpp.numerics.checks import Matrix, Numbers
from torchdpp.structures.pool import Pool

if TYPE_CHECKING:
    from torch_geometric.data import Batch


class Descriptor(Protocol):
    """Site features of a batch of frames. Any object with these three members is one.

    Two more methods are used if they are there:

    - ``gradients(batch)``, as :meth:`ACE.gradients` has it, allows a linear fit to forces.
    - ``describe_frames(frames, reduce, device)`` is a faster way to the rows of ``featurize``.
      It is called from several threads at once.

    Attributes:
        cutoff: In Å. A batch holds every pair of atoms within it.
    """

    cutoff: float

    def __call__(self, batch: "Batch") -> Tensor:
        """``[atoms, d]``."""

    def fingerprint(self) -> object:
        """Text, numbers, lists and dictionaries that change whenever the values would.

        The cache is keyed by it. Return ``None`` if the values must not be cached.
        """


@runtime_checkable
class HasSiteFeatures(Protocol):
    """A model that can serve as a descriptor."""

    def site_features(self, batch: "Batch") -> Tensor:
        """``[atoms, d]``."""


class TakesPieces(Protocol):
    """A model that needs no batch of more than ``whole_atoms``, and no edges in a larger frame."""

    def features_in_pieces(self, frames: Pool) -> Tensor:
        """``[atoms, d]``."""


def whole_atoms_of(model: object) -> float:
    """The most atoms that a model takes at once. Only one that ``TakesPieces`` has a limit."""
    return getattr(model, "whole_atoms", None) or math.inf


def cutoff_of(model: object) -> float | None:
    """The reach of the graphs that a model or a descriptor needs, in Å, if it states one."""
    return getattr(model, "cutoff", None)


@runtime_checkable
class Pretrained(Protocol):
    """A teacher, as a descriptor. It is slow, and knows only some elements."""

    reads_state: bool

    def features(self, frames: Pool, device: torch.device) -> Tensor: ...

    def fingerprint(self) -> object: ...

    def require_elements(self, *pools: Pool | None) -> None: ...


FrameFunction = Callable[[Atoms], Matrix | Numbers]


@dataclass(frozen=True)
class Fingerprinted:
    """Any descriptor, with a fingerprint that was given to it from outside."""

    descriptor: Descriptor | nn.Module | FrameFunction
    fingerprint: object


OneDescriptor = Descriptor | nn.Module | FrameFunction | Fingerprinted | Pretrained
DescriptorLike = OneDescriptor | str | Sequence[OneDescriptor | str]


def named_descriptor(
    descriptor: Descriptor | nn.Module | FrameFunction,
    name: str | None = None,
    version: str | int | None = None,
) -> Fingerprinted:
    """Let a function's or a module's values be cached, by vouching for what they depend on.

    Args:
        descriptor: A function from ``Atoms`` to ``[d]`` or ``[atoms, d]``, or a module.
        name: It must tell this descriptor, with its settings, from all your others. The default
            is the function's module and name.
        version: Change it whenever the values change.
    """
    if not callable(descriptor):
        raise ValueError(f"descriptor must be a module or a function, not {descriptor!r}.")
    if name is None:
        own_name = getattr(descriptor, "__qualname__", "<none>")
        # Lambdas, inner functions and methods share their name with others that differ.
        if version is None or "<" in own_name or hasattr(descriptor, "__self__"):
            raise ValueError("Give the descriptor a name. Only a plain function may go by version.")
        name = f"{descriptor.__module__}.{own_name}"
    return Fingerprinted(descriptor, {"name": str(name), "version": str(version)})
