"""Which functions an ACE basis has. ``full.py`` and ``graded.py`` each decide that their way."""

from dataclasses import dataclass

import numpy as np

from torchdpp.descriptors.ace.invariants import Invariant
from torchdpp.descriptors.ace.radial import Coordinate

MAX_FUNCTIONS = 50_000


@dataclass(frozen=True)
class Layout:
    """The columns are a count for each element, the pair terms, and then the products.

    A channel is a combination of the elements. Constants are kept in NumPy, so that casting a model
    to float32 cannot round them.

    Attributes:
        coordinate: In which the radial functions are polynomials.
        pair_table: ``[elements, elements, pairs of channels]``: the weight of each kind of bond.
        pair_radials: How many radial functions each pair of channels has.
        neighbour_embedding: ``[elements, channels]``.
        centre_embedding: ``[elements, channels]``.
        invariants: The products that any central channel has, lowest order first.
        by_centre: For each central channel, its places in ``invariants``. ``None`` means all.
        prior: ``[size]``. See ``ACE.smoothness_prior``.
    """

    coordinate: Coordinate
    pair_table: np.ndarray
    pair_radials: list[int]
    neighbour_embedding: np.ndarray
    centre_embedding: np.ndarray
    invariants: list[Invariant]
    by_centre: list[np.ndarray] | None
    prior: np.ndarray


def pair_table(embedding: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For these pairs of channels, in either order: the two orders are equal in a frame's sum."""
    one_way = embedding[:, None, first] * embedding[:, second]
    return (one_way + one_way.transpose(1, 0, 2)) / np.where(first == second, 2, 1)
