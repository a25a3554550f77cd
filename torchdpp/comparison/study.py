"""The steps of a comparison, which ``torchdpp.compare`` takes in turn."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdpp.comparison.frames import StudyFrames
from torchdpp.comparison.judges import (
    NETWORK_VERSION,
    Judge,
    JudgedFrames,
    LinearJudge,
    NetworkJudge,
)
from torchdpp.comparison.trials import Conditions, Job, Journal, Results, Runner, baseline_jobs
from torchdpp.curation.features import default_basis, uses_default_basis
from torchdpp.curation.prepared import PreparedPool
from torchdpp.curation.selection import descriptors_in_words
from torchdpp.curation.settings import Curation
from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.descriptors.describers import as_describer
from torchdpp.potentials.names import Recipe, model_file, tuned_model
from torchdpp.potentials.trained_frames import TrainedFrames
from torchdpp.selectors.base import Selector
from torchdpp.selectors.determinantal import DPP
from torchdpp.storage.class_paths import import_class
from torchdpp.storage.identity import behaviour_digest, claim_folder, file_digest, known_digest
from torchdpp.structures.discovery import find_files
from torchdpp.structures.pool import content_digest, geometry_digest
from torchdpp.structures.supervision import labels_of
from torchdpp.warning_classes import DataWarning
from torchdpp.words import counted

FORMAT_VERSION = 2
PRODUCTS = ("results.csv", "summary.csv", "groups.csv", "report.html", "figures", "trials.jsonl")
USUAL_BATCH_SIZE = 4
LENGTHS = {"max_epochs", "max_steps"}
log = logging.getLogger("torchdpp")


@dataclass(frozen=True)
class Judging:
    """What is trained on each subset. ``torchdpp.compare`` explains the fields.

    Attributes:
        kind: ``"network"``, ``"linear"``, ``"tuned"`` for a pretrained model, or ``"model"``.
        forces: Whether they are fitted, and rank the methods.
    """

    kind: str
    forces: bool
    ridges: Sequence[float | None]
    recipe: Recipe | None
    trainer: dict[str, object] | None
    batch_size: int | None

    @classmethod
    def of(
        cls,
        is_network: bool,
        train_on: str | None,
        ridges: Sequence[float | None],
        recipe: Recipe | None,
        trainer: dict[str, object] | None,
        batch_size: int | None,
    ) -> "Judging":
        """The arguments take the place of what the model's config says."""
        kind, data = "network" if is_network else "linear", {}
        if recipe is not None:
            kind, data = "tuned" if tuned_model(recipe.model) else "model", recipe.data
            own = recipe.trainer
            if LENGTHS & set(trainer or ()):
                own = {key: value for key, value in own.items() if key not in LENGTHS}
            trainer = own | (trainer or {}) if own else trainer
        train_on = train_on or (data.get("curation") or data).get("train_on")
        if batch_size is None and not data.get("batch_atoms"):
            batch_size = data.get("batch_size") or USUAL_BATCH_SIZE
        forces = is_network or train_on == "forces" or (kind == "tuned" and train_on is None)
        return cls(kind, forces, ridges, recipe, trainer, batch_size)

    @property
    def batch_atoms(self) -> int | None:
        return None if self.batch_size or not self.recipe else self.recipe.data["batch_atoms"]

    def settings(self) -> dict[str, object]:
        """As a comparison's folder keeps them."""
        settings = {
            "ridges": self.ridges,
            "forces": self.forces,
            "model": self.recipe and self.recipe.model,
            "trainer": self.trainer,
            "batch_size": self.batch_size,
        }
        return settings | ({"batch_atoms": self.batch_atoms} if self.batch_atoms else {})

    def model_digest(self) -> str | None:
        """``None`` for a model of the user's that has no version."""
        model = self.recipe and self.recipe.model
        spec: Mapping[str, Any] = model if isinstance(model, Mapping) else {"class_path": model}
        path, arguments = spec.get("class_path"), spec.get("init_args") or {}
        kind = import_class(path) if isinstance(path, str) else None
        parts: list[object] = [kind, model, self.trainer]
        if self.kind == "tuned":
            replay = arguments.get("replay")
            files = [model_file(tuned_model(model)), *(find_files(replay) if replay else ())]
            parts.append([file_digest(file) for file in files if file is not None])
        return known_digest(parts)

    def neural_judge(self, frames: JudgedFrames) -> Judge | None:
        """``None`` if the judge is the linear fit."""
        if self.recipe is None:
            return NetworkJudge(frames) if self.kind == "network" else None
        from torchdpp.comparison.lightning_judge import LightningJudge  # Lightning is slow to load.

        trained = TrainedFrames.of_model(tuned_model(self.recipe.model))
        if trained and (seen := sum(int(trained.among(part).sum()) for part in frames.held_out)):
            message = f"The model was tuned on {counted(seen, 'held-out frame')} already"
            warnings.warn(f"{message}, so its errors are too low.", DataWarning, stacklevel=2)
        trainer = self.trainer or {}
        return LightningJudge(self.recipe.model, trainer, self.batch_size, frames, self.batch_atoms)


class Study:
    """Making one does no long work, so that every argument is checked before that begins.

    Attributes:
        basis: The ACE basis of the linear fit and of the report's map.
        methods: One prepared pool for each method, and one for random sampling.
        cost: ``[candidates]``, all ones if sizes are numbers of frames.
    """

    def __init__(
        self,
        frames: StudyFrames,
        selectors: dict[str, Selector],
        curation: Curation,
        judging: Judging,
        store: FeatureStore,
        stored: dict[str, Any] | None,
    ) -> None:
        if curation.target is not None:
            raise ValueError(
                "compare measures errors on the pool's own frames, so its curation takes no "
                "target. Its own argument target is an error to reach."
            )
        self.frames, self.names, self.judging = frames, list(selectors), judging
        if isinstance(curation.descriptor, ACE):
            self.basis = curation.descriptor
        else:
            use = "force fit" if judging.forces and judging.kind in ("linear", "model") else "mean"
            self.basis = default_basis(
                frames.pool, use, curation, [frames.given] if frames.given else []
            )
            if stored and curation.degree is None and "degree" in stored.get("descriptor", ()):
                self.basis = _stored_basis(self.basis, stored["descriptor"])
            if not uses_default_basis(curation):  # These three were then meant for the fit alone.
                curation = replace(curation, cutoff=None, body_order=None, degree=None)
        self.curation, self.store = curation, store
        at_random = replace(curation, method="random")
        random = PreparedPool(frames.pool, at_random, among=frames.among, store=store, strict=False)
        self.candidates = random.candidates
        self.methods = {"random": random}
        self.methods |= {name: random.with_method(method) for name, method in selectors.items()}
        self._tell_of_limits()
        self.judged = JudgedFrames(self.candidates.frames, frames.given, frames.held_out)
        cost = self.candidates.cost
        self.cost = np.ones(len(self.judged.candidates)) if cost is None else cost

    @property
    def open_cost(self) -> np.ndarray:
        """Of the candidates that a size can be spent on. Kept ones come on top of a count."""
        is_open = np.isin(self.candidates.indices, self.candidates.allowed)
        if self.curation.cost is not None:
            is_open |= np.isin(self.candidates.indices, self.candidates.kept)
        return self.cost[is_open]

    def run(self, folder: Path, sizes: list[float], details: list[float], trials: int) -> Results:
        """Run the trials that the folder lacks. ``details`` are the sizes to examine."""
        judge = self.judging.neural_judge(self.judged)
        settings = self._settings()
        claim_folder(folder, "compare", FORMAT_VERSION, settings, PRODUCTS)
        judge = judge or LinearJudge(
            self.basis, self.judged, self.store, self.judging.ridges, self.judging.forces
        )
        journal = Journal(folder / "trials.jsonl")
        seed, conditions = self.frames.seed, self._conditions()
        runner = Runner(
            journal, self.methods, self.judged, judge, self.basis, self.cost, seed, conditions
        )
        asked = [Job(m, size, t) for t in range(trials) for m in self.names for size in sizes]
        doublings = 5 if judge.deterministic else int(self.judging.kind in ("network", "tuned"))
        baseline = baseline_jobs(sizes, trials, float(self.open_cost.sum()), doublings)
        jobs = list(dict.fromkeys(asked + baseline))
        runner.describe_for(jobs)
        done = {}
        with self.store.meter("Trials", len(jobs) + 1) as advance:
            for job in jobs:
                done[job] = runner.run(job)
                advance(1)
            whole = runner.whole()
            advance(1)

        asked.sort(key=lambda job: (self.names.index(job.method), job.size, job.trial))
        candidates = self.judged.candidates
        return Results(
            trials=[done[job] for job in asked],
            random=[trial for job, trial in done.items() if job.method == "random"],
            whole=whole,
            details=details,
            exact=self._exact_probabilities(details),
            frames=self.judged,
            labels=labels_of(candidates),
            features=self.store.rows(as_describer(self.basis, candidates), [candidates], "mean")[0],
            settings=settings,
            choice=self._choice_in_words(),
        )

    def _tell_of_limits(self) -> None:
        for problem in self.candidates.left_out:
            log.info(f"Left out {problem}.")
        if len(self.candidates.allowed) == 0:
            raise ValueError("min_distance, exclude and keep leave no frame to choose from.")
        wanted: dict[str, object] = {"given": self.frames.given, "weights": self.curation.weights}
        if self.curation.given_features is not None:
            wanted["given"] = self.curation.given_features
        for argument in (name for name, value in wanted.items() if value is not None):
            unable = [m for m in self.names if argument not in self.methods[m].selector.uses]
            if argument == "weights" and unable == self.names:
                raise ValueError("None of the methods can use weights. dpp can.")
            if unable:
                log.info(f"These methods draw without {argument}: {', '.join(unable)}.")

    def _settings(self) -> dict[str, object]:
        """What every trial in a folder must share. Each trial records its own choice."""
        frames, cost = self.frames, self.curation.cost
        # A teacher's labels differ in their last digits from one machine to another.
        digest = content_digest if frames.forecast is None else geometry_digest
        return {
            "forecast": None if frames.forecast is None else frames.forecast.identity,
            "frames": [digest(p) for p in (frames.pool, frames.test) if p is not None],
            "given": None if frames.given is None else digest(frames.given),
            "min_distance": self.curation.min_distance,
            "labels": frames.labels_used,
            "descriptor": self.basis.settings(),
            "model": self.judging.settings(),
            "network": NETWORK_VERSION if self.judging.kind == "network" else None,
            "seed": frames.seed,
            "val_fraction": frames.val_fraction,
            "cost": cost if isinstance(cost, str | None) else "cost",
        }

    def _conditions(self) -> Conditions:
        frames, model, labels = self.frames, self.judging.model_digest(), None
        if frames.forecast is not None and not frames.forecast.has_fingerprint:
            labels = [content_digest(part) for part in self.judged.training + frames.held_out]
        cost = None if isinstance(self.curation.cost, str | None) else self.cost
        split = (self.candidates.indices, frames.validation.frame_numbers)
        digest = behaviour_digest((split, model or object(), labels, cost))
        return Conditions(digest, model is not None and labels is None and not frames.copies)

    def _exact_probabilities(self, sizes: list[float]) -> dict[tuple[str, float], np.ndarray]:
        exact = {}
        for name in self.names:
            if isinstance(self.methods[name].selector, DPP) and self.curation.cost is None:
                for size in sizes:
                    chances = self.methods[name].inclusion_probabilities(int(size))
                    if chances is not None:
                        exact[name, size] = chances[self.candidates.indices]
        return exact

    def _choice_in_words(self) -> str:
        curation = self.curation
        seen = "ACE" if curation.features is None else "the given features"
        if descriptors := descriptors_in_words(curation):
            seen = ", ".join(map(str, descriptors))
        elif curation.features_key:
            seen = f"the arrays {curation.features_key}"
        levels = [
            f"{self.methods[name].level} for {name}" for name in self.names if name != "random"
        ]
        return f"{seen}, at the level of {', '.join(levels)}" if levels else "nothing"


def _stored_basis(default: ACE, stored: dict[str, Any]) -> ACE:
    """A run that began on a full basis goes on with it, where the default is now a graded one."""
    same = all(
        stored[key] == default.settings()[key] for key in ("elements", "cutoff", "body_order")
    )
    return ACE(**stored) if same and default.graded_size is not None else default
