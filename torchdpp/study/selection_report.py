"""The page that ``torchdpp select --report`` writes."""

from collections import Counter

import torch

from torchdpp.curation.prepared import PreparedPool
from torchdpp.curation.selection import Selection
from torchdpp.study.coverage import add_map, add_rates
from torchdpp.study.page import Page
from torchdpp.study.style import house_style


@torch.no_grad()
def selection_report(prepared: PreparedPool, selection: Selection, seconds: float) -> str:
    """The page as HTML. ``seconds`` is how long the selection took."""
    pool, chosen = selection.pool, selection.indices.numpy()
    method, at, counts = prepared.selector.name, f"{len(chosen):,} frames", pool.atom_counts
    page = Page(
        "Selected frames",
        f"{method} chose {len(chosen):,} of {len(pool):,} frames, with {counts[chosen].sum():,} of "
        f"{counts.sum():,} atoms, in {seconds:.3g} s, descriptors included.",
    )
    chances = prepared.inclusion_probabilities(len(chosen))
    exact = {} if chances is None else {method: chances}
    with house_style():
        page.heading("Map of the pool")
        add_map(page, prepared.mean_features(), {method: chosen}, at)
        page.heading("Simulation sets")
        rows = add_rates(page, "rates", pool.groups, {method: [chosen]}, exact, at)
    taken = Counter(pool[chosen].groups)
    page.table(
        ("Set", "Pool", "Chosen", "Rate ÷ uniform"),
        [(row[0] or "(none)", row[1], taken[str(row[0])], f"{row[3]:.2f}") for row in rows],
    )
    page.heading("Settings")
    page.table(("Setting", "Value"), selection.settings.items())
    return page.html()
