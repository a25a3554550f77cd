"""Where subsets lie in the pool. None of this needs labels."""

from collections.abc import Mapping

import numpy as np
import torch

from torchdpp.numerics.rows import Rows
from torchdpp.selectors.machinery.embedding import embedding
from torchdpp.study import figures
from torchdpp.study.page import Page

SHOWN_GROUPS = 60
SHOWN_POINTS = 20_000


def add_rates(
    page: Page,
    name: str,
    groups: list[str],
    subsets: Mapping[str, list[np.ndarray]],
    chances: Mapping[str, np.ndarray],
    at: str,
) -> list[tuple[object, ...]]:
    """Add the figure of sampling rates; return rows of group, frames, method, rate, exact rate."""
    names, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)

    def relative(counts: np.ndarray) -> np.ndarray:
        return counts / counts.sum() / (sizes / sizes.sum())

    rates = {
        m: relative(np.bincount(codes[np.concatenate(draws)], minlength=len(names)))
        for m, draws in subsets.items()
    }
    exact = {method: relative(np.bincount(codes, values)) for method, values in chances.items()}
    if len(names) > 1:
        top = np.sort(np.argsort(-sizes, kind="stable")[:SHOWN_GROUPS])
        figure = figures.sampling_rates(
            names[top].tolist(),
            *({m: v[top] for m, v in by_method.items()} for by_method in (rates, exact)),
        )
        caption = f"How often each simulation set's frames are chosen at {at}, "
        caption += "against the uniform rate (dashed)."
        if exact:
            caption += " Black ticks follow from the DPP's exact inclusion probabilities."
        if len(names) > SHOWN_GROUPS:
            caption += f" The {SHOWN_GROUPS} largest sets are shown."
        page.figure(name, figure, caption)
    return [
        (
            str(group),
            int(sizes[row]),
            method,
            float(values[row]),
            float(exact[method][row]) if method in exact else "",
        )
        for row, group in enumerate(names)
        for method, values in rates.items()
    ]


def add_map(page: Page, features: Rows, chosen: Mapping[str, np.ndarray], at: str) -> None:
    place, _ = embedding(features)

    def points(indices: np.ndarray) -> np.ndarray:
        placed = features.subset(torch.from_numpy(indices).to(features.device)).collect(place)
        return np.pad(placed.flip(1)[:, :2].cpu().numpy(), ((0, 0), (0, 1)))[:, :2]

    pool = points(np.arange(0, features.size, -(-features.size // SHOWN_POINTS)))
    figure = figures.pool_map(pool, {method: points(indices) for method, indices in chosen.items()})
    page.figure(
        "map",
        figure,
        f"The pool (grey) on the two leading axes of its standardised descriptors, "
        f"and one selection of {at}.",
    )
