"""The kinds of array that users may pass, and checks whose ValueError names the argument."""

import math
import operator
from collections.abc import Collection, Sequence
from typing import SupportsFloat, SupportsIndex

import numpy as np
import torch
from torch import Tensor

Matrix = Tensor | np.ndarray | Sequence[Sequence[float]]
Numbers = Tensor | np.ndarray | Sequence[float]
Indices = Tensor | np.ndarray | Collection[int]
Names = Tensor | np.ndarray | Sequence[str] | Sequence[int]


def whole_number(name: str, value: SupportsIndex, least: int = 0) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return number


def real_number(name: str, value: SupportsFloat | str, *, zero: bool = False) -> float:
    """A finite number that is positive, or zero if that is allowed."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        bound = "zero or more" if zero else "above zero"
        raise ValueError(f"{name} must be a finite number, {bound}, not {value!r}.")
    return number


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
    return value


def as_tensor(name: str, values: Matrix | Numbers | Indices, device: torch.device) -> Tensor:
    if not isinstance(values, Tensor):
        try:
            listed = sorted(values) if isinstance(values, set | frozenset) else values
            values = torch.from_numpy(np.array(listed))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of numbers.") from error
    return values.to(device)


def per_row(name: str, values: Numbers, rows: int, device: torch.device, *, zero: bool) -> Tensor:
    """``[rows]`` float64 values that are positive, or zero if that is allowed."""
    tensor = as_tensor(name, values, device).double()
    if tensor.shape != (rows,):
        raise ValueError(f"{name} needs one value for each of {rows} rows: {list(tensor.shape)}.")
    bad = ~(tensor.isfinite() & ((tensor >= 0) if zero else (tensor > 0)))
    if bad.any():
        row = int(bad.nonzero()[0])
        real_number(f"{name}[{row}]", tensor[row].item(), zero=zero)
    return tensor


def row_indices(name: str, values: Indices, rows: int, device: torch.device) -> Tensor:
    """``[n]`` int64 row numbers, each below ``rows``."""
    tensor = as_tensor(name, values, device)
    if tensor.numel() == 0:
        return tensor.long().flatten()
    if tensor.ndim != 1 or tensor.is_floating_point() or tensor.dtype == torch.bool:
        raise ValueError(f"{name} must be a flat list of whole row numbers.")
    tensor = tensor.long()
    outside = tensor[(tensor < 0) | (tensor >= rows)]
    if len(outside):
        raise ValueError(f"{name} holds {int(outside[0])}, but the rows are 0 to {rows - 1}.")
    return tensor


def distinct_indices(name: str, values: Indices, rows: int, device: torch.device) -> Tensor:
    tensor = row_indices(name, values, rows, device)
    if len(tensor.unique()) != len(tensor):
        raise ValueError(f"{name} holds a row number twice.")
    return tensor
