"""From the candidates to the selector's task: their rows, and whatever else it says it uses.

A ``reduce`` says how a frame's sites become rows: ``"mean"``, ``"extremes"`` or ``"none"``.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdpp.curation.candidates import Candidates, frame_values
from torchdpp.curation.features import DEFAULT_BASIS, FrameRows, named_sources
from torchdpp.curation.settings import Curation
from torchdpp.curation.target import described_target, shares_an_element
from torchdpp.descriptors.describers import CPU, NoSitesError
from torchdpp.numerics.checks import Numbers, per_row
from torchdpp.numerics.rows import Index, Rows, as_given, as_rows
from torchdpp.numerics.scaling import column_peaks
from torchdpp.numerics.seeds import generator, on_device
from torchdpp.selectors.base import Selector
from torchdpp.selectors.machinery.task import Task
from torchdpp.structures.likely_forces import likely_forces
from torchdpp.structures.matching import find_copies
from torchdpp.structures.pool import first_read
from torchdpp.structures.states import State, may_state_any, stated_states

ACE_ROUNDING = 1e-13  # Its largest values are about one.
MAX_STATE_COLUMNS = 32


def level_for(curation: Curation, selector: Selector, candidates: Candidates) -> str:
    """A method that suits every level chooses for forces too, unless it is told otherwise."""
    if curation.level is not None:
        return "frames" if curation.level == "frames" else "sites"
    is_for_forces = curation.train_on == "forces" if curation.train_on else "level" in selector.uses
    wants_sites = is_for_forces or curation.sites is not None
    return "sites" if wants_sites and _has_sites(candidates) else "frames"


def reduction(selector: Selector, level: str) -> str:
    """How a frame's sites become the rows that the selector sees."""
    if "sites" in selector.uses and (level == "sites" or "level" not in selector.uses):
        return "none"
    return "mean" if level == "frames" else "extremes"


def task_for(
    selector: Selector, candidates: Candidates, reduce: str, weights: str | Numbers | None
) -> Task:
    """This rank's candidates, described. ``weights`` is the setting of that name."""
    # These come first, so that a missing key is found before the long work.
    cost, scores = candidates.cost, None
    if weights is not None:
        scores = frame_values("weights", weights, candidates.pool, candidates.local, zero=True)

    task = _rows_for(selector, candidates, reduce)
    rows = as_rows(task.rows, group=candidates.ranks.group)
    if "given" not in selector.uses:
        task = replace(task, given=None, given_sites=None)
    if "target" not in selector.uses:
        task = replace(task, target=None)
    elif candidates.target is not None:
        is_related = shares_an_element(candidates.frames, candidates.target)
        task = replace(task, is_related=on_device(is_related, rows.device))
    forces = _force_sizes(task, candidates) if "site_weights" in selector.uses else None
    return replace(
        task,
        rows=rows,
        cost=None if cost is None else on_device(cost, rows.device),
        weights=None if scores is None else on_device(scores, rows.device),
        site_weights=forces,
        is_copy=None if task.given is None else on_device(_is_copy(candidates), rows.device),
    )


def described(candidates: Candidates, reduce: str) -> Task:
    """The rows of this rank's candidates and of the labelled frames, and nothing more."""
    if candidates.outside is None:
        parts = [candidates.frames, *candidates.labelled]
        found = candidates.store.rows(candidates.descriptors(reduce).describer, parts, reduce)
        own, *labelled = (
            FrameRows(rows, part.atom_counts if reduce == "none" else None)
            for rows, part in zip(found, parts, strict=True)
        )
    else:
        own = candidates.outside.of(candidates.local, reduce)
        labelled = candidates.outside.labelled(candidates.kept, reduce)
    rows = own.rows.to(candidates.curation.device)
    given = [block for part in labelled if (block := as_given(part.rows, rows)) is not None]
    return Task(
        rows,
        given=torch.cat(given) if given else None,
        sites=_site_counts([own], rows.device),
        given_sites=_site_counts(labelled, rows.device) if given else None,
    )


def _site_counts(parts: list[FrameRows], device: torch.device) -> Tensor | None:
    counts = [part.sites for part in parts if part.sites is not None]
    return torch.from_numpy(np.concatenate(counts)).long().to(device) if counts else None


def _has_sites(candidates: Candidates) -> bool:
    """Whether the features can be had for each atom."""
    curation = candidates.curation
    if candidates.outside is not None:
        return candidates.outside.sites is not None
    if named_sources(curation) == [DEFAULT_BASIS] and not curation.features_key:
        return True
    describer = candidates.descriptors("none").describer
    if not describer.reads_atoms:
        return True
    try:
        describer.rows(first_read(candidates.pool), "none", CPU)
    except NoSitesError:
        return False
    return True


def _rows_for(selector: Selector, candidates: Candidates, reduce: str) -> Task:
    if not selector.reads_features:
        return Task(Rows.of(torch.zeros(len(candidates.local), 1)))
    task = described(candidates, reduce)
    if candidates.outside is not None:
        return task
    parts, describer, basis = candidates.descriptors(reduce)
    if (frames := candidates.target_sample) is not None:
        (rows,) = candidates.store.rows(describer, [frames], reduce)
        target = described_target(frames, rows.to(task.rows.device), by_site=reduce == "none")
        task = replace(task, target=target)
    # Other descriptors have other scales, so only the default basis is known to hold rounding.
    if selector.wants_exact_zeros and basis is not None and len(parts) == 1:
        task = _with_exact_zeros(task, candidates)
    return _with_states(task, candidates)


def _with_exact_zeros(task: Task, candidates: Candidates) -> Task:
    """An ACE function that is zero by symmetry on every frame holds only rounding errors."""
    rows, given, target = task.rows, task.given, task.target
    every_row = rows.shared_by(candidates.ranks).followed_by(task.other_rows())
    is_rounding = column_peaks(every_row) < ACE_ROUNDING
    if not bool(is_rounding.any()):
        return task
    rows = rows.map(lambda block: block.masked_fill(is_rounding, 0))
    if given is not None:
        given = given.masked_fill(is_rounding, 0)
    if target is not None:
        target = replace(target, rows=target.rows.masked_fill(is_rounding, 0))
    return replace(task, rows=rows, given=given, target=target)


def _with_states(task: Task, candidates: Candidates) -> Task:
    """No descriptor of the geometry sees charge or spin, so each value that varies is a column."""
    pools, ranks = [candidates.frames, *candidates.labelled], candidates.ranks
    first_of_target = sum(map(len, pools))
    if candidates.target_sample is not None:
        pools.append(candidates.target_sample)
    if not any(ranks.gather(any(map(may_state_any, pools)))):
        return task
    states = [{"charge": "0"} | state for pool in pools for state in stated_states(pool)]
    found = {entry for state in states for entry in state.items()}
    entries = sorted({entry for part in ranks.gather(found) for entry in part})
    quantities = [quantity for quantity, _ in entries]
    varying = [entry for entry in entries if quantities.count(entry[0]) > 1]
    if not varying:
        return task

    marks, count = _marks(states, varying).to(task.rows.device), len(candidates.frames)
    rows, given = _widened(task.rows, marks[:count], task.sites), task.given
    if given is not None:
        given = _widened(Rows.of(given), marks[count:first_of_target], task.given_sites).dense()
    if (target := task.target) is not None:
        widened = _widened(Rows.of(target.rows), marks[first_of_target:], target.sites)
        target = replace(target, rows=widened.dense())
    return replace(task, rows=rows, given=given, target=target)


def _marks(states: list[State], entries: list[tuple[str, str]]) -> Tensor:
    """``[frames, columns]``. Too many values for a column each get a random direction each."""
    codes = np.eye(len(entries))
    if len(entries) > MAX_STATE_COLUMNS:
        codes = generator(0).normal(size=(len(entries), MAX_STATE_COLUMNS)) / MAX_STATE_COLUMNS**0.5
    code_of = dict(zip(entries, codes, strict=True))
    marks = np.zeros((len(states), codes.shape[1]))
    for row, state in zip(marks, states, strict=True):
        row += sum(code_of.get(entry, 0) for entry in state.items())
    return torch.from_numpy(marks)


def _widened(rows: Rows, marks: Tensor, sites: Tensor | None) -> Rows:
    frames = torch.arange(len(marks), device=rows.device)
    frame_of_row = frames if sites is None else frames.repeat_interleave(sites)

    def read(index: Index) -> Tensor:
        return torch.cat([rows.read(index), marks[frame_of_row[index]]], dim=1)

    return rows.reading(read, rows.width + marks.shape[1])


def _force_sizes(task: Task, candidates: Candidates) -> Tensor | None:
    """``[atoms]``: the teacher's, or else a guess from the geometry. The rows must be atoms."""
    frames = candidates.frames
    if task.sites is None or not np.array_equal(task.sites.cpu().numpy(), frames.atom_counts):
        return None
    if len(frames) == 0:  # This rank has no share.
        sizes = np.zeros(0)
    elif candidates.teacher is None:
        sizes = likely_forces(frames)
    else:
        sizes = np.nan_to_num(np.linalg.norm(candidates.predictions.forces, axis=1), posinf=0.0)
    return per_row("site_weights", sizes, task.rows.size, task.rows.device, zero=True)


def _is_copy(candidates: Candidates) -> np.ndarray:
    """Which of this rank's candidates are the same structure as a labelled one."""
    is_copy = np.zeros(len(candidates.frames), dtype=bool)
    for labelled in candidates.labelled:
        is_copy[list(find_copies(candidates.frames, labelled))] = True
    return is_copy
