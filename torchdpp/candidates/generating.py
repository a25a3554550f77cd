"""``torchdpp.generate``: a pool of candidates from a few structures."""

import warnings
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator

from torchdpp.candidates.dynamics import Conditions, melting_point, run_dynamics, safe_timestep
from torchdpp.candidates.molecular_frames import MolecularVariations
from torchdpp.candidates.parents import Parent
from torchdpp.candidates.solid_frames import SolidVariations
from torchdpp.candidates.variations import Maker, Spacing, Variations
from torchdpp.curation.candidates import CUT_ADVICE, MANY_ATOMS, warn_of_large_frames
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.numerics.seeds import Generator, generator
from torchdpp.potentials.calculator import as_calculator
from torchdpp.potentials.names import ModelSource
from torchdpp.progress import Meter, Progress, meter_for
from torchdpp.structures.labels import GROUP_KEY
from torchdpp.structures.overwriting import check_no_label_is_lost
from torchdpp.structures.pool import Pool, input_paths, place_of
from torchdpp.structures.reading import PoolLike, open_pool
from torchdpp.structures.states import STATE_KEYS
from torchdpp.structures.writing import Target, check_target
from torchdpp.warning_classes import DataWarning

USUAL_MAX_ATOMS = 32
TRIES = 200  # for one frame that is not absurd
# Each kind's temperatures in a teacher's dynamics, as shares of the hottest. That is by default
# twice the melting point.
HEAT = {"hot": (0.15, 0.55), "molten": (0.55, 1.0)}
SETTLING_FRAMES, FRAMES_OF_A_RUN, STEPS_BETWEEN_FRAMES = 3, 8, 8


def generate(
    structures: PoolLike,
    n: int,
    output: Target | None = None,
    *,
    max_atoms: int | None = None,
    temperature: float | None = None,
    teacher: ModelSource | None = None,
    seed: int = 0,
    progress: Progress | bool | None = False,
    meter: Meter | None = None,
) -> Pool:
    """Make candidates without labels, each kind under its own ``config_type``.

    A solid gives volumes, strains, displacements, vacancies, interstitials, substitutions among
    the elements given, surfaces, and hot and molten cells. Molecules stay whole, and are also
    stretched, twisted and paired.

    Args:
        structures: Crystals, alloys, compounds or molecules: ``Atoms``, a list of them, or paths.
        n: How many frames. Each structure gets an equal share.
        output: A file for them.
        max_atoms: No frame has more. The default is 32, or more for a large primitive cell.
        temperature: In K: that of the hottest frames. By default it follows from the structure.
        teacher: A model whose dynamics gives the hot and the molten frames.
        seed: Fixes every random choice.
        progress: As for :func:`select_frames`.
        meter: For the command line's progress bars.

    Returns:
        The frames, as a ``Pool``.
    """
    meter = meter_for(progress, meter)
    given = open_pool(structures)
    if output is not None:
        check_target(output, input_paths(given), None)
        check_no_label_is_lost(output, given)
    whole_number("n", n, 1)
    if temperature is not None:
        temperature = real_number("temperature", temperature)
    family = Family(given, max_atoms)
    calculator = None if teacher is None else as_calculator(teacher)
    frames = []
    with meter("Generating", n) as advance:
        for atoms in family.frames(n, generator(seed, 5), temperature, calculator):
            frames.append(atoms)
            advance(1)
    pool = Pool(frames)
    if output is not None:
        pool.write(output)
    return pool


class Family:
    """The user's structures, from which frames of at most ``max_atoms`` are made."""

    def __init__(self, structures: Pool, max_atoms: int | None) -> None:
        self.parents = _parents_of(structures)
        self.max_atoms = _checked_max_atoms(self.parents, max_atoms)
        self.spacing = Spacing([parent.atoms for parent in self.parents])

    def frames(
        self,
        n: int,
        rng: Generator,
        temperature: float | None = None,
        teacher: Calculator | None = None,
        kinds: Collection[str] | None = None,
    ) -> Iterator[Atoms]:
        """``n`` frames, by parent and then by kind. With ``kinds``, only of those that apply."""
        choices, shares = [], [0.0]
        for parent in self.parents:
            variations = self._variations(parent, temperature, rng)
            own = {k: v for k, v in variations.kinds().items() if kinds is None or k in kinds}
            choices += [(variations, kind, make) for kind, (_, make) in own.items()]
            shares += [share / sum(s for s, _ in own.values()) for share, _ in own.values()]
        ends = np.cumsum(shares)
        counts = np.diff((n * ends / ends[-1]).round().astype(int)) if choices else []
        for count, (variations, kind, make) in zip(counts, choices, strict=True):
            if teacher is not None and kind in HEAT:
                yield from _from_dynamics(count, variations, kind, make, teacher)
            else:
                yield from (_sound_frame(variations, kind, make) for _ in range(count))

    def frame(self, parent: Parent, kind: str, rng: Generator) -> Atoms:
        """One of this kind, or a hot one if the parent has no such kind."""
        variations = self._variations(parent, None, rng)
        kind = kind if kind in variations.kinds() else "hot"
        return _sound_frame(variations, kind, variations.kinds()[kind][1])

    def _variations(self, parent: Parent, temperature: float | None, rng: Generator) -> Variations:
        variety = SolidVariations if parent.molecules is None else MolecularVariations
        return variety(parent, self.parents, self.spacing, self.max_atoms, temperature, rng)


def _parents_of(structures: Pool) -> list[Parent]:
    if len(structures) == 0:
        raise ValueError("There is no structure to start from.")
    family = [Parent(atoms) for atoms in structures]
    for index, parent in enumerate(family):
        if parent.molecules is None and not parent.axes.any():
            raise ValueError(
                f"{place_of(structures, index)}: it is not periodic and has no bonds, so nothing "
                "can be made from it. A crystal needs its cell."
            )
        if parent.axes.any() and parent.states_charge_or_spin:
            warnings.warn(
                f"{place_of(structures, index)}: its charge and spin are left out, since they "
                "would not hold for cells of other sizes. Its initial_magmoms are kept.",
                DataWarning,
                stacklevel=3,
            )
        if parent.axes.any():
            info = parent.atoms.info
            parent.atoms.info = {k: v for k, v in info.items() if str(k).lower() not in STATE_KEYS}
    return family


def _checked_max_atoms(family: Sequence[Parent], max_atoms: int | None) -> int:
    largest = max((parent.atoms for parent in family), key=len)
    if max_atoms is None:
        warn_of_large_frames(np.array([len(parent.atoms) for parent in family]))
        return max(USUAL_MAX_ATOMS, len(largest) + 1)
    if whole_number("max_atoms", max_atoms, 1) < len(largest):
        advice = f" {CUT_ADVICE}" if len(largest) > MANY_ATOMS else ""
        raise ValueError(
            f"The smallest cell of {largest.get_chemical_formula()} has {len(largest)} atoms, so "
            f"max_atoms (--max-atoms) must be at least that, not {max_atoms}.{advice}"
        )
    return max_atoms


def _sound_frame(variations: Variations, kind: str, make: Maker) -> Atoms:
    for _ in range(TRIES):
        atoms = make()
        if 0 < len(atoms) <= variations.max_atoms and not variations.spacing.is_absurd(atoms):
            atoms.info = {k: v for k, v in atoms.info.items() if str(k).lower() != GROUP_KEY}
            atoms.info[GROUP_KEY] = kind
            if variations.parent.molecules is None:
                atoms.wrap()
            return atoms
    formula = variations.parent.atoms.get_chemical_formula()
    raise ValueError(
        f"Every {kind} frame that was tried for {formula} has atoms that overlap. Check the "
        "structure, or lower the temperature."
    )


def _from_dynamics(
    count: int, variations: Variations, kind: str, make: Maker, teacher: Calculator
) -> Iterator[Atoms]:
    """Many short runs, each from a cell of its own that is already about as hot."""
    parent, rng = variations.parent, variations.rng
    hottest = variations.temperature or 2 * melting_point(parent, teacher)
    # A temperature that the user names is reached by the solid too.
    coolest, warmest = HEAT[kind][0], 1.0 if variations.temperature else HEAT[kind][1]
    failures = 0
    while count:
        start = _sound_frame(variations, kind, make)
        steps = STEPS_BETWEEN_FRAMES * (SETTLING_FRAMES + min(count, FRAMES_OF_A_RUN))
        temperature = hottest * rng.uniform(coolest, warmest)
        conditions = Conditions(temperature, safe_timestep(start), steps, STEPS_BETWEEN_FRAMES)
        run = run_dynamics(start, teacher, conditions, rng)
        frames = [] if run.failure else run.frames[SETTLING_FRAMES:]
        frames = [atoms for atoms in frames if not variations.spacing.is_absurd(atoms)]
        failures = 0 if frames else failures + 1
        if failures == 10:
            raise ValueError(
                f"The teacher's dynamics of {kind} {parent.atoms.get_chemical_formula()} failed "
                f"ten times: {run.failure or 'atoms overlapped'}. Try a lower --temperature."
            )
        count -= len(frames)
        yield from frames
