"""Every check that applies to a structure, in order, and the verdict that follows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from ase import Atoms, units
from ase.calculators.calculator import BaseCalculator
from ase.data import atomic_numbers

from torchdpp.candidates.dynamics import melting_point
from torchdpp.candidates.generating import Family
from torchdpp.inspection.probing import hazards, molecules, solids
from torchdpp.inspection.probing.bench import COLLAPSED, Bench, ModelError, NotFiniteError
from torchdpp.inspection.probing.findings import Finding, Measurements, Verdict
from torchdpp.inspection.probing.subjects import Subject, subjects_of
from torchdpp.numerics.seeds import Generator, generator
from torchdpp.progress import Meter, no_meter
from torchdpp.structures.labels import GROUP_KEY
from torchdpp.structures.neighbours import closest_approach
from torchdpp.structures.pool import Pool
from torchdpp.words import listed

MENDING_FRAMES = 200
FEW_ELEMENTS = 6  # A model with more is taken to be a general one.
# A property further than this share from the reference's is remarked on.
DIFFERENCES = {"Å": 0.02, "GPa": 0.25, "eV": 0.25, "J/m²": 0.25, "1/cm": 0.1}


@dataclass
class Examination:
    """What one model does on each structure, and on the dimers of their elements."""

    subjects: list[Subject]
    measurements: list[Measurements]
    dimers: Measurements

    @property
    def temperatures(self) -> list[float | None]:
        """Those of the hot runs, in K."""
        found = (some.properties.get("hot_temperature") for some in self.measurements)
        return [None if one is None else one.value for one in found]


def judge(
    calculator: BaseCalculator,
    structures: Sequence[Atoms],
    temperature: float | None = None,
    seed: int = 0,
) -> Verdict:
    """The verdict of ``torchdpp.probe`` on these structures, without its files."""
    subjects = subjects_of(structures)
    found = examine(calculator, subjects, [temperature] * len(subjects), seed)
    return verdict_of(findings_of(found), subjects)


def examine(
    calculator: BaseCalculator,
    subjects: list[Subject],
    temperatures: Sequence[float | None],
    seed: int,
    meter: Meter = no_meter,
) -> Examination:
    """A structure without a temperature is heated to about its melting point."""
    bench, found = Bench(calculator, len(subjects)), Examination(subjects, [], Measurements())
    for subject in subjects:
        check_it_applies(bench, subject)
    with meter("Probing", len(subjects) + 1) as advance:
        for subject, temperature in zip(subjects, temperatures, strict=True):
            found.measurements.append(_measure(subject, bench, temperature, generator(seed, 7)))
            advance(1)
        elements = {symbol for subject in subjects for symbol in subject.atoms.symbols}
        if bench.elements is not None and len(bench.elements) <= FEW_ELEMENTS:
            elements |= set(bench.elements)
        hazards.measure_dimers(
            sorted(elements, key=atomic_numbers.__getitem__), bench, found.dimers
        )
        advance(1)
    return found


def check_it_applies(bench: Bench, subject: Subject, role: str = "model") -> None:
    """A model that refuses the structure itself was given the wrong input, and is not judged."""
    if not subject.is_bound:
        raise ValueError(
            f"{subject.name} is not periodic and has no bonds, so there is nothing to probe. "
            "A crystal needs its cell."
        )
    if closest_approach(Pool([subject.atoms]), COLLAPSED)[0] < COLLAPSED:
        raise ValueError(f"Two atoms of {subject.name} overlap. Check that its lengths are in Å.")
    try:
        bench.energy(subject.atoms)
    except NotFiniteError:
        pass
    except ModelError as error:
        raise ValueError(f"The {role} cannot evaluate {subject.name}: {error}.") from error


def findings_of(found: Examination, reference: Examination | None = None) -> list[Finding]:
    """Where a real material may behave oddly, a reference says whether this one does."""
    findings = []
    for at, (subject, own) in enumerate(zip(found.subjects, found.measurements, strict=True)):
        of_subject = list(own.findings)
        if reference is not None:
            other = reference.measurements[at]
            of_subject = [_beside(finding, other) for finding in of_subject]
            of_subject += _differences(own, other)
        findings += [replace(finding, structure=subject.name) for finding in of_subject]
    return findings + found.dimers.findings


def verdict_of(findings: list[Finding], subjects: list[Subject]) -> Verdict:
    """Each fault keeps only the kinds of frame that can be made of these structures."""
    if any(finding.is_fault for finding in findings):
        family = Family(Pool([subject.parent.atoms for subject in subjects]), None)
        for finding in findings:
            shown = {frame.info[GROUP_KEY] for frame in finding.frames}
            finding.kinds = tuple(
                kind
                for kind in finding.kinds
                if kind in shown or list(family.frames(1, generator(0), kinds=[kind]))
            )
    return Verdict(findings, [subject.name for subject in subjects])


def mending_frames(verdict: Verdict, subjects: list[Subject], seed: int) -> list[Atoms]:
    """Frames without labels, of the kinds that the faults name."""
    frames, rng = [frame for fault in verdict.faults for frame in fault.frames], generator(seed, 8)
    family = Family(Pool([subject.parent.atoms for subject in subjects]), None)
    kinds = {kind for fault in verdict.faults for kind in fault.kinds}
    return frames + list(family.frames(MENDING_FRAMES, rng, kinds=kinds))


def _measure(
    subject: Subject, bench: Bench, temperature: float | None, rng: Generator
) -> Measurements:
    out = Measurements()
    with _checking("the structure itself", ("displacement",), out):
        bench.energy(subject.atoms)
        if temperature is None:
            temperature = melting_point(subject.parent, bench) * (2 if subject.is_free else 1)
            temperature = round(temperature, -1)
    if out.findings or temperature is None:
        return out
    thermal = units.kB * temperature
    if subject.is_free:
        relaxed = _measure_molecule(subject, bench, thermal, out)
    else:
        relaxed = _measure_solid(subject, bench, thermal, out)
    start = subject.atoms if relaxed is None else relaxed
    with _checking("close pairs", ("hot",), out):
        hazards.push_together(start, bench, thermal, out)
    with _checking("the hot run", ("hot", "molten"), out):
        hazards.compare_forces_with_energy(start, bench, rng, out)
        hazards.run_hot(subject, start, bench, temperature, rng, out)
    return out


def _measure_molecule(
    subject: Subject, bench: Bench, thermal: float, out: Measurements
) -> Atoms | None:
    relaxed = None
    with _checking("relaxation", molecules.KINDS, out):
        relaxed = molecules.relax_molecule(subject, bench, out)
        if relaxed is not None:
            molecules.measure_vibrations(relaxed, bench, out)
            molecules.pull_bonds(subject, relaxed, bench, thermal, out)
    return relaxed


def _measure_solid(
    subject: Subject, bench: Bench, thermal: float, out: Measurements
) -> Atoms | None:
    relaxed, is_stable = None, False
    with _checking("relaxation", ("volume", "strain"), out):
        if (lowest := solids.scan_volume(subject, bench, thermal, out)) is not None:
            relaxed = solids.relax_solid(subject, lowest, bench, out)
    if not subject.is_ordered:
        out.notes.append("It is no crystal, so it has no elastic constants, vacancy or surface.")
        return relaxed
    if relaxed is None:
        out.notes.append("It has no relaxed cell, so the rest was measured on the one given.")
    elif subject.is_bulk:
        with _checking("the elastic constants", ("strain",), out):
            is_stable = solids.measure_elasticity(subject, relaxed, bench, out)
    else:
        is_stable = True
    if subject.is_molecular:
        out.notes.append("It consists of molecules, so no vacancy or surface was made.")
        return relaxed
    crystal = subject.atoms if relaxed is None else relaxed
    with _checking("the vacancy", ("vacancy",), out):
        solids.measure_vacancy(subject, crystal, is_stable, bench, out)
    if subject.is_bulk:
        with _checking("the surface", ("surface",), out):
            solids.measure_surface(subject, crystal, is_stable, bench, out)
    return relaxed


@contextmanager
def _checking(check: str, kinds: tuple[str, ...], out: Measurements) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        out.findings.append(Finding(check, f"The model failed on {check}: {error}.", True, kinds))


def _beside(finding: Finding, reference: Measurements) -> Finding:
    if not finding.may_be_real:
        return finding
    if any(other.check == finding.check and other.may_be_real for other in reference.findings):
        return replace(finding, is_fault=False, text=f"{finding.text} The reference agrees.")
    # A structure that is a little off under one model and not under another proves nothing.
    is_fault = finding.is_fault or finding.check == "the elastic constants"
    return replace(finding, is_fault=is_fault, text=f"{finding.text} The reference disagrees.")


def _differences(own: Measurements, reference: Measurements) -> list[Finding]:
    """These are remarks, since it may be the reference that is wrong."""
    findings, names = [], []
    # A small elastic constant is compared on the scale of the large ones.
    scale = reference.properties.get("bulk_modulus")
    for key, (name, value, unit) in own.properties.items():
        if key in reference.properties and unit in DIFFERENCES and key != "pressure":
            other = reference.properties[key].value
            floor = scale.value / 4 if scale and unit == "GPa" else 0.1
            if abs(value - other) > DIFFERENCES[unit] * max(abs(other), floor):
                names.append(f"{name[0].lower()}{name[1:]} ({value:.3g} for {other:.3g} {unit})")
    if names:
        text = f"It differs from the reference in its {listed(names)}."
        findings.append(Finding("the reference", text, False))
    if faults := [finding.check for finding in reference.findings if finding.is_fault]:
        text = f"The reference itself fails on {listed(list(dict.fromkeys(faults)))}."
        findings.append(Finding("the reference", text, False))
    return findings
