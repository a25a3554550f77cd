"""Jobs from a template for VASP. POSCAR, POTCAR and the lists in INCAR share one order."""

import re
from collections import Counter
from contextlib import suppress
from itertools import groupby
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.dft import (
    JobFiles,
    Mesh,
    RunSettings,
    SizedSettings,
    caution,
    caution_of_moving_atoms,
    elements_in,
    numbers_in_words,
    text_of,
)
from torchdpp.structures.formats.text import head_of
from torchdpp.structures.formats.vasp.input import Tags, incar_with, potcars_in, tags_of_incar
from torchdpp.structures.formats.vasp.settings import Species, VaspRun
from torchdpp.structures.states import charge_of, moments_of, multiplicity_of

Changes = dict[str, str | None]  # to the INCAR. ``None`` takes a tag out.
PER_SPECIES = (
    *("LDAUL", "LDAUU", "LDAUJ", "RWIGS", "ROPT", "POMASS", "ZVAL", "LANGEVIN_GAMMA", "VCA"),
    *("VDW_C6", "VDW_C6AU", "VDW_R0", "VDW_R0AU", "VDW_ALPHA", "QUAD_EFG", "DARWINR", "DARWINV"),
)
GRIDS = ("NGX", "NGY", "NGZ", "NGXF", "NGYF", "NGZF")
BY_ELECTRONS = ("NBANDS", "FERWE", "FERDO")
# What VASP takes where the INCAR is silent, as far as no other setting changes it.
DEFAULTS = {"ISPIN": "1", "GGA": "--", "METAGGA": "NONE", "EFIELD": "0"} | dict.fromkeys(
    ("LHFCALC", "LDAU", "LSORBIT", "LUSE_VDW", "LDIPOL", "LSOL"), "F"
)
_OTHER_HYBRIDS = ("LMODELHF", "LTHOMAS", "LRHFCALC")  # Each has its own defaults.


class VaspInputs:
    """See ``Inputs``."""

    code, format = "VASP", "vasp"

    def __init__(self, folder: Path, files: list[Path]) -> None:
        self.folder, self.path = folder, folder / "INCAR"
        self.incar = text_of(self.path)
        self.tags = tags_of_incar(self.incar)
        potcars = [path for path in files if path.name.startswith("POTCAR")]
        if folder / "POTCAR" in potcars:
            potcars = [folder / "POTCAR"]
        self.potcars = potcars_in(potcars)
        self.example = _structure(folder / "POSCAR")
        self.cell = None if self.example is None else self.example.cell.array
        self.replaced = {self.path, folder / "POSCAR", *potcars}
        self._others = [path for path in files if path not in self.replaced]
        self._has_checked_kpoints = False
        # The order of the lists in INCAR. Separate POTCARs have none.
        self.species = list(self.potcars) if len(potcars) == 1 else []
        if not self.species and self.example is not None:
            self.species = elements_in([self.example])

    def check(self, compositions: list[Atoms]) -> None:
        if reason := _why_no_label(self.tags):
            raise ValueError(f"{self.path} cannot give a label: {reason}. Remove that setting.")
        self._check_potcars(elements_in(compositions))
        if "NELECT" in self.tags and len(compositions) > 1:
            raise ValueError(
                f"{self.path} sets NELECT, but the frames differ in composition. "
                "Remove it, and give charged frames the key charge."
            )
        self._caution_of_costs()
        if self.tags.number("ISIF") == 1:
            caution(self.path, "ISIF = 1 gives no stress to learn from. ISIF = 2 does")
        if self.potcars and "ENCUT" not in self.tags:
            cutoffs = {
                max(self.potcars[element].cutoff or 0 for element in elements_in([atoms]))
                for atoms in compositions
            }
            if len(cutoffs) > 1:
                caution(
                    self.path,
                    f"there is no ENCUT, so each job takes that of its own elements, from "
                    f"{min(cutoffs):g} to {max(cutoffs):g} eV. Set one for all",
                )

    def settings(self, atoms: Atoms) -> RunSettings:
        atoms = self._sorted(atoms)
        tags = Tags(DEFAULTS | tags_of_incar(incar_with(self.incar, self._changes_for(atoms))))
        if not tags.is_on("LVDW"):
            tags.setdefault("IVDW", "0")
        if any(map(tags.is_on, _OTHER_HYBRIDS)) or "XC" in tags:
            del tags["LHFCALC"]
        tags.setdefault("AEXX", "0.25")
        run = VaspRun(tags, self._species_of(atoms))
        tags.setdefault("NELECT", str(run.neutral_electrons or 0))
        return run.settings()

    def sized_settings(self, has_mesh: bool) -> SizedSettings:
        by_lengths = [tag for tag in GRIDS if tag in self.tags]
        if not has_mesh and self._kind_of_kpoints() == "fixed":
            by_lengths.insert(0, "mesh of k-points (KPOINTS)")
        return SizedSettings(by_lengths, [tag for tag in BY_ELECTRONS if tag in self.tags])

    def files(self, atoms: Atoms, job: str, mesh: Mesh | None) -> JobFiles:
        atoms = self._sorted(atoms)
        changes = self._changes_for(atoms)
        files: JobFiles = {"POSCAR": _poscar(atoms, job)}
        if mesh is None:
            self._check_kpoints()
        else:
            files["KPOINTS"] = f"{job}\n0\nGamma\n{' '.join(map(str, mesh))}\n0 0 0\n"
            changes |= {"KSPACING": None, "KGAMMA": None}
        files["INCAR"] = incar_with(self.incar, changes)
        if self.potcars:
            files["POTCAR"] = "".join(self.potcars[name].text for name in elements_in([atoms]))
        return files

    def _sorted(self, atoms: Atoms) -> Atoms:
        order = self.species + sorted(set(atoms.symbols) - set(self.species))
        return atoms[np.argsort([order.index(symbol) for symbol in atoms.symbols], kind="stable")]

    def _species_of(self, atoms: Atoms) -> list[Species]:
        """A ZVAL in the INCAR comes before the POTCAR's."""
        valences = dict(zip(self.species, self.tags.numbers("ZVAL"), strict=False))
        species = []
        for element, count in Counter(atoms.symbols).items():
            potcar = self.potcars.get(element)
            title, valence = (potcar.title, potcar.valence) if potcar else ("", None)
            species.append(Species(element, count, title, valences.get(element, valence)))
        return species

    def _check_potcars(self, elements: list[str]) -> None:
        if self.potcars:
            if missing := [element for element in elements if element not in self.potcars]:
                raise ValueError(
                    f"{self.folder} has no POTCAR for {', '.join(missing)}, "
                    f"only for {', '.join(self.potcars)}. Add the missing pseudopotentials."
                )
        elif any(re.search(r">\s*POTCAR\b", head_of(path, 2**16)) for path in self._others):
            caution(self.folder, "a script makes the POTCAR, and must follow each POSCAR's species")
        else:
            raise ValueError(
                f"{self.folder} has no POTCAR. Add one that holds the pseudopotentials of "
                f"{', '.join(elements)}, in any order."
            )

    def _caution_of_costs(self) -> None:
        steps, method = self.tags.number("NSW"), self.tags.number("IBRION")
        responses = [tag for tag in ("LEPSILON", "LCALCEPS", "LCHIMAG") if self.tags.is_on(tag)]
        if method in (5, 6):
            caution_of_moving_atoms(self.path, f"IBRION = {method:g}")
        elif responses or method in (7, 8):
            setting = responses[0] if responses else f"IBRION = {method:g}"
            caution(self.path, f"{setting} computes a response, which is no part of a label")
        elif steps > 1 and method != -1:
            caution_of_moving_atoms(self.path, f"NSW = {steps:g}")

    def _kind_of_kpoints(self) -> str | None:
        """``"length"``, ``"path"``, ``"fixed"`` for a mesh or a list, or ``None`` for no file."""
        if not (self.folder / "KPOINTS").is_file():
            return None
        # After a comment and the count, only the first letter of the next line matters.
        _, count, mode, *_ = (text_of(self.folder / "KPOINTS") + "\n" * 3).split("\n")
        letter = mode.strip()[:1].upper()
        if letter == "A" and Tags(COUNT=count).number("COUNT") <= 0:
            return "length"
        return "path" if letter == "L" else "fixed"

    def _check_kpoints(self) -> None:
        """They matter only once a job is to have them, in place of a mesh of its own."""
        if self._has_checked_kpoints:
            return
        kind = self._kind_of_kpoints()
        if kind == "path":
            reason = VaspRun(Tags(), [], has_band_path=True).refusal
            raise ValueError(f"{self.folder} cannot give a label: {reason}. Give it a mesh")
        if kind is None and "KSPACING" not in self.tags:
            caution(self.folder, "there is no KPOINTS or KSPACING, so VASP uses its coarse default")
        self._has_checked_kpoints = True

    def _changes_for(self, atoms: Atoms) -> Changes:
        changes = self._lists_for(elements_in([atoms])) | self._charge_of(atoms)
        # VASP computes the stress unasked, except in dynamics and with a hybrid functional.
        is_dynamics = self.tags.number("IBRION", 0 if self.tags.number("NSW") > 0 else -1) == 0
        lacks_stress = "ISIF" not in self.tags and (is_dynamics or self.tags.is_on("LHFCALC"))
        if lacks_stress and atoms.pbc.all():
            changes["ISIF"] = "2"
        return changes | self._spin_of(atoms)

    def _lists_for(self, present: list[str]) -> Changes:
        changes: Changes = {}
        for tag in PER_SPECIES:
            if not (values := self.tags.items_of(tag)):
                continue
            if len(values) != len(self.species) or not set(present) <= set(self.species):
                raise ValueError(
                    f"{tag} in {self.path} needs one value for each species of the template's "
                    f"POTCAR, or else of its POSCAR ({', '.join(self.species) or 'none found'})"
                )
            changes[tag] = " ".join(values[self.species.index(element)] for element in present)
        return changes

    def _charge_of(self, atoms: Atoms) -> Changes:
        charge = charge_of(atoms)
        if charge is None or (charge == 0 and "NELECT" not in self.tags):
            return {}
        neutral = VaspRun(self.tags, self._species_of(atoms)).neutral_electrons
        if neutral is None and charge == 0:
            return {"NELECT": None}
        if neutral is None:
            raise ValueError("the frame is charged, and NELECT needs each POTCAR's ZVAL")
        if charge >= neutral:
            raise ValueError(f"the frame's charge of {charge} leaves it no valence electrons")
        return {"NELECT": f"{neutral - charge:.10g}"}

    def _spin_of(self, atoms: Atoms) -> Changes:
        """What the frame states comes before the template, even if it is a singlet or all zeros."""
        moments, multiplicity = moments_of(atoms), multiplicity_of(atoms)
        changes: Changes = {}
        is_noncollinear = VaspRun(self.tags, []).is_noncollinear
        is_magnetic = moments is not None and moments.any()
        if moments is not None and is_magnetic and moments.ndim == 2 and not is_noncollinear:
            changes["LNONCOLLINEAR"], is_noncollinear = ".TRUE.", True
        if is_noncollinear and self.tags.number("ISPIN") == 2:
            changes["ISPIN"] = None  # VASP 6.5 refuses it beside moments of three components.
        elif not is_noncollinear and (is_magnetic or (multiplicity or 1) > 1):
            changes["ISPIN"] = "2"
        has_spin = is_noncollinear or "ISPIN" in changes or self.tags.number("ISPIN") == 2
        if multiplicity is not None and (has_spin or "NUPDOWN" in self.tags):
            changes["NUPDOWN"] = str(multiplicity - 1)
        if moments is None:
            return changes | self._template_moments(atoms, is_noncollinear)
        if not has_spin:
            return changes | {"MAGMOM": None}
        if moments.ndim == 2:
            moments = moments @ self._spin_axes() if is_noncollinear else moments[:, 2]
        elif is_noncollinear:
            moments = np.outer(moments, [0, 0, 1])
        return changes | {"MAGMOM": " ".join(f"{m + 0.0:g}" for m in moments.round(6).ravel())}

    def _spin_axes(self) -> np.ndarray:
        """``[3, 3]``. MAGMOM's components are along its columns, of which the last is SAXIS."""
        axis = self.tags.numbers("SAXIS") or [0, 0, 1]
        if len(axis) < 3:
            raise ValueError(f"SAXIS in {self.path} needs three numbers")
        x, y, z = axis[:3]
        azimuth, polar = np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)
        third = [np.cos(azimuth) * np.sin(polar), np.sin(azimuth) * np.sin(polar), np.cos(polar)]
        second = [-np.sin(azimuth), np.cos(azimuth), 0]
        return np.column_stack([np.cross(second, third), second, third])

    def _template_moments(self, atoms: Atoms, is_noncollinear: bool) -> Changes:
        """The template's MAGMOM for these atoms, if it has one moment for each element."""
        values = self.tags.items_of("MAGMOM")
        if not values:
            return {}
        names = [] if self.example is None else list(self.example.symbols)
        moments: list[tuple[str, ...]] = [(value,) for value in values]
        if is_noncollinear and len(values) % 3 == 0 and len(values) != len(names):
            moments = list(zip(values[::3], values[1::3], values[2::3], strict=True))
        elif is_noncollinear:
            moments = [("0", "0", value) for value in values]
        pairs = set(zip(names, moments, strict=True)) if len(names) == len(moments) else set()
        by_element = dict(pairs)
        if len(set(moments)) == 1:
            moments = moments[:1] * len(atoms)
        elif len(by_element) == len(pairs) and set(atoms.symbols) <= set(by_element):
            moments = [by_element[symbol] for symbol in atoms.symbols]
        elif not pairs or names != list(atoms.symbols):
            raise ValueError(
                f"MAGMOM in {self.path} does not say what moments these atoms have. Give the "
                "frames initial_magmoms, or add a POSCAR in which each element has one moment"
            )
        return {"MAGMOM": _with_repeat_counts([value for moment in moments for value in moment])}


def _why_no_label(tags: Tags) -> str | None:
    run = VaspRun(tags, [])
    if run.has_run_out(1):
        return f"NELM = {tags.word('NELM')} stops the run before it is self-consistent"
    if tags.number("IMAGES") > 0:
        return "IMAGES asks for a chain of structures, but a job has one"
    if tags.is_on("ML_LMLFF"):
        return "with ML_LMLFF, a force field may answer in place of DFT"
    return run.refusal


def _with_repeat_counts(values: list[str]) -> str:
    runs = ((value, len(list(run))) for value, run in groupby(values))
    return " ".join(value if count == 1 else f"{count}*{value}" for value, count in runs)


def _poscar(atoms: Atoms, job: str) -> str:
    counts = Counter(atoms.symbols)
    lines = [job, "1.0", *map(numbers_in_words, atoms.cell.array)]
    lines += [" ".join(counts), " ".join(map(str, counts.values())), "Cartesian"]
    return "\n".join([*lines, *map(numbers_in_words, atoms.positions), ""])


def _structure(path: Path) -> Atoms | None:
    import ase.io

    with suppress(Exception):  # The template's POSCAR may be absent, or only a placeholder.
        return ase.io.read(path, format="vasp", do_not_split_by_at_sign=True)
    return None
