"""The files that ``select`` writes, and which keys a written file has its labels under."""

import argparse
import os
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from torchdpp.curation.features import DEFAULT_BASIS
from torchdpp.curation.prepared import PreparedPool
from torchdpp.curation.selection import Selection, record_path
from torchdpp.labelling.jobs.sending import Template, check_job_folder, fill_jobs, open_template
from torchdpp.potentials.names import model_file
from torchdpp.storage.whole_files import write_text, written_together
from torchdpp.structures.discovery import find_files
from torchdpp.structures.labels import KINDS, MACE_KEYS, keys_found, kind_of_key
from torchdpp.structures.overwriting import check_no_label_is_lost, frames_in
from torchdpp.structures.pool import Pool, has_key, with_label_keys
from torchdpp.structures.reading import ReadingOptions, open_pool
from torchdpp.structures.writing import check_free, check_target, is_folder, like_target

# A key with one of these words holds a label that was set aside, the doubt in one, or another
# quantity, such as GAP's energy_sigma.
_WORDS_OF_NO_LABEL = {
    *("input", "unconverged", "smearing"),
    *("sigma", "std", "var", "variance", "uncertainty", "error", "mask"),
    *("kinetic", "fermi", "cutoff", "hull"),
}

KeyCounts = Counter[tuple[str, str]]  # of frames, for each kind of label and its key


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


def label_keys_in_words(path: str, options: ReadingOptions) -> str:
    """A trainer that is told other keys learns nothing. ``options`` has those that the user named.

    It is empty if the file cannot be read.
    """
    with warnings.catch_warnings(action="ignore"):  # They were given when the pool was read.
        try:
            frames = open_pool(open_pool(path), **options)
        except ValueError:  # ASE writes some formats that it does not read.
            return ""
    counts, harms = _keys_and_harms(frames)
    parts = [
        f"{kind} under {key}" + ("" if count == len(frames) else f" in {count:,} frames")
        for wanted in KINDS
        for (kind, key), count in counts.most_common()
        if kind == wanted
    ]
    line = f"Label keys: {', '.join(parts) or 'none'}"
    if harms:
        line += (
            f". With these keys MACE would {' and '.join(sorted(harms))}. "
            "For MACE, select with --format mace, or gather into extended XYZ."
        )
    return line


def _keys_and_harms(frames: Pool) -> tuple[KeyCounts, set[str]]:
    """The keys, and what MACE would get wrong with those that ASE takes for its own."""
    counts: KeyCounts = Counter()
    harms = set()
    has_mace_keys = any(has_key(frames, key.lower()) for key in MACE_KEYS.values())
    as_for_mace = with_label_keys(frames, MACE_KEYS)
    for index, atoms in enumerate(frames):
        keys = dict(getattr(atoms.calc, "keys", {}))
        others = [key for key in keys_found(atoms) if key not in keys.values()]
        if has_mace_keys:  # Reading merges a repeated label, so it is not among the others.
            repeated = getattr(as_for_mace[index].calc, "keys", {})
            keys |= {kind: key for kind, key in repeated.items() if key not in others}
        counts.update(keys.items())
        counts.update((kind, key) for key in others if (kind := _label_kind(atoms, key)))
        if keys.get("energy") == "energy" and atoms.info.get("config_type") == "IsolatedAtom":
            harms.add("take isolated atoms' energies as zero")
        if keys.get("energy") == "free_energy":
            harms.add("find no energies")
        if keys.get("forces") == "forces" and atoms.constraints:
            harms.add("train fixed atoms on zero force")
    if any(0 < counts[kind, kind] < len(frames) for kind in KINDS):
        harms.add("take missing labels as zero")
    return counts, harms


def _label_kind(atoms: Atoms, key: str) -> str | None:
    """For a key like ``energy_xtb``, which torchdpp does not train on unless it is told to."""
    kind = kind_of_key(key)
    if kind is None or _WORDS_OF_NO_LABEL & set(key.lower().split("_")):
        return None
    value = np.asarray((atoms.arrays if kind == "forces" else atoms.info).get(key))
    sizes = {"energy": [1], "forces": [3 * len(atoms)], "stress": [6, 9]}
    return kind if value.dtype.kind in "fiu" and value.size in sizes[kind] else None
