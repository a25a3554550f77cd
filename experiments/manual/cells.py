"""From the rows of an experiment's CSV file to the cells of a table in the manual."""

import csv
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

EXPERIMENTS = Path(__file__).resolve().parents[1]
SET_NAMES = {
    "wbe": "W-Be",
    "nbmotaw": "Nb-Mo-Ta-W",
    "hfo": "Hf-O",
    "acac": "acac",
    "ch4_combustion": "CH₄ combustion",
    "oc20_relaxations": "OC20",
    "ta": "Ta",
    "si": "Si",
    "si-train": "Si",
    "co2_ni100": "CO₂ on Ni",
    "generated_nial": "NiAl, generated",
    "generated_zno": "ZnO, generated",
    "held_out": "**held out**",
    "real": "**the nine from DFT**",
    "all": "**all**",
}
APOSTROPHE = "'"
Table = list[Sequence[str]]


def rows_of(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader((EXPERIMENTS / f"{name}.csv").read_text().splitlines()))


def row_with(name: str, **values: str) -> dict[str, str]:
    return next(row for row in rows_of(name) if values.items() <= row.items())


def ratio(text: str) -> str:
    """A negative number has an apostrophe in the file, so that no spreadsheet runs it."""
    return f"{float(text.lstrip(APOSTROPHE)):.2f}".replace("-", "−")


def figure(text: str) -> str:
    """A number to three digits. Other text stays as it is."""
    try:
        return f"{float(f'{float(text):.3g}') if '.' in text else int(text):,.10g}"
    except ValueError:
        return SET_NAMES.get(text, text.lstrip(APOSTROPHE))


def columns(name: str, headings: dict[str, str], ratios: Iterable[str] = ()) -> Table:
    """Some columns of a table, under new headings."""
    keys = headings.values()
    body = [[(ratio if k in ratios else figure)(row[k]) for k in keys] for row in rows_of(name)]
    return [list(headings), *body]


def by_set(rows: dict[str, dict[str, str]]) -> Table:
    """A column for each of these rows of ratios, which have a figure for each data set."""
    sets = [name for name in SET_NAMES if all(name in row for row in rows.values())]
    return [["Set", *rows], *([SET_NAMES[s], *(ratio(r[s]) for r in rows.values())] for s in sets)]


def named(name: str, **headings: str) -> Callable[[], Table]:
    return lambda: columns(name, {heading: key for key, heading in headings.items()})
