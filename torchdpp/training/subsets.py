"""What the DataModule trains on: its first subset, the later ones, and a teacher's stand-ins."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import nn

from torchdpp.curation.candidates import warn_of_left_out
from torchdpp.curation.prepared import PreparedPool
from torchdpp.curation.selection import Selection
from torchdpp.curation.settings import Curation
from torchdpp.curation.target import of_geometry
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.latent import LatentFeatures
from torchdpp.descriptors.protocol import HasSiteFeatures
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.potentials.names import load_teacher
from torchdpp.potentials.teacher import Teacher
from torchdpp.progress import logged_meter
from torchdpp.relabelling.stand_ins import StandIns, make_stand_ins
from torchdpp.selectors.dispatch import as_selector
from torchdpp.structures.matching import find_copies
from torchdpp.structures.pool import (
    Pool,
    references_only,
    stand_in_mask,
    with_frame_weights,
    with_records,
)
from torchdpp.structures.reading import open_pool
from torchdpp.structures.supervision import check_labels, labelled_mask
from torchdpp.structures.writing import frame_text
from torchdpp.training.sources import Sources


class Subset(NamedTuple):
    """Indices into the pool, and a factor on each frame's weight if those were asked for."""

    indices: np.ndarray
    weights: np.ndarray | None = None

    def frames(self, pool: Pool) -> Pool:
        chosen = pool[self.indices]
        return chosen if self.weights is None else with_frame_weights(chosen, self.weights)


@dataclass(frozen=True)
class Lesson:
    """The stand-ins of some frames, as plain arrays that can be sent to the other ranks.

    Attributes:
        indices: Of those frames, in the pool.
        stand_ins: Their labels.
        is_used: Which of them are trained on with those.
    """

    indices: np.ndarray
    stand_ins: StandIns
    is_used: np.ndarray

    def frames(self, pool: Pool) -> Pool:
        """Those that are trained on, with their stand-ins."""
        frames = pool[self.indices]
        pairs = enumerate(self.stand_ins.trusted(frames))
        texts = (frame_text(self.stand_ins.on(frames[at], labels, at)) for at, labels in pairs)
        return with_records(frames, texts, keys={})[self.is_used]


@dataclass(frozen=True)
class Reselection:
    """When and how the subset changes. The fields are arguments of ``CurationDataModule``."""

    reselect_every: int | None
    grow_by: int | None
    max_size: int | None
    reselect_layer: str | None

    def __post_init__(self) -> None:
        for name in ("reselect_every", "grow_by", "max_size"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 1)
        if self.reselect_every is None and not (
            self.grow_by is None and self.reselect_layer is None
        ):
            raise ValueError("grow_by and reselect_layer need reselect_every.")


class Subsets:
    """The arguments are those of ``CurationDataModule``.

    Attributes:
        selection: The first subset with its record, once this process has drawn it.
    """

    def __init__(
        self,
        sources: Sources,
        curation: Curation,
        k: int | None,
        budget: float | None,
        reselection: Reselection,
        record: str | os.PathLike[str] | None,
    ) -> None:
        if k is not None and budget is not None:
            raise ValueError("Give either k or budget.")
        if curation.cost is not None and budget is None:
            raise ValueError("cost needs a budget.")
        self.k = None if k is None else whole_number("k", k, 1)
        self.budget = None if budget is None else real_number("budget", budget)
        if not self.selects and reselection.reselect_every is not None:
            raise ValueError("reselect_every needs k or a budget.")
        if not self.selects and record is not None:
            raise ValueError("record needs k or a budget.")
        for name in ("teacher", "config_weights"):
            if getattr(curation, name) and reselection.reselect_every is not None:
                raise ValueError(f"{name} cannot be used together with reselect_every.")
        if curation.config_weights and not self.selects:
            raise ValueError("config_weights needs k or a budget.")
        if curation.target is not None and not self.selects:
            raise ValueError("target needs k or a budget.")
        cost = "atoms" if budget is not None and curation.cost is None else curation.cost
        self.curation = replace(curation, cost=cost)
        self.selector = as_selector(curation.method)
        self.sources, self.reselection, self.record = sources, reselection, record
        self.selection: Selection | None = None
        self._prepared: PreparedPool | None = None
        self._store = FeatureStore(curation.cache, curation.device, logged_meter)

    @property
    def selects(self) -> bool:
        """If not, every frame that passes the split and the filters is taken."""
        return self.k is not None or self.budget is not None

    @cached_property
    def teacher(self) -> Teacher | None:
        return None if self.curation.teacher is None else load_teacher(self.curation.teacher)

    @cached_property
    def target(self) -> Pool | None:
        """Read as the pool is, but whole."""
        if self.curation.target is None:
            return None
        reading = of_geometry(self.sources.reading) | {"frames": None}
        return open_pool(self.curation.target, **reading)

    def lesson(self, chosen: np.ndarray) -> Lesson:
        """Stand-ins for the other candidates. The teacher is corrected on the chosen alone."""
        assert self.teacher is not None
        sources, curation, usable = self.sources, self.curation, self._trainable()
        frames, labelled = sources.pool[usable], sources.pool[chosen]
        check_labels(labelled, None, "train")
        labelled = references_only(labelled[labelled_mask(labelled)], "chosen")
        if len(labelled) == 0:
            raise ValueError("A teacher needs some true labels, but no chosen frame has any.")
        is_used = ~np.isin(usable, chosen)
        # Copies count too: one of a held-out frame would show the model what it is tested on.
        for others in (labelled, sources.held_out("val"), sources.held_out("test")):
            is_used[list(find_copies(frames, others))] = False
        stand_ins = make_stand_ins(
            frames,
            labelled,
            self.teacher,
            self._store,
            curation.max_force,
            curation.max_energy,
            is_used,
        )
        stand_ins.warn_of_gaps(frames, is_used)
        is_used[list(stand_ins.absurd)] = False
        return Lesson(usable, stand_ins, is_used)

    def first(self, seed: int) -> Subset:
        prepared = self._prepare()
        prepared.candidates.warn_of_filtered()
        usable = self._trainable()
        if len(usable) == 0:
            raise ValueError("skip_absurd, min_distance or exclude leaves no frame to train on.")
        if not self.selects:
            return Subset(self._with_true_labels(usable) if self.teacher else usable)
        self.selection = prepared.draw(self.k, seed, budget=self.budget)
        warn_of_left_out("The teacher", self.selection.left_out[len(prepared.left_out) :])
        if self.record is not None:
            self.selection.write_record(self.record)
        self._prepared = None  # This frees the descriptors, which training does not need.
        if self.teacher is None:
            self._store.forget()
        weights = self.selection.config_weights
        return Subset(self.selection.indices.numpy(), None if weights is None else weights.numpy())

    def next(self, chosen: np.ndarray, model: nn.Module, cutoff: float, seed: int) -> np.ndarray:
        """Choose again, or add to ``chosen``, on the model's own features."""
        pool, usable = self.sources.pool, self._trainable()
        curation = self._on_features_of(model, cutoff)
        if self.reselection.grow_by is None:
            prepared = PreparedPool(pool, curation, among=usable)
            k = len(chosen) - len(prepared.candidates.kept) if self.budget is None else None
            return prepared.choose(k, seed, budget=self.budget).numpy()

        room = min(self.reselection.max_size or len(usable), len(usable)) - len(chosen)
        if room <= 0:
            return chosen
        curation = replace(curation, cost=None, min_per_group=0, groups=None, keep=None)
        if "given" in self.selector.uses:
            earlier = self.sources.given
            given = pool[chosen] if earlier is None else Pool([*earlier, *pool[chosen]])
            curation = replace(curation, given=given)
        prepared = PreparedPool(pool, curation, among=np.setdiff1d(usable, chosen))
        added = prepared.choose(min(self.reselection.grow_by, room), seed)
        return np.concatenate([chosen, added.numpy()])

    def _trainable(self) -> np.ndarray:
        """The frames that are not held out, filtered out or excluded."""
        candidates = self._prepare().candidates
        return np.union1d(candidates.allowed, candidates.kept)

    def _with_true_labels(self, indices: np.ndarray) -> np.ndarray:
        frames = self.sources.pool[indices]
        is_true = labelled_mask(frames) & ~stand_in_mask(frames)
        if not is_true.any():
            raise ValueError(
                "A teacher needs some true labels, but no training frame has any. "
                "List the labelled files in pool too, beside the unlabelled ones."
            )
        return indices[is_true]

    def _prepare(self) -> PreparedPool:
        if self._prepared is None:
            given, target = self.sources.given, self.target
            curation = replace(self.curation, given=given, target=target, teacher=self.teacher)
            if not self.selects:
                curation = Curation(
                    min_distance=curation.min_distance,
                    skip_absurd=curation.skip_absurd,
                    exclude=curation.exclude,
                )
            among = self.sources.split.candidates
            self._prepared = PreparedPool(
                self.sources.pool, curation, among=among, store=self._store
            )
        return self._prepared

    def _on_features_of(self, model: nn.Module, cutoff: float) -> Curation:
        layer = self.reselection.reselect_layer
        if layer is None and not isinstance(model, HasSiteFeatures):
            raise ValueError(
                "To re-select, give the model a site_features(batch) method, or set reselect_layer."
            )
        return replace(
            self.curation,
            descriptor=model if layer is None else LatentFeatures(model, layer, cutoff),
            level=self._prepare().level,
            given=self.sources.given,
            target=self.target,
            cutoff=None,
            body_order=None,
            degree=None,
            descriptor_class=None,
            layer=None,
            features=None,
            sites=None,
            features_key=None,
            given_features=None,
            min_distance=None,
            skip_absurd=False,
            cache=False,
        )
