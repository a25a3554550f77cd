"""The settings of CP2K: those that labels depend on, and those that leave a run without labels.

Many leave no trace in the log, so the input is examined too wherever it is at hand.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from ase import Atoms, units

from torchdpp.structures.formats.cp2k.input import SINGLE_POINTS, Cp2kInput, periodicity
from torchdpp.structures.formats.cp2k.log import NUMBER, SCF_START, Evaluation, LoggedRun
from torchdpp.structures.formats.cp2k.sections import Section, with_units
from torchdpp.structures.formats.dft import Periodicity, RunSettings
from torchdpp.structures.formats.elements import element_of
from torchdpp.structures.formats.units import size_of_unit
from torchdpp.structures.geometry import MIN_VACUUM, vacuum_widths

# What a name after &XC_FUNCTIONAL stands for, as the log lists it, and its share of exact exchange.
_SHORTCUTS = {
    "PADE": ("PADE", 0.0),
    "LDA": ("PADE", 0.0),
    "PBE": ("PBE", 0.0),
    "PBE0": ("PBE", 0.25),
    "BLYP": ("BECKE88 LYP", 0.0),
    "B3LYP": ("BECKE88 LYP VWN XALPHA", 0.2),
    "BP": ("BECKE88 P86C", 0.0),
    "OLYP": ("LYP OPTX", 0.0),
    "HCTH120": ("HCTH", 0.0),
    "TPSS": ("TPSS", 0.0),
    "BEEFVDW": ("BEEF LDA_C_PW PBE", 0.0),
    "NONE": ("", 0.0),
    "NO_SHORTCUT": ("", 0.0),
}
RUN_TYPES = (*SINGLE_POINTS, "MD", "GEO_OPT", "CELL_OPT")
MODELS = ("FIST", "NNP", "EIP")  # Force fields and fitted potentials.
# The energy is evaluated once more after the SCF, and so may differ from it by this much.
SCF_DRIFT, SCF_DRIFT_PER_EV = 0.03, 1e-6
BIASED = "&FREE_ENERGY adds a bias to the energies, and no log has them without it"

_FIELD = "adds an outside field, which the frame does not record"
_RESTRAINT = "constrains the electrons, so the energy is not that of the ground state"
_EXCITED = "gives an excited state, not the ground state"
_WINDOW = "&SMEAR with METHOD ENERGY_WINDOW has no free energy that its forces belong to"
_SECTIONS = {
    "EXTERNAL_POTENTIAL": _FIELD,
    "RESCALE_FORCES": "changes the forces, so they are not the gradient of the energy",
    "DFT EFIELD": _FIELD,
    "DFT PERIODIC_EFIELD": _FIELD,
    "DFT EXTERNAL_POTENTIAL": _FIELD,
    "DFT EXTERNAL_DENSITY": _FIELD,
    "DFT EXTERNAL_VXC": _FIELD,
    "DFT TRANSPORT": "opens the system to leads, which the frame does not record",
    "DFT POISSON IMPLICIT DIRICHLET_BC": _FIELD,
    "DFT QS CDFT": _RESTRAINT,
    "DFT QS MULLIKEN_RESTRAINT": _RESTRAINT,
    "DFT QS DDAPC_RESTRAINT": _RESTRAINT,
    "DFT QS S2_RESTRAINT": _RESTRAINT,
    "DFT EXCITED_STATES": _EXCITED,
    "DFT XAS": _EXCITED,
    "DFT SCF MOM": _EXCITED,
    "DFT ACTIVE_SPACE": "leaves part of the energy to another program",
    "DFT XC XC_POTENTIAL": "gives a potential that belongs to no energy",
}
_TRACES_IN_A_LOG = {
    r"Electric field interaction energy|PERIODIC_EFIELD\|": f"&EFIELD or &PERIODIC_EFIELD {_FIELD}",
    r"Excited State Energy": f"&EXCITED_STATES {_EXCITED}",
    r"CDFT SCF iter|(?i:(mulliken|DDAPC|S2) restraint.*energy)": f"a restraint {_RESTRAINT}",
    r"are GHOST atoms": "a GHOST kind has basis functions but no atom",
    r"Smear method: +LIST": f"&SMEAR with METHOD LIST {_EXCITED}",
}
_ADDED_AFTER_THE_SCF = re.compile(r"MP2|RPA|Energy Correction|SCCS")


def settings_of_input(stated: Cp2kInput) -> RunSettings:
    """The multiplicity is ``None`` too where CP2K works it out from the number of electrons."""
    periodic = _both(*_periodicities(None, stated))
    theory = {"method": stated.method}
    if stated.program != "QS":
        return RunSettings(periodic, theory=theory)
    dft = stated.dft
    try:
        theory |= {"smearing": _smearing(dft)}
        theory |= _theory_of_dft(dft) | _theory_of_kinds(stated) if stated.has_density_grid else {}
        charge, multiplicity = dft.number("CHARGE", 0), dft.number("MULTIPLICITY", 0) or None
    except ValueError:  # A variable is set on the command line.
        return RunSettings(periodic, theory=theory)
    if not (dft.is_true("UKS") or dft.is_true("ROKS")):
        return RunSettings(periodic, charge, "none", 1, theory)
    if _is_moment_free(dft):
        multiplicity = None
    elif (moment := dft.at("SCF", "SMEAR").number("FIXED_MAGNETIC_MOMENT", -1)) >= 0:
        multiplicity = moment + 1
    return RunSettings(periodic, charge, "collinear", multiplicity, theory)


def settings_of_run(run: LoggedRun) -> RunSettings:
    """What the log echoes. Its input gives the rest, which at PRINT_LEVEL LOW is nearly all."""
    settings = settings_of_input(run.input) if run.input else RunSettings()
    settings = replace(
        settings,
        periodic=_both(*_periodicities(run, run.input)),
        theory=settings.theory | _echoed_theory(run),
    )
    charge, multiplicity = (run.echoed(rf"DFT\| {name}") for name in ("Charge", "Multiplicity"))
    if not (re.fullmatch(r"-?\d+", charge) and multiplicity.isdigit()):
        return settings
    if run.echoed(r"DFT\| Number of spin states") == "1":
        return replace(settings, charge=int(charge), spin="none", multiplicity=1)
    settings = replace(settings, charge=int(charge), spin="collinear")
    # The log gives the first multiplicity, which changes if the spins share a Fermi level.
    has_smearing = settings.theory.get("smearing", "none") != "none"
    if has_smearing or (run.input is not None and _is_moment_free(run.input.dft)):
        return settings
    return replace(settings, multiplicity=int(multiplicity))


def why_no_labels(run: LoggedRun) -> str | None:
    """A clause that names the setting, if the run's energies are not those of its structures."""
    reasons = [*_faults_of_log(run), *(faults_of_input(run.input) if run.input else ())]
    has_later_term = _ADDED_AFTER_THE_SCF.search(run.head.partition(SCF_START)[2])
    if is_biased(run):
        if has_later_term or any(found.scf_energy is None for found in run.evaluations):
            reasons.append(BIASED)
    elif run.input is None and not has_later_term and any(map(_has_added_term, run.evaluations)):
        reasons.append(
            "the energy holds a term beyond that of the electrons, as from a &RESTRAINT or an "
            "&EXTERNAL_POTENTIAL"
        )
    return next(iter(reasons), None)


def faults_of_input(stated: Cp2kInput) -> Iterator[str]:
    yield from _faults_of_kind(stated.run_type, stated.program)
    if len(stated.root.all("FORCE_EVAL")) > 1:
        yield "there are several &FORCE_EVAL, so the energy is not that of one method"
    for path, effect in _SECTIONS.items():
        if stated.root.all("FORCE_EVAL", *path.split()):
            yield f"&{path.split()[-1]} {effect}"
    for constraint in stated.root.at("MOTION", "CONSTRAINT").sections:
        if constraint.all("RESTRAINT"):
            yield f"the &RESTRAINT of &{constraint.name} adds a spring to the energy and the forces"
    smear = stated.dft.at("SCF", "SMEAR")
    method = smear.value("METHOD", "ENERGY_WINDOW")
    if method == "LIST":
        yield f"&SMEAR with METHOD LIST {_EXCITED}"
    has_window = re.search(r"^(\[\S+\] )?[0.]*[1-9]", smear.value("WINDOW_SIZE"))
    if method == "ENERGY_WINDOW" and has_window:
        yield _WINDOW
    if stated.dft.at("SCF").value("MAX_SCF") == "0":
        yield "MAX_SCF 0 gives the energy of the first guess"
    for kind in stated.kinds_in_use:
        for keyword in filter(kind.is_true, ("GHOST", "FLOATING_BASIS_CENTER")):
            yield f"the {keyword} kind {kind.parameter} has basis functions but no atom"
    is_search = stated.root.at("MOTION", "GEO_OPT").value("TYPE") == "TRANSITION_STATE"
    if is_search and stated.run_type == "GEO_OPT":
        yield "TYPE TRANSITION_STATE evaluates a dimer, whose forces are not the structure's"


def why_not_this_box(atoms: Atoms, run: LoggedRun) -> str | None:
    """&CELL and &POISSON may disagree only along an axis where vacuum makes it matter little."""
    cell, poisson = _periodicities(run, run.input)
    if cell is None or poisson is None or cell == poisson or atoms.cell.rank < 3:
        return None
    if (vacuum_widths(atoms)[np.not_equal(cell, poisson)] >= MIN_VACUUM).all():
        return None
    return "PERIODIC differs between &CELL and &POISSON, along an axis that has no vacuum"


def is_biased(run: LoggedRun) -> bool:
    """Whether it is metadynamics, which adds its bias to the energies and to the file of forces."""
    if run.input and run.input.run_type == "MD" and run.input.root.all("MOTION", "FREE_ENERGY"):
        return True
    return "METADYN|" in run.head


def is_smeared(dft: Section) -> bool:
    return dft.at("SCF", "SMEAR").value("METHOD", "ENERGY_WINDOW") not in ("ENERGY_WINDOW", "LIST")


def _is_moment_free(dft: Section) -> bool:
    if is_smeared(dft):
        return dft.at("SCF", "SMEAR").number("FIXED_MAGNETIC_MOMENT", -1) < 0
    return bool(dft.values("RELAX_MULTIPLICITY")) and dft.number("RELAX_MULTIPLICITY", 0) > 0


def _periodicities(
    run: LoggedRun | None, stated: Cp2kInput | None
) -> tuple[Periodicity | None, Periodicity | None]:
    """That of the cell and that of the electrostatics, which CP2K sets apart."""
    cell, poisson = (
        run.echoed(rf"{name}\| Periodicity") if run else "" for name in ("CELL", "POISSON")
    )
    if stated is not None:
        cell = cell or stated.subsystem.at("CELL").value("PERIODIC", "XYZ")
        if stated.has_density_grid:
            poisson = poisson or stated.dft.at("POISSON").value("PERIODIC", "XYZ")
    return periodicity(cell) if cell else None, periodicity(poisson) if poisson else None


def _both(cell: Periodicity | None, poisson: Periodicity | None) -> Periodicity | None:
    if cell is None or poisson is None:
        return cell
    return cell[0] and poisson[0], cell[1] and poisson[1], cell[2] and poisson[2]


def _theory_of_dft(dft: Section) -> dict[str, str]:
    xc = dft.at("XC")
    cutoff = _energy(dft.at("MGRID").words("CUTOFF") or ["280"], "ry") / units.Ry
    dispersion = xc.at("VDW_POTENTIAL")
    correlation = (section.name for section in xc.at("WF_CORRELATION").sections)
    theory = {
        "cutoff": _cutoff(cutoff),
        "dispersion": _listed(section.value("TYPE", "DFTD3") for section in dispersion.sections),
        "correlation": _listed(name for name in correlation if "MP2" in name or "RPA" in name),
        "solvent": _listed(name for name in ("SCCS", "SCRF") if dft.all(name)),
        "energy correction": _listed(
            section.value("ENERGY_FUNCTIONAL", "HARRIS") for section in dft.all("ENERGY_CORRECTION")
        ),
    }
    functional = xc.at("XC_FUNCTIONAL")
    shortcut = _SHORTCUTS.get(functional.parameter.upper() or "NONE")
    if shortcut is None or xc.values("@XCTYPE") or dft.values("@XCTYPE"):
        return theory
    parts = [section for section in functional.sections if not section.is_switched_off]
    names = {*shortcut[0].split(), *(part.name for part in parts)}
    exchange = sum(section.number("FRACTION", 1) for section in xc.all("HF"))
    theory["functional"] = _listed(names)
    theory["exact exchange"] = f"{exchange if xc.all('HF') else shortcut[1]:g}"
    theory["variant of the functional"] = _listed(
        part.value("PARAMETRIZATION") for part in parts if part.value("PARAMETRIZATION") != "ORIG"
    )
    return theory


def _theory_of_kinds(stated: Cp2kInput) -> dict[str, str]:
    found = []
    for kind in stated.kinds_in_use:
        with suppress(ValueError):
            element = stated.element_of(kind.parameter)
            bases = [w for w in kind.values("BASIS_SET") if len(w) == 1 or w[0].upper() == "ORB"]
            found += [(f"basis of {element}", words[-1].upper()) for words in bases]
            if potential := kind.words("POTENTIAL"):
                found.append((f"pseudopotential of {element}", potential[-1].upper()))
            hubbard = _energy(kind.at("DFT_PLUS_U").words("U_MINUS_J") or ["0"], "hartree")
            found.append((f"Hubbard U of {element}", f"{hubbard:.2f} eV" if hubbard else "none"))
    return _by_name(found)


def _echoed_theory(run: LoggedRun) -> dict[str, str]:
    # What follows is of the response or the correction, which may have another functional.
    head = run.head.partition("SCF PARAMETERS")[0]
    found = []
    for kind in re.split(r"\d+\. Atomic kind: +", head)[1:]:
        with suppress(ValueError):
            name = kind.split()[0]
            element = run.input.element_of(name) if run.input else element_of(name, {})
            if basis := re.search(r"Orbital Basis Set +(\S+)", kind):
                found.append((f"basis of {element}", basis[1].upper()))
            if potential := re.search(r"Potential information for +(\S+)", kind):
                found.append((f"pseudopotential of {element}", potential[1].upper()))
    theory = _by_name(found)
    if run.program not in ("", "QS"):
        theory["method"] = run.program
    elif method := run.echoed(r"QS\| Method:"):
        theory["method"] = method.upper()
    if cutoff := re.search(rf"QS\| Density cutoff \[a\.u\.\]: +({NUMBER})", head):
        theory["cutoff"] = _cutoff(2 * float(cutoff[1]))
        names = re.findall(r"FUNCTIONAL\| (\w+): *\n", head[: cutoff.start()])
        theory["functional"] = _listed(names)
        shares = re.findall(rf"HFX_INFO\| FRACTION: +({NUMBER})", run.head)
        if run.input is None and (shares or "Hartree-Fock Exchange" not in run.head):
            theory["exact exchange"] = f"{sum(map(float, shares)):g}"
    if temperature := re.search(rf"Electronic temperature \[K\]: +({NUMBER})", run.head):
        theory["smearing"] = f"FERMI_DIRAC at {float(temperature[1]):.0f} K"
    elif run.input is None and "SCF PARAMETERS" in run.head:
        theory["smearing"] = run.echoed("Smear method:") or "none"
    return theory


def _smearing(dft: Section) -> str:
    smear = dft.at("SCF", "SMEAR")
    if not is_smeared(dft):
        return "none"
    if smear.value("METHOD") != "FERMI_DIRAC":
        return f"{smear.value('METHOD')} {smear.value('SIGMA')}".strip()
    temperature = _energy(smear.words("ELECTRONIC_TEMPERATURE") or ["300"], "k") / units.kB
    return f"FERMI_DIRAC at {round(temperature, 1):.0f} K"


def _energy(words: list[str], usual: str) -> float:
    """In eV."""
    (value, unit), *_ = with_units(words, usual)
    return value * (units.kB if unit in ("k", "k_e") else size_of_unit("energy", unit))


def _cutoff(rydbergs: float) -> str:
    """Rounded as in the log, which gives a tenth of a Hartree."""
    return f"{2 * round(round(rydbergs / 2, 6), 1):g} Ry"


def _listed(names: Iterable[str]) -> str:
    return " + ".join(sorted(set(filter(None, names)))) or "none"


def _by_name(pairs: list[tuple[str, str]]) -> dict[str, str]:
    """Several kinds of one element may differ."""
    return {name: _listed(text for key, text in pairs if key == name) for name, _ in pairs}


def _faults_of_kind(run_type: str, program: str) -> Iterator[str]:
    if run_type and run_type not in RUN_TYPES:
        yield f"RUN_TYPE {run_type} does not give the ground-state energy of each structure"
    if program and program not in ("QS", *MODELS):
        yield f"METHOD {program} is not read: only Quickstep's energies and force fields' are"


def _faults_of_log(run: LoggedRun) -> Iterator[str]:
    yield from _faults_of_kind(run.run_type, run.program)
    for trace, reason in _TRACES_IN_A_LOG.items():
        if re.search(trace, run.head.partition("GLOBAL| Run type")[2]):
            yield reason
    window = re.search(rf"Smear window \[a\.u\.\]: +({NUMBER})", run.head)
    if window and float(window[1]) > 0:
        yield _WINDOW
    if re.search(r"(?m)^ +\d+ +\d+ +[A-Za-z]+ +\d+( +\S+){3} +0\.0+ +\S+ *$", run.head):
        yield "a GHOST kind has basis functions but no atom"


def _has_added_term(found: Evaluation) -> bool:
    if found.scf_energy is None or not found.is_converged:
        return False
    return abs(found.energy - found.scf_energy) > SCF_DRIFT + SCF_DRIFT_PER_EV * abs(found.energy)
