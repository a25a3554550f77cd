"""Which frames of a pool may be chosen, at what cost, and what is known beside them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from torchdpp.curation.absurd_cells import passing_filters, warn_of_absurd_picks
from torchdpp.curation.features import (
    Descriptors,
    OutsideFeatures,
    default_basis,
    load_descriptors,
    uses_default_basis,
)
from torchdpp.curation.settings import Curation
from torchdpp.curation.target import target_sample
from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.describers import CPU, as_describer
from torchdpp.descriptors.protocol import OneDescriptor
from torchdpp.numerics.checks import Numbers, per_row, real_number, row_indices
from torchdpp.numerics.ranks import Ranks
from torchdpp.potentials.names import load_teacher
from torchdpp.potentials.teacher import Predictions, predict
from torchdpp.selectors.machinery.drawing import group_names
from torchdpp.structures.labels import GROUP_KEY, keys_found
from torchdpp.structures.pool import Pool, info_values, place_of, references_only
from torchdpp.structures.reading import open_pool
from torchdpp.warning_classes import DataWarning
from torchdpp.words import some_of

ISOLATED_ATOM = "IsolatedAtom"
POWERS_OF_ATOMS = {"atoms": 1, "atoms^3": 3, "atoms3": 3, "atoms**3": 3}
MANY_ATOMS, TOO_MANY_ATOMS = 200, 1000  # in a frame that is to be labelled by DFT
CUT_ADVICE = (
    "If frames are too large to label, cut small cells out of them: "
    "torchdpp cut POOL --given LABELLED --max-atoms 120 -n 20 -o cells.extxyz"
)
_TRUTH_VALUES = {"t": "true", "f": "false"}


class Candidates:
    """The frames ``among`` that pass the filters. Indices are into the whole pool, and ascending.

    Attributes:
        indices: All ranks' candidates. A candidate's place is its position among these.
        local: This rank's, as indices into the frames that it holds.
        frames: Those frames.
        kept: The candidates that are not chosen among, because every draw has them.
        allowed: The candidates that are neither kept nor excluded.
        left_out: Each frame that a filter has removed, and why.
        given: The labelled structures, if there are any.
        target: The structures to teach about, if they are not the pool's.
        target_sample: Those of them that are described.
        teacher: The pretrained potential that guides the choice, if there is one.
    """

    def __init__(
        self,
        pool: Pool,
        curation: Curation,
        among: np.ndarray,
        store: FeatureStore,
        ranks: Ranks,
        is_shard: bool = False,
    ) -> None:
        self.pool, self.curation, self.store = pool, curation, store
        self.ranks, self.is_shard = ranks, is_shard
        self.given: Pool | None = None
        if curation.given is not None:
            self.given = references_only(open_pool(curation.given), "given") or None
        self.target = None if curation.target is None else open_pool(curation.target)
        self.target_sample = None if self.target is None else target_sample(self.target)

        usable, self.left_out = passing_filters(
            pool, among, curation.min_distance, curation.skip_absurd
        )
        if is_shard:
            self.indices = np.concatenate(ranks.gather(usable + ranks.offset(len(pool))))
            self.local, total = usable, sum(ranks.gather(len(pool)))
        else:
            self.indices, self.local, total = usable, _share_of(usable, pool, ranks), len(pool)
        self.frames = pool[self.local]

        if is_shard and rules_of(curation.keep):
            raise ValueError("keep needs the whole pool in each process.")
        exclude = [] if curation.exclude is None else curation.exclude
        included = np.setdiff1d(self.indices, row_indices("exclude", exclude, total, CPU).numpy())
        self.kept = np.intersect1d(included, frames_to_keep(pool, curation.keep))
        self.allowed = np.setdiff1d(included, self.kept)

        self.teacher = None if curation.teacher is None else load_teacher(curation.teacher)
        if self.teacher is not None:
            self.teacher.require_elements(pool[among], self.given)
        self._descriptors: dict[str, Descriptors] = {}

    def narrowed(self, among: np.ndarray) -> "Candidates":
        """Fewer of them, in one process. No file is read again, and no model loaded."""
        curation = replace(
            self.curation, given=self.given, target=self.target_sample, teacher=self.teacher
        )
        fewer = Candidates(self.pool, curation, among, self.store, self.ranks)
        fewer.outside, fewer._named = self.outside, self._named
        return fewer

    @cached_property
    def outside(self) -> OutsideFeatures | None:
        """The user's own features, if they take the place of descriptors."""
        return None if self.curation.features is None else OutsideFeatures(self.curation, self.pool)

    def descriptors(self, reduce: str) -> Descriptors:
        """The default basis is smaller where more rows are kept, so it depends on ``reduce``."""
        if reduce not in self._descriptors:
            named = self._named
            basis = self._default_basis(reduce) if uses_default_basis(self.curation) else None
            parts = [cast(OneDescriptor, basis if part is None else part) for part in named]
            describer = as_describer(parts[0] if len(parts) == 1 else parts, self.pool)
            self._descriptors[reduce] = Descriptors(parts, describer, basis)
        return self._descriptors[reduce]

    @cached_property
    def _named(self) -> list[OneDescriptor | None]:
        return load_descriptors(self.curation)

    def _default_basis(self, reduce: str) -> ACE:
        others = [part for part in (self.given, self.target_sample) if part]
        if self.is_shard:
            return default_basis(self.frames, reduce, self.curation, others, self.ranks)
        return default_basis(self.pool[self.indices], reduce, self.curation, others)

    @cached_property
    def labelled(self) -> list[Pool]:
        """What a choice is conditioned on: the given frames and the kept ones, if there are any."""
        return [part for part in (self.given, self.pool[self.kept]) if part]

    @cached_property
    def cost(self) -> np.ndarray | None:
        """Of this rank's candidates, or ``None`` if a draw takes a number of frames."""
        return None if self.curation.cost is None else self._cost_of(self.local)

    @cached_property
    def cost_of_kept(self) -> float:
        """Zero if frames are counted, because the kept ones come on top of a count."""
        is_paid = self.curation.cost is not None and len(self.kept)
        return float(self._cost_of(self.kept).sum()) if is_paid else 0.0

    def check_large_frames_fit(self, budget: float) -> None:
        """Large frames are slow to describe, so a budget that buys none is refused before that."""
        if self.cost is None or len(self.kept):
            return
        cheapest = min(self.ranks.gather(float(self.cost.min(initial=np.inf))))
        sizes = self.ranks.gather(self.frames.atom_counts.min(initial=np.iinfo(int).max))
        if cheapest > budget and min(sizes) > MANY_ATOMS:
            raise ValueError(
                f"budget is {budget:g}, but the cheapest frame costs {cheapest:g}, and the "
                f"smallest has {min(sizes):,} atoms. {CUT_ADVICE}"
            )

    def warn_of_filtered(self) -> None:
        """For callers that hand on no list of what was left out."""
        by_whom = "skip_absurd" if self.curation.skip_absurd else "min_distance"
        if self.curation.skip_absurd and self.curation.min_distance is not None:
            by_whom = "min_distance, with skip_absurd,"
        warn_of_left_out(by_whom, self.left_out)

    def warn_if_past(self, budget: float | None, chosen: np.ndarray) -> None:
        """Only kept frames can take a draw past its budget."""
        if budget is None or len(self.kept) == 0:
            return
        spent = float(self._cost_of(chosen).sum())
        if spent > budget and not math.isclose(spent, budget):
            warnings.warn(
                f"The selection costs {spent:g}, which is more than the budget of {budget:g}, "
                f"because the {len(self.kept)} frames to keep cost {self.cost_of_kept:g}. "
                "Raise the budget, or keep fewer frames.",
                DataWarning,
                stacklevel=4,
            )

    def warn_of_absurd_picks(self, chosen: np.ndarray) -> None:
        """Kept frames were asked for by name, so they do not count."""
        picks = chosen[~np.isin(chosen, self.kept)]
        warn_of_absurd_picks(self.pool, picks, self.ranks if self.is_shard else Ranks())

    def _cost_of(self, frames: np.ndarray) -> np.ndarray:
        """From ``"atoms"``, ``"atoms^3"``, a per-frame key or an array."""
        cost = self.curation.cost
        assert cost is not None
        if isinstance(cost, str) and cost in POWERS_OF_ATOMS:
            return self.pool.atom_counts[frames].astype(float) ** POWERS_OF_ATOMS[cost]
        return frame_values("cost", cost, self.pool, frames, zero=False)

    def groups_of(self, frames: np.ndarray) -> np.ndarray:
        names = self.pool.groups if self.curation.groups is None else self.curation.groups
        return group_names(names, len(self.pool))[frames]

    @cached_property
    def predictions(self) -> Predictions:
        """The teacher's, for this rank's candidates."""
        assert self.teacher is not None
        return predict(self.teacher, self.frames, self.store)

    @cached_property
    def absurd(self) -> dict[int, str]:
        """The teacher's objections, by each frame's place."""
        if self.teacher is None:
            return {}
        local = self.predictions.absurd(self.curation.max_force, self.curation.max_energy)
        first = self.ranks.offset(len(self.frames))
        parts = self.ranks.gather({first + frame: cause for frame, cause in local.items()})
        return {frame: cause for part in parts for frame, cause in part.items()}


def frame_values(
    name: str, source: str | Numbers, pool: Pool, frames: np.ndarray, *, zero: bool
) -> np.ndarray:
    """These frames' values, from a per-frame key or from an array for the whole pool."""
    if not isinstance(source, str):
        return per_row(name, source, len(pool), CPU, zero=zero).detach().numpy()[frames]
    some, values = pool[frames], np.empty(len(frames))
    for index, atoms in enumerate(some):
        place = place_of(some, index)
        if source not in atoms.info:
            found = ", ".join(keys_found(atoms)) or "none"
            raise ValueError(f"{place} has no {source!r}. Keys found: {found}.")
        values[index] = real_number(f"{place}: {source}", atoms.info[source], zero=zero)
    return values


def rules_of(keep: str | Sequence[str] | None) -> list[str]:
    return [keep] if isinstance(keep, str) else list(keep or ())


def frames_to_keep(pool: Pool, keep: str | Sequence[str] | None) -> np.ndarray:
    """The indices of the frames that match any ``KEY=VALUE``. Letter case does not count."""
    is_kept = np.zeros(len(pool), dtype=bool)
    for rule in rules_of(keep):
        key, equals, wanted = (part.strip() for part in str(rule).partition("="))
        if not (key and equals):
            raise ValueError(
                f"keep takes KEY=VALUE, as in {GROUP_KEY}={ISOLATED_ATOM}, not {rule!r}."
            )
        values = pool.groups if key.lower() == GROUP_KEY else info_values(pool, key)
        matches = [bool(value) and _meaning(str(value)) == _meaning(wanted) for value in values]
        if not any(matches):
            found = sorted({value for value in values if value})
            hint = f"Its values are {some_of(found, 10)}" if found else "No frame has that key"
            raise ValueError(f"No frame has {key}={wanted} to keep. {hint}.")
        is_kept |= matches
    return np.flatnonzero(is_kept)


def warn_of_left_out(by_whom: str, left_out: list[str]) -> None:
    """For callers that hand on no ``Selection``, and so no list of what was left out."""
    if left_out:
        message = f"{by_whom} leaves out {len(left_out)} frames. One is {left_out[0]}."
        warnings.warn(message, DataWarning, stacklevel=4)


def warn_of_large_frames(atom_counts: np.ndarray, noun: str = "frames") -> None:
    """For frames that may be sent to DFT."""
    if large := int(np.sum(atom_counts > TOO_MANY_ATOMS)):
        warnings.warn(
            f"{large:,} of the {len(atom_counts):,} {noun} have over {TOO_MANY_ATOMS:,} atoms, "
            f"which is far too large for most DFT. The largest has {atom_counts.max():,} atoms. "
            f"{CUT_ADVICE}",
            DataWarning,
            stacklevel=3,
        )


def _share_of(frames: np.ndarray, pool: Pool, ranks: Ranks) -> np.ndarray:
    """Each rank takes a run of frames with about as many atoms as the others'."""
    atoms = pool.atom_counts[frames]
    shares = np.linspace(0, atoms.sum(), ranks.count + 1)
    bounds = atoms.cumsum().searchsorted(shares, side="right")
    return frames[bounds[ranks.rank] : bounds[ranks.rank + 1]]


def _meaning(text: str) -> str | float:
    """So that 300 is 300.0, and T is True."""
    try:
        return float(text)
    except ValueError:
        return _TRUTH_VALUES.get(text.lower(), text.lower())
