"""VASP's vasprun.xml, one step at a time. It is often no valid XML, so its parts are searched."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixScaled

from torchdpp.structures.formats.dft import STILL_RUNNING, OutputKind, RunReport, Status
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import STREAM_ERRORS, sections, table_of
from torchdpp.structures.formats.units import KILOBAR
from torchdpp.structures.formats.vasp.input import Tags
from torchdpp.structures.formats.vasp.settings import Species, VaspRun

STEP_START, STEP_END = "<calculation>", "</calculation>"
CUT_SYMBOLS = {"r": "Zr", "X": "Xe"}  # as VASP writes them from some POTCARs
_SETTING = re.compile(r'<[iv] [^>]*?name="(\w+)"[^>]*>([^<]*)<')
_VECTOR = re.compile(r"<v[^>]*>([^<]*)</v>")
_ITERATION = re.compile(r"(?s)<scstep>.*?</scstep>")


def read_vasprun(source: Source) -> Iterator[Entry]:
    parts = sections(source.path, STEP_START)
    _, text = next(parts)
    start = _inside(text, "structure", "initialpos")
    if not start:
        raise ValueError("the file is cut short before its first step")
    run, steps = _run_of(text), 0
    initial = _structure(_elements_of(text), start)
    initial.set_constraint(_constraints(start))
    if is_learned := run.tags.is_on("ML_LMLFF"):
        source.note("steps that have only machine-learned forces (ML_LMLFF) are not read")
    for line, text in parts:
        if is_learned and STEP_END in text and "<scstep>" not in text:
            continue
        steps += 1
        yield Entry(partial(_frame, run, initial, text, source), line)
    if "</modeling>" not in text and (STEP_END in text or steps == 0):
        raise ValueError("the file is cut short")
    if steps == 0 and is_learned:
        raise FileError("it has no step of DFT, only ML_LMLFF's. Its structures are in XDATCAR")
    if steps == 0 and run.refusal:
        yield Entry(partial(run.labelled, initial, {}, False, source))


def _inside(text: str, tag: str, name: str | None = None) -> str:
    """The content of the first such element, which is empty if it is absent or has no end."""
    start = re.search(rf"<{tag} *>" if name is None else rf'<{tag} name="{name}" *>', text)
    end = text.find(f"</{tag}>", start.end()) if start else -1
    return text[start.end() : end] if start and end >= 0 else ""


def _rows(text: str, name: str) -> list[str]:
    return _VECTOR.findall(_inside(text, "varray", name))


def _table(text: str, name: str, count: int, what: str) -> np.ndarray:
    # A wide negative number leaves no space before it.
    rows = [re.sub(r"(?<=\d)-", " -", row) for row in _rows(text, name)]
    if len(rows) > count:
        raise ValueError(f"there are {len(rows)} {what}, not {count}")
    return table_of(rows, count, 3, what)


def _records(header: str, name: str) -> list[list[str]]:
    records = _inside(header, "array", name).split("<rc>")[1:]
    return [[cell.strip() for cell in re.findall(r"<c>([^<]*)</c>", record)] for record in records]


def _element(symbol: str) -> str:
    return element_of(CUT_SYMBOLS.get(symbol, symbol), {})


def _elements_of(header: str) -> list[str]:
    return [_element(record[0]) for record in _records(header, "atoms")]


def _run_of(header: str) -> VaspRun:
    incar = Tags((tag.upper(), value) for tag, value in _SETTING.findall(_inside(header, "incar")))
    # The first NELM is that of the ground state. Response functions have one of their own.
    taken = _SETTING.findall(_inside(header, "parameters"))[::-1]
    tags = Tags(incar | {tag.upper(): value for tag, value in taken if tag != "XC"})
    if "ENMAX" in tags:
        tags["ENCUT"] = tags["ENMAX"]
    if "LHFCALC" in tags:  # Among the parameters, METAGGA is at most a switch.
        tags["METAGGA"] = incar.get("METAGGA", tags.get("METAGGA", "NONE"))
    species = []
    with suppress(ValueError):  # The steps can be read without them.
        species = [
            Species(_element(symbol), int(count), title, float(valence))
            for count, symbol, _, valence, title in _records(header, "atomtypes")
        ]
    generation = re.search(r'<generation param="(\w+)', _inside(header, "kpoints"))
    return VaspRun(tags, species, generation is not None and generation[1] == "listgenerated")


def _structure(elements: list[str], text: str) -> Atoms:
    cell = _table(text, "basis", 3, "lattice vectors")
    positions = _table(text, "positions", len(elements), "positions") @ cell
    return Atoms(elements, positions, cell=cell, pbc=True)


def _constraints(structure: str) -> list[FixAtoms | FixScaled]:
    """Those of selective dynamics."""
    masks = [[flag == "F" for flag in row.split()] for row in _rows(structure, "selective")]
    partly = [FixScaled(at, mask) for at, mask in enumerate(masks) if any(mask) and not all(mask)]
    fixed = [at for at, mask in enumerate(masks) if all(mask)]
    return [*partly, FixAtoms(fixed)] if fixed else [*partly]


def _frame(run: VaspRun, initial: Atoms, text: str, source: Source) -> Atoms:
    step, end, _ = text.partition(STEP_END)
    # Iterations after the structure are those of a response, as with LEPSILON or IBRION = 8.
    ground_state, has_structure, rest = step.partition("<structure")
    if run.refusal and not has_structure:
        return run.labelled(initial.copy(), {}, False, source)
    if not end:
        raise ValueError("the file is cut short within this step")
    iterations = _ITERATION.findall(ground_state)
    if not has_structure or not iterations:
        raise ValueError("the step has no electronic iterations or no structure, and so no label")
    atoms = _structure(initial.get_chemical_symbols(), rest)
    atoms.set_constraint([constraint.copy() for constraint in initial.constraints])
    results = {} if run.refusal else _results(run, atoms, iterations[-1], _ITERATION.sub("", rest))
    return run.labelled(atoms, results, not run.has_run_out(len(iterations)), source)


def _results(run: VaspRun, atoms: Atoms, last_iteration: str, text: str) -> dict:
    stated, last = (
        Tags((name.upper(), value) for name, value in _SETTING.findall(part))
        for part in (_inside(text, "energy"), last_iteration)
    )
    results: dict = _energies(run, stated, last, atoms.cell.volume) if stated else {}
    if _rows(text, "forces"):
        results["forces"] = _table(text, "forces", len(atoms), "forces")
    with suppress(ValueError):  # A stress that is absent or has overflowed costs only itself.
        kilobars = _table(text, "stress", 3, "stresses").ravel()
        results["stress"] = -KILOBAR * kilobars[[0, 4, 8, 5, 2, 1]]
    dipole = Tags(DIPOLE=dict(_SETTING.findall(_inside(text, "dipole"))).get("dipole", ""))
    if moment := dipole.numbers("DIPOLE") or last.numbers("DIPOLE"):
        results["dipole"] = np.array(moment)
    return results | _responses(text, len(atoms))


def _energies(run: VaspRun, of_step: Tags, of_iteration: Tags, volume: float) -> dict[str, float]:
    if not of_step.numbers("E_FR_ENERGY"):
        raise ValueError("the step's energy has overflowed, or is no number")
    last_free = of_iteration.number("E_FR_ENERGY", np.nan)
    free = run.ground_state_energy(of_step.number("E_FR_ENERGY"), last_free, volume)
    # VASP 5 mixes up a step's other energies, but has those of an iteration right.
    smearing_term = of_iteration.number("E_0_ENERGY", np.nan) - last_free
    if np.isnan(smearing_term):
        return {"free_energy": free}
    return {"free_energy": free, "energy": free + smearing_term}


def _responses(text: str, count: int) -> dict[str, np.ndarray]:
    """They are no labels, but stay with the frame under ASE's names."""
    found = {}
    with suppress(ValueError):
        found["dielectric_tensor"] = _table(text, "dielectric_dft", 3, "dielectric constants")
    with suppress(ValueError):
        rows = _VECTOR.findall(_inside(text, "array", "born_charges"))
        found["born_effective_charges"] = table_of(rows, 3 * count, 3, "charges").reshape(-1, 3, 3)
    return found


def _report(path: Path) -> RunReport:
    run, has_ended = VaspRun(Tags(), []), False
    with suppress(ValueError, *STREAM_ERRORS):
        parts = sections(path, STEP_START)
        _, last = next(parts)
        with suppress(ValueError):  # The reader tells what is wrong with the header.
            run = _run_of(last)
        for _, text in parts:
            last = text
        has_ended = "</modeling>" in last
    return run.report(Status.DONE) if has_ended else run.report(Status.CUT_SHORT, STILL_RUNNING)


def _recognises(name: str, head: str) -> bool:
    return name.startswith("vasprun") and ".xml" in name


VASPRUN = OutputKind("VASP", "vasp-xml", _recognises, _report)
