"""A model with a name, as a teacher, and its pass over frames, which is cached."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from ase.calculators.calculator import BaseCalculator
from torch import Tensor

from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.describers import Describer
from torchdpp.numerics.rows import Rows
from torchdpp.potentials.contract import SitePotential, evaluate_frames
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.labels import energy_of_forces
from torchdpp.structures.neighbours import closest_approach
from torchdpp.structures.pool import Pool, geometry_of, place_of

MAX_FORCE = 100.0  # eV/Å
MAX_ENERGY = 10.0  # eV/atom
OVERLAP = 0.5  # of the sum of two covalent radii. The shortest real bonds are at about 0.6.
LEAST_RADIUS = 0.4  # Å, so that hydrogen and helium overlap too below 0.4 Å
NOT_A_NUMBER = 1e300  # stands for NaN in the rows, which must be finite
LABEL_COLUMNS = 4  # A row has the site's energy and force, and then its features or its stress.


class SiteOutputs(NamedTuple):
    """A teacher that knows only total energies shares them out evenly, and has no features."""

    energies: Tensor  # [atoms], in eV
    forces: Tensor  # [atoms, 3], in eV/Å
    features: Tensor  # [atoms, d]


class Teacher(ABC):
    """Any potential is one, and so is an ASE calculator. A new model needs no subclass of this.

    Attributes:
        name: For messages and records.
        elements: Those that it knows, or ``None`` if it does not say.
        reads_state: Whether its fingerprint holds only for one charge and spin of each frame.
    """

    name: str
    elements: Collection[str] | None = None
    reads_state = False

    @abstractmethod
    def predict(self, frames: Pool, device: torch.device) -> SiteOutputs:
        """Of a few frames, whose labels are not read."""

    def with_stress(self, frames: Pool, device: torch.device) -> tuple[SiteOutputs, Tensor]:
        """Also the ``[frames, 3, 3]`` stresses in eV/Å^3, which are NaN if it gives none."""
        sites = self.predict(frames, device)
        return sites, sites.forces.new_full((len(frames), 3, 3), torch.nan)

    def features(self, frames: Pool, device: torch.device) -> Tensor:
        """``[atoms, d]``, which make it a descriptor."""
        raise ValueError(f"The model {self.name} has no site features, so it is no descriptor.")

    def fingerprint(self) -> object:
        """What the cache knows the predictions by, or ``None`` if they must not be cached."""
        return None

    def require_elements(self, *pools: Pool | None) -> None:
        present = {element for pool in pools if pool is not None for element in pool.elements}
        if self.elements is not None and (unknown := sorted(present - set(self.elements))):
            raise ValueError(
                f"The model {self.name} was not trained on {', '.join(unknown)}. "
                "Choose another model, or leave out the frames that hold such atoms."
            )


class PotentialTeacher(Teacher):
    """``digest`` is that of its checkpoint, if the file alone decides its predictions."""

    def __init__(self, potential: SitePotential, name: str, digest: str | None = None) -> None:
        self.potential, self.name = potential, name
        self._fingerprint = digest or potential.fingerprint()
        self.elements, self.reads_state = potential.elements, potential.reads_state

    def fingerprint(self) -> object:
        return self._fingerprint

    def predict(self, frames: Pool, device: torch.device) -> SiteOutputs:
        found = evaluate_frames(self.potential, frames, device, features=True)
        features = found.get("features", found["forces"][:, :0])
        return SiteOutputs(found["energies"], found["forces"], features)

    def with_stress(self, frames: Pool, device: torch.device) -> tuple[SiteOutputs, Tensor]:
        found = evaluate_frames(self.potential, frames, device, stress=True)
        sites = SiteOutputs(found["energies"], found["forces"], found["forces"][:, :0])
        return sites, found["stress"]

    def features(self, frames: Pool, device: torch.device) -> Tensor:
        found = evaluate_frames(self.potential, frames, device, forces=False, features=True)
        return found["features"] if "features" in found else super().features(frames, device)


class CalculatorTeacher(Teacher):
    """Nothing says when a calculator's results change, so they are not cached."""

    def __init__(self, calculator: BaseCalculator) -> None:
        self.calculator, self.name = calculator, type(calculator).__name__

    def predict(self, frames: Pool, device: torch.device) -> SiteOutputs:
        return self._calculated(frames, device, stress=False)[0]

    def with_stress(self, frames: Pool, device: torch.device) -> tuple[SiteOutputs, Tensor]:
        return self._calculated(frames, device, stress=True)

    def _calculated(
        self, frames: Pool, device: torch.device, stress: bool
    ) -> tuple[SiteOutputs, Tensor]:
        rows, stresses = [], np.full((len(frames), 3, 3), np.nan)
        for index, atoms in enumerate(frames):
            atoms.calc = self.calculator
            try:
                with torch.enable_grad():
                    forces = atoms.get_forces(apply_constraint=False)
                    energy = energy_of_forces(atoms)
                    if stress and atoms.pbc.all():
                        with suppress(Exception):  # Calculators without one say so in many ways.
                            stresses[index] = atoms.get_stress(False, apply_constraint=False)
            except Exception as error:  # A calculator can fail in any way.
                raise ValueError(
                    f"The teacher {self.name} failed on {place_of(frames, index)}: {error!r}."
                ) from error
            rows.append(np.column_stack([np.full(len(atoms), energy / len(atoms)), forces]))
        table = torch.from_numpy(np.concatenate(rows)).to(device)
        sites = SiteOutputs(table[:, 0], table[:, 1:], table[:, :0])
        return sites, torch.from_numpy(stresses).to(device)


@dataclass(frozen=True)
class Predictions:
    """What a teacher says of some frames.

    Attributes:
        frames: Those frames.
        energies: ``[frames]``, in eV.
        forces: ``[atoms, 3]``, in eV/Å.
        features: ``[atoms, d]``, or ``None`` if the teacher has none.
        stresses: ``[frames, 3, 3]`` in eV/Å^3, if they were asked for. They are NaN for a frame
            that is not periodic in all directions, and from a teacher that gives none.
    """

    frames: Pool
    energies: np.ndarray
    forces: np.ndarray
    features: Rows | None
    stresses: np.ndarray | None = None

    def take(self, frames: slice | np.ndarray) -> "Predictions":
        """Those of a run of the frames, or of a mask, without their features."""
        is_taken = np.zeros(len(self.frames), dtype=bool)
        is_taken[frames] = True
        forces = self.forces[is_taken.repeat(self.frames.atom_counts)]
        stresses = None if self.stresses is None else self.stresses[is_taken]
        return Predictions(self.frames[frames], self.energies[is_taken], forces, None, stresses)

    def absurd(self, max_force: float | None, max_energy: float | None) -> dict[int, str]:
        """Each frame that passes a limit, with its place and the cause. ``None`` is the default.

        An energy is measured from what is usual for the frame's composition in these frames.
        """
        max_force = MAX_FORCE if max_force is None else max_force
        max_energy = MAX_ENERGY if max_energy is None else max_energy
        counts, causes = self.frames.atom_counts, {}
        if len(counts) == 0:
            return {}
        peaks = np.maximum.reduceat(np.linalg.norm(self.forces, axis=1), counts.cumsum() - counts)
        is_finite = np.isfinite(peaks) & np.isfinite(self.energies)
        geometry = geometry_of(self.frames)
        gaps = relative_energies(geometry, np.where(is_finite, self.energies / counts, np.nan))
        # A lone atom lies far above a solid, and is a reference that trainers ask for.
        gaps[(counts == 1) & (gaps > 0) & ~geometry.pbc.any(axis=1)] = 0
        for frame in np.flatnonzero(abs(gaps) > max_energy).tolist():
            causes[frame] = f"an energy {gaps[frame]:+.3g} eV/atom from the usual (--max-energy)"
        for frame in np.flatnonzero(peaks > max_force).tolist():
            causes[frame] = f"a force of {peaks[frame]:.3g} eV/Å (--max-force)"
        for frame in np.flatnonzero(~is_finite).tolist():
            causes[frame] = "NaN or infinity"
        causes = {frame: f"the teacher predicts {cause}" for frame, cause in causes.items()}
        # A teacher never saw atoms that overlap, and may well predict a mild force for them.
        ratios = closest_approach(self.frames, OVERLAP, LEAST_RADIUS)
        wants_every_frame = np.isinf(max_force) and np.isinf(max_energy)
        for frame in np.flatnonzero((ratios < OVERLAP) & ~wants_every_frame).tolist():
            overlap = f"two atoms overlap, at {ratios[frame]:.2f} of their radii's sum"
            causes[frame] = f"{causes[frame]}, and {overlap}" if frame in causes else overlap
        return {at: f"{place_of(self.frames, at)}: {causes[at]}" for at in sorted(causes)}


def predict(
    teacher: Teacher, frames: Pool, store: FeatureStore, stress: bool = False
) -> Predictions:
    """With ``stress``, the predictions have stresses in place of features."""

    def rows(some: Pool, reduce: str, device: torch.device) -> Tensor:
        if stress:
            sites, stresses = teacher.with_stress(some, device)
            counts = torch.from_numpy(some.atom_counts).to(stresses.device)
            more = stresses.flatten(1).repeat_interleave(counts, dim=0).double()
            more = more.nan_to_num(*[NOT_A_NUMBER] * 3)
        else:
            sites = teacher.predict(some, device)
            more = sites.features.double().nan_to_num(0.0, 0.0, 0.0)
        labels = torch.column_stack([sites.energies.double(), sites.forces.double()])
        return torch.cat([labels.nan_to_num(*[NOT_A_NUMBER] * 3), more], dim=1)

    weights, kind = teacher.fingerprint(), "predictions with stress" if stress else "predictions"
    describer = Describer(rows, weights and {kind: weights}, teachers=(teacher,))
    (table,) = store.rows(describer, [frames], "none")
    width = table.width if stress else LABEL_COLUMNS
    labels = table.collect(lambda block: block[:, :width]).cpu().numpy()
    labels[labels == NOT_A_NUMBER] = np.nan
    counts, forces = frames.atom_counts, labels[:, 1:LABEL_COLUMNS]
    energies = np.bincount(np.arange(len(counts)).repeat(counts), labels[:, 0], len(counts))
    if stress:
        stresses = labels[counts.cumsum() - counts, LABEL_COLUMNS:].reshape(-1, 3, 3)
        stresses[~geometry_of(frames).pbc.all(axis=1)] = np.nan
        return Predictions(frames, energies, forces, None, stresses)
    features = table.map(lambda block: block[:, LABEL_COLUMNS:], table.width - LABEL_COLUMNS)
    return Predictions(frames, energies, forces, features if features.width else None)


def relative_energies(geometry: Geometry, energies: np.ndarray) -> np.ndarray:
    """Energies per atom less what is usual for each composition. NaN stays.

    The fit minimises the absolute values of these, and so ignores a few wild ones.
    """
    relative, is_known = energies.copy(), ~np.isnan(energies)
    if not is_known.any():
        return relative
    elements, kinds = np.unique(geometry.numbers, return_inverse=True)
    shares = np.zeros((len(geometry), len(elements)))
    np.add.at(shares, (geometry.owners(), kinds), 1 / geometry.counts.repeat(geometry.counts))
    shares, targets = shares[is_known], energies[is_known]
    residuals = targets - np.median(targets)
    for _ in range(20):
        scales = np.maximum(abs(residuals), 0.1) ** -0.5
        solution = np.linalg.lstsq(shares * scales[:, None], targets * scales, rcond=None)[0]
        residuals = targets - shares @ solution
    relative[is_known] = residuals
    return relative
