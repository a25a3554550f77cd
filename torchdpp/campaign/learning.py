"""``torchdpp.learn``: dynamics, selection, labelling and refitting, in rounds."""

import copy
import logging
import os
from dataclasses import astuple
from pathlib import Path

from ase.calculators.calculator import Calculator
from lightning import LightningModule

from torchdpp.campaign.acquisition import UNCERTAINTIES, rehearse
from torchdpp.campaign.dynamics import Sampling
from torchdpp.campaign.labelling import Labeller
from torchdpp.campaign.rounds import Campaign, Summary
from torchdpp.curation.record import descriptors_in_words
from torchdpp.curation.settings import Curation, DescriptorSource
from torchdpp.model_interface import Interatomic, Uncertain
from torchdpp.numerics.checks import whole_number
from torchdpp.selectors.dispatch import Method, as_selector
from torchdpp.storage.class_paths import ClassSpec, instantiate
from torchdpp.storage.run_folders import claim_folder
from torchdpp.structures.pool import Pool, geometry_digest, references_only
from torchdpp.structures.reading import PoolLike, open_pool
from torchdpp.training.quiet import TrainerOptions

FORMAT_VERSION = 1
PRODUCTS = ("labelled.extxyz", "last.ckpt", "round-000")
log = logging.getLogger("torchdpp")
DEFAULT_MODEL = {
    "class_path": "torchdpp_models.LinearACE",
    "init_args": {"basis_size": 200, "energy_weight": 100.0, "forces_weight": 1.0},
}


def learn(
    structures: PoolLike,
    calculator: Calculator | ClassSpec,
    output: str | os.PathLike[str],
    *,
    model: LightningModule | ClassSpec | None = None,
    method: Method = "dpp",
    descriptor: DescriptorSource | None = None,
    level: str = "sites",
    min_distance: float | None = None,
    rounds: int = 5,
    labels_per_round: int = 4,
    temperature: float = 600.0,
    timestep: float = 2.0,
    steps: int = 400,
    sample_every: int = 5,
    rattle: float = 0.05,
    labelled: PoolLike | None = None,
    trainer: TrainerOptions | None = None,
    seed: int = 0,
) -> list[Summary]:
    """Train a potential on the structures that its own dynamics reaches.

    ``output`` gets each label as it is computed, ``labelled.extxyz`` and ``last.ckpt``. Called
    again with the same folder, it goes on where it was.

    Args:
        structures: Where dynamics starts: ``Atoms``, a list of them, or paths.
        calculator: Any ASE calculator, or ``class_path`` and ``init_args`` to make one a label.
        output: A folder.
        model: An untrained ``Potential``, or its ``class_path`` and ``init_args``.
        method: Any of :func:`select`, conditioned on the training set where it can be.
            Or the most uncertain frames: by ``"grade"``, or for ``LinearACE`` by ``"variance"``
            or ``"committee"``.
        descriptor: What a selector sees, as for :class:`Curation`. The default is the features of
            the current model.
        level: As for :class:`Curation`.
        min_distance: As for :class:`Curation`.
        rounds: Of dynamics. Round zero comes before them, and labels rattled starting structures.
        labels_per_round: Calculations in each round.
        temperature: In K.
        timestep: In fs.
        steps: Of dynamics from each structure in each round.
        sample_every: Steps between candidates.
        rattle: The standard deviation of round zero's displacements, in Å.
        labelled: Labelled frames to start from, in place of round zero's.
        trainer: Arguments of the ``Trainer`` of each refit.
        seed: Fixes every random choice.

    Returns:
        A summary of each round.
    """
    starts = open_pool(structures)
    first_frames = (
        [] if labelled is None else list(references_only(open_pool(labelled), "labelled"))
    )
    sampling = Sampling(temperature, timestep, steps, sample_every, rattle)
    if len(starts) * (steps // sample_every) < whole_number(
        "labels_per_round", labels_per_round, 1
    ):
        raise ValueError("steps / sample_every gives fewer candidates than labels_per_round.")
    whole_number("rounds", rounds)
    campaign = Campaign(
        Path(output),
        starts,
        first_frames,
        _untrained(model, Pool([*starts, *first_frames])),
        Labeller(calculator),
        sampling,
        Curation(method, descriptor=descriptor, level=level, min_distance=min_distance),
        labels_per_round,
        trainer or {},
        whole_number("seed", seed),
    )
    _check_method(campaign)
    claim_folder(campaign.folder, "learn", FORMAT_VERSION, _settings(campaign, trainer), PRODUCTS)

    history = []
    for number in range(rounds + 1):
        before = len(campaign.labelled)
        history.append(campaign.run_round(number))
        _log_round(history[-1], len(campaign.labelled) - before)
    return history


def _untrained(model: LightningModule | ClassSpec | None, frames: Pool) -> LightningModule:
    if isinstance(model, str | dict | None):
        made = instantiate(model or DEFAULT_MODEL)
    else:
        made = copy.deepcopy(model)
    if not (isinstance(made, LightningModule) and isinstance(made, Interatomic)):
        raise ValueError("model must be a torchdpp_models.Potential.")
    made.adapt(frames)
    return made


def _check_method(campaign: Campaign) -> None:
    """Refuse now what would otherwise fail after the first labels have been paid for."""
    method = campaign.curation.method
    if method in ("variance", "committee") and not isinstance(campaign.untrained, Uncertain):
        raise ValueError(f"The method {method} needs LinearACE.")
    rehearse(campaign.curation, campaign.starts, campaign.untrained)


def _settings(campaign: Campaign, trainer: TrainerOptions | None) -> dict[str, object]:
    """All that the stored rounds depend on. Choices that are left at their default are ``None``."""
    model, curation = campaign.untrained, campaign.curation
    assert isinstance(model, Interatomic)
    method = curation.method
    return {
        "structures": geometry_digest(Pool([*campaign.starts, *campaign.labelled])),
        "calculator": campaign.labeller.identity,
        "model": [type(model).__name__, model.rebuild_arguments(), trainer],
        "method": method if method in UNCERTAINTIES else repr(as_selector(method)),
        "descriptor": descriptors_in_words(curation),
        "level": None if curation.level == "sites" else curation.level,
        "min_distance": curation.min_distance,
        "dynamics": astuple(campaign.sampling),
        "labels_per_round": campaign.labels_per_round,
        "seed": campaign.seed,
    }


def _log_round(summary: Summary, new: int) -> None:
    notes = "".join(f"; a run was stopped because {cause}" for cause in summary.get("blow_ups", ()))
    log.info(
        f"Round {summary['round']}: {new} new labels, {summary['failed']} failed, "
        f"{summary['labels']} in all{notes}."
    )
