"""PDB, GROMACS and SDF files of several frames. ASE parses each, but would not find them all."""

import io
import re
from collections.abc import Iterator
from functools import partial

import numpy as np
from ase import Atoms

from torchdpp.structures.formats import ipi
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import open_text, sections

_IPI_TITLE = re.compile(r"(?m)^TITLE.*(\w\{\w*\}|Bead:).*")
_PDB_CELL = re.compile(r"(?m)^CRYST1.*\n")


def read_pdb(source: Source) -> Iterator[Entry]:
    """A cell or a title holds until the next one."""
    cell, title = "", ""
    for line, text in sections(source.path, r"^END(MDL)?\b"):
        text = text.partition("\n")[2] if text.startswith("END") else text
        cell = found[0] if (found := _PDB_CELL.search(text)) else cell
        title = found[0] if (found := _IPI_TITLE.search(text)) else title
        if what := ipi.quantity_other_than_positions(title):
            raise FileError(f"it holds {what}, not positions. Name the run's file of positions")
        if re.search(r"(?m)^(ATOM|HETATM)", text):
            yield Entry(
                partial(_pdb_frame, text if cell in text else cell + text, title, source), line
            )


def read_sdf(source: Source) -> Iterator[Entry]:
    for line, text in sections(source.path, r"(?<=^\$\$\$\$\n)"):
        if text.strip():
            yield Entry(partial(_parsed, text, "sdf"), line)


def read_gro(source: Source) -> Iterator[Entry]:
    with open_text(source.path) as file:
        line = 1
        while (title := file.readline()) and (count := file.readline()).strip():
            rows = [row for _, row in zip(range(int(count) + 1), file, strict=False)]
            yield Entry(partial(_gro_frame, title, int(count), rows), line)
            line += 2 + len(rows)


def _gro_frame(title: str, count: int, rows: list[str]) -> Atoms:
    if len(rows) <= count:
        raise ValueError("the frame is cut short")
    return _parsed("".join([title, f"{count}\n", *rows]), "gromacs")


def _pdb_frame(text: str, ipi_title: str, source: Source) -> Atoms:
    atoms = _parsed(text, "proteindatabank")
    if np.allclose(atoms.cell.lengths(), 1):  # The format's way to say that there is no cell.
        atoms.cell, atoms.pbc = None, False
    if ipi_title:
        length, cell_length = ipi.length_units(ipi_title, source)
        atoms.positions *= length
        atoms.cell = atoms.cell.array * cell_length
    return atoms


def _parsed(text: str, format: str) -> Atoms:
    import ase.io

    return ase.io.read(io.StringIO(text), 0, format)
