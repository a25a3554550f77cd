"""How the DataModule chooses its first subset, and the ones after it."""

import os
from dataclasses import dataclass, replace

import numpy as np
from torch import nn

from torchdpp.curation.prepared import PreparedPool
from torchdpp.curation.select_frames import warn_of_filtered_frames
from torchdpp.curation.selection import Selection
from torchdpp.curation.settings import Curation
from torchdpp.descriptors.latent import LatentFeatures
from torchdpp.model_interface import HasSiteFeatures
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.selectors.dispatch import as_selector
from torchdpp.structures.pool import Pool
from torchdpp.training.sources import Sources


@dataclass(frozen=True)
class Reselection:
    """When and how the subset changes. The fields are arguments of ``CurationDataModule``."""

    reselect_every: int | None
    grow_by: int | None
    max_size: int | None
    layer: str | None

    def __post_init__(self) -> None:
        for name in ("reselect_every", "grow_by", "max_size"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 1)
        if self.reselect_every is None and not (self.grow_by is None and self.layer is None):
            raise ValueError("grow_by and layer need reselect_every.")


class Subsets:
    """Subsets are indices into the pool. The arguments are those of ``CurationDataModule``.

    Attributes:
        selection: The first subset with its record, once this process has drawn it.
    """

    def __init__(
        self,
        sources: Sources,
        curation: Curation,
        size: int | None,
        budget: float | None,
        reselection: Reselection,
        record: str | os.PathLike[str] | None,
    ) -> None:
        if size is not None and budget is not None:
            raise ValueError("Give either size or budget.")
        if curation.cost is not None and budget is None:
            raise ValueError("cost needs a budget.")
        self.size = None if size is None else whole_number("size", size, 1)
        self.budget = None if budget is None else real_number("budget", budget)
        if not self.selects and reselection.reselect_every is not None:
            raise ValueError("reselect_every needs a size or a budget.")
        if not self.selects and record is not None:
            raise ValueError("record needs a size or a budget.")
        cost = "atoms" if budget is not None and curation.cost is None else curation.cost
        self.curation = replace(curation, cost=cost)
        self.selector = as_selector(curation.method)
        self.sources, self.reselection, self.record = sources, reselection, record
        self.selection: Selection | None = None
        self._prepared: PreparedPool | None = None

    @property
    def selects(self) -> bool:
        """If not, every frame that passes the split and the filters is taken."""
        return self.size is not None or self.budget is not None

    def first(self, seed: int) -> np.ndarray:
        prepared = self._prepare()
        warn_of_filtered_frames(prepared)
        if len(prepared.usable) == 0:
            raise ValueError("min_distance leaves no frame to train on.")
        if not self.selects:
            return prepared.usable
        self.selection = prepared.draw(self.size, seed, budget=self.budget)
        if self.record is not None:
            self.selection.write_record(self.record)
        self._prepared = None  # This frees the descriptors, which training does not need.
        return self.selection.indices.numpy()

    def next(self, chosen: np.ndarray, model: nn.Module, cutoff: float, seed: int) -> np.ndarray:
        """Choose again, or add to ``chosen``, on the model's own features."""
        pool, usable = self.sources.pool, self._prepare().usable
        curation = self._on_features_of(model, cutoff)
        if self.reselection.grow_by is None:
            prepared = PreparedPool(pool, curation, among=usable)
            k = len(chosen) if self.budget is None else None
            return prepared.choose(k, seed, budget=self.budget).numpy()

        room = min(self.reselection.max_size or len(usable), len(usable)) - len(chosen)
        if room <= 0:
            return chosen
        curation = replace(curation, cost=None, min_per_group=0, groups=None)
        if "given" in self.selector.uses:
            earlier = self.sources.given
            given = pool[chosen] if earlier is None else Pool([*earlier, *pool[chosen]])
            curation = replace(curation, given=given)
        prepared = PreparedPool(pool, curation, among=np.setdiff1d(usable, chosen))
        added = prepared.choose(min(self.reselection.grow_by, room), seed)
        return np.concatenate([chosen, added.numpy()])

    def _prepare(self) -> PreparedPool:
        if self._prepared is None:
            curation = replace(self.curation, given=self.sources.given)
            if not self.selects:
                curation = Curation(min_distance=curation.min_distance)
            among = self.sources.split.candidates
            self._prepared = PreparedPool(self.sources.pool, curation, among=among)
        return self._prepared

    def _on_features_of(self, model: nn.Module, cutoff: float) -> Curation:
        layer = self.reselection.layer
        if layer is None and not isinstance(model, HasSiteFeatures):
            raise ValueError(
                "To re-select, give the model a site_features(batch) method, or set layer."
            )
        return replace(
            self.curation,
            descriptor=model if layer is None else LatentFeatures(model, layer, cutoff),
            level="frames" if self._prepare().level == "frames" else "sites",
            given=self.sources.given,
            features=None,
            features_key=None,
            given_features=None,
            min_distance=None,
            cache=False,
        )
