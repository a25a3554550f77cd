"""``torchdpp.gather``: the labels of the jobs that are done, and what became of the others."""

import os
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from ase import Atoms

from torchdpp.labelling.jobs.finding import FoundJob, JobFinder
from torchdpp.labelling.jobs.manifest import Manifest
from torchdpp.labelling.jobs.verdicts import FOLDER_KEY, RETRY_KEY, Job, differences, judge
from torchdpp.storage.whole_files import written_together
from torchdpp.structures.discovery import Paths, files_in
from torchdpp.structures.formats.dft import Status
from torchdpp.structures.formats.text import plain_name
from torchdpp.structures.labels import label_of
from torchdpp.structures.matching import find_copies, first_copies
from torchdpp.structures.overwriting import (
    check_no_label_is_lost,
    frames_in,
    frames_with_other_labels,
    labelled_frames_in,
)
from torchdpp.structures.pool import Pool
from torchdpp.structures.writing import Target, check_target, is_folder
from torchdpp.warning_classes import DataWarning
from torchdpp.words import some_of

FORMATS_WITH_KEYS = ("extxyz", "traj", "db", "json")
SAME_ENERGY = 1e-4  # eV/atom, within which two runs of one structure give one label


@dataclass(frozen=True)
class Gathered:
    """What :func:`gather` found.

    Attributes:
        jobs: Each with its ``folder``, its ``status``, and the ``reason`` if it gave no label.
        frames: The labelled frames, in the order of the jobs.
        retry: The structures of the other jobs, unless another job has labelled them.
    """

    jobs: list[Job]
    frames: Pool
    retry: Pool

    @property
    def counts(self) -> dict[str, int]:
        """The number of jobs of each status."""
        found = Counter(job.status for job in self.jobs)
        return {status.value: found[status] for status in Status}

    def summary(self) -> list[str]:
        """Lines that count the jobs of each status, and name those that need a look."""
        lines = [f"Jobs: {len(self.jobs):,}"]
        for status, count in self.counts.items():
            if count or status == Status.DONE:
                lines.append(f"{status}: {count:,}")
            if status != Status.DONE:
                alike = [job for job in self.jobs if job.status == status]
                lines += [f"  {job.folder} ({job.reason})" for job in alike]
        if differing := [job for job in self.jobs if job.differences]:
            lines.append(f"done, but with other settings: {len(differing):,}")
            lines += [f"  {job.folder} ({'; '.join(job.differences)})" for job in differing]
        return lines


@dataclass(frozen=True, eq=False)
class Attempt:
    """A folder or an output that was found, and what became of it."""

    found: FoundJob
    verdict: Job

    @property
    def structure(self) -> Atoms | None:
        """The one that it began with, if that is known."""
        return self.verdict.labelled[0] if self.verdict.labelled else self.verdict.structure


def gather(jobs: Paths, output: Target | None = None, *, retry: Target | None = None) -> Gathered:
    """Collect the finished, converged results of VASP, pw.x and CP2K.

    Nothing in the jobs' folders is changed, so it can be called again while a queue drains.

    Args:
        jobs: A folder of jobs, one job's folder, a glob, or a list of them.
        output: A file for the labelled frames. It is not written if there are none, and an
            earlier one is replaced only if none of its labels would be lost.
        retry: A file for the structures that still lack a label. An earlier call's is brought up
            to date, or removed if there are none.

    Returns:
        The labelled ``frames``, the structures to ``retry``, each of the ``jobs`` with its
        ``folder``, ``status`` and ``reason``, their ``counts`` by status, and a ``summary()`` in
        words.
    """
    finder = JobFinder()
    found = finder.find(jobs)
    manifests = list(finder.manifests.values())
    _check_targets(output, retry, found, manifests)
    counted, unlabelled = _each_job_once([Attempt(job, judge(job)) for job in found])
    verdicts = _with_differences(counted)
    frames = Pool([atoms for job in verdicts for atoms in job.labelled])
    gathered = Gathered(verdicts, frames, Pool([job.structure for job in unlabelled]))
    _warn_of_gaps(verdicts, retry is not None)
    if output is not None and len(frames):
        _check_earlier_labels(output, frames)
    files = {output: frames, retry: Pool(map(_marked_for_retry, unlabelled))}
    paths = [path for path, pool in files.items() if path is not None and len(pool)]
    with written_together(paths) as scratches:
        for path, scratch in zip(paths, scratches, strict=True):
            # MACE misreads ASE's keys on fixed and on isolated atoms, so labels get its own too.
            for_trainers = path is output and check_target(scratch, [], None) == "extxyz"
            files[path].write(scratch, "mace" if for_trainers else None)
    if retry is not None and not unlabelled:
        Path(retry).unlink(missing_ok=True)  # An earlier call's list would be run again.
    return gathered


def _check_targets(
    output: Target | None, retry: Target | None, found: list[FoundJob], manifests: list[Manifest]
) -> None:
    inputs = [path for job in found for path in (*job.outputs, *files_in(job.place))]
    sources = [path for manifest in manifests for path in manifest.sources]
    sources += [path for folder in sources for path in files_in(folder)]
    if output is not None:
        _check_target(output, inputs + sources)
    if retry is None:
        return
    if output is not None and os.path.realpath(output) == os.path.realpath(retry):
        raise ValueError("Two outputs have the same path.")
    # Jobs are often made from an earlier call's list, which may then be brought up to date.
    sent = Pool([job.sent for job in found if job.sent is not None])
    is_ours = _is_retry_list(retry, sent, any(manifest.is_early for manifest in manifests))
    _check_target(retry, inputs if is_ours else inputs + sources)
    if not is_ours and os.path.exists(retry) and os.path.getsize(retry):
        raise ValueError(
            f"{retry} exists, and is not a list of retries that gather wrote. Choose another name."
        )
    check_no_label_is_lost(retry, sent)


def _check_target(path: Target, inputs: list[Path]) -> None:
    if is_folder(path) or check_target(path, inputs, None) not in FORMATS_WITH_KEYS:
        raise ValueError(
            f"{path} could not hold the frames with their keys and labels. "
            f"Name a file like {plain_name(Path(path)).stem}.extxyz."
        )


def _is_retry_list(path: Target, sent: Pool, may_be_unmarked: bool) -> bool:
    """Release 0.2 did not mark its lists, so one of those is known by holding only jobs' frames."""
    frames = frames_in(path) if os.path.isfile(path) else None
    if frames is None or frames.skipped:
        return False
    if all(RETRY_KEY in atoms.info for atoms in frames):
        return True
    return may_be_unmarked and len(find_copies(frames, sent)) == len(frames)


def _check_earlier_labels(output: Target, frames: Pool) -> None:
    """A job that was run again in its folder replaces its own label. No other may be lost."""
    changed = frames_with_other_labels(labelled_frames_in(output), frames)
    if not changed:
        return
    renewed = [
        changed[old]
        for old, (new, _) in find_copies(Pool(changed), frames).items()
        if _is_same_path(changed[old].info.get(FOLDER_KEY), frames[new].info[FOLDER_KEY])
    ]
    advice = "To keep them in one file, gather their jobs together with these."
    check_no_label_is_lost(output, [*frames, *renewed], advice)
    folders = list(dict.fromkeys(atoms.info[FOLDER_KEY] for atoms in renewed))
    warnings.warn(
        f"These jobs have run again, and their new labels replace those in {output}: "
        f"{some_of(folders)}.",
        DataWarning,
        stacklevel=3,
    )


def _is_same_path(first: object, second: str) -> bool:
    return first is not None and os.path.realpath(str(first)) == os.path.realpath(second)


def _with_differences(attempts: list[Attempt]) -> list[Job]:
    done = [attempt for attempt in attempts if attempt.verdict.status is Status.DONE]
    runs = [(attempt.verdict.settings, attempt.found.settings_sent) for attempt in done]
    clauses = dict(zip(done, differences(runs), strict=True))
    return [replace(attempt.verdict, differences=clauses.get(attempt, [])) for attempt in attempts]


def _marked_for_retry(job: Job) -> Atoms:
    """The mark is how a later call knows that the file is its own."""
    (atoms,) = Pool([job.structure])
    atoms.info[RETRY_KEY] = str(job.folder)
    return atoms


def _warn_of_gaps(jobs: list[Job], wants_retry: bool) -> None:
    messages = [note for job in jobs for note in job.notes]
    messages = messages[:5] + ([f"And {len(messages) - 5:,} more notes."] if messages[5:] else [])
    without_forces = [
        job.folder for job in jobs if any(label_of(a, "forces") is None for a in job.labelled)
    ]
    if without_forces:
        messages.append(f"These jobs printed an energy but no forces: {some_of(without_forces)}.")
    if differing := [job for job in jobs if job.differences]:
        messages.append(
            f"{differing[0].folder} was run with {differing[0].differences[0]}. Labels with other "
            f"settings do not fit together, so check {some_of([job.folder for job in differing])}."
        )
    unknown = [job.folder for job in jobs if not job.labelled and job.structure is None]
    if unknown and wants_retry:
        messages.append(f"These jobs have no structure to try again: {some_of(unknown)}.")
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=3)


def _each_job_once(attempts: list[Attempt]) -> tuple[list[Attempt], list[Job]]:
    """The attempts that repeat no other, and the jobs whose structures still lack a label.

    Backups, schedulers' logs and second runs could all make one calculation count twice.
    """
    real: set[Attempt] = set()
    to_retry: set[Attempt] = set()
    for group in _by_structure(attempts):
        distinct = _without_repeats(group)
        real.update(distinct)
        _warn_of_two_labels(distinct)
        if distinct and not any(attempt.verdict.labelled for attempt in distinct):
            first = distinct[0]
            to_retry.update(a for a in distinct if a is first or _are_of_one_batch(a, first))
    if repeats := [attempt.found.place for attempt in attempts if attempt not in real]:
        warnings.warn(
            f"These are backups, logs or repeats of other jobs, and are not counted: "
            f"{some_of(repeats)}.",
            DataWarning,
            stacklevel=3,
        )
    return (
        [attempt for attempt in attempts if attempt in real],
        [a.verdict for a in attempts if a in to_retry and a.structure is not None],
    )


def _by_structure(attempts: list[Attempt]) -> list[list[Attempt]]:
    known = [attempt for attempt in attempts if attempt.structure is not None]
    firsts = first_copies(Pool(attempt.structure for attempt in known)).tolist()
    groups = defaultdict(list)
    for first, attempt in zip(firsts, known, strict=True):
        groups[first].append(attempt)
    return [*groups.values(), *([attempt] for attempt in attempts if attempt.structure is None)]


def _without_repeats(group: list[Attempt]) -> list[Attempt]:
    # A job array may print only to its logs, which then stand in for the jobs' own outputs.
    if not any(a.found.batch is not None and not a.found.outputs for a in group):
        group = [attempt for attempt in group if not attempt.found.is_log_of_batch]
    distinct: list[Attempt] = []
    for attempt in sorted(group, key=lambda a: (a.found.spare_marks, a.found.sent is None)):
        if not any(_repeats(attempt, other) for other in distinct):
            distinct.append(attempt)
    return distinct


def _repeats(attempt: Attempt, other: Attempt) -> bool:
    if _are_of_one_batch(attempt, other):
        return False
    is_spare = attempt.found.spare_marks > other.found.spare_marks
    if is_spare and (other.found.outputs or attempt.found.place.is_dir()):
        return True
    ours, theirs = attempt.verdict.labelled, other.verdict.labelled
    return 0 < len(ours) <= len(theirs) and all(
        abs(label_of(first, "energy") - label_of(second, "energy")) <= SAME_ENERGY * len(first)
        for first, second in zip(ours, theirs, strict=False)
    )


def _are_of_one_batch(first: Attempt, second: Attempt) -> bool:
    """A pool may hold one structure twice, and then both frames were meant to be labelled."""
    ours, theirs = first.found, second.found
    # Each job of a manifest has a frame of its own, which all its outputs share.
    return ours.batch is not None and ours.batch == theirs.batch and ours.sent is not theirs.sent


def _warn_of_two_labels(group: list[Attempt]) -> None:
    ours = [a.found for a in group if a.verdict.labelled and a.found.batch is not None]
    if len({job.batch for job in ours}) > 1:
        warnings.warn(
            "These jobs give one frame different energies, and all are kept: "
            f"{some_of([job.place for job in ours])}.",
            DataWarning,
            stacklevel=4,
        )
