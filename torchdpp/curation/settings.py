"""``torchdpp.Curation``: every setting that affects which frames are chosen."""

import math
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypedDict

from torchdpp.descriptors.cache import Caching
from torchdpp.descriptors.describers import Device
from torchdpp.descriptors.files import FeatureSource
from torchdpp.descriptors.protocol import OneDescriptor
from torchdpp.numerics.checks import Indices, Names, Numbers, one_of, real_number, whole_number
from torchdpp.potentials.names import ModelSource
from torchdpp.selectors.dispatch import Method
from torchdpp.storage.class_paths import ClassSpec
from torchdpp.structures.reading import PoolLike

LEVELS = ("frames", "sites", "forces")
SHORTLIST_ATOMS = 60_000
TRAINING_LABELS = ("energies", "forces")

OneSource = OneDescriptor | str | os.PathLike[str] | ClassSpec
DescriptorSource = OneSource | Sequence[OneSource]


@dataclass(frozen=True, eq=False)
class Curation:
    """How to choose frames. An array here has one entry for each frame of the whole pool.

    Attributes:
        method: As for :func:`select`.
        train_on: ``"energies"`` sets the default ``level`` to frames, and ``"forces"``, which means
            both, sets it to sites. Without it, that is sites for ``auto`` and frames for the rest.
        level: ``"frames"`` looks at each frame's mean descriptor. ``"sites"`` also sees one odd
            atom in a large cell. ``"forces"`` is another name for it.
        given: Structures that are labelled already.
        target: Structures that the model is meant for, such as those of a production run. ``auto``
            then chooses what teaches the most about them, and not about the pool. They need no
            labels.
        cost: What a budget is spent on: ``"atoms"``, ``"atoms^3"``, a per-frame key, or an array.
            Without it, a draw takes a number of frames.
        weights: Quality scores for ``dpp``: a per-frame key, or an array.
        min_per_group: This many frames are first chosen within each group.
        groups: Names or numbers. The default is each frame's ``config_type``.
        min_distance: Frames are left out if two atoms are closer than this share of the sum of
            their covalent radii.
        skip_absurd: Frames are left out if :func:`inspect` would call them absurd.
        exclude: Indices of frames that are never chosen.
        keep: Frames that match any ``"KEY=VALUE"`` are in every draw, and the others are chosen as
            if those were ``given``. They come on top of ``k``, but are paid for out of a budget.
            If that is too small for them, the draw goes past it with a warning.
        descriptor: Anything that :func:`featurize` takes, ``"ace"``, the path of a checkpoint, or a
            list of these. The default is an ACE basis that suits the pool.
        cutoff: Of that default basis, in Å.
        body_order: Of that default basis, with the central atom counted.
        degree: Of that default basis.
        descriptor_class: The class of a checkpoint's model, if it is your own.
        layer: The layer of a checkpoint's model to read.
        features_key: Per-frame or per-atom arrays in the structures, to use as descriptors.
        features: In place of a descriptor: a row for each frame or each atom, or a file of them.
        sites: With ``features``, the number of rows that belong to each frame, if that is neither
            one nor its number of atoms.
        given_features: With ``features``, the rows that are labelled already.
        teacher: A pretrained potential that guides the choice: ``"chgnet"``, ``"sevennet"`` or
            ``"mace"``, each with an optional ``:VARIANT`` or ``:PATH``; one of our checkpoints;
            or an ASE calculator.
        max_force: Frames are left out if the teacher predicts a larger force. The default is
            100 eV/Å.
        max_energy: The same for its energy per atom, measured from what is usual for the
            composition. The default is 10 eV/atom.
        shortlist: In a pool of more atoms than this, a pretrained model sees only a shortlist of
            about so many, which is drawn with ACE. Zero turns that off.
        config_weights: Give each chosen frame a ``config_weight``, which is higher if it stands
            for much of the pool.
        cache: Keep descriptors on disk for the next run. ``True`` warns if a descriptor has no
            fingerprint to be kept under, and ``"auto"`` does not.
        device: Where the work is done.
    """

    method: Method = "auto"
    _: KW_ONLY
    train_on: str | None = None
    level: str | None = None
    given: PoolLike | None = None
    target: PoolLike | None = None
    cost: str | Numbers | None = None
    weights: str | Numbers | None = None
    min_per_group: int = 0
    groups: Names | None = None
    min_distance: float | None = None
    skip_absurd: bool = False
    exclude: Indices | None = None
    keep: str | Sequence[str] | None = None
    descriptor: DescriptorSource | None = None
    cutoff: float | None = None
    body_order: int | None = None
    degree: int | None = None
    descriptor_class: str | type | None = None
    layer: str | None = None
    features_key: str | Sequence[str] | None = None
    features: FeatureSource | None = None
    sites: Indices | None = None
    given_features: FeatureSource | None = None
    teacher: ModelSource | None = None
    max_force: float | None = None
    max_energy: float | None = None
    shortlist: int = SHORTLIST_ATOMS
    config_weights: bool = False
    cache: Caching = False
    device: Device = None

    def __post_init__(self) -> None:
        if self.train_on is not None:
            one_of("train_on", self.train_on, TRAINING_LABELS)
        if self.level is not None:
            one_of("level", self.level, LEVELS)
        if self.min_distance is not None:
            real_number("min_distance", self.min_distance)
        whole_number("shortlist", self.shortlist)
        for name, limit in (("max_force", self.max_force), ("max_energy", self.max_energy)):
            if limit is not None and self.teacher is None:
                raise ValueError(f"{name} is a limit on a teacher's predictions: name a teacher.")
            if limit is not None and limit != math.inf:
                real_number(name, limit)
        if whole_number("min_per_group", self.min_per_group) == 0 and self.groups is not None:
            raise ValueError("groups and min_per_group go together.")
        if self.features is None and self.given_features is not None:
            raise ValueError("given_features (--given-features) needs features (--features).")
        described = (self.descriptor, self.features_key, self.given)
        if self.features is not None and any(part is not None for part in described):
            raise ValueError(
                "Give either a descriptor or features. With features (--features), pass the "
                "labelled rows as given_features (--given-features), not as structures."
            )
        if self.target is not None:
            self._check_beside_target()

    def _check_beside_target(self) -> None:
        if self.features is not None:
            raise ValueError(
                "features (--features) has no rows for the target. Use a descriptor, or store the "
                "rows in both files' structures and name them with features_key (--features-key)."
            )
        if self.config_weights:
            raise ValueError(
                "config_weights makes the picks stand for the pool, and not for the target. "
                "Give only one of them."
            )


class ChoiceOptions(TypedDict, total=False):
    """The settings that ``select_frames`` and ``compare`` pass on to :class:`Curation`."""

    weights: str | Numbers | None
    min_per_group: int
    groups: Names | None
    min_distance: float | None
    skip_absurd: bool
    exclude: Indices | None
    keep: str | Sequence[str] | None
    cutoff: float | None
    body_order: int | None
    degree: int | None
    descriptor_class: str | type | None
    layer: str | None
    features_key: str | Sequence[str] | None
    sites: Indices | None
    given_features: FeatureSource | None
    teacher: ModelSource | None
    max_force: float | None
    max_energy: float | None
    shortlist: int
