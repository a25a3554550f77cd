"""What a command costs on one thread."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}


def measured(
    command: list[object], folder: str | Path, tree: str | Path = ROOT
) -> tuple[list[float], str]:
    """Its CPU seconds and its peak in GB, and what it printed."""
    settings = {"PYTHONPATH": f"{tree}{os.pathsep}{tree}/models", "TORCHDPP_CACHE": "off"}
    process = subprocess.Popen(
        list(map(str, command)),
        cwd=folder,
        env=os.environ | ONE_THREAD | settings,
        stdout=subprocess.PIPE,
        text=True,
    )
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return [usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9], printed
