"""``torchdpp.select_frames``: from structures to indices, for the command line and DataModule."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.cache import stored_features
from torchdpp.descriptors.featurize import Progress, row_count
from torchdpp.descriptors.forces import force_information
from torchdpp.descriptors.latent import LatentFeatures
from torchdpp.numerics.checks import as_tensor, one_of, row_indices
from torchdpp.numerics.rows import as_rows
from torchdpp.selectors.auto import Auto
from torchdpp.selectors.base import Selector
from torchdpp.selectors.dispatch import as_selector, require_use_of, select
from torchdpp.selectors.machinery.force_blocks import choose_blocks
from torchdpp.selectors.uniform import Random
from torchdpp.storage.checkpoints import load_model
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool, as_pool

LEVELS = ("frames", "sites", "forces")
STORED_ENTRIES = 2e8  # the default basis shrinks so that a pool's descriptors stay near 1.6 GB
LARGEST_BASIS = {"mean": 1200, "extremes": 400, "none": 200}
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
        k: How many frames.
        method: As for :func:`select`.
        seed: As for :func:`select`.
        descriptor: As for :func:`featurize`, or a checkpoint's path. The default is ACE.
        features: ``[frames, d]``, in place of a descriptor.
        given: Structures that are labelled already; with ``features``, their rows.
        level: ``"frames"`` looks at mean descriptors. ``"sites"`` also sees one odd atom
            in a large cell. ``"forces"`` also counts the information in each frame's force rows.
        cache: Keep descriptors on disk for the next call.
        device: Where the work is done.
        progress: Called with the number of frames that have just been described.
        **options: The other arguments of :func:`select`, such as ``budget`` and ``cost``.

    Returns:
        int64 indices into ``pool``, on the CPU.
    """
    frames, selector = as_pool(pool), as_selector(method)
    require_use_of(selector, {"given": given, "weights": options.get("weights")})
    one_of("level", level, LEVELS)
    if features is not None:
        if descriptor is not None or level != "frames":
            raise ValueError("features go with neither a descriptor nor another level than frames.")
        return select(as_rows(features).to(device), k, selector, seed, given=given, **options).cpu()
    if type(selector) is Random:
        return select(torch.zeros(len(frames), 1), k, selector, seed, **options)

    known = None if given is None or len(given) == 0 else as_pool(given)
    descriptor = resolve_descriptor(descriptor, frames, known, selector, level)
    shared = options.get("groups") is not None or options.get("process_group") is not None
    if level == "forces" and (type(selector) is not Auto or type(descriptor) is not ACE or shared):
        raise ValueError(
            "The level forces needs the method auto, ACE and one process, and takes no groups."
        )
    reduce = reduction(selector, level)
    stored, labelled = (
        None
        if part is None
        else stored_features(
            part, descriptor, reduce, cache=cache, device=device, progress=progress
        )
        for part in (frames, known)
    )
    if reduce == "none":
        options["sites"] = frames.atom_counts
    rows = as_rows(stored).to(device)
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
    blocks, information = force_information(
        descriptor, frames, frames[shortlist], known, rows.device
    )
    prices = None if cost is None else as_tensor("cost", cost, rows.device).double()[shortlist]
    return shortlist[choose_blocks(blocks, information, k or budget, prices)].cpu()


def default_level(train_on: str, features: Any) -> str:
    """For forces, sites did better than force rows on validation frames (docs/results.md)."""
    return "sites" if on_forces(train_on) and features is None else "frames"


def on_forces(train_on: str) -> bool:
    return one_of("train_on", train_on, ("energies", "forces")) == "forces"


def reduction(selector: Selector, level: str) -> str:
    return "none" if "sites" in selector.uses else "mean" if level == "frames" else "extremes"


def resolve_descriptor(
    descriptor: Any, pool: Pool, others: Pool | None, selector: Selector, level: str
) -> Any:
    """Load checkpoints; for ``None``, make a basis that suits the pool and covers ``others``."""
    if isinstance(descriptor, list | tuple):
        return [resolve_descriptor(part, pool, others, selector, level) for part in descriptor]
    if isinstance(descriptor, str | os.PathLike):
        return checkpoint_descriptor(Path(descriptor))
    if descriptor is not None:
        return descriptor
    return suited_basis(pool, reduction(selector, level), others)


def suited_basis(pool: Pool, reduce: str, others: Pool | None = None) -> ACE:
    rows = row_count(pool, reduce) * (3 if reduce == "extremes" else 1)
    size = np.clip(STORED_ENTRIES / rows, 60, LARGEST_BASIS[reduce])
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
