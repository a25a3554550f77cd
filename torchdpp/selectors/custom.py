"""A user's function, or module, as a selector."""

import inspect
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torchdpp.numerics.checks import Indices, as_tensor
from torchdpp.numerics.scaling import running_sum
from torchdpp.numerics.seeds import Generator, child_seed
from torchdpp.selectors.base import Selector
from torchdpp.selectors.machinery.task import Draw, Task

SelectorFunction = Callable[..., Indices]
BY_CANDIDATE = ("cost", "weights", "sites", "site_weights")


class Custom(Selector):
    """Calls ``function(features, k)``, and adds the optional arguments that it names.

    A function that names ``budget`` spends budgets itself, and then gets ``None`` for k.
    """

    def __init__(self, function: SelectorFunction) -> None:
        super().__init__()
        self.function = function
        called = function.forward if isinstance(function, nn.Module) else function
        parameters = inspect.signature(called).parameters
        bound = function.keywords if isinstance(function, partial) else {}
        defaults = {name: parameters[name].default for name in list(parameters)[2:]}
        self._optional = {
            name for name in defaults if defaults[name] is not inspect.Parameter.empty
        }
        # A cost or a budget with a default value is a setting of the function's own.
        settings = {name for name in self._optional if defaults[name] is not None}
        self._named = set(defaults) - set(bound) - (settings & {"budget", *BY_CANDIDATE})
        self.uses = frozenset(self._named & {"given", *BY_CANDIDATE})
        if "budget" in self._named:
            self.uses |= {"cost"}

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def prepare(self, task: Task) -> Draw:
        def draw(budget: float, rng: Generator) -> Tensor:
            if task.cost is None:
                return self._call(task, int(budget), None, child_seed(rng))
            if "budget" in self._named:
                return self._call(task, None, budget, child_seed(rng))
            # The function weighs costs but returns a fixed number of rows. Those that do not fit
            # are dropped from the end, so it is asked for as many as could possibly fit.
            most = int((running_sum(task.cost.sort().values) <= budget).sum())
            return self._call(task, most, None, child_seed(rng))

        return draw

    def _call(self, task: Task, k: int | None, budget: float | None, seed: int) -> Tensor:
        offered = {
            "seed": seed,
            "budget": budget,
            "given": task.given,
            "cost": task.cost,
            "weights": task.weights,
            "sites": task.sites,
            "site_weights": task.site_weights,
        }
        arguments: dict[str, object] = {
            name: value.clone() if isinstance(value, Tensor) else value
            for name, value in offered.items()
            if name in self._named and not (value is None and name in self._optional)
        }
        if "generator" in self._named:
            arguments["generator"] = torch.Generator(task.rows.device).manual_seed(seed)
        with torch.enable_grad():
            result = self.function(task.features(), k, **arguments)
        return as_tensor("The selector's result", result, task.rows.device)
