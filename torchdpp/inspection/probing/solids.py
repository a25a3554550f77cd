"""A solid's energy against its volume, relaxed cell, elastic constants, vacancy and surface."""

import itertools
import math

import numpy as np
from ase import Atoms, units
from ase.build import surface
from ase.cell import Cell
from ase.stress import voigt_6_to_full_3x3_strain

from torchdpp.candidates.molecules import make_whole
from torchdpp.candidates.parents import SLAB_VACUUM
from torchdpp.inspection.probing.bench import Bench, Relaxation
from torchdpp.inspection.probing.findings import Curve, Finding, Measurements, fall_behind_barrier
from torchdpp.inspection.probing.subjects import Subject, supercell

SWELLINGS = 1.05 ** np.arange(-10, 11)  # from 0.61 to 1.63 times the volume
# Levels of theory differ by a few per cent in a length. These are 3.5% and 7%, as volumes.
NOTABLE_SWELLING, WRONG_SWELLING = 1.11, 1.25
FALL = 0.1  # eV/atom: more than lies between the two minima of a real crystal, such as cerium
NUCLEUS = 2.0  # kT for each atom: a barrier that ten atoms cross together in a long run
STRAIN = 0.005
SOFT = 0.02  # of the stiffest mode. Layers slide so easily that a model may get the sign wrong.
STIFFEST = 2500.0  # GPa: over twice diamond's C11
POLYMORPHS = 0.3  # eV/atom: the most that a real crystal gains by shearing into another
ORTHORHOMBIC = (11, 22, 33, 12, 13, 23, 44, 55, 66)
CONSTANTS = {
    "cubic": (11, 12, 44),
    "hexagonal": (11, 12, 13, 33, 44),
    "trigonal": (11, 12, 13, 14, 33, 44),
    "tetragonal": (11, 12, 13, 33, 44, 66),
}
LENGTHS = {"cubic": "a", "hexagonal": "ac", "trigonal": "ac", "tetragonal": "ac"}
ANGLES = {"monoclinic": ("beta",), "triclinic": ("alpha", "beta", "gamma")}

VACANCY_ATOMS, VACANCY_ATOMS_OF_A_LARGE_NETWORK = 64, 27
SLAB_THICKNESS = 12.0  # Å
# About twice those of diamond, in eV and J/m². Nothing that is known costs more than diamond.
DEAREST_VACANCY, DEAREST_SURFACE = 15.0, 15.0
UNBOUND_LAYERS = -0.05  # J/m². Without dispersion, cleaving graphite costs about nothing.


def scan_volume(subject: Subject, bench: Bench, thermal: float, out: Measurements) -> Atoms | None:
    """The structure at the minimum that it would slide into, if there is one.

    A slab is scaled within its plane, and molecules keep their size. ``thermal`` is kT in eV.
    """
    atoms, size = subject.atoms, "volume" if subject.is_bulk else "cell size"
    check = f"the energy against {size}"
    energies = bench.energies(_scaled(subject, swelling) for swelling in SWELLINGS) / len(atoms)
    at = len(SWELLINGS) // 2
    while 0 < at < len(energies) - 1 and (step := np.nanargmin(energies[at - 1 : at + 2]) - 1):
        at += int(step)
    sizes = SWELLINGS * atoms.get_volume() / len(atoms) if subject.is_bulk else SWELLINGS ** (1 / 3)
    out.curves["volume" if subject.is_bulk else "scale"] = Curve(sizes, energies - energies[at])
    stated = ""
    if subject.is_bulk:
        pressure = -bench.get_stress(atoms)[:3].mean() / units.GPa
        out.record("pressure", "Pressure of the structure as given", pressure, "GPa")
        stated = f" The pressure of the structure as given is {pressure:+.1f} GPa."

    def note(text: str, is_fault: bool, may_be_real: bool = False) -> None:
        out.findings.append(Finding(check, text, is_fault, ("volume", "strain"), [], may_be_real))

    # Molecules may be a gas, and a frame of a liquid may be under any pressure.
    is_solid = subject.is_ordered and not subject.is_molecular
    if at in (0, len(energies) - 1):
        way = "shrinks" if at == 0 else "swells"
        text = f"The energy has no minimum: it keeps falling as the cell {way}.{stated}"
        note(text, at == 0 or not subject.is_molecular)
        return None
    around = energies[at - 1 : at + 2]
    shift = np.nan_to_num((around[0] - around[2]) / (2 * np.diff(around, 2)[0] + 1e-12))
    swelling = SWELLINGS[at] * 1.05**shift
    if (factor := max(swelling, 1 / swelling)) > NOTABLE_SWELLING:
        text = (
            f"The energy is lowest when the cell's lengths change by {swelling ** (1 / 3) - 1:+.0%}"
            f", so either the potential or the structure is off.{stated}"
        )
        note(text, is_solid and subject.is_bulk and factor > WRONG_SWELLING, may_be_real=True)
    for way, side in (("squeezed", energies[at::-1]), ("stretched", energies[at:])):
        if fall := fall_behind_barrier(side, FALL, NUCLEUS * thermal, "eV/atom"):
            note(f"When the cell is {way}, {fall.text}.", fall.is_within_reach)
    return _scaled(subject, swelling)


def relax_solid(subject: Subject, start: Atoms, bench: Bench, out: Measurements) -> Atoms | None:
    """The relaxed structure, unless it falls apart. Only a crystal's cell is free."""
    atoms, with_cell = start.copy(), subject.is_bulk and subject.is_ordered
    steps = bench.steps(0.1, atoms, 10, 100)
    outcome = bench.relax(atoms, steps, 0.002 if with_cell else 0.01, with_cell)
    if outcome.has_failed:
        text = f"When the structure is relaxed, {outcome.value}."
        out.findings.append(Finding("relaxation", text, True, ("strain", "displacement", "hot")))
        return None
    if outcome is Relaxation.UNFINISHED:
        out.notes.append(f"The relaxation was stopped after {steps} steps.")
    out.record("energy", "Relaxed energy", bench.energy(atoms) / len(atoms), "eV/atom")
    if subject.is_bulk:
        out.record("volume", "Relaxed volume", atoms.get_volume() / len(atoms), "Å³/atom")
    cell = Cell(subject.to_conventional @ atoms.cell.array).cellpar()
    values = dict(zip(("a", "b", "c", *ANGLES["triclinic"]), cell, strict=True))
    lengths = LENGTHS.get(subject.system, "abc") if with_cell else ""
    if not subject.is_bulk:
        lengths = "".join(np.array(list("abc"))[subject.parent.axes])
    for key in lengths:
        out.record(key, f"Lattice constant {key}", values[key], "Å")
    for key in ANGLES.get(subject.system, ()) if with_cell else ():
        out.record(key, f"Cell angle {key}", values[key], "°")
    return atoms


def measure_elasticity(subject: Subject, relaxed: Atoms, bench: Bench, out: Measurements) -> bool:
    """Whether the crystal is stable against every strain, which is Born's criterion."""
    steps = bench.steps(0.2 / 12, relaxed, 0, 30)
    if steps < 4:
        steps = 0
        out.notes.append("The cell is large, so its atoms were not relaxed under strain.")

    def stress(strain: np.ndarray) -> np.ndarray:
        atoms = _strained(relaxed, strain)
        if steps:
            bench.relax(atoms, steps, 0.001)
        return np.array(bench.get_stress(atoms)) / units.GPa

    slopes = np.array([stress(one) - stress(-one) for one in STRAIN * np.eye(6)]) / (2 * STRAIN)
    out.elastic_constants = constants = (slopes + slopes.T) / 2
    for pair in CONSTANTS.get(subject.system, ORTHORHOMBIC):
        value = constants[pair // 10 - 1, pair % 10 - 1]
        out.record(f"c{pair}", f"Elastic constant C{pair}", value, "GPa")
    out.record("bulk_modulus", "Bulk modulus, Voigt's mean", constants[:3, :3].mean(), "GPa")
    check, kinds = "the elastic constants", ("strain", "displacement")
    if constants.max() > STIFFEST:
        text = f"An elastic constant is {constants.max():,.0f} GPa, far stiffer than diamond."
        out.findings.append(Finding(check, text, True, kinds))
    stiffnesses, modes = np.linalg.eigh(constants)
    if stiffnesses[0] > -SOFT * abs(stiffnesses[-1]):
        return True
    sheared = _strained(relaxed, 0.04 * modes[:, 0])
    outcome = bench.relax(sheared, bench.steps(0.1, sheared, 10, 60), 0.005, with_cell=True)
    gain = (bench.energy(relaxed) - bench.energy(sheared)) / len(relaxed)
    text = f"The crystal is unstable: one strain has a stiffness of {stiffnesses[0]:.0f} GPa. "
    if outcome.has_failed or gain > POLYMORPHS:
        ending = outcome.value if outcome.has_failed else f"it gains {gain:.2f} eV/atom"
        out.findings.append(Finding(check, f"{text}Along that strain, {ending}.", True, kinds))
    elif subject.is_ground_state:
        text += "The real crystal is stable."
        out.findings.append(Finding(check, text, True, kinds, may_be_real=True))
    else:
        text += (
            "That is right for a phase that needs heat, such as bcc titanium, and wrong for one "
            "that is stable when cold."
        )
        out.findings.append(Finding(check, text, False, kinds, may_be_real=True))
    return False


def _scaled(subject: Subject, swelling: float) -> Atoms:
    """Its lengths along the solid's axes grow by the cube root of ``swelling``."""
    atoms = subject.atoms.copy()
    solid = atoms.cell.array[subject.parent.axes]
    strain = (swelling ** (1 / 3) - 1) * np.linalg.pinv(solid) @ solid
    molecules, anchors = make_whole(atoms) if subject.is_molecular else None, atoms.positions
    if molecules is not None:
        anchors = molecules.centres(atoms.positions)[molecules.of_atom]
    atoms.positions += anchors @ strain
    atoms.cell = atoms.cell.array + atoms.cell.array @ strain
    return atoms


def _strained(crystal: Atoms, strain: np.ndarray) -> Atoms:
    atoms = crystal.copy()
    atoms.set_cell(atoms.cell @ voigt_6_to_full_3x3_strain(strain), scale_atoms=True)
    return atoms


def measure_vacancy(
    subject: Subject, relaxed: Atoms, is_stable: bool, bench: Bench, out: Measurements
) -> None:
    """The mean over the elements, weighted by their shares, which needs no chemical potentials.

    An unstable crystal is not relaxed, since the vacancy would only set off its change of phase.
    """
    size = VACANCY_ATOMS_OF_A_LARGE_NETWORK if bench.is_large else VACANCY_ATOMS
    perfect = supercell(relaxed, size if subject.is_bulk else size // 2)
    elements, counts = np.unique(perfect.numbers, return_counts=True)
    steps = bench.steps(0.15 / len(elements), perfect, 3, 40) if is_stable else 0
    check, kinds = "the vacancy", ("vacancy",)
    whole, cost = bench.energy(perfect), 0.0
    # In a slab the vacancy is as deep as it can be.
    depths = np.linalg.norm(perfect.positions - perfect.positions.mean(axis=0), axis=1)
    for number, count in zip(elements, counts, strict=True):
        site = int(np.where(perfect.numbers == number, depths, np.inf).argmin())
        vacant = perfect.copy()
        del vacant[site]
        if bench.relax(vacant, steps).has_failed:
            text = f"Beside a vacancy of {perfect[site].symbol}, {Relaxation.COLLAPSED.value}."
            out.findings.append(Finding(check, text, True, (*kinds, "hot")))
            return
        own, host = bench.energy(vacant), whole
        if own < whole * (1 - 1 / len(perfect)) or len(elements) > 1:
            host = min(whole, _refilled_energy(vacant, perfect[[site]], steps, bench, whole))
        cost += count / len(perfect) * (own - host * (1 - 1 / len(perfect)))
    name = "Vacancy energy" if len(elements) == 1 else "Vacancy energy, mean of the elements"
    out.record("vacancy", name, cost, "eV")
    state = "relaxed" if steps else "not relaxed"
    out.notes.append(f"The vacancy is in a cell of {len(perfect)} sites, and is {state}.")
    if cost < 0:
        text = f"A vacancy has an energy of {cost:.2f} eV, so the crystal would fill with them."
        out.findings.append(Finding(check, text, True, kinds, may_be_real=True))
    elif cost > DEAREST_VACANCY:
        text = f"A vacancy costs {cost:.0f} eV, which is far more than in any real solid."
        out.findings.append(Finding(check, text, True, kinds))


def _refilled_energy(vacant: Atoms, atom: Atoms, steps: int, bench: Bench, whole: float) -> float:
    """A vacancy may set off a distortion, such as a perovskite's tilts, that is not its own."""
    refilled = vacant + atom
    if bench.energy(refilled) > whole + 1.0:
        steps = min(steps, 3)
    return whole if bench.relax(refilled, steps).has_failed else bench.energy(refilled)


def measure_surface(
    subject: Subject, relaxed: Atoms, is_stable: bool, bench: Bench, out: Measurements
) -> None:
    """That of the plane along which the crystal cleaves: through the widest gap between layers."""
    plane, height = _widest_gap(subject.atoms)
    normal = np.array(plane) @ relaxed.cell.reciprocal()
    crystal = relaxed.copy()
    crystal.translate(-height * normal / (normal @ normal))
    layers = math.ceil(SLAB_THICKNESS * np.linalg.norm(normal))
    slab = surface(crystal, plane, layers, vacuum=SLAB_VACUUM * 0.75, periodic=True)
    slab.info, label = dict(relaxed.info), _miller_label(subject, plane)
    check, kinds = "the surface", ("surface",)
    if bench.relax(slab, bench.steps(0.05, slab, 3, 40) if is_stable else 0).has_failed:
        text = f"At the {label} surface, {Relaxation.COLLAPSED.value}."
        out.findings.append(Finding(check, text, True, kinds))
        return
    area = 2 * np.linalg.norm(np.cross(slab.cell[0], slab.cell[1]))
    excess = bench.energy(slab) - bench.energy(relaxed) * len(slab) / len(relaxed)
    cost = excess / area / (units.J / units.m**2)
    out.record("surface", f"Energy of the {label} surface", cost, "J/m²")
    if cost < UNBOUND_LAYERS:
        text = f"The {label} surface has an energy of {cost:.2f} J/m², so the crystal would split."
        out.findings.append(Finding(check, text, True, kinds))
    elif cost > DEAREST_SURFACE:
        text = f"The {label} surface costs {cost:.0f} J/m², which is far more than any real one."
        out.findings.append(Finding(check, text, True, kinds))


def _widest_gap(crystal: Atoms) -> tuple[tuple[int, ...], float]:
    """The Miller indices, and the gap's middle as a share of the distance between such planes."""
    fractions, reciprocal, cuts = crystal.get_scaled_positions(), crystal.cell.reciprocal(), []
    for plane in itertools.product((0, 1, -1, 2, -2), repeat=3):
        if math.gcd(*plane) == 1:
            heights = np.sort(fractions @ plane % 1)
            gaps = np.diff(heights, append=heights[0] + 1)
            width = gaps.max() / np.linalg.norm(np.array(plane) @ reciprocal)
            cuts.append((round(width, 3), plane, heights[gaps.argmax()] + gaps.max() / 2))
    _, plane, height = max(cuts, key=lambda cut: cut[0])
    return plane, float(height)


def _miller_label(subject: Subject, plane: tuple[int, ...]) -> str:
    """In the conventional cell."""
    indices = np.round(12 * subject.to_conventional @ plane).astype(int)
    indices //= math.gcd(*indices) * np.sign(indices[np.flatnonzero(indices)[0]])
    if subject.system == "cubic":
        indices = np.sort(abs(indices))[::-1]
    return f"({(' ' if indices.min() < 0 else '').join(map(str, indices))})"
