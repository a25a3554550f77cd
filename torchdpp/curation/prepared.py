"""``torchdpp.PreparedPool``: a pool and a way of choosing, from which subsets are drawn."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from torch import Tensor
from torch.distributed import ProcessGroup

from torchdpp.curation.costs import frame_costs, frame_values
from torchdpp.curation.defaults import default_level, reduction
from torchdpp.curation.described import DescribedPool
from torchdpp.curation.descriptor_sources import input_files
from torchdpp.curation.features import FeatureStore, Meter, SelectorInput, no_meter
from torchdpp.curation.force_design import ForceDesign
from torchdpp.curation.record import recorded_settings
from torchdpp.curation.selection import Selection
from torchdpp.curation.settings import Curation
from torchdpp.descriptors.describers import CPU
from torchdpp.numerics.array_types import Indices
from torchdpp.numerics.checks import distinct_indices, row_indices, whole_number
from torchdpp.numerics.rows import Rows
from torchdpp.selectors.auto import Auto
from torchdpp.selectors.dispatch import Method, as_selector, require_use_of
from torchdpp.selectors.machinery.plan import Plan, budget_of, group_names
from torchdpp.structures.likely_forces import likely_forces
from torchdpp.structures.pool import as_pool, input_paths


class PreparedPool:
    """Draws of any size and seed, which share one featurisation and one factorisation.

    That shared work is done at the first draw. The pool's labels are never read.

    Args:
        pool: Any sequence of ``Atoms``.
        curation: How to choose. The default is ``Curation()``.
        among: Indices of the only frames to consider, as when the others are held out.
        process_group: Its ranks share the work, and all get the same result.
        is_shard: Whether ``pool`` is only this rank's part. Frames are then numbered through the
            ranks, and only ``choose`` can be used.
        meter: Opens a display of progress, from a label and a total.

    Example:
        >>> from ase.build import bulk
        >>> pool = [bulk("Cu", a=3.4 + 0.02 * step) for step in range(20)]
        >>> prepared = PreparedPool(pool, Curation("fps", degree=4))
        >>> [len(prepared.draw(k, seed=0).frames) for k in (2, 5)]
        [2, 5]
    """

    _plan: Plan | None
    _force_design: ForceDesign | None

    def __init__(
        self,
        pool: Sequence[Atoms],
        curation: Curation | None = None,
        *,
        among: Indices | None = None,
        process_group: ProcessGroup | None = None,
        is_shard: bool = False,
        meter: Meter = no_meter,
    ) -> None:
        frames, curation = as_pool(pool), curation or Curation()
        considered = np.arange(len(frames))
        if among is not None:
            considered = np.sort(distinct_indices("among", among, len(frames), CPU).numpy())
        store = FeatureStore(curation.cache, curation.device, meter)
        described = DescribedPool(frames, curation, considered, store, process_group, is_shard)
        self._settle(described, curation)

    def draw(
        self, k: int | None = None, seed: int | None = 0, *, budget: float | None = None
    ) -> Selection:
        """Choose ``k`` frames, or spend ``budget`` if the curation has a ``cost``."""
        indices = self.choose(k, seed, budget=budget)
        described = self.described
        basis = None if described.outside else described.descriptors(self.reduce).basis
        settings = recorded_settings(self.curation, self.level, budget_of(k, budget), seed, basis)
        return Selection(self.pool, indices, settings, self.left_out, self.inputs)

    def choose(
        self, k: int | None = None, seed: int | None = 0, *, budget: float | None = None
    ) -> Tensor:
        """Only the indices of ``draw``: int64, into the pool, on the CPU."""
        to_spend = budget_of(k, budget)
        if (budget is None) != (self.curation.cost is None):
            raise ValueError("budget and cost go together.")
        if seed is not None:
            whole_number("seed", seed)
        if len(self.usable) == 0:
            raise ValueError("The pool has no usable frames.")
        if k is not None and k > len(self.usable):
            raise ValueError(f"k is {k}, but the pool has only {len(self.usable)} usable frames.")
        with torch.no_grad():
            on_forces = self.level == "forces" and self.selector.reads_features
            chooser = self.force_design() if on_forces else self.plan()
            places = chooser.draw(to_spend, seed).cpu()
        if len(places) == 0:
            raise ValueError(
                "Nothing was chosen: every frame within the budget is a copy of a given one."
            )
        return torch.from_numpy(self.usable)[places]

    def with_method(self, method: Method) -> "PreparedPool":
        """The same pool and features for another method, which skips what it cannot use.

        That is ``given`` and ``weights``. The level ``"forces"`` falls back to ``"sites"``.
        """
        return PreparedPool.from_described(self.described, method)

    @classmethod
    def from_described(cls, described: DescribedPool, method: Method) -> "PreparedPool":
        """See ``with_method``."""
        selector = as_selector(method)
        curation = replace(described.curation, method=selector)
        if "given" not in selector.uses:
            curation = replace(curation, given=None, given_features=None)
        if "weights" not in selector.uses:
            curation = replace(curation, weights=None)
        if curation.level == "forces" and not isinstance(selector, Auto):
            curation = replace(curation, level="sites")
        prepared = cls.__new__(cls)
        prepared._settle(described, curation)
        return prepared

    def inclusion_probabilities(self, k: int) -> np.ndarray | None:
        """``[frames]``: each one's chance of being in a draw, if the method knows it exactly."""
        among_candidates = self.plan().inclusion_probabilities(k)
        if among_candidates is None:
            return None
        chances = np.zeros(len(self.pool))
        chances[self.usable] = among_candidates.cpu().numpy()
        return chances

    def mean_features(self) -> Rows:
        """A row for every frame of the pool, candidate or not, as a map of it needs."""
        described = self.described
        if described.outside is not None:
            return described.outside.of(np.arange(len(self.pool)), "mean").rows
        describer = described.descriptors(self.reduce).describer
        return described.store.rows(describer, [self.pool], "mean")[0]

    @property
    def usable(self) -> np.ndarray:
        """The indices of the frames that may be chosen."""
        return self.described.candidates.indices

    @property
    def left_out(self) -> list[str]:
        """Each frame that could not be read or that a filter removed, and why."""
        given = self.described.given
        unread = self.pool.skipped + ([] if given is None else given.skipped)
        return unread + self.described.candidates.left_out

    @property
    def inputs(self) -> dict[str, list[Path]]:
        """The files that are read, by their role."""
        given = self.described.given
        return {
            "pool": input_paths(self.pool),
            "given": [] if given is None else input_paths(given),
            "descriptors": input_files(self.curation),
        }

    @cached_property
    def cost(self) -> np.ndarray | None:
        """Of this rank's candidates."""
        if self.curation.cost is None:
            return None
        return frame_costs(self.curation.cost, self.pool, self.described.candidates.local)

    def plan(self) -> Plan:
        """The selector on this rank's candidates. The first call describes them, which is slow."""
        if self._plan is None:
            self._plan = self._make_plan()
        return self._plan

    def _make_plan(self) -> Plan:
        curation, local = self.curation, self.described.candidates.local
        # These come first, so that a missing key is found before the long work.
        cost, groups, exclude, weights = self.cost, self._groups(), self._excluded(), None
        if curation.weights is not None:
            weights = frame_values("weights", curation.weights, self.pool, local, zero=True)
        if self.selector.reads_features:
            features = self.described.features(self.reduce)
        else:
            features = SelectorInput(Rows.of(torch.zeros(len(local), 1)), None)
        return Plan(
            self.selector,
            features.rows,
            given=features.given if "given" in self.selector.uses else None,
            sites=features.sites,
            given_sites=features.given_sites,
            site_weights=self._site_weights(features),
            exclude=exclude,
            cost=cost,
            weights=weights,
            groups=groups,
            min_per_group=curation.min_per_group,
            process_group=self.described.ranks.group,
        )

    def force_design(self) -> ForceDesign:
        if self._force_design is None:
            self._force_design = self._make_force_design()
        return self._force_design

    def _make_force_design(self) -> ForceDesign:
        described = self.described
        describer = described.descriptors(self.reduce).describer
        if describer.gradients is None:
            raise ValueError("The level forces needs a descriptor with gradients, such as ACE.")
        device = described.features(self.reduce).rows.device
        return ForceDesign(
            self.plan(), describer, described.frames, described.given, self.cost, device
        )

    def _settle(self, described: DescribedPool, curation: Curation) -> None:
        """Find the selector, the level and the reduction, and check that they go together."""
        self.described, self.pool, self.curation = described, described.pool, curation
        self._plan = self._force_design = None
        self.selector = as_selector(curation.method)
        given = curation.given_features if curation.given is None else curation.given
        group = described.ranks.group
        require_use_of(
            self.selector, {"given": given, "weights": curation.weights, "process_group": group}
        )
        self.level = default_level(curation, self.selector, described.has_sites)
        self.reduce = reduction(self.selector, self.level, is_alone=group is None)
        if self.level != "frames" and described.outside and not described.has_sites():
            raise ValueError(f"The level {self.level} needs features with a row for each atom.")
        if self.level == "forces" and self.selector.reads_features:
            is_plain = group is None and not curation.min_per_group and not described.outside
            if not (isinstance(self.selector, Auto) and is_plain):
                raise ValueError(
                    "The level forces needs the method auto, a descriptor and one process, "
                    "and takes no groups."
                )

    def _site_weights(self, features: SelectorInput) -> np.ndarray | None:
        frames = self.described.frames
        if features.sites is None or not isinstance(self.selector, Auto):
            return None
        return likely_forces(frames) if np.array_equal(features.sites, frames.atom_counts) else None

    def _groups(self) -> np.ndarray | None:
        if not self.curation.min_per_group:
            return None
        names = self.pool.groups if self.curation.groups is None else self.curation.groups
        return group_names(names, len(self.pool))[self.described.candidates.local]

    def _excluded(self) -> np.ndarray | None:
        """``exclude``, as places among the candidates."""
        if self.curation.exclude is None:
            return None
        candidates = self.described.candidates
        excluded = row_indices("exclude", self.curation.exclude, candidates.pool_size, CPU)
        return np.flatnonzero(np.isin(candidates.indices, excluded.numpy()))
