"""YAML configs: a user's file, or one that ships with torchdpp, by its name."""

from pathlib import Path
from typing import Any


def shipped_configs() -> Path:
    package = Path(__file__).resolve().parents[1]
    checkout = package.parent / "configs"
    return (
        checkout if (package.parent / "pyproject.toml").is_file() else package / "data" / "configs"
    )


def find_config(name: str) -> Path:
    """The file itself, or else the shipped config that ``NAME`` or ``configs/NAME.yaml`` means."""
    path = Path(name)
    shipped = shipped_configs() / f"{path.name.removesuffix('.yaml')}.yaml"
    if path.is_file():
        return path
    if str(path.parent) in (".", "configs") and shipped.is_file():
        return shipped
    raise ValueError(f"{name}: no such config. List the shipped ones with: torchdpp configs")


def load_config(name: str) -> dict[str, Any]:
    import yaml

    try:
        settings = yaml.safe_load(find_config(name).read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{name} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(settings, dict):
        raise ValueError(f"{name} must hold keys and values.")
    return settings
