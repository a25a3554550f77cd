"""``torchdpp.write_jobs``: one folder for each frame, with the user's input and job script."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.curation.candidates import warn_of_large_frames
from torchdpp.labelling.jobs.finding import INPUT_MARKS, format_of_input, kind_of_output
from torchdpp.labelling.jobs.manifest import write_manifest
from torchdpp.numerics.checks import real_number
from torchdpp.storage.whole_files import written_whole
from torchdpp.structures.formats.cp2k.template import Cp2kInputs
from torchdpp.structures.formats.dft import Inputs, JobFiles, Mesh, RunSettings, caution, errors_of
from torchdpp.structures.formats.espresso.template import EspressoInputs
from torchdpp.structures.formats.text import head_or_nothing
from torchdpp.structures.formats.vasp.template import VaspInputs
from torchdpp.structures.geometry import MIN_VACUUM, cell_heights
from torchdpp.structures.pool import Pool, element_counts, geometry_chunks, has_key, place_of
from torchdpp.structures.reading import PoolLike, open_pool
from torchdpp.structures.writing import Target, check_free, check_target, job_names
from torchdpp.words import some_of

VERY_DIFFERENT = 1.5  # the ratio of two cells' lengths or atoms
# What an earlier run leaves. In a new job it would pass for a result, or be restarted from.
_LEFT_BY_A_RUN = re.compile(
    r"(CONTCAR|OSZICAR|XDATCAR|WAVECAR|CHG|CHGCAR|DOSCAR|EIGENVAL|IBZKPT|PCDAT|PROCAR|REPORT|"
    r"vaspout\.h5|CRASH|slurm-.*\.out|.*\.(wfn|kp|restart)(\.bak-\d+)?|.*\.(save/.*|wfc\d*)|"
    r".*-(pos|frc|vel)-\d+\.xyz)"
)


class Template:
    """A folder that holds the input of VASP, pw.x or CP2K.

    With ``format``, it may hold anything else, and then each job gets its structure in that format.
    """

    def __init__(self, folder: Target, format: str | None, kspacing: float | None) -> None:
        self.folder, self.format = Path(folder), format
        self.kspacing = None if kspacing is None else real_number("kspacing", kspacing)
        if not self.folder.is_dir():
            raise ValueError(f"The template {folder} is not a folder.")
        self.files = self._files()
        self.inputs = self._inputs()
        if self.inputs is None and (format is None or format in ("vasp", *INPUT_MARKS)):
            raise ValueError(
                f"The template {folder} has no INCAR, no input of pw.x (with &SYSTEM) and no input "
                "of CP2K (with &FORCE_EVAL). For another code, name its format with --format."
            )
        if self.inputs is not None and format not in (None, self.inputs.format):
            raise ValueError(
                f"The template {folder} is for {self.inputs.code}, not for the format {format}. "
                "Leave out --format."
            )
        if self.inputs is None and kspacing is not None:
            raise ValueError("kspacing needs a template for VASP, pw.x or CP2K.")

    def check(self, frames: Pool) -> None:
        """Refuse a pool unless each of its frames could become a job."""
        if self.inputs is None:
            return
        _, firsts = np.unique(element_counts(frames), axis=0, return_index=True)
        self.inputs.check(list(frames[np.sort(firsts)]))
        unusual = [~part.pbc.all(axis=1) for _, part in geometry_chunks(frames)]
        for index in np.flatnonzero(np.concatenate(unusual)).tolist():
            self._for_frame(frames, index, None)
        for index in firsts.tolist():
            self._for_frame(frames, index, "job")
        unsent = [key for key in ("spin", "total_spin", "nupdown") if has_key(frames, key)]
        if unsent:
            caution(self.folder, f"the jobs take their spin from here, not from {some_of(unsent)}")

    def check_destination(self, output: Target) -> None:
        if Path(output).resolve().is_relative_to(self.folder.resolve()):
            raise ValueError(f"{output} is inside the template, which every job gets a copy of.")
        if os.path.isfile(output) and any(path.samefile(output) for path in self.files):
            raise ValueError(f"{output} is a file of the template. Choose another name.")

    def warn_of_sizes(self, frames: Pool) -> None:
        """Say if a setting that suits cells of one size would go to very different ones."""
        if self.inputs is None:
            return
        sized = self.inputs.sized_settings(has_mesh=self.kspacing is not None)
        cells = [_in_a_cell(atoms, self.inputs.cell) for atoms in frames]
        heights = np.array([cell_heights(atoms) for atoms in cells])
        axis = int(np.argmax(heights.max(axis=0) / heights.min(axis=0)))
        shortest, longest = heights[:, axis].min(), heights[:, axis].max()
        if sized.by_lengths and longest > VERY_DIFFERENT * shortest:
            has_one_mesh = any("k-point" in name for name in sized.by_lengths)
            remedy = "--kspacing gives each cell its own mesh" if has_one_mesh else ""
            caution(
                self.folder,
                f"every job gets the same {' and '.join(sized.by_lengths)}, but the cells are "
                f"from {shortest:.1f} to {longest:.1f} Å across, so their labels will not be "
                f"equally converged. {remedy or 'Leave that to the code'}",
            )
        fewest, most = frames.atom_counts.min(), frames.atom_counts.max()
        if sized.by_electrons and most > VERY_DIFFERENT * fewest:
            caution(
                self.folder,
                f"every job gets the same {' and '.join(sized.by_electrons)}, but the cells have "
                f"from {fewest} to {most:,} atoms. Leave that to the code",
            )

    def settings(self, atoms: Atoms) -> RunSettings | None:
        """What the output of this frame's job must echo."""
        if self.inputs is None:
            return None
        return self.inputs.settings(_in_a_cell(atoms, self.inputs.cell))

    def fill(self, job: Path, frames: Pool, index: int) -> None:
        """Write the folder of one frame. A file that is there already is not replaced."""
        replaced = set() if self.inputs is None else self.inputs.replaced
        files: JobFiles = {
            str(path.relative_to(self.folder)): path for path in self.files if path not in replaced
        }
        for name, content in (files | self._for_frame(frames, index, job.name)).items():
            target = job / name
            target.parent.mkdir(parents=True, exist_ok=True)
            if target.exists():
                continue
            if isinstance(content, str):
                target.write_text(content, encoding="utf-8", errors="surrogateescape")
            else:
                shutil.copyfile(content, target)
                target.chmod(target.stat().st_mode | content.stat().st_mode & 0o111)

    def _for_frame(self, frames: Pool, index: int, job: str | None) -> JobFiles:
        """Without the name of a ``job``, only the cell is tried."""
        if self.inputs is None:
            return {}
        with errors_of(place_of(frames, index)):
            atoms = _in_a_cell(frames[index], self.inputs.cell)
            return {} if job is None else self.inputs.files(atoms, job, self._mesh(atoms))

    def _mesh(self, atoms: Atoms) -> Mesh | None:
        """As for VASP's KSPACING, a reciprocal vector's length includes the factor of 2 pi."""
        if self.kspacing is None:
            return None
        points = np.ceil(2 * np.pi / cell_heights(atoms) / self.kspacing - 1e-9)
        first, second, third = np.where(atoms.pbc, points.clip(min=1), 1)
        return int(first), int(second), int(third)

    def _files(self) -> list[Path]:
        files, stale = [], []
        for parent, folders, names in os.walk(self.folder, followlinks=True):
            here = Path(parent).resolve()
            folders[:] = sorted(
                name
                for name in folders
                if name != ".git" and not here.is_relative_to((here / name).resolve())
            )
            for path in (Path(parent, name) for name in sorted(names)):
                if not path.is_file():
                    raise ValueError(f"{path} is a broken link, or is no ordinary file.")
                name = path.relative_to(self.folder).as_posix()
                if _LEFT_BY_A_RUN.fullmatch(name) or kind_of_output(path) is not None:
                    stale.append(name)
                else:
                    files.append(path)
        if stale:
            caution(self.folder, f"what an earlier run left is not copied: {some_of(stale)}")
        return files

    def _inputs(self) -> Inputs | None:
        tops = [path for path in self.files if path.parent == self.folder]
        formats = {path: format for path in tops if (format := _input_format(path))}
        if not formats:
            return None
        if len(formats) > 1:
            raise ValueError(f"The template has several inputs: {some_of([*formats])}. Keep one.")
        ((path, format),) = formats.items()
        if head_or_nothing(path).startswith("#!"):
            raise ValueError(f"{path} is a script. Move the input in it to a file of its own.")
        if format == "vasp":
            return VaspInputs(self.folder, self.files)
        return Cp2kInputs(path) if format == "cp2k" else EspressoInputs(path)


def write_jobs(
    frames: PoolLike,
    output: Target,
    template: Target | None = None,
    *,
    format: str | None = None,
    kspacing: float | None = None,
) -> list[Path]:
    """Write a job for each frame, and a manifest by which :func:`gather` knows them again.

    Args:
        frames: The structures to label.
        output: A new or empty folder. It appears whole or not at all.
        template: A folder with your input for VASP, pw.x or CP2K, and your job script.
        format: For any other code, the ASE format in which each job gets its structure.
        kspacing: The largest distance between k-points, in 1/Å, from which each cell gets its mesh.

    Returns:
        The jobs' folders, in the order of the frames.
    """
    pool = open_pool(frames)
    if len(pool) == 0:
        raise ValueError("There are no frames to write jobs for.")
    opened = open_template(template, format, kspacing)
    check_job_folder(output, opened, format)
    if opened is not None:
        opened.check(pool)
    with written_whole(output) as scratch:
        names = fill_jobs(scratch, pool, opened, format)
    return [Path(output, name) for name in names]


def open_template(
    folder: Target | None, format: str | None, kspacing: float | None
) -> Template | None:
    if folder is None and kspacing is not None:
        raise ValueError("kspacing is for the k-points of jobs, and needs a template (--template).")
    return None if folder is None else Template(folder, format, kspacing)


def check_job_folder(output: Target, template: Template | None, format: str | None) -> None:
    """Refuse, before any work, a folder that the jobs could not be written to."""
    folder = os.path.join(output, "")
    if template is None or template.inputs is None:
        check_target(folder, [], format)
    check_free(folder, [])
    if template is not None:
        template.check_destination(output)


def fill_jobs(
    folder: Path, frames: Pool, template: Template | None, format: str | None
) -> list[str]:
    """Make ``folder``, with the jobs and their manifest. Returns the jobs' names."""
    names = job_names(frames.frame_numbers.tolist())
    warn_of_large_frames(frames.atom_counts, "jobs")
    if template is None or template.inputs is None:
        frames.write(os.path.join(folder, ""), format)
    if template is not None:
        for index, name in enumerate(names):
            template.fill(folder / name, frames, index)
        template.warn_of_sizes(frames)
    settings = [None if template is None else template.settings(atoms) for atoms in frames]
    write_manifest(folder, frames, settings, None if template is None else template.folder)
    return names


def _input_format(path: Path) -> str | None:
    """``None`` too for a pseudopotential or an editor's backup, which may quote an input."""
    if path.suffix.lower() in (".upf", ".bak", ".md") or path.name[0] == "." or "~" in path.name:
        return None
    return "vasp" if path.name == "INCAR" else format_of_input(path)


def _in_a_cell(atoms: Atoms, template_cell: np.ndarray | None) -> Atoms:
    """These codes need a right-handed cell with a volume, even for a molecule."""
    is_own = atoms.cell.rank == 3
    if not is_own:
        if atoms.pbc.any() or template_cell is None:
            raise ValueError(
                "the frame has no cell with a volume. Give one to the template's own structure "
                "if the frame is a molecule, and otherwise to the frame (--cell)"
            )
        atoms.cell = template_cell
        atoms.center()
    vacuum = cell_heights(atoms) * (1 - np.ptp(atoms.get_scaled_positions(wrap=False), axis=0))
    if (vacuum[~atoms.pbc] < MIN_VACUUM).any():
        whose = "its" if is_own else "the template's"
        raise ValueError(
            f"the frame is not periodic along every axis, and {whose} cell leaves under "
            f"{MIN_VACUUM:g} Å of vacuum there"
        )
    if atoms.cell.handedness < 0:
        atoms.cell = -atoms.cell.array  # The lattice is the same.
    return atoms
