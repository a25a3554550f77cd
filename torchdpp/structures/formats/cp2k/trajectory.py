"""CP2K's PROJECT-pos-1.xyz, whose cell, forces and convergence are in the files beside it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from torchdpp.structures.formats.cp2k.input import (
    SINGLE_POINTS,
    Box,
    Cp2kInput,
    cell_moves,
    read_cp2k_input,
)
from torchdpp.structures.formats.cp2k.log import (
    LOG_MARK,
    TRAJECTORY_NAME,
    Evaluation,
    LoggedRun,
    runs_in,
    stretched,
)
from torchdpp.structures.formats.cp2k.output import labels_of, record_state
from torchdpp.structures.formats.cp2k.settings import (
    BIASED,
    is_biased,
    settings_of_run,
    why_no_labels,
    why_not_this_box,
)
from torchdpp.structures.formats.dft import RunSettings
from torchdpp.structures.formats.extxyz import read_extxyz
from torchdpp.structures.formats.source import FileError, Source
from torchdpp.structures.formats.text import (
    STREAM_ERRORS,
    existing_form_of,
    head_of,
    open_text,
    plain_name,
)
from torchdpp.structures.formats.units import ATOMIC, METAL
from torchdpp.structures.labels import mark_unconverged
from torchdpp.structures.store import Part, Store

# The comment line of its plain XYZ or of its extended XYZ. The energy is in Hartree in both.
STEP = re.compile(
    r'\s*(?:i *=|Lattice="[^"]*" Properties=\S+ (?:pbc="[^"]*" )?Step=) *(\d+),?'
    r"(?: *[Tt]ime *= *([^\s,]+),?)? *(?:E *=|Energy=(?=-?\d+\.\d{10}\s*$)) *(-?\d+\.\d+)"
)
LOG_CHARACTERS = 2**15
_NO_LOG = re.compile(r".*\.(xyz|extxyz|wfn|kp|restart|cube|pdos|dcd|ener|cell|stress|bak-\d+)")


class _Logged(NamedTuple):
    run: LoggedRun
    evaluation: Evaluation
    cell: np.ndarray | None  # where it changes


class Cp2kTrajectory:
    def __init__(self, source: Source) -> None:
        self.source, self.folder = source, source.path.parent
        name = TRAJECTORY_NAME.fullmatch(plain_name(source.path).name)
        self.project: str | None = name[1] if name else None
        self.replica: str | None = name[3] if name else None
        self._verdicts: dict[int, tuple[RunSettings, str | None]] = {}

    @property
    def states_length_unit(self) -> bool:
        return self._input is not None

    def complete(self, atoms: Atoms, comment: str) -> Atoms:
        """Give a frame what its comment line and the run's other files say of it."""
        stated = STEP.match(comment)
        if stated is None:
            return atoms
        step, time, energy = int(stated[1]), stated[2], float(stated[3]) * ATOMIC.energy
        atoms.info = {"step": step} | ({} if time is None else {"time": float(time)})
        chosen = self.source.units_or(METAL).length if self.source.units else 1.0
        length = self._unit("TRAJECTORY", "length") or chosen
        atoms.positions *= length
        logged = self._logged(step, energy)
        run = logged.run if logged else next(reversed(self._runs), self._without_log)
        settings, reason = self._verdict(run)
        if atoms.cell.any():
            atoms.cell = self._own_cell(atoms.cell.array, length, step, logged)
        elif self.source.cell is None and (box := self._box(step, logged)) is not None:
            atoms.cell, atoms.pbc = box
        record_state(atoms, settings)
        reason = reason or why_not_this_box(atoms, run)
        reason = reason or (None if logged else self._why_only_the_log_tells)
        if reason:
            self.source.note_no_labels(reason)
        if reason or energy == 0:  # A step that was not computed has zero.
            return atoms
        found = logged.evaluation if logged else Evaluation(energy, is_converged=True)
        # Even the log's final energy has a bias: that of the step before.
        if self._why_only_the_log_tells == BIASED and found.scf_energy is not None:
            found = replace(found, energy=found.scf_energy)
        if found.forces is None and self._why_only_the_log_tells is None:
            found = replace(found, forces=self._forces_in_file(stated, atoms))
        for name, value in labels_of(found, atoms, run, self.source).items():
            (atoms.arrays if name == "forces" else atoms.info)[name] = value
        return atoms if found.is_converged else mark_unconverged(atoms)

    def _verdict(self, run: LoggedRun) -> tuple[RunSettings, str | None]:
        """The settings of a run, and why it gives no labels if it does not."""
        if id(run) not in self._verdicts:
            run.input = run.input or self._input
            self._verdicts[id(run)] = settings_of_run(run), why_no_labels(run)
        return self._verdicts[id(run)]

    @cached_property
    def _without_log(self) -> LoggedRun:
        """The run as its input alone shows it."""
        run = LoggedRun(self.source.path, line=0, head="", tail="")
        run.input = self._input
        return run

    @cached_property
    def _why_only_the_log_tells(self) -> str | None:
        """In these runs, the energies and forces in the XYZ files are not the structures' own."""
        stated = self._input
        if any(map(is_biased, [self._without_log, *self._runs])):
            return BIASED
        optimizer = stated.root.at("MOTION", stated.run_type).value("OPTIMIZER") if stated else ""
        if optimizer == "CG" or any("CONJUGATE GRADIENTS" in run.head for run in self._runs):
            return "OPTIMIZER CG writes the energy of other positions, and no log has the step"
        return None

    def _logged(self, step: int, energy: float) -> _Logged | None:
        """The evaluation that a frame shows, which is known by its step and its energy."""
        tolerance = 3e-9 + 1e-11 * abs(energy)  # of the fewest digits that CP2K prints
        for logged in reversed(self._by_step.get(step, [])):
            if abs((logged.evaluation.step_energy or 0) - energy) < tolerance:
                return logged
        energies, everything = self._by_energy
        at = np.searchsorted(energies, energy - tolerance)
        near = everything[at : np.searchsorted(energies, energy + tolerance)]
        return min(near, key=lambda logged: abs(logged.evaluation.energy - energy), default=None)

    @cached_property
    def _by_energy(self) -> tuple[np.ndarray, list[_Logged]]:
        everything = [logged for run in self._runs for logged in self._with_cells(run)]
        everything.sort(key=lambda logged: logged.evaluation.energy)
        return np.array([logged.evaluation.energy for logged in everything]), everything

    @cached_property
    def _by_step(self) -> dict[int | None, list[_Logged]]:
        by_step: dict[int | None, list[_Logged]] = {}
        for logged in self._by_energy[1]:
            by_step.setdefault(logged.evaluation.step, []).append(logged)
        return by_step

    def _with_cells(self, run: LoggedRun) -> Iterator[_Logged]:
        """MD prints only lengths and angles, so the orientation is followed from the start."""
        box = run.box or self._stated_box
        cell, last_step = None if box is None else box.cell, None
        for found in run.evaluations:
            if cell is None or not found.cell_parameters:
                last_step = None
                yield _Logged(run, found, found.cell)
                continue
            new = stretched(cell, found.cell_parameters)
            strain = np.linalg.solve(cell, new)
            is_next = found.step is not None and last_step in (-1, found.step - 1)
            # Over several steps, strains of other shapes add up to a rotation that is not known.
            keeps_axes = abs(strain - np.diag(strain.diagonal())).max() < 1e-5
            is_start = found.step is None and abs(strain - np.eye(3)).max() < 1e-3
            cell = new if is_start or is_next or keeps_axes else None
            last_step = -1 if found.step is None else found.step
            yield _Logged(run, found, cell)

    def _box(self, step: int, logged: _Logged | None) -> Box | None:
        stated = (logged.run.box if logged else None) or self._stated_box
        pbc = stated.pbc if stated else (True, True, True)
        if (cell := self._cell_in_file(step, logged)) is not None:
            return Box(cell, pbc)
        if self._cell_moves:
            if logged is not None and logged.cell is not None:
                return Box(logged.cell, pbc)
            if step == 0 and stated and not self._beside(f"-{self.replica}.restart"):
                return stated
            raise ValueError(f"the cell changes, and no .cell file or log has that of step {step}")
        if self._cells:
            return Box(next(iter(self._cells.values()))[0], pbc)
        if stated is None:
            self.source.note(
                "CP2K writes no cell here, and no .cell, .restart, input or log beside it has one. "
                "The frames are taken for clusters. If they are periodic, pass --cell"
            )
        return stated

    def _cell_in_file(self, step: int, logged: _Logged | None) -> np.ndarray | None:
        """A rerun appends to the file, which then has a step twice."""
        cells = self._cells.get(step)
        if cells is None:
            return None
        if np.ptp(cells, axis=0).max() < 1e-4:
            return cells[-1]
        if logged is None or logged.cell is None:
            raise ValueError(f"the .cell file has several cells for step {step}, and no log tells")
        return min(cells, key=lambda cell: abs(cell - logged.cell).max())

    def _own_cell(
        self, cell: np.ndarray, length: float, step: int, logged: _Logged | None
    ) -> np.ndarray:
        """That of extended XYZ may have three decimals, and another unit than the positions."""
        candidates = [*self._cells.get(step, []), logged.cell if logged else None]
        candidates.append(self._stated_box.cell if self._stated_box else None)
        known = [other for other in candidates if other is not None]
        if length != 1 and known:
            ratio = np.linalg.norm(known[0]) / np.linalg.norm(cell)
            cell = cell * length if abs(np.log(ratio / length)) < abs(np.log(ratio)) else cell
        is_rounded = np.allclose(cell, cell.round(3), rtol=0, atol=1e-9)
        return next((k for k in known if is_rounded and abs(k - cell).max() < 6e-4), cell)

    @cached_property
    def _cell_moves(self) -> bool:
        kinds: list[LoggedRun | Cp2kInput] = [*self._runs, *([self._input] if self._input else [])]
        if any(cell_moves(kind.run_type, kind.ensemble) for kind in kinds):
            return True
        replay = self._input.root.at("MOTION", "MD", "REFTRAJ") if self._input else None
        if replay is not None and replay.is_true("VARIABLE_VOLUME"):
            return True
        return len({cell.tobytes() for cells in self._cells.values() for cell in cells}) > 1

    @cached_property
    def _stated_box(self) -> Box | None:
        boxes = [run.box for run in self._runs] + [stated.box for stated in self._inputs]
        return next(filter(None, boxes), None)

    def _unit(self, file: str, quantity: str) -> float | None:
        try:
            return self._input.printed_unit(file, quantity) if self._input else None
        except ValueError as error:
            raise FileError(f"its input sets the UNIT of &{file}, and {error}") from None

    def _beside(self, ending: str) -> Path | None:
        if self.project is None:
            return None
        return existing_form_of(self.folder / f"{self.project}{ending}")

    @cached_property
    def _cells(self) -> dict[int, list[np.ndarray]]:
        path = self._beside(f"-{self.replica}.cell")
        if path is None:
            return {}
        with open_text(path) as file:
            rows = [row for row in map(str.split, file) if len(row) == 12 and row[0].isdigit()]
        cells: dict[int, list[np.ndarray]] = {}
        for row in rows:
            cells.setdefault(int(row[0]), []).append(np.array(row[2:11], dtype=float).reshape(3, 3))
        return cells

    @cached_property
    def _inputs(self) -> list[Cp2kInput]:
        """Of this project. CP2K wrote the restart file itself, so that comes first."""
        if self.project is None:
            return []
        paths = [self._beside(f"-{self.replica}.restart")]
        paths += [run.input_path for run in reversed(self._runs)]
        paths += sorted(self.folder.glob("*.in*"))
        inputs = map(read_cp2k_input, filter(None, dict.fromkeys(paths)))
        return [
            stated
            for stated in filter(None, inputs)
            if Path(stated.project).name == self.project and stated.run_type not in SINGLE_POINTS
        ]

    @property
    def _input(self) -> Cp2kInput | None:
        return next(iter(self._inputs), None)

    @cached_property
    def _runs(self) -> list[LoggedRun]:
        """Those of this project, from logs of any name."""
        runs = []
        for path in sorted(self.folder.iterdir()) if self.project is not None else []:
            if path.is_file() and not _NO_LOG.fullmatch(plain_name(path).name):
                with suppress(ValueError, *STREAM_ERRORS):
                    if re.search(LOG_MARK, head_of(path, LOG_CHARACTERS)):
                        runs += [run for run in runs_in(path) if run.wrote(str(self.project))]
        return runs

    def _forces_in_file(self, stated: re.Match[str], atoms: Atoms) -> np.ndarray | None:
        if self._forces is None:
            return None
        store, rows = self._forces
        found = store.geometry.take(np.array(rows.get((stated[1], stated[3]), []), dtype=int))
        if not np.array_equal(found.numbers, atoms.numbers) or not found.positions.any():
            self.source.note("some steps are not in the file of forces, and have none")
            return None
        return found.positions * (self._unit("FORCES", "force") or ATOMIC.force)

    @cached_property
    def _forces(self) -> tuple[Store, dict[tuple[str, str], list[int]]] | None:
        """The forces, stored as if they were positions, and the row of each step and energy."""
        path = self._beside(f"-frc-{self.replica}.xyz")
        if path is None:
            return None
        comments = []
        with Store() as store:
            store.paths.append(path)
            for part in read_extxyz(path, self.source.types):
                if isinstance(part, Part):
                    store.add(part, 0)
                    comments += [STEP.match(str(text).split("\n", 2)[1]) for text in part.records]
        return store, {(found[1], found[3]): [row] for row, found in enumerate(comments) if found}
