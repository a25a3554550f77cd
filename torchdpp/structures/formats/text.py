"""The lines of a text file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import IO

from torchdpp.structures.limits import MAX_LINE

COMPRESSORS: dict[str, ModuleType] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_MAGIC = {b"\x1f\x8b": ".gz", b"BZh": ".bz2", b"\xfd7zXZ\x00": ".xz"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
STREAM_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, UnicodeError)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    raw = error.object[error.start : error.end]
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in raw), error.end


codecs.register_error("torchdpp-cp1252", _as_windows_text)


def plain_name(path: Path) -> Path:
    """The path without its compression suffix."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSORS else path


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

    def _read(self, file: IO[str]) -> Iterator[list[str]]:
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
            *lines, rest = "".join(pieces).replace("\ufeff", "").split("\n")
            if max(len(rest), len(lines[0]) if lines else 0) > MAX_LINE:
                raise ValueError(f"a line is longer than the limit of {MAX_LINE:,} characters")
            yield lines
            if damage is not None:
                raise ValueError(f"the file is damaged or cut short ({damage})") from damage
        if rest := rest.rstrip("\x1a"):
            self.ends_bare = not rest[-1].isspace()
            yield [rest]
