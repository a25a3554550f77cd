"""The &KIND sections of a CP2K template: which one each atom gets, and whether it is complete."""

import copy
import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, ground_state_magnetic_moments

from torchdpp.structures.formats.cp2k.input import Cp2kInput
from torchdpp.structures.formats.cp2k.sections import Section
from torchdpp.structures.formats.dft import caution, text_of

DATA_FOLDERS = ("/usr/share/cp2k", "/usr/share/cp2k/data")
# A kind's keyword, and the one that names the files in which its value is looked up.
_LIBRARIES = {"BASIS_SET": "BASIS_SET_FILE_NAME", "POTENTIAL": "POTENTIAL_FILE_NAME"}
_OF_THE_MOMENT = ("MAGNETIZATION", "BS")


class Kinds:
    def __init__(self, template: Cp2kInput, path: Path) -> None:
        self.template, self.path = template, path
        self.by_element: dict[str, list[Section]] = {}
        for kind in template.subsystem.all("KIND"):
            with suppress(ValueError):  # A kind that is no element is never used.
                is_default = kind.parameter.upper() == "DEFAULT"
                element = "DEFAULT" if is_default else template.element_of(kind.parameter)
                self.by_element.setdefault(element, []).append(kind)

    def check(self, elements: list[str]) -> None:
        """Each element needs a basis set and a pseudopotential that CP2K will find."""
        if missing := [element for element in elements if not self._candidates(element)]:
            raise ValueError(
                f"{self.path} has no &KIND for {', '.join(missing)}. Add one, with a basis set "
                "and a pseudopotential, for each element of the frames."
            )
        for keyword, file_keyword in _LIBRARIES.items():
            library = self._library(file_keyword, keyword)
            for element in elements:
                kind = self._candidates(element)[0]
                if not (kind.values(keyword) or kind.all(keyword.removesuffix("_SET"))):
                    raise ValueError(f"{self.path}: the &KIND of {element} has no {keyword}.")
                names = [words[0] for words in kind.values(keyword) if len(words) == 1]
                for name in (name for name in names if "$" not in name):
                    entry = rf"(?im)^\s*{element}[ \t]+(\S+[ \t]+)*{re.escape(name)}\s"
                    if library is not None and not re.search(entry, library):
                        raise ValueError(
                            f"{self.path}: the files of its {file_keyword} have no {name} for "
                            f"{element}."
                        )

    def for_atoms(
        self, atoms: Atoms, moments: np.ndarray | None
    ) -> tuple[list[str], list[Section]]:
        """Each atom's kind by name, and those kinds.

        CP2K takes a starting moment for each kind, so an element has as many kinds as moments.
        """
        if moments is not None:  # CP2K stops at a moment that a nearly closed shell cannot hold.
            unpaired = ground_state_magnetic_moments[atoms.numbers]
            largest = np.where(unpaired <= 1, unpaired, np.inf)
            moments = moments.clip(-largest, largest)
        names = []
        kinds: dict[tuple[str, float | None], Section] = {}
        for index, element in enumerate(atoms.symbols):
            moment = None if moments is None else round(float(moments[index]), 1) + 0.0
            if (element, moment) not in kinds:
                kind = copy.deepcopy(self._kind_of(element, moment is not None))
                if moment is not None or kind.parameter.upper() == "DEFAULT":
                    earlier = sum(other == element for other, _ in kinds)
                    kind.title = f"KIND {element}_{earlier + 1}" if earlier else f"KIND {element}"
                    kind.set("ELEMENT", element)
                if moment is not None:
                    kind.remove(*_OF_THE_MOMENT)
                    kind.set("MAGNETIZATION", moment)
                kinds[element, moment] = kind
            names.append(kinds[element, moment].parameter)
        return names, list(kinds.values())

    def electrons(self, atoms: Atoms) -> int:
        """A number that is odd if that of the neutral frame's valence electrons is.

        A core has an even number unless it holds an open f shell, and then the name gives the rest.
        """
        total = 0
        for element, count in atoms.symbols.formula.count().items():
            kinds = self._candidates(element)
            valence = re.search(r"-Q(\d+)$", kinds[0].value("POTENTIAL")) if kinds else None
            total += count * (int(valence[1]) if valence else atomic_numbers[element])
        return total

    def _candidates(self, element: str) -> list[Section]:
        """One that is named as the element is preferred to all others."""
        kinds = self.by_element.get(element) or self.by_element.get("DEFAULT", [])
        return [kind for kind in kinds if kind.parameter.capitalize() == element] or kinds

    def _kind_of(self, element: str, has_moments: bool) -> Section:
        kinds = self._candidates(element) or [Section(f"KIND {element}")]
        if len({_without_moment(kind) for kind in kinds}) > 1 or (kinds[1:] and not has_moments):
            raise ValueError(
                f"{self.path} has several kinds of {element}, and the frame does not say which "
                "atom is which. Keep one &KIND for each element, and give the frames of an "
                "antiferromagnet initial_magmoms"
            )
        return kinds[0]

    def _library(self, file_keyword: str, default: str) -> str | None:
        """The text of the files, or ``None`` if any is not on this machine."""
        names = [" ".join(words) for words in self.template.dft.values(file_keyword)] or [default]
        installed = (os.environ.get("CP2K_DATA_DIR", DATA_FOLDERS[0]), *DATA_FOLDERS)
        folders = [self.path.parent, *map(Path, installed)]
        texts = []
        for name in names:
            found = next(filter(Path.is_file, (folder / name for folder in folders)), None)
            if found is None:
                caution(self.path, f"{name} is not found here, so its entries were not checked")
                return None
            if name.startswith(".."):
                caution(self.path, f"{name} is outside the template, and is not copied")
            texts.append(text_of(found))
        return "\n".join(texts)


def _without_moment(kind: Section) -> str:
    rest = copy.deepcopy(kind)
    rest.remove(*_OF_THE_MOMENT, "ELEMENT")
    return " ".join(sorted(" ".join(rest.lines()).upper().split()))
