"""From the options of ``torchdpp select`` to the library's calls."""

import argparse
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from torchdpp.cli.options import ace_from, checked_device, reading
from torchdpp.cli.printing import progress
from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.files import StoredFeatures, load_features
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.numerics.ranks import Ranks
from torchdpp.numerics.rows import as_rows
from torchdpp.selectors.base import Selector
from torchdpp.selectors.dispatch import as_selector, require_use_of
from torchdpp.storage.class_paths import import_class
from torchdpp.structures.costs import frame_costs, frame_values
from torchdpp.structures.neighbours import closest_approach
from torchdpp.structures.pool import Pool, place_of
from torchdpp.structures.reading import read
from torchdpp.training.curation import (
    checkpoint_descriptor,
    default_level,
    resolve_descriptor,
    select_frames,
)


@dataclass
class Selection:
    pool: Pool
    indices: np.ndarray
    settings: dict[str, Any]
    left_out: list[str]
    seconds: float
    descriptor: Any
    features: Any


@contextmanager
def launched_ranks(device: str) -> Iterator[Ranks]:
    """The ranks that torchrun started, if it did."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    if device == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("cpu:gloo,cuda:nccl" if device == "cuda" else "gloo")
    try:
        yield Ranks(dist.group.WORLD)
    finally:
        dist.destroy_process_group()


def choose(options: argparse.Namespace, ranks: Ranks) -> Selection:
    selector = as_selector(options.method)
    require_use_of(
        selector,
        {
            "given": options.given or options.given_features,
            "weights": options.weights,
            "process_group": ranks.group,
        },
    )
    whole_number("--seed", options.seed)
    pool = read(options.pool, **reading(options))
    given = None if options.given is None else read(options.given, **reading(options))
    left_out = pool.skipped + ([] if given is None else given.skipped)
    usable = np.arange(len(pool))
    if options.min_distance is not None:
        ratios = closest_approach(pool, real_number("--min-distance", options.min_distance))
        usable = np.flatnonzero(ratios >= options.min_distance)
        left_out += [
            f"{place_of(pool, int(at))}: "
            f"two atoms are at {ratios[at]:.2f} of their covalent radii's sum"
            for at in np.flatnonzero(ratios < options.min_distance)
        ]
    if (1 if options.k is None else whole_number("-k", options.k, 1)) > len(usable):
        raise ValueError(
            f"-k is {options.k or 1}, but the pool has only {len(usable)} usable frames."
        )

    level = options.level or default_level(options.train_on, options.features)
    settings: dict[str, Any] = {"method": options.method, "seed": options.seed, "level": level}
    # Each rank takes a run of frames with about as many atoms as the others'.
    sizes = pool.atom_counts[usable].cumsum()
    bounds = sizes.searchsorted(np.linspace(0, sizes[-1], ranks.count + 1), side="right")
    own = usable[bounds[ranks.rank] : bounds[ranks.rank + 1]]
    extras = _extras(options, pool[own], settings)
    start = time.perf_counter()
    if options.features is None:
        if options.given_features is not None:
            raise ValueError("--given-features needs --features.")
        descriptor = _descriptor(options, pool[usable], given, selector, level, settings)
        features, extras["descriptor"], extras["given"] = None, descriptor, given
    else:
        if not (options.descriptor is None and options.features_key is None and given is None):
            raise ValueError(
                "--features goes with --given-features, not with a descriptor or --given."
            )
        descriptor, features = None, _features(options, pool, own, extras)
        settings["features"] = options.features
    with progress("Describing", len(own) + len(given or ())) as advance:
        chosen = select_frames(
            pool[own],
            options.k,
            selector,
            options.seed,
            level=level,
            cache=not options.no_cache,
            device=checked_device(options.device),
            progress=advance,
            process_group=ranks.group,
            **extras,
        )
    seconds = time.perf_counter() - start
    return Selection(
        pool, usable[chosen.numpy()], settings, left_out, seconds, descriptor, features
    )


def _extras(options: argparse.Namespace, frames: Pool, settings: dict[str, Any]) -> dict[str, Any]:
    extras: dict[str, Any] = {}
    if options.budget is None:
        settings["k"] = options.k
    else:
        settings |= {"budget": options.budget, "cost": options.cost or "atoms"}
        extras |= {"budget": options.budget, "cost": frame_costs(frames, settings["cost"])}
    if options.weights is not None:
        settings["weights"] = options.weights
        extras["weights"] = frame_values(frames, options.weights, zero=True)
    if options.min_per_group:
        settings["min_per_group"] = options.min_per_group
        extras |= {"groups": frames.groups, "min_per_group": options.min_per_group}
    if options.min_distance is not None:
        settings["min_distance"] = options.min_distance
    return extras


def _descriptor(
    options: argparse.Namespace,
    pool: Pool,
    given: Pool | None,
    selector: Selector,
    level: str,
    settings: dict[str, Any],
) -> Any:
    parts: list[Any] = [StoredFeatures(key) for key in options.features_key or ()]
    names = options.descriptor or ([] if parts else ["ace"])
    if "ace" not in names and not (
        options.cutoff is None and options.body_order is None and options.degree is None
    ):
        raise ValueError(
            "--cutoff, --body-order and --degree are settings of ACE, which is not in use."
        )
    if set(names) <= {"ace"} and (options.layer or options.descriptor_class):
        raise ValueError("--layer and --descriptor-class need --descriptor CKPT.")
    kind = None if options.descriptor_class is None else import_class(options.descriptor_class)
    for name in names:
        if name == "ace":
            ace: ACE = ace_from(options, resolve_descriptor(None, pool, given, selector, level))
            settings |= {
                "cutoff": ace.cutoff,
                "body_order": ace.body_order,
                "degree": ace.degree,
                "basis_size": ace.size,
            }
            parts.append(ace)
        else:
            parts.append(checkpoint_descriptor(Path(name), kind, options.layer))
    settings |= {
        key: value
        for key in ("descriptor", "layer", "features_key")
        if (value := getattr(options, key))
    }
    return parts[0] if len(parts) == 1 else parts


def _features(
    options: argparse.Namespace, pool: Pool, own: np.ndarray, extras: dict[str, Any]
) -> Any:
    """Put this rank's rows into ``extras``, and return those of the whole pool."""
    rows = as_rows(load_features(options.features), options.features)
    counts, numbers = pool.atom_counts, pool.frame_numbers
    if pool.skipped and rows.size > numbers[-1] and rows.size <= len(pool) + len(pool.skipped):
        rows = rows.subset(torch.from_numpy(numbers))  # the file still has the skipped frames' rows
    if rows.size not in (len(pool), counts.sum()):
        raise ValueError(
            f"{options.features} has {rows.size} rows, "
            f"but the pool has {len(pool)} frames and {counts.sum()} atoms."
        )
    mine = np.isin(np.arange(len(pool)), own)
    if rows.size != len(pool):
        mine, extras["sites"] = np.repeat(mine, counts), counts[own]
    extras["features"] = rows if mine.all() else rows.subset(torch.from_numpy(np.flatnonzero(mine)))
    extras["given"] = load_features(options.given_features)
    return rows
