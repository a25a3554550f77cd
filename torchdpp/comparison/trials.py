"""The trials of a comparison: running them, storing them, and knowing when one still holds."""

import json
import logging
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdpp.comparison.frames import Forecast
from torchdpp.comparison.judges import Judge, JudgedFrames, errors, relative_errors
from torchdpp.curation.candidates import POWERS_OF_ATOMS
from torchdpp.curation.features import input_files
from torchdpp.curation.prepared import PreparedPool
from torchdpp.descriptors.ace import ACE
from torchdpp.numerics.rows import Rows
from torchdpp.selectors.dispatch import METHODS
from torchdpp.storage.identity import behaviour_digest, file_digest
from torchdpp.structures.pool import info_values
from torchdpp.structures.supervision import Values, labels_of

Trial = dict[str, Any]
WHOLE = ""  # the name under which the fit to all candidates is kept
log = logging.getLogger("torchdpp")


class Journal:
    """Finished trials, one JSON line each, so that an interrupted comparison loses at most one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.trials: dict[tuple[str, float, int], Trial] = {}
        for line in path.read_bytes().splitlines() if path.exists() else ():
            try:
                self._keep(json.loads(line))
            except (ValueError, KeyError, TypeError):
                continue  # a line that a kill cut short: that trial is run again

    def add(self, trial: Trial) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps(trial, separators=(",", ":")))
            file.flush()
            os.fsync(file.fileno())
        self._keep(trial)

    def _keep(self, trial: Trial) -> None:
        self.trials[trial["method"], trial["size"], trial["trial"]] = trial


class Job(NamedTuple):
    """``size`` is a number of frames, or a budget if the comparison has a cost."""

    method: str
    size: float
    trial: int


class Conditions(NamedTuple):
    """What all trials' errors depend on, beyond the settings of their folder.

    Attributes:
        digest: Of the split, of a model of the user's, and of labels that no fingerprint names.
        follow_from_settings: Whether a trial that was stored without this digest can be trusted.
    """

    digest: str
    follow_from_settings: bool


class Runner:
    """Runs the trials that the journal lacks.

    Args:
        journal: The trials so far.
        methods: Each prepares once, at its first missing trial.
        frames: The candidates, and the held-out sets.
        judge: Trains on a subset.
        basis: The ACE basis of the comparison.
        cost: ``[candidates]``, all ones if sizes are numbers of frames.
        seed: Of the first trial.
        conditions: A stored trial holds only under the same ones.
    """

    def __init__(
        self,
        journal: Journal,
        methods: dict[str, PreparedPool],
        frames: JudgedFrames,
        judge: Judge,
        basis: ACE,
        cost: np.ndarray,
        seed: int,
        conditions: Conditions,
    ) -> None:
        self.journal, self.methods, self.frames, self.judge = journal, methods, frames, judge
        self.basis, self.cost, self.seed, self.conditions = basis, cost, seed, conditions
        self.labels = [labels_of(part) for part in frames.held_out]
        self._groups = np.array(frames.held_out[-1].groups)
        self._digests = {name: _choice_digest(prepared) for name, prepared in methods.items()}
        self._setup_seconds: dict[str, float] = {}

    def describe_for(self, jobs: Sequence[Job]) -> None:
        """Compute the descriptors that the missing ones among these jobs will need."""
        missing = [job for job in jobs if self._stored(job) is None]
        if doubted := sum(job in self.journal.trials for job in missing):
            log.info(
                f"{doubted} stored trials are run again, since something that they depend on has "
                "changed or cannot be checked. Code of your own is recognised only by a version."
            )
        for name in dict.fromkeys(job.method for job in missing):
            self.methods[name].describe()

    def run(self, job: Job) -> Trial:
        prepared, stored = self.methods[job.method], self._stored(job)
        if stored is not None:
            return stored
        if job.trial and prepared.selector.deterministic and self.judge.deterministic:
            return self.run(job._replace(trial=0)) | job._asdict()
        if job.method not in self._setup_seconds:
            self._setup_seconds[job.method] = _timed_setup(prepared)
        seed, start = self.seed + job.trial, time.perf_counter()
        if prepared.curation.cost is None:
            indices = prepared.choose(int(job.size), seed, is_trial=True)
        else:
            indices = prepared.choose(seed=seed, budget=job.size, is_trial=True)
        record = job._asdict() | {
            "selector": repr(prepared.selector),
            "choice": self._digests[job.method],
            "seconds": time.perf_counter() - start,
            "setup_seconds": self._setup_seconds[job.method],
        }
        chosen = prepared.usable.searchsorted(indices.numpy())
        return self._judged(chosen, record, seed)

    def whole(self) -> Trial:
        """The fit to all candidates that are not excluded."""
        candidates = self.methods["random"].candidates
        chosen = candidates.indices.searchsorted(np.union1d(candidates.allowed, candidates.kept))
        job = Job(WHOLE, float(self.cost[chosen].sum()), 0)
        stored = self.journal.trials.get(job)
        if stored and self._has_same_conditions(stored) and stored["chosen"] == chosen.tolist():
            return stored
        return self._judged(chosen, job._asdict(), self.seed)

    def _stored(self, job: Job) -> Trial | None:
        stored = self.journal.trials.get(job)
        holds = stored and self._has_same_conditions(stored) and self._has_same_choice(stored)
        return stored if holds else None

    def _has_same_conditions(self, stored: Trial) -> bool:
        if "conditions" in stored:
            return stored["conditions"] == self.conditions.digest
        return self.conditions.follow_from_settings

    def _has_same_choice(self, stored: Trial) -> bool:
        """Whether the method, as it is now, would make the stored trial's choice."""
        if "choice" in stored:
            return stored["choice"] == self._digests[stored["method"]]
        # Format 1 has no digests. Its methods were at version 1, and saw only the basis's means.
        prepared = self.methods[stored["method"]]
        selector, curation = prepared.selector, prepared.curation
        is_unchanged = type(selector) in METHODS.values() and selector.version == 1
        conditions = (curation.weights, curation.exclude, curation.keep, curation.features)
        is_plain = not curation.min_per_group and all(value is None for value in conditions)
        if not (is_unchanged and is_plain and stored["selector"] == repr(selector)):
            return False
        if not selector.reads_features:
            return True
        fingerprint = prepared.candidates.descriptors(prepared.reduce).describer.fingerprint
        return prepared.reduce == "mean" and fingerprint == self.basis.fingerprint()

    def _judged(self, chosen: np.ndarray, record: Trial, seed: int) -> Trial:
        variants = self.judge(chosen, seed)
        measured: dict[str, float] = {}
        for suffix, predictions in variants.items():
            sets = zip(("", "test_"), predictions, self.labels, strict=False)
            for prefix, predicted, labels in sets:
                for metric, value in errors(predicted, labels).items():
                    measured[prefix + metric + suffix] = value
        record |= {
            "conditions": self.conditions.digest,
            "errors": measured,
            "relative": relative_errors(variants[""][-1], self.labels[-1], self._groups),
            "atoms": int(self.frames.candidates.atom_counts[chosen].sum()),
            "cost": float(self.cost[chosen].sum()),
            "chosen": chosen.tolist(),
        }
        self.journal.add(record)
        return record


def baseline_jobs(sizes: Sequence[float], trials: int, total: float, doublings: int) -> list[Job]:
    """Random sampling is followed past the last size, to see where it catches up."""
    further = [sizes[-1] * 2**step for step in range(1, doublings + 1)]
    all_sizes = [*sizes, *(size for size in further if size < total)]
    return [Job("random", size, trial) for trial in range(min(trials, 10)) for size in all_sizes]


def _timed_setup(prepared: PreparedPool) -> float:
    """The seconds that a method needs before its first draw, without the descriptors."""
    prepared.describe()
    start = time.perf_counter()
    prepared.prepare()
    return time.perf_counter() - start


def _choice_digest(prepared: PreparedPool) -> str:
    """Of the method, its settings and its features. Stored trials fix the order of the parts."""
    curation, selector, candidates = prepared.curation, prepared.selector, prepared.candidates
    parts: list[object] = [
        behaviour_digest((repr(selector), selector.version, selector)),
        curation.min_per_group,
        (curation.cost, curation.weights, curation.groups, curation.exclude),
    ]
    if curation.keep:
        parts.append({"kept": candidates.kept})
    if selector.reads_features:
        parts += [prepared.level, _features_seen(prepared)]
    if (teacher := candidates.teacher) is not None:
        # A forecast's labels are among the conditions. Nothing vouches for another calculator.
        known_by = teacher.name if isinstance(teacher, Forecast) else teacher.fingerprint()
        parts += [known_by or object(), curation.max_force, curation.max_energy]
    for key in (curation.cost, curation.weights):
        if isinstance(key, str) and key not in POWERS_OF_ATOMS:
            parts.append(info_values(candidates.frames, key))
    return behaviour_digest(parts)


def _features_seen(prepared: PreparedPool) -> object:
    if (outside := prepared.candidates.outside) is not None:
        return _contents(outside.rows), _contents(outside.given), outside.sites
    parts, describer, _ = prepared.candidates.descriptors(prepared.reduce)
    known_by = describer.fingerprint
    if known_by is None:
        known_by = parts, [file_digest(path) for path in input_files(prepared.curation)]
    if describer.reads_atoms:
        return known_by, describer.input_digest(prepared.candidates.frames)
    return known_by


def _contents(rows: Rows | None) -> list[str] | None:
    return None if rows is None else [behaviour_digest(block) for _, block in rows.blocks()]


@dataclass
class Results:
    """All that a finished comparison knows, from which its tables and its page are made.

    Attributes:
        trials: Those that were asked for.
        random: Random sampling's, also at sizes that were not asked for.
        whole: The fit to all candidates.
        details: The sizes at which the subsets are examined.
        exact: Inclusion probabilities of the candidates, by method and size.
        frames: The candidates and the held-out sets.
        labels: The candidates'.
        features: The candidates' mean descriptors.
        settings: As the folder has them.
        choice: What selection saw, in words.
    """

    trials: list[Trial]
    random: list[Trial]
    whole: Trial
    details: list[float]
    exact: dict[tuple[str, float], np.ndarray]
    frames: JudgedFrames
    labels: Values
    features: Rows
    settings: dict[str, Any]
    choice: str

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(trial["method"] for trial in self.trials))

    @property
    def is_forecast(self) -> bool:
        return self.settings["forecast"] is not None

    @property
    def unit(self) -> str:
        cost = self.settings["cost"]
        if cost is None:
            return "frames"
        return cost if cost.startswith("atoms") else f"units of {cost}"

    def at(self, size: float) -> dict[str, list[Trial]]:
        """Each method's trials of one size."""
        of_size = [trial for trial in self.trials if trial["size"] == size]
        return {m: [trial for trial in of_size if trial["method"] == m] for m in self.methods}
