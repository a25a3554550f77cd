"""``torchdpp.cut``: cells that DFT can label, from the unfamiliar places of large frames."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
from ase import Atoms

from torchdpp.candidates.centres import Centres, choose_centres
from torchdpp.candidates.molecules import centroids_of
from torchdpp.candidates.parents import SLAB_VACUUM
from torchdpp.candidates.seams import Cell, cell_around
from torchdpp.candidates.surroundings import LargeFrame, Surroundings
from torchdpp.curation.absurd_cells import CAUSES, CLOSE
from torchdpp.descriptors.novelty import COVERED, fingerprints_of
from torchdpp.numerics.checks import whole_number
from torchdpp.numerics.seeds import generator
from torchdpp.progress import Meter, Progress, meter_for, no_meter
from torchdpp.structures.formats.elements import LABEL_COLUMN
from torchdpp.structures.labels import GROUP_KEY
from torchdpp.structures.neighbours import closest_approach
from torchdpp.structures.overwriting import check_no_label_is_lost
from torchdpp.structures.pool import Pool, input_paths, place_of, references_only
from torchdpp.structures.reading import PoolLike, open_pool
from torchdpp.structures.states import MOMENTS_KEY, STATE_KEYS
from torchdpp.structures.writing import Target, check_target
from torchdpp.warning_classes import DataWarning

# These say which atom it is. Other columns, such as forces and computes, held only in the frame.
KEPT_ARRAYS = ("id", "type", "mol", "tags", "masses", LABEL_COLUMN, MOMENTS_KEY)
KEPT_INFO = ("timestep", "time")
GROWTH, LARGEST_TRIED = 1.2, 2000  # of max_atoms, in the search for one that would do


class NoRoomError(ValueError):
    """No cell of ``max_atoms`` holds the core of one of the centres."""


def cut(
    pool: PoolLike,
    n: int,
    output: Target | None = None,
    *,
    given: PoolLike,
    max_atoms: int,
    seed: int = 0,
    progress: Progress | bool | None = False,
    meter: Meter | None = None,
) -> Pool:
    """Make periodic cells around a diverse few of the atoms that the given frames do not cover.

    A cell has no labels, and its first atom is its centre. Its ``info`` has ``parent_frame``,
    ``parent_atom`` (the centre's index there), the centre's ``novelty``, and the ``core_radius``
    within which it equals that frame. The array ``parent_atoms`` has each atom's index in the
    frame, and ``id`` has its LAMMPS ID if the frame had one.

    Args:
        pool: Large frames: paths, a ``Pool`` or ``Atoms``. Their labels are not read.
        n: How many cells.
        output: A file for them.
        given: The frames that the potential was trained on.
        max_atoms: No cell has more.
        seed: Fixes every random choice.
        progress: As for :func:`select_frames`.
        meter: For the command line's progress bars.

    Returns:
        The cells. That of the most novel centre comes first.
    """
    meter = meter_for(progress, meter)
    n, max_atoms = whole_number("n", n, 1), whole_number("max_atoms", max_atoms, 1)
    rng, frames, labelled = generator(seed, 6), open_pool(pool), open_pool(given)
    known = references_only(labelled, "given")
    if len(frames) == 0:
        raise ValueError("pool has no frames.")
    if len(known) == 0:
        raise ValueError("given has no frames that count: it is empty, or all model-labelled.")
    if output is not None:
        check_target(output, input_paths(frames) + input_paths(labelled), None)
        check_no_label_is_lost(output, labelled)

    centres = choose_centres(frames, fingerprints_of(known), n, max_atoms, rng, meter)
    try:
        cells = Pool(cells_around(frames, centres, max_atoms, seed, meter))
    except NoRoomError as error:
        raise ValueError(f"{error} {_what_would_do(frames, centres, max_atoms, seed)}") from None
    _warn_of_few(centres, n)
    _warn_of_collapse(cells, frames)
    if output is not None:
        cells.write(output)
    return cells


def cells_around(
    pool: Pool, centres: Centres, max_atoms: int, seed: int, meter: Meter = no_meter
) -> list[Atoms]:
    """A cell for each centre, in their order."""
    cells = {}
    with meter("Cutting", len(centres.atoms)) as advance:
        for row, frame in _frames_of(pool, centres):
            index, centre = int(centres.frames[row]), int(centres.atoms[row])
            number, place = int(pool.frame_numbers[index]), place_of(pool, index)
            if len(frame.atoms) <= max_atoms:
                atoms = _whole_frame(frame.atoms, centre)
            else:
                atoms = _cut_out(frame, centre, max_atoms, seed, place)
            atoms.info |= {
                key: frame.atoms.info[key] for key in KEPT_INFO if key in frame.atoms.info
            }
            atoms.info |= {"parent_frame": number, "parent_atom": centre}
            atoms.info["novelty"] = round(float(centres.novelty[row]), 3)
            cells[row] = atoms
            advance(1)
    return [cells[row] for row in sorted(cells)]


def _frames_of(pool: Pool, centres: Centres) -> Iterator[tuple[int, LargeFrame]]:
    """Each centre's row and its frame, of which one at a time is in memory."""
    for index in np.unique(centres.frames).tolist():
        frame = LargeFrame(pool[index])
        for row in np.flatnonzero(centres.frames == index).tolist():
            yield row, frame


def _cut_out(frame: LargeFrame, centre: int, max_atoms: int, seed: int, place: str) -> Atoms:
    rng = generator(seed, 7, centre)
    ball = Surroundings(frame, centre, max_atoms, rng)
    cell = cell_around(ball, rng)
    if cell is None:
        raise NoRoomError(
            f"{place}: no cell of {max_atoms} atoms has room for the core around atom {centre}, "
            f"which is every atom and molecule within {ball.core:.1f} Å of it, and for its seams."
        )
    if ball.has_polymer:
        message = (
            "The frames hold a polymer, or a molecule too large for a cell. Its chains are cut at "
            "the seams, and their ends are not capped."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    atoms = _atoms_of(frame.atoms, ball.indices[cell.members])
    atoms.positions, atoms.cell, atoms.pbc = _within_box(cell, ball), cell.vectors, True
    atoms.info[GROUP_KEY] = "cut" if ball.surface is None else "cut_surface"
    atoms.info["core_radius"] = math.ceil(100 * cell.core - 1.001) / 100
    return atoms


def _within_box(cell: Cell, ball: Surroundings) -> np.ndarray:
    """The centre goes to the middle. Molecules are wrapped whole, and the core is not wrapped."""
    bodies, body_of = np.unique(ball.body_of[cell.members], return_inverse=True)
    centroids = centroids_of(body_of, cell.positions)
    fractions, middle = centroids @ np.linalg.inv(cell.vectors), np.full(3, 0.5)
    if ball.surface is not None:
        middle[2] -= (fractions[:, 2].min() + fractions[:, 2].max()) / 2
    wraps = np.floor(fractions + middle) * (ball.nearest[bodies] >= cell.core)[:, None]
    return cell.positions + (middle - wraps[body_of]) @ cell.vectors


def _whole_frame(frame: Atoms, centre: int) -> Atoms:
    """It gets vacuum along any axis that is not periodic, and keeps its charge and spin."""
    atoms = _atoms_of(frame, np.array([centre, *np.delete(np.arange(len(frame)), centre)]))
    atoms.cell = frame.cell.array * frame.pbc[:, None]
    if not frame.pbc.all():
        atoms.center(SLAB_VACUUM / 2, axis=np.flatnonzero(~frame.pbc).tolist())
    atoms.info = {key: frame.info[key] for key in frame.info if str(key).lower() in STATE_KEYS}
    atoms.pbc, atoms.info[GROUP_KEY] = True, "cut_whole"
    return atoms


def _atoms_of(frame: Atoms, indices: np.ndarray) -> Atoms:
    atoms = Atoms(frame.numbers[indices], frame.positions[indices])
    atoms.arrays["parent_atoms"] = indices
    for name in KEPT_ARRAYS:
        if name in frame.arrays:
            atoms.arrays[name] = frame.arrays[name][indices]
    return atoms


def _what_would_do(pool: Pool, centres: Centres, max_atoms: int, seed: int) -> str:
    """Larger limits are tried on the same centres, so the one that is named is known to work."""
    while max_atoms < LARGEST_TRIED:
        max_atoms = 8 * math.ceil(GROWTH * max_atoms / 8)
        try:
            with warnings.catch_warnings(action="ignore"):
                cells_around(pool, centres, max_atoms, seed)
        except NoRoomError:
            continue
        return f"--max-atoms {max_atoms} would do (max_atoms in Python)."
    return f"Nor has one of {max_atoms:,}. Has the run blown up? Choose its frames with --frames."


def _warn_of_few(centres: Centres, n: int) -> None:
    made, covered = len(centres.atoms), int(np.sum(centres.novelty <= COVERED))
    if made < n:
        message = f"The pool has room for only {made:,} of the {n:,} cells."
        warnings.warn(message, DataWarning, stacklevel=3)
    if covered:
        but = f" but {centres.uncovered:,}" if centres.uncovered else ""
        warnings.warn(
            f"The given frames cover all of the pool's atoms{but}. So {covered:,} of the {made:,} "
            f"cells have a centre that is covered already, with a novelty of at most {COVERED:g}, "
            "and their labels may teach little.",
            DataWarning,
            stacklevel=3,
        )


def _warn_of_collapse(cells: Pool, pool: Pool) -> None:
    """Atoms that have fallen into each other are the most novel of all, so they get the cells."""
    if collapsed := int(np.sum(closest_approach(cells, CLOSE) < CLOSE)):
        first = int(np.argmax(closest_approach(pool, CLOSE) < CLOSE))
        warnings.warn(
            f"In {collapsed:,} of the {len(cells):,} cells, {CAUSES['close_atoms']}, and DFT may "
            f"not converge. That is first seen in {place_of(pool, first)}. If the run blew up "
            "there, cut from the frames before it, with --frames :STOP.",
            DataWarning,
            stacklevel=3,
        )
