"""What a probe measures and finds, and the verdict in words."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from ase import Atoms

from torchdpp.words import listed

# A barrier of so many kT is crossed about once by 100,000 atoms in a nanosecond.
REACH = 20.0


@dataclass
class Finding:
    """Something that is wrong with a potential, or is worth knowing.

    Attributes:
        check: What found it, such as ``"vacancy"``.
        text: It, in whole sentences.
        is_fault: Whether it makes the potential unsound. Otherwise it is a remark.
        kinds: The ``config_type`` of each kind of frame that would mend it.
        frames: Structures that show it, and are worth labelling.
        may_be_real: Whether a few real materials behave so. A reference can then tell.
        structure: The name of the one that it was found on, if any.
    """

    check: str
    text: str
    is_fault: bool = True
    kinds: tuple[str, ...] = ()
    frames: list[Atoms] = field(default_factory=list)
    may_be_real: bool = False
    structure: str = ""

    def __str__(self) -> str:
        return f"{self.structure}: {self.text}" if self.structure else self.text


class Fall(NamedTuple):
    text: str  # a clause
    is_within_reach: bool


def fall_behind_barrier(energies: np.ndarray, depth: float, reach: float, unit: str) -> Fall | None:
    """Whether a path from a minimum falls so far below it. Dynamics crosses less than ``reach``."""
    below = np.flatnonzero(energies < energies[0] - depth)
    if len(below) == 0:
        return None
    barrier = float(np.nanmax(energies[: below[0]]) - energies[0])
    text = (
        f"the energy falls far below its minimum after a barrier of {barrier:.2f} {unit}, "
        f"which dynamics {'can' if barrier < reach else 'will not'} cross"
    )
    return Fall(text, barrier < reach)


class Property(NamedTuple):
    name: str
    value: float
    unit: str


class Curve(NamedTuple):
    """``y`` is NaN where the model failed."""

    x: np.ndarray
    y: np.ndarray


@dataclass
class Measurements:
    """Those of one model on one structure.

    Attributes:
        properties: By their keys in ``probe.json``.
        curves: Likewise.
        elastic_constants: ``[6, 6]`` in GPa and in Voigt's order.
        notes: What was left out or cut short, and why.
    """

    properties: dict[str, Property] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)
    elastic_constants: np.ndarray | None = None
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def record(self, key: str, name: str, value: float, unit: str) -> None:
        self.properties[key] = Property(name, float(value), unit)


@dataclass
class Verdict:
    """Whether a potential is sound.

    Attributes:
        findings: Its faults, and remarks.
        structures: The names of those that it was tried on.
    """

    findings: list[Finding]
    structures: list[str]

    @property
    def faults(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.is_fault]

    @property
    def remarks(self) -> list[Finding]:
        return [finding for finding in self.findings if not finding.is_fault]

    @property
    def sound(self) -> bool:
        return not self.faults

    def headline(self) -> str:
        if self.sound:
            count = len(self.remarks)
            remarks = f" See the remark{'s' if count > 1 else ''}." if count else ""
            return (
                f"The potential is sound: nothing unphysical was found within reach of dynamics "
                f"of {listed(self.structures)}.{remarks}"
            )
        checks = list(dict.fromkeys(fault.check for fault in self.faults))
        kinds = list(dict.fromkeys(kind for fault in self.faults for kind in fault.kinds))
        mending = f" To mend it, label and fit {listed(kinds)} frames." if kinds else ""
        return f"The potential is not sound: it fails on {listed(checks)}.{mending}"

    def lines(self) -> list[str]:
        """The headline, and then each fault and remark."""
        faults = [f"  Fault. {fault}" for fault in self.faults]
        return [self.headline(), *faults, *(f"  Remark. {remark}" for remark in self.remarks)]
