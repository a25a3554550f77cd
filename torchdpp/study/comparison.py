"""``torchdpp.compare``: what each method gains on labelled frames."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.cache import stored_features
from torchdpp.descriptors.featurize import Progress
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.numerics.rows import Rows, as_rows
from torchdpp.selectors.base import Selector
from torchdpp.selectors.determinantal import Sampler
from torchdpp.selectors.dispatch import as_selector
from torchdpp.selectors.machinery.task import Task
from torchdpp.storage.run_folders import claim_folder
from torchdpp.structures.costs import frame_costs
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool, content_digest
from torchdpp.structures.reading import open_pool
from torchdpp.structures.splitting import split_by_group
from torchdpp.study.fitting import LightningFit, LinearFit, labels_of
from torchdpp.study.journal import Journal
from torchdpp.study.report import Findings, write_report
from torchdpp.study.trials import WHOLE, Runner
from torchdpp.training.curation import on_forces, suited_basis
from torchdpp.training.supervision import check_labels

Meter = Callable[[str, int], AbstractContextManager[Progress]]
PRODUCTS = ("results.csv", "summary.csv", "groups.csv", "report.html", "figures", "trials.jsonl")


@torch.no_grad()
def compare(
    pool: Any,
    output: str | os.PathLike[str],
    methods: Sequence[Any] | Mapping[str, Any] = ("random", "kmeans", "maxvol", "dpp", "auto"),
    sizes: Sequence[float | str] | None = None,
    trials: int = 5,
    *,
    test: Any = None,
    cost: str | None = None,
    val_fraction: float = 0.33,
    seed: int = 0,
    descriptor: ACE | None = None,
    ridges: Sequence[float | None] = (None,),
    train_on: str = "energies",
    model: Any = None,
    trainer: dict[str, Any] | None = None,
    batch_size: int = 4,
    detail_sizes: Sequence[float | str] = (),
    cache: bool = False,
    device: str | None = None,
    meter: Meter = lambda label, total: nullcontext(lambda done: None),
) -> str:
    """Train on each method's subsets, and write ``results.csv`` and ``report.html``.

    Called again with the same ``output``, it runs only the trials that are missing.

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
        descriptor: For selection and for the linear fit. The default suits the pool.
        ridges: Of the linear fit, ``None`` being automatic. Those after the first add columns.
        train_on: With ``"forces"``, the linear fit uses those too, and force RMSE ranks methods.
        model: In place of the linear fit, a class path, or ``class_path`` and ``init_args``.
        trainer: Arguments of that model's ``Trainer``.
        batch_size: Of that model's training.
        detail_sizes: At which the subsets are examined. The default is the middle size.
        cache: Keep descriptors on disk.
        device: Where descriptors and selections are computed.
        meter: Opens a progress display for a label and a total.

    Returns:
        The answer in a sentence.
    """
    selectors = _named(methods)
    forces = on_forces(train_on)
    whole_number("trials", trials, 1)
    if not 0 < real_number("val_fraction", val_fraction) < 1:
        raise ValueError(f"val_fraction must be below 1, not {val_fraction}.")
    frames, extra = open_pool(pool), None if test is None else open_pool(test)
    if len(frames) < 4:
        raise ValueError(f"A comparison needs at least 4 frames, not {len(frames)}.")
    used = check_labels(frames, ["energy", "forces"] if forces else ["energy"], "pool")
    logging.getLogger("torchdpp").info(f"Labels: {used}.")
    if extra is not None:
        check_labels(extra, ["energy"], "test")
        if unseen := sorted(set(extra.elements) - set(frames.elements)):
            raise ValueError(f"The test frames hold {', '.join(unseen)}, which the pool does not.")
    split = split_by_group(frames.groups, [val_fraction], seed)
    parts = [frames[part] for part in split] + ([] if extra is None else [extra])
    ace = descriptor or default_basis(frames, forces)
    prices = np.ones(len(parts[0])) if cost is None else frame_costs(parts[0], cost)
    wanted = _sizes(sizes, ace, prices, cost)
    details = (
        _sizes(detail_sizes, ace, prices, cost) if detail_sizes else [wanted[len(wanted) // 2]]
    )
    if not set(details) <= set(wanted):
        raise ValueError("detail_sizes must be among the sizes.")
    judge: Any = None if model is None else LightningFit(model, trainer or {}, batch_size, parts)
    settings = {
        "frames": [content_digest(part) for part in (frames, extra) if part is not None],
        "labels": used,
        "descriptor": ace.settings(),
        "model": {
            "ridges": ridges,
            "forces": forces,
            "model": model,
            "trainer": trainer,
            "batch_size": batch_size,
        },
        "seed": seed,
        "val_fraction": val_fraction,
        "cost": cost,
    }
    folder = Path(output)
    claim_folder(folder, "compare", settings, PRODUCTS)

    with meter("Describing", sum(map(len, parts)) * (1 + (forces and model is None))) as advance:
        features = [
            _held(
                stored_features(p, ace, "mean", cache=cache, device=device, progress=advance),
                device,
            )
            for p in parts
        ]
        labels = [labels_of(part) for part in parts]
        judge = judge or LinearFit(
            ace, parts, features, labels[0], ridges, advance if forces else None
        )
    task = Task(
        features[0], cost=None if cost is None else torch.from_numpy(prices).to(features[0].device)
    )
    runner = Runner(
        Journal(folder / "trials.jsonl"), task, parts, labels, judge, ridges, prices, seed
    )
    jobs = [(name, size, trial) for trial in range(trials) for name in selectors for size in wanted]
    # Random sampling is followed past the last size, to see where it catches up.
    further = [
        wanted[-1] * 2**step
        for step in range(1, 6 * (model is None))
        if wanted[-1] * 2**step < prices.sum()
    ]
    baseline = [
        ("random", size, trial) for trial in range(min(trials, 10)) for size in wanted + further
    ]
    everything = list(dict.fromkeys(jobs + baseline))
    with meter("Trials", len(everything) + 1) as advance:
        done = {}
        for job in everything:
            done[job] = runner.run(selectors.get(job[0]) or as_selector("random"), *job)
            advance(1)
        whole = runner.whole()
        advance(1)
    exact = {
        (name, size): draw.dpp.inclusion_probabilities(int(size)).cpu().numpy()
        for name, selector in selectors.items()
        if cost is None
        and selector.name == "dpp"
        and isinstance(draw := runner.draw(name, selector).prepared, Sampler)
        for size in details
    }
    asked = sorted(
        (done[job] for job in jobs),
        key=lambda t: (list(selectors).index(t["method"]), t["size"], t["trial"]),
    )
    random = [trial for job, trial in done.items() if job[0] == "random"]
    return write_report(
        folder,
        Findings(asked, random, whole, details, exact, parts, labels[0], features[0], settings),
    )


def default_basis(pool: Pool, forces: bool) -> ACE:
    """With forces every atom has three rows, so the basis is smaller."""
    if not forces:
        return suited_basis(pool, "mean")
    size = np.clip(1.5e8 / pool.atom_counts.sum(), 100, 500)
    return ACE.of_size(pool.elements, suggest_cutoff(pool), size=int(size))


def _held(features: np.ndarray, device: str | None) -> Rows:
    rows = as_rows(features).to(device)
    return rows.holding(rows.dense()) if rows.fits else rows


def _named(methods: Sequence[Any] | Mapping[str, Any]) -> dict[str, Selector]:
    if isinstance(methods, Mapping):
        named = {str(name): as_selector(method) for name, method in methods.items()}
    else:
        named = {selector.name: selector for selector in map(as_selector, methods)}
    if not named or len(named) < len(methods) or WHOLE in named:
        raise ValueError("methods must hold at least one method, each under a name of its own.")
    if "random" in named and named["random"].name != "random":
        raise ValueError("The name random is kept for random sampling.")
    return named


def _sizes(
    sizes: Sequence[float | str] | None, ace: ACE, prices: np.ndarray, cost: str | None
) -> list[float]:
    if sizes is None:
        counts = [n for n in (25, 50, 100, 200, 400, 800) if n <= len(prices) / 1.5][-4:] or [
            max(len(prices) // 2, 1)
        ]
        sizes = [round(count * float(prices.mean())) for count in counts]
    amounts = sorted({real_number("sizes", ace.size if size == "d" else size) for size in sizes})
    if not amounts or (cost is None and any(amount % 1 for amount in amounts)):
        raise ValueError("sizes must be whole numbers of frames.")
    if amounts[-1] > prices.sum() or amounts[0] < prices.min():
        raise ValueError(
            f"sizes must be from {prices.min():g} to {prices.sum():,.10g}, "
            "which is all that the split leaves."
        )
    return [amount if amount % 1 else int(amount) for amount in amounts]
