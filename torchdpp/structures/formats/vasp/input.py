"""VASP's tags, as an INCAR states them and as the outputs echo them, and its POTCARs."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from torchdpp.structures.formats.dft import text_of
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.text import fortran_number
from torchdpp.structures.geometry import MAX_ATOMS

# The text is taken from left to right, so that nothing in a comment or in quotes passes for a tag.
_PIECE = re.compile(
    r"""
    [#!].*
    | (?P<group>\w+)[ \t]*=?[ \t]*\{
    | (?P<group_end>\})
    | (?P<tag>[A-Za-z][\w/]*)[ \t]*=(?P<value>(?:[ \t]*"[^"]*")?(?:\\[ \t]*\n|[^;#!}\n])*)
    | [^\s;#!][^;#!\n]*
    """,
    re.VERBOSE,
)
_CONTINUATION = re.compile(r"\\[ \t]*\n")
_REPEATED_NUMBER = re.compile(
    r"(?:(\d{1,12})\*)?([-+]?(?:\d{1,30}(?:\.\d*)?|\.\d+)(?:[EeDd][-+]?0?\d\d?)?)"
)
_DATASET = re.compile(r"(?s).*?End of Dataset[^\n]*\n?")
_NAME_PATTERNS = (r"TITEL\s*=\s*\S+\s+(\S+)", r"VRHFIN\s*=\s*([A-Za-z]+)", r"\A\s*\S+ +(\S+)")


class Tags(dict[str, str]):
    """The text of each value, by its tag in capitals. Words after a value are a comment."""

    def word(self, tag: str) -> str:
        """The first, in capitals. It is empty if the tag is not set."""
        words = self.get(tag, "").replace('"', " ").upper().split()
        return words[0] if words else ""

    def is_on(self, tag: str) -> bool:
        """Fortran reads only the first letter of ``.TRUE.``."""
        return self.word(tag).removeprefix(".").startswith("T")

    def items_of(self, tag: str) -> list[str]:
        """The numbers of a list as they are written, with ``3*0.6`` spelled out."""
        items: list[str] = []
        for word in re.split(r"[\s,]+", self.get(tag, "").partition("(")[0].strip()):
            number = _REPEATED_NUMBER.fullmatch(word)
            if number is None or len(items) + int(number[1] or 1) > 3 * MAX_ATOMS:
                break
            items += [number[2]] * int(number[1] or 1)
        return items

    def numbers(self, tag: str) -> list[float]:
        return [fortran_number(item, tag) for item in self.items_of(tag)]

    def number(self, tag: str, default: float = 0.0) -> float:
        return next(iter(self.numbers(tag)), default)


class Potcar(NamedTuple):
    """One element's part of a POTCAR.

    Attributes:
        title: Its first line, by which the outputs name it, or empty if that is no title.
        valence: Its ZVAL.
        cutoff: Its ENMAX, in eV.
    """

    text: str
    title: str
    valence: float | None
    cutoff: float | None


def tags_of_incar(text: str) -> Tags:
    """Of a tag that is set twice, VASP takes the first value."""
    tags = Tags()
    for tag, statement in _statements(text):
        tags.setdefault(tag, _CONTINUATION.sub(" ", statement["value"]).strip())
    return tags


def incar_with(text: str, changes: Mapping[str, str | None]) -> str:
    """The user's text with these values. A tag whose value is ``None`` is taken out."""
    missing = dict(changes)
    for tag, statement in reversed(list(_statements(text))):
        if tag in changes:
            missing.pop(tag, None)
            new = "" if changes[tag] is None else f"{statement['tag']} = {changes[tag]} "
            text = text[: statement.start()] + new + text[statement.end() :]
    added = "".join(f"{tag} = {value}\n" for tag, value in missing.items() if value is not None)
    # A backslash at the end would make the first new line a part of the last value.
    return text.rstrip().removesuffix("\\") + "\n" + added if added else text


def potcars_in(paths: list[Path]) -> dict[str, Potcar]:
    """By element, in their order."""
    potcars: dict[str, Potcar] = {}
    for path in paths:
        text = text_of(path)
        for dataset in _DATASET.findall(text.rpartition("Dataset")[0] + "Dataset\n") or [text]:
            element = _element_of(dataset, path)
            if element in potcars:
                raise ValueError(f"{path} is a second POTCAR for {element}. Keep one of them.")
            # VASP takes the first line for the title, even if it is blank.
            dataset = re.sub(r"\A\s*\n", "", dataset)
            title = dataset.partition("\n")[0].strip()
            valence, cutoff = (_number(tag, dataset) for tag in ("ZVAL", "ENMAX"))
            potcars[element] = Potcar(dataset, "" if "=" in title else title, valence, cutoff)
        if "End of Dataset" in text and "TITEL" in text.rpartition("End of Dataset")[2]:
            raise ValueError(f"{path} is cut short: its last part has no 'End of Dataset'.")
    return potcars


def _statements(text: str) -> Iterator[tuple[str, re.Match[str]]]:
    """A tag within ``GROUP { }`` is named ``GROUP/TAG``."""
    groups: list[str] = []
    for piece in _PIECE.finditer(text):
        if piece["group"]:
            groups.append(piece["group"])
        elif piece["group_end"]:
            groups = groups[:-1]
        elif piece["tag"]:
            yield "/".join([*groups, piece["tag"]]).upper(), piece


def _number(tag: str, dataset: str) -> float | None:
    stated = re.search(rf"{tag}\s*=\s*(\d+\.?\d*|\.\d+)", dataset)
    return float(stated[1]) if stated else None


def _element_of(dataset: str, path: Path) -> str:
    for pattern in _NAME_PATTERNS:
        if len(names := re.findall(pattern, dataset)) > 1:
            break
        with suppress(ValueError, IndexError):
            return element_of(names[0], {})
    raise ValueError(
        f"{path} is not a POTCAR, in which each element's part has a TITEL and ends with "
        "'End of Dataset'."
    )
