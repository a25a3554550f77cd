"""VASP's OUTCAR. ASE's reader fails on machine-learned steps, and does not check convergence."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.dft import STILL_RUNNING, OutputKind, RunReport, Status
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import STREAM_ERRORS, sections, table_of_fields
from torchdpp.structures.formats.units import KILOBAR
from torchdpp.structures.formats.vasp.input import Tags, tags_of_incar
from torchdpp.structures.formats.vasp.settings import Species, VaspRun, meta_gga_of

ENERGY = r"(?<!ML )FREE ENERGIE OF THE ION-ELECTRON SYSTEM"
TAIL_CHARACTERS = 2**16  # in which the end of a run is looked for
_STEP_END, _RUN_END = "LOOP+", "General timing and accounting"
_COUNTS, _LATTICE = "ions per type", "direct lattice vectors"
_LEARNED_STEP = "TOTAL-FORCE (eV/Angst) (ML)"
_RUN_START = re.compile(r"(?m)^ vasp\.\d")
_ITERATION = re.compile(r"Iteration *[\d*]+\( *(\d+|\*+)\)")
_POSITIONS = re.compile(r"POSITION +TOTAL-FORCE(?!.*\(ML\)).*\n.*\n")
_USERS_TEXT = re.compile(r"(?m)^ *(?:\||SYSTEM *=|POSCAR *[=:]|KPOINTS *:|k-points in ).*")
_ECHO = re.compile(r"(?m)(?:^|;|each species|is set to) *([A-Z][A-Z_]+) *=([^;\n]*)")
_FATAL = re.compile(
    r"I REFUSE TO CONTINUE.*?!|VERY BAD NEWS.*|ZBRENT: fatal.*|Error EDD.*|LAPACK: Routine.*"
)


def read_outcar(source: Source) -> Iterator[Entry]:
    """One frame for each step of DFT. A section begins with the energy of the step before it."""
    parts = sections(source.path, ENERGY)
    line, text = next(parts)
    run, lattice = _run_of(text), ""
    steps = unplaced = learned = 0
    has_energy_first = False
    for next_line, following in parts:
        steps, learned = steps + 1, learned + max(text.count(_LEARNED_STEP) - 1, 0)
        ending, step = _until_next_step(following), _last_run(text)
        if _COUNTS in step:  # Several runs may have been joined.
            run = _run_of(step)
            has_energy_first = not _POSITIONS.search(step) and bool(_POSITIONS.search(ending))
        if has_energy_first:  # So it is up to VASP 5.2.
            step = step.removeprefix(_until_next_step(step) if steps > 1 else "")
        # What comes before the end of the step before, such as its linear response, is not ours.
        earlier, _, step = step.rpartition(_STEP_END)
        step += ending if has_energy_first else ""
        before, *tables = _POSITIONS.split(step, maxsplit=1)
        if _LATTICE in earlier + before:
            lattice = (earlier + before).rpartition(_LATTICE)[2][:400]
        if not tables and has_energy_first and ending == following and _RUN_END not in ending:
            raise ValueError("the file is cut short within a step")
        if not tables:
            unplaced += 1
        elif not _is_in_a_field(run, text):
            yield Entry(partial(_frame, run, lattice, before, tables[0], ending, source), line)
        line, text = next_line, following
    if unplaced:
        source.note(
            f"{unplaced} of its {steps} steps have no positions, as with NWRITE = 0, and are not "
            "read. vasprun.xml has them all"
        )
    if learned := learned + text.count(_LEARNED_STEP):
        source.note(
            f"{learned} steps have only machine-learned forces (ML_LMLFF), and are not read"
        )
    if steps == 0 and (run.refusal or learned or _RUN_END in text):
        raise FileError(run.refusal or _why_no_step(text))
    rest = text.removeprefix(_until_next_step(text)) if has_energy_first else text
    has_begun = steps == 0 or _ITERATION.search(rest) or _POSITIONS.search(rest)
    if has_begun and _RUN_END not in _last_run(text):
        raise ValueError("the file is cut short within a step")


def _last_run(text: str) -> str:
    starts = [found.start() for found in _RUN_START.finditer(text)] if " vasp." in text else []
    return text[starts[-1] :] if starts else text


def _until_next_step(section: str) -> str:
    """What is printed of a step from its energy on."""
    end = re.search(rf"Iteration|LOOP\+|{_COUNTS}|\n vasp\.\d", section)
    return section[: end.start()] if end else section


def _is_in_a_field(run: VaspRun, section: str) -> bool:
    """Whether a section goes on with the step before it, in one of the fields of LCALCEPS."""
    return run.tags.is_on("LCALCEPS") and _STEP_END not in section and _COUNTS not in section


def _why_no_step(text: str) -> str:
    if _LEARNED_STEP in text:
        return "it has no step of DFT, only those of ML_LMLFF. Its structures are in XDATCAR"
    return "the run has ended without a step of DFT, as one of GW, RPA or BSE does (see its ALGO)"


def _run_of(text: str) -> VaspRun:
    """From the first section of a run."""
    header = _ITERATION.split(text, maxsplit=1)[0]
    tags = _tags_of(header if _COUNTS in header else text)
    # The method of a dispersion correction is told only once the electrons have converged.
    if dispersion := re.search(r"(?m)^ *IVDW *= *(\d+)", text):
        tags.setdefault("IVDW", dispersion[1])
    titles = re.findall(r"POTCAR: +(\S+ +\S+.*)", text)
    titles = titles or re.findall(r"TITEL *= *(\S+ +\S+.*)", text)
    counts = _counts_of(text)
    if len(titles) < len(counts):
        raise FileError("it does not name a POTCAR for each type of ion")
    valences = tags.numbers("ZVAL")
    species = [
        Species(
            element_of(title.split()[1], {}),
            count,
            title.strip() if valences else "",  # Only a whole header is trusted for it.
            valences[at] if len(valences) == len(counts) else None,
        )
        for at, (title, count) in enumerate(zip(titles, counts, strict=False))
    ]
    # A path in KPOINTS_OPT is computed after the run, which does not depend on it.
    has_path = "interpolating k-points between" in header.lower()
    return VaspRun(tags, species, has_path and not tags.is_on("LKPOINTS_OPT"))


def _counts_of(header: str) -> list[int]:
    found = re.search(rf"{_COUNTS} =([\d ]*\d)", header)
    if found is None:
        raise ValueError("the file is cut short before its first step")
    counts = [int(count) for count in found[1].split()]
    total = re.search(r"NIONS *= *(\d+)", header)
    if total and sum(counts) != int(total[1]):  # Each has four columns, which 1000 fills.
        fields = [field[::-1] for field in re.findall(".{1,4}", found[1][::-1])][::-1]
        apart = [int(field) for field in fields if field.strip().isdigit()]
        return apart if sum(apart) == int(total[1]) else counts
    return counts


def _tags_of(header: str) -> Tags:
    """The values that VASP took. From version 6 on, it also quotes the INCAR."""
    quoted = re.search(r"(?s)\n INCAR: *\n(.*?) POTCAR:", header)
    incar = tags_of_incar(quoted[1] if quoted else "")
    echo = _USERS_TEXT.sub("", header[quoted.end() :] if quoted else header)
    tags = Tags(incar)
    for tag, value in _ECHO.findall(echo):
        if tag != "XC" and (tag != "METAGGA" or meta_gga_of(Tags(METAGGA=value))):
            tags[tag] = value
    # OUTCAR rounds these, or prints them under the same name with another meaning.
    tags.update({tag: incar[tag] for tag in ("ALGO", "EFIELD") if tag in incar})
    if "Exchange correlation treatment" in header or "LDAUTYPE" in echo:
        tags["LDAU"] = "T" if "LDAUTYPE" in echo else tags.get("LDAU", "F")
    if incar:
        for tag, off in (("METAGGA", "NONE"), ("LUSE_VDW", "F"), ("LSOL", "F")):
            tags.setdefault(tag, off)
        if not incar.is_on("LVDW"):
            tags.setdefault("IVDW", "0")
    return tags


def _frame(
    run: VaspRun, lattice: str, before: str, table: str, ending: str, source: Source
) -> Atoms:
    """``before`` is the step's text up to its ``table`` of positions and forces."""
    counts = [kind.ions for kind in run.species]
    # A last line without its end may have lost some digits.
    rows = _numbers(table.rpartition("\n")[0], sum(counts), 6, 6, "positions and forces")
    cell = _numbers(lattice.partition("\n")[2], 3, 3, 9, "lattice vectors")
    symbols = np.repeat([kind.element for kind in run.species], counts).tolist()
    atoms = Atoms(symbols, rows[:, :3], cell=cell, pbc=True)
    free = re.search(r"free  energy   TOTEN\s*=\s*(-?\d+\.\d+) eV", ending[:1000])
    if free is None:
        raise ValueError("the step's energy is cut short, or is no number")
    results = {"free_energy": float(free[1]), "forces": rows[:, 3:]}
    if cold := re.search(r"(?<!ML )energy\(sigma->0\)\s*=\s*(-?\d+\.\d+)\s", ending[:1000]):
        results["energy"] = float(cold[1])
    iterations = _ITERATION.findall(before)
    if run.tags.is_on("LCALCEPS") and (iterations.count("1") > 1 or _ITERATION.search(table)):
        raise ValueError("the energy is printed only after the field of LCALCEPS was applied")
    last = iterations[-1] if iterations else "0"
    has_failed = "EDIFF was not reached" in before or "hard stop encountered" in before
    is_converged = not has_failed and last.isdigit() and not run.has_run_out(int(last))
    results |= _stress_and_moments(before, len(atoms))
    return run.labelled(atoms, results, is_converged, source)


def _stress_and_moments(step: str, count: int) -> dict[str, np.ndarray | float]:
    found: dict[str, np.ndarray | float] = {}
    blocks = re.split(r"(?<!ML )FORCE on cell", step)
    if len(blocks) > 1 and (kilobars := re.search(r"in kB(.*)", blocks[-1])):
        with suppress(ValueError):  # A stress that has overflowed costs only itself.
            values = _numbers(kilobars[1], 1, 6, 5, "stresses")[0]
            found["stress"] = -KILOBAR * values[[0, 1, 2, 4, 5, 3]]
    if totals := re.findall(r"number of electron +\S+ +magnetization +(-?\d+\.\d+) *\n", step):
        found["magmom"] = float(totals[-1])
    if "magnetization (x)" in step and "magnetization (y)" not in step:
        rows = step.rpartition("magnetization (x)")[2].split("\n")[4 : 4 + count]
        found["magmoms"] = np.array([float(row.split()[-1]) for row in rows])
    return found


def _numbers(text: str, rows: int, columns: int, decimals: int, what: str) -> np.ndarray:
    """Numbers that touch are told apart by their count of ``decimals``."""
    number = rf"-?\d+\.(?:\d{{{decimals}}}(?=\d+\.)|\d+)"
    return table_of_fields(text.split("\n", rows), rows, columns, what, number)


def _report(path: Path) -> RunReport:
    run, tail, has_energy = VaspRun(Tags(), []), "", False
    try:
        for _, section in sections(path, ENERGY):
            text = _last_run(section)
            has_energy = bool(re.match(ENERGY, text))
            tail = ((tail if has_energy else "") + text)[-TAIL_CHARACTERS:]
            if _COUNTS in text:
                run = VaspRun(Tags(), [])
                with suppress(ValueError):  # The reader tells what is wrong with the header.
                    run = _run_of(text)
    except (ValueError, *STREAM_ERRORS):
        tail, has_energy = "", False
    is_trimmed = "NSW" not in run.tags and has_energy
    if is_trimmed or _RUN_END in tail:
        return run.report(Status.DONE)
    if error := _FATAL.search(tail):
        return run.report(Status.FAILED, error[0])
    return run.report(Status.CUT_SHORT, STILL_RUNNING)


OUTCAR = OutputKind("VASP", "vasp-out", lambda name, _: name.startswith("OUTCAR"), _report)
