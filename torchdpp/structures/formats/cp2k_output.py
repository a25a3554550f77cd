"""The log of a CP2K run. It holds a structure only where the run is a single point."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from torchdpp.structures.formats.cp2k_input import (
    Box,
    periodicity,
    read_cp2k_input,
    structure_in_input,
)
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import sections
from torchdpp.structures.formats.units import ATOMIC, size_of_unit
from torchdpp.structures.labels import Labels, mark_unconverged

LOG_MARK = r"(?m)^ (CP2K|DBCSR)\| "
RUN_START = r"^ CP2K\| version string"
NOT_CONVERGED, ENDED = "SCF run NOT converged", "PROGRAM ENDED AT"
_NUMBER = r"-?\d+\.\d+(?:E[-+]\d+)?"
_THREE = rf" +({_NUMBER}) *({_NUMBER}) *({_NUMBER})"
ENERGY = re.compile(rf"ENERGY\| Total FORCE_EVAL .*?[\[(](\S+)[\])]:? +({_NUMBER}) *\n")


def read_cp2k_output(source: Source) -> Iterator[Entry]:
    """CP2K appends to its log, so there is a frame for each run."""
    for line, run in sections(source.path, RUN_START):
        if "GLOBAL| Run type" not in run:
            continue
        if len(ENERGY.findall(run)) > 1:
            raise FileError(
                "it is the log of a CP2K run of many steps, and lacks their positions. "
                "Name the run's PROJECT-pos-1.xyz"
            )
        yield Entry(partial(_frame, run, source), line)


def results_in(log: str, atoms: int) -> dict[str, float | np.ndarray]:
    """The energy, and the forces and stress if they were printed, in eV and Å."""
    energies = list(ENERGY.finditer(log))
    if not energies:
        raise ValueError("the run is cut short before its energy")
    unit, energy = energies[-1].groups()
    results: dict[str, float | np.ndarray] = {
        "energy": float(energy) * size_of_unit("energy", unit)
    }
    after = log[energies[-1].end() :]
    if "ATOMIC FORCES in" in after or "FORCES| Atomic forces" in after:
        results["forces"] = _forces(after, atoms)
    stated = re.search(r"(?i)stress tensor \[(\w+)\]", after)
    if stated:
        rows = re.findall(rf"(?mi)^ (?:STRESS\|)? +[xyz]{_THREE} *$", after[stated.end() :])[:3]
        if len(rows) < 3:
            raise ValueError("the stress is cut short")
        pressure = np.array(rows, dtype=float) * size_of_unit("stress", stated[1])
        results["stress"] = -full_3x3_to_voigt_6_stress(pressure)
    if ENDED not in after and "forces" not in results and "ENERGY_FORCE" in log:
        raise ValueError("the run is cut short before its forces")
    return results


def box_in(log: str) -> Box | None:
    """To the three decimals that are printed."""
    vectors = re.findall(rf"(?m)^ CELL\| Vector [abc] \[angstrom\]:{_THREE}", log)[:3]
    periodic = re.search(r"(?m)^ CELL\| Periodicity +(\w+)", log)
    if len(vectors) < 3:
        return None
    return Box(np.array(vectors, dtype=float), periodicity(periodic[1] if periodic else "XYZ"))


def unconverged_energies(path: Path) -> list[float]:
    """In Hartree, of the steps whose electrons did not converge."""
    failures = list(sections(path, NOT_CONVERGED))[1:]
    return [float(found[2]) for _, text in failures if (found := ENERGY.search(text))]


def last_scf_has_failed(path: Path) -> bool:
    """For a log that a running CP2K is still writing."""
    *_, (_, last) = sections(path, "SCF WAVEFUNCTION OPTIMIZATION")
    return NOT_CONVERGED in last


def _frame(log: str, source: Source) -> Atoms:
    atoms = _printed_structure(log, source.path) or _structure_of_input(log, source)
    for key, usual in (("Charge", 0), ("Multiplicity", 1)):
        stated = re.search(rf"DFT\| {key} +(-?\d+)", log)
        if stated and int(stated[1]) != usual:
            atoms.info[key.lower()] = int(stated[1])
    if NOT_CONVERGED in log and not ENERGY.search(log):  # Newer versions stop there.
        return mark_unconverged(atoms)
    atoms.calc = Labels(atoms, results_in(log, len(atoms)))
    return mark_unconverged(atoms) if NOT_CONVERGED in log else atoms


def _printed_structure(log: str, path: Path) -> Atoms | None:
    table = re.search(r"(?is)ATOMIC COORDINATES IN angstrom\s+Atom[^\n]*\s+(.*?)\n *\n", log)
    box = box_in(log)
    if table is None or box is None:
        return None
    rows = [line.split() for line in table[1].splitlines()]
    # The input's cell has all its digits.
    stated = read_cp2k_input(_input_of(log, path))
    if stated and stated.box and abs(stated.box.cell - box.cell).max() < 1e-3:
        box = box._replace(cell=stated.box.cell)
    return Atoms(
        [element_of(row[2], {}) for row in rows],
        np.array([row[4:7] for row in rows], dtype=float),
        cell=box.cell,
        pbc=box.pbc,
    )


def _structure_of_input(log: str, source: Source) -> Atoms:
    """At PRINT_LEVEL LOW, the log shows no more of the structure than its elements."""
    if ENDED not in log and NOT_CONVERGED not in log:
        raise ValueError("the run has stopped or is cut short before its results")
    problem = "CP2K printed no positions, which it does with PRINT_LEVEL MEDIUM"
    if len(list(sections(source.path, RUN_START))) > 2:
        raise FileError(f"{problem}. Its input cannot give them for several runs")
    try:
        atoms = structure_in_input(_input_of(log, source.path))
    except ValueError:
        raise FileError(f"{problem}, and no input beside it has them") from None
    names = re.findall(rf"(?m)^ +\d+ +\d+ +([A-Z]\w*){_THREE} *$", log.partition("FORCES in")[2])
    if names and [element_of(row[0], {}) for row in names] != list(atoms.symbols):
        raise FileError(f"{problem}, and the input beside it has other atoms")
    source.note("CP2K printed no positions, so they are taken from its input as that is now")
    return atoms


def _input_of(log: str, path: Path) -> Path:
    """It need not exist."""
    name = re.search(r"CP2K\| Input file name +(\S+)", log)
    return path.parent / (Path(name[1]).name if name else "")


def _forces(text: str, atoms: int) -> np.ndarray:
    stated = re.search(r"FORCES\| Atomic forces \[(\S+)\]", text)
    if stated:
        rows, unit = re.findall(rf"FORCES\| +\d+{_THREE} +\S+\n", text), stated[1]
        scale = size_of_unit("force", unit)
    else:
        table = text.partition("ATOMIC FORCES in")[2]
        rows, scale = re.findall(rf"(?m)^ +\d+ +\d+ +\S+{_THREE} *\n", table), ATOMIC.force
    if len(rows) < atoms:
        raise ValueError("the forces are cut short")
    return np.array(rows[:atoms], dtype=float) * scale
