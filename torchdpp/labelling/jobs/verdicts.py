"""One status for each job, the labels of those that are done, and how their settings differ."""

import re
import warnings
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from ase import Atoms

from torchdpp.labelling.jobs.finding import (
    BACKUP_NAME,
    RESULT,
    SCHEDULER_LOG,
    FoundJob,
    input_structure,
    run_name,
)
from torchdpp.structures.discovery import files_in
from torchdpp.structures.formats.dft import (
    STILL_RUNNING,
    UNCONVERGED,
    OutputKind,
    RunSettings,
    Status,
)
from torchdpp.structures.formats.text import head_or_nothing
from torchdpp.structures.formats.vasp.outcar import OUTCAR
from torchdpp.structures.labels import is_unconverged, label_of, with_new_labels
from torchdpp.structures.matching import place
from torchdpp.structures.overlay import Placement
from torchdpp.structures.reading import read
from torchdpp.structures.states import charge_of, multiplicity_of
from torchdpp.warning_classes import DataWarning

FOLDER_KEY, RETRY_KEY = "job_folder", "retry_of"
_LOG_NAME = re.compile(r"CRASH|std(out|err).*|.*\.(out|err|log|[oe]\d+)")
_COMPLAINT = re.compile(
    r"(?im)^.*(command not found|: not found|segmentation fault|SIGSEGV|forrtl: severe|"
    r"Fortran runtime error|oom[-_]kill|I REFUSE TO CONTINUE|error while loading|"
    r"Error EDD|ZBRENT: fatal|ZPOTRF failed|from \w+ : error #|^\w*(Error|Exception): ).*"
)
STATE = ("periodicity", "charge", "spin", "multiplicity")


@dataclass
class Run:
    """``steps`` are the structures that could be read, with their labels if they have any."""

    path: Path
    status: Status
    reason: str = ""
    steps: list[Atoms] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    settings: RunSettings = field(default_factory=RunSettings)


@dataclass(frozen=True)
class Job:
    """What became of one job.

    Attributes:
        folder: Its folder, or its output where a folder holds several jobs.
        status: ``"done"``, ``"not converged"``, ``"failed"``, ``"cut short"``, ``"not run"``,
            ``"missing"`` or ``"another structure"``.
        reason: Why it gave no label.
        structure: What was to be computed, if that is known.
        labelled: One frame if it is done, or every step of a run that torchdpp did not send.
        notes: What the reader of its output had to tell.
        settings: Those that its output echoes.
        differences: How those differ from what was sent, or from the other jobs'.
    """

    folder: Path
    status: Status
    reason: str = ""
    structure: Atoms | None = None
    labelled: list[Atoms] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    settings: RunSettings = field(default_factory=RunSettings)
    differences: list[str] = field(default_factory=list)


def judge(job: FoundJob) -> Job:
    if not job.place.exists():
        return Job(job.place, Status.MISSING, "its folder is not there", job.sent)
    runs = _runs(job)
    # A job that waits to run again has only the output that its user has put aside.
    is_ours = job.sent is not None and job.place.is_dir()
    current = [run for run in runs if not (is_ours and BACKUP_NAME.search(run.path.name))]
    run = _deciding_run(current)
    if run is not None and run.status is Status.DONE:
        for atoms in run.steps:
            atoms.info.pop(RETRY_KEY, None)
            atoms.info[FOLDER_KEY] = str(job.place)
        notes = run.notes
        if run is not current[0]:
            last = current[0]
            notes = [*notes, f"The label is from {run.path}, not {last.path.name}: {last.reason}."]
        return Job(job.place, run.status, "", job.sent, run.steps, notes, run.settings)
    structure = input_structure(job.place) if job.sent is None else job.sent
    if structure is None and run is not None and run.steps:
        structure = with_new_labels(run.steps[0], {}).copy()
    if run is None or run.status is Status.CUT_SHORT:
        since = max((other.path.stat().st_mtime for other in runs), default=0.0)
        if complaint := _complaint(job, since):
            return Job(job.place, Status.FAILED, complaint, structure)
    earlier = next((other.path.name for other in runs if other.status is Status.DONE), None)
    aside = "" if earlier is None else f"; {earlier} is of an earlier run"
    if run is None:
        return Job(job.place, Status.NOT_RUN, f"it has no output{aside}", structure)
    return Job(job.place, run.status, f"{run.path.name}: {run.reason}{aside}", structure)


def examine(path: Path, kind: OutputKind) -> Run:
    """How the file's last run ended. Nothing in a file makes this raise."""
    report = kind.report(path)
    format = kind.format if report.frames_file is None else None
    steps, problem, notes = _steps(report.frames_file or path, format)
    if report.first_step and len(steps) > 1:
        steps, notes = steps[report.first_step :], []
    run = Run(path, report.status, _one_line(report.reason), steps, notes, report.settings)
    if run.status is not Status.DONE:
        return run
    if kind is RESULT and problem:
        run.status, run.reason = Status.CUT_SHORT, STILL_RUNNING
    elif unconverged := sum(map(is_unconverged, steps)):
        where = f" in {unconverged} of its {len(steps)} steps" if len(steps) > 1 else ""
        run.status, run.reason = Status.NOT_CONVERGED, UNCONVERGED + where
    elif problem := _lack_of_labels(steps, problem):
        run.status, run.reason = Status.FAILED, problem
    return run


def other_state(frame: Atoms, echoed: RunSettings) -> str | None:
    """Why the run is of another system than the frame, although its atoms may be the same."""
    # A plane-wave code treats even a molecule as periodic, so only the reverse is wrong.
    if echoed.periodic is not None and (frame.pbc > echoed.periodic).any():
        was, wanted = _axes(echoed.periodic), _axes(tuple(frame.pbc))
        return f"it was run with periodicity {was}, and the frame has {wanted}"
    for name, stated in (("charge", charge_of), ("multiplicity", multiplicity_of)):
        # A value that is no whole number cannot have been sent, and so says nothing of the job.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            wanted_value, value = stated(frame), getattr(echoed, name)
            if wanted_value is not None and value is not None and abs(value - wanted_value) > 0.01:
                return f"it was run with {name} {value:g}, and the frame has {wanted_value}"
    return None


def differences(runs: list[tuple[RunSettings, RunSettings | None]]) -> list[list[str]]:
    """For each run, how it differs from what was sent, or else from most of the others.

    Args:
        runs: What each output echoes, with what was sent if that is known.
    """
    echoes = [_in_words(echoed) for echoed, _ in runs]
    sent = [{} if settings is None else _in_words(settings) for _, settings in runs]
    # Frames may differ in their state, so only runs whose state we did not set are compared on it.
    shared = [
        {name: value for name, value in echo.items() if settings is None or name not in STATE}
        for echo, (_, settings) in zip(echoes, runs, strict=True)
    ]
    votes: dict[str, Counter[str]] = defaultdict(Counter)
    for echo, asked in zip(shared, sent, strict=True):
        for name, value in echo.items():
            votes[name][value] += asked.get(name, value) == value
    found = []
    for echo, compared, asked in zip(echoes, shared, sent, strict=True):
        clauses = []
        for name, value in echo.items():
            if asked.get(name, value) != value:
                clauses.append(f"{name} {value}, but was sent with {asked[name]}")
            elif name in compared and (usual := votes[name].most_common(1)[0])[0] != value:
                others = "another job has" if usual[1] == 1 else f"{usual[1]:,} other jobs have"
                clauses.append(f"{name} {value}, where {others} {usual[0]}")
        found.append(clauses)
    return found


def _deciding_run(runs: list[Run]) -> Run | None:
    """The latest, unless that is no attempt at the label, as when bands follow a single point."""
    for run in runs:
        if run.status not in (Status.FAILED, Status.OTHER_STRUCTURE):
            return run if run.status is Status.DONE else runs[0]
        if run.path.name == "OUTCAR":  # VASP writes its latest run here, whatever that was.
            break
    return runs[0] if runs else None


def _runs(job: FoundJob) -> list[Run]:
    """The latest first."""
    files_of_runs: dict[str, list[Run]] = {}
    for path, kind in job.outputs.items():
        run = _with_sent(examine(path, kind), job.sent)
        files_of_runs.setdefault(run_name(path, kind), []).append(run)
    runs = {}
    for name, files in files_of_runs.items():
        # VASP writes one run to two files. Either can show a fault, and vasprun.xml has more steps
        # and more digits.
        faults = [run for run in files if run.status is Status.NOT_CONVERGED]
        faults += [
            run
            for run in files
            if job.outputs[run.path] is OUTCAR and run.status in (Status.CUT_SHORT, Status.FAILED)
        ]
        done = [run for run in files[::-1] if run.status is Status.DONE]
        runs[name] = (faults or done or files)[0]

    def age(name: str) -> tuple[bool, bool, float]:
        """Copying may reset the files' times. VASP's run of no name is in OUTCAR itself."""
        return bool(name), bool(SCHEDULER_LOG.fullmatch(name)), -runs[name].path.stat().st_mtime

    return [runs[name] for name in sorted(runs, key=age)]


def _with_sent(run: Run, sent: Atoms | None) -> Run:
    """The run, with only the step that belongs to the frame that was sent."""
    if sent is None or run.status is not Status.DONE:
        return run
    if difference := other_state(sent, run.settings):
        return Run(run.path, Status.OTHER_STRUCTURE, difference)
    for step in run.steps:
        if (placement := place(sent, step)) is not None:
            results = _results_on(sent, step, placement)
            return replace(run, steps=[with_new_labels(sent, results)])
    ours, theirs = sent.get_chemical_formula(), run.steps[0].get_chemical_formula()
    difference = f"{theirs}, not {ours}" if ours != theirs else "another cell or other positions"
    return Run(run.path, Status.OTHER_STRUCTURE, f"it holds {difference}")


def _results_on(sent: Atoms, computed: Atoms, placement: Placement) -> dict[str, object]:
    """A code may sort, wrap, centre or turn a structure. These are in the axes that were sent."""
    found = {name: value for name, value in computed.calc.results.items() if value is not None}
    results = {name: found[name] for name in ("energy", "free_energy", "magmom") if name in found}
    if "forces" in found:
        results["forces"] = placement.vectors(found["forces"])
    if "magmoms" in found:
        results["magmoms"] = found["magmoms"][placement.order]
    if "stress" in found and sent.cell.rank == 3:  # A molecule's belongs to the template's cell.
        results["stress"] = placement.tensor(found["stress"])
    return results


def _complaint(job: FoundJob, since: float) -> str | None:
    """A fatal error in the log of the shell or the scheduler, unless it is of an earlier run."""
    for path in files_in(job.place):
        is_new_log = _LOG_NAME.fullmatch(path.name) and path.stat().st_mtime >= since
        if is_new_log and (found := _COMPLAINT.search(head_or_nothing(path, 2**18))):
            return f"{path.name}: {_one_line(found[0])}"
    return None


def _lack_of_labels(steps: list[Atoms], problem: str | None) -> str | None:
    if not steps:
        return problem or "it holds no result"
    try:
        labels = [(label_of(atoms, "energy"), label_of(atoms, "forces")) for atoms in steps]
    except ValueError as error:
        return str(error)
    return "it holds no energy" if any(energy is None for energy, _ in labels) else None


def _steps(source: Path, format: str | None) -> tuple[list[Atoms], str | None, list[str]]:
    """Those that can be read, why any others cannot, and what the reader had to tell."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pool = read(source, format=format, skip_invalid=True)
    except (ValueError, OSError) as error:
        cause = str(error).removeprefix("No frame could be read. ").removeprefix(str(source))
        return [], cause.lstrip(":, ").rstrip("."), []
    notes = [str(note.message) for note in caught if note.category is DataWarning]
    return list(pool), next(iter(pool.skipped), None), notes + pool.skipped


def _in_words(settings: RunSettings) -> dict[str, str]:
    state = {
        "periodicity": None if settings.periodic is None else _axes(settings.periodic),
        "charge": None if settings.charge is None else f"{round(settings.charge, 2) + 0.0:g}",
        "spin": settings.spin,
        "multiplicity": None if settings.multiplicity is None else f"{settings.multiplicity:.3g}",
    }
    return {name: value for name, value in state.items() if value is not None} | settings.theory


def _axes(periodic: tuple[bool, ...]) -> str:
    return "".join(axis for axis, flag in zip("xyz", periodic, strict=True) if flag) or "none"


def _one_line(text: str) -> str:
    return " ".join(text.split())[:200]
