"""Site features from inside a network."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from torch import Tensor, nn

from torchdpp.model_interface import cutoff_of

if TYPE_CHECKING:
    from torch_geometric.data import Batch


class LatentFeatures(nn.Module):
    """A descriptor from a named layer of any network that takes our PyG batches.

    Args:
        model: Called as ``model(batch)``.
        layer: A name from ``model.named_modules()``. Its output must have a row for each atom.
        cutoff: Of the graphs, in Å. The default is ``model.cutoff``.
    """

    def __init__(self, model: nn.Module, layer: str, cutoff: float | None = None) -> None:
        super().__init__()
        names = [name for name, _ in model.named_modules() if name]
        if layer not in names:
            raise ValueError(f"The model has no layer {layer!r}. It has: {', '.join(names[:40])}.")
        self.model, self.layer = model, layer
        self.cutoff = cutoff_of(model) if cutoff is None else cutoff

    def forward(self, batch: "Batch") -> Tensor:
        outputs: list[Tensor | tuple[Tensor, ...]] = []
        layer = self.model.get_submodule(self.layer)
        with layer.register_forward_hook(lambda module, inputs, output: outputs.append(output)):
            self.model(batch)
        if not outputs:
            raise ValueError(f"The layer {self.layer!r} was not called by the model.")
        features = outputs[-1][0] if isinstance(outputs[-1], tuple | list) else outputs[-1]
        return features.reshape(len(features), -1)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, after which each layer is as it was."""
    modes = {layer: layer.training for layer in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for layer, training in modes.items():
            layer.training = training
