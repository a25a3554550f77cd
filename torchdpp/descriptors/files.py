"""Features that were computed elsewhere: in files of their own, or stored with the frames."""

import csv
import os
import pickle
from pathlib import Path

import numpy as np
import torch
from ase import Atoms

from torchdpp.descriptors.tables import read_table
from torchdpp.numerics.rows import Features
from torchdpp.structures.formats.text import STREAM_ERRORS, plain_name
from torchdpp.structures.labels import keys_found

FeatureSource = Features | str | os.PathLike[str]


class StoredFeatures:
    """A descriptor that reads a per-atom array, or else a per-frame value, of each frame."""

    def __init__(self, key: str) -> None:
        self.key = key

    def __call__(self, atoms: Atoms) -> np.ndarray:
        if self.key in atoms.arrays:
            return atoms.arrays[self.key].reshape(len(atoms), -1)
        if self.key not in atoms.info:
            raise ValueError(
                f"there is no {self.key!r}. Keys found: {', '.join(keys_found(atoms)) or 'none'}."
            )
        return np.ravel(atoms.info[self.key])

    def __repr__(self) -> str:
        return f"key {self.key!r}"


def load_features(source: FeatureSource) -> Features:
    """A matrix from a ``.npy`` (mapped, not read), ``.pt`` or CSV file. Other types pass."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source)
    if not path.is_file():
        raise ValueError(f"{path}: no such file.")
    suffix = plain_name(path).suffix.lower()
    if suffix in (".csv", ".tsv", ".txt"):
        try:
            return read_table(path)
        except (csv.Error, *STREAM_ERRORS) as error:
            raise ValueError(f"{path} cannot be read as a table: {error}.") from error
    if suffix not in (".npy", ".pt", ".pth"):
        raise ValueError(f"{path}: features must be a .npy, .pt or .csv file.")
    try:
        if suffix == ".npy":
            matrix = np.load(path, mmap_mode="r", allow_pickle=False)
        else:
            matrix = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, EOFError, ValueError, RuntimeError, KeyError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is damaged, or holds something other than numbers.") from error
    if not isinstance(matrix, torch.Tensor | np.ndarray) or matrix.ndim != 2:
        raise ValueError(f"{path} must hold one matrix, with a row for each frame.")
    return matrix
