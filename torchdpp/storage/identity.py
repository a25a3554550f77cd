"""How stored work is recognised in another process: by digests, and by the settings of a run."""

import hashlib
import json
import re
import secrets
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import partial
from pathlib import Path, PurePath
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdpp.storage.whole_files import write_text

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_MODULE_BOOKKEEPING = frozenset(vars(nn.Module()))
# Their code is known by its name. Our own methods add a version to it.
_KNOWN_PACKAGES = ("torchdpp", "torchdpp_models", "torch", "numpy", "builtins")
_TOLD_BY_REPR = (np.generic, bytes, complex, range, PurePath, Enum, torch.dtype, torch.device)


class _UnknownError(Exception):
    """Nothing says whether this value is the one that was seen before."""


def without_addresses(text: str) -> str:
    """The text of a ``repr``, less the memory addresses, which differ in every process."""
    return _ADDRESS.sub("", text)


def digest(value: object) -> str:
    """A short hash of plain data: text, numbers, lists and dictionaries."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def file_digest(path: Path) -> str:
    """The SHA-256 of a file, or of a folder's files one after another."""
    total = hashlib.sha256()
    for part in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
        with part.open("rb") as file:
            while block := file.read(2**20):
                total.update(block)
    return total.hexdigest()


def known_digest(value: object) -> str | None:
    """A hash of data and of named code, or ``None`` if a change in it could go unseen.

    Code is never looked into, since what it calls or reads can change too. A user's function or
    class is known by its name and by a ``version`` of its own, with its options and weights.
    """
    try:
        return digest(_describe(value, ()))
    except _UnknownError:
        return None


def behaviour_digest(value: object) -> str:
    """The ``known_digest``, or else one that never comes again, so that nothing is reused."""
    return known_digest(value) or secrets.token_hex(10)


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


def _describe(value: object, parents: tuple[int, ...]) -> object:
    """``value`` as plain data. ``parents`` are the objects that it was reached through."""
    if value is None or isinstance(value, str | int | float):
        return value
    if id(value) in parents:
        return "recursion"
    if isinstance(value, Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [value.shape, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
    is_space_group = type(value).__module__.startswith("ase.spacegroup")  # as a CIF's frames have
    if isinstance(value, _TOLD_BY_REPR) or is_space_group or _is_library_code(value):
        return without_addresses(repr(value))
    described = [_describe(part, (*parents, id(value))) for part in _parts_of(value)]
    return sorted(described, key=repr) if isinstance(value, set | frozenset) else described


def _parts_of(value: object) -> list[object]:
    """What decides the behaviour of ``value``."""
    if isinstance(value, list | tuple | set | frozenset | np.ndarray):
        return list(value.flat if isinstance(value, np.ndarray) else value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__name__, value.__self__]
    if isinstance(value, type):
        return _name_and_version(value)
    if isinstance(value, FunctionType):
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return [*_name_and_version(value), value.__defaults__, value.__kwdefaults__, enclosed]
    if isinstance(value, nn.Module):
        own = {key: item for key, item in vars(value).items() if key not in _MODULE_BOOKKEEPING}
        weights = (*value.parameters(recurse=False), *value.buffers(recurse=False))
        return [type(value), own, weights, tuple(value.children())]
    if is_dataclass(value):
        return [type(value), *(getattr(value, field.name) for field in fields(value))]
    if hasattr(value, "__dict__") and not _is_library_code(type(value)):
        return [type(value), vars(value)]
    raise _UnknownError


def _name_and_version(code: type | FunctionType) -> list[object]:
    """A version that a class inherits says nothing of its own code."""
    if vars(code).get("version") is None:
        raise _UnknownError
    versions = [vars(base).get("version") for base in getattr(code, "__mro__", [code])]
    return [code.__module__, code.__qualname__, versions]


def _is_library_code(value: object) -> bool:
    if not isinstance(value, type | FunctionType | BuiltinFunctionType):
        return False
    package = (value.__module__ or "").partition(".")[0]
    return package in _KNOWN_PACKAGES and "<locals>" not in value.__qualname__
