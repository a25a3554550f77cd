"""The lines and numbers of a text file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import IO

import numpy as np

MAX_LINE = 4_000_000  # characters
COMPRESSORS: dict[str, ModuleType] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_MAGIC = {b"\x1f\x8b": ".gz", b"BZh": ".bz2", b"\xfd7zXZ\x00": ".xz"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNSEEN = re.compile("[\x1b\xa0\u2007\u2009\u200b\u202f\u2060]")
_FORTRAN_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:(?:[edq]|(?=[-+]))([-+]?\d+))?")
STREAM_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, UnicodeError)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    raw = error.object[error.start : error.end]
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in raw), error.end


codecs.register_error("torchdpp-cp1252", _as_windows_text)


def plain_name(path: Path) -> Path:
    """The path without its compression suffix."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSORS else path


def existing_form_of(path: Path) -> Path | None:
    """The file, or else a compressed one of that name."""
    forms = (path.with_name(path.name + suffix) for suffix in ("", *COMPRESSORS))
    return next(filter(Path.is_file, forms), None)


def open_bytes(path: Path) -> IO[bytes]:
    """Compression is told from the content, not from the name."""
    with path.open("rb") as file:
        head = file.read(6)
    for magic, suffix in _MAGIC.items():
        if head.startswith(magic):
            return COMPRESSORS[suffix].open(path, "rb")
    return path.open("rb")


def open_text(path: Path) -> IO[str]:
    """UTF-8, 16 or 32. Bytes that are not valid UTF-8 are read as Windows-1252."""
    with open_bytes(path) as file:
        head = file.read(8)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and len(head) == 8 and head.count(0) == 4:
        encoding = {head[1::2]: "utf-16-le", head[::2]: "utf-16-be"}.get(bytes(4))
    if encoding:
        return io.TextIOWrapper(open_bytes(path), encoding)
    return io.TextIOWrapper(open_bytes(path), "utf-8-sig", "torchdpp-cp1252")


class Lines:
    """Lines without their ends. ``number`` is that of the last one taken, from one."""

    def __init__(self, file: IO[str]) -> None:
        self.number, self.ends_bare = 0, False
        self._chunks = self._read(file)
        self._held: list[str] = []
        self._at = 0

    def take(self, count: int) -> list[str]:
        """So many lines, or fewer where the file ends."""
        lines = self._held[self._at : self._at + count]
        self._at += len(lines)
        self.number += len(lines)
        while len(lines) < count and (chunk := next(self._chunks, None)) is not None:
            more = chunk[: count - len(lines)]
            self._held, self._at = chunk, len(more)
            self.number += len(more)
            lines += more
        return lines

    def put_back(self, lines: list[str]) -> None:
        """They are the next to be taken."""
        self._held, self._at = lines + self._held[self._at :], 0
        self.number -= len(lines)

    @property
    def is_at_a_bare_end(self) -> bool:
        """Whether the line last taken ends the file, and lacks its line end."""
        return self.ends_bare and self._at == len(self._held)

    def _read(self, file: IO[str]) -> Iterator[list[str]]:
        for chunk in whole_lines(file):
            *lines, rest = chunk.split("\n")
            if rest:
                self.ends_bare = not rest[-1].isspace()
                lines.append(rest)
            yield lines


def whole_lines(file: IO[str]) -> Iterator[str]:
    """The text in chunks of about a megabyte. Each but the last ends with a line's end."""
    rest, ended = "", False
    while not ended:
        pieces, damage = [rest], None
        try:
            # Small reads, so that the frames before a damaged part are not lost with it.
            while len(pieces) < 256 and not ended:
                pieces.append(file.read(4096))
                ended = not pieces[-1]
        except STREAM_ERRORS as error:
            damage = error
        # Files that were joined keep their byte-order marks inside.
        lines, end, rest = "".join(pieces).replace("\ufeff", "").rpartition("\n")
        if max(len(rest), (lines + end).find("\n")) > MAX_LINE:
            raise ValueError(f"a line is longer than the limit of {MAX_LINE:,} characters")
        yield lines + end
        if damage is not None:
            raise ValueError(f"the file is damaged or cut short ({damage})") from damage
    if rest := rest.rstrip("\x1a"):
        yield rest


def sections(path: Path, marker: str) -> Iterator[tuple[int, str]]:
    """The text before the first match of a pattern, and then that from each match to the next.

    Each comes with the number of the line on which it begins.
    """
    pattern, line = re.compile(marker, re.MULTILINE), 1
    pieces: list[str] = []
    with open_text(path) as file:
        try:
            for chunk in whole_lines(file):
                start = 0
                for match in pattern.finditer(chunk):
                    text = "".join([*pieces, chunk[start : match.start()]])
                    yield line, text
                    line, pieces, start = line + text.count("\n"), [], match.start()
                pieces.append(chunk[start:])
        except ValueError:
            yield line, "".join(pieces)
            raise
    yield line, "".join(pieces)


def head_of(path: Path, characters: int = 4096) -> str:
    """The file's beginning, or as much of it as can be decompressed."""
    pieces: list[str] = []
    with open_text(path) as file:
        try:
            while len(pieces) * 512 < characters and (piece := file.read(512)):
                pieces.append(piece)
        except STREAM_ERRORS:
            if not pieces:
                raise
    return "".join(pieces)


def head_or_nothing(path: Path, characters: int = 4096) -> str:
    """For telling what a file is. It is empty if the file cannot be read."""
    try:
        return head_of(path, characters)
    except STREAM_ERRORS:
        return ""


def unseen_character(text: str, first_line: int = 1) -> str | None:
    """A fault that an editor does not show, as text copied from a page or a terminal may have."""
    found = None if text.isascii() and "\x1b" not in text else _UNSEEN.search(text)
    if found is None:
        return None
    line = first_line + text.count("\n", 0, found.start())
    if found[0] == "\x1b":
        return f"line {line} has a terminal's colour codes, which must be removed"
    name = unicodedata.name(found[0]).lower().replace("no-break", "non-breaking")
    return f"line {line} has a {name} (U+{ord(found[0]):04X}), where only plain spaces may stand"


def table_of(lines: list[str], rows: int, columns: int, what: str) -> np.ndarray:
    """``[rows, columns]`` from the first numbers of the first lines."""
    words = (line.replace("D", "E").split() for line in lines[:rows])  # as in Fortran's 1.0D-3
    try:
        table = [[float(word) for word in row[:columns]] for row in words]
    except ValueError:
        raise ValueError(f"the {what} are cut short, or hold something that is no number") from None
    if len(table) < rows or any(len(row) < columns for row in table):
        raise ValueError(f"the {what} are cut short")
    return np.array(table).reshape(rows, columns)


def table_of_fields(
    lines: list[str], rows: int, columns: int, what: str, number: str
) -> np.ndarray:
    """The same from fields of fixed width, in which wide numbers touch and wider ones are stars.

    ``number`` is the pattern of one number.
    """
    field = re.compile(rf"{number}|\*+|NaN|Inf")
    table = [field.findall(line)[:columns] for line in lines[:rows]]
    if len(table) < rows or any(len(row) < columns for row in table):
        raise ValueError(f"its table of {what} is missing or cut short")
    if not all(word[-1].isdigit() for row in table for word in row):
        raise ValueError(f"its table of {what} holds NaN, or a number too large to be printed")
    return np.array(table, dtype=float)


def fortran_number(word: str, name: str) -> float:
    """The exponent may follow a D, or only its sign."""
    match = _FORTRAN_NUMBER.fullmatch(word.lower())
    if match is None:
        raise ValueError(f"{name} is {word}, which is not a number")
    return float(f"{match[1]}e{match[2] or 0}")


def last_number_is_cut(body: list[str]) -> bool:
    """Whether the unfinished last line's last number has fewer digits than all those like it."""
    rows = [line.split() for line in body[-20:]]
    if not all(rows):
        return False
    alike = [row[-1] for row in rows[:-1]] + [t for t in rows[-1][-3:-1] if "." in t]
    tails = [len(token.partition(".")[2]) for token in alike]
    last = len(rows[-1][-1].partition(".")[2])
    return bool(tails) and last < min(tails) and (min(tails) > 3 or len(set(tails)) == 1)
