"""VASP's POSCAR and CONTCAR, alone or joined as structure searches leave them. ASE parses each."""

import io
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ase import Atoms

from torchdpp.structures.formats.elements import conflict, element_of
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import last_number_is_cut, open_text

_NUMBER = r"[ \t]*[-+]?[\d.]+(?:[eEdD][-+]?\d+)?"
_REMARK = r"[ \t]*(?:[!#].*)?\n"
# A title, a scale, three vectors, perhaps the names, the counts, and a word such as Direct.
HEADER = re.compile(
    rf"(?m)^.*\n{_NUMBER}.*\n(?:(?>{_NUMBER}){{3}}.*\n){{3}}(?P<names>[ \t]*[A-Za-z].*\n)?"
    rf"(?P<counts>(?:[ \t]*\d++)+){_REMARK}[ \t]*[SsDdCcKk]"
)


def read_poscar(source: Source) -> Iterator[Entry]:
    with open_text(source.path) as file:
        text = file.read()
    headers = list(HEADER.finditer(text))
    if not headers:
        raise FileError("it was taken for a POSCAR, but its header is damaged or cut short")
    ends = [header.start() for header in headers[1:]] + [len(text)]
    line, previous = 1, 0
    for header, end in zip(headers, ends, strict=True):
        line, previous = line + text.count("\n", previous, header.start()), header.start()
        yield Entry(partial(_frame, text[header.start() : end], header, source), line)


def elements_of_types(title: str, count: int, source: Source) -> list[str]:
    """For a header of VASP 4, which has only the counts."""
    in_title, mapped = _elements_in(title), list(source.types.values())
    for where, names in (("POTCAR", _potentials_in(source.path.parent)), ("title", in_title)):
        if len(names) != count:
            continue
        for kind, (name, other) in enumerate(zip(names, mapped, strict=False), start=1):
            if len(mapped) == count and name != other:
                raise FileError(conflict(kind, name, other, where))
        return names
    if len(mapped) == count:
        return mapped
    if len(in_title) > count:
        return in_title[:count]
    raise FileError(
        f"its header does not name the elements. Name all {count} in order with --type-map"
    )


def _frame(text: str, header: re.Match[str], source: Source) -> Atoms:
    import ase.io

    lines, counts = text.split("\n"), [int(count) for count in header["counts"].split()]
    if header["names"]:
        elements = [element_of(name, {}) for name in lines.pop(5).split()[: len(counts)]]
    else:
        elements = elements_of_types(lines[0], len(counts), source)
    lines[5:6] = [" ".join(elements), header["counts"]]
    start = 9 if lines[7].strip()[0] in "Ss" else 8
    rows = lines[start : start + sum(counts)]
    last = rows[-1].split() if len(rows) == sum(counts) else []
    # People type 0.25 0.25 0.5, but a program gives every number the same many digits.
    may_be_cut = len(lines) == start + len(rows) and len(last) == 3 and len(last[0]) > 5
    if len(last) < 3 or (may_be_cut and last_number_is_cut(rows)):
        raise ValueError("the POSCAR is cut short")
    return ase.io.read(io.StringIO("\n".join(lines)), 0, "vasp")


def _elements_in(title: str) -> list[str]:
    """Of a title such as "Fe O" or "Fe2O3 relaxed"."""
    from ase.formula import Formula

    found: list[str] = []
    for word in title.split():
        try:
            found += Formula(word.partition("_")[0]).count()
        except ValueError:
            continue
    return found


def _potentials_in(folder: Path) -> list[str]:
    paths = (folder / f"{name}{suffix}" for name in ("POTCAR", "OUTCAR") for suffix in ("", ".gz"))
    for path in filter(Path.is_file, paths):
        with open_text(path) as file:
            titles = [line.split("=")[1].split() for line in file if re.match(r" *TITEL *=", line)]
        if titles:
            return [element_of(title[min(1, len(title) - 1)], {}) for title in titles]
    return []
