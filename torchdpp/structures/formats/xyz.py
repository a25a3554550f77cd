"""Every XYZ file. extxyz.py parses it, and this adds what CP2K, i-PI or stated units call for."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from torchdpp.structures.formats.cp2k.log import TRAJECTORY_NAME
from torchdpp.structures.formats.cp2k.trajectory import STEP, Cp2kTrajectory
from torchdpp.structures.formats.extxyz import atoms_from_text, info_of, read_extxyz
from torchdpp.structures.formats.header import parse_header
from torchdpp.structures.formats.plausibility import SAMPLE_FRAMES, check_lengths, usual_bond
from torchdpp.structures.formats.source import Entry, FileError, Source, parts_of
from torchdpp.structures.formats.text import head_or_nothing, plain_name
from torchdpp.structures.formats.units import (
    ATOMIC,
    METAL,
    Units,
    convert,
    convert_as_stated,
    foreign_unit_keys,
    may_state_units,
    quantity_of_key,
    size_of_unit,
)
from torchdpp.structures.store import Fault, Part

SHORTEST_PLAIN_BOND = 0.3  # of the sum of covalent radii
IPI_CELL = re.compile(r"CELL[({\[](abcABC|H|GENH)[)}\]]:((?:\s+[-+.\d][-+.\deE]*)+)")
_EXTENDED = re.compile(r"(?i)(properties|lattice)=")
_IPI_QUANTITY = re.compile(r"(\w+)\{([^{}]*)\}")
_IPI_POSITIONS = ("positions", "x_centroid", "xc")


def read_xyz(source: Source) -> Iterator[Part | Fault]:
    """Frames keep their text unless they need a cell, a label or other units."""
    if what := other_quantity(source.path):
        raise FileError(f"it holds {what}, not positions. Name the run's file of positions")
    cp2k, is_first = Cp2kTrajectory(source), True
    for part in read_extxyz(source.path, source.types, source.frames):
        if isinstance(part, Fault):
            yield part
            continue
        texts = list(map(str, part.records))
        comment = texts[0].split("\n", 2)[1]
        is_plain = not _EXTENDED.search(comment)
        is_as_written = not (
            may_state_units(part.keys)
            or STEP.match(comment)
            or (is_plain and (source.units or IPI_CELL.search(comment)))
            or (source.cell is not None and not part.geometry.cells.any(axis=(1, 2)).all())
        )
        if is_plain and is_first and not (STEP.match(comment) and cp2k.states_length_unit):
            _check_lengths(texts[:SAMPLE_FRAMES], source)
        is_first = False
        if is_as_written or _states_usual_units(part, source):
            yield part
            continue
        entries = (
            Entry(partial(_translated, text, source, cp2k), line)
            for text, line in zip(texts, part.lines, strict=True)
        )
        yield from parts_of(zip(part.frames, entries, strict=True), source)


def other_quantity(path: Path) -> str | None:
    """What a file in the form of XYZ holds, if its name or first lines say it is not positions."""
    comment = head_or_nothing(path, 1024).lstrip().partition("\n")[2].partition("\n")[0]
    name = TRAJECTORY_NAME.fullmatch(plain_name(path).name)
    if name and name[2] != "pos" and STEP.match(comment):
        return "forces" if name[2] == "frc" else "velocities"
    return other_quantity_of_ipi(comment) if IPI_CELL.search(comment) else None


def _check_are_positions(texts: list[str]) -> None:
    frames = [atoms for atoms in map(atoms_from_text, texts) if len(atoms) > 3]
    usual = np.median([usual_bond(atoms) for atoms in frames]) if frames else 1.0
    if usual < SHORTEST_PLAIN_BOND:
        raise FileError(
            f"its bonds are {usual:.2f} of their usual length, so it may hold forces or "
            "velocities. If it holds positions, name their unit, as in --units nm"
        )


def _check_lengths(texts: list[str], source: Source) -> None:
    """For frames that do not state their units, and are large enough to have bonds."""
    comment = texts[0].split("\n", 2)[1]
    is_ipi = IPI_CELL.search(comment) is not None
    if "{" in comment or may_state_units(comment.lower().replace("=", " ").split()):
        return
    if source.units is None and not is_ipi:
        _check_are_positions(texts)
    units = source.units or (ATOMIC if is_ipi else METAL)
    frames = (convert(atoms, units) for atoms in map(atoms_from_text, texts) if len(atoms) > 2)
    check_lengths((Entry(atoms.copy) for atoms in frames), units, source)


def _states_usual_units(part: Part, source: Source) -> bool:
    """If so, the frames can keep their text."""
    if source.cell is not None or source.units is not None or not may_state_units(part.keys):
        return False
    for text in map(str, part.records):
        comment = text.split("\n", 2)[1]
        if STEP.match(comment) or IPI_CELL.search(comment):
            return False
        if foreign_unit_keys(info_of(parse_header(comment)), source.label_keys):
            return False
    return True


def _apply_stated_units(atoms: Atoms, source: Source) -> bool:
    """Returns whether the frame's keys state any."""
    units = convert_as_stated(atoms, source.label_keys)
    if units is None:
        return False
    source.stated_units(units)
    has_forces = any(quantity_of_key(key, source.label_keys) == "force" for key in atoms.arrays)
    if has_forces and units.is_of_energy_alone and units.energy != 1:
        source.note(
            f"only the energy's unit is stated, so the forces are taken to be in {units.name} "
            "per Å. If they are not, add a key such as forces_unit=Hartree/Bohr"
        )
    return True


def _translated(text: str, source: Source, cp2k: Cp2kTrajectory) -> Atoms:
    atoms, comment = atoms_from_text(text), text.split("\n", 2)[1]
    if cell := IPI_CELL.search(comment):
        return _from_ipi(atoms, comment, cell, source)
    if _apply_stated_units(atoms, source):
        return atoms
    if STEP.match(comment):
        cp2k.complete(atoms, comment)
    elif not _EXTENDED.search(comment):
        convert(atoms, source.units_or(METAL, is_worth_telling=False), source.label_keys)
    return atoms


def other_quantity_of_ipi(comment: str) -> str | None:
    quantities = {name for name, _ in _IPI_QUANTITY.findall(comment)}
    return min(quantities - {"cell", "CELL", *_IPI_POSITIONS}, default=None)


def length_units_of_ipi(comment: str, source: Source) -> tuple[float, float]:
    """Of the positions and of the cell, in Å. They are Bohr unless i-PI or the user says not."""
    stated = dict(_IPI_QUANTITY.findall(comment))
    unit = next((stated[name] for name in _IPI_POSITIONS if name in stated), "")
    if not unit:
        length = source.units_or(ATOMIC).length
        return length, size_of_unit("length", stated["cell"]) if stated.get("cell") else length
    length = size_of_unit("length", unit)
    energy = source.units.energy if source.units else 1.0  # The file holds none.
    source.stated_units(Units(unit, length, energy))
    return length, size_of_unit("length", stated.get("cell") or "atomic")


def _from_ipi(atoms: Atoms, comment: str, cell: re.Match[str], source: Source) -> Atoms:
    """Complete a frame of an XYZ file. ``cell`` is the match of ``IPI_CELL`` in its comment."""
    length, cell_length = length_units_of_ipi(comment, source)
    atoms.positions *= length
    numbers = np.array(cell[2].split(), dtype=float)
    if len(numbers) != (6 if cell[1] == "abcABC" else 9):
        raise ValueError(f"CELL({cell[1]}) has {len(numbers)} numbers")
    vectors = cellpar_to_cell(numbers) if cell[1] == "abcABC" else numbers.reshape(3, 3)
    if cell[1] == "H":
        vectors = vectors.T
    atoms.cell, atoms.pbc = vectors * cell_length, True
    atoms.info = {k.lower(): int(v) for k, v in re.findall(r"(Step|Bead): +(\d+)", comment)}
    return atoms
