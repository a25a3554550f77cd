"""The .cfg files of MLIP, for moment tensor potentials."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.elements import numbers_of
from torchdpp.structures.formats.header import value_of
from torchdpp.structures.formats.source import Entry, Source, refused
from torchdpp.structures.formats.text import sections, table_of
from torchdpp.structures.formats.units import METAL, Units, convert
from torchdpp.structures.labels import mark_unconverged

VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")


def read_mlip(source: Source) -> Iterator[Entry]:
    units = source.units_or(METAL, is_worth_telling=False)
    types = {number - 1: element for number, element in source.types.items()}  # It counts from 0.
    for line, text in islice(sections(source.path, "BEGIN_CFG"), 1, None):
        yield Entry(partial(_frame, text, types, units), line)
        for _ in range(text.count("END_CFG") - 1):
            yield Entry(refused("the frame has lost its BEGIN_CFG"), line)


def _frame(text: str, types: Mapping[int, str], units: Units) -> Atoms:
    body, end, _ = text.partition("END_CFG")
    blocks: dict[str, list[str]] = {}  # Each keyword, with the rest of its line and those after it.
    features, lines = {}, []
    for line in filter(str.strip, body.splitlines()):
        keyword, *rest = line.split(None, 2 if line.split()[0] == "Feature" else 1)
        if keyword == "Feature" and rest:
            features[rest[0]] = value_of("".join(rest[1:]).strip())
        elif keyword[0].isalpha():
            lines = blocks[keyword.rstrip(":").lower()] = ["".join(rest)]
        else:
            lines.append(line)
    if not end or not {"size", "atomdata"} <= set(blocks):
        raise ValueError("the frame is cut short")
    count, (heading, *rows) = int("".join(blocks["size"])), blocks["atomdata"]
    if len(rows) != count:
        raise ValueError(f"the frame holds {len(rows)} of the {count} atoms it claims")
    names = heading.split()
    columns = dict(zip(names, table_of(rows, count, len(names), "atoms' lines").T, strict=True))
    vectors, cell = blocks.get("supercell", [""])[1:], np.zeros((3, 3))
    cell[: len(vectors)] = table_of(vectors, len(vectors), 3, "cell's vectors")
    if "direct_x" in columns:
        positions = np.column_stack([columns[f"direct_{axis}"] for axis in "xyz"]) @ cell
    else:
        positions = np.column_stack([columns[f"cartes_{axis}"] for axis in "xyz"])
    numbers = numbers_of(columns["type"].astype(int), types)
    atoms = Atoms(
        numbers=numbers, positions=positions, cell=cell, pbc=cell.any(axis=1), info=features
    )
    if "fx" in columns:
        atoms.arrays["forces"] = np.column_stack([columns[f"f{axis}"] for axis in "xyz"])
    if "energy" in blocks:
        atoms.info["energy"] = float("".join(blocks["energy"]))
    if "plusstress" in blocks:  # In spite of its name, it is the virial.
        heading, *rows = blocks["plusstress"]
        if sorted(heading.split()) != sorted(VOIGT):
            raise ValueError(f"PlusStress must name its six parts, as in {' '.join(VOIGT)}")
        parts = dict(zip(heading.split(), table_of(rows, 1, 6, "stresses")[0], strict=True))
        atoms.info["virial"] = np.array([parts[name] for name in VOIGT])
    if "stress" in blocks:  # Its sign changed between MLIP's versions, so it is kept but not used.
        atoms.info["mlip_tensor"] = table_of(blocks["stress"][1:], 1, 6, "stresses")[0]
    convert(atoms, units)
    return mark_unconverged(atoms) if "not_converged" in str(features.get("EFS_by")) else atoms
