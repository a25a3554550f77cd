"""What a CP2K input or restart file says about a run: its project, its kind and its structure."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from torchdpp.structures.formats.cp2k.sections import (
    MAX_CHARACTERS,
    Section,
    number_in,
    read_sections,
    with_units,
)
from torchdpp.structures.formats.dft import Periodicity
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.text import STREAM_ERRORS, head_of
from torchdpp.structures.formats.units import size_of_unit

SINGLE_POINTS = ("ENERGY", "ENERGY_FORCE")
SHORT_RUN_TYPES = {
    "WFN_OPT": "ENERGY",
    "WAVEFUNCTION_OPTIMIZATION": "ENERGY",
    "MOLECULAR_DYNAMICS": "MD",
    "GEOMETRY_OPTIMIZATION": "GEO_OPT",
}


class Box(NamedTuple):
    cell: np.ndarray  # [3, 3], in Å
    pbc: Periodicity


@dataclass(frozen=True)
class Cp2kInput:
    """``root`` holds the sections at the top."""

    root: Section

    @property
    def project(self) -> str:
        return " ".join(self.root.at("GLOBAL").words("PROJECT")) or "PROJECT"

    @property
    def run_type(self) -> str:
        stated = self.root.at("GLOBAL").value("RUN_TYPE", "ENERGY_FORCE")
        return SHORT_RUN_TYPES.get(stated, stated)

    @property
    def ensemble(self) -> str:
        return self.root.at("MOTION", "MD").value("ENSEMBLE") if self.run_type == "MD" else ""

    @property
    def force_eval(self) -> Section:
        return self.root.at("FORCE_EVAL")

    @property
    def dft(self) -> Section:
        return self.root.at("FORCE_EVAL", "DFT")

    @property
    def subsystem(self) -> Section:
        return self.root.at("FORCE_EVAL", "SUBSYS")

    @property
    def program(self) -> str:
        """``QS`` for electronic structure, ``FIST`` for a force field, and so on."""
        return self.force_eval.value("METHOD", "QS").replace("QUICKSTEP", "QS")

    @property
    def method(self) -> str:
        return self.dft.at("QS").value("METHOD", "GPW") if self.program == "QS" else self.program

    @property
    def has_density_grid(self) -> bool:
        """Whether it is DFT with basis sets, and not tight binding or a force field."""
        return "GPW" in self.method or "GAPW" in self.method

    @property
    def box(self) -> Box | None:
        """``None`` if the cell is in another file, or is written in a way that is not known."""
        section = self.subsystem.at("CELL")
        try:
            if section.words("ABC"):
                angles = with_units(section.words("ALPHA_BETA_GAMMA") or ["90"] * 3, "deg")
                degrees = [np.degrees(angle) if unit == "rad" else angle for angle, unit in angles]
                cell = cellpar_to_cell([*_lengths(section.words("ABC")), *degrees])
            else:
                cell = np.array([_lengths(section.words(axis)) for axis in "ABC"]).reshape(3, 3)
            repeats = np.array(section.words("MULTIPLE_UNIT_CELL") or ["1"] * 3, dtype=int)
            return Box(cell * repeats[:, None], periodicity(section.value("PERIODIC", "XYZ")))
        except (ValueError, AssertionError):  # ASE asserts that the angles are possible.
            return None

    @property
    def kinds_in_use(self) -> list[Section]:
        """Those that its atoms have, or all if the atoms are in another file."""
        used = {row[0].upper() for row in self.subsystem.at("COORD").rows if len(row) >= 4}
        kinds = self.subsystem.all("KIND")
        return [kind for kind in kinds if not used or kind.parameter.upper() in used]

    def element_of(self, name: str) -> str:
        """Of an atom or a kind. The keyword ELEMENT of its kind overrules its name."""
        kinds = [k for k in self.subsystem.all("KIND") if k.parameter.upper() == name.upper()]
        return element_of((kinds[0].value("ELEMENT") if kinds else "") or name, {})

    def printed_unit(self, file: str, quantity: str) -> float | None:
        """In eV and Å, if the input names one for a file of ``&MOTION``, such as ``FORCES``."""
        unit = self.root.at("MOTION", "PRINT", file).value("UNIT")
        return size_of_unit(quantity, unit.strip("[]")) if unit else None


def read_cp2k_input(path: Path) -> Cp2kInput | None:
    """``None`` if the file is something else."""
    try:
        if not re.search(r"(?im)^\s*(&FORCE_EVAL|&GLOBAL|@INCLUDE)", head_of(path, 2**16)):
            return None
        root = read_sections(path)
    except (ValueError, *STREAM_ERRORS):
        return None
    return Cp2kInput(root) if root.all("FORCE_EVAL") else None


def structure_in_input(path: Path) -> Atoms:
    """The cell, with the atoms of ``&COORD`` or of an XYZ file beside the input."""
    stated = read_cp2k_input(path)
    if stated is None or (box := stated.box) is None:
        raise ValueError("the input has no cell")
    if stated.root.all("EXT_RESTART"):
        raise ValueError("the input takes its structure from a restart file")
    coordinates, topology = stated.subsystem.at("COORD"), stated.subsystem.at("TOPOLOGY")
    if names := topology.words("COORD_FILE_NAME"):
        file = path.parent / Path(names[0]).name
        if file.suffix not in (".xyz", ".extxyz") or not file.is_file():
            raise ValueError("the input's coordinates are in no XYZ file beside it")
        count, _, *lines = head_of(file, MAX_CHARACTERS).splitlines()
        coordinates = Section("COORD", list(lines[: int(count)]))
    rows = [row for row in coordinates.rows if len(row) >= 4]
    is_repeated = set(topology.words("MULTIPLE_UNIT_CELL")) - {"1"}
    if not rows or is_repeated or coordinates.values("@INCLUDE"):
        raise ValueError("the input does not list every atom")
    positions = np.array([[number_in(word) for word in row[1:4]] for row in rows])
    if coordinates.is_true("SCALED"):
        positions = positions @ box.cell
    else:
        positions *= size_of_unit("length", coordinates.value("UNIT", "angstrom").strip("[]"))
    elements = {name: stated.element_of(name) for name in {row[0] for row in rows}}
    return Atoms([elements[row[0]] for row in rows], positions, cell=box.cell, pbc=box.pbc)


def periodicity(word: str) -> Periodicity:
    """From XYZ, XY, NONE and so on."""
    return "X" in word.upper(), "Y" in word.upper(), "Z" in word.upper()


def cell_moves(run_type: str, ensemble: str) -> bool:
    return run_type == "CELL_OPT" or ensemble.startswith(("NPT", "NPE", "MSST", "HYDROSTATIC"))


def _lengths(words: list[str]) -> list[float]:
    return [size * size_of_unit("length", unit) for size, unit in with_units(words, "angstrom")]
