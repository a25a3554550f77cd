"""What follows from a frame's cell in a job of pw.x: its boundaries and its k-points."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr

from torchdpp.structures.formats.dft import ISOLATED, PERIODIC, SLAB, Mesh, Periodicity, caution
from torchdpp.structures.formats.espresso.input import Card, Namelists
from torchdpp.structures.formats.text import fortran_number
from torchdpp.structures.geometry import MIN_VACUUM, cell_heights, vacuum_widths, widest_gaps

# A cut-off Coulomb interaction needs a cell twice as wide as the electrons, which reach past the
# atoms. This is the least that is asked for beyond twice the atoms' own width, in Å.
MIN_MARGIN = 2.0
MIN_HEIGHT_FOR_2D = 20 * Bohr + 0.05  # pw.x wants twice the range of its pseudopotentials.
_MAKOV_PAYNE = ("makov-payne", "m-p", "mp")
_MARTYNA_TUCKERMAN = ("martyna-tuckerman", "m-t", "mt")


def cell_of_template(settings: Namelists, card: Card | None) -> np.ndarray | None:
    """That of CELL_PARAMETERS, or of an ``ibrav`` with right angles. A molecule can go in it."""
    with suppress(ValueError):  # The template need not hold a structure.
        celldm = settings.array("system", "celldm", (6,))
        a = celldm.get((1,), 0) * Bohr or settings.number("system", "a")
        b = celldm.get((2,), 0) * a or settings.number("system", "b")
        c = celldm.get((3,), 0) * a or settings.number("system", "c")
        boxes: dict[float, tuple[float, ...]] = {1: (a, a, a), 6: (a, a, c), 8: (a, b, c)}
        if lengths := boxes.get(settings.number("system", "ibrav")):
            return np.diag(lengths) if all(lengths) else None
        if card is not None:
            unit = {"angstrom": 1.0, "bohr": Bohr}.get(card.option, a or Bohr)
            rows = [row.replace(",", " ").split()[:3] for row in card.rows[:3]]
            numbers = [fortran_number(word, "the cell") for row in rows for word in row]
            return unit * np.array(numbers).reshape(3, 3)
    return None


def periodicity_of(settings: Namelists) -> Periodicity:
    method = settings.word("system", "assume_isolated")
    if method == "2d" or (method == "esm" and settings.word("system", "esm_bc", "pbc") != "pbc"):
        return SLAB
    return ISOLATED if method in _MARTYNA_TUCKERMAN else PERIODIC


def pointing_up(atoms: Atoms) -> Atoms:
    """The methods for slabs take the third vector's z for the cell's height, sign and all."""
    if tuple(atoms.pbc) != SLAB or atoms.cell[2, 2] >= 0:
        return atoms
    turned = atoms.copy()
    turned.cell = atoms.cell.array * [[-1], [1], [-1]]  # The lattice and its hand are the same.
    return turned


def set_boundaries(settings: Namelists, atoms: Atoms, allows_2d: bool, path: Path) -> np.ndarray:
    """Make the job as periodic as the frame, and give the ``[atoms, 3]`` positions for it.

    Args:
        settings: The job's, which are changed.
        atoms: The frame.
        allows_2d: Whether the pseudopotentials work with the cutoff for slabs.
        path: The template's input, for messages.
    """
    wanted = tuple(atoms.pbc.tolist())
    if periodicity_of(settings) not in (wanted, PERIODIC):
        caution(path, "assume_isolated is left out for frames whose pbc says otherwise")
    if settings.word("system", "assume_isolated") in _MAKOV_PAYNE:
        caution(path, "the Makov-Payne correction is left out, since the forces would lack it")
        settings.remove("system", "assume_isolated")
    if periodicity_of(settings) != wanted:
        settings.remove("system", "assume_isolated", "esm_bc", "esm_efield")
    has_sawtooth = settings.is_on("control", "tefield")
    heights = cell_heights(atoms)
    widths = heights * np.ptp(atoms.get_scaled_positions(wrap=False), axis=0)
    is_roomy = bool((heights >= 2 * widths + MIN_MARGIN)[~atoms.pbc].all())
    is_upright = np.allclose([*atoms.cell[2, :2], *atoms.cell[:2, 2]], 0, atol=1e-8)
    if periodicity_of(settings) == SLAB and not is_upright:
        raise ValueError(
            "assume_isolated needs the third cell vector along z, normal to the others"
        )
    if periodicity_of(settings) == wanted:
        if not is_roomy and settings.word("system", "assume_isolated") != "esm":
            caution(
                path, "assume_isolated needs a cell twice as wide as the atoms, which some lack"
            )
    elif not has_sawtooth:  # With one, the user has chosen how to treat the vacuum.
        suits_2d = allows_2d and is_upright and heights[2] >= MIN_HEIGHT_FOR_2D
        if is_roomy and (wanted == ISOLATED or (wanted == SLAB and suits_2d)):
            settings.set("system", "assume_isolated", "'2D'" if wanted == SLAB else "'mt'")
        else:
            caution(
                path,
                "some frames that are not periodic are computed with their images across the "
                "vacuum. pw.x can isolate a molecule, or a slab in the xy plane, only in a cell "
                "that is over twice as wide as its atoms",
            )
    if has_sawtooth:
        return _clear_of_the_sawtooth(settings, atoms, path)
    if settings.word("system", "assume_isolated") == "esm":
        return _with_vacuum_at(atoms, 2, 0.5)  # Its cell runs from -1/2 to 1/2.
    return atoms.positions


def k_points(settings: Namelists, card: Card | None, atoms: Atoms, mesh: Mesh | None) -> Card:
    """The job's K_POINTS. A hybrid's mesh of q-points is set to suit them."""
    card = card or Card("gamma", [])
    own = _mesh_in(card)
    if mesh is not None:
        counts, shifts = np.array(mesh), np.zeros(3, dtype=int)
    elif own is not None:
        counts, shifts = np.where(atoms.pbc, own[:3], 1), np.where(atoms.pbc, own[3:], 0)
    elif card.option == "crystal":
        return card
    else:
        what = (
            "are in units of its own cell's alat" if card.option in ("", "tpiba") else "are a path"
        )
        raise ValueError(
            f"the template's K_POINTS {card.option or 'tpiba'} {what}, and do not sample another "
            "cell. Use K_POINTS automatic, or --kspacing"
        )
    for axis, count in enumerate(counts.tolist()):
        if stated := settings.number("system", f"nqx{axis + 1}"):
            # It must divide the mesh of k-points. It stays at least the template's share of that.
            share = min(stated / own[axis], 1) if own is not None else 1
            divisors = [n for n in range(1, count + 1) if count % n == 0]
            least = next(n for n in divisors if n >= share * count - 1e-9)
            settings.set("system", f"nqx{axis + 1}", least)
    if card.option == "gamma" and counts.max() == 1:
        return card
    return Card("automatic", [" ".join(map(str, [*counts, *shifts]))])


def _mesh_in(card: Card) -> list[int] | None:
    """Three counts and three shifts, or ``None`` for a list of points other than Gamma."""
    words = " ".join(card.rows).replace(",", " ").split()
    if card.option == "automatic":
        if len(words) < 6 or not all(map(str.isdigit, words[:6])) or "0" in words[:3]:
            raise ValueError(
                "the template's K_POINTS automatic needs three counts and three shifts"
            )
        return list(map(int, words[:6]))
    is_one_point = words[:1] == ["1"] and len(words) >= 4
    is_origin = is_one_point and not any(fortran_number(word, "a k-point") for word in words[1:4])
    return [1, 1, 1, 0, 0, 0] if card.option == "gamma" or is_origin else None


def _clear_of_the_sawtooth(settings: Namelists, atoms: Atoms, path: Path) -> np.ndarray:
    """The potential of ``tefield`` falls back steeply, which it must do in the vacuum."""
    axis = int(settings.number("system", "edir")) - 1
    if axis not in range(3):
        raise ValueError("the template has tefield, so its edir must be 1, 2 or 3")
    if vacuum_widths(atoms)[axis] >= MIN_VACUUM:
        start = settings.number("system", "emaxpos", 0.5)
        width = settings.number("system", "eopreg", 0.1)
        return _with_vacuum_at(atoms, axis, start + width / 2)
    if settings.number("system", "eamp", 0.001):
        raise ValueError("the template's tefield needs vacuum along edir, and the frame has none")
    caution(path, "the dipole correction is left out for frames without vacuum along edir")
    settings.remove("control", "tefield", "dipfield")
    return atoms.positions


def _with_vacuum_at(atoms: Atoms, axis: int, place: float) -> np.ndarray:
    """The positions, shifted unless ``place`` is in the middle half of the vacuum already."""
    fractions = atoms.get_scaled_positions(wrap=False)
    middles, widths = widest_gaps(fractions)
    shift = (place - middles[axis] + 0.5) % 1 - 0.5
    shift = shift if abs(shift) > widths[axis] / 4 else 0.0
    # The atoms end up just below the place.
    whole_cells = np.ceil(fractions[:, axis].mean() + shift - place)
    return atoms.positions + (shift - whole_cells) * atoms.cell[axis]
