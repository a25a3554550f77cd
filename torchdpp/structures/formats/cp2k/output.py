"""The log of a CP2K run: how it ended, and its structure where the run is a single point."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.cp2k.input import SINGLE_POINTS, Cp2kInput, structure_in_input
from torchdpp.structures.formats.cp2k.log import (
    ENDED,
    LOG_MARK,
    SCF_START,
    TRAJECTORY_NAME,
    Evaluation,
    LoggedRun,
    runs_in,
    scf_has_failed,
)
from torchdpp.structures.formats.cp2k.settings import (
    MODELS,
    RUN_TYPES,
    settings_of_run,
    why_no_labels,
    why_not_this_box,
)
from torchdpp.structures.formats.dft import (
    STILL_RUNNING,
    UNCONVERGED,
    OutputKind,
    RunReport,
    RunSettings,
    Status,
)
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import STREAM_ERRORS, head_of, plain_name, sections
from torchdpp.structures.formats.units import size_of_unit
from torchdpp.structures.labels import Labels, mark_unconverged

NO_ENERGY = "CP2K printed no energy, as with PRINT_LEVEL SILENT. Use LOW"
MIN_NET_FORCE = 1e-4  # eV/Å, well above the rounding of the printed forces


def read_cp2k_output(source: Source) -> Iterator[Entry]:
    """CP2K appends to its log, so there is a frame for each run."""
    runs = [run for run in runs_in(source.path) if run.run_type]
    for run in runs:
        if _has_many_steps(run):
            raise FileError(
                "it is the log of a CP2K run of many steps, and lacks their positions. "
                "Name the run's PROJECT-pos-1.xyz"
            )
        yield Entry(partial(_frame, run, source, len(runs) == 1), run.line)


def last_scf_has_failed(path: Path) -> bool:
    """For a log that a running CP2K is still writing."""
    *_, (_, last) = sections(path, SCF_START)
    return scf_has_failed(last)


def record_state(atoms: Atoms, settings: RunSettings) -> None:
    """Give a frame the periodicity of its run, and any unusual charge or multiplicity."""
    if settings.periodic is not None and atoms.cell.rank == 3:
        atoms.pbc = settings.periodic
    if settings.charge:
        atoms.info["charge"] = round(settings.charge)
    if settings.multiplicity not in (None, 1):
        atoms.info["multiplicity"] = round(settings.multiplicity or 1)


def labels_of(
    found: Evaluation, atoms: Atoms, run: LoggedRun, source: Source
) -> dict[str, float | np.ndarray]:
    """The energy, and the forces and the stress unless a setting has spoiled them."""
    program = run.program or (run.input.program if run.input else "")
    if program in MODELS:
        source.note(f"its labels are from a force field (METHOD {program}), not from DFT")
    labels: dict[str, float | np.ndarray] = {"energy": found.energy}
    if found.forces is not None:
        if len(found.forces) != len(atoms):
            raise ValueError(f"there are {len(found.forces)} forces for {len(atoms)} atoms")
        if _has_fixed_atoms(found.forces, run.input):
            source.note(
                "CP2K prints zero for the forces on &FIXED_ATOMS, so the forces are left out. "
                "Label these frames with single points, without the constraint"
            )
        else:
            labels["forces"] = found.forces
    if found.stress is not None and atoms.pbc.all():
        if run.stress_method == "DIAGONAL_NUMERICAL":
            source.note(
                "STRESS_TENSOR DIAGONAL_NUMERICAL gives no shear, so the stress is left out"
            )
        else:
            labels["stress"] = found.stress
    return labels


def _has_fixed_atoms(forces: np.ndarray, stated: Cp2kInput | None) -> bool:
    """A symmetry that makes a component zero also makes the net force zero along that axis."""
    zeros = forces == 0
    if stated is not None:
        return bool(zeros.any() and stated.root.all("MOTION", "CONSTRAINT", "FIXED_ATOMS"))
    # A single zero may be chance.
    is_telling = (zeros.sum(axis=0) > 1) | zeros.all(axis=1).any()
    return bool((is_telling & (abs(forces.sum(axis=0)) > MIN_NET_FORCE)).any())


def _has_stopped_unconverged(run: LoggedRun) -> bool:
    """Newer versions stop at an SCF that fails, before they print its energy."""
    return "[ABORT]" in run.tail and "SCF run NOT converged" in run.tail


def _printed_structure(run: LoggedRun) -> Atoms | None:
    """The one at the start."""
    table = re.search(r"(?is)ATOMIC COORDINATES IN (\w+)\s+Atom[^\n]*\s+(.*?)\n *\n", run.head)
    if table is None or run.box is None:
        return None
    rows = [line.split() for line in table[2].splitlines()]
    if not all(len(row) > 6 and row[3].isdigit() for row in rows):  # A force field's has no Z.
        rows = [[*row[:3], "", *row[3:]] for row in rows]
    positions = np.array([row[4:7] for row in rows], dtype=float)
    return Atoms(
        [element_of(row[2], {}) for row in rows],
        positions * size_of_unit("length", table[1]),
        cell=run.box.cell,
        pbc=run.box.pbc,
    )


def _has_many_steps(run: LoggedRun) -> bool:
    """A single point has too, if another program such as ASE has moved its atoms."""
    if run.run_type not in RUN_TYPES or len(run.evaluations) < 2:
        return False
    # A numerical stress is found from energies without forces, which come first.
    is_numerical = "NUMERICAL" in run.stress_method or "NUMERICAL STRESS" in run.tail.upper()
    has_forces = any(found.forces is not None for found in run.evaluations[:-1])
    return run.run_type not in SINGLE_POINTS or has_forces or not is_numerical


def _frame(run: LoggedRun, source: Source, is_only_run: bool) -> Atoms:
    reason = why_no_labels(run)
    try:
        atoms = _printed_structure(run) or _structure_of_input(run, source, is_only_run)
    except FileError:
        if reason is None:
            raise
        raise FileError(reason) from None
    record_state(atoms, settings_of_run(run))
    if reason := reason or why_not_this_box(atoms, run):
        source.note_no_labels(reason)
        return atoms
    if _has_stopped_unconverged(run):
        return mark_unconverged(atoms)
    if not run.evaluations:
        raise ValueError(
            NO_ENERGY if ENDED in run.tail else "the run is cut short before its energy"
        )
    found = run.evaluations[-1]
    if found.fault:
        raise ValueError(found.fault)
    if ENDED not in run.tail and found.forces is None and run.run_type != "ENERGY":
        raise ValueError("the run is cut short before its forces")
    atoms.calc = Labels(atoms, labels_of(found, atoms, run, source))
    is_converged = all(evaluation.is_converged for evaluation in run.evaluations)
    return atoms if is_converged else mark_unconverged(atoms)


def _structure_of_input(run: LoggedRun, source: Source, is_only_run: bool) -> Atoms:
    """At PRINT_LEVEL LOW, the log shows no more of the structure than its elements."""
    if ENDED not in run.tail and not _has_stopped_unconverged(run):
        raise ValueError("the run has stopped or is cut short before its results")
    problem = "CP2K printed no positions, which it does with PRINT_LEVEL MEDIUM"
    if not is_only_run:
        raise FileError(f"{problem}. Its input cannot give them for several runs")
    try:
        if run.input is None or run.input_path is None:
            raise ValueError("there is no input")
        atoms = structure_in_input(run.input_path)
    except ValueError:
        raise FileError(f"{problem}, and no input beside it has them") from None
    names = run.evaluations[-1].elements if run.evaluations else []
    if names and [element_of(name, {}) for name in names] != list(atoms.symbols):
        raise FileError(f"{problem}, and the input beside it has other atoms")
    source.note("CP2K printed no positions, so they are taken from its input as that is now")
    return atoms


def _trajectory_of(run: LoggedRun) -> Path | None:
    for path in sorted(run.path.parent.iterdir()):
        name = TRAJECTORY_NAME.fullmatch(plain_name(path).name)
        if name and name.group(2, 3) == ("pos", "1") and run.wrote(name[1]):
            return path
    return None


def _report(path: Path) -> RunReport:
    try:
        run = next(reversed(list(runs_in(path))), None)
        if run is None and (error := _error_in(head_of(path, 2**15))):
            return RunReport(Status.FAILED, error)
        if run is None:
            return RunReport(Status.CUT_SHORT, STILL_RUNNING)
        settings, (status, reason) = settings_of_run(run), _outcome(run)
    except (ValueError, *STREAM_ERRORS) as error:
        is_cut = isinstance(error, STREAM_ERRORS) or "cut short" in str(error)
        return RunReport(Status.CUT_SHORT if is_cut else Status.FAILED, str(error))
    if run.run_type in SINGLE_POINTS:
        return RunReport(status, reason, settings, first_step=-1)
    return RunReport(status, reason, settings, frames_file=_trajectory_of(run))


def _outcome(run: LoggedRun) -> tuple[Status, str]:
    if _has_stopped_unconverged(run):
        return Status.NOT_CONVERGED, UNCONVERGED
    if error := _error_in(run.tail):
        return Status.FAILED, error
    if ENDED not in run.tail:
        return Status.CUT_SHORT, STILL_RUNNING
    atoms = _printed_structure(run)
    reason = why_no_labels(run) or (atoms and why_not_this_box(atoms, run))
    if reason:
        return Status.FAILED, reason
    if not run.evaluations:
        return (Status.FAILED, NO_ENERGY) if run.run_type in SINGLE_POINTS else (Status.DONE, "")
    if not run.evaluations[-1].is_converged:
        return Status.NOT_CONVERGED, UNCONVERGED
    return Status.DONE, ""


def _error_in(text: str) -> str | None:
    """The words in the box that CP2K prints as it stops."""
    box = re.search(r"(?s)\[ABORT\](.*?)\*{20}", text)
    return re.sub(r"(?m)^ ?\*.{9}|\*$", "", " *" + " " * 9 + box[1]) if box else None


def _is_log(name: str, head: str) -> bool:
    """A fault in the input stops CP2K before it has printed its name."""
    return bool(re.search(rf"{LOG_MARK}|\[ABORT\][\s\S]*^ +1 read_input$", head))


CP2K_LOG = OutputKind("CP2K", "cp2k-out", _is_log, _report)
