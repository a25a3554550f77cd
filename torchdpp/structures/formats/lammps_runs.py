"""Long LAMMPS dumps, many frames at a time.

Most frames of a run differ from the one before only in their numbers. Those are parsed together,
and keep their text until their ``Atoms`` is asked for. Any other frame goes through
``lammps_dump.py``, which also finds the cause of a fault.
"""

import io
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchdpp.structures.formats.entries import RestIsLost, parts_of, wanted_entries
from torchdpp.structures.formats.lammps_dump import POSITIONS, DumpFrame, box_of, read_lammps_dump
from torchdpp.structures.formats.plausibility import check_lengths
from torchdpp.structures.formats.source import Entry, FileError, Notes, Source
from torchdpp.structures.formats.units import METAL
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.store import Fault, Part, Unparsed

RUN_CHARACTERS, RUN_FRAMES = 2**21, 2048
MIN_RUN_CHARACTERS = 2**18  # Less text than this does not repay importing the fast parser.
IDENTITY_COLUMNS = ("id", "type", "element", "typelabel", "mass")
_ONE_WORD_A_LINE = bytes.maketrans(b" \t", b"\n\n")

Run = list[tuple[int, Entry]]


def read_lammps_runs(source: Source) -> Iterator[Part | Fault]:
    run: Run = []
    characters, is_first = 0, True
    try:
        for number, entry in wanted_entries(read_lammps_dump(source), source):
            run.append((number, entry))
            if is_first and isinstance(entry.parse, DumpFrame) and entry.parse.stated is None:
                check_lengths([entry], source.units or METAL, source)
            is_first = False
            if isinstance(entry.parse, DumpFrame):
                characters += len(entry.parse.items.get("ATOMS", ""))
            if characters > RUN_CHARACTERS or len(run) == RUN_FRAMES:
                yield from _parts(run, characters)
                run, characters = [], 0
    except RestIsLost as lost:
        yield from _parts(run, characters)
        yield lost.fault
    else:
        yield from _parts(run, characters)


def _parts(run: Run, characters: int) -> Iterator[Part | Fault]:
    try:
        part = _at_once(run) if characters >= MIN_RUN_CHARACTERS else None
    except FileError:
        raise
    except (ValueError, KeyError, IndexError):
        part = None
    yield from parts_of(run) if part is None else [part]


def _at_once(run: Run) -> Part | None:
    """``None``, or an error, unless all frames are whole and hold the atoms of the first."""
    frames = [entry.parse for _, entry in run if isinstance(entry.parse, DumpFrame)]
    first = frames[0]
    template = Part.of([first()])
    count, heading = template.geometry.counts[0], first.items["ATOMS"].partition("\n")[0]
    if len(frames) < len(run) or not all(_is_like(frame, first, heading) for frame in frames):
        return None
    names = heading.split()
    table = _numbers([frame.items["ATOMS"][len(heading) :] for frame in frames], count, names)
    if "id" in names and (np.diff(table[:, :, names.index("id")]) <= 0).any():
        order = table[:, :, names.index("id")].argsort(axis=1)
        table = table[np.arange(len(frames))[:, None], order]
    identities = table[:, :, [at for at, name in enumerate(names) if name in IDENTITY_COLUMNS]]
    if (identities != identities[0]).any():
        return None

    boxes = {text: box_of(text) for text in {frame.items["BOX"] for frame in frames}}
    cells, _, pbc = map(np.array, zip(*(boxes[f.items["BOX"]] for f in frames), strict=True))
    columns = next(columns for columns in POSITIONS if set(columns.split()) <= set(names))
    positions = table[:, :, [names.index(name) for name in columns.split()]]
    if "s" in columns:
        positions = positions @ cells
    length = (first.stated or first.source.units or METAL).length
    geometry = Geometry(
        np.full(len(frames), count),
        cells * length,
        pbc,
        np.tile(template.geometry.numbers, len(frames)),
        positions.reshape(-1, 3) * length,
    )
    quiet = replace(first.source, notes=Notes())  # The first frame has told what there is to tell.
    records: list[Unparsed] = [DumpFrame(frame.items, frame.stated, quiet) for frame in frames]
    numbers, lines = [number for number, _ in run], [entry.line for _, entry in run]
    return Part(geometry, records, template.groups * len(run), numbers, lines, template.keys)


def _is_like(frame: DumpFrame, first: DumpFrame, heading: str) -> bool:
    items = frame.items
    float(items.get("TIME", 0))  # It raises if the time is damaged.
    return (
        frame.stated == first.stated
        and items["TIMESTEP"].strip().isdecimal()
        and items["NUMBER"] == first.items["NUMBER"]
        and items["ATOMS"].startswith(heading + "\n")
        and items["ATOMS"].endswith("\n")
    )


def _numbers(bodies: list[str], count: int, names: list[str]) -> np.ndarray:
    """``[frames, atoms, columns]``. The names of elements become numbers of no meaning."""
    from scipy.io import mmread  # Its parser is three times as fast as NumPy's.

    words = "".join(bodies).encode().translate(_ONE_WORD_A_LINE)
    if any(word[0].isalpha() for word in bodies[0].split(None, len(names))[:-1]):
        labels = {word for word in bodies[0].split() if word[0].isalpha()}
        for code, label in enumerate(sorted(labels)):
            words = words.replace(f"\n{label}\n".encode(), b"\n%d\n" % code)
    if words.translate(None, b"0123456789.eE+-\n"):
        raise ValueError("a word is not a number")
    size = len(bodies) * count * len(names)
    header = b"%%MatrixMarket matrix array real general\n" + b"%d 1\n" % size
    return mmread(io.BytesIO(header + words)).reshape(len(bodies), count, len(names))
