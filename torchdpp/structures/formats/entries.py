"""From a reader's entries to parts of a pool, with a fault for each frame that fails."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from ase import Atoms

from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.store import Fault, Part

PART_ATOMS, PART_FRAMES = 2**15, 512


def parts_of(entries: Iterable[tuple[int, Entry]]) -> Iterator[Part | Fault]:
    """``entries`` come with their numbers in the file."""
    waiting: list[tuple[Atoms, int, int]] = []
    atom_count = 0
    for item in _parsed(entries):
        if isinstance(item, FileError):  # The frames before it are good.
            yield from [_part(waiting)] if waiting else []
            raise item
        if not isinstance(item, Fault):
            waiting.append(item)
            atom_count += len(item[0])
        is_full = atom_count > PART_ATOMS or len(waiting) >= PART_FRAMES
        if waiting and (is_full or isinstance(item, Fault)):
            yield _part(waiting)
            waiting, atom_count = [], 0
        if isinstance(item, Fault):
            yield item
    if waiting:
        yield _part(waiting)


def wanted_entries(entries: Iterator[Entry], source: Source) -> Iterator[tuple[int, Entry]]:
    """Those in the user's range. If the file cannot be followed further, the last one raises."""
    number = 0
    try:
        while number < source.frames.stop and (entry := next(entries, None)):
            if number in source.frames:
                yield number, entry._replace(parse=_then_cell(entry, source))
            number += 1
    except FileError:
        raise
    except Exception as error:  # Other people's parsers fail in every way.
        raise RestIsLost(number, _cause(error)) from error


def with_cell(atoms: Atoms, source: Source) -> Atoms:
    """A frame that has no cell takes the user's."""
    if source.cell is not None and not atoms.cell.any():
        atoms.cell, atoms.pbc = source.cell, True
        source.notes.used_options.add("cell")
    return atoms


class RestIsLost(Exception):
    """The file cannot be followed past a fault."""

    def __init__(self, number: int, cause: str) -> None:
        self.fault = Fault(
            number, 0, f"{cause}; nothing from here on can be read", ends_the_file=True
        )


def _then_cell(entry: Entry, source: Source) -> Callable[[], Atoms]:
    if source.cell is None:
        return entry.parse
    return lambda: with_cell(entry.parse(), source)


def _parsed(
    entries: Iterable[tuple[int, Entry]],
) -> Iterator[tuple[Atoms, int, int] | Fault | FileError]:
    try:
        for number, entry in entries:
            try:
                yield entry.parse(), number, entry.line
            except FileError:
                raise
            except Exception as error:
                yield Fault(number, entry.line, _cause(error))
    except RestIsLost as lost:
        yield lost.fault
    except FileError as error:
        yield error


def _cause(error: Exception) -> str:
    cause = str(error) if type(error) is ValueError else f"it is damaged or cut short ({error})"
    return " ".join(cause.split())[:300].rstrip(".")


def _part(waiting: list[tuple[Atoms, int, int]]) -> Part:
    frames, numbers, lines = map(list, zip(*waiting, strict=True))
    return replace(Part.of(frames), frames=numbers, lines=lines)
