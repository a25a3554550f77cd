"""What VASP's settings make of a run's numbers: one set of rules for its input and its outputs."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.dft import (
    PERIODIC,
    RunReport,
    RunSettings,
    Status,
    of_each_element,
)
from torchdpp.structures.formats.source import Source
from torchdpp.structures.formats.vasp.input import Tags
from torchdpp.structures.labels import Labels, mark_unconverged

_VASPS_KILOBAR = 1e-22 / 1.60217733e-19  # with the older value of the electronvolt that VASP uses
NOT_SELF_CONSISTENT = "so the run is not self-consistent"
_FIXED_ORBITALS = re.compile(r"NONE|NOTHING|EIG.*|SUBROT")
_BEYOND_DFT = re.compile(r".*(GW|G0W0|RPA|ACFDT|MP2).*|CHI.*|BSE.*|TDHF|TIMEEV|2E4W.*")
_NAMES_OF_GGA = {"PE": "PBE", "PS": "PBEsol", "RP": "RPBE", "RE": "revPBE", "91": "PW91"}
_GGA_OF_POTCARS = {"PAW_PBE": "PE", "PAW_GGA": "91"}
_SMEARINGS = {0: "Gaussian", -1: "Fermi-Dirac", -2: "fixed occupations"}


class Species(NamedTuple):
    """One type of ion.

    Attributes:
        title: The first line of its POTCAR, or empty if that is not known.
        valence: Its ZVAL.
    """

    element: str
    ions: int
    title: str = ""
    valence: float | None = None


@dataclass(frozen=True)
class VaspRun:
    """What an input says of a run, or what an output echoes.

    Attributes:
        tags: A tag that is off belongs here only if the file shows that it is off.
        has_band_path: Whether the k-points lie along lines, as for a band structure.
    """

    tags: Tags
    species: list[Species]
    has_band_path: bool = False

    @cached_property
    def refusal(self) -> str | None:
        """Why this kind of run gives no label, as a clause that names the setting."""
        if self.has_band_path:
            return "KPOINTS is in line mode, which does not sample the Brillouin zone"
        return _why_no_ground_state(self.tags) or _why_another_energy(self.tags)

    @property
    def is_noncollinear(self) -> bool:
        return self.tags.is_on("LNONCOLLINEAR") or self.tags.is_on("LSORBIT")

    @property
    def neutral_electrons(self) -> float | None:
        valences = [kind.ions * kind.valence for kind in self.species if kind.valence is not None]
        return sum(valences) if valences and len(valences) == len(self.species) else None

    def is_refused(self, source: Source) -> bool:
        """If the run gives no label, the user is told why."""
        if self.refusal:
            source.note(f"{self.refusal}. Its structures are read without labels")
        return self.refusal is not None

    def has_run_out(self, iterations: int) -> bool:
        """VASP 5 says that EDIFF is reached even when it has stopped at NELM."""
        return iterations >= self.tags.number("NELM", np.inf)

    def ground_state_energy(self, stated: float, last_iteration: float, volume: float) -> float:
        """From the energy of a step in vasprun.xml, to which PSTRESS adds its P V.

        The last iteration's energy is without that term, but also without any dispersion.
        """
        if abs(stated - last_iteration) < 1e-7:
            return stated
        return stated - self.tags.number("PSTRESS") * _VASPS_KILOBAR * volume

    def labelled(self, atoms: Atoms, results: dict, is_converged: bool, source: Source) -> Atoms:
        """A step with those of its results that are labels.

        ``results`` has ASE's names, so ``energy`` is that at zero smearing. The label is
        ``free_energy``, of which the forces are the gradient, unless the user names a key.
        """
        if self.is_refused(source):
            return atoms
        if self.tags.number("ISIF") == 1 and results.pop("stress", None) is not None:
            source.note("its stress is not read, because only the trace is right with ISIF = 1")
        free = results.get("free_energy")
        at_zero_smearing = None if free is None else results.setdefault("energy", free)
        if is_converged and "energy" not in source.label_keys and at_zero_smearing != free:
            atoms.info["energy_at_zero_smearing"], results["energy"] = at_zero_smearing, free
        atoms.calc = Labels(atoms, results)
        return atoms if is_converged else mark_unconverged(atoms)

    def report(self, status: Status, reason: str = "") -> RunReport:
        """``status`` tells how the file ends. The kind of run comes before that."""
        if self.refusal:
            status, reason = Status.FAILED, self.refusal
        elif self.has_run_out(1):
            status, reason = Status.NOT_CONVERGED, "NELM = 1 is too few to be self-consistent"
        return RunReport(status, reason, self.settings())

    def settings(self) -> RunSettings:
        tags, neutral = self.tags, self.neutral_electrons
        charge = None
        if neutral is not None and tags.number("NELECT") > 0:
            charge = round(neutral - tags.number("NELECT"), 3) + 0.0
        theory = _functional(tags, self.species) | _numerics(tags) | _surroundings(tags)
        theory |= _theory_of_species(tags, self.species)
        unpaired = tags.number("NUPDOWN", -1)
        multiplicity = round(unpaired + 1, 3) if unpaired >= 0 else None
        if self.is_noncollinear:
            return RunSettings(PERIODIC, charge, "noncollinear", multiplicity, theory)
        if tags.number("ISPIN") == 2:
            return RunSettings(PERIODIC, charge, "collinear", multiplicity, theory)
        if tags.number("ISPIN") == 1:
            return RunSettings(PERIODIC, charge, "none", 1, theory)
        return RunSettings(PERIODIC, charge, None, None, theory)


def meta_gga_of(tags: Tags) -> str:
    """Some versions echo a switch under the same name, which names no functional."""
    name = tags.word("METAGGA")
    return "" if name.strip(".") in ("--", "NONE", "F", "T", "FALSE", "TRUE") else name


def _why_no_ground_state(tags: Tags) -> str | None:
    algorithm = tags.word("ALGO")
    if tags.number("ICHARG") >= 10:
        return f"ICHARG = {tags.word('ICHARG')} keeps the density fixed, {NOT_SELF_CONSISTENT}"
    if _BEYOND_DFT.fullmatch(algorithm):
        return f"ALGO = {algorithm} works on the orbitals of an earlier run, and gives no DFT label"
    if _FIXED_ORBITALS.fullmatch(algorithm):
        return f"ALGO = {algorithm} does not optimise the orbitals, {NOT_SELF_CONSISTENT}"
    if tags.number("IALGO") in (-1, 1, 2, 3, 4):
        return (
            f"IALGO = {tags.word('IALGO')} (as with ALGO = None, Eigenval or Subrot) does not "
            f"optimise the orbitals, {NOT_SELF_CONSISTENT}"
        )
    if tags.is_on("LPARD"):
        return f"LPARD only splits up the density of an earlier run, {NOT_SELF_CONSISTENT}"
    if tags.number("ICORELEVEL") == 2:
        return "ICORELEVEL = 2 makes a core hole, so the energy is not that of the ground state"
    if tags.number("ISMEAR") == -3:
        return "ISMEAR = -3 tries several smearings, so the run has no one energy"
    return None


def _why_another_energy(tags: Tags) -> str | None:
    """These runs are self-consistent, but their energy is not that of the atoms alone."""
    if meta_gga_of(tags) in ("MBJ", "LMBJ"):
        return f"METAGGA = {meta_gga_of(tags)} is only a potential, and has no energy or forces"
    if tags.number("I_CONSTRAINED_M") > 0:
        return "I_CONSTRAINED_M adds a penalty on the moments to the energy"
    if tags.is_on("LDAU") and tags.number("LDAUTYPE") == 3:
        return "LDAUTYPE = 3 adds the perturbation from which U is found to the energy"
    if any(tags.numbers("EFIELD_PEAD")) and not tags.is_on("LCALCEPS"):
        return "EFIELD_PEAD makes the energy an electric enthalpy"
    if any(tags.numbers("EFOR")):
        return "EFOR adds external forces"
    if tags.number("OFIELD_KAPPA"):
        return "OFIELD_KAPPA adds a bias to the energy and the forces"
    if tags.number("SCALEE", 1) != 1:
        return f"SCALEE = {tags.number('SCALEE'):g} scales the energy and the forces"
    if any(0 <= weight != 1 for weight in tags.numbers("VCA")):
        return "VCA makes virtual atoms, which are no elements"
    if tags.is_on("ML_LMLFF") and tags.word("ML_MODE") == "DELTA":
        return "ML_MODE = DELTA adds a force field to the energy and the forces"
    return None


def _functional(tags: Tags, species: list[Species]) -> dict[str, str]:
    theory = {}
    if "METAGGA" in tags:
        theory["meta-GGA functional"] = meta_gga_of(tags) or "none"
    if "XC" in tags:
        theory["functional"] = " ".join(tags["XC"].upper().split())
    elif "GGA" in tags and not meta_gga_of(tags):
        name = tags.word("GGA")
        if name in ("--", "") and species:
            name = _GGA_OF_POTCARS.get(species[0].title.partition(" ")[0], "")
        if name.strip("-"):
            theory["functional"] = _NAMES_OF_GGA.get(name, name)
    if "LHFCALC" in tags and not tags.is_on("LHFCALC"):
        theory["hybrid functional"] = "none"
    elif tags.is_on("LHFCALC") and "AEXX" in tags:
        share, screening = round(tags.number("AEXX"), 4), round(tags.number("HFSCREEN"), 4)
        theory["hybrid functional"] = f"AEXX = {share:g}, HFSCREEN = {screening:g}"
    if "IVDW" in tags:
        method = {1: 10, 2: 20}.get(round(tags.number("IVDW")), round(tags.number("IVDW")))
        theory["dispersion correction"] = f"IVDW = {method}" if method else "none"
    return theory | _switches(tags, {"LUSE_VDW": "nonlocal correlation"})


def _numerics(tags: Tags) -> dict[str, str]:
    """Each number has only as many digits as OUTCAR prints."""
    theory = _switches(tags, {"LASPH": "aspherical terms", "LSORBIT": "spin-orbit coupling"})
    if tags.number("ENCUT") > 0:
        theory["cutoff"] = f"{round(tags.number('ENCUT'), 1):g} eV"
    kind = round(tags.number("ISMEAR"))
    if kind in (-4, -5):
        theory["smearing"] = "tetrahedra"
    elif "ISMEAR" in tags and "SIGMA" in tags:
        name = _SMEARINGS.get(kind, f"ISMEAR = {kind}")
        theory["smearing"] = f"{name}, {tags.number('SIGMA'):.2f} eV"
    return theory


def _surroundings(tags: Tags) -> dict[str, str]:
    theory = _switches(tags, {"LSOL": "implicit solvent", "LDIPOL": "dipole correction"})
    if "EFIELD" in tags:
        field = round(tags.number("EFIELD"), 4)
        theory["electric field"] = f"{field:g} V/Å" if field else "none"
    return theory


def _switches(tags: Tags, names: dict[str, str]) -> dict[str, str]:
    return {name: tag if tags.is_on(tag) else "none" for tag, name in names.items() if tag in tags}


def _theory_of_species(tags: Tags, species: list[Species]) -> dict[str, str]:
    """An element may be listed as several types of ion, each with its own settings."""
    titles = [(kind.element, " ".join(kind.title.split()[:3])) for kind in species if kind.title]
    theory = of_each_element("pseudopotential", titles)
    if "LDAU" in tags:
        values = [(kind.element, _hubbard_u(tags, at)) for at, kind in enumerate(species)]
        theory |= of_each_element("Hubbard U", values)
    return theory


def _hubbard_u(tags: Tags, at: int) -> str:
    shell, u, j = (
        next(iter(tags.numbers(tag)[at:]), default)
        for tag, default in (("LDAUL", 2.0), ("LDAUU", 0.0), ("LDAUJ", 0.0))
    )
    if not tags.is_on("LDAU") or shell < 0 or round(u, 1) == round(j, 1) == 0:
        return "none"
    return f"U = {u:.1f} eV, J = {j:.1f} eV, l = {shell:g}"
