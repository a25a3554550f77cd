"""A trained potential as an ASE calculator."""

import os
from collections.abc import Sequence

import torch
from ase import Atoms
from ase.calculators import calculator as ase_calculator
from ase.stress import full_3x3_to_voigt_6_stress

from torchdpp import load_model, to_batch
from torchdpp_models.extrapolation import grades
from torchdpp_models.site_model import SiteModel


class Calculator(ase_calculator.Calculator):
    """Energy, forces and stress, and how far the structure is from the training set.

    ``results["extrapolation_grade"]`` is the highest MaxVol grade of any atom, and
    ``results["extrapolation_grades"]`` has each atom's. They need a checkpoint from the end of a
    run, or one that was kept as the best.

    Args:
        model: The path of a checkpoint, or a trained ``Potential``.
        device: Where the model runs.
    """

    implemented_properties = [  # noqa: RUF012
        *("energy", "free_energy", "energies", "forces", "stress"),
        *("extrapolation_grade", "extrapolation_grades"),
    ]

    def __init__(self, model: str | os.PathLike[str] | SiteModel, device: str = "cpu") -> None:
        super().__init__()
        self.model: SiteModel = model if isinstance(model, SiteModel) else load_model(model)
        self.model.to(device).eval()
        self.model.require_training()
        active = self.model.active_set
        self._inverse = None if active is None else torch.linalg.inv(active.to(device))

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = ase_calculator.all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if self._inverse is None and any(name.startswith("extrapolation") for name in properties):
            raise ValueError(
                "The model has no extrapolation grade. That needs site_features, and a "
                "checkpoint from the end of a run or one that was kept as the best."
            )
        if unseen := sorted(set(self.atoms.symbols) - self.model.trained_elements):
            known = ", ".join(sorted(self.model.trained_elements))
            raise ValueError(f"The model never saw {', '.join(unseen)}: it was trained on {known}.")
        assert self.model.cutoff is not None
        batch = to_batch(self.atoms, self.model.cutoff, labels=False).to(self.model.device)
        stress = self.atoms.cell.rank == 3
        with torch.no_grad():
            found = self.model(batch, stress=stress)
            if self._inverse is not None:
                found["extrapolation_grades"] = grades(
                    self.model.site_features(batch), self._inverse
                )
        self.results = {name: values.cpu().double().numpy() for name, values in found.items()}
        self.results["energy"] = self.results["free_energy"] = found["energy"].item()
        if stress:
            self.results["stress"] = full_3x3_to_voigt_6_stress(self.results["stress"][0])
        if self._inverse is not None:
            self.results["extrapolation_grade"] = found["extrapolation_grades"].max().item()
