"""The geometry of many frames as flat arrays, what can be wrong with it, and measures of cells."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property, lru_cache
from itertools import product

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

# Bounds far beyond real use, which turn a damaged file into a quick refusal.
MAX_ATOMS = 10_000_000  # in one frame
MAX_NEIGHBOURS = 5_000  # of one atom, within the cutoff
MAX_COORDINATE = 1e6  # Å
MIN_VOLUME = 0.25  # Å^3 for each atom of a periodic cell
MIN_DISTANCE = 1e-3  # Å: closer atoms are at the same position

MIN_VACUUM = 4.0  # Å between atoms, for DFT to take a gap as vacuum


@dataclass
class Geometry:
    counts: np.ndarray  # [frames]
    cells: np.ndarray  # [frames, 3, 3]
    pbc: np.ndarray  # [frames, 3]
    numbers: np.ndarray  # [atoms]
    positions: np.ndarray  # [atoms, 3]

    @classmethod
    def of(cls, frames: Sequence[Atoms]) -> "Geometry":
        return cls(
            np.array([len(atoms) for atoms in frames], dtype=np.int64),
            np.array([atoms.cell.array for atoms in frames]).reshape(-1, 3, 3),
            np.array([atoms.pbc for atoms in frames], dtype=bool).reshape(-1, 3),
            np.concatenate([np.zeros(0, np.int16), *(a.numbers for a in frames)]).astype(np.int16),
            np.concatenate([np.zeros((0, 3)), *(atoms.positions for atoms in frames)]),
        )

    @classmethod
    def join(cls, parts: Iterable["Geometry"]) -> "Geometry":
        parts = [cls.of([]), *parts]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def starts(self) -> np.ndarray:
        """``[frames + 1]``: where each frame's atoms begin."""
        return np.concatenate([[0], self.counts.cumsum()])

    def owners(self) -> np.ndarray:
        """``[atoms]``: each atom's frame."""
        return np.repeat(np.arange(len(self)), self.counts)

    def atoms_of(self, frames: np.ndarray) -> np.ndarray:
        counts = self.counts[frames]
        shifts = self.starts[frames] - (counts.cumsum() - counts)
        return np.arange(counts.sum()) + shifts.repeat(counts)

    def take(self, frames: np.ndarray) -> "Geometry":
        atoms = self.atoms_of(frames)
        cells, pbc = self.cells[frames], self.pbc[frames]
        return Geometry(self.counts[frames], cells, pbc, self.numbers[atoms], self.positions[atoms])

    def complete_cells(self) -> np.ndarray:
        """The cells, with unit normals in the directions that are not periodic."""
        cells = np.where(self.pbc[:, :, None], self.cells, 0.0)
        cells[~self.pbc.any(axis=1)] = np.eye(3)
        for frame in np.flatnonzero(self.pbc.any(axis=1) & ~self.pbc.all(axis=1)):
            periodic = self.pbc[frame]
            cells[frame, ~periodic] = np.linalg.svd(cells[frame, periodic])[2][periodic.sum() :]
        return cells

    def problems(self) -> dict[int, tuple[int | None, str]]:
        """For each invalid frame, the atom at fault (if there is one) and the cause."""
        found: dict[int, tuple[int | None, str]] = {}
        owners = self.owners()

        def flag_frames(bad: np.ndarray, cause: str) -> None:
            for frame in np.flatnonzero(bad):
                found.setdefault(int(frame), (None, cause))

        def flag_atoms(bad: np.ndarray, cause: str) -> None:
            for atom in np.flatnonzero(bad):
                local = int(atom - self.starts[owners[atom]])
                found.setdefault(int(owners[atom]), (local, f"atom {local} {cause}"))

        flag_frames(self.counts == 0, "the frame has no atoms")
        flag_atoms((self.numbers < 1) | (self.numbers > 118), "is of no known element")
        if not (np.abs(self.positions) <= MAX_COORDINATE).all():
            flag_atoms(~np.isfinite(self.positions).all(axis=1), "has a NaN or infinite position")
            far = np.abs(self.positions).max(axis=1) > MAX_COORDINATE
            flag_atoms(far, f"lies beyond {MAX_COORDINATE:g} Å")
        wild = ~(np.abs(self.cells) <= MAX_COORDINATE).all(axis=(1, 2))
        flag_frames(wild, f"the cell holds NaN, or a length beyond {MAX_COORDINATE:g} Å")
        valid = np.setdiff1d(np.arange(len(self)), list(found))
        if found:
            return found | {int(valid[at]): why for at, why in self.take(valid).problems().items()}

        cells = self.complete_cells()
        volumes = np.abs(np.linalg.det(cells))
        flat = volumes <= 1e-10 * np.linalg.norm(cells, axis=2).prod(axis=1)
        flag_frames(flat, "the frame is periodic, but its cell (Lattice) is missing or flat")
        flag_frames(
            self.pbc.all(axis=1) & (volumes < MIN_VOLUME * self.counts),
            f"the cell has under {MIN_VOLUME} Å^3 for each atom (are its lengths in Å?)",
        )
        cells[list(found)] = np.eye(3)
        for first, second in self._coincident(cells, owners):
            frame = int(owners[first])
            a, b = sorted(int(atom - self.starts[frame]) for atom in (first, second))
            found.setdefault(frame, (b, f"atoms {a} and {b} are at the same position"))
        return found

    def _coincident(self, cells: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """``[pairs, 2]``. Sorted along a generic direction, such atoms are next to each other."""
        fractions = self._times(self.positions, np.linalg.inv(cells))
        # The offset keeps the cell's faces away from where crystals have their atoms.
        fractions -= np.floor(fractions + 0.2718281828) * self.pbc.repeat(self.counts, axis=0)
        wrapped = self._times(fractions, cells)
        along = wrapped @ np.array([1, 2**0.5, np.pi])
        order = (along + owners * (np.ptp(along) + 1 if len(along) else 0)).argsort()
        steps = np.diff(wrapped.take(order, axis=0), axis=0)
        gaps = np.einsum("ai,ai->a", steps, steps)
        hits = np.flatnonzero((gaps < MIN_DISTANCE**2) & (np.diff(owners) == 0))
        return np.stack([order[hits], order[hits + 1]], axis=1)

    def _times(self, vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Each atom's vector times its frame's matrix."""
        if len(self) and (self.counts == self.counts[0]).all():
            return (vectors.reshape(len(self), -1, 3) @ matrices).reshape(-1, 3)
        return np.einsum("ai,aij->aj", vectors, matrices.repeat(self.counts, axis=0))


def cell_heights(atoms: Atoms) -> np.ndarray:
    """``[3]`` in Å: the distances between opposite faces of the cell."""
    return 1 / np.linalg.norm(atoms.cell.complete().reciprocal(), axis=1)


def widest_gaps(fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the width of the widest empty layer along each axis of ``[atoms, axes]``."""
    levels = np.sort(fractions % 1, axis=0)
    gaps = np.diff(levels, axis=0, append=levels[:1] + 1)
    widths = gaps.max(axis=0)
    return levels[gaps.argmax(axis=0), range(len(widths))] + widths / 2, widths


def vacuum_widths(atoms: Atoms) -> np.ndarray:
    """``[3]`` in Å: the thickness of those layers."""
    return cell_heights(atoms) * widest_gaps(atoms.get_scaled_positions(wrap=False))[1]


@cache
def lattice_steps(directions: int, most: int) -> np.ndarray:
    """All rows of whole numbers from ``-most`` to ``most``."""
    return np.array(list(product(range(-most, most + 1), repeat=directions)))


def reduced_cell(lattice: np.ndarray) -> np.ndarray:
    """``[3, 3]``: the shortest vectors that span ``[directions, 3]``, and then unit normals."""
    return _reduced_cell(lattice.astype(float).tobytes())


@lru_cache(1024)
def _reduced_cell(lattice_bytes: bytes) -> np.ndarray:
    """Frames of one run share their lattice, and reducing it is slow."""
    lattice = np.frombuffer(lattice_bytes).reshape(-1, 3)
    if len(lattice) == 0:
        return np.eye(3)
    cell = np.vstack([lattice, np.linalg.svd(lattice)[2][len(lattice) :]])
    steps = lattice_steps(len(lattice), 1)
    longest_parts = (abs(steps) * np.square(lattice).sum(axis=1)).max(axis=1)
    if (np.square(steps @ lattice).sum(axis=1) >= (1 - 1e-9) * longest_parts).all():
        return cell  # No sum of its vectors is shorter than they are.
    return np.asarray(minkowski_reduce(cell, np.arange(3) < len(lattice))[0])
