"""``torchdpp.select_frames``: from structures to indices, as the command line and DataModule do it."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.cache import stored_features
from torchdpp.descriptors.featurize import Progress
from torchdpp.descriptors.forces import force_information
from torchdpp.descriptors.latent import LatentFeatures
from torchdpp.numerics.checks import as_tensor, one_of, row_indices
from torchdpp.numerics.rows import Rows, as_rows
from torchdpp.selectors.base import Selector
from torchdpp.selectors.dispatch import as_selector, name_of, require, select
from torchdpp.selectors.fisher import choose_blocks
from torchdpp.selectors.uniform import Random
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool, as_pool
from torchdpp.training.checkpoints import load_model

LEVELS = ("frames", "sites", "forces")
FORCES_LEVEL = "forces"  # the better level for training on forces (docs/results.md)
STORED_ENTRIES = 2e8  # the default basis shrinks so that a pool's descriptors stay near 1.6 GB
SHORTLIST_RATIO = 4


def select_frames(
    pool: Sequence[Atoms],
    k: int | None = None,
    method: Any = "auto",
    seed: int | None = 0,
    *,
    descriptor: Any = None,
    features: Any = None,
    given: Any = None,
    level: str = "frames",
    cache: bool = False,
    device: torch.device | str | None = None,
    progress: Progress = lambda frames: None,
    **options: Any,
) -> Tensor:
    """Describe structures and select among them, without holding all descriptors in memory.

    Args:
        pool: Any sequence of ``Atoms``. Labels are not read.
        k: As for :func:`select`, like ``method``, ``seed`` and the other ``options``.
        method: See ``k``.
        seed: See ``k``.
        descriptor: As for :func:`featurize`, or a checkpoint's path. The default is ACE.
        features: ``[frames, d]``, in place of a descriptor.
        given: Structures that are labelled already; with ``features``, their rows.
        level: ``"frames"`` looks at each frame's mean descriptor. ``"sites"`` also sees one odd atom
            in a large cell. ``"forces"`` also counts the information in each frame's force rows.
        cache: Keep descriptors on disk for the next call.
        device: Where the work is done.
        progress: Called with the number of frames that have just been described.
        **options: See ``k``.

    Returns:
        int64 indices into ``pool``, on the CPU.
    """
    frames, selector = as_pool(pool), as_selector(method)
    require(selector, given=given, weights=options.get("weights"))
    one_of("level", level, LEVELS)
    if features is not None:
        if descriptor is not None or level != "frames":
            raise ValueError("features go with neither a descriptor nor another level than frames.")
        return select(
            on(as_rows(features), device), k, selector, seed, given=given, **options
        ).cpu()
    if type(selector) is Random:
        return select(torch.zeros(len(frames), 1), k, selector, seed, **options)

    known = None if given is None or len(given) == 0 else as_pool(given)
    descriptor = resolve_descriptor(descriptor, frames, known, selector, level)
    if level == "forces" and (
        name_of(selector) != "auto"
        or type(descriptor) is not ACE
        or options.get("groups") is not None
        or options.get("process_group") is not None
    ):
        raise ValueError(
            "The level forces needs the method auto, ACE and one process, and takes no groups."
        )
    reduce = reduction(selector, level)
    rows, labelled = (
        None
        if part is None
        else stored_features(
            part, descriptor, reduce, cache=cache, device=device, progress=progress
        )
        for part in (frames, known)
    )
    if reduce == "none":
        options["sites"] = frames.atom_counts
    rows = on(as_rows(rows), device)
    if level != "forces":
        return select(rows, k, selector, seed, given=labelled, **options).cpu()
    # Force rows cost far more than descriptors, so they are made for a shortlist from the sites.
    budget, cost, dropped = options.pop("budget", None), options.get("cost"), options.get("exclude")
    excluded = row_indices(
        "exclude", [] if dropped is None else dropped, len(frames), rows.device
    ).unique()
    count = None if k is None else max(k, min(SHORTLIST_RATIO * k, len(frames) - len(excluded)))
    wider = None if budget is None else SHORTLIST_RATIO * budget
    shortlist = select(rows, count, selector, seed, given=labelled, budget=wider, **options)
    blocks, information = force_information(descriptor, frames[shortlist], known, rows.device)
    prices = None if cost is None else as_tensor("cost", cost, rows.device).double()[shortlist]
    return shortlist[choose_blocks(blocks, information, k or budget, prices)].cpu()


def reduction(selector: Selector, level: str) -> str:
    return "none" if "sites" in selector._takes else "mean" if level == "frames" else "extremes"


def resolve_descriptor(
    descriptor: Any, pool: Pool, others: Pool | None, selector: Selector, level: str
) -> Any:
    """Load checkpoints; for ``None``, make a basis that suits the pool and covers ``others`` too."""
    if isinstance(descriptor, list | tuple):
        return [resolve_descriptor(part, pool, others, selector, level) for part in descriptor]
    if isinstance(descriptor, str | os.PathLike):
        return checkpoint_descriptor(Path(descriptor))
    if descriptor is not None:
        return descriptor
    reduce = reduction(selector, level)
    rows = {"none": int(pool.atom_counts.sum()), "mean": len(pool), "extremes": 3 * len(pool)}[
        reduce
    ]
    size = np.clip(STORED_ENTRIES / rows, 60, {"none": 200, "mean": 1200, "extremes": 400}[reduce])
    elements = pool.elements + ([] if others is None else others.elements)
    return ACE.of_size(elements, suggest_cutoff(pool), size=int(size))


def checkpoint_descriptor(
    path: Path, model_class: type | None = None, layer: str | None = None
) -> Any:
    model = load_model(path, model_class)
    if layer is not None:
        return LatentFeatures(model, layer)
    if type(model).__module__.startswith("torchdpp_models."):  # a user's code may change unseen
        model._fingerprint = hashlib.sha256(path.read_bytes()).hexdigest()
    return model


def on(rows: Rows, device: torch.device | str | None) -> Rows:
    """The rows as they are read onto a device."""
    if device is None or torch.device(device).type == "mps" or torch.device(device) == rows.device:
        return rows
    source, target = rows, torch.device(device)

    def read(index: Any) -> Tensor:
        return source.read(index if isinstance(index, slice) else index.to(source.device)).to(
            target
        )

    return replace(rows, read=read, device=target)
