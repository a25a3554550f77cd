"""The files that ``torchdpp select`` writes."""

import argparse
import os
import warnings
from contextlib import ExitStack

from torchdpp.curation.descriptor_sources import DEFAULT_BASIS
from torchdpp.curation.prepared import PreparedPool
from torchdpp.curation.record import record_path
from torchdpp.curation.selection import Selection
from torchdpp.descriptors.pretrained.names import model_file
from torchdpp.storage.whole_files import write_text, written_whole
from torchdpp.structures.discovery import find_files
from torchdpp.structures.writing import check_free, check_target, like_target


def check_outputs(options: argparse.Namespace) -> None:
    """Refuse, before any work, what could not be written afterwards."""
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
    frames = [path for path in (options.output, options.rest) if path is not None]
    texts = [path for path in (options.indices, options.report) if path is not None]
    texts.append(record_path(options.output))
    for path in frames:
        check_target(path, inputs, options.format)
    for path in texts:
        check_free(path, inputs)
    if len({os.path.realpath(path) for path in frames + texts}) < len(frames + texts):
        raise ValueError("Two outputs have the same path.")


def write_outputs(
    options: argparse.Namespace, prepared: PreparedPool, selection: Selection, seconds: float
) -> None:
    """All are written under scratch names first, so that a failure leaves none of them."""
    texts = {}
    if options.indices is not None:
        texts[options.indices] = "".join(f"{n}\n" for n in selection.frames.frame_numbers)
    if options.report is not None:
        from torchdpp.study.selection_report import selection_report  # It loads matplotlib.

        texts[options.report] = selection_report(prepared, selection, seconds)
    with ExitStack() as stack:
        if options.rest is not None:
            scratch = stack.enter_context(written_whole(options.rest))
            selection.rest.write(like_target(scratch, options.rest), options.format)
        for path, text in texts.items():
            write_text(stack.enter_context(written_whole(path)), text)
        selection.write(options.output, options.format)
