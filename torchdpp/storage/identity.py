"""Names and digests by which stored work is recognised in another process."""

import hashlib
import json
import re
from argparse import Namespace
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace

import numpy as np
from torch import Tensor, nn

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_MODULE_BOOKKEEPING = frozenset(vars(nn.Module()))
# The code of these packages is not looked into. Our own methods carry a version number instead.
_OPAQUE_PACKAGES = ("torchdpp", "torch", "numpy", "builtins")
# A list that was empty when this process first saw it is taken to be a function's log. It goes on
# counting as empty, so that writing to the log does not make it another function.
_LOGS: dict[int, list[object]] = {}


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


def behaviour_digest(value: object) -> str:
    """A hash that changes when a function or an object would behave differently.

    It covers the code, the defaults, the values that a function refers to, and an object's
    attributes and weights. It follows calls within the function's own module, but no further.
    """
    return digest(_describe(value, ()))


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
    parts = _parts_of(value)
    if parts is None:
        return without_addresses(repr(value))
    described = [_describe(part, (*parents, id(value))) for part in parts]
    return sorted(described, key=repr) if isinstance(value, set | frozenset) else described


def _parts_of(value: object) -> list[object] | None:
    """What decides the behaviour of ``value``, or ``None`` if its ``repr`` has to do."""
    if isinstance(value, list):
        if not value:
            _LOGS[id(value)] = value
        return [] if id(value) in _LOGS else value
    if isinstance(value, tuple | set | frozenset):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, SimpleNamespace | Namespace):
        return [vars(value)]
    if _wrapped(value) is not None:
        return [_wrapped(value)]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        return None if _is_opaque(value) else _parts_of_function(value)
    if isinstance(value, type):
        return None if _is_opaque(value) else _methods_of(value)
    if is_dataclass(value):
        return [type(value), *(getattr(value, field.name) for field in fields(value))]
    if isinstance(value, nn.Module):
        own = {key: item for key, item in vars(value).items() if key not in _MODULE_BOOKKEEPING}
        weights = (*value.parameters(recurse=False), *value.buffers(recurse=False))
        return [type(value), own, weights, tuple(value.children())]
    if hasattr(value, "__dict__") and not _is_opaque(type(value)):
        return [type(value), {key: item for key, item in vars(value).items() if _is_setting(item)}]
    return None


def _parts_of_function(function: FunctionType) -> list[object]:
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    used = {}
    for name in sorted(_names_in(function.__code__) & set(function.__globals__)):
        item = function.__globals__[name]
        is_code = isinstance(item, FunctionType | type) or _wrapped(item) is not None
        is_from_here = getattr(item, "__module__", None) == function.__module__
        if is_from_here or (not is_code and _is_setting(item)):
            used[name] = item
    return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, used]


def _wrapped(value: object) -> object:
    """The function inside a static method, a class method or a cached function."""
    if isinstance(value, FunctionType | type | ModuleType) or not hasattr(value, "__wrapped__"):
        return None
    return value.__wrapped__


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(item) for item in code.co_consts if isinstance(item, CodeType)]
    return set(code.co_names).union(*inner)


def _methods_of(kind: type) -> list[object]:
    return [
        (name, item)
        for base in kind.__mro__
        if not _is_opaque(base)
        for name, item in vars(base).items()
        if isinstance(item, FunctionType | staticmethod | classmethod | property)
        or (_is_setting(item) and not name.startswith("__"))
    ]


def _is_setting(value: object) -> bool:
    """Whether this is data or code, as opposed to a logger, an open file or an imported module."""
    data = str | int | float | tuple | list | dict | frozenset | np.ndarray | Tensor
    records = set | SimpleNamespace | Namespace | Path
    code = FunctionType | partial | nn.Module
    return value is None or is_dataclass(value) or isinstance(value, data | records | code)


def _is_opaque(code: type | FunctionType) -> bool:
    return (code.__module__ or "").partition(".")[0] in _OPAQUE_PACKAGES
