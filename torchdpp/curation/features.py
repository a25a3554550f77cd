"""What describes the frames: the descriptors that the settings name, or the user's own rows."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchdpp.curation.settings import Curation, OneSource
from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.describers import CPU, Describer
from torchdpp.descriptors.files import StoredFeatures, load_features
from torchdpp.descriptors.latent import LatentFeatures
from torchdpp.descriptors.protocol import OneDescriptor
from torchdpp.numerics.checks import as_tensor
from torchdpp.numerics.ranks import Ranks
from torchdpp.numerics.rows import Rows, as_rows, pool_rows
from torchdpp.potentials.names import (
    checkpoint_descriptor,
    is_network_name,
    load_descriptor,
    model_file,
)
from torchdpp.storage.checkpoints import load_model
from torchdpp.storage.class_paths import import_class, instantiate
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool

MAX_STORED_NUMBERS = 2e8  # The basis shrinks so that a large pool's descriptors stay near 1.6 GB.
MIN_SIZE_AT_OTHER_BODY_ORDER = 200
USUAL_BODY_ORDER = 4
ONE_PROCESS = Ranks()
DEFAULT_BASIS = "ace"


class BasisUse(NamedTuple):
    """How many rows are stored, and between what sizes the basis may shrink to hold them."""

    rows_per_frame: float
    rows_per_atom: float
    smallest: int
    largest: int


# The first three are reductions over sites, for selection. The last is a linear fit to forces,
# whose three rows for each atom are kept in a temporary file, and so count for less.
BASIS_USES = {
    "mean": BasisUse(1, 0, 60, 1200),
    "extremes": BasisUse(3, 0, 60, 400),
    "none": BasisUse(0, 1, 60, 200),
    "force fit": BasisUse(0, 4 / 3, 100, 500),
}


class Descriptors(NamedTuple):
    """Those that the settings name. ``basis`` is the default basis, if it is among them."""

    parts: list[OneDescriptor]
    describer: Describer
    basis: ACE | None


class FrameRows(NamedTuple):
    """``sites`` counts each frame's rows, and is ``None`` if there is one row for each frame."""

    rows: Rows
    sites: np.ndarray | None


class OutsideFeatures:
    """The user's own rows, matched to the frames of the pool.

    Attributes:
        rows: For the whole pool.
        sites: Each frame's number of rows, or ``None`` if there is one row for each frame.
        given: The rows that are labelled already.
    """

    def __init__(self, curation: Curation, pool: Pool) -> None:
        source = curation.features
        assert source is not None
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else "features"
        self.rows = as_rows(load_features(source), name)
        self.sites: np.ndarray | None = None
        if curation.sites is None:
            self._match_frames_or_atoms(pool, name)
        else:
            self.sites = as_tensor("sites", curation.sites, CPU).numpy()
            self._check_sites(self.sites, pool)
        self.given = None
        if curation.given_features is not None:
            self.given = as_rows(load_features(curation.given_features), "given")
            if self.given.width != self.rows.width:
                raise ValueError(
                    f"given has {self.given.width} columns, but features has {self.rows.width}."
                )

    def of(self, frames: np.ndarray, reduce: str) -> FrameRows:
        """The rows of some frames, in ascending order, with their sites pooled by ``reduce``."""
        if self.sites is None:
            return FrameRows(_subset(self.rows, frames), None)
        is_wanted = np.isin(np.arange(len(self.sites)), frames)
        rows = _subset(self.rows, np.flatnonzero(is_wanted.repeat(self.sites)))
        return _pooled(rows, self.sites[frames], reduce)

    def labelled(self, kept: np.ndarray, reduce: str) -> list[FrameRows]:
        """The given rows, each of which counts as a frame of one site, and the kept frames'."""
        parts = [self.of(kept, reduce)] if len(kept) else []
        if self.given is None:
            return parts
        if self.sites is None:
            return [FrameRows(self.given, None), *parts]
        return [_pooled(self.given, np.ones(self.given.size, dtype=np.int64), reduce), *parts]

    def _match_frames_or_atoms(self, pool: Pool, name: str) -> None:
        size, atoms = self.rows.size, pool.atom_counts.sum()
        may_hold_skipped = len(pool) < size <= len(pool) + len(pool.skipped)
        if may_hold_skipped and size > pool.frame_numbers.max():
            self.rows = _subset(self.rows, pool.frame_numbers)
            return
        if size not in (len(pool), atoms):
            raise ValueError(
                f"{name} has {size} rows, but the pool has {len(pool)} frames and {atoms} atoms."
            )
        if size != len(pool):
            self.sites = pool.atom_counts

    def _check_sites(self, sites: np.ndarray, pool: Pool) -> None:
        is_counts = sites.shape == (len(pool),) and sites.dtype.kind in "iu" and (sites > 0).all()
        if not is_counts or sites.sum() != self.rows.size:
            raise ValueError(
                f"sites must be a count for each frame, and sum to the {self.rows.size} rows "
                "of features."
            )


def default_basis(
    pool: Pool,
    use: str,
    curation: Curation,
    others: Sequence[Pool] = (),
    ranks: Ranks = ONE_PROCESS,
) -> ACE:
    """The ACE basis that suits a pool, changed by the cutoff, body order or degree asked for.

    Args:
        pool: The frames, or this rank's shard of them.
        use: A key of ``BASIS_USES``.
        curation: The user's settings.
        others: More frames, whose elements the basis must cover.
        ranks: Those that hold the other shards. All of them get the same basis.
    """
    limits = BASIS_USES[use]
    rows = limits.rows_per_frame * len(pool) + limits.rows_per_atom * pool.atom_counts.sum()
    size = np.clip(MAX_STORED_NUMBERS / sum(ranks.gather(rows)), limits.smallest, limits.largest)
    own_elements = [element for part in (pool, *others) for element in part.elements]
    elements = [element for part in ranks.gather(own_elements) for element in part]
    cutoff = curation.cutoff
    if cutoff is None:
        cutoff = max(ranks.gather(suggest_cutoff(pool) if len(pool) else 0.0))

    body_order = USUAL_BODY_ORDER if curation.body_order is None else curation.body_order
    if curation.degree is not None:
        return ACE(elements, cutoff, body_order, curation.degree)
    usual = ACE.suited_to(elements, cutoff, USUAL_BODY_ORDER, int(size))
    if body_order == usual.body_order:
        return usual
    return ACE.suited_to(
        elements, cutoff, body_order, max(usual.size, MIN_SIZE_AT_OTHER_BODY_ORDER)
    )


def _subset(rows: Rows, kept: np.ndarray) -> Rows:
    return rows if len(kept) == rows.size else rows.subset(torch.from_numpy(kept).to(rows.device))


def _pooled(rows: Rows, sites: np.ndarray, reduce: str) -> FrameRows:
    return FrameRows(pool_rows(rows, sites, reduce), sites if reduce == "none" else None)


def named_sources(curation: Curation) -> list[OneSource]:
    """The entries of ``descriptor`` as a list, with the default basis where that is meant."""
    source = curation.descriptor
    if curation.features is not None:
        return []
    if source is None:
        return [] if feature_keys(curation) else [DEFAULT_BASIS]
    if isinstance(source, Sequence) and not isinstance(source, str):
        return [DEFAULT_BASIS if part is None else part for part in source]
    return [source]


def feature_keys(curation: Curation) -> list[str]:
    keys = curation.features_key
    return [keys] if isinstance(keys, str) else list(keys or ())


def uses_default_basis(curation: Curation) -> bool:
    return any(source == DEFAULT_BASIS for source in named_sources(curation))


def input_files(curation: Curation) -> list[Path]:
    """The files of features and of models that the settings name."""
    files = [curation.features, curation.given_features]
    found = [Path(file) for file in files if isinstance(file, str | os.PathLike)]
    return found + [
        path for path in map(model_file, [*_models(curation), curation.teacher]) if path
    ]


def names_a_network(curation: Curation) -> bool:
    return any(map(is_network_name, _models(curation)))


def _models(curation: Curation) -> list[OneSource]:
    return [source for source in named_sources(curation) if source != DEFAULT_BASIS]


def check_sources(curation: Curation) -> None:
    """Refuse settings of a descriptor that is not in use."""
    if curation.features is not None:
        return
    shape = (curation.cutoff, curation.body_order, curation.degree)
    if not uses_default_basis(curation) and any(value is not None for value in shape):
        raise ValueError(
            "--cutoff, --body-order and --degree are settings of ACE, which is not in use."
        )
    if (curation.layer or curation.descriptor_class) and not input_files(curation):
        raise ValueError("--layer and --descriptor-class need --descriptor CKPT.")


def load_descriptors(curation: Curation) -> list[OneDescriptor | None]:
    """Those that the settings name, in their columns' order. ``None`` is the default basis."""
    parts: list[OneDescriptor | None] = [StoredFeatures(key) for key in feature_keys(curation)]
    for source in named_sources(curation):
        if source == DEFAULT_BASIS:
            parts.append(None)
        elif (path := model_file(source)) and not is_network_name(source):
            parts.append(_from_checkpoint(path, curation))
        else:
            parts.append(
                load_descriptor(instantiate(source) if isinstance(source, Mapping) else source)
            )
    return parts


def _from_checkpoint(path: Path, curation: Curation) -> OneDescriptor:
    kind = curation.descriptor_class
    model = load_model(path, import_class(kind) if isinstance(kind, str) else kind)
    if curation.layer is not None:
        return LatentFeatures(model, curation.layer)
    return checkpoint_descriptor(model, path)
