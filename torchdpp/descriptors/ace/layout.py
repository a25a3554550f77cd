"""Which functions an ACE basis has (docs/maths.md).

The full basis has every function up to one degree, with one radial scale for all bonds.

The graded basis has the simplest functions, up to a number, for any elements. Its first channel
sees all elements alike, and later ones tell them apart ever more finely. Each function has a
grade: its degree, plus a surcharge for its body order and for each later channel. So fine shapes
are shared among the elements, and only coarse ones are learned for each.
"""

import math
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii

from torchdpp.descriptors.ace.invariants import Invariant, invariants_of_order, many_body_invariants
from torchdpp.descriptors.ace.radial import BondCoordinate, CommonCoordinate, Coordinate

MAX_FUNCTIONS = 50_000
PAIR_CHANNELS = 10
ORDER_SURCHARGE = 1  # for each atom past the third
PAIR_GRADE = 0.6  # of each radial function of a pair term
MAX_PAIR_RADIALS = 16
MAX_GRADE = 22
PRIOR_DECAY = 0.3  # for each grade
NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86, 118)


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
        by_centre: For each central channel, its places in ``invariants``.
        prior: ``[size]``. See ``ACE.smoothness_prior``.
    """

    coordinate: Coordinate
    pair_table: np.ndarray
    pair_radials: list[int]
    neighbour_embedding: np.ndarray
    centre_embedding: np.ndarray
    invariants: list[Invariant]
    by_centre: list[np.ndarray]
    prior: np.ndarray


def pair_table(embedding: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For these pairs of channels, in either order: the two orders are equal in a frame's sum."""
    one_way = embedding[:, None, first] * embedding[:, second]
    return (one_way + one_way.transpose(1, 0, 2)) / np.where(first == second, 2, 1)


def full_layout(
    numbers: list[int], cutoff: float, body_order: int, degree: int, channels: int
) -> Layout:
    invariants = _invariants(channels, body_order, degree, MAX_FUNCTIONS)
    if _size(len(numbers), channels, degree, invariants) > MAX_FUNCTIONS:
        raise ValueError(
            f"The basis would pass the limit of {MAX_FUNCTIONS:,} functions. "
            "Lower degree or body_order."
        )
    paired = min(len(numbers), PAIR_CHANNELS)
    table = pair_table(_embedding(numbers, paired), *np.triu_indices(paired))
    pair_degrees = list(range(1, degree + 1)) * table.shape[2]
    product_degrees = [sum(f.n + f.ell for f in invariant.factors) for invariant in invariants]
    prior = (1.0 + np.array(pair_degrees + product_degrees * channels)) ** -2
    embedding = _embedding(numbers, channels)
    return Layout(
        coordinate=CommonCoordinate(cutoff),
        pair_table=table,
        pair_radials=[degree] * table.shape[2],
        neighbour_embedding=embedding,
        centre_embedding=embedding,
        invariants=invariants,
        by_centre=[np.arange(len(invariants))] * channels,
        prior=np.concatenate([np.full(len(numbers), np.inf), prior]),
    )


def fits_within(size: int, elements: int, channels: int, body_order: int, degree: int) -> bool:
    """Whether this basis has at most ``size`` functions."""
    invariants = _invariants(channels, body_order, degree, size)
    return _size(elements, channels, degree, invariants) <= size


def _invariants(channels: int, body_order: int, degree: int, limit: int) -> list[Invariant]:
    """The invariants of one central channel, stopping once the basis has passed ``limit``."""
    return list(islice(many_body_invariants(channels, body_order, degree), limit // channels + 1))


def _size(elements: int, channels: int, degree: int, invariants: list[Invariant]) -> int:
    paired = min(elements, PAIR_CHANNELS)
    return elements + paired * (paired + 1) // 2 * degree + channels * len(invariants)


def _embedding(numbers: list[int], channels: int) -> np.ndarray:
    """``[elements, channels]``: one-hot, or else the smoothest cosines over rank by radius."""
    if channels == len(numbers):
        return np.eye(channels)
    ranks = covalent_radii[numbers].argsort(kind="stable").argsort()
    return np.cos(np.pi * np.outer(ranks + 0.5, range(channels)) / len(numbers)) / channels**0.5


class Function(NamedTuple):
    """A pair term has two channels and a radial function. A product has its centre's channel."""

    grade: float
    body_order: int
    channels: tuple[int, ...]
    invariant: Invariant | None = None


def graded_layout(numbers: list[int], cutoff: float, body_order: int, size: int) -> Layout:
    """At most ``size`` functions beside the counts of the elements."""
    surcharges = [math.ceil(math.log2(channel + 1)) for channel in range(len(numbers))]
    grade = 0
    functions: list[Function] = []
    while len(functions) < size and grade < MAX_GRADE:
        grade += 1
        functions = _functions_up_to(grade, body_order, surcharges)
    functions = sorted(functions, key=lambda function: function[:2])[:size]

    pairs: dict[tuple[int, ...], list[Function]] = {}
    products: dict[tuple[int, ...], list[Function]] = {}
    for function in functions:
        kind = pairs if function.invariant is None else products
        kind.setdefault(function.channels, []).append(function)
    used = {function.invariant for function in functions if function.invariant is not None}
    invariants = sorted(used, key=lambda invariant: (len(invariant.factors), invariant))
    place_of: dict[Invariant | None, int] = {
        invariant: place for place, invariant in enumerate(invariants)
    }
    channels = 1 + max((f.channel for v in invariants for f in v.factors), default=0)
    embedding = element_channels(numbers)
    columns = [function for group in (*pairs.values(), *products.values()) for function in group]
    return Layout(
        coordinate=BondCoordinate(cutoff, covalent_radii[numbers]),
        pair_table=pair_table(embedding, *np.array(list(pairs)).T),
        pair_radials=[len(group) for group in pairs.values()],
        neighbour_embedding=embedding[:, :channels],
        centre_embedding=embedding[:, [centre for (centre,) in products]],
        invariants=invariants,
        by_centre=[np.array([place_of[f.invariant] for f in group]) for group in products.values()],
        prior=np.array(
            [np.inf] * len(numbers) + [math.exp(-PRIOR_DECAY * f.grade) for f in columns]
        ),
    )


def element_channels(numbers: list[int]) -> np.ndarray:
    """``[elements, elements]``: orthogonal columns of mean square one, the first of them constant.

    The others are the eigenvectors of a similarity in size and in place in the periodic table, so
    the earlier ones vary least between like elements.
    """
    traits = np.array([_traits(number) for number in numbers])
    similarity = np.exp(-np.linalg.norm(traits[:, None] - traits, axis=2) / 2)
    centring = np.eye(len(numbers)) - 1 / len(numbers)
    vectors = np.linalg.eigh(centring @ similarity @ centring)[1][:, :0:-1]
    # An eigenvector's sign is arbitrary, and must not depend on the machine.
    vectors = vectors * np.sign(np.sqrt(np.arange(2, len(numbers) + 2)) @ vectors)
    return np.column_stack([np.ones(len(numbers)), vectors * len(numbers) ** 0.5])


def _traits(number: int) -> tuple[float, float]:
    """The radius and the group, each in units of a clear chemical difference."""
    period = next(row for row, last in enumerate(NOBLE_GASES) if number <= last)
    from_left, from_right = number - NOBLE_GASES[period - 1], NOBLE_GASES[period] - number
    group = from_left if from_left <= 2 else max(18 - from_right, 3)
    return math.log(covalent_radii[number]) / 0.25, (14 if number == 1 else group) / 4


def _functions_up_to(grade: int, body_order: int, surcharges: list[int]) -> list[Function]:
    functions = []
    for first, second in zip(*np.triu_indices(len(surcharges)), strict=True):
        for n in range(1, MAX_PAIR_RADIALS + 1):
            pair_grade = PAIR_GRADE * n + surcharges[first] + surcharges[second]
            if pair_grade <= grade:
                functions.append(Function(pair_grade, 2, (int(first), int(second))))
    for order in range(3, body_order + 1):
        for_order = ORDER_SURCHARGE * (order - 3)
        for invariant in invariants_of_order(surcharges, order - 1, grade - for_order):
            least = for_order + sum(f.n + f.ell + surcharges[f.channel] for f in invariant.factors)
            functions += [
                Function(least + surcharge, order, (centre,), invariant)
                for centre, surcharge in enumerate(surcharges)
                if least + surcharge <= grade
            ]
    return functions
