"""The species of a job of pw.x, and its spin.

pw.x starts all atoms of a species with one moment, so an element whose atoms have different
moments becomes several species. Each takes the other settings of the template's own.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from torchdpp.structures.formats.dft import caution
from torchdpp.structures.formats.espresso.input import Namelists, is_noncollinear
from torchdpp.structures.formats.espresso.settings import element_of_species
from torchdpp.structures.formats.text import fortran_number, head_of
from torchdpp.structures.states import along_one_axis, moments_of, multiplicity_of

MAX_SPECIES = 10  # pw.x is compiled with this limit.
# Moments are rounded to the first of these, in Bohr magnetons, that leaves few enough species.
MOMENT_STEPS = (0.01, 0.1, 0.5, 1.0, 2.0, 100.0)
# Since version 7.3, a starting_magnetization of 1 changes the unit of them all.
MAX_POLARISATION = 0.99
_OF_THE_MOMENT = ("starting_magnetization", "angle1", "angle2")
# The last index of these is the number of a species. These are the extents of the others.
_PER_SPECIES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys((*_OF_THE_MOMENT, "starting_charge", "london_c6", "london_rvdw"), ()),
    **dict.fromkeys(("hubbard_u", "hubbard_j0", "hubbard_alpha", "hubbard_beta"), ()),
    **dict.fromkeys(("hubbard_u_back", "hubbard_alpha_back"), ()),
    "hubbard_j": (3,),
    "starting_ns_eigenvalue": (14, 2),
}


@dataclass(frozen=True)
class Species:
    """A line of ATOMIC_SPECIES, with its settings in &SYSTEM.

    Attributes:
        settings: Each value by a pattern such as ``hubbard_j(2,{})``, which the number goes in.
        origin: The label of the template's species that this one comes from.
        valence: The number of electrons that the pseudopotential leaves.
    """

    label: str
    mass: str
    pseudopotential: str
    element: str
    settings: dict[str, float]
    origin: str
    valence: float

    @property
    def polarisation(self) -> float:
        return self.settings.get("starting_magnetization({})", 0.0)


def species_of_template(
    namelists: Namelists, rows: list[str], folder: Path | None
) -> list[Species]:
    """``rows`` are those of ATOMIC_SPECIES, and ``folder`` has the pseudopotentials."""
    settings: list[dict[str, float]] = [{} for _ in rows]
    extent = max(len(rows), 118)  # A template may list more species than one job can have.
    for name, shape in _PER_SPECIES.items():
        for (*others, number), value in namelists.array("system", name, (*shape, extent)).items():
            if number <= len(rows):
                settings[number - 1][f"{name}({','.join([*map(str, others), '{}'])})"] = value
    for (number, shell), value in namelists.array("system", "hubbard_occ", (extent, 3)).items():
        if number <= len(rows):  # This one has the species first.
            settings[number - 1][f"hubbard_occ({{}},{shell})"] = value
    species: list[Species] = []
    for row, own in zip(rows, settings, strict=True):
        try:
            label, mass, file, *_ = (word.strip("'\"") for word in row.replace(",", " ").split())
            element = element_of_species(label)
        except ValueError:
            raise ValueError(
                f"{row!r} is not an element, a mass and a pseudopotential, as ATOMIC_SPECIES needs"
            ) from None
        for other in species:
            if other.element == element and other.pseudopotential != file:
                raise ValueError(
                    f"{other.label} and {label} are both {element}, and the frames do not say "
                    "which atom has which pseudopotential. Keep one for each element"
                )
        valence = _valence(element, None if folder is None else folder / file)
        species.append(Species(label, mass, file, element, own, label, valence))
    return species


def set_spin(settings: Namelists, atoms: Atoms, path: Path) -> np.ndarray | None:
    """Set what the frame says of its spin, and give its moments in the form that the job takes.

    Returns:
        ``[atoms, 1]``, ``[atoms, 3]`` for a noncollinear job, or ``None`` for the template's.
    """
    moments, multiplicity = moments_of(atoms), multiplicity_of(atoms)
    if moments is not None and moments.ndim == 2 and not is_noncollinear(settings):
        moments = along_one_axis(moments, tolerance=1e-3)
    if is_noncollinear(settings) or (moments is not None and moments.ndim == 2):
        if multiplicity is not None and multiplicity > 1:
            raise ValueError("pw.x cannot fix the frame's multiplicity in a noncollinear job")
        settings.remove("system", "nspin", "tot_magnetization")
        settings.set("system", "noncolin", ".true.")
        if moments is None:  # Without moments, pw.x keeps the job nonmagnetic.
            return np.zeros((len(atoms), 3)) if multiplicity == 1 else None
        return moments if moments.ndim == 2 else np.outer(moments, [0, 0, 1])
    if (multiplicity or 1) > 1 or (moments is not None and moments.any()):
        settings.set("system", "nspin", 2)
    if settings.number("system", "nspin") != 2:
        return None if moments is None else moments[:, None]
    total = None if multiplicity is None else multiplicity - 1
    is_fixed = "tot_magnetization" in settings.names("system")
    needs_total = is_fixed or settings.word("system", "occupations", "fixed") == "fixed"
    if total is None and moments is not None and needs_total:
        total = round(abs(moments.sum()))
        if not is_fixed:
            caution(path, "without smearing, the total moment is fixed at the sum of the frame's")
        elif total != settings.number("system", "tot_magnetization"):
            caution(path, "tot_magnetization is replaced by the sum of each frame's moments")
    if total is not None:
        settings.set("system", "tot_magnetization", total)
        if moments is not None and moments.sum() < -1e-6:
            moments = -moments  # The state is the same, and old versions want a positive total.
    return None if moments is None else moments[:, None]


def species_of_frame(
    template: list[Species], atoms: Atoms, moments: np.ndarray | None
) -> tuple[list[Species], list[str]]:
    """The job's species in the template's order, and each atom's label."""
    kinds = [
        _kind_of(template, symbol, None if moments is None else moments[at])
        for at, symbol in enumerate(atoms.symbols)
    ]
    groups = _groups(kinds, moments)
    species: list[Species] = []
    labels = np.empty(len(atoms), dtype=object)
    for members in groups:
        kind = template[kinds[members[0]]]
        if moments is not None:
            kind = _with_moment(kind, moments[members].mean(axis=0))
        if sum(atoms.symbols[group[0]] == kind.element for group in groups) > 1:
            number = sum(other.element == kind.element for other in species) + 1
            kind = replace(kind, label=f"{kind.element}{number % 10}")  # Three characters at most.
        species.append(kind)
        labels[members] = kind.label
    return species, labels.tolist()


def set_species(settings: Namelists, species: list[Species]) -> None:
    """Replace the template's settings of each species by those of the job's."""
    settings.remove("system", *_PER_SPECIES, "hubbard_occ")
    settings.set("system", "ntyp", len(species))
    for number, kind in enumerate(species, start=1):
        for pattern, value in kind.settings.items():
            settings.set("system", pattern.format(number), value)
    names = settings.names("system")
    if not any(name.startswith("hubbard_") for name in names):
        settings.remove("system", "lda_plus_u")
    if settings.number("system", "nspin") == 2 and "starting_magnetization" not in names:
        settings.set("system", "starting_magnetization(1)", 0.0)  # pw.x insists on one.


def hubbard_rows(rows: list[str], template: list[Species], species: list[Species]) -> list[str]:
    """Those of the HUBBARD card: one for each of the job's species that comes from a row's own."""
    origins = {kind.label.lower() for kind in template}
    result = []
    for row in rows:
        named = [
            label for label in re.findall(r"(\S+?)-\d[a-zA-Z]", row) if label.lower() in origins
        ]
        heirs = [[k.label for k in species if k.origin.lower() == n.lower()] for n in named]
        if len(named) == 1:
            result += [row.replace(f"{named[0]}-", f"{label}-", 1) for label in heirs[0]]
        elif all(heirs):
            if heirs != [[label] for label in named]:
                raise ValueError(
                    f"the frame's moments split a species that {row!r} names. Give the atoms of "
                    "that element one moment, or leave V out of the HUBBARD card"
                )
            result.append(row)
    return result


def is_augmented(pseudopotential: Path) -> bool:
    """Whether a UPF file is ultrasoft or PAW."""
    pattern = r"""(?im)is_(ultrasoft|paw)\s*=\s*["']\s*\.?t|^ *(US|PAW) +(Ultrasoft|Projector)"""
    return bool(re.search(pattern, head_of(pseudopotential, 2**16)))


def _kind_of(template: list[Species], element: str, moment: np.ndarray | None) -> int:
    """Of several species of the element, that which the template starts nearest to the moment."""
    numbers = [at for at, kind in enumerate(template) if kind.element == element]
    if len(numbers) == 1:
        return numbers[0]
    if moment is None:
        first, second = (template[at].label for at in numbers[:2])
        raise ValueError(
            f"the template's {first} and {second} are both {element}, and the frame does not say "
            "which atom is which. Give it initial_magmoms, or keep one species for each element"
        )
    share = moment[-1] / template[numbers[0]].valence
    return min(numbers, key=lambda at: abs(template[at].polarisation - share))


def _groups(kinds: list[int], moments: np.ndarray | None) -> list[list[int]]:
    """The atoms of each species. However coarsely they are rounded, opposite moments stay apart."""
    for step in MOMENT_STEPS:
        members: dict[tuple[float, ...], list[int]] = {}
        for at, kind in enumerate(kinds):
            moment = np.zeros(0) if moments is None else moments[at]
            signs = np.sign(moment) * (abs(moment) >= min(step, 0.5) / 2)
            members.setdefault((kind, *signs, *(moment / step).round()), []).append(at)
        if len(members) <= MAX_SPECIES or moments is None:
            return sorted(members.values(), key=lambda group: kinds[group[0]])
    raise ValueError(
        f"the frame's elements and the directions of its moments need {len(members)} species, "
        f"but pw.x allows {MAX_SPECIES}"
    )


def _with_moment(kind: Species, moment: np.ndarray) -> Species:
    """pw.x takes the moment as a share of the valence electrons, and its direction in degrees."""
    size = moment[0] if len(moment) == 1 else np.linalg.norm(moment)
    values = [np.clip(size / kind.valence, -MAX_POLARISATION, MAX_POLARISATION)]
    if len(moment) == 3:
        x, y, z = moment + 0.0
        values += [np.degrees(np.arctan2(np.hypot(x, y), z)), np.degrees(np.arctan2(y, x))]
    settings = {k: value for k, value in kind.settings.items() if not k.startswith(_OF_THE_MOMENT)}
    for name, value in zip(_OF_THE_MOMENT, values, strict=False):
        settings[f"{name}({{}})"] = round(float(value), 6) + 0.0
    return replace(kind, settings=settings)


def _valence(element: str, file: Path | None) -> float:
    """Where the file does not tell, the electrons outside a noble gas's core, up to 18.

    It only scales the moments that the iterations start from.
    """
    if file is not None and file.is_file():
        pattern = r"""(?i)z_valence\s*=\s*["']\s*([\d.ed+-]+)|([\d.ed+-]+) +Z valence"""
        if match := re.search(pattern, head_of(file, 2**16)):
            return fortran_number(match[1] or match[2], f"the valence in {file}") or 1.0
    number = atomic_numbers[element]
    return min(number - max(core for core in (0, 2, 10, 18, 36, 54, 86) if core < number), 18)
