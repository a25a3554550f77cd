"""The frames that a slow model is shown, where it would take too long over the whole pool."""

import numpy as np

from torchdpp.numerics.seeds import generator

PICKS_PER_ANSWER = 2  # ACE first chooses so many times what is asked for.
MIN_ATOMS_PER_PICKED = 1.5


def shortlisted(
    picks: np.ndarray, usable: np.ndarray, atom_counts: np.ndarray, atoms: int, seed: int | None
) -> np.ndarray:
    """Ascending indices: ACE's picks, which hold what is rare, and a sample of the rest.

    Args:
        picks: Indices into the pool.
        usable: Those of all candidates.
        atom_counts: ``[frames]``, of the whole pool.
        atoms: How many the shortlist should hold. It holds more if the picks need that.
        seed: Fixes the sample.
    """
    picked_atoms = atom_counts[picks].sum()
    room = max(atoms, MIN_ATOMS_PER_PICKED * picked_atoms) - picked_atoms
    others = generator(seed, 8).permutation(np.setdiff1d(usable, picks))
    return np.union1d(picks, others[atom_counts[others].cumsum() <= room])
