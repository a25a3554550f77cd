"""The files that ``torchdpp select`` writes."""

import argparse
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from ase import Atoms

from torchdpp.curation.features import DEFAULT_BASIS
from torchdpp.curation.prepared import PreparedPool
from torchdpp.curation.selection import Selection, record_path
from torchdpp.labelling.jobs.sending import check_job_folder, fill_jobs, open_template
from torchdpp.labelling.jobs.template import Template
from torchdpp.potentials.names import model_file
from torchdpp.storage.whole_files import write_text, written_together
from torchdpp.structures.discovery import find_files
from torchdpp.structures.overwriting import check_no_label_is_lost, frames_in
from torchdpp.structures.pool import Pool
from torchdpp.structures.writing import check_free, check_target, is_folder, like_target


def check_outputs(options: argparse.Namespace) -> Template | None:
    """Refuse, before any work, what could not be written afterwards. Opens the template."""
    others = [
        options.features,
        options.given_features,
        options.teacher,
        *(options.descriptor or ()),
    ]
    inputs = [path for name in others if name != DEFAULT_BASIS and (path := model_file(name))]
    with warnings.catch_warnings(action="ignore"):  # Reading the files gives the same warnings.
        inputs += find_files(options.pool)
        if options.given:
            inputs += find_files(options.given)
        if options.target:
            inputs += find_files(options.target)
    frames = [path for path in (options.output, options.rest) if path is not None]
    texts = [
        path for path in (options.indices, options.report, options.chemiscope) if path is not None
    ]
    texts.append(record_path(options.output))
    if options.chemiscope is not None and not options.chemiscope.endswith(".json.gz"):
        raise ValueError("--chemiscope writes compressed JSON: end the name with .json.gz.")
    template = open_template(options.template, options.format, options.kspacing)
    if template is None:
        check_target(options.output, inputs, options.format)
    elif is_folder(options.output):
        check_job_folder(options.output, template, options.format)
    else:
        raise ValueError("--template writes a folder for each frame: end OUT with a slash.")
    if options.rest is not None:
        check_target(options.rest, inputs, _format_of_rest(options))
    for path in texts:
        check_free(path, inputs)
    if template is not None:
        for path in frames + texts:
            template.check_destination(path)
    if len({os.path.realpath(path) for path in frames + texts}) < len(frames + texts):
        raise ValueError("Two outputs have the same path.")
    if is_folder(options.output):
        jobs = Path(options.output).resolve()
        if inside := [path for path in frames[1:] + texts if jobs in Path(path).resolve().parents]:
            raise ValueError(
                f"{inside[0]} is inside {options.output}, which is for the jobs alone."
            )
    return template


def check_labels_survive(options: argparse.Namespace, pool: Pool) -> None:
    """An earlier selection that nobody has touched may be replaced: its labels are only copies."""

    def frames_that_stay() -> Iterator[Atoms]:
        yield from pool
        for path in find_files(options.given) if options.given else ():
            yield from frames_in(path) or ()

    record = Path(record_path(options.output))
    selected_at = record.stat().st_mtime_ns if record.is_file() else None
    for name in ("output", "rest", "indices", "report", "chemiscope"):
        path = getattr(options, name)
        if path is not None and os.path.isfile(path) and os.stat(path).st_mtime_ns != selected_at:
            check_no_label_is_lost(path, frames_that_stay())


def write_outputs(
    options: argparse.Namespace,
    prepared: PreparedPool,
    selection: Selection,
    seconds: float,
    template: Template | None,
) -> None:
    """All are written under scratch names first, so that a failure leaves none of them."""
    texts = {}
    if options.indices is not None:
        texts[options.indices] = "".join(f"{n}\n" for n in selection.frames.frame_numbers)
    if options.report is not None or options.chemiscope is not None:
        from torchdpp.reports.selection_report import SelectionReport  # It loads matplotlib.

        report = SelectionReport(prepared, selection)
    if options.report is not None:
        texts[options.report] = report.html(seconds)
    texts[record_path(options.output)] = selection.record()
    # The jobs go first, since another run may have filled their folder in the meantime.
    paths = [path for path in (options.output, options.rest, options.chemiscope, *texts) if path]
    with written_together(paths) as scratches:
        scratch = dict(zip(paths, scratches, strict=True))
        if is_folder(options.output):
            fill_jobs(scratch[options.output], selection.frames, template, options.format)
        else:
            selection.frames.write(scratch[options.output], options.format)
        if options.rest is not None:
            rest = like_target(scratch[options.rest], options.rest)
            selection.rest.write(rest, _format_of_rest(options))
        if options.chemiscope is not None:
            scratch[options.chemiscope].write_bytes(report.chemiscope())
        for path, text in texts.items():
            write_text(scratch[path], text)
        # A later run knows by their one time that these files are as they were written.
        written_at = scratches[-1].stat().st_mtime_ns
        for file in scratches:
            os.utime(file, ns=(written_at, written_at))


def _format_of_rest(options: argparse.Namespace) -> str | None:
    """With a template, ``--format`` is that of the jobs alone."""
    return options.format if options.template is None else None
