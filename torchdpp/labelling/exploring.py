"""Where a round's candidates come from: generate's pool, and the current potential's dynamics."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator

from torchdpp.candidates.dynamics import (
    Conditions,
    Trajectory,
    melting_point,
    run_dynamics,
    safe_timestep,
)
from torchdpp.candidates.generating import Family
from torchdpp.candidates.parents import Parent
from torchdpp.inspection.probing.bench import Bench
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.numerics.seeds import Generator
from torchdpp.structures.labels import GROUP_KEY, bare_structure
from torchdpp.structures.pool import Pool

FIRST_POOL, LATER_POOLS = 600, 200  # frames
# Each round has a run from a frame of each of these kinds. The numbers are the share of the
# hottest temperature that it has, which is by default twice the melting point.
RUNS = (
    ("hot", 0.55),
    ("molten", 1.0),
    ("vacancy", 0.35),
    ("surface", 0.4),
    ("molten", 0.7),
    ("hot", 0.2),
)
GENTLE_STRAINS, GENTLE_STRAIN = 5, 0.006  # how many for each crystal, and their size
MOST_PRESSURE = 2.0  # times that of an ideal gas of the same density at the melting point


@dataclass(frozen=True)
class Sampling:
    """The fields are arguments of ``torchdpp.learn``. ``None`` follows from the structures."""

    temperature: float | None
    timestep: float | None
    steps: int
    sample_every: int
    rattle: float | None = None

    def __post_init__(self) -> None:
        for name in ("steps", "sample_every"):
            whole_number(name, getattr(self, name), 1)
        for name in ("temperature", "timestep", "rattle"):
            if getattr(self, name) is not None:
                real_number(name, getattr(self, name))


class Explorer:
    """Cells of many sizes and kinds, and dynamics at several temperatures and pressures."""

    def __init__(self, starts: Pool, sampling: Sampling, max_atoms: int | None) -> None:
        self.family, self.sampling = Family(starts, max_atoms), sampling

    def pool(self, number: int, at_least: int, rng: Generator) -> list[Atoms]:
        """The candidates of this round that need no dynamics."""
        count = max(LATER_POOLS if number else FIRST_POOL, 2 * at_least)
        return list(self.family.frames(count, rng, self.sampling.temperature))

    def gentle_strains(self, calculator: Calculator, rng: Generator) -> list[Atoms]:
        """Of each crystal as the potential relaxes it. They fix the elastic constants.

        A selector would pass over them, since they hardly differ from each other.
        """
        bench, relaxed = Bench(calculator), []
        for parent in self.family.parents:
            atoms = parent.atoms.copy()
            if parent.axes.all() and not bench.relax(atoms, 30, with_cell=True).has_failed:
                relaxed.append(atoms)
        frames = [atoms.copy() for _ in range(GENTLE_STRAINS) for atoms in relaxed]
        for atoms in frames:
            noise = rng.normal(0, GENTLE_STRAIN, (3, 3))
            atoms.set_cell(atoms.cell @ (np.eye(3) + (noise + noise.T) / 2), scale_atoms=True)
            atoms.info[GROUP_KEY] = "strain"
        return frames

    def runs(self, calculator: Calculator, rng: Generator) -> list[Trajectory]:
        """The structures take turns, and each gets at least one run."""
        order = rng.permutation(len(self.family.parents))
        runs = []
        for at in range(max(len(RUNS), len(order))):
            parent = self.family.parents[order[at % len(order)]]
            start, conditions = self._run_from(parent, *RUNS[at % len(RUNS)], calculator, rng)
            runs.append(run_dynamics(start, calculator, conditions, rng))
        return runs

    def _run_from(
        self, parent: Parent, kind: str, heat: float, calculator: Calculator, rng: Generator
    ) -> tuple[Atoms, Conditions]:
        sampling, melting = self.sampling, melting_point(parent, calculator)
        start, pressure = self.family.frame(parent, kind, rng), None
        if parent.axes.all():
            ideal_gas = units.kB * melting * len(start) / start.get_volume() / units.GPa
            pressure = rng.uniform(0, MOST_PRESSURE) * ideal_gas
        temperature = heat * (sampling.temperature or 2 * melting)
        timestep = sampling.timestep or safe_timestep(start)
        return start, Conditions(
            temperature, timestep, sampling.steps, sampling.sample_every, pressure
        )


class FixedCells:
    """The user's own cells and nothing else, at one temperature."""

    def __init__(self, starts: Pool, sampling: Sampling) -> None:
        self.starts, self.sampling = starts, sampling

    def pool(self, number: int, at_least: int, rng: Generator) -> list[Atoms]:
        return []

    def rattled(self, count: int, rng: Generator) -> list[Atoms]:
        """At least one copy of each structure."""
        places = [at % len(self.starts) for at in range(max(count, len(self.starts)))]
        frames = [bare_structure(atoms) for atoms in self.starts[places]]
        for atoms in frames:
            moves = rng.normal(0, self.sampling.rattle or 0, (len(atoms), 3))
            atoms.set_positions(atoms.positions + moves)
        return frames

    def runs(self, calculator: Calculator, rng: Generator) -> list[Trajectory]:
        temperature, timestep = self.sampling.temperature, self.sampling.timestep
        assert temperature is not None and timestep is not None
        conditions = Conditions(
            temperature, timestep, self.sampling.steps, self.sampling.sample_every
        )
        starts = map(bare_structure, self.starts)
        return [run_dynamics(atoms, calculator, conditions, rng) for atoms in starts]
