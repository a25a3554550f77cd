"""What the random variations of solids and of molecules have in common, and keeping atoms apart."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from torchdpp.candidates.molecules import Molecules, sums_by_body
from torchdpp.candidates.parents import Parent
from torchdpp.numerics.seeds import Generator
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.neighbours import Edges, find_edges

CLOSEST = 0.72  # of the sum of two radii. A frame with a closer pair is absurd.
SECOND_SHELL = 1.65  # times a bond's length: the edge of a tetrahedron such as SiO4
PUSHES = 40

Maker = Callable[[], Atoms]


class Spacing:
    """How close atoms come in the user's structures, as tables by atomic number, in Å.

    Attributes:
        radii: Covalent radii, scaled so that each element just touches its nearest neighbour.
        touching: For each pair, the sum of those radii.
        usual: For each pair, the least distance in the structures. The like ions of a compound
            keep further apart than their radii say.
    """

    def __init__(self, structures: Sequence[Atoms]) -> None:
        count = len(covalent_radii)
        least = np.full((count, count), np.inf)
        for atoms in structures:
            reach = 5 * max(covalent_radii[atoms.numbers].max(), 1.0)
            centres, neighbours, vectors = find_edges(Geometry.of([atoms]), reach)
            pairs = atoms.numbers[centres], atoms.numbers[neighbours]
            np.minimum.at(least, pairs, np.linalg.norm(vectors, axis=1))
        scales = (least / np.add.outer(covalent_radii, covalent_radii)).min(axis=1)
        self.radii = covalent_radii * np.where(np.isfinite(scales), scales, 1.0)
        bond = np.add.outer(least.min(axis=1), least.min(axis=1)) / 2
        are_neighbours = np.isfinite(least) & (least <= 2 * bond)
        self.touching = np.add.outer(self.radii, self.radii)
        second_shell = np.maximum(least.clip(max=SECOND_SHELL * bond), self.touching)
        self.usual = np.where(are_neighbours, second_shell, self.touching)

    def is_absurd(self, atoms: Atoms) -> bool:
        closest = CLOSEST * self.touching
        centres, neighbours, vectors = _edges(atoms, closest)
        limits = closest[atoms.numbers[centres], atoms.numbers[neighbours]]
        return bool((np.linalg.norm(vectors, axis=1) < limits).any())


class Variations:
    """The frames that can be made from one parent.

    Args:
        parent: The structure that is varied.
        family: All that the user gave. Their elements may stand in for each other.
        spacing: That of the family.
        max_atoms: No frame has more.
        temperature: In K: that of the hottest cells. By default they are about to melt.
    """

    def __init__(
        self,
        parent: Parent,
        family: Sequence[Parent],
        spacing: Spacing,
        max_atoms: int,
        temperature: float | None,
        rng: Generator,
    ) -> None:
        self.parent, self.family, self.max_atoms = parent, family, max_atoms
        self.spacing, self.temperature, self.rng = spacing, temperature, rng

    def kinds(self) -> dict[str, tuple[float, Maker]]:
        """By its ``config_type``, each kind's share of the frames and the way to make one."""
        raise NotImplementedError

    @property
    def has_room_for_a_defect(self) -> bool:
        return self.max_atoms >= max(4, 2 * len(self.parent.atoms)) or len(self.parent.atoms) >= 8

    def strain_of(self, shear: float, swelling: float) -> np.ndarray:
        """``[3, 3]``: a random strain of about this size, which changes the volume by a factor.

        It acts only along the axes where the parent is a solid.
        """
        solid = self.parent.atoms.cell.array[self.parent.axes]
        along = np.linalg.pinv(solid) @ solid
        noise = self.rng.normal(0, shear, (3, 3))
        return (
            np.eye(3)
            + along @ ((noise + noise.T) / 2 + (swelling ** (1 / 3) - 1) * np.eye(3)) @ along
        )

    def spread(self, least: float, most: float) -> float:
        """A random size, as often small as large on a logarithmic scale."""
        return math.exp(self.rng.uniform(math.log(least), math.log(most)))


def push_apart(atoms: Atoms, distances: np.ndarray, molecules: Molecules | None = None) -> None:
    """Move atoms, or whole molecules, until each pair is about as far apart as the table says."""
    bodies = np.arange(len(atoms)) if molecules is None else molecules.of_atom
    for _ in range(PUSHES):
        centres, neighbours, vectors = _edges(atoms, distances)
        lengths = np.linalg.norm(vectors, axis=1)
        overlaps = distances[atoms.numbers[centres], atoms.numbers[neighbours]] - lengths
        is_pushed = (overlaps > 0.01) & (bodies[centres] != bodies[neighbours])
        if not is_pushed.any():
            return
        pushes = -(vectors * (overlaps / lengths)[:, None])[is_pushed]
        pushed = bodies[centres[is_pushed]]
        moves = sums_by_body(pushed, pushes, bodies.max() + 1)
        # A body with many contacts takes a shorter step, or it would swing between them.
        moves /= 2 * np.sqrt(np.bincount(pushed, minlength=len(moves)).clip(min=1))[:, None]
        atoms.set_positions(atoms.positions + moves[bodies])


def _edges(atoms: Atoms, distances: np.ndarray) -> Edges:
    present = np.unique(atoms.numbers)
    return find_edges(Geometry.of([atoms]), distances[np.ix_(present, present)].max())
