"""A model that predicts from the energies of its sites."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp_models.construction import FORMAT_VERSION, Checkpoint, Constructible
from torchdpp_models.derivatives import with_derivatives


class SiteModel(Constructible):
    """A model that predicts. ``Potential`` adds how it is trained.

    Attributes:
        trained_elements: Those that were in a training frame.
        active_set: The training sites against which extrapolation is graded, once training ends.
        exact: The names of the tensors that stay in float64 when the model is cast.
    """

    exact: tuple[str, ...] = ("reference_energies", "energy_scale")

    def __init__(self, elements: Sequence[str] | None, cutoff: float | None) -> None:
        super().__init__(elements, cutoff)
        self.trained_elements: set[str] = set()
        self.active_set: Tensor | None = None
        self.register_state_dict_post_hook(_note_training)
        self.register_load_state_dict_pre_hook(_prepare_for_weights)

    def site_energies(self, batch: Batch) -> Tensor:
        """``[atoms]``, in units of ``energy_scale`` and without the reference energies."""
        raise NotImplementedError(f"{type(self).__name__} must define site_energies(batch).")

    def site_features(self, batch: Batch) -> Tensor:
        """``[atoms, d]``. They are optional, and make the model a descriptor."""
        raise ValueError(f"{type(self).__name__} has no site_features: use LatentFeatures.")

    @property
    def has_site_features(self) -> bool:
        return type(self).site_features is not SiteModel.site_features

    def forward(self, batch: Batch, forces: bool = True, stress: bool = False) -> dict[str, Tensor]:
        """Predict a batch. A frame without a full cell has a stress of zero.

        Returns:
            ``energy`` [frames] and ``energies`` [atoms]; if they are asked for, ``forces``
            [atoms, 3] and ``stress`` [frames, 3, 3].
        """
        return with_derivatives(self._energies_in_ev, batch, forces, stress, self.training)

    def _energies_in_ev(self, batch: Batch) -> Tensor:
        species = self.species(batch)
        # Totals reach -1e5 eV, so the references are added in float64.
        scaled = self.site_energies(batch).double() * self.energy_scale
        return scaled + self.reference_energies[species]

    def require_training(self) -> None:
        if not (self.is_built and self.calibrated):
            raise ValueError("The model is not trained. Fit it first, or give --ckpt_path.")

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchdpp"]["active_set"] = self.active_set
        checkpoint["torchdpp"]["trained_elements"] = sorted(self.trained_elements)
        # A checkpoint says all this once, in its own part.
        getattr(checkpoint.get("state_dict"), "_metadata", {}).get("", {}).pop("torchdpp", None)

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_load_checkpoint(checkpoint)
        self.active_set = checkpoint["torchdpp"]["active_set"]
        self.trained_elements = set(checkpoint["torchdpp"]["trained_elements"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every cast and move of a module comes through here."""
        exact = [getattr(self, name, None) for name in self.exact]

        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            is_exact = any(tensor is kept for kept in exact)
            if is_exact and converted.dtype != tensor.dtype:
                return tensor.to(converted.device)
            return converted

        return super()._apply(convert, recurse)


def _note_training(
    model: SiteModel, weights: dict[str, Tensor], prefix: str, metadata: dict[str, Any]
) -> None:
    """The strategies that fork or spawn hand back only the ``state_dict``, so it must tell all."""
    metadata["torchdpp"] = {
        "version": FORMAT_VERSION,
        "elements": model.elements,
        "cutoff": model.cutoff,
        "trained_elements": sorted(model.trained_elements),
        "active_set": model.active_set,
    }


def _prepare_for_weights(
    model: SiteModel, weights: dict[str, Tensor], prefix: str, metadata: dict[str, Any], *_: object
) -> None:
    if noted := metadata.get("torchdpp"):
        if not model.is_built:
            model.elements, model.cutoff = noted["elements"], noted["cutoff"]
            model.build_if_ready()
        model.trained_elements = set(noted["trained_elements"])
        model.active_set = noted["active_set"]
    # Lightning casts a model to float64 only after it has loaded it, which would round the weights.
    saved = [weights.get(prefix + name) for name, _ in model.named_parameters()]
    if saved and all(tensor is not None and tensor.dtype == torch.float64 for tensor in saved):
        model.double()
