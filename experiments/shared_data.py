"""Where the experiments find their data, and how they leave their tables."""

import os
from pathlib import Path

import numpy as np

import torchdpp
from torchdpp.study.page import csv_text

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
