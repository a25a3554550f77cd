"""A user's own selector."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchdpp.numerics.checks import distinct_indices
from torchdpp.numerics.seeds import Generator, child_seed
from torchdpp.selectors.base import Selector
from torchdpp.selectors.task import Draw, Task


class Custom(Selector):
    """Calls ``function(features, k)``, and adds the optional arguments that it names."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function
        called = function.forward if isinstance(function, nn.Module) else function
        self._names = set(inspect.signature(called).parameters)
        self._takes = frozenset(self._names & {"given"})  # type: ignore[misc]

    def _prepare(self, task: Task) -> Draw:
        def draw(k: float, rng: Generator) -> Tensor:
            seed, device = child_seed(rng), task.rows.device
            offers = {
                "seed": seed,
                "generator": torch.Generator(device).manual_seed(seed),
                "given": task.given,
            }
            options = {name: value for name, value in offers.items() if name in self._names}
            with torch.enable_grad():
                result = self.function(task.rows.dense().detach().clone(), int(k), **options)
            chosen = distinct_indices("The selector's result", result, len(task), device)
            if len(chosen) != k:
                raise ValueError(f"The selector returned {len(chosen)} rows, not {int(k)}.")
            return chosen

        return draw
