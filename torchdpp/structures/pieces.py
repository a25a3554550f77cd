"""A large frame in pieces, each with a margin of all other atoms within some reach of its own."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchdpp.structures.geometry import Geometry
from torchdpp.structures.neighbours import Edges, find_edges

MAX_MEAN_NEIGHBOURS = 1000  # in a frame that is larger than a batch. Diamond has 160 within 6 Å.
BOX = 8.0  # Å. A piece lists its atoms box by box, so that a run of them has few other neighbours.
ADVICE = "Check that its lengths are in Å, or leave it out, as --min-distance 0.5 does."


class FramePiece(NamedTuple):
    """``members`` are atoms of the frame. The first ``wanted`` of them are not in the margin."""

    members: np.ndarray
    wanted: int
    geometry: Geometry
    edges: Edges


def pieces_of(
    frame: Geometry, cutoff: float, reach: float | None, most_atoms: int, place: str
) -> Iterator[FramePiece]:
    """Each piece stays in its frame's cell, so periodic images need no care.

    Args:
        frame: One frame.
        cutoff: Of the edges, in Å.
        reach: The margin's width in Å. With ``None``, the frame is one piece.
        most_atoms: Of a piece with its margin, as far as the reach allows.
        place: Names the frame in an error.
    """
    for members, wanted in _halved(frame, cutoff, reach, most_atoms, place):
        numbers, positions = frame.numbers[members], frame.positions[members]
        piece = replace(
            frame, counts=np.array([len(members)]), numbers=numbers, positions=positions
        )
        edges = find_edges(piece, cutoff, lambda _: place)
        if reach is not None and reach <= cutoff:
            edges = edges.take(np.minimum(edges.centres, edges.neighbours) < wanted)
        else:  # A deep network takes the bonds in runs of their centres.
            edges = edges.take(edges.centres.argsort(kind="stable"))
        yield FramePiece(members, wanted, piece, edges)


def _halved(
    frame: Geometry, cutoff: float, reach: float | None, most_atoms: int, place: str
) -> Iterator[tuple[np.ndarray, int]]:
    """Halve a frame again and again. Gives each piece's atoms, and how many are not its margin."""
    inverse, periodic = np.linalg.inv(frame.complete_cells()[0]), frame.pbc[0]
    heights, fractions = 1 / np.linalg.norm(inverse, axis=0), frame.positions @ inverse
    # Two atoms are at least as far apart as their depths below any face of the cell.
    depths = np.where(periodic, fractions % 1, fractions) * heights
    by_box = np.lexsort(np.floor(depths / BOX).T)
    extents = np.where(periodic, heights, np.ptp(depths, axis=0) + cutoff)
    volume = (extents / heights).prod() / abs(np.linalg.det(inverse))
    neighbours = len(depths) / volume * 4 / 3 * np.pi * cutoff**3
    if neighbours > MAX_MEAN_NEIGHBOURS:
        raise ValueError(
            f"{place} is too dense to evaluate: its atoms have about {neighbours:,.0f} neighbours "
            f"within {cutoff:g} Å, and the limit is {MAX_MEAN_NEIGHBOURS:,}. {ADVICE}"
        )

    waiting = [(by_box, by_box)]
    while waiting:
        own, near = waiting.pop()
        widths = np.ptp(depths[own], axis=0)
        # Along a short axis, a margin is most of the frame.
        widths[extents <= 3 * (reach or 0)] = 0
        # The halves of a piece that is narrower than the reach have nearly the same margin as it.
        if reach is None or len(near) <= most_atoms or widths.max() <= reach:
            yield np.concatenate([own, near[~np.isin(near, own)]]), len(own)
            continue
        axis = int(widths.argmax())
        is_low = depths[own, axis] < depths[own, axis].min() + widths[axis] / 2
        for half in (own[~is_low], own[is_low]):
            low, high = depths[half, axis].min(), depths[half, axis].max()
            gaps = depths[near, axis] - (low + high) / 2
            if periodic[axis]:
                gaps -= heights[axis] * np.round(gaps / heights[axis])
            waiting.append((half, near[abs(gaps) <= (high - low) / 2 + reach]))
