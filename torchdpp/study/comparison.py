"""``torchdpp.compare``: what each method gains on labelled frames."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Unpack

import torch

from torchdpp.curation.features import Meter, no_meter
from torchdpp.curation.settings import Caching, ChoiceOptions, Curation, DescriptorSource
from torchdpp.descriptors.featurize import Device
from torchdpp.descriptors.files import FeatureSource
from torchdpp.numerics.checks import whole_number
from torchdpp.selectors.base import Selector
from torchdpp.selectors.dispatch import Method, as_selector
from torchdpp.storage.class_paths import ClassSpec
from torchdpp.structures.reading import PoolLike
from torchdpp.study.frames import open_frames
from torchdpp.study.report import write_report
from torchdpp.study.sizes import Sizes, checked_sizes
from torchdpp.study.study import ModelSettings, Study
from torchdpp.study.trials import WHOLE

Methods = Sequence[Method] | Mapping[str, Method]


@torch.no_grad()
def compare(
    pool: PoolLike,
    output: str | os.PathLike[str],
    methods: Methods = ("random", "kmeans", "maxvol", "dpp", "auto"),
    sizes: Sizes | None = None,
    trials: int = 5,
    *,
    test: PoolLike | None = None,
    cost: str | None = None,
    val_fraction: float = 0.33,
    seed: int = 0,
    descriptor: DescriptorSource | None = None,
    features: FeatureSource | None = None,
    given: PoolLike | None = None,
    level: str | None = None,
    ridges: Sequence[float | None] = (None,),
    train_on: str = "energies",
    model: ClassSpec | None = None,
    trainer: dict[str, object] | None = None,
    batch_size: int = 4,
    detail_sizes: Sizes = (),
    cache: Caching = False,
    device: Device = None,
    meter: Meter = no_meter,
    **choice: Unpack[ChoiceOptions],
) -> str:
    """Train on each method's subsets, and write ``results.csv`` and ``report.html``.

    Called again with the same ``output``, it runs only the trials that are missing. Arguments that
    are not listed here are those of :class:`Curation`, and each subset is the one that
    :func:`select_frames` would choose from the frames that are not held out.

    Args:
        pool: Labelled frames: paths, a ``Pool`` or a list of ``Atoms``.
        output: A folder.
        methods: Each a ``method`` of :func:`select`; as a mapping, under names of your own.
        sizes: Frames, or budgets if there is a ``cost``. ``"d"`` is the size of the basis.
        trials: Trial t selects with ``seed + t``.
        test: More labelled frames, to transfer to.
        cost: ``"atoms"``, ``"atoms^3"`` or a per-frame key.
        val_fraction: Of each simulation set, held out to measure the errors.
        seed: Of the split, and of the first trial.
        descriptor: What selection sees. If it is an :class:`ACE`, the linear fit uses it too.
            Otherwise that takes a basis that suits the pool.
        given: Labelled frames that every model is trained on, beside its subset.
        ridges: Of the linear fit, ``None`` being automatic. Those after the first add columns.
        train_on: With ``"forces"``, the linear fit uses those too, and force RMSE ranks methods.
        model: In place of the linear fit, a class path, or ``class_path`` and ``init_args``.
        trainer: Arguments of that model's ``Trainer``.
        batch_size: Of that model's training.
        detail_sizes: At which the subsets are examined. The default is the middle size.
        meter: Opens a progress display for a label and a total.

    Returns:
        The answer in a sentence.
    """
    whole_number("trials", trials, 1)
    selectors = _named(methods)
    frames = open_frames(pool, test, given, val_fraction, seed, train_on == "forces")
    curation = Curation(
        train_on=train_on,
        level=level,
        given=frames.given,
        cost=cost,
        descriptor=descriptor,
        features=features,
        cache=cache,
        device=device,
        **choice,
    )
    judged_by = ModelSettings(ridges, train_on == "forces", model, trainer, batch_size)
    study = Study(frames, selectors, curation, judged_by, meter)

    wanted = checked_sizes(sizes, study.basis.size, study.cost, cost is not None)
    middle = [wanted[len(wanted) // 2]]
    details = checked_sizes(detail_sizes or middle, study.basis.size, study.cost, cost is not None)
    if not set(details) <= set(wanted):
        raise ValueError("detail_sizes must be among the sizes.")
    findings = study.run(Path(output), wanted, details, trials)
    return write_report(Path(output), findings)


def _named(methods: Methods) -> dict[str, Selector]:
    if isinstance(methods, Mapping):
        named = {str(name): as_selector(method) for name, method in methods.items()}
    else:
        named = {selector.name: selector for selector in map(as_selector, methods)}
    if not named or len(named) < len(methods) or WHOLE in named:
        raise ValueError("methods must hold at least one method, each under a name of its own.")
    if "random" in named and named["random"].name != "random":
        raise ValueError("The name random is kept for random sampling.")
    return named
