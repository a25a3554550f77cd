"""``torchdpp.Selection``: the result of one draw."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor

from torchdpp.curation.record import record_path, record_text
from torchdpp.storage.whole_files import write_text, written_whole
from torchdpp.structures.pool import Pool, with_frame_weights
from torchdpp.structures.writing import Target, check_free, check_target, like_target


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
        with written_whole(path) as scratch:
            self.frames.write(like_target(scratch, path), format)
            self.write_record(record_path(path))

    def _input_paths(self) -> list[Path]:
        return [path for paths in self.inputs.values() for path in paths]
