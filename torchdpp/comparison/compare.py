"""``torchdpp.compare``: what each method gains on labelled frames."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, Unpack, cast

import torch

from torchdpp.comparison.frames import Forecast, open_frames
from torchdpp.comparison.report import write_report
from torchdpp.comparison.study import Judging, Study
from torchdpp.comparison.trials import WHOLE
from torchdpp.curation.settings import Caching, ChoiceOptions, Curation, DescriptorSource
from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.describers import Device
from torchdpp.descriptors.files import FeatureSource
from torchdpp.numerics.checks import Numbers, one_of, real_number, whole_number
from torchdpp.potentials.contract import SitePotential
from torchdpp.potentials.names import ModelSource, Recipe, load_recipe
from torchdpp.progress import Meter, Progress, meter_for
from torchdpp.selectors.base import Selector
from torchdpp.selectors.dispatch import Method, as_selector
from torchdpp.storage.class_paths import ClassSpec
from torchdpp.storage.identity import stored_settings
from torchdpp.structures.labels import label_of
from torchdpp.structures.pool import Pool
from torchdpp.structures.reading import PoolLike, open_pool

Methods = Method | Sequence[Method] | Mapping[str, Method]
Value = TypeVar("Value")
JUDGES = ("network", "linear")
ALL_METHODS = ("random", "kmeans", "maxvol", "dpp", "auto")
USUAL_FRAMES = (25, 50, 100, 200, 400, 800)
Sizes = Sequence[float | str]


class Effort(NamedTuple):
    """What a kind of judge can afford. A network's time goes with the atoms, so its sizes do."""

    methods: tuple[str, ...]
    trials: int
    training_atoms: int | None = None  # of the largest size
    validation_atoms: int | None = None  # Predicting more would take longer than training does.


USUAL = {
    "linear": Effort(ALL_METHODS, 5),
    "model": Effort(ALL_METHODS, 5),
    "network": Effort(("random", "dpp", "auto"), 3, 2000, 40_000),
    "tuned": Effort(("random", "auto"), 3, 400, 3000),
}


class CurationFields(ChoiceOptions, total=False):
    """The fields of :class:`Curation` that ``compare`` also takes one by one."""

    train_on: str | None
    level: str | None
    given: PoolLike | None
    cost: str | Numbers | None
    descriptor: DescriptorSource | None
    features: FeatureSource | None
    cache: Caching
    device: Device


@torch.no_grad()
def compare(
    pool: PoolLike,
    output: str | os.PathLike[str],
    method: Methods | None = None,
    k: Sizes | float | None = None,
    trials: int | None = None,
    *,
    curation: Curation | None = None,
    forecast: ModelSource | None = None,
    test: PoolLike | None = None,
    val_fraction: float = 0.33,
    seed: int = 0,
    judge: str | None = None,
    ridges: Sequence[float | None] = (None,),
    model: ClassSpec | os.PathLike[str] | SitePotential | None = None,
    trainer: dict[str, object] | None = None,
    batch_size: int | None = None,
    detail_sizes: Sizes = (),
    target: float | None = None,
    progress: Progress | bool | None = False,
    meter: Meter | None = None,
    methods: Methods | None = None,
    sizes: Sizes | None = None,
    **fields: Unpack[CurationFields],
) -> str:
    """Train on each method's subsets, and write ``results.csv`` and ``report.html``.

    Each subset is the one that :func:`select_frames` would choose from the frames that are not held
    out. Called again with the same ``output``, it runs only the trials that are missing or in
    doubt. Those of your own selector, descriptor or model are in doubt unless it has a ``version``.

    Args:
        pool: Labelled frames: paths, a ``Pool`` or a list of ``Atoms``.
        output: A folder.
        method: One or several, as for :func:`select`; as a mapping, under names of your own.
            The default is random and auto for fine-tuning, also dpp for the network, and also
            kmeans and maxvol for other judges. If the curation names a method, the default is that
            one and random.
        k: One or several numbers of frames, or budgets if the curation has a ``cost``. ``"d"`` is
            the size of the basis.
        trials: Trial t selects with ``seed + t``. The default is 3 for the network and for
            fine-tuning, or else 5.
        curation: How to choose. Every model is also trained on its ``given`` frames. If its
            ``descriptor`` is an :class:`ACE`, the linear fit uses that too. If it has
            ``train_on="forces"``, so does the linear fit, and force RMSE ranks the methods.
        forecast: A model whose labels stand in for true ones, so that the frames need none. It is
            the curation's teacher too, unless that has another.
        test: More labelled frames, to transfer to.
        val_fraction: Of each group, held out to measure the errors.
        seed: Of the split, and of the first trial.
        judge: ``"network"`` is a quick neural potential on energies and forces, and ``"linear"``
            is linear ACE. The default is the network if the frames have forces, unless
            ``train_on`` is ``"energies"`` or a basis or a ridge is given.
        ridges: Of the linear fit, ``None`` being automatic. Those after the first add columns.
        model: In place of those judges: a pretrained model's name or a fine-tuned checkpoint,
            which is tuned on each subset; a config of ``fit``, such as ``"mpnn"``; a
            :class:`SitePotential`; or the class of one or of a Lightning model, as a class path or
            as ``class_path`` and ``init_args``.
        trainer: Arguments of that model's ``Trainer``, which replace those of its config.
        batch_size: Of that model's training. The default is its config's, or else 4.
        detail_sizes: At which the subsets are examined. The default is the middle size.
        target: A force RMSE in meV/Å, or an energy RMSE in meV/atom if only energies are fitted.
            The answer then says how many labels reach it.
        progress: As for :func:`select_frames`.
        meter: For the command line's progress bars.
        methods: Another name for ``method``.
        sizes: Another name for ``k``.
        **fields: Fields of :class:`Curation`, which replace those of ``curation``. Here a
            ``teacher`` without a ``forecast`` means that forecast.

    Returns:
        The answer in a few lines. The first says whether curation pays, and by what factor.
    """
    methods, asked = _either("method", method, "methods", methods), _either("k", k, "sizes", sizes)
    sizes = [asked] if isinstance(asked, str | Real) else cast(Sizes | None, asked)
    if forecast is None:
        forecast = fields.pop("teacher", None)
    curation = curation or Curation()
    guide = fields.pop("teacher", None) or curation.teacher
    fields["teacher"] = guide if forecast is None else forecast
    curation = replace(curation, **fields)
    if curation.config_weights:
        raise ValueError("compare gives every chosen frame the same weight: drop config_weights.")
    if target is not None:
        real_number("target", target)
    recipe = None if model is None else load_recipe(model)
    pool, stored = open_pool(pool), stored_settings(Path(output), "compare")
    store = FeatureStore(curation.cache, curation.device, meter_for(progress, meter))

    labeller = None if forecast is None else Forecast(pool, curation, store, seed)
    if labeller is not None:
        pool, curation = labeller.pool, replace(curation, teacher=guide or labeller)
        if guide is None:  # Its absurd frames are out of the study already.
            curation = replace(curation, max_force=inf, max_energy=inf)
    curation = replace(curation, shortlist=0)  # All trials share one pass of a slow model.
    is_network = _wants_network(judge, pool, curation, sizes, ridges, recipe, stored)
    judging = Judging.of(is_network, curation.train_on, ridges, recipe, trainer, batch_size)
    usual = USUAL[judging.kind]
    if judging.kind == "linear" and not judging.forces:
        curation = replace(curation, train_on="energies")
    if methods is None:
        methods = usual.methods if curation.method == "auto" else _with_random(curation.method)
    trials = usual.trials if trials is None else trials
    whole_number("trials", trials, 1)
    frames = open_frames(
        pool,
        test,
        curation.given,
        val_fraction,
        seed,
        labeller,
        forces=judging.forces,
        most_atoms=usual.validation_atoms,
    )
    study = Study(
        frames, _named(methods), replace(curation, given=frames.given), judging, store, stored
    )

    wanted = _checked_sizes(_usual_sizes(study) if sizes is None else sizes, study)
    details = _checked_sizes(detail_sizes or [wanted[len(wanted) // 2]], study)
    if not set(details) <= set(wanted):
        raise ValueError("detail_sizes must be among the sizes.")
    return write_report(Path(output), study.run(Path(output), wanted, details, trials), target)


def _either(name: str, value: Value | None, other_name: str, other: Value | None) -> Value | None:
    if value is not None and other is not None:
        raise ValueError(f"{other_name} is another name for {name}. Give only one of them.")
    return other if value is None else value


def _with_random(method: Method) -> dict[str, Method]:
    selector = as_selector(method)
    return {"random": "random", selector.name: selector}


def _named(methods: Methods) -> dict[str, Selector]:
    if isinstance(methods, Mapping) and "class_path" not in methods:
        pairs = [(str(name), as_selector(method)) for name, method in methods.items()]
    else:
        is_one = isinstance(methods, str | Mapping) or callable(methods)
        listed = cast(Sequence[Method], [methods] if is_one else methods)
        pairs = [(selector.name, selector) for selector in map(as_selector, listed)]
    named = dict(pairs)
    if not named or len(named) < len(pairs) or WHOLE in named:
        raise ValueError("Name at least one method, and each under a name of its own.")
    if "random" in named and named["random"].name != "random":
        raise ValueError("The name random is kept for random sampling.")
    return named


def _usual_sizes(study: Study) -> Sizes:
    cost = study.open_cost
    counts = [count for count in USUAL_FRAMES if count <= len(cost) / 1.5][-4:]
    if atoms := USUAL[study.judging.kind].training_atoms:
        largest = min(atoms / study.judged.candidates.atom_counts.mean(), len(cost) / 4)
        counts = [max(round(largest / share), 1) for share in (4, 2, 1)]
    return [round(count * float(cost.mean())) for count in counts or [max(len(cost) // 2, 1)]]


def _checked_sizes(sizes: Sizes, study: Study) -> list[float]:
    """In ascending order, with ``"d"`` as the size of the basis."""
    cost, basis_size = study.open_cost, study.basis.size
    numbers = sorted({real_number("sizes", basis_size if size == "d" else size) for size in sizes})
    if not numbers or (study.curation.cost is None and any(number % 1 for number in numbers)):
        raise ValueError("The sizes (k) must be whole numbers of frames.")
    if numbers[-1] > cost.sum() or numbers[0] < cost.min():
        raise ValueError(
            f"The sizes must be from {cost.min():g} to {cost.sum():,.10g}, "
            "which is all that the split leaves."
        )
    return [number if number % 1 else int(number) for number in numbers]


def _wants_network(
    judge: str | None,
    pool: Pool,
    curation: Curation,
    sizes: Sizes | None,
    ridges: Sequence[float | None],
    recipe: Recipe | None,
    stored: dict[str, Any] | None,
) -> bool:
    """The network judges frames with forces, unless an argument or the folder means another.

    ``stored`` has the settings of the run that is being resumed.
    """
    has_ridge = list(ridges) != [None]
    if recipe is not None:
        if judge is not None:
            raise ValueError("Give either judge or model.")
        return False
    if judge is not None:
        is_network = one_of("judge", judge, JUDGES) == "network"
        if is_network and has_ridge:
            raise ValueError("A ridge is a setting of the linear judge, not of the network.")
        return is_network
    if stored is not None:
        return stored.get("network") is not None
    shape = (curation.cutoff, curation.body_order, curation.degree)
    has_basis = isinstance(curation.descriptor, ACE) or any(part is not None for part in shape)
    if has_ridge or has_basis or "d" in (sizes or ()):
        return False
    has_forces = (label_of(atoms, "forces", strict=False) is not None for atoms in pool)
    return curation.train_on != "energies" and any(has_forces)
