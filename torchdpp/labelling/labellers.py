"""The labels of one round, from a calculator or from jobs that the user submits between two calls.

Each is kept on disk as soon as it is known.
"""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator

from torchdpp.labelling.jobs.finding import kind_of_output
from torchdpp.labelling.jobs.gathering import gather
from torchdpp.labelling.jobs.manifest import MANIFEST_NAME, write_manifest
from torchdpp.labelling.jobs.sending import Template, fill_jobs
from torchdpp.labelling.jobs.verdicts import Job, examine
from torchdpp.potentials.calculator import Calculator as PotentialCalculator
from torchdpp.potentials.calculator import as_calculator
from torchdpp.potentials.names import ModelSource
from torchdpp.storage.whole_files import write_text, written_whole
from torchdpp.structures.discovery import files_in
from torchdpp.structures.formats.cp2k.output import CP2K_LOG, last_scf_has_failed
from torchdpp.structures.formats.dft import Status
from torchdpp.structures.labels import Labels, bare_structure, energy_of_forces, label_of
from torchdpp.structures.pool import Pool
from torchdpp.structures.reading import read
from torchdpp.structures.writing import job_names

log = logging.getLogger("torchdpp")
JOBS = "jobs"
# These may yet give a label without the user's help, or only need to be copied back.
UNFINISHED = (Status.NOT_RUN, Status.CUT_SHORT, Status.MISSING)


class Slot(NamedTuple):
    """The files of one calculation. It ends by leaving either a label or a failure."""

    structure: Path
    label: Path
    failure: Path

    @property
    def is_settled(self) -> bool:
        return self.label.exists() or self.failure.exists()


def slots_in(folder: Path) -> list[Slot]:
    slots = []
    for structure in sorted(folder.glob("structure-*.extxyz")):
        label = structure.with_name(structure.name.replace("structure", "label"))
        slots.append(Slot(structure, label, label.with_suffix(".failed")))
    return slots


class Labeller:
    """An ASE calculator that is given by name is made afresh for each label."""

    def __init__(self, calculator: ModelSource) -> None:
        self._source = os.fspath(calculator) if isinstance(calculator, os.PathLike) else calculator
        self._first = as_calculator(calculator)

    @property
    def identity(self) -> object:
        """What a run's folder remembers of the calculator."""
        return self._source if isinstance(self._source, str | dict) else type(self._source).__name__

    def label(self, folder: Path) -> int:
        """Compute the labels that the folder lacks. Unlike a queue, it leaves none to wait for."""
        for slot in slots_in(folder):
            if not slot.is_settled:
                self._label_one(slot)
        return 0

    def _label_one(self, slot: Slot) -> None:
        atoms = bare_structure(read(slot.structure)[0])
        try:
            atoms.calc = Labels(atoms, _calculate(atoms.copy(), self._calculator()))
        except Exception as error:  # A calculator can fail in any way, and the run goes on.
            write_text(slot.failure, f"{type(error).__name__}: {error}\n")
        else:
            Pool([atoms]).write(slot.label)

    def _calculator(self) -> Calculator:
        is_ours = isinstance(self._first, PotentialCalculator)
        return self._first if is_ours else as_calculator(self._source)


class Queue:
    """Stands in for a ``Labeller``. With ``skip_unfinished``, it does not wait for slow jobs."""

    def __init__(self, template: Template, skip_unfinished: bool) -> None:
        self.template, self._skip_unfinished = template, skip_unfinished

    @property
    def identity(self) -> object:
        """The template's text does not count, since a user mends it as jobs fail."""
        inputs = self.template.inputs
        return f"jobs for {self.template.format if inputs is None else inputs.code}"

    def label(self, folder: Path) -> int:
        """Write the round's jobs, or take their results. Returns how many are waited for."""
        slots = slots_in(folder)
        if all(slot.is_settled for slot in slots):
            return 0
        frames = Pool([read(slot.structure)[0] for slot in slots])
        if not (folder / JOBS).exists():
            with written_whole(folder / JOBS) as scratch:
                fill_jobs(scratch, frames, self.template, self.template.format)
            return len(slots)
        jobs = _jobs_of(frames, folder / JOBS)
        labels = list(map(_label_of, jobs))
        if all(atoms is None for atoms in labels):
            return len(slots)
        unfinished = [
            job
            for slot, job in zip(slots, jobs, strict=True)
            if job.status in UNFINISHED and not slot.is_settled
        ]
        if unfinished and not self._skip_unfinished:
            return len(unfinished)
        for slot, job, atoms in zip(slots, jobs, labels, strict=True):
            if not slot.is_settled:
                _settle(slot, job, atoms)
        return 0


class ConvergenceCheck:
    """Whether a calculator's electrons converged. Several return their numbers all the same.

    It is made before a calculation, so that it reads only the outputs that the calculation changes.
    """

    def __init__(self, calculator: Calculator) -> None:
        self._calculator = calculator
        self._before = self._files()

    def require_convergence(self) -> None:
        results = getattr(self._calculator, "results", {})
        verdicts = [results.get("converged"), results.get("scf_converged")]
        verdicts.append(getattr(self._calculator, "converged", None))
        if any(not verdict for verdict in verdicts if verdict is not None):
            raise ValueError("the electrons did not converge, as the calculator says")
        for path, stamp in self._files().items():
            if stamp != self._before.get(path) and _has_not_converged(path):
                raise ValueError(f"the electrons did not converge, as {path} says")

    def _files(self) -> dict[Path, tuple[int, int]]:
        stamps = {}
        for path in files_in(Path(getattr(self._calculator, "directory", None) or ".")):
            try:
                status = path.stat()
            except OSError:  # A scratch file has just gone.
                continue
            stamps[path] = status.st_mtime_ns, status.st_size
        return stamps


def _calculate(atoms: Atoms, calculator: Calculator) -> dict[str, np.ndarray | float]:
    atoms.calc, check = calculator, ConvergenceCheck(calculator)
    results = {"forces": atoms.get_forces(apply_constraint=False)}
    results["energy"] = energy_of_forces(atoms)
    check.require_convergence()
    if atoms.pbc.all() and "stress" in getattr(calculator, "implemented_properties", ()):
        with suppress(NotImplementedError):  # some codes offer it in some modes only
            results["stress"] = atoms.get_stress(apply_constraint=False)
    if not all(np.isfinite(value).all() for value in results.values()):
        raise ValueError("the calculator returned NaN or infinity")
    return results


def _has_not_converged(path: Path) -> bool:
    kind = kind_of_output(path)
    if kind is CP2K_LOG:  # ASE keeps one CP2K running, whose log holds every calculation.
        return last_scf_has_failed(path)
    return kind is not None and examine(path, kind).status is Status.NOT_CONVERGED


def _jobs_of(frames: Pool, folder: Path) -> list[Job]:
    """Each frame's own, whatever else has been put beside them."""
    if not (folder / MANIFEST_NAME).is_file():  # It is hidden, and so is easily lost in copying.
        write_manifest(folder, frames, [None] * len(frames), None)
    gathered = gather(folder)
    places = [folder / name for name in job_names(frames.frame_numbers.tolist())]
    jobs = [job for job in gathered.jobs if job.folder in places]
    if [job.structure for job in jobs] != list(frames):
        raise ValueError(
            f"{folder / MANIFEST_NAME} lists other structures than this round's. "
            "Are these the jobs of another round?"
        )
    for line in gathered.summary():
        log.info(line)
    return jobs


def _label_of(job: Job) -> Atoms | None:
    return next((atoms for atoms in job.labelled if label_of(atoms, "forces") is not None), None)


def _settle(slot: Slot, job: Job, atoms: Atoms | None) -> None:
    if atoms is not None:
        Pool([atoms]).write(slot.label)
    elif job.status is Status.DONE:
        write_text(slot.failure, "failed: it printed no forces\n")
    else:
        write_text(slot.failure, f"{job.status}: {job.reason}\n")
