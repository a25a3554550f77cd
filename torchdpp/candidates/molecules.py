"""Finding whole molecules, and the bonds about which their parts can turn."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.symbols import symbols2numbers
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchdpp.structures.geometry import Geometry
from torchdpp.structures.neighbours import Edges, find_edges

BOND = 1.2  # times the sum of the covalent radii, within which two atoms are bonded
LARGEST_MOLECULE = 150  # atoms. Anything larger is a network, such as a polymer or a glass.
COVALENT_ELEMENTS = symbols2numbers("HBCNOFSiPSClAsSeBrI")


@dataclass(frozen=True)
class Molecules:
    """The molecules of a structure in which none is split by the cell's faces.

    Attributes:
        of_atom: ``[atoms]``: each atom's molecule, numbered from zero.
        bonds: ``[bonds, 2]``, each once.
    """

    of_atom: np.ndarray
    bonds: np.ndarray

    def __len__(self) -> int:
        return int(self.of_atom.max()) + 1

    def centres(self, positions: np.ndarray) -> np.ndarray:
        """``[molecules, 3]``."""
        return centroids_of(self.of_atom, positions)


def centroids_of(body_of: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """``[bodies, 3]``, from each atom's body and its position."""
    return sums_by_body(body_of, positions) / np.bincount(body_of)[:, None]


def sums_by_body(body_of: np.ndarray, values: np.ndarray, bodies: int = 0) -> np.ndarray:
    """From ``[n, d]`` to ``[bodies, d]``. By default, the last body is the last that occurs."""
    return np.column_stack([np.bincount(body_of, column, bodies) for column in values.T])


def make_whole(atoms: Atoms) -> Molecules | None:
    """Move atoms by lattice vectors until each molecule is in one piece.

    If bonds run through the whole crystal, or there are none, it moves nothing and gives ``None``.
    """
    centres, neighbours, vectors = _bonds(atoms)
    if len(centres) == 0:
        return None
    bonds = np.column_stack([centres, neighbours])
    of_atom = _components(len(atoms), bonds)
    positions, is_placed = atoms.positions.copy(), np.zeros(len(atoms), dtype=bool)
    is_placed[np.unique(of_atom, return_index=True)[1]] = True
    while (outwards := is_placed[centres] & ~is_placed[neighbours]).any():
        positions[neighbours[outwards]] = positions[centres[outwards]] + vectors[outwards]
        is_placed[neighbours[outwards]] = True
    if abs(positions[neighbours] - positions[centres] - vectors).max() > 1e-6:
        return None
    atoms.positions = positions
    return Molecules(of_atom, bonds[centres < neighbours])


def molecules_among(atoms: Atoms, is_at_rim: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The molecules and molecular ions in a ball of atoms, which may also hold a solid.

    Only non-metals bond here, so an adsorbed molecule is apart from its metal. What reaches the rim
    of the ball is taken for a network, in which only a hydrogen stays with its neighbour.

    Returns:
        ``[atoms]``: a number that the atoms of a molecule share, and which are in a network.
    """
    bonding = np.flatnonzero(np.isin(atoms.numbers, COVALENT_ELEMENTS))
    if len(bonding) == 0:
        return np.arange(len(atoms)), np.zeros(len(atoms), dtype=bool)
    centres, neighbours, _ = _bonds(atoms[bonding])
    bonds = bonding[np.column_stack([centres, neighbours])]
    of_atom = _components(len(atoms), bonds)
    sizes = np.bincount(of_atom)[of_atom]
    is_in_network = (sizes > LARGEST_MOLECULE) | np.isin(of_atom, of_atom[is_at_rim])
    is_kept = ~is_in_network[bonds[:, 0]] | (atoms.numbers[bonds] == 1).any(axis=1)
    return _components(len(atoms), bonds[is_kept]), is_in_network & (sizes > 1)


def hinges(atoms: Atoms, molecules: Molecules) -> list[tuple[int, int, np.ndarray]]:
    """Each bond that is in no ring, as its two atoms and a mask of those on the second's side."""
    found = []
    for at, (first, second) in enumerate(molecules.bonds.tolist()):
        parts = _components(len(atoms), np.delete(molecules.bonds, at, axis=0))
        if parts[first] != parts[second]:
            found.append((first, second, parts == parts[second]))
    return found


def _bonds(atoms: Atoms) -> Edges:
    radii = covalent_radii[atoms.numbers]
    edges = find_edges(Geometry.of([atoms]), 2 * BOND * radii.max())
    longest = BOND * (radii[edges.centres] + radii[edges.neighbours])
    return edges.take(np.linalg.norm(edges.vectors, axis=1) < longest)


def _components(atoms: int, bonds: np.ndarray) -> np.ndarray:
    graph = coo_array((np.ones(len(bonds)), tuple(bonds.T)), shape=(atoms, atoms))
    return connected_components(graph, directed=False)[1]
