"""What the DFT codes have in common: the report on a run, and the template of a job."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

import numpy as np
from ase import Atoms

from torchdpp.warning_classes import DataWarning

STILL_RUNNING = "it was killed, or is still running"
UNCONVERGED = "the electrons did not converge"
# By their path in the job's folder: a text to write, or a file to copy.
JobFiles = dict[str, str | Path]
Mesh = tuple[int, int, int]  # k-points along each reciprocal vector
Periodicity = tuple[bool, bool, bool]  # along each cell vector
Spin = Literal["none", "collinear", "noncollinear"]
PERIODIC, SLAB, ISOLATED = (True, True, True), (True, True, False), (False, False, False)


class Status(StrEnum):
    DONE = "done"
    NOT_CONVERGED = "not converged"
    FAILED = "failed"
    CUT_SHORT = "cut short"
    NOT_RUN = "not run"
    MISSING = "missing"
    OTHER_STRUCTURE = "another structure"


@dataclass(frozen=True)
class RunSettings:
    """What a label depends on, apart from the structure. ``None`` is for what is not stated.

    Attributes:
        periodic: Along each cell vector.
        charge: In units of the proton's.
        spin: How the run treats spin.
        multiplicity: One more than the number of unpaired electrons. A run without spin has 1,
            and one whose moment is free has ``None``.
        theory: What must agree between labels that are fitted together, by names that a message
            can show, such as ``{"functional": "PBE0", "cutoff": "30 Ry"}``. A setting of one
            element is named for it, as in ``"pseudopotential of Si"``. Two runs are compared on
            the names that both have, so a setting that is off is stated as ``"none"``.
    """

    periodic: Periodicity | None = None
    charge: float | None = None
    spin: Spin | None = None
    multiplicity: float | None = None
    theory: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class RunReport:
    """On the last run in an output, since a rerun may be appended to the file.

    Attributes:
        status: ``DONE`` if the run has ended well. A kind of run that gives no label is ``FAILED``.
        reason: Why it is not done, as a clause that names the setting or the error.
        settings: Those that the output echoes.
        first_step: How many of the frames that are read belong to earlier runs. With -1, only the
            last frame belongs to this run.
        frames_file: The file that holds the run's frames, if that is not the output itself.
    """

    status: Status
    reason: str = ""
    settings: RunSettings = field(default_factory=RunSettings)
    first_step: int = 0
    frames_file: Path | None = None


@dataclass(frozen=True)
class OutputKind:
    """One kind of output file.

    Attributes:
        code: The name of the program that writes it.
        format: The name of its reader, or ``None`` where the file's name and content tell.
        recognises: Whether a file is one, from its name (less any ``.gz``) and its first lines.
        report: Nothing in a file may make this raise.
    """

    code: str
    format: str | None
    recognises: Callable[[str, str], bool]
    report: Callable[[Path], RunReport]


def of_each_element(setting: str, values: Iterable[tuple[str, str]]) -> dict[str, str]:
    """``values`` has an element and its value for each species. An empty value is none."""
    found = defaultdict(set)
    for element, value in values:
        found[element].add(value or "none")
    return {f"{setting} of {element}": " and ".join(sorted(found[element])) for element in found}


class SizedSettings(NamedTuple):
    """The names of a template's settings that go to every job, but suit cells of one size only."""

    by_lengths: list[str]  # such as one mesh of k-points, or one real-space grid
    by_electrons: list[str]  # such as a number of bands


class Inputs(Protocol):
    """The user's input for one code, into which structures are put.

    Attributes:
        code: The code's name.
        format: The name of its input's format.
        replaced: The template's files that are not copied as they are.
        cell: ``[3, 3]`` in Å: that of the template's own structure, if it has one.
    """

    code: str
    format: str
    replaced: set[Path]
    cell: np.ndarray | None

    def check(self, compositions: list[Atoms]) -> None:
        """Refuse what the code could not run. There is one frame of each composition."""

    def files(self, atoms: Atoms, job: str, mesh: Mesh | None) -> JobFiles:
        """The files that depend on the structure, for the job of this name.

        Args:
            atoms: With a right-handed cell that has a volume, and with the frame's own ``pbc``.
            job: The name of the job's folder.
            mesh: The k-points, centred on Gamma, in place of any that the template has.
        """

    def settings(self, atoms: Atoms) -> RunSettings:
        """What the output of this frame's job must echo, as far as the input tells."""

    def sized_settings(self, has_mesh: bool) -> SizedSettings:
        """With ``has_mesh``, the template's k-points are replaced, and so are not among them."""


def text_of(path: Path) -> str:
    """A byte-order mark is dropped. Bytes that are not UTF-8 come out as they went in."""
    return path.read_text(encoding="utf-8-sig", errors="surrogateescape")


def elements_in(frames: Iterable[Atoms]) -> list[str]:
    """In order of first appearance."""
    return list(dict.fromkeys(symbol for atoms in frames for symbol in atoms.symbols))


def numbers_in_words(values: Iterable[float]) -> str:
    return " ".join(f"{value + 0.0:18.12f}" for value in values)


@contextmanager
def errors_of(place: Path | str) -> Iterator[None]:
    """A fault that is found in the block becomes a sentence that begins with this place."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {str(error).rstrip('.')}.") from None


def caution(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}.", DataWarning, stacklevel=3)


def caution_of_moving_atoms(path: Path, setting: str) -> None:
    caution(
        path,
        f"{setting} moves the atoms, but only the step at the frame's own positions becomes its "
        "label. A single point costs less",
    )
