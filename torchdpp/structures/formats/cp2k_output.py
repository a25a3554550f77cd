"""The log of a CP2K run. It holds a structure only where the run is a single point."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from torchdpp.structures.formats.cp2k_input import Box, periodicity, read_cp2k_input
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import sections
from torchdpp.structures.formats.units import ATOMIC, size_of_unit
from torchdpp.structures.labels import Labels, mark_unconverged

LOG_MARK = r"(?m)^ (CP2K|DBCSR)\| "
NOT_CONVERGED, ENDED = "SCF run NOT converged", "PROGRAM ENDED AT"
_NUMBER = r"-?\d+\.\d+(?:E[-+]\d+)?"
_THREE = rf" +({_NUMBER}) *({_NUMBER}) *({_NUMBER})"
ENERGY = re.compile(rf"ENERGY\| Total FORCE_EVAL .*?[\[(](\S+)[\])]:? +({_NUMBER}) *\n")


def read_cp2k_output(source: Source) -> Iterator[Entry]:
    """CP2K appends to its log, so there is a frame for each run."""
    for line, run in sections(source.path, r"^ CP2K\| version string"):
        if "GLOBAL| Run type" not in run:
            continue
        if len(ENERGY.findall(run)) > 1:
            raise FileError(
                "it is the log of a CP2K run of many steps, and lacks their positions. "
                "Name the run's PROJECT-pos-1.xyz"
            )
        yield Entry(partial(_frame, run, source.path), line)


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


def _frame(log: str, path: Path) -> Atoms:
    table = re.search(r"(?is)ATOMIC COORDINATES IN angstrom\s+Atom[^\n]*\s+(.*?)\n *\n", log)
    box = box_in(log)
    if table is None or box is None:
        if ENDED not in log:
            raise ValueError("the run is cut short before its structure")
        raise FileError("CP2K printed no positions. It does with PRINT_LEVEL MEDIUM")
    rows = [line.split() for line in table[1].splitlines()]
    atoms = Atoms(
        [element_of(row[2], {}) for row in rows],
        np.array([row[4:7] for row in rows], dtype=float),
        cell=_with_all_digits(box.cell, log, path),
        pbc=box.pbc,
    )
    for key, usual in (("Charge", 0), ("Multiplicity", 1)):
        stated = re.search(rf"DFT\| {key} +(-?\d+)", log)
        if stated and int(stated[1]) != usual:
            atoms.info[key.lower()] = int(stated[1])
    if NOT_CONVERGED in log and not ENERGY.search(log):  # Newer versions stop there.
        return mark_unconverged(atoms)
    atoms.calc = Labels(atoms, results_in(log, len(atoms)))
    return mark_unconverged(atoms) if NOT_CONVERGED in log else atoms


def _with_all_digits(cell: np.ndarray, log: str, path: Path) -> np.ndarray:
    """The input's cell, if the input lies beside the log and agrees with it."""
    name = re.search(r"CP2K\| Input file name +(\S+)", log)
    stated = read_cp2k_input(path.with_name(Path(name[1]).name)) if name else None
    if stated and stated.box and abs(stated.box.cell - cell).max() < 1e-3:
        return stated.box.cell
    return cell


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
