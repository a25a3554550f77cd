"""``torchdpp.probe``: whether a potential can be trusted, and which frames would mend it."""

import os
import warnings
from pathlib import Path

import torch
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.data import atomic_numbers

from torchdpp.inspection.probing.bench import Bench
from torchdpp.inspection.probing.errors import Errors
from torchdpp.inspection.probing.examining import (
    FEW_ELEMENTS,
    check_it_applies,
    examine,
    findings_of,
    mending_frames,
    verdict_of,
)
from torchdpp.inspection.probing.report import probe_report
from torchdpp.inspection.probing.results import CANDIDATES, FORMAT, RECORD, REPORT, Probe
from torchdpp.inspection.probing.subjects import Subject, crystal_behind, own_structure, subjects_of
from torchdpp.numerics.checks import real_number, whole_number
from torchdpp.potentials.calculator import as_calculator
from torchdpp.potentials.names import ModelSource, model_file
from torchdpp.potentials.trained_frames import TrainedFrames, typical_frames
from torchdpp.progress import Meter, Progress, meter_for
from torchdpp.storage.whole_files import write_text, written_together
from torchdpp.structures.overwriting import check_no_label_is_lost
from torchdpp.structures.pool import Pool, input_paths, references_only
from torchdpp.structures.reading import PoolLike, open_pool
from torchdpp.structures.supervision import check_labels, labelled_mask
from torchdpp.structures.writing import check_own_files
from torchdpp.warning_classes import DataWarning
from torchdpp.words import listed

MOST_STRUCTURES = 6
STAND_IN = "Cu"  # for a model of many elements, when nothing says what it is to be used on


def probe(
    model: ModelSource,
    structures: PoolLike | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    test: PoolLike | None = None,
    reference: ModelSource | None = None,
    temperature: float | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: Progress | bool | None = False,
    meter: Meter | None = None,
) -> Probe:
    """Check a potential against physics that holds for any material.

    Args:
        model: A checkpoint, a pretrained model's name, a trained model, or an ASE calculator.
        structures: The crystals, slabs or molecules that it is meant for. By default they come
            from its training frames, or else from the test frames, or else from its elements.
        output: A folder for ``report.html``, ``probe.json`` and, if it is not sound,
            ``candidates.extxyz``.
        test: Labelled frames, for errors by group, element and cell size.
        reference: Another model, whose properties are shown beside this one's.
        temperature: In K: the hottest that it must bear. The default is about the melting point.
        seed: Fixes the hot run and the candidates.
        device: Where the models run.
        progress: As for :func:`select_frames`.
        meter: For the command line's progress bars.

    Returns:
        ``sound``; the ``verdict``, whose ``lines()`` say why; the ``properties`` of each
        structure; and the ``candidates`` that would mend it.
    """
    meter = meter_for(progress, meter)
    whole_number("seed", seed)
    if temperature is not None:
        temperature = real_number("temperature", temperature)
    given, labelled = (None if some is None else open_pool(some) for some in (structures, test))
    if output is not None:
        inputs = [path for pool in (given, labelled) if pool for path in input_paths(pool)]
        inputs += filter(None, map(model_file, (model, reference)))
        names, sign = (REPORT, RECORD, CANDIDATES), (RECORD, FORMAT.encode())
        check_own_files(Path(output), names, inputs, "probe", sign)
        check_no_label_is_lost(Path(output, CANDIDATES), [])
    labelled = None if labelled is None else _test_frames(labelled)
    calculator = as_calculator(model, device)
    other = None if reference is None else as_calculator(reference, device)
    trained = TrainedFrames.of_model(model)
    chosen, source = _choose_structures(given, trained, labelled, calculator)
    subjects = subjects_of(chosen)
    for subject in subjects:
        check_it_applies(Bench(calculator), subject)
        if other is not None:
            check_it_applies(Bench(other), subject, "reference")

    errors = None if labelled is None else Errors(Bench(calculator), labelled, trained, meter)
    for doubt in errors.doubts if errors else ():
        warnings.warn(doubt, DataWarning, stacklevel=2)
    found = examine(calculator, subjects, [temperature] * len(subjects), seed, meter)
    of_other = None if other is None else examine(other, subjects, found.temperatures, seed, meter)
    findings = findings_of(found, of_other) + (errors.findings() if errors else [])
    verdict = verdict_of(findings, subjects)
    result = Probe(
        verdict,
        _name_of(model),
        source,
        found,
        None if reference is None else _name_of(reference),
        of_other,
        errors,
        [] if verdict.sound else mending_frames(verdict, subjects, seed),
    )
    if output is not None:
        _write(Path(output), result)
    return result


def _test_frames(frames: Pool) -> Pool:
    frames = references_only(frames, "test")
    if len(frames) == 0:
        raise ValueError("test has no frames that count: it is empty, or all model-labelled.")
    check_labels(frames, None, "test")
    return frames[labelled_mask(frames)]


def _choose_structures(
    given: Pool | None, trained: TrainedFrames | None, test: Pool | None, model: BaseCalculator
) -> tuple[list[Atoms], str]:
    """The structures, and a sentence that says where they are from."""
    if given is not None and len(given) == 0:
        raise ValueError("structures has no frames.")
    if given is not None and len(given) <= MOST_STRUCTURES:
        files = listed([str(path) for path in input_paths(given)]) or "the structures given"
        return list(given), f"It was probed on {files}."
    if given is not None:
        typical, source = typical_frames(given), f"the {len(given):,} structures given"
    elif trained is not None and trained.typical:
        typical, source = trained.typical, trained.source
    else:
        typical, source = [] if test is None else typical_frames(test), "the test frames"
    typical = [atoms for atoms in typical if Subject(atoms).is_bound]
    if typical:
        text = f"It was probed on what is typical of {source}."
        return [crystal_behind(atoms) for atoms in typical], text
    if given is not None:
        raise ValueError("The structures have no cell and no bonds. A crystal needs its cell.")
    elements = sorted(Bench(model).elements or (), key=atomic_numbers.__getitem__)
    text = "Nothing says what it is meant for, so it was probed on {}. Name a STRUCTURE to {}."
    if 0 < len(elements) <= FEW_ELEMENTS:
        aim = "probe a compound" if len(elements) > 1 else "probe another"
        return list(map(own_structure, elements)), text.format("each element as it is found", aim)
    element = STAND_IN if STAND_IN in elements or not elements else elements[-1]
    return [own_structure(element)], text.format(f"{element} alone", "probe your own material")


def _name_of(model: ModelSource) -> str:
    return os.fspath(model) if isinstance(model, str | os.PathLike) else type(model).__name__


def _write(folder: Path, result: Probe) -> None:
    texts = {RECORD: result.record(), REPORT: probe_report(result)}
    names = [*texts, CANDIDATES] if result.candidates else list(texts)
    folder.mkdir(parents=True, exist_ok=True)
    with written_together([folder / name for name in names]) as scratches:
        for scratch in scratches:
            if scratch.name == CANDIDATES:
                Pool(result.candidates).write(scratch)
            else:
                write_text(scratch, texts[scratch.name])
    if not result.candidates:  # Those of an earlier probe would pass for this one's.
        (folder / CANDIDATES).unlink(missing_ok=True)
