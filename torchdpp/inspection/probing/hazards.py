"""What ruins dynamics: atoms that fall together, heat, and forces that are not the slope."""

import itertools
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from torchdpp.candidates.dynamics import Conditions, run_dynamics, safe_timestep
from torchdpp.candidates.molecules import make_whole
from torchdpp.inspection.probing.bench import Bench
from torchdpp.inspection.probing.findings import REACH, Curve, Finding, Measurements
from torchdpp.inspection.probing.molecules import has_split
from torchdpp.inspection.probing.subjects import Subject, supercell
from torchdpp.numerics.seeds import Generator
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.labels import GROUP_KEY
from torchdpp.structures.neighbours import find_edges
from torchdpp.words import listed

NEAREST = 0.35  # of the sum of two covalent radii
CORE = 0.6  # likewise. No real pair attracts at less.
LABELLABLE = 0.65  # likewise. Closer than this, the cores of pseudopotentials overlap badly.
SHORTER_THAN_BONDS = 0.75  # likewise: less than the triple bonds of C and N
HOLE = 1.0  # eV below the structure as it was
FURTHEST, BOX = 7.0, 24.0  # Å, for dimers
CLOSE_PAIR = "close_pair"

ATOMS, ATOMS_OF_A_LARGE_NETWORK = 32, 16
SAMPLES = 15
SINKING = 0.3  # eV/atom below the cold structure. Heat raises the energy of a sound one.
BEFORE_FAILURE = "before_failure"


def measure_dimers(elements: Sequence[str], bench: Bench, out: Measurements) -> None:
    """Dynamics of a solid or a molecule meets no lone dimer, so all that is found is a remark."""
    pairs = list(itertools.combinations_with_replacement(elements, 2))
    points = int(np.clip(bench.work / 25 / len(pairs), 12, 40))
    holes, unbound, failures = [], [], []
    for pair in pairs:
        name, touching = "-".join(pair), sum(covalent_radii[atomic_numbers[e]] for e in pair)
        lengths = np.geomspace(NEAREST * touching, FURTHEST, points)
        energies = bench.energies(
            Atoms(pair, [(0, 0, 0), (length, 0, 0)], cell=[BOX] * 3, pbc=True) for length in lengths
        )
        if np.isnan(energies).any():
            failures.append(name)
        if np.isnan(energies).all():
            continue
        energies -= energies[np.isfinite(energies)][-1]
        out.curves[name] = Curve(lengths, energies)
        core = energies[(lengths < CORE * touching) & np.isfinite(energies)]
        if (np.diff(core) > 0.1).any():
            holes.append(name)
        elif np.nanmin(energies) > -0.001:
            unbound.append(name)
    for names, text in (
        (holes, "attracts at very short range, which matters for collisions"),
        (unbound, "is not bound, which matters for a vapour"),
        (failures, "cannot be evaluated at some distances"),
    ):
        if names:
            out.findings.append(Finding("dimers", f"A lone pair of {listed(names)} {text}.", False))


def push_together(structure: Atoms, bench: Bench, thermal: float, out: Measurements) -> None:
    """The nearest two atoms of each pair of elements must repel by more than heat can give."""
    atoms = supercell(structure, 8 if bench.is_large else 16)
    atoms.set_constraint()
    centres, neighbours, vectors = find_edges(Geometry.of([atoms]), 5.0)
    lengths, start = np.linalg.norm(vectors, axis=1), bench.energy(atoms)
    nearest: dict[tuple[str, ...], int] = {}
    for edge in lengths.round(6).argsort(kind="stable"):
        if centres[edge] < neighbours[edge]:
            pair = sorted(atoms.symbols[[centres[edge], neighbours[edge]]])
            nearest.setdefault(tuple(pair), edge)
    for (first, second), edge in nearest.items():
        moved = [centres[edge], neighbours[edge]]
        touching, path, barrier = covalent_radii[atoms.numbers[moved]].sum(), [], 0.0
        for length in np.geomspace(lengths[edge], NEAREST * touching, 15)[1:]:
            frame = atoms.copy()
            shift = vectors[edge] * (1 - length / lengths[edge]) / 2
            frame.positions[moved] += [shift, -shift]
            frame.info[GROUP_KEY] = CLOSE_PAIR
            path += [frame] if length > LABELLABLE * touching else []
            rise = bench.energies([frame])[0] - start
            barrier = np.fmax(barrier, rise)
            # A wall behind a hole does not keep atoms out of the hole.
            is_in_a_hole = rise < -HOLE and length < SHORTER_THAN_BONDS * touching
            if barrier > REACH * thermal or is_in_a_hole:
                break
        if barrier <= REACH * thermal:
            text = (
                f"Atoms of {first} and {second} can fall into each other: the barrier is only "
                f"{barrier:.2f} eV, which a long hot run crosses."
            )
            kinds = (CLOSE_PAIR, "hot", "molten")
            out.findings.append(Finding("close pairs", text, True, kinds, path[-4:]))


def run_hot(
    subject: Subject,
    start: Atoms,
    bench: Bench,
    temperature: float,
    rng: Generator,
    out: Measurements,
) -> None:
    atoms = supercell(start, ATOMS_OF_A_LARGE_NETWORK if bench.is_large else ATOMS)
    molecules = make_whole(atoms) if subject.is_molecular else None
    every = bench.steps(0.5 / SAMPLES, atoms, 4, 100)
    # Molecules that are not bound in a crystal may be a gas, which has no volume of its own.
    is_held = subject.is_molecular and not subject.is_ordered
    pressure = 0.0 if subject.is_bulk and bench.has_stress and not is_held else None
    timestep = safe_timestep(atoms)
    run = run_dynamics(
        atoms, bench, Conditions(temperature, timestep, every * SAMPLES, every, pressure), rng
    )
    frames = [atoms, *run.frames]
    times = np.minimum(np.arange(len(frames)) * every, run.steps) * timestep / 1000
    energies = (bench.energies(frames) - bench.energy(atoms)) / len(atoms)
    out.curves["hot_energy"] = Curve(times, energies)
    out.record("hot_temperature", "Temperature of the hot run", temperature, "K")
    out.record("hot_time", "Length of the hot run", times[-1], "ps")
    held = "zero pressure" if pressure is not None else "a fixed cell"
    where = "" if subject.is_free else f", with {held}"
    out.notes.append(f"The hot run has {len(atoms)} atoms and steps of {timestep:.1f} fs{where}.")
    if pressure is not None:
        swellings = np.array([frame.get_volume() / atoms.get_volume() - 1 for frame in frames])
        out.curves["hot_volume"] = Curve(times, 100 * swellings)
        if run.failure is None:
            expansion = 100 * swellings[len(frames) // 2 :].mean()
            out.record("hot_expansion", "Growth of the volume when hot", expansion, "%")
    failure, last = run.failure, len(frames) - 1
    if (sunk := np.flatnonzero(energies < -SINKING)).size and subject.is_ordered:
        failure, last = f"the energy fell {-energies[sunk[0]]:.1f} eV/atom below the cold", sunk[0]
        failure += " structure's"
    elif failure is None and molecules is not None and len(molecules) == 1:
        split = [at for at, frame in enumerate(frames) if has_split(frame, molecules)]
        failure, last = ("the molecule fell apart", split[0]) if split else (None, last)
    if failure is not None:
        shown = frames[max(last - 2, 1) : last + 1]
        for frame in shown:
            frame.info[GROUP_KEY] = BEFORE_FAILURE
        text = f"Dynamics at {temperature:,.0f} K failed within {times[last]:.2f} ps: {failure}."
        kinds = (BEFORE_FAILURE, "hot", "molten", "volume", "stretch")
        out.findings.append(Finding("the hot run", text, True, kinds, shown))


def compare_forces_with_energy(
    structure: Atoms, bench: Bench, rng: Generator, out: Measurements
) -> None:
    """The work along a short path must be the change of the energy, or dynamics heats up."""
    atoms = supercell(structure, 8)
    atoms.set_constraint()
    atoms.positions += rng.normal(0, 0.05, (len(atoms), 3))
    forces = bench.get_forces(atoms)
    if (largest := abs(forces).max()) < 0.05:
        return  # Rounding would hide the change of the energy.
    move, energies, works = 0.01 * forces / largest, [], []
    for sign in (1, -1):
        moved = atoms.copy()
        moved.positions += sign * move
        energies.append(bench.energy(moved))
        works.append(np.sum(bench.get_forces(moved) * move))
    work = (sum(works) + 4 * np.sum(forces * move)) / 3  # Simpson's rule
    if abs(energies[1] - energies[0] - work) > 0.1 * abs(work) + 1e-4:
        text = (
            f"The forces are not the slope of the energy: they do {1000 * work:.1f} meV of work "
            f"where it falls by {1000 * (energies[1] - energies[0]):.1f} meV. No frame mends that."
        )
        out.findings.append(Finding("the conservation of energy", text))
