"""The base class of selectors."""

from typing import Unpack

from torch import Tensor, nn

from torchdpp.numerics.rows import Features
from torchdpp.selectors.machinery.drawing import draw_once
from torchdpp.selectors.machinery.task import Conditions, Draw, Task
from torchdpp.storage.identity import without_addresses

USES = ("given", "target", "cost", "weights", "sites", "site_weights", "level", "process_group")


class Selector(nn.Module):
    """A selection method with its options. Call it as ``selector(features, k, seed=0)``.

    A subclass gives ``prepare``. Budgets, groups, exclusions and the checks of the input and of
    the result are then done for it.

    Attributes:
        uses: What the method handles itself.

            - ``"given"``, ``"target"``, ``"cost"``, ``"weights"`` and ``"sites"`` are those parts
              of a :class:`Task`.
            - ``"site_weights"``, beside ``"sites"``, gives it the likely or the teacher's forces.
            - ``"process_group"`` says that it works across ranks.
            - ``"level"`` says that it works with and without sites. It then gets them only at the
              level ``sites``, which is its default.
        deterministic: Whether the seed makes no difference, so that one trial stands for all.
        reads_features: If not, no descriptors are computed for it.
        wants_exact_zeros: Whether ACE functions that vanish by symmetry are set to zero for it.
            A method that standardises its columns would take their rounding errors for structure.
        version: Raise it when the same options and seed come to give other rows. Stored trials of
            another version are not reused, nor those of a class of yours that sets none.
    """

    uses: frozenset[str] = frozenset()
    deterministic = False
    reads_features = True
    wants_exact_zeros = False
    version = 1

    @property
    def name(self) -> str:
        """What messages and reports call the method."""
        kind = type(self)
        return kind.__name__.lower() if kind.__module__.startswith("torchdpp.") else kind.__name__

    def prepare(self, task: Task) -> Draw:
        """Do the work that all draws from this task share, and return ``draw(budget, rng)``.

        The draw returns distinct candidates in order of choice: ``budget`` of them if
        ``task.cost`` is ``None``, and otherwise as many as that budget pays for. ``rng`` is a NumPy
        generator, and must be its only source of randomness.
        """
        raise NotImplementedError(f"{type(self).__name__} must define prepare(task).")

    def forward(
        self,
        features: Features,
        k: int | None = None,
        seed: int | None = 0,
        *,
        budget: float | None = None,
        **conditions: Unpack[Conditions],
    ) -> Tensor:
        """The arguments are those of :func:`torchdpp.select`."""
        return draw_once(self, features, k, budget, seed, conditions)

    def extra_repr(self) -> str:
        options = [
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if not name.startswith("_") and name not in ("training", "uses", "version")
        ]
        return without_addresses(", ".join(options))
