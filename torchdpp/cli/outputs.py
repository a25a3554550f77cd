"""The files that ``torchdpp select`` writes."""

import argparse
import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from torchdpp.cli.selecting import Selection
from torchdpp.storage.whole_files import write_text, written_whole
from torchdpp.structures.discovery import RECORD_SUFFIX, find_files
from torchdpp.structures.record import selection_record
from torchdpp.structures.writing import check_free, check_target, is_folder


def _record_path(output: str) -> str:
    return output.rstrip("/" + os.sep) + RECORD_SUFFIX


def _inputs(options: argparse.Namespace) -> dict[str, list[Path]]:
    others = [options.features, options.given_features, *(options.descriptor or ())]
    return {
        "pool": find_files(options.pool)[0],
        "given": find_files(options.given)[0] if options.given else [],
        "descriptors": [Path(name) for name in others if name not in (None, "ace")],
    }


def check_outputs(options: argparse.Namespace) -> None:
    """Refuse, before any work, what could not be written afterwards."""
    inputs = [path for paths in _inputs(options).values() for path in paths]
    frames = [path for path in (options.output, options.rest) if path is not None]
    texts = [
        p for p in (options.indices, options.report, _record_path(options.output)) if p is not None
    ]
    for path in frames:
        check_target(path, inputs, options.format)
    for path in texts:
        check_free(path, inputs)
    if len({os.path.realpath(path) for path in frames + texts}) < len(frames + texts):
        raise ValueError("Two outputs have the same path.")


def write_outputs(options: argparse.Namespace, selection: Selection) -> None:
    """All are written under scratch names first, so that a failure leaves none of them."""
    pool, chosen = selection.pool, selection.pool[selection.indices]
    numbers = chosen.frame_numbers.tolist()
    texts = {
        _record_path(options.output): selection_record(
            _inputs(options), selection.settings, numbers, selection.left_out
        ),
        options.indices: "".join(f"{number}\n" for number in numbers),
    }
    if options.report is not None:
        from torchdpp.study.selection_report import selection_report

        texts[options.report] = selection_report(
            pool,
            selection.indices,
            selection.settings,
            selection.seconds,
            selection.descriptor,
            selection.features,
            not options.no_cache,
        )
    rest = pool[np.setdiff1d(np.arange(len(pool)), selection.indices)]
    with ExitStack() as stack:
        for path, frames in ((options.output, chosen), (options.rest, rest)):
            if path is not None:
                scratch = stack.enter_context(written_whole(path))
                frames.write(f"{scratch}{os.sep * is_folder(path)}", options.format)
        for path, text in texts.items():
            if path is not None:
                write_text(stack.enter_context(written_whole(path)), text)
