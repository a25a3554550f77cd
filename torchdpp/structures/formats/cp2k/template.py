"""Jobs from a template for CP2K: each frame's structure, state, boundaries and k-points."""

import copy
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.cp2k.input import SINGLE_POINTS, Cp2kInput, periodicity
from torchdpp.structures.formats.cp2k.kinds import Kinds
from torchdpp.structures.formats.cp2k.sections import Section, read_sections
from torchdpp.structures.formats.cp2k.settings import faults_of_input, is_smeared, settings_of_input
from torchdpp.structures.formats.dft import (
    JobFiles,
    Mesh,
    RunSettings,
    SizedSettings,
    caution,
    elements_in,
    errors_of,
    numbers_in_words,
)
from torchdpp.structures.states import along_one_axis, charge_of, moments_of, multiplicity_of

_OF_THE_CELL = (
    *("A", "B", "C", "ABC", "ALPHA_BETA_GAMMA", "MULTIPLE_UNIT_CELL", "SYMMETRY"),
    *("CELL_FILE_NAME", "CELL_FILE_FORMAT", "CELL_REF"),
)
_OF_THE_ATOMS = ("COORD_FILE_NAME", "COORD_FILE_FORMAT", "MULTIPLE_UNIT_CELL", "NUMBER_OF_ATOMS")
# What shows the labels, the structure and the settings in the log, at any PRINT_LEVEL.
_PRINTED = (
    "PRINT PROGRAM_RUN_INFO",
    "PRINT FORCES",
    "SUBSYS PRINT ATOMIC_COORDINATES",
    "SUBSYS PRINT CELL",
)
_PRINTED_OF_ELECTRONS = (
    "DFT PRINT DFT_CONTROL_PARAMETERS",
    "DFT SCF PRINT PROGRAM_RUN_INFO",
    "SUBSYS PRINT KINDS",
)
_STRESS_IS_UNSURE = (
    *("XC WF_CORRELATION", "XC HF RI", "AUXILIARY_DENSITY_MATRIX_METHOD", "ENERGY_CORRECTION"),
    *("SCCS", "SCRF", "SIC", "KG_METHOD", "ALMO_SCF", "RELATIVISTIC", "LOW_SPIN_ROKS"),
)
DENSITY_TAIL = 2.0  # Å beyond the outermost atoms
_WITHOUT_KPOINTS = ("SCF OT", "XC WF_CORRELATION", "LS_SCF", "ALMO_SCF", "ENERGY_CORRECTION")


class Cp2kInputs:
    """See ``Inputs``. A job gets the template as CP2K's preprocessor would leave it."""

    code, format = "CP2K", "cp2k"

    def __init__(self, path: Path) -> None:
        self.path, self.replaced = path, {path}
        with errors_of(path):
            self.template = Cp2kInput(read_sections(path, within=path.parent))
        if len(self.template.root.all("FORCE_EVAL")) != 1:
            raise ValueError(f"{path} must have one &FORCE_EVAL.")
        self.cell = box.cell if (box := self.template.box) else None
        self.kinds = Kinds(self.template, path)

    def check(self, compositions: list[Atoms]) -> None:
        template, dft = self.template, self.template.dft
        if template.root.all("EXT_RESTART"):
            raise ValueError(f"{self.path}: &EXT_RESTART would replace the structure. Remove it.")
        if template.run_type not in SINGLE_POINTS:
            raise ValueError(
                f"{self.path}: RUN_TYPE {template.run_type} would not label the frame as it is. "
                "Use ENERGY_FORCE."
            )
        if template.has_density_grid:
            self.kinds.check(elements_in(compositions))
        if _has_kpoints(dft) and (obstacle := _method_without_kpoints(template)):
            raise ValueError(f"{self.path}: CP2K has no &KPOINTS with {obstacle}. Remove one.")
        if dft.all("XC", "WF_CORRELATION", "MP2"):
            raise ValueError(f"{self.path}: CP2K has no forces for &MP2. Use &RI_MP2.")
        job = self._without_motion()
        job.subsystem.remove("KIND")  # Which kinds are used is not yet known.
        self._refuse_faults(job)
        for line in map(str.strip, template.root.lines()):
            if line.upper().startswith("@INCLUDE"):
                caution(self.path, f"the file of {line} is not in the template, so it is unchecked")

    def files(self, atoms: Atoms, job: str, mesh: Mesh | None) -> JobFiles:
        exchange = self.template.dft.all("XC", "HF")
        operators = {
            part.at("INTERACTION_POTENTIAL").value("POTENTIAL_TYPE", "COULOMB") for part in exchange
        }
        if atoms.pbc.any() and "COULOMB" in operators:
            caution(
                self.path,
                "exact exchange with the full Coulomb operator diverges in a periodic cell. "
                "Use POTENTIAL_TYPE TRUNCATED or SHORTRANGE",
            )
        return {self.path.name: "\n".join([*self._job(atoms, mesh).root.lines(), ""])}

    def settings(self, atoms: Atoms) -> RunSettings:
        return settings_of_input(self._job(atoms, None))

    def sized_settings(self, has_mesh: bool) -> SizedSettings:
        dft = self.template.dft
        by_lengths = ["mesh of k-points"] if _has_kpoints(dft) and not has_mesh else []
        if dft.at("XC", "HF", "INTERACTION_POTENTIAL").words("CUTOFF_RADIUS"):
            by_lengths.append("CUTOFF_RADIUS")
        is_fixed = dft.at("SCF").value("ADDED_MOS", "0").split()[0] not in ("0", "-1", "AUTO")
        return SizedSettings(by_lengths, ["ADDED_MOS"] if is_fixed else [])

    def _without_motion(self) -> Cp2kInput:
        """A single point needs no &MOTION, whose constraints would still change its forces."""
        job = copy.deepcopy(self.template)
        job.root.remove("MOTION")
        job.subsystem.remove("COLVAR", "VELOCITY")
        return job

    def _refuse_faults(self, job: Cp2kInput) -> None:
        if fault := next(faults_of_input(job), None):
            raise ValueError(f"{self.path} cannot give a label: {fault}.")

    def _job(self, atoms: Atoms, mesh: Mesh | None) -> Cp2kInput:
        job = self._without_motion()
        moments = _collinear(moments_of(atoms)) if job.program == "QS" else None
        if job.program == "QS":
            self._put_state(job, atoms, moments)
        placed = _set_periodicity(job, atoms)
        self._put_structure(job, placed, moments if job.has_density_grid else None)
        _set_mesh(job, atoms, mesh)
        if atoms.pbc.all() and not job.force_eval.values("STRESS_TENSOR"):
            _ask_for_stress(job)
        _ask_for_results(job)
        self._refuse_faults(job)
        return job

    def _put_structure(self, job: Cp2kInput, atoms: Atoms, moments: np.ndarray | None) -> None:
        subsystem = job.subsystem
        cell = subsystem.ensure("CELL")
        cell.remove(*_OF_THE_CELL)
        for axis, vector in zip("ABC", atoms.cell.array, strict=True):
            cell.set(axis, numbers_in_words(vector))
        subsystem.at("TOPOLOGY").remove(*_OF_THE_ATOMS)
        names, kinds = self.kinds.for_atoms(atoms, moments)
        subsystem.remove("KIND", "COORD")
        rows = zip(names, atoms.positions, strict=True)
        lines = [f"{name:3} {numbers_in_words(position)}" for name, position in rows]
        subsystem.body += [Section("COORD", list(lines)), *kinds]

    def _put_state(self, job: Cp2kInput, atoms: Atoms, moments: np.ndarray | None) -> None:
        """The frame's charge and spin, where it states them."""
        dft = job.root.ensure("FORCE_EVAL", "DFT")
        if (charge := charge_of(atoms)) is not None:
            dft.set("CHARGE", charge)
        if "$" in dft.value("CHARGE") + dft.value("MULTIPLICITY"):
            raise ValueError(f"{self.path} sets the charge or the spin by a variable without @SET")
        is_odd = (self.kinds.electrons(atoms) - round(dft.number("CHARGE", 0))) % 2
        smear, multiplicity = dft.at("SCF", "SMEAR"), multiplicity_of(atoms)
        if multiplicity is not None:
            dft.remove("RELAX_MULTIPLICITY")
            smear.set("FIXED_MAGNETIC_MOMENT", multiplicity - 1)
        elif moments is not None and not moments.any() and is_smeared(dft):
            dft.remove("MULTIPLICITY")  # Smearing needs no spin for an odd number of electrons.
            smear.remove("FIXED_MAGNETIC_MOMENT")
        elif moments is not None:
            pairs = max(round((moments.sum() - is_odd) / 2), 0)
            multiplicity = 2 * pairs + is_odd + 1
            smear.remove("FIXED_MAGNETIC_MOMENT")
        if multiplicity is not None:
            dft.set("MULTIPLICITY", multiplicity)
        stated = round(dft.number("MULTIPLICITY", 0))
        if stated < 0 or (stated and stated % 2 == is_odd):
            whose = "template's" if multiplicity is None else "frame's"
            raise ValueError(
                f"the {whose} multiplicity of {stated} is impossible with an "
                f"{'odd' if is_odd else 'even'} number of electrons. Give the frame its own "
                "charge and multiplicity"
            )
        has_moments = moments is not None and moments.any()
        needs_spin = stated > 1 or has_moments or (is_odd and not is_smeared(dft))
        if needs_spin and not dft.is_true("ROKS"):
            dft.set("UKS", "TRUE")
        elif not (dft.is_true("UKS") or dft.is_true("ROKS")):
            smear.remove("FIXED_MAGNETIC_MOMENT")


def _collinear(moments: np.ndarray | None) -> np.ndarray | None:
    """``[atoms]``, turned so that the sum is not negative, as CP2K needs."""
    if moments is None:
        return None
    if moments.ndim == 2:
        moments = along_one_axis(moments, tolerance=0.01)
    if moments.ndim == 2:
        raise ValueError("the frame's moments are not collinear, which CP2K cannot compute")
    return -moments if moments.sum() < -1e-6 else moments


def _ask_for_stress(job: Cp2kInput) -> None:
    """Only of methods that every version has it for. CP2K stops at the others."""
    dft = job.dft
    is_unsure = (
        any(dft.all(*path.split()) for path in _STRESS_IS_UNSURE)
        or job.subsystem.all("KIND", "DFT_PLUS_U")
        or dft.is_true("SURFACE_DIPOLE_CORRECTION")
        or dft.at("POISSON").value("POISSON_SOLVER") != "PERIODIC"
    )
    if job.method == "GPW" and not is_unsure:
        job.root.ensure("FORCE_EVAL").set("STRESS_TENSOR", "ANALYTICAL")


def _ask_for_results(job: Cp2kInput) -> None:
    settings, forces = job.root.ensure("GLOBAL"), job.root.ensure("FORCE_EVAL")
    settings.set("RUN_TYPE", "ENERGY_FORCE")
    if settings.value("PRINT_LEVEL") == "SILENT":
        settings.set("PRINT_LEVEL", "LOW")
    settings.remove("PROGRAM_RUN_INFO")
    wanted = [*_PRINTED, *(_PRINTED_OF_ELECTRONS if job.program == "QS" else ())]
    stress = forces.value("STRESS_TENSOR", "NONE")
    if stress == "NONE":
        forces.at("PRINT").remove("STRESS_TENSOR")
    else:
        forces.set("STRESS_TENSOR", stress.removeprefix("DIAGONAL_"))
        wanted.append("PRINT STRESS_TENSOR")
    for path in map(str.split, wanted):
        section = forces.ensure(*path)
        section.title = f"{path[-1]} ON"
        section.remove("FILENAME", "UNIT", "EACH", "NDIGITS")


def _set_periodicity(job: Cp2kInput, atoms: Atoms) -> Atoms:
    """Gives the atoms in the cell that the solver needs, which differs only in its vacuum."""
    axes = "".join(axis for axis, is_periodic in zip("XYZ", atoms.pbc, strict=True) if is_periodic)
    cell = job.root.ensure("FORCE_EVAL", "SUBSYS", "CELL")
    is_as_template = periodicity(cell.value("PERIODIC", "XYZ")) == tuple(atoms.pbc)
    cell.set("PERIODIC", axes or "NONE")
    if axes != "XYZ":
        job.force_eval.remove("STRESS_TENSOR")
    if not job.has_density_grid:
        if not is_as_template:
            _set_ewald_sum(job, axes)
        return atoms
    poisson = job.root.ensure("FORCE_EVAL", "DFT", "POISSON")
    solver = _solver(poisson.value("POISSON_SOLVER", "PERIODIC"), axes)
    poisson.set("PERIODIC", axes or "NONE")
    poisson.set("POISSON_SOLVER", solver)
    if axes == "XYZ":
        return atoms
    job.dft.remove("SURFACE_DIPOLE_CORRECTION")  # There are no images left to correct for.
    return _with_vacuum(atoms, solver)


def _set_mesh(job: Cp2kInput, atoms: Atoms, mesh: Mesh | None) -> None:
    """Without a ``mesh``, the template's stays, but only along the axes that are periodic."""
    kpoints = job.dft.at("KPOINTS")
    scheme = kpoints.value("SCHEME").split()
    if not atoms.pbc.any() or mesh == (1, 1, 1):
        job.dft.remove("KPOINTS")  # Every method works at Gamma, and faster without this section.
    elif mesh is not None:
        if obstacle := _method_without_kpoints(job):
            raise ValueError(
                f"the cell needs {'x'.join(map(str, mesh))} k-points, and CP2K has none with "
                f"{obstacle}. Remove that from the template, or use larger cells"
            )
        kpoints = job.root.ensure("FORCE_EVAL", "DFT", "KPOINTS")
        kpoints.title = "KPOINTS"
        kpoints.remove("KPOINT", "UNITS", "WAVEFUNCTIONS", "SYMMETRY", "GAMMA_CENTERED")
        # CP2K's Monkhorst-Pack mesh misses Gamma along an axis with an even number of points.
        shifts = (f"{0 if count % 2 else 0.5 / count:.15g}" for count in mesh)
        kpoints.set("SCHEME", " ".join(["MACDONALD", *map(str, mesh), *shifts]))
        kpoints.set("FULL_GRID", "FALSE")
    elif not atoms.pbc.all() and scheme[:1] in (["MONKHORST-PACK"], ["MACDONALD"]):
        for axis in np.flatnonzero(~atoms.pbc).tolist():
            scheme[1 + axis] = "1"
            scheme[4 + axis : 5 + axis] = ["0"] * (len(scheme) > 4)
        kpoints.set("SCHEME", " ".join(scheme))


def _has_kpoints(dft: Section) -> bool:
    return dft.at("KPOINTS").value("SCHEME", "NONE") != "NONE"


def _method_without_kpoints(job: Cp2kInput) -> str | None:
    dft = job.dft
    found = [f"&{path.split()[-1]}" for path in _WITHOUT_KPOINTS if dft.all(*path.split())]
    found += ["ROKS"] * dft.is_true("ROKS") + ["LS_SCF"] * dft.at("QS").is_true("LS_SCF")
    is_hybrid = dft.at("XC", "XC_FUNCTIONAL").parameter.upper() in ("PBE0", "B3LYP")
    if (is_hybrid or dft.all("XC", "HF")) and not dft.all("XC", "HF", "RI"):
        found.append("exact exchange that lacks &RI")
    if not job.has_density_grid and job.method not in ("XTB", "DFTB"):
        found.append(f"METHOD {job.method}")
    return next(iter(found), None)


def _solver(stated: str, axes: str) -> str:
    """The template's if it can serve."""
    able = {
        3: ["PERIODIC", "IMPLICIT"],
        2: ["MT", "ANALYTIC", *(["WAVELET"] if axes == "XZ" else [])],
        1: ["ANALYTIC"],
        0: ["MT", "ANALYTIC", "WAVELET", "MULTIPOLE"],
    }[len(axes)]
    return stated if stated in able else able[0]


def _with_vacuum(atoms: Atoms, solver: str) -> Atoms:
    """The solvers that cut off the Coulomb interaction need a cell twice as wide as the density."""
    cell, is_open = atoms.cell.array.copy(), ~atoms.pbc
    if abs(cell[np.ix_(atoms.pbc, is_open)]).max(initial=0) > 1e-6:
        raise ValueError(
            "CP2K needs the periodic cell vectors of a slab or a wire to have no part along the "
            "other axes. Rotate the frame"
        )
    low, high = atoms.positions.min(axis=0), atoms.positions.max(axis=0)
    needed = high - low + 4 * DENSITY_TAIL
    if solver in ("MT", "ANALYTIC"):
        needed = needed + high - low
    if solver == "ANALYTIC" and is_open.sum() > 1:  # It cuts at one radius.
        needed[:] = 2 * np.linalg.norm((high - low)[is_open]) + 4 * DENSITY_TAIL
    widths = np.maximum(abs(cell.diagonal()), np.ceil(needed))
    if solver == "WAVELET" and is_open.all():
        widths[:] = widths.max()
    cell[is_open] = np.diag(widths)[is_open]
    if np.linalg.det(cell) < 0:
        cell[atoms.pbc.argmax()] *= -1
    placed = atoms.copy()
    placed.cell = cell
    if solver == "WAVELET" or (low < 0)[is_open].any() or (high > widths)[is_open].any():
        placed.positions += is_open * (widths - low - high) / 2
    return placed


def _set_ewald_sum(job: Cp2kInput, axes: str) -> None:
    if job.method not in ("XTB", "DFTB") or axes not in ("", "XYZ"):
        raise ValueError(
            f"the frame has PERIODIC {axes or 'NONE'}, and the template has not. With METHOD "
            f"{job.method}, set that in its &CELL yourself, with electrostatics to match"
        )
    job.dft.ensure("QS", job.method).set("DO_EWALD", "TRUE" if axes else "FALSE")
    job.dft.remove(*([] if axes else ["POISSON"]))
    job.dft.at("POISSON").remove("PERIODIC", "POISSON_SOLVER")
