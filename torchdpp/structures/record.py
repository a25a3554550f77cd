"""The record that is left beside a selection (docs/formats.md)."""

import hashlib
import json
from pathlib import Path
from typing import Any

from torchdpp.version import __version__

FORMAT_VERSION = 1


def selection_record(
    inputs: dict[str, list[Path]], settings: dict[str, Any], indices: list[int], left_out: list[str]
) -> str:
    record = {
        "format": "torchdpp-selection",
        "format_version": FORMAT_VERSION,
        "torchdpp_version": __version__,
        "inputs": [
            {"role": role, "path": str(path), "sha256": _sha256(path)}
            for role, paths in inputs.items()
            for path in paths
        ],
        "settings": settings,
        "left_out": left_out,
        "indices": indices,
    }
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    return f"{{\n{lines}\n}}\n"


def _sha256(path: Path) -> str:
    """Of a file, or of a folder's files one after another."""
    digest = hashlib.sha256()
    for part in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
        with part.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    return digest.hexdigest()
