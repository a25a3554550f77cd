"""The grammar of a CP2K input: its preprocessor, and its nested sections of keywords."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from torchdpp.structures.formats.text import fortran_number, head_of

MAX_CHARACTERS, MAX_INCLUDES = 2**24, 256
# The other names of the keywords that are read or replaced here.
_ALIASES = {
    "PROJECT": ("PROJECT_NAME",),
    "PRINT_LEVEL": ("IOLEVEL",),
    "UKS": ("LSD", "SPIN_POLARIZED", "UNRESTRICTED_KOHN_SHAM"),
    "ROKS": ("RESTRICTED_OPEN_KOHN_SHAM",),
    "MULTIPLICITY": ("MULTIP",),
    "RELAX_MULTIPLICITY": ("RELAX_MULTIP",),
    "SURFACE_DIPOLE_CORRECTION": ("SURFACE_DIPOLE", "SURF_DIP"),
    "POISSON_SOLVER": ("POISSON", "PSOLVER"),
    "ELECTRONIC_TEMPERATURE": ("ELEC_TEMP", "TELEC"),
    "ALPHA_BETA_GAMMA": ("ANGLES",),
    "COORD_FILE_NAME": ("COORD_FILE",),
    "COORD_FILE_FORMAT": ("COORDINATE",),
    "NUMBER_OF_ATOMS": ("NATOMS", "NATOM"),
    "ELEMENT": ("ELEMENT_SYMBOL",),
    "POTENTIAL": ("POT",),
}
_USUAL_NAME = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
_TRUE = ("", "T", "TRUE", ".TRUE.", "Y", "YES", "ON", "1")
_FALSE = ("F", "FALSE", ".FALSE.", "N", "NO", "OFF", "0")
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^#!])*""")
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,:;=]+)""")
_VARIABLE = re.compile(r"\$\{(\w+)(?:-([^}]*))?\}|\$(\w+)")


@dataclass
class Section:
    """``title`` is what follows the ampersand, as in ``KIND Si``. Lines keep their comments."""

    title: str
    body: list["str | Section"] = field(default_factory=list)

    @property
    def name(self) -> str:
        return "".join(words_of(self.title)[:1]).upper()

    @property
    def parameter(self) -> str:
        """What follows the name, as it was written."""
        return " ".join(words_of(self.title)[1:])

    @property
    def sections(self) -> list["Section"]:
        return [item for item in self.body if isinstance(item, Section)]

    @property
    def rows(self) -> list[list[str]]:
        """The words of each line that has any."""
        return list(filter(None, (words_of(item) for item in self.body if isinstance(item, str))))

    def all(self, name: str, *inner: str) -> list["Section"]:
        """The sections at this path, apart from those that are switched off."""
        found = [s for s in self.sections if s.name == name and not s.is_switched_off]
        return [leaf for section in found for leaf in section.all(*inner)] if inner else found

    @property
    def is_switched_off(self) -> bool:
        is_named = self.name in ("KIND", "XC_FUNCTIONAL")  # N and F are elements.
        return not is_named and self.parameter.upper() in _FALSE

    def at(self, *path: str) -> "Section":
        """The section at this path, or an empty one that belongs to nothing."""
        return next(iter(self.all(*path)), Section(path[-1]))

    def ensure(self, *path: str) -> "Section":
        """The section at this path, which is made if it is absent."""
        if not path:
            return self
        found = next((section for section in self.sections if section.name == path[0]), None)
        if found is None:
            self.body.append(found := Section(path[0]))
        return found.ensure(*path[1:])

    def values(self, keyword: str) -> list[list[str]]:
        """The words after each use of a keyword, under any of its names."""
        return [row[1:] for row in self.rows if _keyword(row[0]) == keyword]

    def words(self, keyword: str) -> list[str]:
        return next(iter(self.values(keyword)), [])

    def value(self, keyword: str, default: str = "") -> str:
        """In upper case."""
        return " ".join(self.words(keyword)).upper() or default

    def is_true(self, keyword: str) -> bool:
        """A keyword without a value is."""
        return bool(self.values(keyword)) and self.value(keyword) in _TRUE

    def number(self, keyword: str, default: float) -> float:
        """Of a keyword that has no unit."""
        return number_in(self.words(keyword)[-1]) if self.words(keyword) else default

    def remove(self, *names: str) -> None:
        """Keywords and sections alike."""

        def name_of(item: str | Section) -> str:
            return _keyword("".join(words_of(item)[:1])) if isinstance(item, str) else item.name

        self.body = [item for item in self.body if name_of(item) not in names]

    def set(self, keyword: str, value: object) -> None:
        self.remove(keyword)
        self.body.append(f"{keyword} {value}")

    def lines(self, depth: int = 0) -> Iterator[str]:
        indent = "  " * depth
        for item in self.body:
            if isinstance(item, str):
                yield f"{indent}{item}".rstrip()
            else:
                yield f"{indent}&{item.title}"
                yield from item.lines(depth + 1)
                yield f"{indent}&END {item.name}"


def read_sections(path: Path, within: Path | None = None) -> Section:
    """The whole input after preprocessing, as a section without a title.

    An ``@INCLUDE`` stays as it is if its file is absent, or is not ``within`` that folder. So does
    a variable that is not set, since CP2K's command line can set it.
    """
    unclosed = [Section("")]
    for place, line in _Preprocessor(path.parent, within).lines(path):
        words = words_of(line)
        if words and words[0].upper() == "&END":
            if len(unclosed) == 1:
                raise ValueError(f"the &END on {place} closes no section")
            name = unclosed.pop().name
            if words[1:] and words[1].upper() != name:
                raise ValueError(f"the section &{name} has no &END before {place}")
        elif re.match(r"&\w", line):
            unclosed[-1].body.append(section := Section(line[1:]))
            unclosed.append(section)
        else:
            unclosed[-1].body.append(line)
    if len(unclosed) > 1:
        raise ValueError(f"the section &{unclosed[-1].title} has no &END")
    return unclosed[0]


def words_of(line: str) -> list[str]:
    return ["".join(parts) for parts in _WORD.findall(_without_comment(line))]


def number_in(word: str) -> float:
    """CP2K takes Fortran's exponents, products and fractions."""
    parts = re.split(r"([*/])", word)
    try:
        value, *operands = (fortran_number(part, word) for part in parts[::2])
        for operator, operand in zip(parts[1::2], operands, strict=True):
            value = value * operand if operator == "*" else value / operand
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{word[:40]} is not a number") from None
    return value


def with_units(words: list[str], usual: str) -> list[tuple[float, str]]:
    """Each number with its unit. One in brackets holds for the numbers that follow it."""
    numbers, unit = [], usual
    for word in words:
        if word.startswith("["):
            unit = word.strip("[]").lower()
        else:
            numbers.append((number_in(word), unit))
    return numbers


def _keyword(word: str) -> str:
    return _USUAL_NAME.get(word.upper(), word.upper())


def _without_comment(line: str) -> str:
    code = _BEFORE_COMMENT.match(line)
    assert code is not None  # It matches the empty text.
    return code[0]


class _Preprocessor:
    """Carries out ``@SET``, ``@IF`` and ``@INCLUDE`` in order, and joins continued lines."""

    def __init__(self, folder: Path, within: Path | None) -> None:
        self.folder, self.within = folder, within
        self.variables: dict[str, str] = {}
        self.includes = self.characters = 0

    def lines(self, path: Path) -> Iterator[tuple[str, str]]:
        """Each with its place, for messages."""
        conditions: list[bool] = []
        begun = ""
        for number, line in enumerate(head_of(path, MAX_CHARACTERS).splitlines(), start=1):
            place, line = f"line {number} of {path.name}", line.replace("\ufeff", "").strip()
            written = _without_comment(line)
            directive = "".join(written.split()[:1]).upper()
            if directive == "@ENDIF":
                if not conditions:
                    raise ValueError(f"the @ENDIF on {place} has no @IF")
                conditions.pop()
            elif re.match(r"@IF\b", directive):
                conditions.append(all(conditions) and self._holds(written[3:], place))
            elif all(conditions):
                code, begun = begun + self._filled(written), ""
                if code.rstrip().endswith("\\"):
                    begun = code.rstrip()[:-1] + " "
                elif directive == "@SET":
                    _, name, value = [*code.split(maxsplit=2), "", ""][:3]
                    self.variables[name.upper()] = value.strip()
                elif directive == "@INCLUDE" and (included := self._file_in(code)):
                    yield from self.lines(included)
                else:
                    yield place, code + line[len(written) :]
        if conditions:
            raise ValueError(f"an @IF in {path.name} has no @ENDIF")

    def _filled(self, text: str) -> str:
        def value(use: re.Match[str]) -> str:
            default = use[0] if use[2] is None else use[2]
            found = self.variables.get((use[1] or use[3]).upper(), default)
            self.characters += len(found)
            if self.characters > MAX_CHARACTERS:
                raise ValueError("its variables expand to too much text")
            return found

        return _VARIABLE.sub(value, text)

    def _holds(self, condition: str, place: str) -> bool:
        condition = self._filled(condition).strip()
        if unset := _VARIABLE.search(condition):
            raise ValueError(f"the @IF on {place} needs {unset[0]}, which no @SET gives")
        condition = condition.removeprefix("(").removesuffix(")").strip()
        for operator in ("==", "/="):
            left, found, right = condition.partition(operator)
            if found:
                return (left.strip() == right.strip()) == (operator == "==")
        return condition not in ("", "0")

    def _file_in(self, line: str) -> Path | None:
        path = self.folder / line[len("@INCLUDE") :].strip().strip("\"'")
        is_outside = self.within and not path.resolve().is_relative_to(self.within.resolve())
        if is_outside or not path.is_file():
            return None
        self.includes += 1
        if self.includes > MAX_INCLUDES:
            raise ValueError(f"{path.name} includes itself, or there are too many @INCLUDE lines")
        return path
