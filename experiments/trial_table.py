"""A committed table of finished trials, from which a stopped experiment goes on."""

import csv
import fcntl
from collections.abc import Callable
from pathlib import Path

from torchdpp.reports.page import csv_text
from torchdpp.storage.whole_files import write_text


class TrialTable:
    """Several processes may fill it at once. Delete the file to run every trial again.

    Args:
        path: A CSV file.
        keys: The columns that name a trial.
        figures: The columns that it measures.
    """

    def __init__(self, path: Path, keys: tuple[str, ...], figures: tuple[str, ...]) -> None:
        self.path, self.keys, self.figures = path, keys, figures

    def row(self, case: tuple, version: object, measure: Callable[..., list]) -> dict:
        """The trial's keys and figures. ``measure(*case)`` runs unless this version is on file."""
        if (stored := self.stored(case, version)) is not None:
            return stored
        figures = [f"{figure:.4g}" for figure in measure(*case)]
        self._write(tuple(map(str, case)), [str(version), *figures])
        return self.stored(case, version)

    def stored(self, case: tuple, version: object) -> dict | None:
        """The same, or ``None`` if this version is not on file."""
        stored = self._read().get(tuple(map(str, case)))
        if stored is None or stored[0] != str(version):
            return None
        # A negative figure has an apostrophe in the file, so that no spreadsheet runs it.
        values = (*case, *(float(figure.lstrip("'")) for figure in stored[1:]))
        return dict(zip((*self.keys, *self.figures), values, strict=True))

    def _read(self) -> dict[tuple[str, ...], list[str]]:
        if not self.path.exists():
            return {}
        _, *rows = csv.reader(self.path.read_text().splitlines())
        return {tuple(row[: len(self.keys)]): row[len(self.keys) :] for row in rows}

    def _write(self, name: tuple[str, ...], stored: list[str]) -> None:
        with open(__file__) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            rows = [[*key, *rest] for key, rest in sorted((self._read() | {name: stored}).items())]
            write_text(self.path, csv_text((*self.keys, "version", *self.figures), rows))
