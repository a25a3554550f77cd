"""The candidates of a pool with their features: the work that all methods and draws share."""

from dataclasses import dataclass

import numpy as np
from torch.distributed import ProcessGroup

from torchdpp.curation.candidates import find_candidates
from torchdpp.curation.defaults import default_basis
from torchdpp.curation.descriptor_sources import (
    DEFAULT_BASIS,
    check_sources,
    load_descriptors,
    named_sources,
)
from torchdpp.curation.features import FeatureStore, OutsideFeatures, SelectorInput
from torchdpp.curation.settings import Curation
from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.describers import CPU, Describer, NoSitesError, as_describer
from torchdpp.descriptors.protocol import OneDescriptor
from torchdpp.numerics.ranks import Ranks
from torchdpp.structures.pool import Pool, first_read
from torchdpp.structures.reading import open_pool


@dataclass(frozen=True)
class Descriptors:
    """Those that the settings name. ``basis`` is the default basis, if it is among them."""

    parts: list[OneDescriptor]
    describer: Describer
    basis: ACE | None


class DescribedPool:
    """Nothing is described until a method asks for its rows. See ``PreparedPool``.

    Attributes:
        candidates: Which frames may be chosen.
        frames: The candidates that this rank works on.
        given: The labelled structures, if there are any.
        outside: The user's own features, if they take the place of descriptors.
    """

    def __init__(
        self,
        pool: Pool,
        curation: Curation,
        among: np.ndarray,
        store: FeatureStore,
        process_group: ProcessGroup | None = None,
        is_shard: bool = False,
    ) -> None:
        check_sources(curation)
        ranks = Ranks(process_group)
        self.pool, self.curation, self.ranks, self.store = pool, curation, ranks, store
        self._is_shard = is_shard
        given = None if curation.given is None else open_pool(curation.given)
        self.given = given if given is not None and len(given) else None
        self.candidates = find_candidates(pool, among, curation.min_distance, ranks, is_shard)
        self.frames = pool[self.candidates.local]
        self.outside = None if curation.features is None else OutsideFeatures(curation, pool)
        self._descriptors: dict[str, Descriptors] = {}

    def has_sites(self) -> bool:
        """Whether the features can be had for each atom."""
        if self.outside is not None:
            return self.outside.sites is not None
        if named_sources(self.curation) == [DEFAULT_BASIS] and not self.curation.features_key:
            return True
        describer = self.descriptors("none").describer
        if not describer.reads_atoms:
            return True
        try:
            describer.rows(first_read(self.pool), "none", CPU)
        except NoSitesError:
            return False
        return True

    def descriptors(self, reduce: str) -> Descriptors:
        """The default basis is smaller where more rows are kept, so it depends on ``reduce``."""
        if reduce not in self._descriptors:
            bases: list[ACE] = []

            def make_basis() -> ACE:
                bases.append(self._default_basis(reduce))
                return bases[-1]

            parts = load_descriptors(self.curation, make_basis)
            describer = as_describer(parts[0] if len(parts) == 1 else parts, self.pool)
            self._descriptors[reduce] = Descriptors(parts, describer, bases[0] if bases else None)
        return self._descriptors[reduce]

    def features(self, reduce: str) -> SelectorInput:
        """The rows of this rank's candidates, and of the labelled frames."""
        if self.outside is not None:
            found = self.outside.of(self.candidates.local, reduce)
            return found._replace(rows=found.rows.to(self.curation.device))
        parts = [self.frames] if self.given is None else [self.frames, self.given]
        rows, *given = self.store.rows(self.descriptors(reduce).describer, parts, reduce)
        found = SelectorInput(rows, given[0] if given else None)
        if reduce != "none":
            return found
        given_sites = None if self.given is None else self.given.atom_counts
        return found._replace(sites=self.frames.atom_counts, given_sites=given_sites)

    def _default_basis(self, reduce: str) -> ACE:
        if self._is_shard:
            return default_basis(self.frames, reduce, self.curation, self.given, self.ranks)
        return default_basis(self.pool[self.candidates.indices], reduce, self.curation, self.given)
