"""``torchdpp.learn``: dynamics, selection, labelling and refitting, in rounds."""

import copy
import logging
import os
import warnings
from collections.abc import Mapping
from dataclasses import astuple
from pathlib import Path
from typing import cast

from lightning import LightningModule

from torchdpp.curation.selection import descriptors_in_words
from torchdpp.curation.settings import Curation, DescriptorSource
from torchdpp.inspection.probing.examining import judge
from torchdpp.labelling.exploring import Explorer, FixedCells, Sampling
from torchdpp.labelling.jobs.sending import Template, open_template
from torchdpp.labelling.labellers import Labeller, Queue, slots_in
from torchdpp.labelling.rounds import UNCERTAINTIES, Campaign, Summary, Uncertain, rehearse
from torchdpp.numerics.checks import whole_number
from torchdpp.potentials.calculator import Calculator
from torchdpp.potentials.contract import Model
from torchdpp.potentials.names import ModelSource, load_recipe
from torchdpp.potentials.trained_frames import FEWEST_FRAMES, typical_frames
from torchdpp.selectors.dispatch import Method, as_selector
from torchdpp.storage.checkpoints import load_model
from torchdpp.storage.class_paths import ClassSpec, instantiate
from torchdpp.storage.identity import claim_folder, stored_settings
from torchdpp.structures.pool import Pool, geometry_digest, references_only
from torchdpp.structures.reading import PoolLike, open_pool
from torchdpp.training.trainers import TrainerOptions, quiet_trainer
from torchdpp.warning_classes import DataWarning

FORMAT_VERSION = 2
PRODUCTS = ("labelled.extxyz", "last.ckpt", "round-000")
ATOMS_PER_ROUND, STEPS = 170, 120
FIXED_CELLS, FIXED_CELL_LABELS = Sampling(600.0, 2.0, 400, 5, 0.05), 4
BASIS_SIZE = 400  # for each element
FIT = {
    "graded": True,
    "body_order": 5,
    "cutoff_scale": 1.15,
    "energy_weight": 50.0,
    "forces_weight": 1.0,
    "stress_weight": 50.0,
    "elastic": True,
}
log = logging.getLogger("torchdpp")


def learn(
    structures: PoolLike,
    calculator: ModelSource | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    template: str | os.PathLike[str] | None = None,
    format: str | None = None,
    kspacing: float | None = None,
    skip_unfinished: bool = False,
    model: LightningModule | ClassSpec | None = None,
    method: Method | None = None,
    descriptor: DescriptorSource | None = None,
    level: str = "sites",
    min_distance: float | None = None,
    rounds: int = 5,
    atoms_per_round: int | None = None,
    labels_per_round: int | None = None,
    max_atoms: int | None = None,
    temperature: float | None = None,
    timestep: float | None = None,
    steps: int | None = None,
    sample_every: int = 5,
    rattle: float | None = None,
    labelled: PoolLike | None = None,
    trainer: TrainerOptions | None = None,
    seed: int = 0,
) -> list[Summary]:
    """Train a potential from a few structures, on their variations and on its own dynamics.

    ``output`` gets each label as it is computed, ``labelled.extxyz`` and ``last.ckpt``. Called
    again with the same folder, it goes on where it was.

    Args:
        structures: Crystals or molecules, as for :func:`generate`.
        calculator: What gives the labels: an ASE calculator, its ``class_path`` and ``init_args``,
            or a model's name such as ``"emt"`` or ``"sevennet"``.
        output: A folder.
        template: In place of a calculator, a folder as for :func:`write_jobs`. The call then
            writes a round's jobs and returns. The next call gathers them and goes on.
        format: As for :func:`write_jobs`.
        kspacing: As for :func:`write_jobs`.
        skip_unfinished: Go on without the jobs that are not run, cut short or missing.
        model: An untrained ``Potential``, its ``class_path`` and ``init_args``, a config of
            ``fit``, or a pretrained model's name, which is then fine-tuned. The default is a
            graded ``LinearACE``, fitted to energies, forces and stress.
        method: Any of :func:`select`, conditioned on the training set where it can be.
            Or the most uncertain frames: by ``"grade"``, or for ``LinearACE`` by ``"variance"``
            or ``"committee"``. The default is ``"auto"``, or ``"dpp"`` in a folder begun with that.
        descriptor: What a selector sees, as for :class:`Curation`. The default is the features of
            the current model.
        level: As for :class:`Curation`.
        min_distance: As for :class:`Curation`.
        rounds: Of dynamics. Round zero comes before them, and chooses from ``generate``'s pool.
        atoms_per_round: How many atoms each round labels, and round zero 3.5 times as many. The
            default is 170, or two of the largest cells.
        labels_per_round: In its place, how many frames each round labels.
        max_atoms: As for :func:`generate`.
        temperature: In K: that of the hottest run. The default is twice a rough melting point.
        timestep: In fs. The default follows from the lightest atom.
        steps: Of each of a round's runs of dynamics. The default is 120.
        sample_every: Steps between candidates.
        rattle: Keep to the structures' own cells. Round zero labels copies with displacements of
            so many Å, and each later round runs from each structure at one temperature. The
            defaults are then 4 labels a round, 600 K, and 400 steps of 2 fs.
        labelled: Labelled frames to start from, in place of round zero's.
        trainer: Arguments of the ``Trainer`` of each refit, in place of a config's.
        seed: Fixes every random choice.

    Returns:
        A summary of each round. ``energy_rmse`` (eV/atom) and ``force_rmse`` (eV/Å) are the errors
        on its ``new_labels`` frames, of the potential that had not seen them. Those with
        ``fitted_`` in front are after the refit, and say nothing of other frames. If jobs are to be
        run, the last summary has their folder in ``jobs`` and their number in ``waiting``.
        Otherwise it has :func:`probe`'s ``verdict`` in words, and whether that is ``sound``.
    """
    if output is None:
        raise ValueError("learn needs an output folder (-o).")
    folder, starts = Path(output), open_pool(structures)
    given = [] if labelled is None else list(references_only(open_pool(labelled), "labelled"))
    whole_number("rounds", rounds)
    stored = stored_settings(folder, "learn") or {}
    explorer: Explorer | FixedCells
    if rattle is None and (not stored or "max_atoms" in stored):
        sampling = Sampling(temperature, timestep, STEPS if steps is None else steps, sample_every)
        explorer = Explorer(starts, sampling, max_atoms)
    else:
        # Releases 0.1 and 0.2 knew only this way, and their runs go on with their own settings.
        earlier = {} if "max_atoms" in stored else stored
        old = Sampling(*earlier["dynamics"]) if earlier else FIXED_CELLS
        sampling = Sampling(
            old.temperature if temperature is None else temperature,
            old.timestep if timestep is None else timestep,
            old.steps if steps is None else steps,
            sample_every,
            old.rattle if rattle is None else rattle,
        )
        explorer = FixedCells(starts, sampling)
        if labels_per_round is None and atoms_per_round is None:
            labels_per_round = earlier.get("labels_per_round", FIXED_CELL_LABELS)
    if isinstance(model, str):
        recipe = load_recipe(model)
        model, trainer = cast(ClassSpec, recipe.model), trainer or recipe.trainer or None
    untrained = _untrained(model, Pool([*starts, *given]), stored)
    opened = open_template(template, format, kspacing)
    campaign = Campaign(
        folder,
        starts,
        given,
        untrained,
        _labeller(calculator, opened, format, skip_unfinished, starts, folder),
        explorer,
        Curation(
            _default_method(stored) if method is None else method,
            descriptor=descriptor,
            level=level,
            min_distance=min_distance,
        ),
        labels_per_round,
        _atoms_per_round(atoms_per_round, labels_per_round, explorer),
        trainer or {},
        whole_number("seed", seed),
    )
    _check_method(campaign)
    settings = _settings(campaign, trainer)
    version = FORMAT_VERSION if isinstance(explorer, Explorer) else 1
    claim_folder(folder, "learn", version, settings, PRODUCTS)

    history = []
    for number in range(rounds + 1):
        history.append(campaign.run_round(number))
        if "waiting" in history[-1]:
            _log_waiting(history[-1])
            break
        _log_round(history[-1])
        _warn_of_failures(campaign.folder / f"round-{number:03}")
    else:
        history[-1] |= _verdict(campaign, temperature)
    return history


def _atoms_per_round(atoms: int | None, frames: int | None, explorer: Explorer | FixedCells) -> int:
    largest = explorer.family.max_atoms if isinstance(explorer, Explorer) else 1
    if frames is not None:
        whole_number("labels_per_round", frames, 1)
    if atoms is None:
        return max(ATOMS_PER_ROUND, 2 * largest)
    if frames is not None:
        raise ValueError("Give either atoms_per_round or labels_per_round.")
    return whole_number("atoms_per_round", atoms, largest)


def _default_method(stored: Mapping[str, object]) -> str:
    """Release 0.1 chose by the DPP unless told otherwise, and its runs must go on as they began."""
    return "dpp" if stored.get("method") == repr(as_selector("dpp")) else "auto"


def _labeller(
    calculator: ModelSource | None,
    template: Template | None,
    format: str | None,
    skip_unfinished: bool,
    starts: Pool,
    output: Path,
) -> Labeller | Queue:
    if (calculator is None) == (template is None):
        raise ValueError("Give either a calculator, or a template (--template) for jobs.")
    if template is None:
        if format is not None or skip_unfinished:
            raise ValueError("format and skip_unfinished are for jobs, and need a template.")
        return Labeller(calculator)
    template.check_destination(output)
    template.check(starts)
    return Queue(template, skip_unfinished)


def _untrained(
    model: LightningModule | ClassSpec | None, frames: Pool, stored: Mapping[str, object]
) -> LightningModule:
    """A run that has begun keeps its linear model, whatever the default has become."""
    if model is None:
        arguments = FIT | {"basis_size": BASIS_SIZE * len(frames.elements)}
        match stored.get("model"):
            case ["LinearACE", dict(earlier), _]:
                arguments = earlier
        model = {"class_path": "torchdpp_models.LinearACE", "init_args": arguments}
    made = instantiate(model) if isinstance(model, str | dict) else copy.deepcopy(model)
    if not (isinstance(made, LightningModule) and isinstance(made, Model)):
        raise ValueError("model must be a torchdpp_models.Potential.")
    made.adapt(frames)
    return made


def _check_method(campaign: Campaign) -> None:
    """Refuse now what would otherwise fail after the first labels have been paid for."""
    method = campaign.curation.method
    if method in ("variance", "committee") and not isinstance(campaign.untrained, Uncertain):
        raise ValueError(f"The method {method} needs LinearACE.")
    with quiet_trainer(campaign.trainer):
        pass
    rehearse(campaign.curation, campaign.starts, campaign.untrained)


def _settings(campaign: Campaign, trainer: TrainerOptions | None) -> dict[str, object]:
    """All that the stored rounds depend on. Choices that are left at their default are ``None``."""
    model, curation = campaign.untrained, campaign.curation
    assert isinstance(model, Model)
    method = curation.method
    settings: dict[str, object] = {
        "structures": geometry_digest(Pool([*campaign.starts, *campaign.labelled])),
        "calculator": campaign.labeller.identity,
        "model": [type(model).__name__, model.rebuild_arguments(), trainer],
        "method": method if method in UNCERTAINTIES else repr(as_selector(method)),
        "descriptor": descriptors_in_words(curation),
        "level": None if curation.level == "sites" else curation.level,
        "min_distance": curation.min_distance,
        "dynamics": astuple(campaign.explorer.sampling),
        "labels_per_round": campaign.labels_per_round,
        "seed": campaign.seed,
    }
    if isinstance(campaign.explorer, Explorer):
        settings["max_atoms"] = campaign.explorer.family.max_atoms
    if campaign.labels_per_round is None:
        settings["atoms_per_round"] = campaign.atoms_per_round
    return settings


def _verdict(campaign: Campaign, temperature: float | None) -> Summary:
    """That of ``probe`` on the last potential. A low error on its own frames would say little."""
    last = campaign.folder / "last.ckpt"
    calculator = Calculator(load_model(last, type(campaign.untrained)))
    verdict = judge(calculator, typical_frames(campaign.starts), temperature, campaign.seed)
    for line in verdict.lines():
        log.info(line)
    return {"sound": verdict.sound, "verdict": verdict.lines()}


def _log_round(summary: Summary) -> None:
    new = summary["new_labels"]
    notes = "".join(f"; a run was stopped because {cause}" for cause in summary.get("blow_ups", ()))
    log.info(
        f"Round {summary['round']}: {new} new labels, {summary['failed']} failed, "
        f"{summary['labels']} in all with {summary['atoms']:,} atoms{notes}."
    )
    if "force_rmse" in summary:
        log.info(
            f"  RMSE on those {new} frames, before the potential had seen them: "
            f"energy {1e3 * summary['energy_rmse']:.1f} meV/atom, "
            f"forces {1e3 * summary['force_rmse']:.1f} meV/Å"
            + (". They are too few to judge it by." if new < FEWEST_FRAMES else "")
        )


def _log_waiting(summary: Summary) -> None:
    log.info(
        f"Round {summary['round']} waits for {summary['waiting']} jobs in {summary['jobs']}. "
        "Run them, and then repeat this command. Once any is done, --skip-unfinished goes on "
        "without the others."
    )


def _warn_of_failures(folder: Path) -> None:
    failures = [slot.failure for slot in slots_in(folder) if not slot.label.exists()]
    if failures:
        warnings.warn(
            f"{len(failures)} calculations gave no label, such as {failures[0]}: "
            f"{failures[0].read_text().strip()[:200]}",
            DataWarning,
            stacklevel=3,
        )
