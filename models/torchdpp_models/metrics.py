"""Errors over an epoch, summed across batches and ranks."""

from collections.abc import Sequence

import torch
from lightning import LightningModule
from torch import Tensor
from torch_geometric.data import Batch

from torchdpp_models.ranks import summed_over_ranks


def has_label(batch: Batch, kind: str) -> Tensor:
    """Which rows of the label ``kind`` count: those that exist, in frames that are not padding."""
    frames = batch[f"has_{kind}"] & ~batch.padding
    if kind == "stress":
        return frames & has_volume(batch)
    return frames[batch.batch] if kind == "forces" else frames


def has_volume(batch: Batch) -> Tensor:
    """``[frames]``. Without a full cell, a stress means nothing."""
    return batch.cell.det() != 0


def is_trained_on(batch: Batch, kinds: Sequence[str]) -> Tensor:
    """``[frames]``: which have any of these labels, with a weight above zero."""
    return torch.stack([batch[f"has_{kind}"] for kind in kinds]).any(dim=0)


def label_weights(batch: Batch, kind: str) -> Tensor:
    """The weight of each row of the label ``kind``. A batch that has no weights gets ones."""
    name = f"{kind}_weight"
    weights = batch[name] if name in batch else torch.ones_like(batch.energy)
    return weights[batch.batch] if kind == "forces" else weights


def compared(batch: Batch, prediction: dict[str, Tensor], kind: str) -> tuple[Tensor, Tensor]:
    """The flat errors and labels of one kind. Energies are per atom."""
    rows = has_label(batch, kind)
    predicted, labels = prediction[kind][rows], batch[kind][rows]
    if kind == "energy":
        predicted, labels = predicted / batch.atoms[rows], labels / batch.atoms[rows]
    return (predicted - labels).flatten(), labels.flatten()


class ErrorSums:
    KINDS = ("energy", "forces", "stress")

    def __init__(self) -> None:
        self.sums = torch.zeros(len(self.KINDS), 5, dtype=torch.float64)

    def add(self, batch: Batch, prediction: dict[str, Tensor]) -> None:
        for row, kind in enumerate(self.KINDS):
            if kind in prediction:
                errors, labels = (
                    x.detach().cpu().double() for x in compared(batch, prediction, kind)
                )
                terms = [errors.new_ones(len(errors)), errors**2, errors.abs(), labels, labels**2]
                self.sums[row] += torch.stack(terms).sum(dim=1)

    def log_and_reset(self, model: LightningModule, stage: str) -> None:
        self.sums = summed_over_ranks(model, self.sums)
        for name, value in self.metrics().items():
            model.log(f"{stage}/{name}", value, prog_bar=name.endswith("rmse"), sync_dist=True)
        self.sums = torch.zeros_like(self.sums)

    def metrics(self) -> dict[str, float]:
        """RMSE and MAE in eV/atom, eV/Å and eV/Å^3, and R² of the energy per atom."""
        found: dict[str, float] = {}
        names = ("energy", "force", "stress")
        for name, (count, squares, sizes, total, spread) in zip(
            names, self.sums.tolist(), strict=True
        ):
            if count:
                found |= {f"{name}_rmse": (squares / count) ** 0.5, f"{name}_mae": sizes / count}
                if name == "energy" and (variance := spread - total**2 / count) > 0:
                    found["energy_r2"] = 1 - squares / variance
        return found
