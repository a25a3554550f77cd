"""Frames that are taken whatever the method chooses, such as the isolated atoms that MACE needs."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchdpp.curation.selection import Selection
from torchdpp.curation.settings import Curation
from torchdpp.numerics.ranks import Ranks
from torchdpp.structures.formats.source import some_of
from torchdpp.structures.labels import GROUP_KEY
from torchdpp.structures.pool import Pool, info_values
from torchdpp.warning_classes import DataWarning

ISOLATED_ATOM = "IsolatedAtom"
_TRUTH_VALUES = {"t": "true", "f": "false"}


def rules_of(keep: str | Sequence[str] | None) -> list[str]:
    return [keep] if isinstance(keep, str) else list(keep or ())


def kept_frames(pool: Pool, curation: Curation, usable: np.ndarray, is_shard: bool) -> np.ndarray:
    """Indices into the pool. A frame that is held out, filtered out or excluded is not kept."""
    if not rules_of(curation.keep):
        return np.zeros(0, dtype=np.int64)
    if is_shard:
        raise ValueError("keep needs the whole pool in each process.")
    excluded = [] if curation.exclude is None else list(map(int, curation.exclude))
    return np.intersect1d(_matching_frames(pool, curation.keep), np.setdiff1d(usable, excluded))


def _matching_frames(pool: Pool, keep: str | Sequence[str] | None) -> np.ndarray:
    """The indices of the frames that match any ``KEY=VALUE``. Letter case does not count."""
    is_kept = np.zeros(len(pool), dtype=bool)
    for rule in rules_of(keep):
        key, equals, wanted = (part.strip() for part in str(rule).partition("="))
        if not (key and equals):
            raise ValueError(
                f"keep takes KEY=VALUE, as in {GROUP_KEY}={ISOLATED_ATOM}, not {rule!r}."
            )
        values = pool.groups if key.lower() == GROUP_KEY else info_values(pool, key)
        matches = [bool(value) and _meaning(str(value)) == _meaning(wanted) for value in values]
        if not any(matches):
            found = sorted({value for value in values if value})
            hint = f"Its values are {some_of(found, 10)}" if found else "No frame has that key"
            raise ValueError(f"No frame has {key}={wanted} to keep. {hint}.")
        is_kept |= matches
    return np.flatnonzero(is_kept)


def with_kept(
    selection: Selection, kept: np.ndarray, keep: str | Sequence[str] | None
) -> Selection:
    """The kept frames follow the chosen ones. Each stands for itself, so its weight is one."""
    if not rules_of(keep):
        return selection
    weights = selection.config_weights
    return replace(
        selection,
        indices=torch.cat([selection.indices, torch.from_numpy(kept)]),
        settings=selection.settings | {"keep": rules_of(keep)},
        config_weights=None
        if weights is None
        else torch.cat([weights, weights.new_ones(len(kept))]),
    )


def warn_of_isolated_atoms(selection: Selection, shards: Ranks | None = None) -> None:
    """MACE takes its reference energies from them, and stops if an element lacks one.

    With ``shards``, the selection's pool is this rank's part of the pool.
    """
    pool, ranks = selection.pool, shards or Ranks()
    singles = np.flatnonzero(pool.atom_counts == 1)
    is_isolated = [name.lower() == ISOLATED_ATOM.lower() for name in pool[singles].groups]
    isolated = singles[np.array(is_isolated, dtype=bool)]
    left_out = np.setdiff1d(
        isolated, selection.indices.numpy() - sum(ranks.gather(len(pool))[: ranks.rank])
    )
    missing, total = sum(ranks.gather(len(left_out))), sum(ranks.gather(len(isolated)))
    elements = dict.fromkeys(e for some in ranks.gather(pool[left_out].elements) for e in some)
    if missing:
        warnings.warn(
            f"{missing} of the {total} {ISOLATED_ATOM} frames were not chosen "
            f"({', '.join(elements)}), and MACE needs them. "
            f"Add them with --keep {GROUP_KEY}={ISOLATED_ATOM}.",
            DataWarning,
            stacklevel=2,
        )


def _meaning(text: str) -> str | float:
    """So that 300 is 300.0, and T is True."""
    try:
        return float(text)
    except ValueError:
        return _TRUTH_VALUES.get(text.lower(), text.lower())
