"""Greedy picks of whole frames, by the variance that their sites remove."""

from typing import NamedTuple

import numpy as np

from torchdpp.selectors.auto.site_variance import SiteVariance

# Past these, the process has learned all that its features can hold.
MAX_PICKED_SITES, MAX_PICKED_FRAMES = 16_000, 1000
MAX_SHARE_OF_BUDGET = 0.85
MAX_UPDATES = 16  # stale gains that are brought up to date for one pick


class Competitors(NamedTuple):
    """One entry for each frame.

    Attributes:
        cost: What budgets are spent on.
        effort: By which gains are divided.
        is_open: Whether it may be picked.
        kinds: ``[frames, kinds]``. While a kind is unseen, only frames that hold one are picked.
    """

    cost: np.ndarray
    effort: np.ndarray
    is_open: np.ndarray
    kinds: np.ndarray


def pick_frames(
    variance: SiteVariance, competitors: Competitors, share: float, budget: float
) -> list[int]:
    """Pick until ``share`` is spent, or up to ``budget`` if it takes that to see every kind.

    The last pick may go past the share. Otherwise a large frame would lose to cheap ones only
    because it does not fit into what is left of that.

    Gains mostly fall, so each pick brings only the best few up to date. All are computed afresh
    whenever the picks have grown by half.
    """
    cost, effort, is_open, kinds = competitors
    picks: list[int] = []
    is_open, is_unseen = is_open.copy(), kinds.any(axis=0)
    spent, next_refresh = 0.0, 0
    while True:
        allowed = is_open & kinds[:, is_unseen].any(axis=1) & (spent + cost <= budget)
        if not allowed.any():
            allowed = is_open & (spent + cost <= MAX_SHARE_OF_BUDGET * budget)
            sites = variance.counts[picks].sum()
            is_full = len(picks) >= MAX_PICKED_FRAMES or sites >= MAX_PICKED_SITES
            if spent >= share or is_full or not allowed.any():
                return picks
        if len(picks) >= next_refresh:
            scores, next_refresh = variance.gains() / effort, int(1.5 * len(picks)) + 2
        leaders = np.flatnonzero(allowed)
        leaders = leaders[np.argsort(-scores[leaders], kind="stable")[:MAX_UPDATES]].tolist()
        best = leaders[0]
        for frame in leaders:
            if frame != leaders[0] and scores[best] >= 0.95 * scores[frame]:
                break
            scores[frame] = variance.gain_of(frame) / effort[frame]
            if scores[frame] > scores[best]:
                best = frame
        variance.observe(best)
        picks.append(best)
        spent += float(cost[best])
        is_open[best] = False
        is_unseen &= ~kinds[best]
