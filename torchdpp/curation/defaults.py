"""The defaults that follow from the data: the level, and the ACE basis."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdpp.curation.settings import Curation
from torchdpp.descriptors.ace import ACE
from torchdpp.numerics.ranks import Ranks
from torchdpp.selectors.auto import Auto
from torchdpp.selectors.base import Selector
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool

MAX_STORED_NUMBERS = 2e8  # The basis shrinks so that a large pool's descriptors stay near 1.6 GB.
MIN_SIZE_AT_OTHER_BODY_ORDER = 200
USUAL_BODY_ORDER = 4
ONE_PROCESS = Ranks()


class BasisUse(NamedTuple):
    """How many rows are stored, and between what sizes the basis may shrink to hold them."""

    rows_per_frame: float
    rows_per_atom: float
    smallest: int
    largest: int


# The first three are reductions over sites, for selection. The last is a linear fit to forces,
# whose three rows for each atom are kept in a temporary file, and so count for less.
BASIS_USES = {
    "mean": BasisUse(1, 0, 60, 1200),
    "extremes": BasisUse(3, 0, 60, 400),
    "none": BasisUse(0, 1, 60, 200),
    "force fit": BasisUse(0, 4 / 3, 100, 500),
}


def default_level(curation: Curation, selector: Selector, has_sites: Callable[[], bool]) -> str:
    """``auto`` chooses for energies and forces unless it is told otherwise, and the rest do not."""
    if curation.level is not None:
        return curation.level
    if curation.train_on is None:
        wants_sites = isinstance(selector, Auto) or curation.sites is not None
    else:
        wants_sites = curation.train_on == "forces" or curation.sites is not None
    return "sites" if wants_sites and has_sites() else "frames"


def reduction(selector: Selector, level: str) -> str:
    """How a frame's sites become the rows that the selector sees."""
    takes_sites = "sites" in selector.uses
    if isinstance(selector, Auto):  # It works either way.
        takes_sites = level == "sites"
    if takes_sites:
        return "none"
    return "mean" if level == "frames" else "extremes"


def default_basis(
    pool: Pool, use: str, curation: Curation, given: Pool | None = None, ranks: Ranks = ONE_PROCESS
) -> ACE:
    """The ACE basis that suits a pool, changed by the cutoff, body order or degree asked for.

    Args:
        pool: The frames, or this rank's shard of them.
        use: A key of ``BASIS_USES``.
        curation: The user's settings.
        given: More frames, whose elements the basis must cover.
        ranks: Those that hold the other shards. All of them get the same basis.
    """
    limits = BASIS_USES[use]
    rows = limits.rows_per_frame * len(pool) + limits.rows_per_atom * pool.atom_counts.sum()
    size = np.clip(MAX_STORED_NUMBERS / sum(ranks.gather(rows)), limits.smallest, limits.largest)
    own_elements = pool.elements + ([] if given is None else given.elements)
    elements = [element for part in ranks.gather(own_elements) for element in part]
    cutoff = curation.cutoff
    if cutoff is None:
        cutoff = max(ranks.gather(suggest_cutoff(pool) if len(pool) else 0.0))

    body_order = USUAL_BODY_ORDER if curation.body_order is None else curation.body_order
    if curation.degree is not None:
        return ACE(elements, cutoff, body_order, curation.degree)
    usual = ACE.suited_to(elements, cutoff, USUAL_BODY_ORDER, int(size))
    if body_order == usual.body_order:
        return usual
    return ACE.suited_to(
        elements, cutoff, body_order, max(usual.size, MIN_SIZE_AT_OTHER_BODY_ORDER)
    )
