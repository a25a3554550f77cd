"""Energies, forces and stress, under whichever keys a file used."""

import copy
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from torchdpp.warning_classes import DataWarning

KINDS = ("energy", "forces", "stress")
GROUP_KEY, FRAME_WEIGHT_KEY, SOURCE_KEY = "config_type", "config_weight", "label_source"
CONVERGED_KEY, HEAD_KEY = "scf_converged", "head"
OPPOSITE_SIGNS = "disagree in sign"
MAX_SMEARING = 0.1  # eV/atom. An energy further from the free energy was shifted on purpose.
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
_FREE_ENERGIES = (
    "free_energy",
    *(f"{c}_free_energy" for c in _CODES),
    *(f"free_energy_{c}" for c in _CODES),
)
_WEIGHT_KEYS = {
    kind: [f"{prefix}{name}_weight" for prefix in ("config_", "") for name in names]
    for kind, names in {
        "energy": ["energy"],
        "forces": ["forces", "force"],
        "stress": ["stress"],
        "virial": ["virials", "virial", "stress"],
    }.items()
}
MACE_KEYS = {kind: f"REF_{kind}" for kind in KINDS}
_OTHER_RESULTS = ("free_energy", "energies", "charges", "magmoms", "magmom", "dipole")
OLD_PREFIX = "input_"
_OF_OLD_LABELS = re.compile(
    rf"{CONVERGED_KEY}|{SOURCE_KEY}|config_\w+_weight|unconverged_\w+|energy_at_zero_smearing"
)


class Labels(SinglePointCalculator):
    """A frame's labels, each one's key and weight in a fit, and why any cannot be used."""

    def __init__(self, atoms: Atoms, results: dict[str, Any]) -> None:
        super().__init__(atoms)
        self.results = results
        self.keys: dict[str, str] = {}
        self.weights: dict[str, float] = {}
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
    if is_unconverged(atoms):
        return mark_unconverged(atoms)
    results = dict(getattr(atoms.calc, "results", {}))
    keys, weights, problems = {}, {}, {}
    for kind in KINDS:
        home = atoms.arrays if kind == "forces" else atoms.info
        offers = [(kind, results.pop(kind))] if kind in results else []
        if kind == "energy" and "free_energy" in results:
            offers.append(("free_energy", results["free_energy"]))
        offers += [(key, value) for key, value in home.items() if isinstance(key, str)]
        if kind in chosen:
            exact = [offer for offer in offers if offer[0] == chosen[kind]]
            offers = exact or [o for o in offers if o[0].lower() == chosen[kind].lower()]
        else:
            usual = [offer for offer in offers if _KIND_OF.get(offer[0].lower()) == kind]
            free = [o for o in offers if kind == "energy" and o[0].lower() in _FREE_ENERGIES]
            offers = usual or free
        try:
            values = [_convert(kind, key, value, atoms) for key, value in offers]
            if offers:
                weights[kind] = frame_weight(atoms) * _own_weight(atoms, kind, offers[0][0])
        except ValueError as error:
            problems[kind] = str(error)
            continue
        if any(not np.allclose(value, values[0], rtol=1e-7, atol=1e-5) for value in values[1:]):
            problems[kind] = _disagreement(kind, [key for key, _ in offers], values)
        elif values:
            results[kind], keys[kind] = values[0], offers[0][0]
            home.pop(keys[kind], None)
            for key in {kind, MACE_KEYS[kind]}.intersection(key for key, _ in offers):
                home.pop(key, None)  # Left there, the twin would outlive its geometry.
    for name in _OTHER_RESULTS:
        for home in (atoms.info, atoms.arrays):
            if name in home and not isinstance(home[name], str):
                results[name] = home.pop(name)
    if "energy" not in chosen and "energy" in keys and "forces" in results:
        _prefer_free_energy(atoms, results, keys)
    atoms.calc = None
    if results or problems:
        atoms.calc = Labels(atoms, results)
        atoms.calc.keys, atoms.calc.weights, atoms.calc.problems = keys, weights, problems
    return atoms


def set_labels_aside(atoms: Atoms, prefix: str) -> None:
    """Move a frame's labels, and every key that could pass for one, to keys with this prefix."""
    for name, value in getattr(atoms.calc, "results", {}).items():
        if value is not None:
            (atoms.arrays if name in PER_ATOM else atoms.info)[prefix + name] = value
    atoms.calc = None
    for home in (atoms.info, atoms.arrays):
        for key in [key for key in home if str(key).lower() in (*_KIND_OF, *_FREE_ENERGIES)]:
            home[prefix + key] = home.pop(key)


def with_new_labels(frame: Atoms, results: dict) -> Atoms:
    """A copy with these labels. Its old ones move to ``input_`` keys, and its other keys stay."""
    atoms = snapshot(frame)
    was_marked = info_value(atoms, SOURCE_KEY) is not None
    set_labels_aside(atoms, OLD_PREFIX)
    _drop_marks(atoms)
    if was_marked:
        atoms.info[SOURCE_KEY] = "reference"
    atoms.calc = Labels(atoms, results)
    return atoms


def bare_structure(frame: Atoms) -> Atoms:
    """A copy whose atoms can be moved: it has no energy, force or stress under any key."""
    atoms = frame.copy()
    _drop_marks(atoms)
    for home in (atoms.info, atoms.arrays):
        for key in [key for key in home if kind_of_key(str(key)) is not None]:
            del home[key]
    atoms.info = {k: v for k, v in atoms.info.items() if str(k).lower() != FRAME_WEIGHT_KEY}
    return atoms


def with_mace_keys(atoms: Atoms) -> Atoms:
    """Repeat each label under MACE's default key, since MACE misreads those that ASE keeps."""
    for kind, key in MACE_KEYS.items():
        if (label := label_of(atoms, kind)) is not None:
            (atoms.arrays if kind == "forces" else atoms.info)[key] = label
    return atoms


def kind_of_key(key: str) -> str | None:
    """The quantity that a key's name suggests, as in ``energy_xtb`` or ``MACE_forces``."""
    words = key.lower().split("_")
    if {"weight", "unit", "units"} & set(words):
        return None
    kinds = (_KIND_OF.get("energy" if word == "energies" else word) for word in words)
    return next(filter(None, kinds), None)


def mark_unconverged(atoms: Atoms) -> Atoms:
    """The structure stays a candidate. Its numbers are kept, but are not labels."""
    set_labels_aside(atoms, "unconverged_")
    atoms.info[CONVERGED_KEY] = False
    return atoms


def label_of(atoms: Atoms, kind: str, strict: bool = True) -> Any:
    """The label, or ``None`` if the frame has none or its weight is zero.

    If ``strict``, an unusable one raises.
    """
    if weight_of(atoms, kind) == 0:
        return None
    if strict and kind in getattr(atoms.calc, "problems", {}):
        raise ValueError(atoms.calc.problems[kind])
    return getattr(atoms.calc, "results", {}).get(kind)


def energy_of_forces(atoms: Atoms) -> float:
    """From a live calculator. With smearing, the forces are the gradient of the free energy."""
    energy = atoms.get_potential_energy()
    return float(getattr(atoms.calc, "results", {}).get("free_energy", energy))


def weight_of(atoms: Atoms, kind: str) -> float:
    """How much a label counts in a fit: the frame's weight times the label's own."""
    return getattr(atoms.calc, "weights", {}).get(kind, 1.0)


def is_weight_key(key: object) -> bool:
    """Whether a value under this key would weight a frame or one of its labels."""
    of_labels = (name for names in _WEIGHT_KEYS.values() for name in names)
    return str(key).lower() in (FRAME_WEIGHT_KEY, "weight", *of_labels)


def frame_weight(atoms: Atoms) -> float:
    is_gpumds = isinstance(info_value(atoms, "weight"), int | float)
    return _weight_under(atoms, [FRAME_WEIGHT_KEY, "weight"] if is_gpumds else [FRAME_WEIGHT_KEY])


def is_unconverged(atoms: Atoms) -> bool:
    return says_no(info_value(atoms, CONVERGED_KEY))


def says_no(value: object) -> bool:
    return str(value).lower().strip(".") in ("f", "false", "0", "no")


def info_value(atoms: Atoms, key: str) -> object:
    """The value under a lower-case key in any letter case, or ``None``."""
    if key in atoms.info:
        return atoms.info[key]
    return next((value for name, value in atoms.info.items() if str(name).lower() == key), None)


def set_info_value(atoms: Atoms, key: str, value: object) -> None:
    """Under a lower-case key, in place of any value under that key in another letter case."""
    atoms.info = {name: old for name, old in atoms.info.items() if str(name).lower() != key}
    atoms.info[key] = value


def keys_found(atoms: Atoms) -> list[str]:
    arrays = [name for name in atoms.arrays if name not in ("numbers", "positions")]
    used = getattr(atoms.calc, "keys", {}).values()
    return sorted({*map(str, atoms.info), *arrays, *used})


def _prefer_free_energy(atoms: Atoms, results: dict[str, Any], keys: dict[str, str]) -> None:
    """With smearing, the forces are the gradient of the free energy."""
    wanted = keys["energy"].lower().replace("energy", "free_energy")
    found = {**results, **atoms.info}
    key = next((key for key in found if str(key).lower() == wanted), None)
    if key is None or wanted not in _FREE_ENERGIES or not isinstance(free := found[key], float):
        return
    if 0 < abs(free - results["energy"]) < MAX_SMEARING * len(atoms):
        atoms.info["energy_at_zero_smearing"], results["energy"] = results["energy"], free
        keys["energy"] = key
    elif free != results["energy"]:
        warnings.warn(
            f"In some frames {keys['energy']} and {key} differ by over {MAX_SMEARING} eV/atom. "
            f"There {keys['energy']} is the label, as if it had been shifted on purpose. If the "
            f"smearing was that wide, pass --energy-key {key}, which the forces belong to.",
            DataWarning,
            stacklevel=2,
        )


def _disagreement(kind: str, keys: list[str], values: list[np.ndarray]) -> str:
    virials = [key for key in keys if "virial" in key.lower()]
    gap = np.linalg.norm(np.ravel(values[0] + values[-1]))
    # GPUMD's stress also holds the kinetic part, so the two are only nearly opposite.
    if len(keys) == 2 and len(virials) == 1 and gap < np.linalg.norm(np.ravel(values[0])):
        return (
            f"the keys {' and '.join(keys)} {OPPOSITE_SIGNS}, as when the stress is a pressure. "
            f"Trust the virial: --stress-key {virials[0]} (stress_key= in Python and in configs)"
        )
    return (
        f"the keys {' and '.join(keys)} disagree; "
        f"choose one with --{kind}-key ({kind}_key= in Python and in configs)"
    )


def _own_weight(atoms: Atoms, kind: str, label_key: str) -> float:
    return _weight_under(atoms, _WEIGHT_KEYS["virial" if "virial" in label_key.lower() else kind])


def _weight_under(atoms: Atoms, keys: list[str]) -> float:
    """Under the first of the keys that the frame has."""
    present = {str(key).lower(): value for key, value in atoms.info.items()}
    key = next((key for key in keys if present.get(key) is not None), None)
    if key is None:
        return 1.0
    weight = present[key]
    if not (isinstance(weight, int | float | np.number) and 0 <= weight < np.inf):
        raise ValueError(f"{key} must be a number of zero or more, not {weight!r}")
    return float(weight)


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


def _drop_marks(atoms: Atoms) -> None:
    """What was said of the old labels. A weight of zero would hide the new ones."""
    for home in (atoms.info, atoms.arrays):
        for key in list(home):
            name = str(key).lower()
            if _OF_OLD_LABELS.fullmatch(name) or (is_weight_key(key) and np.all(home[key] == 0)):
                del home[key]
