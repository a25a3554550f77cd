"""``torchdpp.learn``: dynamics, selection, labelling and refitting, in rounds."""

import copy
import json
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.numerics.seeds import child_seed, generator
from torchdpp.selectors.dispatch import as_selector
from torchdpp.storage.checkpoints import load_model
from torchdpp.storage.class_paths import instantiate
from torchdpp.storage.run_folders import claim_folder
from torchdpp.storage.whole_files import write_text, written_whole
from torchdpp.structures.labels import Labels
from torchdpp.structures.pool import Pool, geometry_digest
from torchdpp.structures.reading import open_pool, read
from torchdpp.training.acquisition import UNCERTAINTIES, acquire
from torchdpp.training.datamodule import CurationDataModule
from torchdpp.training.dynamics import run_dynamics
from torchdpp.training.quiet import quiet_trainer

log = logging.getLogger("torchdpp")
DEFAULT_MODEL = {
    "class_path": "torchdpp_models.LinearACE",
    "init_args": {"basis_size": 200, "energy_weight": 100.0, "forces_weight": 1.0},
}


def learn(
    structures: Any,
    calculator: Any,
    output: str | os.PathLike[str],
    *,
    model: Any = None,
    method: Any = "dpp",
    rounds: int = 5,
    labels_per_round: int = 4,
    temperature: float = 600.0,
    timestep: float = 2.0,
    steps: int = 400,
    sample_every: int = 5,
    rattle: float = 0.05,
    labelled: Any = None,
    trainer: dict[str, Any] | None = None,
    seed: int = 0,
) -> list[dict[str, Any]]:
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
        rounds: Of dynamics. Round zero comes before them, and labels rattled starting structures.
        labels_per_round: Calculations in each round.
        temperature: In K.
        timestep: In fs.
        steps: Of dynamics from each structure in each round.
        sample_every: Steps between candidates.
        rattle: The standard deviation of round zero's displacements, in Å.
        labelled: Labelled frames to start from, in place of round zero's.
        trainer: Arguments of the ``Trainer`` of each refit.
        seed: Of everything random.

    Returns:
        A summary of each round.
    """
    starts, known = open_pool(structures), [] if labelled is None else list(open_pool(labelled))
    for name, count in (
        ("labels_per_round", labels_per_round),
        ("steps", steps),
        ("sample_every", sample_every),
    ):
        whole_number(name, count, 1)
    for name, value in (("temperature", temperature), ("timestep", timestep), ("rattle", rattle)):
        real_number(name, value)
    if len(starts) * (steps // sample_every) < labels_per_round:
        raise ValueError("steps / sample_every gives fewer candidates than labels_per_round.")
    named = isinstance(calculator, str | dict)
    make_calculator = (lambda: instantiate(calculator)) if named else (lambda: calculator)
    if not hasattr(make_calculator(), "get_potential_energy"):
        raise ValueError(f"calculator must be an ASE calculator, not {calculator!r}.")
    blank = (
        instantiate(model or DEFAULT_MODEL)
        if isinstance(model, str | dict | None)
        else copy.deepcopy(model)
    )
    if not hasattr(blank, "adapt"):
        raise ValueError("model must be a torchdpp_models.Potential.")
    blank.adapt(Pool([*starts, *known]))
    if method in ("variance", "committee") and not hasattr(blank, "design"):
        raise ValueError(f"The method {method} needs LinearACE.")
    settings = {
        "structures": geometry_digest(Pool([*starts, *known])),
        "calculator": calculator if named else type(calculator).__name__,
        "model": [type(blank).__name__, dict(blank.hparams), trainer],
        "method": method if method in UNCERTAINTIES else repr(as_selector(method)),
        "dynamics": [temperature, timestep, steps, sample_every, rattle],
        "labels_per_round": labels_per_round,
        "seed": whole_number("seed", seed),
    }
    folder, history = Path(output), []
    claim_folder(folder, "learn", settings, ("labelled.extxyz", "last.ckpt", "round-000"))

    def propose(number: int) -> tuple[list[Atoms], dict[str, Any]]:
        rng = generator(seed, 4, number)
        if number == 0:
            frames = (
                []
                if known
                else [
                    starts[at % len(starts)].copy()
                    for at in range(max(labels_per_round, len(starts)))
                ]
            )
            for atoms in frames:
                atoms.set_positions(atoms.positions + rng.normal(0, rattle, (len(atoms), 3)))
            return frames, {}
        current = load_model(folder / f"round-{number - 1:03}" / "model.ckpt", type(blank))
        driver = import_module("torchdpp_models").Calculator(current)
        runs = [
            run_dynamics(atoms, driver, temperature, timestep, steps, sample_every, rng)
            for atoms in starts
        ]
        # The last sound step of a run that blew up is where the potential is most wrong.
        frames = [run.frames.pop() for run in runs if run.failure][:labels_per_round]
        candidates = Pool([frame for run in runs for frame in run.frames])
        if count := min(labels_per_round - len(frames), len(candidates)):
            frames += list(
                candidates[
                    acquire(method, candidates, Pool(known), current, count, child_seed(rng))
                ]
            )
        return frames, {
            "stable_steps": [run.steps for run in runs],
            "blow_ups": [r.failure for r in runs if r.failure],
        }

    for number in range(whole_number("rounds", rounds) + 1):
        place = folder / f"round-{number:03}"
        if not place.exists():
            _store_proposal(place, *propose(number))
        new, failed = _label_all(place, make_calculator, first=not known)
        known += new
        if not (place / "model.ckpt").exists():
            with (
                quiet_trainer(trainer or {}) as fitter,
                written_whole(place / "model.ckpt") as scratch,
            ):
                data = CurationDataModule(known, seed=seed, val_fraction=0, batch_size=4)
                fitter.fit(copy.deepcopy(blank), datamodule=data)
                fitter.save_checkpoint(scratch, weights_only=True)
            Pool(known).write(folder / "labelled.extxyz")
        with written_whole(folder / "last.ckpt") as scratch:
            scratch.write_bytes((place / "model.ckpt").read_bytes())
        history.append(
            {"round": number, "labels": len(known), "failed": failed}
            | json.loads((place / "dynamics.json").read_text())
        )
        notes = "".join(
            f"; a run was stopped because {cause}" for cause in history[-1].get("blow_ups", ())
        )
        log.info(
            f"Round {number}: {len(new)} new labels, {failed} failed, {len(known)} in all{notes}."
        )
    Pool(known).write(folder / "labelled.extxyz")
    return history


def _store_proposal(place: Path, frames: list[Atoms], dynamics: dict[str, Any]) -> None:
    with written_whole(place) as scratch:
        scratch.mkdir()
        write_text(scratch / "dynamics.json", json.dumps(dynamics) + "\n")
        for at, atoms in enumerate(frames):
            atoms.info["config_type"] = place.name
            Pool([atoms]).write(scratch / f"structure-{at:04}.extxyz")


def _label_all(
    place: Path, make_calculator: Callable[[], Any], first: bool
) -> tuple[list[Atoms], int]:
    """The round's labelled frames, computing those that are not on disk, and how many failed."""
    frames, failures = [], []
    for source in sorted(place.glob("structure-*.extxyz")):
        target = source.with_name(source.name.replace("structure", "label"))
        failure = target.with_suffix(".failed")
        if not (target.exists() or failure.exists()):
            atoms = read(source)[0]
            try:
                atoms.calc = Labels(atoms, _calculate(atoms.copy(), make_calculator()))
            except Exception as error:  # a calculator can fail in any way, and the run goes on
                write_text(failure, f"{type(error).__name__}: {error}\n")
            else:
                Pool([atoms]).write(target)
        if target.exists():
            frames.append(read(target)[0])
        else:
            failures.append(failure)
    if first and not frames:
        raise ValueError(
            f"Every first calculation failed, as in {failures[0]}: "
            f"{failures[0].read_text().strip()[:200]}. Delete the .failed files to try again."
        )
    return frames, len(failures)


def _calculate(atoms: Atoms, calculator: Any) -> dict[str, Any]:
    atoms.calc = calculator
    results = {"forces": atoms.get_forces(apply_constraint=False)}
    # With smearing, the forces are the gradient of the free energy.
    offered = getattr(calculator, "results", {})
    results["energy"] = float(
        offered["free_energy"] if "free_energy" in offered else atoms.get_potential_energy()
    )
    if atoms.pbc.all() and "stress" in getattr(calculator, "implemented_properties", ()):
        with suppress(NotImplementedError):  # some codes offer it in some modes only
            results["stress"] = atoms.get_stress(apply_constraint=False)
    if not all(np.isfinite(value).all() for value in results.values()):
        raise ValueError("the calculator returned NaN or infinity")
    return results
