"""The class that the built-in selectors share."""

from typing import Any, ClassVar

from torch import Tensor, nn

from torchdpp.selectors.task import Draw, Task


class Selector(nn.Module):
    """Call it as ``selector(features, k, seed=0)``, with any other argument of ``select``.

    A selector of your own needs no base class: see ``method`` in :func:`torchdpp.select`.
    """

    # What of a task the method uses itself: "given", "cost", "weights", "sites", "process_group".
    _takes: ClassVar[frozenset[str]] = frozenset()
    # Whether the seed makes no difference.
    _deterministic: ClassVar[bool] = False

    def forward(
        self, features: Any, k: int | None = None, seed: int | None = 0, **options: Any
    ) -> Tensor:
        from torchdpp.selectors.dispatch import select

        return select(features, k, self, seed, **options)

    def _prepare(self, task: Task) -> Draw:
        """Do the work that all draws from this task share."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        options = {k: v for k, v in vars(self).items() if k[0] != "_" and k != "training"}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())
