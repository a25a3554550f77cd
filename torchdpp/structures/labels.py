"""Energies, forces and stress, under whichever keys a file used."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

KINDS = ("energy", "forces", "stress")
PER_ATOM = ("forces", "energies", "charges", "magmoms", "stresses")  # of a calculator's results
_CODES = ("ref", "dft", "qm", "pbe", "vasp", "gpaw", "qe", "castep", "aims", "cp2k")
_STEMS = {
    "energy": ("energy", "total_energy", "totenergy", "toteng", "potential_energy"),
    "forces": ("forces", "force"),
    "stress": ("stress", "stresses", "virial", "virials"),
}
_KIND_OF = {
    key: kind
    for kind, stems in _STEMS.items()
    for stem in stems
    for key in (stem, *(f"{c}_{stem}" for c in _CODES), *(f"{stem}_{c}" for c in _CODES))
}
_OTHER_RESULTS = ("free_energy", "energies", "charges", "magmoms", "magmom", "dipole")


class Labels(SinglePointCalculator):
    """A frame's labels, the key that each came from, and why any cannot be used."""

    def __init__(self, atoms: Atoms, results: dict[str, Any]) -> None:
        super().__init__(atoms)
        self.results = results
        self.keys: dict[str, str] = {}
        self.problems: dict[str, str] = {}

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        if name in self.problems and allow_calculation:
            raise ValueError(self.problems[name])
        return super().get_property(name, atoms, allow_calculation)


def snapshot(atoms: Atoms) -> Atoms:
    """A copy that keeps the results of the calculator, if they belong to this geometry."""
    duplicate = atoms.copy()
    results, source = getattr(atoms.calc, "results", None), getattr(atoms.calc, "atoms", None)
    if results and (source is None or source == atoms):
        duplicate.calc = Labels(duplicate, copy.deepcopy(dict(results)))
    return duplicate


def attach_labels(atoms: Atoms, chosen: Mapping[str, str]) -> Atoms:
    """Move the labels to where ASE expects them. ``chosen`` names the key of a kind."""
    results = dict(getattr(atoms.calc, "results", {}))
    keys, problems = {}, {}
    for kind in KINDS:
        home = atoms.arrays if kind == "forces" else atoms.info
        offers = [(kind, results.pop(kind))] if kind in results else []
        offers += [(key, value) for key, value in home.items() if isinstance(key, str)]
        if kind in chosen:
            offers = [offer for offer in offers if offer[0] == chosen[kind]]
        else:
            usual = [offer for offer in offers if _KIND_OF.get(offer[0].lower()) == kind]
            # The free energy is another quantity, so it is a last resort and never a rival.
            offers = usual or [offer for offer in offers if offer[0] == f"free_{kind}"]
        try:
            values = [_convert(kind, key, value, atoms) for key, value in offers]
        except ValueError as error:
            problems[kind] = str(error)
            continue
        if any(not np.allclose(value, values[0], rtol=1e-7, atol=1e-5) for value in values[1:]):
            problems[kind] = (
                f"the keys {' and '.join(key for key, _ in offers)} disagree; "
                f"choose one with --{kind}-key ({kind}_key= in Python and in configs)"
            )
        elif values:
            results[kind], keys[kind] = values[0], offers[0][0]
            home.pop(keys[kind], None)
    for name in _OTHER_RESULTS:
        for home in (atoms.info, atoms.arrays):
            if name in home and not isinstance(home[name], str):
                results[name] = home.pop(name)
    atoms.calc = None
    if results or problems:
        atoms.calc = Labels(atoms, results)
        atoms.calc.keys, atoms.calc.problems = keys, problems
    return atoms


def label_of(atoms: Atoms, kind: str, strict: bool = True) -> Any:
    """The label, or ``None`` if the frame has none. If ``strict``, an unusable one raises."""
    if strict and kind in getattr(atoms.calc, "problems", {}):
        raise ValueError(atoms.calc.problems[kind])
    return getattr(atoms.calc, "results", {}).get(kind)


def keys_found(atoms: Atoms) -> list[str]:
    arrays = [name for name in atoms.arrays if name not in ("numbers", "positions")]
    used = getattr(atoms.calc, "keys", {}).values()
    return sorted({*map(str, atoms.info), *arrays, *used})


def _convert(kind: str, key: str, value: object, atoms: Atoms) -> Any:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{key} is not numeric") from None
    shapes: dict[str, list[tuple[int, ...]]] = {
        "energy": [(), (1,)],
        "forces": [(len(atoms), 3)],
        "stress": [(6,), (9,), (3, 3)],
    }
    if array.shape not in shapes[kind] or isinstance(value, bool):
        raise ValueError(f"{key} has shape {list(array.shape)}, which cannot be {kind}")
    if not np.isfinite(array).all():
        raise ValueError(f"{key} holds NaN or infinity")
    if kind != "stress":
        return array.item() if kind == "energy" else array
    voigt = array if array.size == 6 else full_3x3_to_voigt_6_stress(array.reshape(3, 3))
    if "virial" not in key.lower():
        return voigt
    if atoms.cell.rank < 3:
        raise ValueError(f"{key} needs a cell to become a stress")
    return -voigt / atoms.cell.volume
