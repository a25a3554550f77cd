"""The numbers in a CP2K log: each evaluation of the energy, with its forces, stress and cell."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from ase.geometry import cell_to_cellpar, cellpar_to_cell
from ase.stress import full_3x3_to_voigt_6_stress

from torchdpp.structures.formats.cp2k.input import (
    SHORT_RUN_TYPES,
    SINGLE_POINTS,
    Box,
    Cp2kInput,
    periodicity,
    read_cp2k_input,
)
from torchdpp.structures.formats.text import existing_form_of, sections
from torchdpp.structures.formats.units import ATOMIC, size_of_unit

LOG_MARK = r"(?m)^ (CP2K|DBCSR)\| "
TRAJECTORY_NAME = re.compile(r"(.*)-(pos|frc|vel)-(\d+.*)\.(?:ext)?xyz")
ENDED, SCF_START = "PROGRAM ENDED AT", "SCF WAVEFUNCTION OPTIMIZATION"
NUMBER = r"-?\d+\.\d+(?:E[-+]\d+)?"
THREE = rf" +({NUMBER}) *({NUMBER}) *({NUMBER})"
_RUN_START = " CP2K| version string"
_ENERGY = re.compile(
    rf" ENERGY\| Total FORCE_EVAL \( *(\w+) *\).*?[\[(](\S+)[\])]:? +({NUMBER}) *\n"
)
_SCF_VERDICT = re.compile(
    r"(SCF (?:run|loop) converged)|SCF run NOT converged|SCF loop FAILED|SCF not converged|"
    r"Leaving inner SCF loop|SCF run terminated"
)
_STEP_SUMMARY = re.compile(
    r"(?:(?:MD|OPT)\| Step number|STEP NUMBER +=|Informations at step =) +(\d+)[\s\S]*?"
    rf"(?i:(?:Potential|Total) energy ?(?:\[(\S+)\])? *=? +({NUMBER}))"
)


@dataclass
class Evaluation:
    """One energy, with what was printed of the same structure. All is in eV and Å.

    Attributes:
        scf_energy: The last total of the SCF, which lacks any term that is added after it.
        cell: ``[3, 3]``, if an optimisation printed it.
        cell_parameters: Three lengths, and three angles if they are printed, from a step of MD.
        step: The number of the step that ended with this evaluation.
        step_energy: What the trajectory gives as that step's energy.
        fault: Why its forces or its stress cannot be read.
    """

    energy: float
    is_converged: bool
    scf_energy: float | None = None
    forces: np.ndarray | None = None
    elements: list[str] = field(default_factory=list)
    stress: np.ndarray | None = None
    cell: np.ndarray | None = None
    cell_parameters: list[float] = field(default_factory=list)
    step: int | None = None
    step_energy: float | None = None
    fault: str = ""


@dataclass
class LoggedRun:
    """``head`` is the text before its first energy, and ``tail`` that from its last one on."""

    path: Path
    line: int
    head: str
    tail: str
    program: str = ""
    evaluations: list[Evaluation] = field(default_factory=list)

    def echoed(self, pattern: str) -> str:
        """The word that follows a pattern in the head, or nothing."""
        found = re.search(rf"{pattern} +(\S+)", self.head)
        return found[1] if found else ""

    @property
    def project(self) -> str:
        return self.echoed(r"GLOBAL\| Project name")

    @property
    def run_type(self) -> str:
        echoed = self.echoed(r"GLOBAL\| Run type")
        return SHORT_RUN_TYPES.get(echoed, echoed)

    @property
    def ensemble(self) -> str:
        return self.echoed(r"MD(?:_PAR)?\| Ensemble [Tt]ype")

    @property
    def stress_method(self) -> str:
        """The value of STRESS_TENSOR, if the input is at hand."""
        return self.input.force_eval.value("STRESS_TENSOR") if self.input else ""

    def wrote(self, project: str) -> bool:
        """Whether this project's trajectory can be its own. The log cuts a name at 40 letters."""
        is_cut = len(self.project) >= 40 and self.project in project
        return (is_cut or Path(self.project).name == project) and self.run_type not in SINGLE_POINTS

    @cached_property
    def input_path(self) -> Path | None:
        """The file that it names, if that is beside it."""
        name = Path(self.echoed(r"CP2K\| Input file name")).name
        return existing_form_of(self.path.parent / name) if name else None

    @cached_property
    def input(self) -> Cp2kInput | None:
        """Unless it has plainly been rewritten for another run."""
        stated = read_cp2k_input(self.input_path) if self.input_path else None
        # The log cuts a long name short.
        if stated is None or self.project not in stated.project:
            return None
        return stated if stated.run_type[:3] == self.run_type[:3] else None

    @cached_property
    def box(self) -> Box | None:
        """At the start, with the input's cell if that agrees, since it has all its digits."""
        stated, cells = self.input.box if self.input else None, _cells_in(self.head)
        if not cells:
            return None if self.input is None or self.input.root.all("EXT_RESTART") else stated
        agrees = stated is not None and abs(stated.cell - cells[-1]).max() < 1e-3
        pbc = periodicity(self.echoed(r"CELL\| Periodicity") or "XYZ")
        return Box(stated.cell if stated and agrees else cells[-1], pbc)


def runs_in(path: Path) -> Iterator[LoggedRun]:
    """CP2K appends to its log, so it may hold several. The text of the steps is not kept."""
    run, before = None, ""
    for line, text in sections(path, rf"^{re.escape(_RUN_START)}|^ ENERGY\| Total FORCE_EVAL"):
        if found := _ENERGY.match(text):
            if run is not None:
                run.program, run.tail = found[1], text
                run.evaluations.append(_evaluation(found, before, text))
        elif text.startswith(_RUN_START) or "GLOBAL| Run type" in text:
            yield from [run] if run else []
            run = LoggedRun(path, line, text, text)
        elif run is not None:  # The line of the energy is cut short, or holds no number.
            run.tail = text
        before = text
    yield from [run] if run else []


def scf_has_failed(text: str) -> bool:
    """The last word counts, since an outer loop goes on after inner loops that fail."""
    verdicts = _SCF_VERDICT.findall(text)
    return bool(verdicts) and not verdicts[-1]


def stretched(cell: np.ndarray, parameters: list[float]) -> np.ndarray:
    """The cell, strained without any rotation to these lengths, and angles if there are any.

    That is how a barostat changes it in one step, so its orientation follows from step to step.
    """
    wanted = cellpar_to_cell([*parameters, *cell_to_cellpar(cell)[len(parameters) :]])
    turned = np.linalg.solve(cell, wanted)
    squares, axes = np.linalg.eigh(turned @ turned.T)
    return cell @ (axes * np.sqrt(squares)) @ axes.T


def _evaluation(energy: re.Match[str], before: str, text: str) -> Evaluation:
    after = text.partition(SCF_START)[0]
    found = Evaluation(
        float(energy[3]) * size_of_unit("energy", energy[2]), not scf_has_failed(before)
    )
    if totals := re.findall(rf"(?m)^  Total energy: +({NUMBER})", before):
        found.scf_energy = float(totals[-1]) * ATOMIC.energy
    if summary := _STEP_SUMMARY.search(after):
        found.step = int(summary[1])
        found.step_energy = float(summary[3]) * size_of_unit("energy", summary[2] or "hartree")
    found.cell = next(reversed(_cells_in(before)), None)
    found.cell_parameters = _cell_parameters(after)
    try:
        found.forces, found.elements = _forces(after)
        found.stress = _stress(after)
    except ValueError as error:
        found.fault = str(error)
    return found


def _forces(text: str) -> tuple[np.ndarray | None, list[str]]:
    """With the atoms' elements, which only older versions print."""
    if stated := re.search(r"FORCES\| Atomic forces \[(\S+)\]", text):
        table, end, _ = text[stated.end() :].partition("FORCES| Sum")
        rows = re.findall(rf"FORCES\| +\d+(){THREE} +\S+\n", table)
    elif stated := re.search(r"ATOMIC FORCES in \[(\S+)\]", text):
        table, end, _ = text[stated.end() :].partition("SUM OF ATOMIC FORCES")
        rows = re.findall(rf"(?m)^ +\d+ +\d+ +(\S+){THREE} *\n", table)
    else:
        return None, []
    if not end or len(rows) != len(re.findall(r"(?m)^ (?:FORCES\|)? *\d+ ", table)):
        raise ValueError("the forces are cut short, or hold something that is no number")
    forces = np.array([row[1:] for row in rows], dtype=float) * size_of_unit("force", stated[1])
    return forces, [row[0] for row in rows if row[0]]


def _stress(text: str) -> np.ndarray | None:
    """CP2K prints a pressure. It has no kinetic part, unlike that in the run's .stress file."""
    stated = re.search(r"(?i)stress tensor \[(\S+)\]", text)
    if stated is None:
        return None
    rows = re.findall(rf"(?mi)^ (?:STRESS\|)? +[xyz]{THREE} *\n", text[stated.end() :])[:3]
    if len(rows) < 3:
        raise ValueError("the stress is cut short")
    unit = size_of_unit("stress", stated[1])
    return -full_3x3_to_voigt_6_stress(np.array(rows, dtype=float) * unit)


def _cells_in(text: str) -> list[np.ndarray]:
    """Vectors have three decimals, so they are corrected by the lengths and angles, with six."""
    vector = rf" CELL\| Vector [abc] \[(\w+)\]:{THREE} +\|[abc]\| = +({NUMBER}) *\n"
    cells = []
    for block in re.finditer(rf"(?:{vector}){{3}}(?: CELL\| Angle.*\n)*", text):
        rows = re.findall(vector, block[0])
        unit = size_of_unit("length", rows[0][0])
        table = np.array([row[1:] for row in rows], dtype=float) * unit
        cell, lengths = table[:, :3], table[:, 3]
        angles = re.findall(rf"\[degree\]: +({NUMBER})", block[0])
        if len(angles) == 3:
            parameters = [*lengths, *map(float, angles)]
            usual = cellpar_to_cell(parameters)
            cell = usual if abs(usual - cell).max() < 6e-4 else stretched(cell, parameters)
        cells.append(cell)
    return cells


def _cell_parameters(text: str) -> list[float]:
    lengths = re.search(rf"(?:MD(?:_INI)?\| Cell lengths |CELL LNTHS)\[(\w+)\] *=?{THREE}", text)
    angles = re.search(rf"(?:MD(?:_INI)?\| Cell angles |CELL ANGLS)\[deg\] *=?{THREE}", text)
    if lengths is None:
        return []
    unit, *sizes = lengths.groups()
    degrees = map(float, angles.groups() if angles else ())
    return [*(float(size) * size_of_unit("length", unit) for size in sizes), *degrees]
