"""The k-DPP as a selector."""

from torchdpp.dpp import process
from torchdpp.dpp.kernels import KernelOptions
from torchdpp.dpp.nystrom import Kernel
from torchdpp.numerics.checks import real_number
from torchdpp.numerics.seeds import child_seed
from torchdpp.selectors.base import Selector
from torchdpp.selectors.task import Draw, Task


class DPP(Selector):
    """An exact draw from the k-DPP. The options are those of :class:`torchdpp.DPP`."""

    _takes = frozenset({"given", "weights", "process_group"})

    def __init__(
        self,
        kernel: str | Kernel = "cosine",
        ridge: float = 0.0,
        *,
        power: int = 1,
        length_scale: float | None = None,
        period: float | None = None,
        max_rank: int = 3000,
    ) -> None:
        super().__init__()
        self.options = KernelOptions(kernel, power, length_scale, period, max_rank)
        self.ridge = real_number("ridge", ridge, zero=True)

    def _process(self, task: Task) -> process.DPP:
        embedding = self.options.embed(task.rows, task.given)
        return process.DPP.__new__(process.DPP)._build(task.rows.zeros(), embedding, self.ridge, task.weights)

    def _prepare(self, task: Task) -> Draw:
        dpp = self._process(task)
        return lambda k, rng: dpp.sample(int(k), child_seed(rng))
