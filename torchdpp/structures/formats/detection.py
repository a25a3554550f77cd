"""Which reader a file needs, from its content, its name or the user's word, or why it has none."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress

from torchdpp.structures.formats.cp2k.log import LOG_MARK
from torchdpp.structures.formats.cp2k.output import read_cp2k_output
from torchdpp.structures.formats.deepmd import read_deepmd
from torchdpp.structures.formats.espresso.output import read_espresso_output
from torchdpp.structures.formats.espresso.xml import read_espresso_xml
from torchdpp.structures.formats.extxyz import count_frames
from torchdpp.structures.formats.lammps_data import read_lammps_data
from torchdpp.structures.formats.lammps_dump import read_lammps_dump, read_lammps_runs
from torchdpp.structures.formats.pymatgen import read_pymatgen
from torchdpp.structures.formats.source import Entry, FileError, Source, parts_of, wanted_entries
from torchdpp.structures.formats.text import STREAM_ERRORS, head_of, open_bytes, plain_name
from torchdpp.structures.formats.through_ase import read_with_ase
from torchdpp.structures.formats.training_sets import read_fitsnap, read_ml_ab, read_mlip, read_n2p2
from torchdpp.structures.formats.vasp.outcar import read_outcar
from torchdpp.structures.formats.vasp.poscar import POSCAR_HEADER, read_poscar, read_xdatcar
from torchdpp.structures.formats.vasp.vasprun import read_vasprun
from torchdpp.structures.formats.xyz import read_xyz
from torchdpp.structures.store import Fault, Part

Reader = Callable[[Source], Iterator[Entry]]
XYZ, DEEPMD, LAMMPS_DUMP = "extxyz", "deepmd", "lammps-dump-text"
# Each format that has a reader here, by ASE's name if it has one, and what its first lines hold.
READERS: dict[str, tuple[Reader, str]] = {
    LAMMPS_DUMP: (read_lammps_dump, r"\A\s*ITEM:|(?m:^ITEM: TIMESTEP)"),
    "lammps-data": (read_lammps_data, r"\A(?=[\s\S]*atom types)[\s\S]*(xlo xhi|avec)"),
    "vasp-xml": (read_vasprun, r"<modeling>"),
    "vasp-out": (read_outcar, r"\A\s*vasp\.\d[\s\S]*(POTCAR|INCAR):"),
    "vasp-xdatcar": (read_xdatcar, r"(Direct|Cartesian) +configuration="),
    "vasp": (read_poscar, r"(?!)"),  # Other files begin alike, so it is tried last.
    "vasp-mlab": (read_ml_ab, r"\A.*Version\s+\*+\s+The number of configurations"),
    "espresso-xml": (read_espresso_xml, r"<qes:espresso"),
    "espresso-out": (read_espresso_output, r"Program PWSCF"),
    "cp2k-out": (read_cp2k_output, LOG_MARK),
    "runnerdata": (read_n2p2, r"(?m)^\s*begin\b[\s\S]*^\s*(atom|lattice)\s+-?[\d.]"),
    "mlip-cfg": (read_mlip, r"\A\s*BEGIN_CFG"),
    "fitsnap-json": (read_fitsnap, r'\{\s*"Dataset"'),
    "pymatgen-json": (read_pymatgen, r'\A\s*[\[{][\s\S]*("pymatgen\.|"lattice":\s*\{|"sites":)'),
}
ALIASES = {"xyz": XYZ, "n2p2": "runnerdata"}
_XYZ_START = re.compile(r"\s*\d+\s*\n(.*\n\s*[A-Za-z]{1,2}\S*(\s+\S+){3}|(?i:.*properties\s*=))")
_CONVERT = "Convert it to extended XYZ"
_BY_DPDATA = "Convert it to deepmd/npy with dpdata"
OTHER_LMDB = (
    f"an LMDB that is not ASE's, such as dpdata's or the Open Catalyst Project's. {_CONVERT}"
)
# Formats that are not read, although they hold structures or are often taken to: by first bytes.
_BY_BYTES = {
    rb"\x89HDF": "an HDF5 file. If it is DeePMD's, convert it to deepmd/npy with dpdata",
    rb"PK\x03\x04": "a zip archive, such as .npz, .pt or .xlsx. Convert it to extended XYZ",
    rb"\x93NUMPY": "a NumPy array. Name its DeePMD folder, or pass it as --features",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code. Convert it to extended XYZ",
    rb"PAR1": "a Parquet table. Convert it to extended XYZ",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Decompress it first",
    rb"(?s).{257}ustar": "a tar archive. Unpack it, and name the folder",
    rb"(?s).{4}CORD": "a DCD trajectory, which names no elements. Convert it to extended XYZ",
    rb"\x00\x00\x07[\xcb\xc9]": "a GROMACS trajectory, which names no elements. Convert it to XYZ",
    rb"LammpS RestartT": "a LAMMPS restart file. Convert it with lmp -restart2data",
    rb"LAMMPS \(": "a LAMMPS log, which holds no positions. Name the dump",
    rb"(?s).{8}DUMP(ATOM|CUSTOM)": "a binary LAMMPS dump. Convert it with binary2txt",
    rb"\xdf\x65\xdf\x65": f"HOOMD's GSD. {_CONVERT}",
    rb"7z\xbc\xaf|Rar!": "a 7z or RAR archive. Unpack it, and name the folder",
    rb"ARROW1|\xff{4}..\x00\x00": f"an Arrow table. {_CONVERT}",
    rb"MATLAB \d": f"a MATLAB file. {_CONVERT}",
}
# The same for text that none of our own readers has claimed.
_BY_TEXT = {
    r"version https://git-lfs": "a Git LFS pointer, not the file itself. Run git lfs pull",
    r"(?i)\s*<(!doctype )?html": "a web page, not the file itself. Download it again",
    r"---\s+creator: LAMMPS": "a LAMMPS dump in YAML. Write it with dump custom",
    r"(?s).*@<TRIPOS>": f"Tripos's MOL2. {_CONVERT}",
    r"(?s).*'?@module'?: pymatgen": "pymatgen's YAML. Save it as JSON",
    r"\s*<simulation": "i-PI's input or restart file. Name the file of positions",
    r"\s*\d+.*\n(.*\n)?\s*1\s+[A-Za-z]\S*(\s+-?\d*\.\d+){3}\s+\d+": f"Tinker's XYZ. {_CONVERT}",
    r"(?i)\s*\d+ +atoms, *Iteration|\s*\d+.*\n\s*lattice( vector.*)?\n": f"PWmat's. {_BY_DPDATA}",
    r"(?s)(.*\n)?LATTICE_CONSTANT|\s*(WELCOME TO )?ABACUS|MDSTEP:": f"ABACUS's. {_BY_DPDATA}",
    r"%VERSION": f"an AMBER topology, which holds no positions. {_CONVERT}",
}
_BY_NAME = {
    r"(INCAR|KPOINTS|POTCAR|OSZICAR|DOSCAR|EIGENVAL|WAVECAR|REPORT|ML_FFN?|ML_LOGFILE)": (
        "a file of VASP's that holds no structures. Name vasprun.xml, OUTCAR or XDATCAR"
    ),
    r"(type|type_map|coord|box|energy|force|virial)\.raw": (
        "one array of a DeePMD system. Name its folder"
    ),
    r".*\.(lmdb|mdb)": OTHER_LMDB,
    r".*\.(csv|tsv)": "a table. If it holds features, pass it as --features",
}


def parts_in(source: Source) -> Iterator[Part | Fault]:
    """The frames of one file, from the reader of its format."""
    format = _format_of(source)
    if format == XYZ:
        return read_xyz(source)
    if format == LAMMPS_DUMP:
        return read_lammps_runs(source)
    return parts_of(wanted_entries(_entries_of(source, format), source), source)


def frame_count(source: Source) -> int:
    count = 0
    with suppress(Exception):  # Any fault is reported when the file is read.
        format = _format_of(source)
        if format == XYZ:
            return count_frames(source.path)
        for _ in _entries_of(source, format):
            count += 1
    return count


def _format_of(source: Source) -> str | None:
    """``XYZ``, ``DEEPMD``, a key of ``READERS``, or ``None`` for a format that is left to ASE."""
    if source.path.is_dir():
        return DEEPMD
    if source.format is not None:
        name = ALIASES.get(source.format, source.format)
        return name if name == XYZ or name in READERS else None
    try:
        head = head_of(source.path, 16384)
        with open_bytes(source.path) as file:
            start = file.read(300)
    except STREAM_ERRORS as error:
        raise FileError(
            f"the file cannot be opened, is damaged or is cut short ({error})"
        ) from None
    _refuse_any(what for mark, what in _BY_BYTES.items() if re.match(mark, start))
    if _XYZ_START.match(head) and "configuration=" not in head:
        return XYZ
    for name, (_, mark) in READERS.items():
        if re.search(mark, head.partition("\0")[0]):  # A crash can leave zeros in a text file.
            return name
    name = plain_name(source.path).name
    if name.lower().endswith(".extxyz") and re.match(r"\s*\d+\s*\n", head):
        return XYZ  # Its first frame is damaged, and the reader will say where.
    _refuse_any(what for mark, what in _BY_TEXT.items() if re.match(mark, head))
    _refuse_any(what for mark, what in _BY_NAME.items() if re.fullmatch(mark, name))
    if POSCAR_HEADER.match(head) and not re.search("CHG|LOCPOT|ELFCAR|XDATCAR", name):
        return "vasp"
    if "OUTCAR" in name and head:
        return "vasp-out"
    return XYZ if name.lower().endswith((".xyz", ".extxyz")) or not head else None


def _refuse_any(descriptions: Iterator[str]) -> None:
    if what := next(descriptions, None):
        raise FileError(f"this format is not read: it is {what}")


def _entries_of(source: Source, format: str | None) -> Iterator[Entry]:
    """The frames of a source of any format but ``XYZ``, which is read many at a time."""
    if format == DEEPMD:
        return read_deepmd(source)
    return read_with_ase(source) if format is None else READERS[format][0](source)
