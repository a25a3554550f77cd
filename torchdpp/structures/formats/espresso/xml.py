"""The XML of Quantum ESPRESSO's pw.x, from version 6.2 on. It is in Hartree and Bohr.

It has more digits than the text, but says less of what makes a label right. The forces on fixed
atoms are zero in it, and a hybrid whose exchange loop ran out of rounds is called converged.
"""

from collections.abc import Iterator
from functools import partial
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from torchdpp.structures.formats.espresso.output import (
    BOHR,
    HYBRID_STRESS,
    RYDBERG,
    STRETCHED_BASIS,
)
from torchdpp.structures.formats.espresso.settings import (
    WITHOUT_LABELS,
    element_of_species,
    has_faulty_2d_at_gamma,
)
from torchdpp.structures.formats.source import Entry, FileError, Source
from torchdpp.structures.formats.text import open_text
from torchdpp.structures.labels import Labels, mark_unconverged

HARTREE = 2 * RYDBERG
# Where the input holds the switch, or the number, that turns on each of WITHOUT_LABELS.
_SWITCHES = {
    "electric_field/gate_settings/use_gate": "gate",
    "external_atomic_forces": "external forces",
    "ion_control/remove_rigid_rot": "torque",
    "control_variables/fcp": "fcp",
    "boundary_conditions/fcp_opt": "fcp",
    "boundary_conditions/gcscf/mu": "gcscf",
    "control_variables/rism": "rism",
}
_OUTSIDE_INFLUENCES = (
    "electric_field/electric_field_amplitude",
    "electric_field/electric_field_vector",
    "boundary_conditions/esm/efield",
    "twoch_/twochem",
)


def read_espresso_xml(source: Source) -> Iterator[Entry]:
    try:
        with open_text(source.path) as file:
            root = ElementTree.parse(file).getroot()
    except ElementTree.ParseError as error:
        raise FileError(f"the file is damaged or cut short ({error})") from None
    given, output = root.find("input"), root.find("output")
    creator = root.find("general_info/creator")
    if given is None or output is None or creator is None or creator.get("NAME") != "PWSCF":
        raise FileError("it lacks the input or the output of pw.x. Name the text output")
    calculation = _word(given, "control_variables/calculation")
    steps = root.findall("step")
    # After a relaxation or MD, the output has the next positions beside the last energy. Only a
    # cell's relaxation that has converged ends with a calculation of its own.
    is_relaxed = _is_on(output, "convergence_info/opt_conv/convergence_achieved")
    if calculation in ("scf", "nscf", "bands") or (calculation == "vc-relax" and is_relaxed):
        steps.append(output)
    if not steps:
        raise FileError("it holds no finished step. Name the text output")
    if reason := _reason_for_no_labels(given, output, steps, creator.get("VERSION", "")):
        source.note_no_labels(reason)
        yield from (Entry(partial(_structure, step)) for step in steps)
        return
    if calculation.startswith("vc-"):
        source.note(STRETCHED_BASIS)
    if output.find("dft/hybrid") is not None and output.find("stress") is not None:
        source.note(HYBRID_STRESS)
    if any(_is_on(given, path) for path in _OUTSIDE_INFLUENCES):
        source.note("its labels hold only with the run's electric field or excited electrons")
    has_forces = bool(_numbers(given, "free_positions").all())
    if not has_forces:
        source.note(
            "its forces are left out, as those on fixed atoms are zero. Name the text output"
        )
    # In Ry, since pw.x leaves the errors of a relaxation's or MD's steps in that unit.
    threshold = 2 * _numbers(given, "electron_control/conv_thr").max(initial=0)
    yield from (Entry(partial(_frame, step, threshold, has_forces)) for step in steps)


def _reason_for_no_labels(
    given: Element, output: Element, steps: list[Element], version: str
) -> str | None:
    if _word(given, "control_variables/calculation") in ("nscf", "bands"):
        return WITHOUT_LABELS["nscf"]
    if _word(given, "control_variables/nstep") == "0":
        return WITHOUT_LABELS["dry run"]
    if _word(given, "bands/occupations") == "tetrahedra" and output.find("forces") is not None:
        return WITHOUT_LABELS["tetrahedra"]
    if _word(given, "spin_constraints/spin_constraints") not in ("", "none"):
        return WITHOUT_LABELS["constraint"]
    has_field = _word(given, "electric_field/electric_potential") not in ("", "none")
    if has_field and _is_on(given, "bands/tot_charge"):
        return WITHOUT_LABELS["charge in a field"]
    is_2d = _word(given, "boundary_conditions/assume_isolated") == "2d"
    if is_2d and _is_on(given, "basis/gamma_only") and has_faulty_2d_at_gamma(version):
        return WITHOUT_LABELS["2D at Gamma"]
    for path, kind in _SWITCHES.items():
        if _is_on(given, path):
            return WITHOUT_LABELS[kind]
    # A last round of one iteration shows that the exchange had stopped changing the density.
    is_settled = all(_word(step, ".//scf_conv/n_scf_steps") == "1" for step in steps)
    if output.find("dft/hybrid") is not None and not is_settled:
        return "only the text output says whether the loop over exact exchange converged"
    return None


def _structure(step: Element) -> Atoms:
    sites = step.findall("atomic_structure/atomic_positions/atom")
    cell = [_numbers(step, f"atomic_structure/cell/a{axis}") for axis in (1, 2, 3)]
    return Atoms(
        [element_of_species(site.attrib["name"]) for site in sites],
        BOHR * np.array([_numbers(site, ".") for site in sites]),
        cell=BOHR * np.array(cell),
        pbc=True,
    )


def _frame(step: Element, threshold: float, has_forces: bool) -> Atoms:
    atoms = _structure(step)
    results = {}
    if (energy := _numbers(step, "total_energy/etot")).size:
        results["energy"] = results["free_energy"] = energy.item() * HARTREE
    if has_forces and (forces := _numbers(step, "forces")).size:
        results["forces"] = forces.reshape(len(atoms), 3) * HARTREE / BOHR
    if (pressure := _numbers(step, "stress")).any():
        results["stress"] = -full_3x3_to_voigt_6_stress(pressure.reshape(3, 3)) * HARTREE / BOHR**3
    atoms.calc = Labels(atoms, results)
    # With scf_must_converge off, pw.x claims convergence that it lacks.
    error = _numbers(step, ".//scf_conv/scf_error")
    is_met = error.size == 1 and error.item() <= threshold
    is_denied = _word(step, ".//scf_conv/convergence_achieved") == "false"
    return atoms if is_met and not is_denied else mark_unconverged(atoms)


def _word(parent: Element, path: str) -> str:
    return parent.findtext(path, "").strip().lower()


def _numbers(parent: Element, path: str) -> np.ndarray:
    return np.array(_word(parent, path).split(), dtype=float)


def _is_on(parent: Element, path: str) -> bool:
    word = _word(parent, path)
    return word == "true" or (word != "false" and bool(_numbers(parent, path).any()))
