"""What a checkpoint remembers of its training frames, and why errors on others may flatter it."""

import hashlib
import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.constraints import FixAtoms

from torchdpp.potentials.names import is_network_name, model_file
from torchdpp.storage.checkpoints import Checkpoint, open_checkpoint
from torchdpp.structures.labels import label_of
from torchdpp.structures.overwriting import frames_in
from torchdpp.structures.pool import Pool, geometry_chunks
from torchdpp.structures.states import KEYS, MOMENTS_KEY
from torchdpp.words import counted

FORMAT_VERSION = 1
STATE_KEY = "trained_frames"  # in the DataModule's part of a checkpoint
BESIDE = "labelled.extxyz"  # where ``learn`` keeps its training set
SAMPLE, TYPICAL = 500, 3  # frames that are looked at, and that are kept
RARE = 0.05  # A set of elements with a smaller share of the frames is not typical.
LARGE = 200  # atoms
LONE = 150.0  # Å^3. An atom with more room is alone. In solid caesium it has 116.
FEWEST_FRAMES = 10  # With fewer, one odd frame decides an RMSE.
SMALLER = 0.5  # of the largest training cell's atoms


@dataclass(frozen=True)
class TrainedFrames:
    """The frames with true labels that a model was fitted to.

    Attributes:
        digests: ``[frames]``: those of ``frame_digests``.
        most_atoms: In any one of them.
        groups: Their names.
        typical: A few of them, without labels.
        source: Where all this is from, in words.
    """

    digests: np.ndarray
    most_atoms: int
    groups: list[str]
    typical: list[Atoms]
    source: str = "the training frames that the checkpoint remembers"

    @classmethod
    def of(cls, frames: Pool, source: str = source) -> "TrainedFrames":
        most, groups = int(frames.atom_counts.max(initial=0)), sorted(set(frames.groups))
        return cls(frame_digests(frames), most, groups, typical_frames(frames), source)

    @classmethod
    def of_model(cls, model: object) -> "TrainedFrames | None":
        """Those of a MODEL, which are known only if it names a checkpoint.

        They are in the checkpoint itself, or else in the file that ``learn`` leaves beside it.
        """
        path = None if is_network_name(model) else model_file(model)
        if path is None or not path.is_file():
            return None
        if (saved := _saved_in(open_checkpoint(path))) is not None:
            typical = [_restored(**frame) for frame in saved["typical"]]
            return cls(saved["digests"].numpy(), saved["most_atoms"], saved["groups"], typical)
        beside = path.with_name(BESIDE)
        frames = frames_in(beside) if beside.is_file() else None
        return cls.of(frames, f"the training frames in {beside}") if frames else None

    def saved(self) -> dict[str, object]:
        """As tensors and plain types."""
        return {
            "version": FORMAT_VERSION,
            "digests": torch.from_numpy(self.digests),
            "most_atoms": self.most_atoms,
            "groups": [str(group) for group in self.groups],
            "typical": [_plain(atoms) for atoms in self.typical],
        }

    def among(self, frames: Pool) -> np.ndarray:
        """``[frames]``: which were trained on."""
        return np.isin(frame_digests(frames), self.digests)


def frame_digests(frames: Pool) -> np.ndarray:
    """``[frames]``: equal for a frame and its copy in another file, but not if that is turned."""
    digests = []
    for _, geometry in geometry_chunks(frames):
        # Round numbers are common, so the steps of 0.001 Å are placed away from them.
        cells, positions = (
            np.floor(1000 * lengths + 0.318).astype("<i8")
            for lengths in (geometry.cells, geometry.positions)
        )
        rows = np.column_stack([geometry.numbers, positions])
        for cell, own in zip(cells, np.split(rows, geometry.starts[1:-1]), strict=True):
            digests.append(hashlib.sha256(cell.tobytes() + own.tobytes()).digest()[:8])
    return np.frombuffer(b"".join(digests), dtype="<i8").copy()


def typical_frames(frames: Pool) -> list[Atoms]:
    """For each common set of elements, the frame of lowest energy with its commonest formula."""
    is_small = frames.atom_counts <= LARGE
    frames = frames[is_small] if is_small.any() else frames
    sample = [a for a in frames[:: math.ceil(len(frames) / SAMPLE) or 1] if not _is_lone(a)]
    by_elements = defaultdict(list)
    for atoms in sample:
        by_elements[frozenset(atoms.numbers)].append(atoms)
    typical: list[Atoms] = []
    for members in sorted(by_elements.values(), key=len, reverse=True):
        if len(typical) == TYPICAL or (typical and len(members) < RARE * len(sample)):
            break
        formulas = [atoms.get_chemical_formula(empirical=True) for atoms in members]
        counts = Counter(formulas)
        ranks = [
            (-counts[f], f, _energy(atoms)) for f, atoms in zip(formulas, members, strict=True)
        ]
        typical.append(members[ranks.index(min(ranks))].copy())
    return typical


def _is_lone(atoms: Atoms) -> bool:
    """Training sets hold lone atoms for their energies."""
    return len(atoms) == 1 and not (atoms.pbc.any() and atoms.cell.volume < LONE)


def _energy(atoms: Atoms) -> float:
    energy = label_of(atoms, "energy", strict=False)
    return math.inf if energy is None else float(energy) / len(atoms)


def _saved_in(checkpoint: Checkpoint) -> dict[str, Any] | None:
    """Lightning keeps a DataModule's state under the name of its class, which may be a user's."""
    for part in checkpoint.values():
        saved = part.get(STATE_KEY) if isinstance(part, dict) else None
        if saved is not None and saved["version"] <= FORMAT_VERSION:
            return dict(saved)
    return None


def _plain(atoms: Atoms) -> dict[str, object]:
    stated = (*KEYS["charge"], *KEYS["spin"])
    info = {k: v for k, v in atoms.info.items() if str(k).lower() in stated and np.isscalar(v)}
    moments = atoms.arrays.get(MOMENTS_KEY)
    fixed = [fix.index for fix in atoms.constraints if type(fix) is FixAtoms]
    return {
        "numbers": atoms.numbers.tolist(),
        "positions": atoms.positions.tolist(),
        "cell": atoms.cell.array.tolist(),
        "pbc": atoms.pbc.tolist(),
        "magmoms": None if moments is None else moments.tolist(),
        "info": {str(key): np.asarray(value).item() for key, value in info.items()},
        "fixed": [int(index) for indices in fixed for index in indices],
    }


def _restored(fixed: list[int], **arrays: object) -> Atoms:
    return Atoms(**arrays, constraint=FixAtoms(fixed) if fixed else None)


def frames_in_words(frames: Pool, role: str) -> str:
    """As in "12 test frames of 4 to 32 atoms"."""
    fewest, most = frames.atom_counts.min(), frames.atom_counts.max()
    sizes = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    return f"{counted(len(frames), f'{role} frame')} of {sizes} atom{'s' if most > 1 else ''}"


def doubts_about(frames: Pool, role: str, trained: TrainedFrames | None) -> list[str]:
    """Why errors on these frames cannot be taken at their word, in sentences."""
    doubts, count = [], len(frames)
    if count < FEWEST_FRAMES:
        doubts.append(
            f"The errors are from only {frames_in_words(frames, role)}. That is too few to trust: "
            f"use at least {FEWEST_FRAMES}."
        )
    if trained is not None and (seen := int(trained.among(frames).sum())):
        which = f"{seen:,} of the {count:,} {role} frames {'was' if seen == 1 else 'were'}"
        which = f"Every {role} frame was" if seen == count else which
        doubts.append(f"{which} trained on, so the errors are lower than on new structures.")
    return doubts


def limit_of(frames: Pool, role: str, trained: TrainedFrames | None) -> str | None:
    """What errors on these frames leave open, if they are no harder than the training frames."""
    most = frames.atom_counts.max()
    if trained is None or most > trained.most_atoms:
        return None
    if most < SMALLER * trained.most_atoms:
        return (
            f"The {role} cells are all much smaller than the training cells, which have up to "
            f"{trained.most_atoms:,} atoms, so errors on large cells may be far higher."
        )
    if set(frames.groups) <= set(trained.groups):
        return (
            f"The {role} frames are of the same groups as the training frames and no larger, so "
            "they say little about other structures."
        )
    return None
