"""Writing frames: extended XYZ by ourselves, and every other format through ASE."""

import json
import os
import re
import shutil
import warnings
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.data import atomic_numbers
from ase.stress import voigt_6_to_full_3x3_stress

from torchdpp.storage.whole_files import written_whole
from torchdpp.structures.formats.header import COLUMN_NAMES, STRUCTURE_KEYS, quote
from torchdpp.structures.formats.text import COMPRESSORS, MAX_LINE, plain_name
from torchdpp.structures.formats.training_sets import n2p2_text
from torchdpp.structures.formats.units import disarm_unit_keys
from torchdpp.structures.labels import PER_ATOM, with_mace_keys
from torchdpp.warning_classes import DataWarning

Target = str | os.PathLike[str]
_KINDS = {"f": "R", "i": "I", "u": "I", "b": "L"}
_FILE_NAMES = {"vasp": "POSCAR", "aims": "geometry.in", "extxyz": "structure.extxyz"}
_OTHER_NAMES = {".lmp": "lammps-data", "n2p2": "runnerdata"}
_NEED_A_CELL = ("vasp", "vasp-xdatcar", "lammps-data")
_ONE_LIST_OF_ATOMS = ("xsf", "proteindatabank", "xtd", "netcdftrajectory")
_OPTIONS = {"vasp": {"sort": True}}  # VASP wants each element in one run, to match its POTCAR.


def is_folder(path: Target) -> bool:
    return os.fspath(path).endswith(("/", os.sep))


def like_target(scratch: Path, path: Target) -> str:
    """A scratch path that stands for a folder if ``path`` does."""
    return f"{scratch}{os.sep}" if is_folder(path) else str(scratch)


def check_free(path: Target, inputs: Iterable[Path]) -> None:
    """Refuse a path that cannot be written, or that would destroy an input."""
    target = Path(path)
    if not target.absolute().parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if not target.exists():
        return
    for source in inputs:
        if source.exists() and target.samefile(source):
            raise ValueError(f"{path} is an input, and would be overwritten. Choose another name.")
    if is_folder(path):
        if not target.is_dir() or any(target.iterdir()):
            raise ValueError(f"{path} exists and is not an empty folder. Choose another name.")
    elif not target.is_file():
        raise ValueError(f"{path} is not a file. To fill a new folder, end its name with a slash.")


def check_own_files(
    folder: Path, names: Sequence[str], inputs: list[Path], command: str, mark: tuple[str, bytes]
) -> None:
    """A command replaces what it wrote into a folder earlier, but no other files of those names.

    ``mark`` is one of the files, and bytes near its start that show it to be the command's own.
    """
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise ValueError(f"{existing} is not a folder. Choose another name.")
    taken = [folder / name for name in names if (folder / name).exists()]
    for path in taken:
        check_free(path, inputs)
    if folder / mark[0] in taken:
        with (folder / mark[0]).open("rb") as file:
            if mark[1] in file.read(100):
                return
    if taken:
        raise ValueError(f"{taken[0]} exists, and is not from {command}. Choose another folder.")


def check_target(path: Target, inputs: Iterable[Path], format: str | None) -> str:
    """Returns the format that would be written."""
    check_free(path, inputs)
    return _format_of(path, format)


def job_names(frame_numbers: list[int]) -> list[str]:
    """Those of the frames' folders. They hold numbers alone, and never a user's text."""
    digits = len(str(len(frame_numbers)))
    return [f"{at:0{digits}}-frame-{number}" for at, number in enumerate(frame_numbers)]


def write_frames(
    path: Target,
    format: str | None,
    frames: Sequence[Atoms],
    texts: Iterable[str | None],
    numbers: np.ndarray,
    type_order: Callable[[], list[str]] | None = None,
) -> None:
    """``texts`` has the extended XYZ of the frames that came as such.

    ``type_order`` gives the elements of types 1, 2, ..., for a format that numbers them.
    """
    format = _format_of(path, format)
    if format == "mace":
        format, texts = "extxyz", (frame_text(with_mace_keys(atoms)) for atoms in frames)
    options: Mapping[str, object] = _OPTIONS.get(format, {})
    if format == "lammps-data":
        types = (
            type_order() if type_order else sorted({s for atoms in frames for s in atoms.symbols})
        )
        options = {"specorder": types, "masses": True}
        _warn_of_other_types(path, types)
    if format == "runnerdata":
        warnings.warn(
            f"{Path(path).name} is written for n2p2 and RuNNer, in Hartree and Bohr. A frame that "
            "lacks its energy or its forces has zeros for both.",
            DataWarning,
            stacklevel=3,
        )
    with written_whole(path) as scratch:
        if not is_folder(path):
            _write(scratch, format, frames, texts, path, options)
            return
        scratch.mkdir()
        file = _FILE_NAMES.get(format, f"structure.{format}")
        for name, atoms, text in zip(job_names(numbers.tolist()), frames, texts, strict=True):
            (scratch / name).mkdir()
            _write(scratch / name / file, format, [atoms], [text], path, options)


def frame_text(atoms: Atoms) -> str:
    """Extended XYZ with every digit, in eV and Å. ASE's writer keeps eight decimals.

    A key or an array whose name has another meaning in that format gets the prefix ``input_``.
    """
    labels: dict[str, object] = {}
    columns = {"species": np.array(atoms.get_chemical_symbols()), "pos": atoms.positions}
    for name, value in getattr(atoms.calc, "results", {}).items():
        if value is None:
            continue
        if name in PER_ATOM:
            columns[name] = np.asarray(value)
        elif name == "stress" and np.size(value) == 6:
            labels[name] = voigt_6_to_full_3x3_stress(value).ravel()
        else:
            labels[name] = np.ravel(value) if name == "stress" else value
    mask = _move_mask(atoms)
    for name, values in atoms.arrays.items():
        if name not in ("numbers", "positions") and values.size:
            plain = re.sub(r"[^\w.+()\[\]/-]", "_", str(name))
            columns[_free_name(plain, COLUMN_NAMES, columns | mask)] = values
    reserved = STRUCTURE_KEYS if atoms.cell.any() else (*STRUCTURE_KEYS, "cell")
    info: dict[str, object] = {}
    for key, value in atoms.info.items():
        info[_free_name(str(key), reserved, info | labels)] = value
    info |= labels
    disarm_unit_keys(info, {})

    tables = {name: values.reshape(len(atoms), -1) for name, values in (columns | mask).items()}
    layout = ":".join(
        f"{n}:{_KINDS.get(t.dtype.kind, 'S')}:{t.shape[1]}" for n, t in tables.items()
    )
    entries = {"Lattice": _spell(atoms.cell.array.ravel())} if atoms.cell.any() else {}
    entries["Properties"] = layout
    entries |= {_spell(key): _spell(value) for key, value in info.items()}
    entries["pbc"] = _spell(atoms.pbc)
    comment = " ".join(f"{key}={value}" for key, value in entries.items())
    if len(comment) > MAX_LINE:
        raise ValueError(
            f"The key {max(entries, key=lambda key: len(entries[key]))} is too long for extended "
            f"XYZ, whose lines are read up to {MAX_LINE:,} characters. Remove it from the frames."
        )
    words = [
        map(str if table.dtype.kind in "fiu" else _word, column)
        for table in tables.values()
        for column in table.T.tolist()
    ]
    return "\n".join([str(len(atoms)), comment, *map(" ".join, zip(*words, strict=True)), ""])


def _warn_of_other_types(path: Target, types: list[str]) -> None:
    by_number = sorted(types, key=atomic_numbers.__getitem__)
    if types != by_number:
        warnings.warn(
            f"In {Path(path).name}, the types of atoms are {_types_in_words(types)}. A potential "
            "from torchdpp export numbers its elements by atomic number. For that order, pass "
            f"--type-map {' '.join(by_number)} (type_map= in Python).",
            DataWarning,
            stacklevel=4,
        )


def _types_in_words(types: Iterable[str]) -> str:
    return ", ".join(f"{kind} for {element}" for kind, element in enumerate(types, start=1))


def _free_name(name: str, reserved: Container[str], taken: Container[str]) -> str:
    """``reserved`` is in lower case."""
    while not name or name.lower() in reserved or name in taken:
        name = f"input_{name}"
    return name


def _move_mask(atoms: Atoms) -> dict[str, np.ndarray]:
    free = np.ones((len(atoms), 3), dtype=bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            free[constraint.index] = False
        elif isinstance(constraint, FixCartesian):
            free[constraint.index] &= ~np.asarray(constraint.mask, dtype=bool)
    whole = (free == free[:, :1]).all()
    return {} if free.all() else {"move_mask": free[:, 0] if whole else free}


def _word(value: object) -> str:
    return "FT"[value] if isinstance(value, bool) else "_".join(str(value).split()) or "_"


def _spell(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        return value if re.fullmatch(r"[\w.+-]+", value) else quote(value)
    if isinstance(value, int | float):
        return _word(value)
    if isinstance(value, list) and value and all(isinstance(x, int | float) for x in value):
        return quote(" ".join(map(_word, value)))
    try:
        listed = json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    except TypeError:  # A dictionary's keys are tuples, say.
        return quote(str(value))
    return quote("_JSON " + listed)


def _format_of(path: Target, format: str | None) -> str:
    if format == "mace":
        return format
    name = plain_name(Path(path))
    if format is None and (is_folder(path) or name.suffix.lower() in (".xyz", ".extxyz")):
        return "extxyz"
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    format = _OTHER_NAMES.get(format or name.suffix.lower(), format)
    try:
        format = format or filetype(name.name, read=False)
    except UnknownFileTypeError:
        format = None
    if format not in ioformats or not ioformats[format].can_write:
        raise ValueError(
            f"Cannot write {path}: ASE writes no such format. "
            "Use a suffix like .extxyz, or --format."
        )
    if format == "espresso-in":
        raise ValueError(
            f"Cannot write {path} as espresso-in, which needs pseudopotentials and settings. "
            "Put your own input in a folder, and name that with --template."
        )
    return str(format)


def _write(
    path: Path,
    format: str,
    frames: Sequence[Atoms],
    texts: Iterable[str | None],
    shown: Target,
    options: Mapping[str, object],
) -> None:
    plain = plain_name(path)
    if format == "extxyz":
        with plain.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.writelines(text or frame_text(frames[at]) for at, text in enumerate(texts))
    elif format == "runnerdata":  # ASE writes RuNNer 2's columns, which n2p2 misreads.
        plain.write_text("".join(map(n2p2_text, frames)))
    else:
        _write_with_ase(plain, format, list(frames), shown, options)
    if isinstance(types := options.get("specorder"), list):  # LAMMPS skips the first line.
        _, _, rest = plain.read_text().partition("\n")
        plain.write_text(f"The types of atoms are {_types_in_words(types)}.\n{rest}")
    if plain != path:
        with plain.open("rb") as source, COMPRESSORS[path.suffix.lower()].open(path, "wb") as sink:
            shutil.copyfileobj(source, sink)


def _write_with_ase(
    path: Path, format: str, frames: list[Atoms], shown: Target, options: Mapping[str, object]
) -> None:
    import ase.db
    import ase.io
    from ase.io.formats import ioformats

    if len(frames) > 1 and ioformats[format].single:
        raise ValueError(
            f"Cannot write {shown}: a {format} file holds one structure. "
            f"Give a folder that ends in a slash, with --format {format}."
        )
    if format in _ONE_LIST_OF_ATOMS and len({atoms.numbers.tobytes() for atoms in frames}) > 1:
        raise ValueError(
            f"Cannot write {shown}: the frames of a {format} file must hold the same atoms. "
            f"Give a folder that ends in a slash, with --format {format}."
        )
    if format in _NEED_A_CELL and any(atoms.cell.rank < 3 for atoms in frames):
        raise ValueError(
            f"Cannot write {shown}: a {format} file needs a cell, and a frame has none. "
            "Give one with --cell (cell= in Python)."
        )
    try:
        if format in ("db", "json"):  # ase.io.write would drop the frames' keys
            with ase.db.connect(path, type=format) as database:
                for atoms in frames:
                    database.write(atoms, data=atoms.info)
        else:
            ase.io.write(path, frames, format=format, **options)
    except Exception as error:
        raise ValueError(f"Cannot write {shown} as {format}: {error!r}.") from error
