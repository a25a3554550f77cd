"""DeePMD's folders of NumPy arrays."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.columns import element_of


def is_deepmd(path: Path) -> bool:
    return (path / "type.raw").is_file()


def read_deepmd(folder: Path, types: Mapping[int, str]) -> Iterator[Atoms]:
    if (folder / "type_map.raw").is_file():
        types = dict(enumerate((folder / "type_map.raw").read_text().split(), start=1))
    kinds = np.loadtxt(folder / "type.raw", dtype=int, ndmin=1)
    periodic = not (folder / "nopbc").exists()
    widths = {"coord": 3 * len(kinds), "box": 9, "energy": 1, "force": 3 * len(kinds), "virial": 9}
    for part in sorted(folder.glob("set.*")):
        arrays = {
            name: np.load(file, allow_pickle=False).reshape(-1, width)
            for name, width in (widths | {"real_atom_types": len(kinds)}).items()
            if (file := part / f"{name}.npy").is_file()
        }
        if len({len(values) for values in arrays.values()}) > 1:
            raise ValueError(f"the arrays in {part.name} differ in their numbers of frames")
        for at, coordinates in enumerate(arrays["coord"]):
            row = {name: values[at].astype(float) for name, values in arrays.items()}
            frame_kinds = row.get("real_atom_types", kinds).astype(int)
            symbols = [element_of(types.get(kind + 1, str(kind + 1)), {}) for kind in frame_kinds]
            cell = row["box"].reshape(3, 3) if periodic else None
            atoms = Atoms(symbols, coordinates.reshape(-1, 3), cell=cell, pbc=periodic)
            atoms.info = {name: row[name] for name in ("energy", "virial") if name in row}
            atoms.info["config_type"] = folder.absolute().name
            if "force" in row:
                atoms.new_array("forces", row["force"].reshape(-1, 3))
            yield atoms
