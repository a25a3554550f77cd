"""The text output of Quantum ESPRESSO's pw.x.

A file holds one or more runs, and a run one step for each structure. A step's label is the energy
whose gradient its forces are: the last that is marked with "!", which is the free energy.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import create_units

from torchdpp.structures.formats.dft import (
    STILL_RUNNING,
    UNCONVERGED,
    OutputKind,
    RunReport,
    Status,
)
from torchdpp.structures.formats.espresso.settings import (
    NUMBER,
    SITE,
    WITHOUT_LABELS,
    element_of_species,
    reason_for_no_labels,
    settings_in,
    species_in,
    stated,
)
from torchdpp.structures.formats.source import Entry, Source
from torchdpp.structures.formats.text import STREAM_ERRORS, sections, table_of_fields
from torchdpp.structures.labels import Labels, mark_unconverged

# ASE's reader of pw.x has these, so labels from it and from here can be mixed.
_UNITS = create_units("2006")
RYDBERG, BOHR = _UNITS["Ry"], _UNITS["Bohr"]
OPEN_EXCHANGE_LOOP = "the loop over exact exchange did not converge"
NO_ENERGY = "pw.x stopped before its first energy, or was not asked for one"
STRETCHED_BASIS = (
    "while the cell changes, pw.x keeps the plane waves of the first cell, so those steps are "
    "in effect at another cutoff. For labels that agree, run them again as single points"
)
HYBRID_STRESS = (
    "a hybrid's stress is the derivative of its energy only on a dense mesh of q-points, and may "
    "be out by several GPa on a coarse one"
)
_NEW_GEOMETRY = re.compile(r"(?m)^(?= +bravais-lattice index|CELL_PARAMETERS|ATOMIC_POSITIONS)")
_ENERGY = re.compile(r"(?m)^(!!?) +total energy *= *(\S+) Ry")
_ITERATION = re.compile(r"(?m)^ +iteration #")
_THRESHOLD = re.compile(rf"(?m)^ *(?:scf )?convergence threshold *= *({NUMBER})")
_NOT_CONVERGED = "convergence NOT achieved"
_FORCES = "Forces acting on atoms"


@dataclass(frozen=True)
class Geometry:
    """The text that states a structure: the run's summary, and the cards printed since then."""

    summary: str
    cell_card: str = ""
    positions_card: str = ""

    def atoms(self, elements: dict[str, str]) -> Atoms:
        """``elements`` are by the label of the species."""
        count = int(stated(r"number of atoms/cell *= *(\d+)", self.summary) or 0)
        alat = stated(rf"celldm\(1\)= *({NUMBER})", self.summary)
        if not count or alat is None:
            raise ValueError("its summary of the structure is missing or cut short")
        scale = BOHR * float(stated(rf"\A.*alat *= *({NUMBER})", self.cell_card) or alat)
        if self.cell_card:
            title, *rows = self.cell_card.splitlines()[:4]
            cell = _table(rows, 3, "cell") * _length_unit(title, scale)
        else:
            cell = _table(re.findall(r" a\(\d\) = \((.*)\)", self.summary), 3, "cell") * scale
        if self.positions_card:
            title, *rows = self.positions_card.splitlines()[: count + 1]
            sites = [row.strip().partition(" ")[::2] for row in rows]
        else:
            title, sites = "alat", SITE.findall(self.summary)[:count]
        positions = _table([numbers for _, numbers in sites], count, "positions")
        axes = cell if "crystal" in title else _length_unit(title, scale) * np.eye(3)
        symbols = [elements.get(label) or element_of_species(label) for label, _ in sites]
        return Atoms(symbols, positions @ axes, cell=cell, pbc=True)


@dataclass(frozen=True)
class Step:
    """``text`` runs from one structure to the next. ``threshold`` is ``conv_thr``, in Ry."""

    geometry: Geometry
    text: str
    line: int
    threshold: float
    is_hybrid: bool

    @cached_property
    def energy(self) -> re.Match[str] | None:
        """``None`` if the iterations did not end. With ``iprint``, each may be marked with "!"."""
        iterations = [match.end() for match in _ITERATION.finditer(self.text)]
        start = self.text.find("End of self-consistent", iterations[-1]) if iterations else 0
        energies = list(_ENERGY.finditer(self.text, start)) if start >= 0 else []
        return energies[-1] if energies else None

    @property
    def is_whole(self) -> bool:
        """Whether a run that was killed had got to the end of this step."""
        if self.energy is None or self._is_exchange_open:
            return _NOT_CONVERGED in self.text
        after = self.text[self.energy.end() :]
        _, has_stress, stress = after.partition("total   stress")
        are_forces_cut = _FORCES in after and "Total force" not in after
        return not are_forces_cut and not (has_stress and stress.count("\n") < 4)

    @property
    def lack_of_convergence(self) -> str | None:
        """With ``scf_must_converge`` off, pw.x claims convergence that it lacks."""
        if self.energy is None:
            return UNCONVERGED
        if self._is_exchange_open:
            return OPEN_EXCHANGE_LOOP
        accuracies = re.findall(r"estimated scf accuracy *< *(\S+)", self.text)
        if not accuracies:
            return None
        # The threshold is printed to two digits, and the accuracy to eight decimals.
        is_number = re.fullmatch(NUMBER, accuracies[-1])
        is_met = is_number and float(accuracies[-1]) <= 1.05 * self.threshold + 5e-9
        return None if is_met and _NOT_CONVERGED not in self.text else UNCONVERGED

    def frame(self, elements: dict[str, str]) -> Atoms:
        atoms = self.geometry.atoms(elements)
        if self.energy is not None:
            atoms.calc = Labels(atoms, self._results(self.energy, len(atoms)))
        return mark_unconverged(atoms) if self.lack_of_convergence else atoms

    @property
    def _is_exchange_open(self) -> bool:
        """Each round of a hybrid has an energy of its own, and the first is not even a hybrid's."""
        is_marked_last = self.energy is not None and self.energy[1] == "!!"
        return self.is_hybrid and not (is_marked_last or "EXX self-consistency reach" in self.text)

    def _results(self, energy: re.Match[str], count: int) -> dict[str, float | np.ndarray]:
        if not re.fullmatch(NUMBER, energy[2]):
            raise ValueError(f"its total energy is {energy[2]}, which is not a number")
        results: dict[str, float | np.ndarray] = {}
        results["energy"] = results["free_energy"] = float(energy[2]) * RYDBERG
        before, after = self.text[: energy.start()], self.text[energy.end() :]
        if _FORCES in after:
            # The whole forces come first, even on fixed atoms. Their parts may follow.
            table = re.split(r"Total force|contrib|correction term", after.partition(_FORCES)[2])[0]
            numbered = re.findall(r"(?m)^ +atom *(\S+) type.* force =(.*)", table)
            if len({number for number, _ in numbered[:9999]}) < len(numbered[:9999]):
                raise ValueError("several copies of pw.x wrote to it at once. Use its own mpirun")
            rows = [row for _, row in numbered]
            results["forces"] = _table(rows, count, "forces") * RYDBERG / BOHR
        if "total   stress" in after:
            rows = after.partition("total   stress")[2].splitlines()[1:4]
            pressure = full_3x3_to_voigt_6_stress(_table(rows, 3, "stress"))
            results["stress"] = -pressure * RYDBERG / BOHR**3
        moments = re.findall(rf"(?m)^ +atom.*charge.* magn[:=] *({NUMBER})", before)
        if len(moments) >= count:
            results["magmoms"] = np.array(moments[-count:], dtype=float)
        pattern = rf"dipole along edir\((\d)\)(?:.*\n){{1,4}}? +Dipole .* ({NUMBER}) Debye"
        if dipoles := re.findall(pattern, before):
            axis, size = dipoles[-1]
            results["dipole"] = np.eye(3)[int(axis) - 1] * float(size) * _UNITS["Debye"]
        return results


class Run:
    """One start of pw.x. ``steps`` leaves out a last one that was cut short."""

    def __init__(self, line: int, text: str) -> None:
        self.text, self.line = text, line
        self.has_ended = "JOB DONE" in text
        self.error = stated(r"(Error in routine.*\n.*)", text)
        self.refusal = reason_for_no_labels(text)
        self.was_stopped = bool(re.search("Maximum CPU time exceeded|stopped by user req", text))
        self.steps = list(self._steps())
        is_last_open = not self.has_ended or self.was_stopped
        self.is_last_cut = bool(is_last_open and self.steps and not self.steps[-1].is_whole)
        if self.is_last_cut:
            self.steps.pop()

    @property
    def is_nscf(self) -> bool:
        return self.refusal == WITHOUT_LABELS["nscf"]

    @property
    def continues_another(self) -> bool:
        """Whether it is a relaxation or MD that starts where an earlier run stopped."""
        is_restart = re.search(r"Atomic positions from file used", self.text)
        return bool(is_restart and re.search(r"\bnstep +=", self.text))

    def entries(self) -> Iterator[Entry]:
        for step in self.steps:
            yield Entry(partial(self._frame, step), step.line)

    def _frame(self, step: Step) -> Atoms:
        return step.geometry.atoms(self._elements) if self.refusal else step.frame(self._elements)

    @cached_property
    def _elements(self) -> dict[str, str]:
        return {label: kind.element for label, kind in species_in(self.text).items()}

    def _steps(self) -> Iterator[Step]:
        is_hybrid = bool(re.search(r"EXX-fraction|EXX: now go back", self.text))
        geometry, threshold, line = Geometry(""), float("inf"), self.line
        for text in _NEW_GEOMETRY.split(self.text):
            if text.startswith("CELL_PARAMETERS"):
                geometry = Geometry(geometry.summary, text, geometry.positions_card)
            elif text.startswith("ATOMIC_POSITIONS"):
                geometry = Geometry(geometry.summary, geometry.cell_card, text)
            elif "number of atoms/cell" in text:
                geometry = Geometry(text)
            threshold = float([threshold, *_THRESHOLD.findall(text)][-1])
            has_begun = _ENERGY.search(text) or _ITERATION.search(text) or _NOT_CONVERGED in text
            if has_begun or "End of band structure calculation" in text:
                yield Step(geometry, text, line, threshold, is_hybrid)
            line += text.count("\n")


def read_espresso_output(source: Source) -> Iterator[Entry]:
    run = None
    for later in _runs(source.path):
        if run is not None and (run.is_last_cut or not run.steps):
            source.note("an earlier run in it stopped within a step, which is left out")
        run = later
        _note_limits(run, source)
        yield from run.entries()
    if run is None:
        raise ValueError("it holds no run of pw.x")
    if run.steps and _NOT_CONVERGED in run.steps[-1].text:
        return
    if run.error and not run.has_ended:
        raise ValueError(f"pw.x stopped with this: {run.error}")
    if run.has_ended and not run.steps:
        raise ValueError(NO_ENERGY)
    if not run.has_ended and (run.is_last_cut or not run.steps):
        raise ValueError("the file is cut short within a step")


def _runs(path: Path) -> Iterator[Run]:
    """Without those of other programs, or the bands that follow a self-consistent run."""
    is_first = True
    for line, text in sections(path, r"Program [A-Z][\w-]* +v\."):
        # A file whose first lines were cut off has no name of a program.
        if text.startswith("Program PWSCF") or (line == 1 and _ENERGY.search(text)):
            run = Run(line, text)
            if is_first or not run.is_nscf:
                yield run
            is_first = False


def _note_limits(run: Run, source: Source) -> None:
    if run.refusal:
        source.note_no_labels(run.refusal)
        return
    if "Total+Makov-Payne energy" in run.text:
        source.note(
            "the Makov-Payne correction is left out of the energy, since the forces lack it. "
            "assume_isolated = 'mt' corrects both"
        )
    if any(step.geometry.cell_card for step in run.steps):
        source.note(STRETCHED_BASIS)
    if any(step.is_hybrid and "total   stress" in step.text for step in run.steps):
        source.note(HYBRID_STRESS)
    theory = settings_in(run.text).theory
    for name in ("electric field", "excited electrons"):
        if theory.get(name, "none") != "none":
            source.note(f"its labels hold only with the run's {name} ({theory[name]})")


def _table(rows: list[str], count: int, what: str) -> np.ndarray:
    return table_of_fields(rows, count, 3, what, NUMBER)


def _length_unit(title: str, alat: float) -> float:
    """In Å, from the first line of a card."""
    return 1.0 if "angstrom" in title else BOHR if "bohr" in title else alat


def _report(path: Path) -> RunReport:
    last, first_step, count = None, 0, 0
    try:
        for last in _runs(path):
            first_step = first_step if last.continues_another else count
            count += sum(map(_can_be_read, last.entries()))
    except (ValueError, *STREAM_ERRORS):
        last = None
    if last is None:
        return RunReport(Status.CUT_SHORT, STILL_RUNNING)
    return RunReport(*_verdict(last), settings_in(last.text), first_step)


def _can_be_read(entry: Entry) -> bool:
    try:
        entry.parse()
    except ValueError:
        return False
    return True


def _verdict(run: Run) -> tuple[Status, str]:
    lack = run.steps[-1].lack_of_convergence if run.steps and not run.refusal else None
    if lack and (run.has_ended or run.error) and not run.was_stopped:
        return Status.NOT_CONVERGED, lack
    if run.error or run.refusal:
        return Status.FAILED, run.error or run.refusal or ""
    if not run.has_ended:
        return Status.CUT_SHORT, STILL_RUNNING
    if run.was_stopped:
        return Status.CUT_SHORT, "it stopped at its time limit, or on request"
    if not run.steps:
        return Status.FAILED, NO_ENERGY
    return Status.DONE, ""


def _recognises(name: str, head: str) -> bool:
    return name.endswith(".pwo") or bool(re.search(r"(?m)^ +Program PWSCF +v", head))


ESPRESSO_OUTPUT = OutputKind("Quantum ESPRESSO", "espresso-out", _recognises, _report)
