"""Where the experiments find their data, and how they leave their tables."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchdpp
from torchdpp.comparison.judges import JudgedFrames, LinearJudge, errors
from torchdpp.descriptors.cache import FeatureStore
from torchdpp.reports.page import csv_text
from torchdpp.selectors.dispatch import METHODS
from torchdpp.storage.identity import digest, file_digest
from torchdpp.storage.whole_files import write_text
from torchdpp.structures.splitting import split_by_group
from torchdpp.structures.supervision import labels_of

REFERENCE = Path(
    os.environ.get("TORCHDPP_DATA", Path(__file__).resolve().parents[2] / "shared/data")
)
SHIPPED = Path(torchdpp.__file__).parent / "data"


def with_elements(pool: torchdpp.Pool, *elements: str) -> torchdpp.Pool:
    """The frames that hold exactly these elements."""
    return pool[
        np.array([set(pool[at : at + 1].elements) == set(elements) for at in range(len(pool))])
    ]


def write_table(path: Path, headings: tuple[str, ...], rows: list) -> None:
    rounded = [[float(f"{v:.4g}") if isinstance(v, float) else v for v in row] for row in rows]
    path.write_text(text := csv_text(headings, rounded))
    print(text)


def remembered(folder: Path, name: str, compute: Callable[[], Any], versions: object = None) -> Any:
    """A result that is kept under ``work/``, so that a stopped experiment goes on where it was.

    It is computed afresh when ``versions`` changes. By default, that is when any selection method
    has a new version or the code of a peer has changed.
    """
    if versions is None:
        ours = {method: kind.version for method, kind in METHODS.items()}
        versions = [ours, file_digest(Path(__file__).with_name("peers.py"))]
    path = folder / "work" / digest(versions) / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, json.dumps(compute()))
    return json.loads(path.read_text())


def split(pool: torchdpp.Pool) -> tuple[torchdpp.Pool, torchdpp.Pool]:
    """Candidates and test frames, as ``torchdpp compare`` splits them. Tuning used the former."""
    candidates, test = split_by_group(pool.groups, [0.33], 0)
    return pool[candidates], pool[test]


def thinned(pool: torchdpp.Pool, most: int) -> torchdpp.Pool:
    return pool[np.sort(np.random.default_rng(0).permutation(len(pool))[:most])]


def linear_judge(
    basis: torchdpp.ACE, candidates: torchdpp.Pool, test: torchdpp.Pool, forces: bool = False
) -> tuple[torch.Tensor, Callable[[Any], dict[str, float]]]:
    """The candidates' descriptors, and a function from a subset to its fit's test errors."""
    frames, labels = JudgedFrames(candidates, None, [test]), labels_of(test)
    judge = LinearJudge(basis, frames, FeatureStore(False, None), [None], forces)

    def test_errors(chosen: Any) -> dict[str, float]:
        (predicted,) = judge(np.asarray(chosen), 0)[""]
        return errors(predicted, labels)

    return judge.training[0].means.dense(), test_errors


def medians(runs: list[dict[str, float]], *keys: str) -> list[float]:
    """In meV."""
    return [1e3 * float(np.median([run[key] for run in runs])) for key in keys]
