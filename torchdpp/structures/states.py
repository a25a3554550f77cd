"""Charge and spin, which a job must follow, and by which frames of one geometry differ."""

import warnings
from collections.abc import Iterable

import numpy as np
from ase import Atoms

from torchdpp.structures.labels import info_value
from torchdpp.structures.pool import Pool, has_key, info_values
from torchdpp.warning_classes import DataWarning

KEYS = {
    "charge": ("charge", "total_charge", "net_charge", "tot_charge"),
    "spin": ("spin", "total_spin", "multiplicity", "spin_multiplicity", "mult", "nupdown", "uhf"),
}
STATE_KEYS = (*KEYS["charge"], *KEYS["spin"])
MOMENTS_KEY, CHARGES_KEY = "initial_magmoms", "initial_charges"
State = dict[str, str]
MULTIPLICITY_KEYS = ("multiplicity", "spin_multiplicity", "mult")


def may_state_any(pool: Pool) -> bool:
    """Whether any frame that was read has one of the keys. It is quick."""
    return any(has_key(pool, key) for key in (*STATE_KEYS, MOMENTS_KEY, CHARGES_KEY))


def stated_states(pool: Pool) -> list[State]:
    """What each frame says of its charge, its spin and the order of its starting moments."""
    states: list[State] = [{} for _ in range(len(pool))]
    for quantity, keys in KEYS.items():
        for key in filter(lambda key: has_key(pool, key), keys):
            for state, value in zip(states, info_values(pool, key), strict=True):
                if value is not None:
                    state.setdefault(quantity, _as_number(value))
    if has_key(pool, MOMENTS_KEY) or has_key(pool, CHARGES_KEY):
        for state, atoms in zip(states, pool, strict=True):
            columns = columns_of(atoms)
            if MOMENTS_KEY in columns:
                state["moments"] = _magnetic_order(columns[MOMENTS_KEY])
            # ASE's calculators take their sum. Partial charges miss zero by their rounding.
            charge = np.nan_to_num(np.sum(columns.get(CHARGES_KEY, 0), dtype=float)).round()
            if charge:
                state.setdefault("charge", f"{charge:g}")
    return states


def may_be_the_same(first: State, second: State) -> bool:
    """A DFT code's output seldom states these, so what one side leaves out does not count."""
    return all(second.get(name, value) == value for name, value in first.items())


def charge_of(atoms: Atoms) -> int | None:
    charge = _whole_number(atoms, KEYS["charge"])
    # They may be formal or partial charges, so their sum is not trusted to charge the cell.
    if charge is None and abs(atoms.get_initial_charges().sum()) > 0.5:
        warnings.warn(
            "The initial_charges of some frames do not sum to zero, but their jobs take the "
            "template's charge. Give such a frame the key charge to set its own.",
            DataWarning,
            stacklevel=2,
        )
    return charge


def multiplicity_of(atoms: Atoms) -> int | None:
    multiplicity = _whole_number(atoms, MULTIPLICITY_KEYS)
    if multiplicity is not None and multiplicity < 1:
        raise ValueError(f"the frame's multiplicity is {multiplicity}, but a singlet's is 1")
    return multiplicity


def moments_of(atoms: Atoms) -> np.ndarray | None:
    """``[atoms]`` or ``[atoms, 3]`` in Bohr magnetons, if the frame states them, even as zeros."""
    moments = columns_of(atoms).get(MOMENTS_KEY)
    if moments is None:
        return None
    if moments.dtype.kind not in "fiu" or moments.shape[1:] not in ((), (3,)):
        raise ValueError(f"the frame's {MOMENTS_KEY} are not one or three numbers for each atom")
    if not np.isfinite(moments).all():
        raise ValueError(f"the frame's {MOMENTS_KEY} hold NaN or infinity")
    return moments.astype(float)


def along_one_axis(moments: np.ndarray, tolerance: float) -> np.ndarray:
    """``[atoms]`` if the vectors are all parallel or opposed, and otherwise as they came."""
    largest = moments[np.linalg.norm(moments, axis=1).argmax()]
    axis = largest * np.sign(largest[abs(largest).argmax()]) / (np.linalg.norm(largest) or 1)
    sizes = moments @ axis
    return sizes if np.allclose(np.outer(sizes, axis), moments, atol=tolerance) else moments


def columns_of(atoms: Atoms) -> dict[str, np.ndarray]:
    """By their names in lower case."""
    return {name.lower(): values for name, values in atoms.arrays.items()}


def _whole_number(atoms: Atoms, keys: Iterable[str]) -> int | None:
    for key in keys:
        value = info_value(atoms, key)
        if value is None:
            continue
        is_number = isinstance(value, int | float | np.number) and np.isfinite(value)
        if not is_number or abs(float(str(value)) - round(float(str(value)))) > 0.01:
            raise ValueError(f"the frame's {key} is {value!r}, which is not a whole number")
        return round(float(str(value)))
    return None


def _as_number(text: str) -> str:
    try:
        return f"{round(float(text), 2) + 0.0:g}"
    except ValueError:
        return text


def _magnetic_order(moments: np.ndarray) -> str:
    """The net moment over the sum of the sizes: 1 for a ferromagnet, 0 for an antiferromagnet."""
    vectors = moments.reshape(len(moments), -1).astype(float)
    total = np.linalg.norm(vectors, axis=1).sum()
    return f"{np.linalg.norm(vectors.sum(axis=0)) / total:.1f}" if total > 0 else "none"
