"""From the folders that a user names to jobs, with the frames that were sent to them."""

import glob
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from ase import Atoms

from torchdpp.curation.selection import record_path
from torchdpp.labelling.jobs.manifest import (
    MANIFEST_NAME,
    Manifest,
    manifest_from_record,
    read_manifest,
)
from torchdpp.structures.discovery import Paths, entries_in, files_in
from torchdpp.structures.formats.cp2k.input import structure_in_input
from torchdpp.structures.formats.cp2k.output import CP2K_LOG
from torchdpp.structures.formats.dft import OutputKind, RunReport, RunSettings, Status
from torchdpp.structures.formats.espresso.output import ESPRESSO_OUTPUT
from torchdpp.structures.formats.source import natural_order
from torchdpp.structures.formats.text import head_or_nothing, plain_name
from torchdpp.structures.formats.vasp.outcar import OUTCAR
from torchdpp.structures.formats.vasp.vasprun import VASPRUN
from torchdpp.structures.reading import read
from torchdpp.warning_classes import DataWarning
from torchdpp.words import some_of

OUR_NAME = re.compile(r"\d+-frame-\d+")
BACKUP_NAME = re.compile(
    r"(?i)(^|[._\- (])(bak|bkp|backups?|old|orig|prev|previous|copy|saved)\d*($|[._\- )])|~$"
)
# Those of Slurm, of PBS and Grid Engine, and of LSF.
SCHEDULER_LOG = re.compile(r"slurm[-_.].*|.*\.[oe]\d+([.-]\d+)?|lsf\..*|nohup\.out")
# The user's own script writes this for any other code, and only once that has converged.
RESULT = OutputKind(
    "another code",
    None,
    lambda name, _: name in ("result.extxyz", "result.xyz", "result.traj"),
    lambda _: RunReport(Status.DONE),
)
KINDS = (OUTCAR, VASPRUN, RESULT, ESPRESSO_OUTPUT, CP2K_LOG)
# By the name of each input's format. VASP's inputs are known by the names of their files.
INPUT_MARKS = {"espresso-in": r"(?im)^[ \t]*&system\b", "cp2k": r"(?im)^[ \t]*&FORCE_EVAL\b"}


@dataclass
class FoundJob:
    """A folder or an output that may be a job.

    Attributes:
        place: The job's folder, or its output where a folder holds several jobs.
        sent: The frame that was sent, if torchdpp wrote the job.
        outputs: Of every attempt that has left one.
        settings: Those of the input that was sent, if they are known.
        batch: The folder whose manifest lists the job, if one does.
        spare_marks: How many names on the way to it are like those of a backup or of a scheduler's
            log. Of two jobs for one structure, the one with fewer is the real one.
        is_log_of_batch: Whether it is a scheduler's log that lies beside the jobs of a manifest.
    """

    place: Path
    sent: Atoms | None = None
    outputs: dict[Path, OutputKind] = field(default_factory=dict)
    settings: RunSettings | None = None
    batch: Path | None = None
    spare_marks: int = 0
    is_log_of_batch: bool = False

    @property
    def settings_sent(self) -> RunSettings | None:
        """``None`` only for a job that torchdpp did not write."""
        return self.settings or (None if self.sent is None else RunSettings())


class JobFinder:
    """``manifests`` has those of the jobs found so far, by their folder."""

    def __init__(self) -> None:
        self.manifests: dict[Path, Manifest] = {}
        self._unlisted: list[Path] = []

    def find(self, paths: Paths) -> list[FoundJob]:
        names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
        if not names or not all(isinstance(n, str | os.PathLike) and str(n) for n in names):
            raise ValueError("jobs must be a folder, a glob or a list of them.")
        jobs: dict[Path, FoundJob] = {}
        for name in map(os.path.expanduser, names):
            matches = [name] if os.path.exists(name) else glob.glob(name)
            if not matches:
                raise ValueError(f"{name}: no such folder.")
            for match in sorted(map(Path, matches), key=natural_order):
                for job in self._jobs_at(match):
                    self._mark_spare(job, match)
                    jobs.setdefault(job.place.resolve(), job)
        if not jobs:
            raise ValueError(
                f"{some_of(list(map(str, names)))}: no jobs were found. A job is a folder with an "
                "input or an output of VASP, pw.x or CP2K."
            )
        if self._unlisted:
            warnings.warn(
                f"No {MANIFEST_NAME} beside them lists these jobs, so their frames' keys and atom "
                f"order may be lost: {some_of(self._unlisted)}. Copy the whole folder of jobs.",
                DataWarning,
                stacklevel=3,
            )
        return list(jobs.values())

    def _mark_spare(self, job: FoundJob, named: Path) -> None:
        names = job.place.relative_to(named.parent).parts
        marks = sum(bool(BACKUP_NAME.search(n) or SCHEDULER_LOG.fullmatch(n)) for n in names)
        # A name like 3-frame-7-first, beside the job 3-frame-7.
        listed = self._listed_in(Path(os.path.abspath(job.place)).parent)
        ours = OUR_NAME.search(job.place.name)
        job.spare_marks = marks + (job.batch is None and ours is not None and ours[0] in listed)
        job.is_log_of_batch = bool(listed and SCHEDULER_LOG.fullmatch(job.place.name))

    def _jobs_at(self, path: Path) -> Iterator[FoundJob]:
        absolute = Path(os.path.abspath(path))
        listed = self._listed_in(absolute.parent)
        if path.is_file():
            if (kind := kind_of_output(path)) is not None:
                is_listed = absolute.parent.name in self._listed_in(absolute.parent.parent)
                job = next(self._jobs_at(path.parent)) if is_listed else FoundJob(path)
                yield replace(job, place=path, outputs={path: kind})
        elif absolute.name in listed:
            sent = listed[absolute.name] or input_structure(path)
            settings = self.manifests[absolute.parent].settings.get(absolute.name)
            yield FoundJob(path, sent, _outputs_in(path), settings, absolute.parent)
        elif OUR_NAME.fullmatch(absolute.name):
            self._unlisted.append(path)
            yield FoundJob(path, input_structure(path), _outputs_in(path))
        else:
            yield from self._jobs_within(path)

    def _jobs_within(self, folder: Path) -> Iterator[FoundJob]:
        listed = self._listed_in(Path(os.path.abspath(folder)))
        inner = [path for path in entries_in(folder) if path.is_dir() and path.name not in listed]
        found = [
            job for path in [*map(folder.joinpath, listed), *inner] for job in self._jobs_at(path)
        ]
        runs = _separate_runs(_outputs_in(folder))
        if len(runs) == 1 and not listed:
            yield FoundJob(folder, None, runs[0])
        elif runs:
            yield from (FoundJob(next(iter(outputs)), None, outputs) for outputs in runs)
        elif not found and _input_files(folder):
            yield FoundJob(folder)
        yield from found

    def _listed_in(self, folder: Path) -> dict[str, Atoms | None]:
        if folder not in self.manifests:
            if (folder / MANIFEST_NAME).is_file():
                self.manifests[folder] = read_manifest(folder)
            elif os.path.isfile(record_path(folder)):
                self.manifests[folder] = manifest_from_record(Path(record_path(folder)))
            else:
                return {}
        return self.manifests[folder].frames


def kind_of_output(path: Path) -> OutputKind | None:
    """Outputs of pw.x and CP2K have any name, and are known by how they begin."""
    name, head = plain_name(path).name, head_or_nothing(path, 2**15)
    return next((kind for kind in KINDS if kind.recognises(name, head)), None)


def format_of_input(path: Path) -> str | None:
    """The same for their inputs."""
    head = head_or_nothing(path, 2**16)
    return next((format for format, mark in INPUT_MARKS.items() if re.search(mark, head)), None)


def input_structure(folder: Path) -> Atoms | None:
    """The structure that a job's input holds, if it can be read."""
    for path, format in _input_files(folder).items():
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            if format == "cp2k":
                return structure_in_input(path)
            return read(path, format=format)[0]
    return None


def run_name(path: Path, kind: OutputKind) -> str:
    if kind.code == "VASP":
        return re.sub(r"^OUTCAR|^vasprun|\.xml", "", plain_name(path).name)
    return path.name


def _input_files(folder: Path) -> dict[Path, str | None]:
    """Each with its format, where the name does not tell."""
    files = files_in(folder)
    inputs: dict[Path, str | None] = {
        path: None for path in files if path.stem == "structure" or path.name == "geometry.in"
    }
    for path in files:
        is_named_so = path.suffix in (".in", ".inp", ".pwi") or "in" in path.name.split(".")
        if path.name == "POSCAR":
            inputs[path] = "vasp"
        elif is_named_so and (format := format_of_input(path)):
            inputs[path] = format
    return inputs


def _outputs_in(folder: Path) -> dict[Path, OutputKind]:
    return {path: kind for path in files_in(folder) if (kind := kind_of_output(path)) is not None}


def _separate_runs(outputs: dict[Path, OutputKind]) -> list[dict[Path, OutputKind]]:
    """``OUTCAR.2`` and ``vasprun.2.xml`` are of one run, and any other output is a run alone."""
    runs: dict[str, dict[Path, OutputKind]] = {}
    for path, kind in outputs.items():
        runs.setdefault(run_name(path, kind), {})[path] = kind
    return list(runs.values())
