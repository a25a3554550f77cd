"""The input of pw.x: Fortran namelists, and then cards.

The namelists are edited as text, so that the user's layout and comments stay.
"""

import re
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from torchdpp.structures.formats.text import fortran_number

_QUOTED = r"""(?:'[^'\n]*')+|(?:"[^"\n]*")+"""  # A doubled quote stands for one.
_COMMENT = r"[!#].*"
_NAMELIST = re.compile(rf"(?m)^[ \t]*&(\w+)((?:{_QUOTED}|{_COMMENT}|[^/&'\"!#])*+)(?:/|&(?i:end))")
_TARGET = r"([A-Za-z]\w*)\s*(?:\(([^()]*)\))?\s*="
_VALUE = rf"(?:\d+\*)?(?:{_QUOTED})|[^\s,!#='\"]++"
_NEXT_VALUE = rf"(?:[\s,]|{_COMMENT})*+(?![A-Za-z]\w*\s*(?:\([^()]*\))?\s*=)(?:{_VALUE})"
_ASSIGNMENT = re.compile(rf"{_COMMENT}|{_TARGET}((?:{_NEXT_VALUE})*)[ \t,]*")

_CARD = re.compile(
    r"(?im)^[ \t]*(ATOMIC_SPECIES|ATOMIC_POSITIONS|CELL_PARAMETERS|K_POINTS|ADDITIONAL_K_POINTS|"
    r"OCCUPATIONS|CONSTRAINTS|ATOMIC_VELOCITIES|ATOMIC_FORCES|SOLVENTS|HUBBARD)\b"
)
Indices = tuple[int, ...]


class Card(NamedTuple):
    """``option`` follows the name, in lower case and without brackets. ``rows`` lack comments."""

    option: str
    rows: list[str]


NO_CARD = Card("", [])


class Namelists:
    """Names are in lower case. ``rest`` is the text after the last namelist."""

    def __init__(self, text: str) -> None:
        found = list(_NAMELIST.finditer(text))
        self.bodies: dict[str, str] = {}
        for match in found:
            name, body = match[1].lower(), match[2]
            if name in self.bodies:
                raise ValueError(f"it has two namelists &{name.upper()}. Keep one")
            if stray := _ASSIGNMENT.sub("", body).replace(",", " ").split():
                raise ValueError(f"{stray[0]!r} in &{name.upper()} is not part of any setting")
            self.bodies[name] = body
        self.head = text[: found[0].start()] if found else ""
        self.rest = text[found[-1].end() :] if found else text

    def names(self, namelist: str) -> set[str]:
        matches = _ASSIGNMENT.finditer(self.bodies.get(namelist, ""))
        return {match[1].lower() for match in matches if match[1]}

    def get(self, namelist: str, name: str) -> str | None:
        """A setting that has one value, without quotes."""
        stated = [values for _, values in self._assignments(namelist, name) if any(values)]
        if not stated:
            return None
        value, *others = stated[-1]
        if value is None or any(others):
            raise ValueError(f"{name} takes one value")
        quote = value[0]
        return value[1:-1].replace(2 * quote, quote).strip() if quote in "'\"" else value

    def word(self, namelist: str, name: str, default: str = "") -> str:
        """In lower case."""
        return (self.get(namelist, name) or default).lower()

    def number(self, namelist: str, name: str, default: float = 0.0) -> float:
        value = self.get(namelist, name)
        return default if value is None else fortran_number(value, name)

    def is_on(self, namelist: str, name: str) -> bool:
        return self.word(namelist, name).lstrip(".").startswith("t")

    def array(self, namelist: str, name: str, shape: tuple[int, ...]) -> dict[Indices, float]:
        """The elements that are set, whether one by one, by a list or by a section like ``(1:2)``.

        Indices count from one, and a list runs through the first index fastest.
        """
        elements = {}
        for subscript, values in self._assignments(namelist, name):
            try:
                places = _places(subscript, shape)
            except ValueError:
                raise ValueError(f"{name}({subscript}) is not an element or a section") from None
            if any(values[len(places) :]):
                raise ValueError(f"{name} is given more values than it has places for")
            for place, value in zip(places, values, strict=False):
                if value is not None:
                    elements[place] = fortran_number(value, name)
        return elements

    def remove(self, namelist: str, *names: str) -> None:
        def unless_named(assignment: re.Match[str]) -> str:
            return "" if (assignment[1] or "").lower() in names else assignment[0]

        if namelist in self.bodies:
            self.bodies[namelist] = _ASSIGNMENT.sub(unless_named, self.bodies[namelist])

    def set(self, namelist: str, name: str, value: object) -> None:
        """A name with indices is added, and any other replaces the setting that is there."""
        self.remove(namelist, name)
        self.bodies[namelist] += f"\n  {name} = {value}"

    def text(self) -> str:
        """Without ``rest``."""
        lines = []
        for name, body in self.bodies.items():
            lines += [f"&{name.upper()}", *filter(str.strip, body.splitlines()), "/"]
        return self.head + "\n".join([*lines, ""])

    def _assignments(self, namelist: str, name: str) -> Iterator[tuple[str, list[str | None]]]:
        """Each with its subscript and its values."""
        for match in _ASSIGNMENT.finditer(self.bodies.get(namelist, "")):
            if (match[1] or "").lower() == name:
                yield match[2] or "", _values(match[3])


def cards_in(text: str) -> dict[str, Card]:
    _, *parts = _CARD.split(text)
    cards = {}
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        title, *rows = (re.sub(r"[!#].*", "", line).strip() for line in body.split("\n"))
        option = re.search(r"[\w-]+", title.lower())
        cards[name.upper()] = Card(option[0] if option else "", list(filter(None, rows)))
    return cards


def is_noncollinear(settings: Namelists) -> bool:
    return settings.is_on("system", "noncolin") or settings.number("system", "nspin") == 4


def _values(text: str) -> list[str | None]:
    """``3*0.5`` is three values. ``None`` leaves an element as it is, as do ``,,`` and ``3*``."""
    values: list[str | None] = []
    follows_comma = True
    for token in re.findall(rf"{_COMMENT}|,|{_VALUE}", text):
        if token == ",":
            values += [None] if follows_comma else []
            follows_comma = True
        elif token[0] not in "!#":
            repeated = re.fullmatch(r"(\d{1,4})\*(.*)", token)
            values += int(repeated[1]) * [repeated[2] or None] if repeated else [token]
            follows_comma = False
    return values


def _places(subscript: str, shape: tuple[int, ...]) -> list[Indices]:
    """Those that a list of values fills, in order. From one element, it runs on to the next."""
    if ":" not in subscript:
        everywhere = _places(",".join(":" * len(shape)), shape)
        first = tuple(map(int, subscript.split(","))) if subscript else everywhere[0]
        return everywhere[everywhere.index(first) :]
    ranges = []
    for part, extent in zip(subscript.replace(" ", "").split(","), shape, strict=True):
        start, stop, step = [*part.split(":"), ""][:3] if ":" in part else (part, part, "")
        bounds, stride = (int(start or 1), int(stop or extent)), int(step or 1)
        if not all(1 <= bound <= extent for bound in bounds):
            raise ValueError(subscript)
        ranges.append(range(bounds[0], bounds[1] + (1 if stride > 0 else -1), stride))
    return [place[::-1] for place in product(*reversed(ranges))]
