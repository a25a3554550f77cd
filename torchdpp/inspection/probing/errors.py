"""A model's errors on labelled frames: in all, and by group, element and cell size."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.data import chemical_symbols

from torchdpp.inspection.probing.bench import Bench, ModelError, NotFiniteError
from torchdpp.inspection.probing.findings import Finding
from torchdpp.potentials.trained_frames import (
    FEWEST_FRAMES,
    TrainedFrames,
    doubts_about,
    frames_in_words,
    limit_of,
)
from torchdpp.progress import Meter
from torchdpp.structures.labels import bare_structure, label_of
from torchdpp.structures.pool import Pool, element_counts, geometry_of, place_of
from torchdpp.words import counted, listed

CELL_SIZES = np.array([0, 8, 32, 128, 512])  # atoms, after each of which a class begins
OTHER_ZERO = 0.1  # eV/atom. A larger shift of all energies is taken for another zero of energy.
# Levels of theory differ by so much, in eV/Å and GPa, so a smaller error is no fault.
FORCE_FLOOR, STRESS_FLOOR = 0.2, 5.0
ALL_KINDS = ("volume", "strain", "displacement", "vacancy", "surface", "hot", "molten", "stretch")


class Parity(NamedTuple):
    """A row for each frame, or for each atom. It is NaN where there is no label."""

    labels: np.ndarray
    predictions: np.ndarray

    def rmse(self, rows: np.ndarray) -> float | None:
        return _root_mean_square((self.predictions - self.labels)[rows])

    def size(self, rows: np.ndarray) -> float | None:
        return _root_mean_square(self.labels[rows])


@dataclass
class ErrorRow:
    """RMSEs in eV/atom, eV/Å and GPa. ``force_rms`` is the size of the labels themselves."""

    name: str
    frames: int
    atoms: int
    trained_on: int | None
    energy_rmse: float | None
    shifted_energy_rmse: float | None
    force_rmse: float | None
    force_rms: float | None
    stress_rmse: float | None

    @property
    def caveat(self) -> str:
        trained = f"{self.trained_on:,} trained on" if self.trained_on else ""
        return ", ".join(filter(None, ["too few" if self.frames < FEWEST_FRAMES else "", trained]))


class Errors:
    """Those of a model on test frames, each of which has a label.

    Attributes:
        energies: In eV/atom.
        shifted: The same less a constant for each element, if the labels have another zero.
        forces: In eV/Å.
        stresses: In GPa.
        doubts: Why the errors cannot be taken at their word.
    """

    def __init__(
        self, bench: Bench, frames: Pool, trained: TrainedFrames | None, meter: Meter
    ) -> None:
        self.frames, self.not_finite = frames, 0
        pairs = []
        with meter("Testing", len(frames)) as advance:
            for index, atoms in enumerate(frames):
                pairs.append(self._compared(bench, atoms, index))
                advance(1)
        self.energies, self.forces, self.stresses = (
            Parity(*(np.concatenate([pair[kind][side] for pair in pairs]) for side in (0, 1)))
            for kind in range(3)
        )
        self.shifted = self._shifted()
        self._geometry = geometry_of(frames)
        self._is_trained = None if trained is None else trained.among(frames)
        self.doubts = doubts_about(frames, "test", trained)
        self.limit = limit_of(frames, "test", trained)
        self.overall = self._row("all", np.ones(len(frames), dtype=bool))
        self.tables = self._tables()

    def summary(self) -> str:
        row, parts = self.overall, []
        if row.energy_rmse is not None:
            shifted = row.shifted_energy_rmse
            after = "" if shifted is None else f" ({1000 * shifted:,.1f} after a shift of its zero)"
            parts.append(f"{1000 * row.energy_rmse:,.1f} meV/atom in energy{after}")
        if row.force_rmse is not None:
            parts.append(f"{1000 * row.force_rmse:,.1f} meV/Å in forces")
        if row.stress_rmse is not None:
            parts.append(f"{row.stress_rmse:,.2f} GPa in stress")
        text = (
            f"On {frames_in_words(self.frames, 'test')}, the RMSE is {listed(parts) or 'unknown'}."
        )
        for name, parity in (("Energies", self.energies), ("Stresses", self.stresses)):
            if 0 < (count := np.isfinite(parity.labels[:, 0]).sum()) < len(self.frames):
                text += f" {name} are from {counted(count, 'frame')}."
        forced = np.unique(self._geometry.owners()[np.isfinite(self.forces.labels[:, 0])])
        if 0 < len(forced) < len(self.frames):
            text += f" Forces are from {counted(len(forced), 'frame')}."
        return text

    def findings(self) -> list[Finding]:
        """A model is unsound if it misses half of the forces or the stress, or a whole group's."""
        check, findings, everything = "the test frames", [], np.ones(len(self.frames), dtype=bool)
        if self.not_finite:
            text = f"Its results are not finite on {counted(self.not_finite, 'test frame')}."
            findings.append(Finding(check, text, True, ALL_KINDS))
        for row in [self.overall, *self.tables["group"]]:
            error, size = row.force_rmse or 0, row.force_rms or 0
            if error > max(FORCE_FLOOR, size / 2):
                is_all = row is self.overall
                where = "" if is_all else f" of the group {row.name}"
                text = (
                    f"On {counted(row.frames, 'test frame')}{where}, the forces are off by "
                    f"{error:.2f} eV/Å, where they are themselves {size:.2f} eV/Å."
                )
                kinds = (row.name,) if row.name in ALL_KINDS else ALL_KINDS
                findings.append(Finding(check, text, is_all or error > size, kinds))
                if is_all:
                    break
        error, size = self.overall.stress_rmse or 0, self.stresses.size(everything) or 0
        if error > max(STRESS_FLOOR, size / 2):
            count = np.isfinite(self.stresses.labels[:, 0]).sum()
            text = (
                f"On {counted(count, 'test frame')}, the stress is off by {error:.1f} GPa, where "
                f"it is itself {size:.1f} GPa. Fit the stress too, and check its sign and unit. "
                "A stress from too few plane waves has an offset that no potential can match."
            )
            findings.append(Finding(check, text, True, ("volume", "strain")))
        return findings

    def _compared(self, bench: Bench, atoms: Atoms, index: int) -> list[Parity]:
        labels = [label_of(atoms, kind, strict=False) for kind in ("energy", "forces", "stress")]
        if not (bench.has_stress and atoms.pbc.all()):
            labels[2] = None
        predictions: list[object] = [None] * 3
        try:
            bare = bare_structure(atoms)
            stress = None if labels[2] is None else bench.get_stress(bare)
            predictions = [bench.energy(bare), bench.get_forces(bare), stress]
        except NotFiniteError:
            self.not_finite += 1
        except ModelError as error:
            place = place_of(self.frames, index)
            raise ValueError(f"The model cannot evaluate {place}: {error}.") from error
        shapes, scales = ((1, 1), (len(atoms), 3), (1, 6)), (len(atoms), 1, units.GPa)
        return [
            Parity(*(np.full(shape, np.nan if v is None else v) / scale for v in values))
            for shape, scale, *values in zip(shapes, scales, labels, predictions, strict=True)
        ]

    def _shifted(self) -> Parity | None:
        """Two codes, or two sets of pseudopotentials, differ by a constant for each element."""
        gaps = (self.energies.predictions - self.energies.labels)[:, 0]
        shares = element_counts(self.frames) / self.frames.atom_counts[:, None]
        rows = np.isfinite(gaps)
        if rows.sum() < 2 * shares.shape[1] + 1:
            return None
        shift = shares @ np.linalg.lstsq(shares[rows], gaps[rows])[0]
        size, rest = _root_mean_square(shift[rows]) or 0, _root_mean_square(gaps - shift) or 0
        if size < max(OTHER_ZERO, rest):
            return None
        return Parity(self.energies.labels, self.energies.predictions - shift[:, None])

    def _tables(self) -> dict[str, list[ErrorRow]]:
        groups, counts = np.array(self.frames.groups, dtype=object), self.frames.atom_counts
        numbers, owners = self._geometry.numbers, self._geometry.owners()
        tables: dict[str, list[ErrorRow]] = {"group": [], "element": [], "cell size": []}
        for name in sorted(set(groups)):
            tables["group"].append(self._row(name or "(none)", groups == name))
        for number in np.unique(numbers):
            frames = np.isin(np.arange(len(counts)), owners[numbers == number])
            tables["element"].append(self._row(chemical_symbols[number], frames, numbers == number))
        classes = CELL_SIZES.searchsorted(counts)
        for size in np.unique(classes):
            ends = dict.fromkeys([counts[classes == size].min(), counts[classes == size].max()])
            name = f"{' to '.join(f'{end:,}' for end in ends)} atoms"
            tables["cell size"].append(self._row(name, classes == size))
        return tables

    def _row(self, name: str, frames: np.ndarray, atoms: np.ndarray | None = None) -> ErrorRow:
        """A row of some ``atoms`` has only their forces, since the rest belongs to whole frames."""
        whole = frames & (atoms is None)
        atoms = frames[self._geometry.owners()] if atoms is None else atoms
        return ErrorRow(
            name,
            int(frames.sum()),
            int(atoms.sum()),
            None if self._is_trained is None else int(self._is_trained[frames].sum()),
            self.energies.rmse(whole),
            None if self.shifted is None else self.shifted.rmse(whole),
            self.forces.rmse(atoms),
            self.forces.size(atoms),
            self.stresses.rmse(whole),
        )


def _root_mean_square(values: np.ndarray) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if known.size else None
