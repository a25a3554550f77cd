"""``torchdpp.Selection``: the result of one draw, and its record (docs/formats.md)."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor

from torchdpp.curation.candidates import rules_of
from torchdpp.curation.features import feature_keys, named_sources
from torchdpp.curation.settings import Curation
from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.protocol import Fingerprinted
from torchdpp.potentials.names import ModelSource
from torchdpp.potentials.teacher import Teacher
from torchdpp.storage.identity import file_digest, without_addresses
from torchdpp.storage.whole_files import write_text, written_together
from torchdpp.structures.discovery import RECORD_SUFFIX
from torchdpp.structures.pool import Pool, with_frame_weights
from torchdpp.structures.writing import Target, check_free, check_target, like_target
from torchdpp.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Selection:
    """Chosen frames, and how they were chosen.

    Attributes:
        pool: The frames that were chosen from.
        indices: Into ``pool``, in order of choice.
        settings: What the choice depended on, as the record has it.
        left_out: Each frame that could not be read or that a filter removed, and why.
        inputs: The files that were read, by their role.
        config_weights: One for each chosen frame, if they were asked for.
    """

    pool: Pool
    indices: Tensor
    settings: dict[str, object]
    left_out: list[str]
    inputs: dict[str, list[Path]]
    config_weights: Tensor | None = None

    @property
    def frames(self) -> Pool:
        """The chosen frames, in order of choice, with ``config_weights`` written into them."""
        frames = self.pool[self.indices]
        if self.config_weights is None:
            return frames
        return with_frame_weights(frames, self.config_weights.numpy())

    @property
    def rest(self) -> Pool:
        """The frames that were not chosen, in the pool's order."""
        return self.pool[np.setdiff1d(np.arange(len(self.pool)), self.indices.numpy())]

    def record(self) -> str:
        """JSON that says which frames were chosen from which files, and how (docs/formats.md)."""
        numbers = self.frames.frame_numbers.tolist()
        return record_text(self.inputs, self.settings, numbers, self.left_out)

    def write_record(self, path: Target) -> None:
        """Write the record alone, and never over an input."""
        check_free(path, self._input_paths())
        write_text(path, self.record())

    def write(self, path: Target, format: str | None = None) -> None:
        """Write the frames as ``Pool.write`` does, and the record beside them: both or neither."""
        check_target(path, self._input_paths(), format)
        check_free(record_path(path), self._input_paths())
        with written_together([path, record_path(path)]) as (frames, record):
            self.frames.write(like_target(frames, path), format)
            write_text(record, self.record())

    def _input_paths(self) -> list[Path]:
        return [path for paths in self.inputs.values() for path in paths]


def record_path(output: str | os.PathLike[str]) -> str:
    return os.fspath(output).rstrip("/" + os.sep) + RECORD_SUFFIX


def record_text(
    inputs: dict[str, list[Path]],
    settings: dict[str, object],
    frame_numbers: list[int],
    left_out: list[str],
) -> str:
    """JSON, with one line for each field."""
    record = {
        "format": "torchdpp-selection",
        "format_version": FORMAT_VERSION,
        "torchdpp_version": __version__,
        "inputs": [
            {"role": role, "path": str(path), "sha256": file_digest(path)}
            for role, paths in inputs.items()
            for path in paths
        ],
        "settings": settings,
        "left_out": left_out,
        "indices": frame_numbers,
    }
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    return f"{{\n{lines}\n}}\n"


def recorded_settings(
    curation: Curation, level: str, budget: float, seed: int | None, basis: ACE | None
) -> dict[str, object]:
    """The settings of one draw as plain data. ``basis`` is the default basis, if that was used."""
    settings: dict[str, object] = {
        "method": _in_words(curation.method),
        "seed": None if seed is None else int(seed),
        "level": level,
    }
    if curation.cost is None:
        settings["k"] = int(budget)
    else:
        settings |= {"budget": budget, "cost": _in_words(curation.cost)}
    optional: dict[str, object] = {
        "weights": _in_words(curation.weights),
        "min_per_group": int(curation.min_per_group) or None,
        "groups": _in_words(curation.groups),
        "min_distance": None if curation.min_distance is None else float(curation.min_distance),
        "skip_absurd": curation.skip_absurd or None,
        "exclude": None if curation.exclude is None else sorted(map(int, curation.exclude)),
    }
    if basis is not None:
        optional |= {"cutoff": basis.cutoff, "body_order": basis.body_order}
        optional |= {"degree": basis.settings().get("degree"), "basis_size": basis.size}
    optional["descriptor"] = descriptors_in_words(curation)
    if curation.teacher is not None:
        optional["teacher"] = teacher_in_words(curation.teacher)
        optional |= {"max_force": curation.max_force, "max_energy": curation.max_energy}
    optional["config_weights"] = curation.config_weights or None
    optional["layer"] = curation.layer
    optional["features_key"] = feature_keys(curation) or None
    optional["features"] = _in_words(curation.features)
    optional["keep"] = rules_of(curation.keep) or None
    return settings | {key: value for key, value in optional.items() if value is not None}


def descriptors_in_words(curation: Curation) -> list[str | None] | None:
    if curation.descriptor is None:
        return None
    return [_in_words(source) for source in named_sources(curation)]


def teacher_in_words(teacher: ModelSource) -> str:
    if isinstance(teacher, str | os.PathLike | dict):
        return str(_in_words(teacher))
    return teacher.name if isinstance(teacher, Teacher) else type(teacher).__name__


def _in_words(value: object) -> str | None:
    """A name or a path as it is, a method or a descriptor by its options, and no array's values."""
    if value is None:
        return None
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, Fingerprinted):
        return json.dumps(value.fingerprint)
    if callable(value) or isinstance(value, dict):
        return " ".join(without_addresses(repr(value)).split())
    return "an array"
