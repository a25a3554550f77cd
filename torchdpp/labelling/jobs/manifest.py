"""The file that ties each job's folder to the frame that was sent (docs/cluster.md)."""

import json
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ase import Atoms

from torchdpp.storage.identity import file_digest
from torchdpp.storage.whole_files import write_text
from torchdpp.structures.formats.dft import RunSettings
from torchdpp.structures.formats.extxyz import atoms_from_text
from torchdpp.structures.labels import attach_labels
from torchdpp.structures.pool import Pool, input_paths
from torchdpp.structures.reading import read
from torchdpp.structures.writing import frame_text, job_names
from torchdpp.version import __version__
from torchdpp.warning_classes import DataWarning

# It is hidden so that jobs/* means the jobs alone, in a shell loop or a job array.
MANIFEST_NAME = ".manifest.json"
FORMAT, FORMAT_VERSION = "torchdpp-jobs", 1


@dataclass(frozen=True)
class Manifest:
    """What was sent to a folder of jobs. Jobs are known by the names of their folders.

    Attributes:
        frames: Each job's frame, or ``None`` where an old record names a pool that has gone.
        settings: Those that each job's output must echo, where its input told.
        sources: The files of the pool, and the template's folder.
        is_early: Whether release 0.1 or 0.2 wrote the jobs, which recorded no settings.
    """

    frames: dict[str, Atoms | None]
    settings: dict[str, RunSettings]
    sources: list[Path]
    is_early: bool


def write_manifest(
    folder: Path, frames: Pool, settings: list[RunSettings | None], template: Path | None
) -> None:
    """It holds each frame whole, so that the jobs can be gathered where the pool is not."""
    numbers = frames.frame_numbers.tolist()
    jobs = [
        {"folder": name, "frame": number, "extxyz": frame_text(atoms)}
        for name, number, atoms in zip(job_names(numbers), numbers, frames, strict=True)
    ]
    for job, sent in zip(jobs, settings, strict=True):
        if sent is not None:
            job["settings"] = asdict(sent)
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "torchdpp_version": __version__,
        "pool": [str(path.absolute()) for path in input_paths(frames)],
        "template": None if template is None else str(template.absolute()),
        "jobs": jobs,
    }
    write_text(folder / MANIFEST_NAME, json.dumps(manifest, indent=1) + "\n")


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST_NAME
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        version = manifest["format_version"]
        if version <= FORMAT_VERSION:
            frames: dict[str, Atoms | None] = {
                job["folder"]: attach_labels(atoms_from_text(job["extxyz"]), {})
                for job in manifest["jobs"]
            }
            settings = {
                job["folder"]: _settings(job["settings"])
                for job in manifest["jobs"]
                if "settings" in job
            }
            sources = [Path(name) for name in (*manifest["pool"], manifest.get("template")) if name]
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged. Restore it, or remove it to gather without the frames' keys."
        ) from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}: upgrade torchdpp.")
    for name in frames:
        if not isinstance(name, str) or Path(name).name != name or name in ("", ".."):
            raise ValueError(f"{path} names {name!r}, which is not a folder beside it.")
    return Manifest(frames, settings, sources, is_early="template" not in manifest)


def _settings(stored: dict) -> RunSettings:
    settings = RunSettings(**stored)
    if settings.periodic is None:
        return settings
    first, second, third = settings.periodic  # JSON has made a list of it.
    return replace(settings, periodic=(first, second, third))


def manifest_from_record(record: Path) -> Manifest:
    """For jobs from before there were manifests. Their record names the pool and the frames."""
    numbers, files = _read_record(record)
    names = job_names(numbers)
    if files:
        with suppress(ValueError, KeyError), warnings.catch_warnings(action="ignore"):
            pool = read(files, skip_invalid=True)
            places = {number: at for at, number in enumerate(pool.frame_numbers.tolist())}
            frames: dict[str, Atoms | None] = {
                name: pool[places[number]] for name, number in zip(names, numbers, strict=True)
            }
            return Manifest(frames, {}, files, is_early=True)
    warnings.warn(
        f"The pool that {record} names has moved or changed, or needs options to be read. "
        "The frames get the keys and the atom order of each job's own input.",
        DataWarning,
        stacklevel=2,
    )
    return Manifest(dict.fromkeys(names), {}, files, is_early=True)


def _read_record(path: Path) -> tuple[list[int], list[Path]]:
    """The numbers of the chosen frames, and the pool's files if all are as they were."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        numbers = [int(number) for number in record["indices"]]
        stated = [(Path(i["path"]), i["sha256"]) for i in record["inputs"] if i["role"] == "pool"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged. Restore it, or remove it.") from error
    files = [found for name, digest in stated if (found := _unchanged(name, digest, path))]
    return numbers, files if len(files) == len(stated) else []


def _unchanged(name: Path, digest: str, record: Path) -> Path | None:
    """A record's paths are relative to where the selection was run, which it does not say."""
    places = [name, *(parent / name for parent in record.parents), record.parent / name.name]
    return next((path for path in places if path.exists() and file_digest(path) == digest), None)
