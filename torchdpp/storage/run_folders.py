"""The folder of a long run that can be resumed."""

import json
from pathlib import Path
from typing import Any

from torchdpp.storage.whole_files import write_text

FORMAT_VERSION = 1


def claim_folder(
    folder: Path, kind: str, settings: dict[str, Any], products: tuple[str, ...]
) -> None:
    """Start a run here, or check that the one here is the same run.

    Args:
        folder: Made if it is absent.
        kind: "compare" or "learn".
        settings: All that the stored work depends on.
        products: Names that the run writes. They must not be someone else's.
    """
    path = folder / f"{kind}.json"
    settings = json.loads(json.dumps(settings, default=repr))
    if not path.exists():
        if taken := [name for name in products if (folder / name).exists()]:
            raise ValueError(
                f"{folder / taken[0]} exists, and is not from this run. Choose another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)
        state = {
            "format": f"torchdpp-{kind}",
            "format_version": FORMAT_VERSION,
            "settings": settings,
        }
        write_text(path, json.dumps(state, indent=1) + "\n")
        return
    try:
        state = json.loads(path.read_text())
        version, saved = state["format_version"], state["settings"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not the state of a run. Choose another folder.") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}: upgrade torchdpp.")
    if changed := [key for key in settings if saved.get(key) != settings[key]]:
        raise ValueError(
            f"{folder} holds a run with other {', '.join(changed)}. "
            "Choose another folder, or delete it."
        )
