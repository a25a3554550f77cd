"""What follows from site energies: totals, forces and stress."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp_models.construction import Checkpoint, Constructible


class SiteModel(Constructible):
    """A model that predicts. ``Potential`` adds how it is trained.

    Attributes:
        trained_elements: Those that were in a training frame.
        active_set: The training sites against which extrapolation is graded, once training ends.
    """

    def __init__(self, elements: Sequence[str] | None, cutoff: float | None) -> None:
        super().__init__(elements, cutoff)
        self.trained_elements: set[str] = set()
        self.active_set: Tensor | None = None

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
        derive = forces or stress
        keep_graph = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        # Lightning validates in inference mode, whose tensors autograd cannot use.
        with torch.inference_mode(False), torch.set_grad_enabled(derive or keep_graph):
            batch = batch.clone()
            species = self.species(batch)
            positions, cells = batch.pos.requires_grad_(derive), batch.cell
            if stress:
                strain = torch.zeros_like(cells, requires_grad=True)
                batch.pos = positions + (positions[:, None] @ strain[batch.batch])[:, 0]
                batch.cell = cells + cells @ strain
            # Totals reach -1e5 eV, so the references are added in float64.
            sites = self.site_energies(batch).double() * self.energy_scale
            sites = sites + self.reference_energies[species]
            energy = sites.new_zeros(len(cells)).index_add(0, batch.batch, sites)
            prediction = {"energy": energy, "energies": sites}
            if derive:
                slopes = torch.autograd.grad(
                    energy.sum(),
                    [positions, strain] if stress else [positions],
                    create_graph=keep_graph and self.training,
                    retain_graph=keep_graph,
                    materialize_grads=True,
                )
                prediction["forces"] = -slopes[0]
            if stress:
                volumes = cells.det().abs()[:, None, None]
                prediction["stress"] = (
                    (slopes[1] + slopes[1].mT) / 2 / volumes.where(volumes > 0, torch.inf)
                )
        return prediction if keep_graph else {k: value.detach() for k, value in prediction.items()}

    def require_training(self) -> None:
        if not (self.is_built and self.calibrated):
            raise ValueError("The model is not trained. Fit it first, or give --ckpt_path.")

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchdpp"]["active_set"] = self.active_set
        checkpoint["torchdpp"]["trained_elements"] = sorted(self.trained_elements)

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_load_checkpoint(checkpoint)
        self.active_set = checkpoint["torchdpp"]["active_set"]
        self.trained_elements = set(checkpoint["torchdpp"]["trained_elements"])
