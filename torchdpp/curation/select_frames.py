"""``torchdpp.select_frames``: the whole road in one call, for a size, a budget or a coverage."""

import logging
import math
import os
import warnings
from dataclasses import replace
from typing import Unpack, cast

import numpy as np
from torch import Tensor
from torch.distributed import ProcessGroup

from torchdpp.curation.candidates import Candidates, warn_of_large_frames
from torchdpp.curation.prepared import PreparedPool
from torchdpp.curation.selection import Selection
from torchdpp.curation.settings import ChoiceOptions, Curation, DescriptorSource
from torchdpp.descriptors.cache import Caching
from torchdpp.descriptors.describers import Device
from torchdpp.descriptors.files import FeatureSource
from torchdpp.descriptors.novelty import Cover, fingerprints_of
from torchdpp.numerics.checks import Numbers, real_number
from torchdpp.progress import Progress
from torchdpp.selectors.dispatch import Method
from torchdpp.structures.reading import PoolLike
from torchdpp.structures.writing import check_free
from torchdpp.warning_classes import DataWarning

GROWTH, PRECISION = 4, 0.03  # of the number of frames, while it is searched for
log = logging.getLogger("torchdpp")


def select_frames(
    pool: PoolLike,
    k: int | None = None,
    method: Method = "auto",
    seed: int | None = 0,
    *,
    budget: float | None = None,
    coverage: float | None = None,
    cost: str | Numbers | None = None,
    descriptor: DescriptorSource | None = None,
    features: FeatureSource | None = None,
    given: PoolLike | FeatureSource | None = None,
    target: PoolLike | None = None,
    train_on: str | None = None,
    level: str | None = None,
    cache: Caching = False,
    device: Device = None,
    progress: Progress | bool | None = False,
    record: str | os.PathLike[str] | None = None,
    process_group: ProcessGroup | None = None,
    **choice: Unpack[ChoiceOptions],
) -> Tensor:
    """Describe structures and select among them, without holding all descriptors in memory.

    Arguments that are not listed here are those of :class:`Curation`. For several sizes or seeds
    from one pool, use :class:`PreparedPool`.

    Args:
        pool: Paths, a ``Pool`` or any sequence of ``Atoms``. Labels are not read.
        k: How many frames. Give this, ``budget`` or ``coverage``.
        seed: The same seed gives the same frames. ``None`` draws afresh.
        budget: The most that the chosen frames may cost. The default ``cost`` is their atoms.
        coverage: As many frames are chosen as it takes to cover this share of the pool.
        given: Structures that are labelled already, or with ``features``, their rows.
        progress: ``True`` logs a line now and then. A function is called with the number of frames
            that have just been described.
        record: A path for the record of this selection.
        process_group: ``pool`` is then this rank's shard, as for :func:`select`.

    Returns:
        int64 indices into ``pool``, on the CPU.
    """
    if features is not None and given is not None:
        if choice.get("given_features") is not None:
            raise ValueError("Give either given or given_features.")
        choice["given_features"], given = cast(FeatureSource, given), None
    if record is not None and process_group is not None:
        raise ValueError("A record needs the whole pool in one process.")
    if coverage is not None and any(part is not None for part in (k, budget, cost, process_group)):
        raise ValueError("coverage takes the place of k, budget and cost, and needs one process.")
    curation = Curation(
        method,
        train_on=train_on,
        level=level,
        given=cast(PoolLike | None, given),
        target=target,
        cost="atoms" if cost is None and budget is not None else cost,
        descriptor=descriptor,
        features=features,
        cache=cache,
        device=device,
        **choice,
    )
    prepared = PreparedPool(
        pool,
        curation,
        process_group=process_group,
        is_shard=process_group is not None,
        progress=progress,
    )
    prepared.candidates.warn_of_filtered()
    warn_of_large_frames(prepared.candidates.frames.atom_counts)
    if record is not None:
        check_free(record, [path for paths in prepared.inputs.values() for path in paths])
    if coverage is not None:
        selection = draw_to_cover(prepared, coverage, seed)
    elif record is not None:
        selection = prepared.draw(k, seed, budget=budget)
    else:
        return prepared.choose(k, seed, budget=budget)
    if record is not None:
        selection.write_record(record)
    return selection.indices


def draw_to_cover(prepared: PreparedPool, coverage: float, seed: int | None) -> Selection:
    """About the smallest draw which, with the given frames, covers this share of the candidates."""
    if real_number("coverage", coverage) > 1:
        raise ValueError(f"coverage is a share of the pool, such as 0.9, not {coverage:g}.")
    candidates, usable = prepared.candidates, prepared.usable
    if candidates.target is not None:
        raise ValueError("coverage is of the pool, and not of a target. Give k or a budget.")
    if len(usable) == 0:
        raise ValueError("The pool has no usable frames.")
    meter = prepared.store.meter
    sites = fingerprints_of(prepared.pool, meter)
    given = None if candidates.given is None else fingerprints_of(candidates.given, meter)
    cover = Cover(sites if len(usable) == len(sites) else sites.take(usable), given)
    if (share := cover.share()) >= coverage:
        raise ValueError(f"Nothing was chosen: the given frames cover {share:.1%} of the pool.")

    def attempt(k: int) -> tuple[Selection, float]:
        selection = prepared.draw(k, seed, is_trial=True)
        share = cover.share(sites.take(selection.indices.numpy()))
        log.info(f"With k={k}, {share:.1%} of the pool is covered.")
        return selection, share

    most = len(candidates.allowed)
    enough = min(_fewest_frames(candidates), most)
    too_few, (best, covered) = enough - 1, attempt(enough)
    most -= len(best.left_out) - len(prepared.left_out)  # the teacher's objections
    while covered < coverage and enough < most:
        too_few, enough = enough, min(GROWTH * enough, most)
        best, covered = attempt(enough)
    while covered >= coverage and enough - too_few > max(1, PRECISION * enough):
        middle = max(math.isqrt(too_few * enough), too_few + 1)
        selection, share = attempt(middle)
        if share >= coverage:
            enough, best, covered = middle, selection, share
        else:
            too_few = middle
    if covered < coverage:
        message = f"All frames that may be chosen cover only {covered:.1%} of the pool."
        warnings.warn(message, DataWarning, stacklevel=2)
    candidates.warn_of_absurd_picks(best.indices.numpy())
    found = {"coverage": float(coverage), "covered": round(covered, 4)}
    return replace(best, settings=best.settings | found)


def _fewest_frames(candidates: Candidates) -> int:
    """One, or as many as ``min_per_group`` needs."""
    if not (min_per_group := candidates.curation.min_per_group):
        return 1
    sizes = np.unique(candidates.groups_of(candidates.allowed), return_counts=True)[1]
    return int(sizes.clip(max=min_per_group).sum())
