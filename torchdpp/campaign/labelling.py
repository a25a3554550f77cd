"""The labels of one round, each kept on disk as soon as it is computed."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator

from torchdpp.storage.class_paths import ClassSpec, instantiate
from torchdpp.storage.whole_files import write_text
from torchdpp.structures.labels import Labels, energy_of_forces
from torchdpp.structures.pool import Pool
from torchdpp.structures.reading import read


class Labeller:
    """A calculator that is named by its class is made afresh for each label."""

    def __init__(self, calculator: Calculator | ClassSpec) -> None:
        self._source, self._is_named = calculator, isinstance(calculator, str | dict)
        if not hasattr(self._calculator(), "get_potential_energy"):
            raise ValueError(f"calculator must be an ASE calculator, not {calculator!r}.")

    @property
    def identity(self) -> object:
        """What a run's folder remembers of the calculator."""
        return self._source if self._is_named else type(self._source).__name__

    def label(self, folder: Path) -> tuple[list[Atoms], list[Path]]:
        """Compute the labels that the folder lacks. Return its labelled frames and its failures."""
        frames, failures = [], []
        for source in sorted(folder.glob("structure-*.extxyz")):
            target = source.with_name(source.name.replace("structure", "label"))
            failure = target.with_suffix(".failed")
            if not (target.exists() or failure.exists()):
                self._label_one(read(source)[0], target, failure)
            if target.exists():
                frames.append(read(target)[0])
            else:
                failures.append(failure)
        return frames, failures

    def _label_one(self, atoms: Atoms, target: Path, failure: Path) -> None:
        try:
            atoms.calc = Labels(atoms, _calculate(atoms.copy(), self._calculator()))
        except Exception as error:  # A calculator can fail in any way, and the run goes on.
            write_text(failure, f"{type(error).__name__}: {error}\n")
        else:
            Pool([atoms]).write(target)

    def _calculator(self) -> Calculator:
        return instantiate(self._source) if self._is_named else self._source


def _calculate(atoms: Atoms, calculator: Calculator) -> dict[str, np.ndarray | float]:
    atoms.calc = calculator
    results = {"forces": atoms.get_forces(apply_constraint=False)}
    results["energy"] = energy_of_forces(atoms)
    if atoms.pbc.all() and "stress" in getattr(calculator, "implemented_properties", ()):
        with suppress(NotImplementedError):  # some codes offer it in some modes only
            results["stress"] = atoms.get_stress(apply_constraint=False)
    if not all(np.isfinite(value).all() for value in results.values()):
        raise ValueError("the calculator returned NaN or infinity")
    return results
