"""Any potential as an ASE calculator, and any MODEL as one."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from ase import Atoms
from ase.calculators import calculator as ase_calculator
from ase.stress import full_3x3_to_voigt_6_stress
from torch import Tensor

from torchdpp.potentials.contract import evaluate_frames
from torchdpp.potentials.names import ModelSource, as_potential, open_model
from torchdpp.potentials.teacher import CalculatorTeacher
from torchdpp.structures.graphs import charges_and_multiplicities
from torchdpp.structures.pool import as_pool

FRAME_GRADE, SITE_GRADES = GRADES = ("extrapolation_grade", "extrapolation_grades")
Result = np.ndarray | float


class Calculator(ase_calculator.Calculator):
    """Energy, forces and stress, and how far the structure is from the training set.

    ``results["extrapolation_grade"]`` is the highest MaxVol grade of any atom, and
    ``results["extrapolation_grades"]`` has each atom's. They are computed when they are first
    read. They need a checkpoint from the end of a run, or one that was kept as the best.

    Args:
        model: The path of a checkpoint, a pretrained model's name, or a trained model.
        device: Where the model runs.
    """

    implemented_properties = [  # noqa: RUF012
        *("energy", "free_energy", "energies", "forces", "stress"),
        *GRADES,
    ]

    def __init__(self, model: ModelSource, device: str | torch.device = "cpu") -> None:
        super().__init__()
        self.model, self.device = open_model(model), device
        self.potential = as_potential(self.model).to(device).eval()

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        changes: list[str] = super().check_state(atoms, tol)
        if changes or not self.potential.reads_state:
            return changes
        before, after = charges_and_multiplicities(as_pool([self.atoms, atoms]))
        return [] if (before == after).all() else ["info"]

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = ase_calculator.all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        can_grade, known = self.potential.active_set is not None, self.potential.elements
        if not can_grade and set(properties) & set(GRADES):
            raise ValueError(
                "The model has no extrapolation grade. That needs site_features, and a "
                "checkpoint from the end of a run or one that was kept as the best."
            )
        if known is not None and (unseen := sorted(set(self.atoms.symbols) - set(known))):
            raise ValueError(
                f"The model never saw {', '.join(unseen)}: "
                f"it was trained on {', '.join(sorted(known))}."
            )
        has_cell = self.atoms.cell.rank == 3
        found = evaluate_frames(self.potential, as_pool(self.atoms), self.device, stress=has_cell)
        results = _Results(partial(self._grades, self.atoms)) if can_grade else {}
        results["energy"] = results["free_energy"] = found["energy"].item()
        results["energies"] = found["energies"].cpu().numpy()
        results["forces"] = found["forces"].cpu().numpy()
        if has_cell:
            results["stress"] = full_3x3_to_voigt_6_stress(found["stress"][0].cpu().numpy())
        self.results = results

    def _grades(self, atoms: Atoms) -> np.ndarray:
        """``[atoms]``: the largest coefficient of each site, written in terms of the active set."""

        def largest(features: Tensor) -> Tensor:
            return (features.to(self._inverse) @ self._inverse).abs().amax(dim=1)

        frame = as_pool(atoms)
        found = evaluate_frames(self.potential, frame, self.device, forces=False, features=largest)
        return found["features"].cpu().numpy()

    @cached_property
    def _inverse(self) -> Tensor:
        assert self.potential.active_set is not None
        return torch.linalg.inv(self.potential.active_set.to(self.device))


class _Results(dict[str, Result]):
    """A calculator's results, which gain the extrapolation grades when one is looked up."""

    def __init__(self, grades: Callable[[], np.ndarray]) -> None:
        super().__init__()
        self._grades = grades

    def __contains__(self, name: object) -> bool:
        return name in GRADES or super().__contains__(name)

    def __missing__(self, name: str) -> Result:
        if name not in GRADES:
            raise KeyError(name)
        grades = self._grades()
        self.update({SITE_GRADES: grades, FRAME_GRADE: float(grades.max())})
        return self[name]

    def get(self, name: str, default: Result | None = None) -> Result | None:  # type: ignore[override]
        return self[name] if name in self else default  # noqa: SIM401


def as_calculator(
    model: ModelSource, device: str | torch.device = "cpu"
) -> ase_calculator.BaseCalculator:
    """A MODEL as an ASE calculator. A name gives a new one at each call.

    Args:
        model: A checkpoint; a pretrained model's name; an ASE calculator's name, such as ``emt``;
            a class path, alone or with ``init_args``; or a potential or a calculator itself.
        device: Where a potential runs.
    """
    opened = open_model(model)
    if isinstance(opened, CalculatorTeacher):
        return opened.calculator
    return opened if hasattr(opened, "get_potential_energy") else Calculator(opened, device)
