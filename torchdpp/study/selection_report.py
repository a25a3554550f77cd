"""The page that ``torchdpp select --report`` writes."""

from collections import Counter
from typing import Any

import numpy as np
import torch

from torchdpp.descriptors.cache import stored_features
from torchdpp.dpp.process import DPP
from torchdpp.numerics.pooling import pool_rows
from torchdpp.numerics.rows import Rows, as_rows
from torchdpp.structures.pool import Pool
from torchdpp.study.coverage import add_map, add_rates
from torchdpp.study.page import Page
from torchdpp.study.style import house_style

_PLAIN_DPP = {
    "method",
    "seed",
    "level",
    "k",
    "cutoff",
    "body_order",
    "degree",
    "basis_size",
    "descriptor",
    "layer",
    "features",
    "features_key",
}


@torch.no_grad()
def selection_report(
    pool: Pool,
    chosen: np.ndarray,
    settings: dict[str, Any],
    seconds: float,
    descriptor: Any,
    features: Rows | None,
    cache: bool,
) -> str:
    """``features`` are by frame or by atom. If there are none, ``descriptor`` makes them."""
    if features is None:
        features = as_rows(stored_features(pool, descriptor, "mean", cache=cache))
    by_frame = features.size == len(pool)
    if not by_frame:
        features = pool_rows(features, pool.atom_counts, "mean")
    method, at, counts = str(settings["method"]), f"{len(chosen):,} frames", pool.atom_counts
    page = Page(
        "Selected frames",
        f"{method} chose {len(chosen):,} of {len(pool):,} frames, with {counts[chosen].sum():,} of "
        f"{counts.sum():,} atoms, in {seconds:.3g} s, descriptors included.",
    )
    plain = (
        method == "dpp"
        and settings["level"] == "frames"
        and by_frame
        and set(settings) <= _PLAIN_DPP
    )
    exact = (
        {method: DPP(features).inclusion_probabilities(len(chosen)).cpu().numpy()} if plain else {}
    )
    with house_style():
        page.heading("Map of the pool")
        add_map(page, features, {method: chosen}, at)
        page.heading("Simulation sets")
        rows = add_rates(page, "rates", pool.groups, {method: [chosen]}, exact, at)
    taken = Counter(pool[chosen].groups)
    page.table(
        ("Set", "Pool", "Chosen", "Rate ÷ uniform"),
        [(row[0] or "(none)", row[1], taken[str(row[0])], f"{row[3]:.2f}") for row in rows],
    )
    page.heading("Settings")
    page.table(("Setting", "Value"), settings.items())
    return page.html()
