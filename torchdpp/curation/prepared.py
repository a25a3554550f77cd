"""``torchdpp.PreparedPool``: a pool and a way of choosing, from which subsets are drawn."""

import logging
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchdpp.curation.candidates import Candidates, warn_of_left_out
from torchdpp.curation.features import check_sources, input_files, names_a_network
from torchdpp.curation.selection import Selection, recorded_settings
from torchdpp.curation.settings import Curation
from torchdpp.curation.target import warn_of_missing_elements
from torchdpp.curation.tasks import described, level_for, reduction, task_for
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.describers import CPU
from torchdpp.numerics.checks import Indices, distinct_indices, whole_number
from torchdpp.numerics.ranks import Ranks
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.seeds import generator
from torchdpp.progress import Meter, Progress, meter_for
from torchdpp.selectors.dispatch import Method, as_selector, for_forces, require_use_of
from torchdpp.selectors.machinery.drawing import Draws, SmallBudgetError, budget_of
from torchdpp.selectors.machinery.points import representation_weights
from torchdpp.structures.pool import input_paths
from torchdpp.structures.reading import PoolLike, pool_of

PICKS_PER_ANSWER = 2  # For a shortlist, ACE first chooses so many times what is asked for.
MIN_ATOMS_PER_PICKED = 1.5
log = logging.getLogger("torchdpp")


class PreparedPool:
    """Draws of any size and seed, which share one featurisation and one factorisation.

    That shared work is done at the first draw. The pool's labels are never read.

    Args:
        pool: Paths, a ``Pool`` or any sequence of ``Atoms``.
        curation: How to choose. The default is ``Curation()``.
        among: Indices of the only frames to consider, as when the others are held out.
        process_group: Its ranks share the work, and all get the same result.
        is_shard: Whether ``pool`` is only this rank's part. Frames are then numbered through the
            ranks, and only ``choose`` can be used.
        progress: As for :func:`select_frames`.
        meter: In place of that, it opens a display of progress, from a label and a total.
        store: Rows that other work shares. It takes the place of ``meter``.
        strict: If not, the method skips what it cannot use, as in ``with_method``.

    Example:
        >>> from ase.build import bulk
        >>> pool = [bulk("Cu", a=3.4 + 0.02 * step) for step in range(20)]
        >>> prepared = PreparedPool(pool, Curation("fps", degree=4))
        >>> [len(prepared.draw(k, seed=0).frames) for k in (2, 5)]
        [2, 5]
    """

    level: str
    reduce: str  # how a frame's sites become the rows that the selector sees
    _draws: Draws | None

    def __init__(
        self,
        pool: PoolLike,
        curation: Curation | None = None,
        *,
        among: Indices | None = None,
        process_group: ProcessGroup | None = None,
        is_shard: bool = False,
        progress: Progress | bool | None = False,
        meter: Meter | None = None,
        store: FeatureStore | None = None,
        strict: bool = True,
    ) -> None:
        self.pool, curation = pool_of(pool), curation or Curation()
        check_sources(curation)
        ranks = Ranks(process_group)
        if is_shard and 0 in ranks.gather(len(self.pool)):
            # An empty shard needs some frame behind it, to learn the width of the rows from.
            examples = [atoms for some in ranks.gather(list(self.pool[:1])) for atoms in some]
            self.pool = self.pool or pool_of(examples)[:0]
        considered = np.arange(len(self.pool))
        if among is not None:
            considered = np.sort(distinct_indices("among", among, len(self.pool), CPU).numpy())
        meter = meter_for(progress, meter)
        self.store = store or FeatureStore(curation.cache, curation.device, meter)
        self.candidates = Candidates(self.pool, curation, considered, self.store, ranks, is_shard)
        self._use(curation if strict else _suited_to(curation.method, curation))
        if (target := self.candidates.target) is not None:
            parts = [self.candidates.frames, *self.candidates.labelled]
            elements = [element for part in parts for element in part.elements]
            warn_of_missing_elements(target, set().union(*ranks.gather(elements)))

    def draw(
        self,
        k: int | None = None,
        seed: int | None = 0,
        *,
        budget: float | None = None,
        is_trial: bool = False,
    ) -> Selection:
        """Choose ``k`` frames, or spend ``budget`` if the curation has a ``cost``.

        It warns of absurd picks, unless it ``is_trial``, whose frames are not sent for labels.
        """
        source, indices = self._choose(k, seed, budget, is_trial, has_record=True)
        to_spend, basis = budget_of(k, budget, self.curation.cost), None
        if source.candidates.outside is None:
            basis = source.candidates.descriptors(self.reduce).basis
        settings = recorded_settings(self.curation, self.level, to_spend, seed, basis)
        if source is not self:
            settings["shortlist"] = self.curation.shortlist
        if self.curation.target is not None and self.candidates.target is not None:
            settings["target_frames"] = len(self.candidates.target)
        left_out = self.left_out + list(source.candidates.absurd.values())
        weights = source._config_weights(indices) if self.curation.config_weights else None
        return Selection(self.pool, indices, settings, left_out, self.inputs, weights)

    def choose(
        self,
        k: int | None = None,
        seed: int | None = 0,
        *,
        budget: float | None = None,
        is_trial: bool = False,
    ) -> Tensor:
        """Only the indices of ``draw``: int64, into the pool, on the CPU."""
        return self._choose(k, seed, budget, is_trial, has_record=False)[1]

    def with_method(self, method: Method) -> "PreparedPool":
        """The same pool and features for another method, which skips what it cannot use.

        That is ``given``, ``target`` and ``weights``.
        """
        other = copy(self)
        other._use(_suited_to(method, self.candidates.curation))
        return other

    def describe(self) -> Draws:
        """The selector on this rank's candidates. The first call describes them, which is slow."""
        if self._draws is None:
            candidates, min_per_group = self.candidates, self.curation.min_per_group
            groups = candidates.groups_of(candidates.local) if min_per_group else None
            task = task_for(self.selector, candidates, self.reduce, self.curation.weights)
            is_excluded = ~np.isin(candidates.indices, candidates.allowed)
            is_excluded[list(candidates.absurd)] = True
            exclude = np.flatnonzero(is_excluded)
            self._draws = Draws(self.selector, task, exclude, groups, min_per_group)
        return self._draws

    def prepare(self) -> None:
        """Do all the work that draws share now, and not within the first of them."""
        self.describe().prepare()

    def inclusion_probabilities(self, k: int) -> np.ndarray | None:
        """``[frames]``: each one's chance of being in a draw, if the method knows it exactly."""
        by_place = None if self._needs_shortlist else self.describe().inclusion_probabilities(k)
        if by_place is None:
            return None
        chances = np.zeros(len(self.pool))
        chances[self.usable] = by_place.cpu().numpy()
        return chances

    def mean_features(self) -> Rows:
        """A row for every frame of the pool, candidate or not, as a map of it needs."""
        if self.candidates.outside is not None:
            return self.candidates.outside.of(np.arange(len(self.pool)), "mean").rows
        describer = self.candidates.descriptors(self.reduce).describer
        if describer.teachers and self._needs_shortlist:
            return self._on_ace.mean_features()
        return self.store.rows(describer, [self.pool], "mean")[0]

    @property
    def usable(self) -> np.ndarray:
        """The indices of the frames that pass the filters."""
        return self.candidates.indices

    @property
    def left_out(self) -> list[str]:
        """Each frame that could not be read or that a filter removed, and why."""
        parts = (self.pool, self.candidates.given, self.candidates.target)
        unread = [problem for part in parts if part is not None for problem in part.skipped]
        return unread + self.candidates.left_out

    @property
    def inputs(self) -> dict[str, list[Path]]:
        """The files that are read, by their role."""
        given, target = self.candidates.given, self.candidates.target
        return {
            "pool": input_paths(self.pool),
            "given": [] if given is None else input_paths(given),
            "target": [] if target is None else input_paths(target),
            "descriptors": input_files(self.curation),
        }

    def _use(self, curation: Curation) -> None:
        """Find the selector, the level and the reduction, and check that they go together."""
        self.curation, self.selector = curation, as_selector(curation.method)
        self._draws = None
        given = curation.given_features if curation.given is None else curation.given
        group, outside = self.candidates.ranks.group, self.candidates.outside
        asked = {"given": given, "target": curation.target, "weights": curation.weights}
        require_use_of(self.selector, asked | {"process_group": group})
        if curation.config_weights and group is not None:
            raise ValueError("config_weights needs the whole pool in one process.")
        self.level = level_for(curation, self.selector, self.candidates)
        if self.level == "sites" and curation.train_on == "forces":
            self._take_form_for_forces()
        self.reduce = reduction(self.selector, self.level)
        if self.level != "frames" and outside and outside.sites is None:
            raise ValueError(f"The level {self.level} needs features with a row for each atom.")

    def _take_form_for_forces(self) -> None:
        """A level or weights that the user gives keep the method as it is."""
        other, curation = for_forces(self.selector), self.curation
        if other is not self.selector and curation.level is None and curation.weights is None:
            self.curation, self.selector = replace(curation, method=other), other

    def _choose(
        self,
        k: int | None,
        seed: int | None,
        budget: float | None,
        is_trial: bool,
        has_record: bool,
    ) -> tuple["PreparedPool", Tensor]:
        """What was drawn from, which is this pool or its shortlist, and the indices."""
        to_spend = budget_of(k, budget, self.curation.cost)
        if seed is not None:
            whole_number("seed", seed)
        if len(self.usable) == 0:
            raise ValueError("The pool has no usable frames.")
        if k is not None and k > len(self.usable):
            raise ValueError(f"k is {k}, but the pool has only {len(self.usable)} usable frames.")
        _ = self.candidates.cost  # A missing key is found before the teacher's long pass.
        self.candidates.check_large_frames_fit(to_spend)
        source = self._shortlist(to_spend, seed) if self._needs_shortlist else self
        if not has_record:
            warn_of_left_out("The teacher", list(source.candidates.absurd.values()))
        indices = source._spend(to_spend, seed)
        self.candidates.warn_if_past(budget, indices.numpy())
        if not is_trial:
            self.candidates.warn_of_absurd_picks(indices.numpy())
        return source, indices

    @torch.no_grad()
    def _spend(self, to_spend: float, seed: int | None) -> Tensor:
        """The chosen frames and then the kept ones, which are paid for but not counted in k."""
        candidates, kept = self.candidates, torch.from_numpy(self.candidates.kept)
        absurd = list(candidates.absurd.values())
        if len(self.usable) - len(absurd) < (to_spend if candidates.cost is None else 1):
            raise ValueError(
                f"The teacher leaves only {len(self.usable) - len(absurd)} usable frames. "
                f"It objects to {len(absurd)}, such as {absurd[0]}."
            )
        try:
            places = self.describe().draw(to_spend - candidates.cost_of_kept, seed).cpu()
        except SmallBudgetError:
            if len(kept) == 0:
                raise
            # The kept frames leave too little. Each group must have its share all the same.
            has_groups = self.curation.min_per_group > 0
            places = self.describe().draw(to_spend, seed).cpu() if has_groups else kept[:0]
        if len(places) + len(kept) == 0:
            raise ValueError(
                "Nothing was chosen: every frame within the budget is a copy of a given one."
            )
        return torch.cat([torch.from_numpy(self.usable)[places], kept])

    def _config_weights(self, indices: Tensor) -> Tensor:
        """A kept frame stands for itself, so its weight is one."""
        task, drawn = (
            described(self.candidates, self.reduce),
            len(indices) - len(self.candidates.kept),
        )
        places = torch.from_numpy(self.usable.searchsorted(indices[:drawn].numpy()))
        weights = torch.ones(len(indices), dtype=torch.float64)
        if drawn:
            weights[:drawn] = representation_weights(task, places.to(task.rows.device)).cpu()
        return weights

    @property
    def _needs_shortlist(self) -> bool:
        """Whether a slow model would have too much to read."""
        candidates = self.candidates
        is_slow = candidates.teacher is not None or (
            names_a_network(self.curation) and self.selector.reads_features
        )
        is_large = 0 < self.curation.shortlist < candidates.frames.atom_counts.sum()
        return is_slow and is_large and candidates.ranks.group is None

    def _shortlist(self, to_spend: float, seed: int | None) -> "PreparedPool":
        """The same on ACE's picks, which hold what is rare, and a sample of the other frames."""
        candidates, allowed, atoms = self.candidates, self.candidates.allowed, self.pool.atom_counts
        if candidates.outside is None:
            for teacher in candidates.descriptors(self.reduce).describer.teachers:
                teacher.require_elements(candidates.frames, candidates.given)
        wider = PICKS_PER_ANSWER * to_spend
        if self.curation.cost is None:
            wider = min(wider, len(allowed))
        picks = self._on_ace._spend(wider, seed).numpy()
        picked_atoms = atoms[picks].sum()
        room = max(self.curation.shortlist, MIN_ATOMS_PER_PICKED * picked_atoms) - picked_atoms
        others = generator(seed, 8).permutation(np.setdiff1d(allowed, picks))
        among = np.union1d(picks, others[atoms[others].cumsum() <= room])
        log.info(f"The model sees a shortlist of {len(among):,} of the {len(allowed):,} frames.")

        shortlist = copy(self)
        shortlist.candidates = candidates.narrowed(among)
        shortlist._use(self.curation)
        return shortlist

    @cached_property
    def _on_ace(self) -> "PreparedPool":
        """The same candidates and conditions, under the default method and descriptor."""
        same = ("train_on", "cost", "min_per_group", "groups", "exclude", "keep", "cache", "device")
        settings = {name: getattr(self.curation, name) for name in same}
        curation = Curation(
            given=self.candidates.given, target=self.candidates.target_sample, **settings
        )
        return PreparedPool(self.pool, curation, among=self.usable, meter=self.store.meter)


def _suited_to(method: Method, curation: Curation) -> Curation:
    """The settings with this method, and without what it cannot use."""
    selector = as_selector(method)
    curation = replace(curation, method=selector)
    if "given" not in selector.uses:
        curation = replace(curation, given=None, given_features=None)
    if "target" not in selector.uses:
        curation = replace(curation, target=None)
    if "weights" not in selector.uses:
        curation = replace(curation, weights=None)
    return curation
