"""Which keys a written file has its labels under. A trainer that is told others learns nothing."""

import warnings
from collections import Counter

from torchdpp.structures.labels import KINDS, keys_found, kind_of_key
from torchdpp.structures.reading import ReadingOptions, open_pool


def label_keys_in_words(path: str, options: ReadingOptions) -> str:
    """``options`` has the keys that the user named. It is empty if the file cannot be read."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They were given when the pool was read.
        try:
            frames = open_pool(path)
        except ValueError:  # ASE writes some formats that it does not read.
            return ""
    frames = open_pool(frames, **options)
    counts: dict[str, Counter[str]] = {kind: Counter() for kind in KINDS}
    for atoms in frames:
        used = getattr(atoms.calc, "keys", {})
        for key in keys_found(atoms):
            kind = next((kind for kind in used if used[kind] == key), None)
            if kind is None and kind_of_key(key) in getattr(atoms.calc, "problems", {}):
                kind = kind_of_key(key)
            if kind is not None:
                counts[kind][key] += 1
    parts = [
        f"{kind} under {key}" + ("" if count == len(frames) else f" in {count:,} frames")
        for kind in KINDS
        for key, count in counts[kind].most_common()
    ]
    return f"Label keys: {', '.join(parts)}" if parts else "Label keys: none were found"
