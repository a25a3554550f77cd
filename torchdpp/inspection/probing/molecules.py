"""A free molecule or cluster: its relaxed bonds, its vibrations, and bonds that are pulled."""

import numpy as np
from ase import Atoms, units
from ase.data import covalent_radii
from ase.vibrations import VibrationsData
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchdpp.candidates.molecules import Molecules, hinges
from torchdpp.inspection.probing.bench import Bench, Relaxation
from torchdpp.inspection.probing.findings import (
    REACH,
    Curve,
    Finding,
    Measurements,
    fall_behind_barrier,
)
from torchdpp.inspection.probing.subjects import Subject
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.neighbours import find_edges

APART = 1.7  # times the sum of two covalent radii
STRETCHES = np.linspace(1, 2.2, 13)
FALL = 0.5  # eV
MOVE = 0.01  # Å
HIGHEST_FREQUENCY = 6000.0  # 1/cm. The highest of any molecule, that of H2, is 4,400.
KINDS = ("displacement", "stretch", "hot")


def relax_molecule(subject: Subject, bench: Bench, out: Measurements) -> Atoms | None:
    """The relaxed molecule, unless it falls apart."""
    atoms, molecules = subject.atoms.copy(), subject.parent.molecules
    assert molecules is not None
    steps = bench.steps(0.15, atoms, 10, 200)
    outcome = bench.relax(atoms, steps)
    if outcome.has_failed or has_split(atoms, molecules):
        ending = outcome.value if outcome.has_failed else "it falls apart"
        text = f"When the molecule is relaxed, {ending}."
        out.findings.append(Finding("relaxation", text, True, KINDS))
        return None
    if outcome is Relaxation.UNFINISHED:
        out.notes.append(f"The relaxation was stopped after {steps} steps.")
    out.record("energy", "Relaxed energy", bench.energy(atoms) / len(atoms), "eV/atom")
    lengths: dict[str, list[float]] = {}
    for bond in molecules.bonds:
        lengths.setdefault(_name(atoms, *bond), []).append(atoms.get_distance(*bond))
    for name, some in sorted(lengths.items()):
        out.record(f"bond_{name}", f"Mean length of {name} bonds", float(np.mean(some)), "Å")
    return atoms


def measure_vibrations(relaxed: Atoms, bench: Bench, out: Measurements) -> None:
    if 6 * len(relaxed) > bench.steps(0.3, relaxed, 0, 1000):
        out.notes.append("The molecule is too large for its vibrations to be computed in time.")
        return

    def forces(move: np.ndarray) -> np.ndarray:
        atoms = relaxed.copy()
        atoms.positions += move.reshape(-1, 3)
        return np.ravel(bench.get_forces(atoms))

    moves = MOVE * np.eye(3 * len(relaxed))
    hessian = np.array([forces(-move) - forces(move) for move in moves]) / (2 * MOVE)
    free = Atoms(relaxed.numbers, relaxed.positions, masses=relaxed.get_masses())
    energies = VibrationsData.from_2d(free, (hessian + hessian.T) / 2).get_energies()
    highest = energies.real.max() / units.invcm
    out.record("highest_frequency", "Highest frequency", highest, "1/cm")
    out.record("zero_point_energy", "Zero-point energy", energies.real.sum() / 2, "eV")
    if highest > HIGHEST_FREQUENCY:
        text = f"It vibrates at {highest:,.0f} /cm, which is faster than any real molecule."
        out.findings.append(Finding("the vibrations", text, True, KINDS))


def pull_bonds(
    subject: Subject, relaxed: Atoms, bench: Bench, thermal: float, out: Measurements
) -> None:
    """One of each kind that is in no ring. To break it must cost energy."""
    assert subject.parent.molecules is not None
    bonds = {_name(relaxed, *bond[:2]): bond for bond in hinges(relaxed, subject.parent.molecules)}
    for name, (first, second, side) in sorted(bonds.items()):
        vector, frames = relaxed.get_distance(first, second, vector=True), []
        for stretch in STRETCHES:
            frames.append(relaxed.copy())
            frames[-1].positions[side] += (stretch - 1) * vector
        energies = bench.energies(frames) - bench.energy(relaxed)
        out.curves[f"pull_{name}"] = Curve(STRETCHES * np.linalg.norm(vector), energies)
        if fall := fall_behind_barrier(energies, FALL, REACH * thermal, "eV"):
            text = f"When a {name} bond is pulled, {fall.text}."
            out.findings.append(
                Finding("stretched bonds", text, fall.is_within_reach, ("stretch",))
            )


def has_split(atoms: Atoms, molecules: Molecules) -> bool:
    """Whether two atoms that were bonded are in different pieces. A proton may still hop."""
    radii = covalent_radii[atoms.numbers]
    centres, neighbours, vectors = find_edges(Geometry.of([atoms]), 2 * APART * radii.max())
    is_near = np.linalg.norm(vectors, axis=1) < APART * (radii[centres] + radii[neighbours])
    links = np.ones(is_near.sum()), (centres[is_near], neighbours[is_near])
    pieces = connected_components(coo_array(links, shape=(len(atoms), len(atoms))))[1]
    return bool(np.ptp(pieces[molecules.bonds], axis=1).any())


def _name(atoms: Atoms, first: int, second: int) -> str:
    return "-".join(sorted(atoms.symbols[[first, second]]))
