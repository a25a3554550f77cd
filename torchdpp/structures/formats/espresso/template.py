"""Jobs from a template for pw.x."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ase import Atoms

from torchdpp.structures.formats.dft import (
    JobFiles,
    Mesh,
    RunSettings,
    SizedSettings,
    Spin,
    caution,
    caution_of_moving_atoms,
    elements_in,
    errors_of,
    numbers_in_words,
    of_each_element,
    text_of,
)
from torchdpp.structures.formats.espresso.cell import (
    cell_of_template,
    k_points,
    periodicity_of,
    pointing_up,
    set_boundaries,
)
from torchdpp.structures.formats.espresso.input import (
    NO_CARD,
    Card,
    Namelists,
    cards_in,
    is_noncollinear,
)
from torchdpp.structures.formats.espresso.settings import (
    WITHOUT_LABELS,
    hubbard_name,
    theory_of_input,
)
from torchdpp.structures.formats.espresso.species import (
    Species,
    hubbard_rows,
    is_augmented,
    set_species,
    set_spin,
    species_of_frame,
    species_of_template,
)
from torchdpp.structures.formats.text import fortran_number
from torchdpp.structures.states import charge_of

_OF_THE_CELL = ("celldm", "a", "b", "c", "cosab", "cosac", "cosbc", "space_group")
_GRIDS = ("nr1", "nr2", "nr3", "nr1s", "nr2s", "nr3s")
# Parts of the names that input_dft may have
_HYBRID = re.compile(r"^(?!rvv10$).*0$|hse|^hf$|[bx]3lyp|gau-?p|bhandh|-ah")
_META_OR_LIBXC = re.compile(r"scan|tpss|m06|tb09|meta|^xc-")
# The switches that turn on some of WITHOUT_LABELS.
_SWITCHES = {
    ("control", "gate"): "gate",
    ("control", "monopole"): "gate",
    ("control", "lfcp"): "fcp",
    ("control", "lfcpopt"): "fcp",
    ("control", "lfcpdyn"): "fcp",
    ("control", "trism"): "rism",
    ("system", "lgcscf"): "gcscf",
    ("system", "dmft"): "dmft",
    ("ions", "remove_rigid_rot"): "torque",
}


class _Job(NamedTuple):
    """A frame's input but for its k-points. ``cards`` has those that depend on the frame."""

    settings: Namelists
    species: list[Species]
    cards: dict[str, Card]


class EspressoInputs:
    """See ``Inputs``."""

    code, format = "Quantum ESPRESSO", "espresso-in"

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, text_of(path)
        with errors_of(path):
            self.namelists = Namelists(self.text)
            for name in ("control", "system"):
                if name not in self.namelists.bodies:
                    raise ValueError(f"it has no whole namelist &{name.upper()}")
            self.cards = cards_in(self.namelists.rest)
            self.stated_folder = self.namelists.get("control", "pseudo_dir")
            self.pseudo_folder = self._pseudo_folder()
            rows = self.cards.get("ATOMIC_SPECIES", NO_CARD).rows
            self.species = species_of_template(self.namelists, rows, self.pseudo_folder)
        self.cell = cell_of_template(self.namelists, self.cards.get("CELL_PARAMETERS"))
        self.replaced = {path}
        if self._are_copied:  # Each job gets only the pseudopotentials that it needs.
            self.replaced |= set(map(self._pseudopotential, self.species))

    def check(self, compositions: list[Atoms]) -> None:
        self._check_pseudopotentials(elements_in(compositions))
        with errors_of(self.path):
            if kind := next(self._kinds_without_labels(), None):
                raise ValueError(f"its jobs would give no labels, because {WITHOUT_LABELS[kind]}")
            self._check_forces(elements_in(compositions))
            theory_of_input(self.namelists)
        if (kind := self.namelists.word("control", "calculation", "scf")) != "scf":
            caution_of_moving_atoms(self.path, f"calculation = '{kind}'")
        if self._has_hubbard_pairs or {"CONSTRAINTS", "ATOMIC_VELOCITIES"} & set(self.cards):
            caution(self.path, "it refers to atoms by number, which is copied into every job")

    def settings(self, atoms: Atoms) -> RunSettings:
        job = self._job(atoms)
        settings = job.settings
        spin: Spin = "none"
        multiplicity: float | None = 1
        if is_noncollinear(settings):
            spin, multiplicity = "noncollinear", None
        elif settings.number("system", "nspin") == 2:
            spin, multiplicity = "collinear", None
            if settings.number("system", "tot_magnetization", -1) >= 0:
                multiplicity = round(settings.number("system", "tot_magnetization") + 1, 2)
        files = ((kind.element, Path(kind.pseudopotential).name) for kind in job.species)
        theory = theory_of_input(settings) | of_each_element("pseudopotential", files)
        if not self._has_hubbard_pairs:
            values = ((kind.element, hubbard_name(_hubbard_u(job, kind))) for kind in job.species)
            theory |= of_each_element("Hubbard U", values)
        charge = round(settings.number("system", "tot_charge"), 2)
        return RunSettings(periodicity_of(settings), charge, spin, multiplicity, theory)

    def sized_settings(self, has_mesh: bool) -> SizedSettings:
        names = self.namelists.names("system")
        by_lengths = [] if has_mesh else ["mesh of k-points"]
        by_lengths += [name for name in _GRIDS if name in names]
        by_electrons: list[str] = [name for name in ("nbnd", "nbnd_cond") if name in names]
        by_electrons += ["OCCUPATIONS"] if "OCCUPATIONS" in self.cards else []
        return SizedSettings(by_lengths, by_electrons)

    def files(self, atoms: Atoms, job: str, mesh: Mesh | None) -> JobFiles:
        settings, species, cards = self._job(atoms)
        cards["K_POINTS"] = k_points(settings, self.cards.get("K_POINTS"), atoms, mesh)
        if cards["K_POINTS"].option == "gamma" and not _suits_gamma_code(settings, cards):
            cards["K_POINTS"] = Card("automatic", ["1 1 1 0 0 0"])
        cards |= {name: card for name, card in self.cards.items() if name not in cards}
        scratch = (settings.word("control", name) for name in ("outdir", "wfcdir"))
        if any(folder.startswith(("/", "..")) for folder in scratch):
            settings.set("control", "prefix", f"'{job}'")  # The jobs share that folder.
        files: JobFiles = {}
        if self._are_copied:
            is_inside = ".." not in Path(self.stated_folder or "").parts
            place = Path(self.stated_folder or "") if is_inside else Path("pseudo")
            if not is_inside:
                settings.set("control", "pseudo_dir", "'./pseudo'")
            for kind in species:
                files[str(place / kind.pseudopotential)] = self._pseudopotential(kind)
        lines = []
        # HUBBARD comes last, since pw.x reads it to the file's end.
        for name in sorted(cards, key=lambda name: name == "HUBBARD"):
            if cards[name].rows or name == "K_POINTS":
                lines += [f"{name} {cards[name].option}".strip(), *cards[name].rows]
        return files | {self.path.name: settings.text() + "\n".join([*lines, ""])}

    def _job(self, atoms: Atoms) -> _Job:
        atoms, settings = pointing_up(atoms), Namelists(self.text)
        if "electrons" not in settings.bodies:  # pw.x needs it, after the other two.
            settings.bodies = {"control": "", "system": "", "electrons": ""} | settings.bodies
        settings.remove("system", *_OF_THE_CELL)
        settings.set("system", "ibrav", 0)
        settings.set("system", "nat", len(atoms))
        settings.set("control", "tprnfor", ".true.")
        if (charge := charge_of(atoms)) is not None:
            settings.set("system", "tot_charge", charge)
        moments = set_spin(settings, atoms, self.path)
        has_spin = is_noncollinear(settings) or settings.number("system", "nspin") == 2
        species, labels = species_of_frame(self.species, atoms, moments)
        set_species(settings, species)
        if not has_spin:
            settings.remove("system", "starting_magnetization")
        allows_2d = not any(kind.pseudopotential.lower().endswith(".gth") for kind in species)
        positions = set_boundaries(settings, atoms, allows_2d, self.path)
        wants_stress = atoms.pbc.all() and "tstress" not in settings.names("control")
        if wants_stress and self._has_stress(settings):
            settings.set("control", "tstress", ".true.")
        has_field = settings.is_on("control", "tefield") or settings.is_on("control", "lelfield")
        if has_field and settings.number("system", "tot_charge"):
            raise ValueError(f"its job would give no label: {WITHOUT_LABELS['charge in a field']}")
        sites = zip(labels, map(numbers_in_words, positions), strict=True)
        kinds = [f"{kind.label} {kind.mass} {kind.pseudopotential}" for kind in species]
        cards = {
            "ATOMIC_SPECIES": Card("", kinds),
            "CELL_PARAMETERS": Card("angstrom", list(map(numbers_in_words, atoms.cell.array))),
            "ATOMIC_POSITIONS": Card("angstrom", [f"{label:3} {place}" for label, place in sites]),
        }
        if hubbard := self.cards.get("HUBBARD"):
            rows = hubbard_rows(hubbard.rows, self.species, species)
            cards["HUBBARD"] = Card(hubbard.option, rows)
        return _Job(settings, species, cards)

    def _check_forces(self, elements: list[str]) -> None:
        """Refuse the methods for which pw.x has none."""
        if "J" in self._hubbard_terms or self.namelists.number("system", "lda_plus_u_kind") == 1:
            raise ValueError("pw.x has no forces for DFT+U with J. Use U alone, or U and J0")
        functional = self.namelists.word("system", "input_dft")
        if not _HYBRID.search(functional) or self.pseudo_folder is None:
            return
        for kind in self.species:
            if kind.element in elements and is_augmented(self._pseudopotential(kind)):
                raise ValueError(
                    f"pw.x has no forces for the hybrid '{functional}' with an ultrasoft or PAW "
                    f"pseudopotential, as {kind.pseudopotential} is. Use a norm-conserving one"
                )

    def _has_stress(self, settings: Namelists) -> bool:
        """Whether every version gives one for this method. Some stop when they cannot."""
        functional = settings.word("system", "input_dft")
        return not (
            _HYBRID.search(functional)
            or _META_OR_LIBXC.search(functional)
            or settings.names("system") & {"exx_fraction", "assume_isolated", "lda_plus_u_kind"}
            or self._hubbard_terms - {"U", "V"}
            or is_noncollinear(settings)
            or settings.is_on("control", "tefield")
            or settings.is_on("control", "lelfield")
        )

    def _kinds_without_labels(self) -> Iterator[str]:
        settings = self.namelists
        if settings.word("control", "calculation") in ("nscf", "bands"):
            yield "nscf"
        if settings.number("control", "nstep", 1) == 0:
            yield "dry run"
        if settings.word("system", "occupations") == "tetrahedra":
            yield "tetrahedra"
        if settings.word("system", "constrained_magnetization", "none") != "none":
            yield "constraint"
        if any(settings.number("system", name) for name in ("sic_gamma", "sci_vb", "sci_cb")):
            yield "sic"
        if "ATOMIC_FORCES" in self.cards:
            yield "external forces"
        yield from (kind for switch, kind in _SWITCHES.items() if settings.is_on(*switch))

    @property
    def _has_hubbard_pairs(self) -> bool:
        return "V" in self._hubbard_terms or "hubbard_v" in self.namelists.names("system")

    @property
    def _hubbard_terms(self) -> set[str]:
        return {row.split()[0].upper() for row in self.cards.get("HUBBARD", NO_CARD).rows}

    @property
    def _are_copied(self) -> bool:
        is_relative = self.stated_folder is not None and not os.path.isabs(self.stated_folder)
        return is_relative and self.pseudo_folder is not None

    def _pseudo_folder(self) -> Path | None:
        """``None`` if it is not on this machine."""
        stated = self.stated_folder or os.environ.get("ESPRESSO_PSEUDO")
        folder = self.path.parent / stated if stated else None
        return folder if folder is not None and folder.is_dir() else None

    def _pseudopotential(self, kind: Species) -> Path:
        assert self.pseudo_folder is not None
        return self.pseudo_folder / kind.pseudopotential

    def _check_pseudopotentials(self, elements: list[str]) -> None:
        species = {kind.element: kind for kind in self.species}
        if missing := [element for element in elements if element not in species]:
            raise ValueError(
                f"{self.path} names no pseudopotential for {', '.join(missing)}. "
                "Add a line to its ATOMIC_SPECIES for each element of the frames."
            )
        stated = self.stated_folder
        if self.pseudo_folder is not None:
            for element in elements:
                if not (file := self._pseudopotential(species[element])).is_file():
                    raise ValueError(
                        f"{self.path}: the pseudopotential of {element}, {file}, does not exist."
                    )
        elif stated is None or stated.startswith(("/", "..", "$", "~")):
            where = "pseudo_dir is not set" if stated is None else f"{stated} is not found here"
            caution(self.path, f"{where}, so the pseudopotentials' files could not be checked")
        else:
            raise ValueError(
                f"{self.path}: its pseudo_dir, {stated}, is not in the template, so the jobs "
                "would lack their pseudopotentials."
            )


def _suits_gamma_code(settings: Namelists, cards: dict[str, Card]) -> bool:
    """pw.x has faster code for Gamma alone, which lacks some methods and has had one wrong."""
    projectors = cards.get("HUBBARD", Card(settings.word("system", "u_projection_type"), [])).option
    is_2d = settings.word("system", "assume_isolated") == "2d"
    return not (is_2d or is_noncollinear(settings) or "ortho" in projectors)


def _hubbard_u(job: _Job, kind: Species) -> float:
    """In eV, from the HUBBARD card, or from &SYSTEM as versions up to 7.0 have it."""
    for row in job.cards.get("HUBBARD", NO_CARD).rows:
        if match := re.match(rf"(?i)U\s+{re.escape(kind.label)}-\S+\s+(\S+)", row):
            return fortran_number(match[1], f"U of {kind.label}")
    is_on = job.settings.is_on("system", "lda_plus_u")
    return kind.settings.get("hubbard_u({})", 0.0) if is_on else 0.0
