"""Which keys a written file has its labels under. A trainer that is told others learns nothing."""

import warnings
from collections import Counter

from ase import Atoms

from torchdpp.structures.labels import KINDS, keys_found, kind_of_key
from torchdpp.structures.reading import ReadingOptions, open_pool

_NO_LABELS = ("input_", "unconverged_", "energy_at_zero_smearing")


def label_keys_in_words(path: str, options: ReadingOptions) -> str:
    """``options`` has the keys that the user named. It is empty if the file cannot be read."""
    with warnings.catch_warnings(action="ignore"):  # They were given when the pool was read.
        try:
            frames = open_pool(open_pool(path), **options)
        except ValueError:  # ASE writes some formats that it does not read.
            return ""
    counts = Counter(pair for atoms in frames for pair in _kinds_and_keys(atoms))
    parts = [
        f"{kind} under {key}" + ("" if count == len(frames) else f" in {count:,} frames")
        for wanted in KINDS
        for (kind, key), count in counts.most_common()
        if kind == wanted
    ]
    return f"Label keys: {', '.join(parts) or 'none'}"


def _kinds_and_keys(atoms: Atoms) -> list[tuple[str | None, str]]:
    """Those that torchdpp would train on, and others like ``energy_xtb`` that look like labels."""
    used = {key: kind for kind, key in getattr(atoms.calc, "keys", {}).items()}
    keys = [key for key in keys_found(atoms) if key in used or not key.startswith(_NO_LABELS)]
    return [(used.get(key) or kind_of_key(key), key) for key in keys]
