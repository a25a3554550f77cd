"""The settings of pw.x: those that labels depend on, and those that leave a run without labels.

They are named in the same words whether they come from its input or from what its output echoes.
"""

import re
from contextlib import suppress
from typing import NamedTuple

from torchdpp.structures.formats.dft import (
    ISOLATED,
    PERIODIC,
    SLAB,
    Periodicity,
    RunSettings,
    Spin,
    of_each_element,
)
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.espresso.input import Namelists

_OTHER_FORCES = "gives forces that are not the gradient of its energy"
_OPEN_SYSTEM = "fixes the electrode's potential, and so leaves the number of electrons free"
_UNCHECKED = "adds a term that is not known to agree between the energy and the forces"
# experiments/cluster/espresso_kinds.py measures how far the forces of some of these are out.
WITHOUT_LABELS = {
    "nscf": "calculation = 'nscf' or 'bands' is not self-consistent, and gives no forces",
    "dry run": "nstep = 0 is a dry run, which computes nothing",
    "tetrahedra": f"occupations = 'tetrahedra' {_OTHER_FORCES}, unlike 'tetrahedra_opt'",
    "constraint": f"constrained_magnetization {_OTHER_FORCES}",
    "gate": f"gate = .true. {_OTHER_FORCES}",
    "charge in a field": f"tefield or lelfield with a charged cell {_OTHER_FORCES}",
    "2D at Gamma": "assume_isolated = '2D' with K_POINTS gamma may be wrong by many eV before 7.5",
    "external forces": "ATOMIC_FORCES adds external forces to those of the electrons",
    "torque": "remove_rigid_rot = .true. takes the torque out of the forces",
    "fcp": f"lfcp = .true. {_OPEN_SYSTEM}",
    "gcscf": f"lgcscf = .true. {_OPEN_SYSTEM}",
    "rism": f"trism = .true. {_UNCHECKED}",
    "environ": f"the Environ module {_UNCHECKED}",
    "oscdft": f"OS-CDFT {_UNCHECKED}",
    "dmft": f"dmft = .true. {_UNCHECKED}",
    "sic": f"sic_gamma, sci_vb or sci_cb {_UNCHECKED}",
}

_FUNCTIONALS = {
    "PZ": ("LDA", "SLA PZ", "SLA PZ NOGX NOGC"),
    "PBE": ("SLA PW PBX PBC", "SLA PW PBE PBE"),
    "PBESOL": ("SLA PW PSX PSC",),
    "PW91": ("SLA PW GGX GGC",),
    "BLYP": ("SLA LYP B88 BLYP",),
}
_SMEARINGS = {
    "Gaussian": ("gaussian", "gauss"),
    "Methfessel-Paxton": ("methfessel-paxton", "m-p", "mp"),
    "Marzari-Vanderbilt": ("marzari-vanderbilt", "cold", "m-v", "mv"),
    "Fermi-Dirac": ("fermi-dirac", "f-d", "fd"),
}
_DISPERSIONS = {
    "none": ("none", ""),
    "D2": ("grimme-d2", "dft-d"),
    "D3": ("grimme-d3", "dft-d3"),
    "TS": ("ts", "ts-vdw", "tkatchenko-scheffler"),
    "MBD": ("mbd", "mbd_vdw", "many-body-dispersion"),
    "XDM": ("xdm",),
}
NUMBER = r"-?\d*\.\d+(?:[Ee][-+]?\d+)?"
SITE = re.compile(r"(?m)^ *[\d*]+ +(\S+) +tau\(.*?\) = \((.*)\)")
# How each of WITHOUT_LABELS shows itself.
_MARKS = {
    "nscf": r"Band Structure Calculation",
    "constraint": r"constraint energy \(Ry\)|  lambda +=.* Ry|  Magnetic field +=|E_constraint:",
    "gate": r"Adding charged plate to compensate",
    "external forces": r"External forces energy",
    "fcp": r"FCP (?:Relaxation|Dynamics|[Oo]ptimis|: Fermi)",
    "gcscf": r"Grand-Canonical SCF is activated",
    "rism": r"-RISM Calculation",
    "environ": r"Environ Module",
    "oscdft": r"OSCDFT",
    "dmft": r"DMFT detected|call of DMFT code|expecting DMFT",
    "sic": r"EH\[np\] =|for the neutral polaron",
}
_DISPERSION_MARKS = {
    "D3": r"DFT-D3 Dispersion",
    "MBD": r"mbdlib:|MBD contribution",
    "TS": r"TS-vdW initialization|Dispersion T-S",
    "XDM": r"XDM [Cc]orrection|XDM dispersion",
    "D2": r"Parameters for Dispersion|  Dispersion Correction +=",
}


class EchoedSpecies(NamedTuple):
    element: str
    valence: float
    pseudopotential: str


def element_of_species(label: str) -> str:
    """pw.x allows a symbol and then any one character, as in ``Fe1`` or ``Feu``."""
    for symbol in (label, label[:2], label[:1]) if len(label) <= 3 else ():
        with suppress(ValueError):
            return element_of(symbol, {})
    return element_of(label, {})


def has_faulty_2d_at_gamma(version: str) -> bool:
    """Version 6.7 has the fault, and 7.5 does not. Those between them were not tried."""
    return [int(part) for part in re.findall(r"\d+", version)] < [7, 5]


def hubbard_name(u: float) -> str:
    """``u`` is in eV. Users give a tiny one to have the occupations printed."""
    return f"{round(u, 4):g} eV" if round(u, 4) else "none"


def theory_of_input(settings: Namelists) -> dict[str, str]:
    """What is left to the pseudopotentials or to the functional is not stated."""
    theory = {}
    if functional := settings.get("system", "input_dft"):
        theory["functional"] = _functional_name(functional)
    if (fraction := settings.number("system", "exx_fraction")) > 0:
        theory["exact exchange"] = f"{fraction:.2f}"
    if cutoff := settings.number("system", "ecutwfc"):
        theory["cutoff"] = _in_rydberg(cutoff)
        theory["density cutoff"] = _in_rydberg(settings.number("system", "ecutrho") or 4 * cutoff)
    theory["smearing"] = "none"
    if settings.word("system", "occupations") == "smearing":
        kind = settings.word("system", "smearing", "gaussian")
        theory["smearing"] = _smearing_name(kind, settings.number("system", "degauss"))
    theory["dispersion"] = _dispersion(settings)
    theory["spin-orbit coupling"] = "on" if settings.is_on("system", "lspinorb") else "none"
    amplitude = settings.is_on("control", "tefield") and settings.number("system", "eamp", 0.001)
    theory["electric field"] = f"{amplitude:.3g} a.u." if amplitude else "none"
    if settings.is_on("control", "lelfield"):
        theory["electric field"] = "lelfield"
    if settings.number("system", "esm_efield"):
        theory["electric field"] = "esm_efield"
    excited = settings.is_on("control", "twochem") and settings.number("system", "nelec_cond")
    theory["excited electrons"] = f"{excited:.3g}" if excited else "none"
    return theory


def _dispersion(settings: Namelists) -> str:
    for switch, name in (("london", "D2"), ("xdm", "XDM"), ("ts_vdw", "TS")):
        if settings.is_on("system", switch):
            return name
    stated = settings.word("system", "vdw_corr")
    if (known := _usual_name(stated, _DISPERSIONS)) is None:
        raise ValueError(
            f"pw.x does not know vdw_corr = '{stated}', and would run without dispersion. "
            "Use 'grimme-d2', 'grimme-d3', 'ts', 'mbd' or 'xdm'"
        )
    return known


def stated(pattern: str, text: str) -> str | None:
    """The pattern's one group, where it first matches."""
    match = re.search(pattern, text)
    return match[1] if match else None


def reason_for_no_labels(run: str) -> str | None:
    for kind, mark in _MARKS.items():
        if re.search(mark, run):
            return WITHOUT_LABELS[kind]
    is_bloechls = "(tetrahedron method)" in run and "[opt_tetra]" not in run
    if is_bloechls and "Forces acting on atoms" in run:
        return WITHOUT_LABELS["tetrahedra"]
    has_field = re.search("Adding external electric field|Using Berry phase electric field", run)
    if has_field and settings_in(run).charge:
        return WITHOUT_LABELS["charge in a field"]
    is_2d_at_gamma = "running with the 2D cutoff" in run and "gamma-point specific" in run
    if is_2d_at_gamma and has_faulty_2d_at_gamma(stated(r"PWSCF +v\.(\S+)", run) or ""):
        return WITHOUT_LABELS["2D at Gamma"]
    return None


def species_in(run: str) -> dict[str, EchoedSpecies]:
    """By label. The pseudopotential says what the element is, since a label may be anything."""
    files = re.findall(r"PseudoPot\. # *\d+ for (.*?) read from file:?\s+(\S+)", run)
    table = stated(r"atomic species +valence +mass.*\n((?:.*\S.*\n)+)", run) or ""
    rows = re.findall(rf"(?m)^ *(\S+) +({NUMBER}) ", table)
    species = {}
    for (label, valence), (symbol, path) in zip(rows, files, strict=False):
        try:
            element = element_of(symbol.strip(), {})
        except ValueError:
            element = element_of_species(label)
        species[label] = EchoedSpecies(element, float(valence), path.rpartition("/")[2])
    return species


def settings_in(run: str) -> RunSettings:
    electrons = stated(rf"number of electrons *= *({NUMBER})", run)
    if electrons is None:
        return RunSettings()
    species, charge = {}, None
    with suppress(ValueError, KeyError):  # A faulty table is the reader's to report.
        species = species_in(run)
        count = int(stated(r"number of atoms/cell *= *(\d+)", run) or 0)
        if len(sites := SITE.findall(run)[:count]) == count:
            cores = sum(species[label].valence for label, _ in sites)
            charge = round(cores - float(electrons), 2) + 0.0
    spin = _spin(run)
    multiplicity = 1.0 if spin == "none" else None
    if fixed := re.search(rf"\(up: *({NUMBER}), down: *({NUMBER})\)", run):
        multiplicity = round(abs(float(fixed[1]) - float(fixed[2])) + 1, 2)
    return RunSettings(_periodic(run), charge, spin, multiplicity, _echoed_theory(run, species))


def _periodic(run: str) -> Periodicity:
    """The Makov-Payne correction leaves the potential, and so the label, periodic."""
    if "Martyna-Tuckerman" in run:
        return ISOLATED
    is_slab = re.search(r"running with the 2D cutoff|Boundary Conditions: \w+-Slab", run)
    return SLAB if is_slab else PERIODIC


def _spin(run: str) -> Spin:
    if re.search(r"Noncollinear calculation|Non magnetic calculation with spin-orbit", run):
        return "noncollinear"
    return "collinear" if "Starting magnetic structure" in run else "none"


def _echoed_theory(run: str, species: dict[str, EchoedSpecies]) -> dict[str, str]:
    theory = {}
    # The summary's is the last. Old versions have the numbers of the parts on the same line.
    if names := re.findall(r"Exchange-correlation *= *([^(\n]+)", run):
        theory["functional"] = _functional_name(names[-1])
    if fractions := re.findall(rf"EXX-fraction *= *({NUMBER})", run):
        theory["exact exchange"] = f"{float(fractions[-1]):.2f}"
    for name, words in (("cutoff", "kinetic-energy"), ("density cutoff", "charge density")):
        if cutoff := stated(rf"{words} cutoff *= *({NUMBER})", run):
            theory[name] = _in_rydberg(float(cutoff))
    if smearing := re.search(rf"(\S+) smearing, width \(Ry\)= *({NUMBER})", run):
        theory["smearing"] = _smearing_name(smearing[1], float(smearing[2]))
    elif re.search(r"number of k points= *\d+ *(\n|\(tetra)", run):
        theory["smearing"] = "none"
    dispersions = (name for name, mark in _DISPERSION_MARKS.items() if re.search(mark, run))
    theory["dispersion"] = next(dispersions, "none")
    theory["spin-orbit coupling"] = "on" if "calculation with spin-orbit" in run else "none"
    amplitude = float(stated(rf"E field amplitude.*: *({NUMBER})", run) or 0)
    theory["electric field"] = f"{amplitude:.3g} a.u." if amplitude else "none"
    if "Using Berry phase electric field" in run:
        theory["electric field"] = "lelfield"
    if re.search(r"  field strength.*Ry/a\.u\.", run):
        theory["electric field"] = "esm_efield"
    excited = stated(rf"({NUMBER}) electrons are placed in the conduction", run)
    theory["excited electrons"] = f"{float(excited):.3g}" if excited else "none"
    files = ((kind.element, kind.pseudopotential) for kind in species.values())
    return theory | of_each_element("pseudopotential", files) | _hubbard(run, species)


def _hubbard(run: str, species: dict[str, EchoedSpecies]) -> dict[str, str]:
    """From the table of versions up to 7.0, or the lines of later ones."""
    table = stated(r"atomic species +L +U .*\n((?:.*\S.*\n)+)", run) or ""
    values = dict(re.findall(rf"(?m)^ *(\S+) +\d +({NUMBER})", table))
    for label, value in re.findall(rf"(?m)^ +U\((\S+)-\d[a-zA-Z]\) = *({NUMBER})", run):
        values.setdefault(label, value)
    if not values and re.search(r"LDA\+U|DFT\+U|Hubbard (?:energy|projectors)", run):
        return {}
    return of_each_element(
        "Hubbard U",
        ((kind.element, hubbard_name(float(values.get(at, 0)))) for at, kind in species.items()),
    )


def _functional_name(stated: str) -> str:
    """A pseudopotential spells out the four parts of a functional that has a short name."""
    name = " ".join(stated.upper().split())
    return _usual_name(re.sub("[-+]", " ", name), _FUNCTIONALS) or name


def _smearing_name(kind: str, width: float) -> str:
    return f"{_usual_name(kind.lower(), _SMEARINGS) or kind}, {_in_rydberg(width)}"


def _in_rydberg(value: float) -> str:
    """To the four decimals that pw.x prints."""
    return f"{round(value, 4):.10g} Ry"


def _usual_name(name: str, spellings: dict[str, tuple[str, ...]]) -> str | None:
    return next((usual for usual, others in spellings.items() if name in others), None)
