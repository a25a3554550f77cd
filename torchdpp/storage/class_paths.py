"""Objects that a config or an option names by a class path, such as ``module.Name``."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

# A class path, or a mapping with the keys ``class_path`` and ``init_args``.
ClassSpec = str | Mapping[str, Any]


def import_class(path: str) -> type:
    """The class, or the function, that ``module.Name`` stands for."""
    module, _, name = path.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"Cannot import {path!r}, which should be module.Name: {error}."
        ) from error


def instantiate(spec: ClassSpec) -> Any:
    """Call the class with its ``init_args``. The caller checks what kind of object it gets."""
    if isinstance(spec, str):
        spec = {"class_path": spec}
    if (
        not isinstance(spec, Mapping)
        or "class_path" not in spec
        or set(spec) - {"class_path", "init_args"}
    ):
        raise ValueError(f"Expected a class path, or class_path and init_args, not {spec!r}.")
    try:
        return import_class(spec["class_path"])(**(spec.get("init_args") or {}))
    except TypeError as error:
        raise ValueError(f"Cannot build {spec['class_path']}: {error}.") from error
