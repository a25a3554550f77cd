"""The folder of a long run that can be resumed."""

import json
from pathlib import Path
from typing import Any

from torchdpp.storage.identity import without_addresses
from torchdpp.storage.whole_files import write_text


def claim_folder(
    folder: Path, kind: str, version: int, settings: dict[str, object], products: tuple[str, ...]
) -> None:
    """Start a run here, or check that the one here is the same run.

    Args:
        folder: Made if it is absent.
        kind: "compare" or "learn".
        version: Of the format that the run writes. A folder of an earlier one is marked with it.
        settings: All that the stored work depends on. One that the folder lacks counts as ``None``.
        products: Names that the run writes. They must not be someone else's.
    """
    path = folder / f"{kind}.json"
    settings = json.loads(without_addresses(json.dumps(settings, default=repr)))
    if path.exists():
        if _check_same_run(path, version, settings) == version:
            return
    elif taken := [name for name in products if (folder / name).exists()]:
        raise ValueError(
            f"{folder / taken[0]} exists, and is not from this run. Choose another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    state = {"format": f"torchdpp-{kind}", "format_version": version, "settings": settings}
    write_text(path, json.dumps(state, indent=1) + "\n")


def stored_settings(folder: Path, kind: str) -> dict[str, Any] | None:
    """Those of the run that the folder holds. ``claim_folder`` reports a damaged file."""
    try:
        return dict(json.loads((folder / f"{kind}.json").read_text())["settings"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _check_same_run(path: Path, version: int, settings: dict[str, object]) -> int:
    """Returns the version of the stored run."""
    try:
        state = json.loads(without_addresses(path.read_text()))
        saved_version, saved = state["format_version"], state["settings"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not the state of a run. Choose another folder.") from error
    if saved_version > version:
        raise ValueError(f"{path} has format {saved_version}: upgrade torchdpp.")
    if changed := [key for key in settings if saved.get(key) != settings[key]]:
        raise ValueError(
            f"{path.parent} holds a run with other {', '.join(changed)}. "
            "Choose another folder, or delete it."
        )
    return saved_version
