"""Reading long trajectories, and selecting from them, at one size and at ten times that.

Each job has a process and one thread to itself. Name "read" or "select" to run only those.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.trajectories.files import ATOMS, WRITERS
from experiments.trial_table import TrialTable
from torchdpp.selectors.auto import Auto

HERE = Path(__file__).resolve().parent
RESULTS = TrialTable(HERE / "results.csv", ("job", "file", "frames"), ("cpu_seconds", "peak_mb"))
JOBS = {
    "read": "torchdpp.read(path, type_map=['Be', 'W'])",
    "read with ASE": "ase.io.read(path, ':', 'lammps-dump-text', specorder=['Be', 'W'])",
    "select": "main(['select', path, '--type-map', 'Be', 'W', '-k', '40', '-o', path + '.xyz'])",
}
# VmHWM is the process's own peak, whereas getrusage carries its parent's over.
SCRIPT = """
import re, sys, time, ase.io, torchdpp
from torchdpp.cli.main import main
path, _, start = sys.argv[1], torchdpp.read, time.process_time()
assert {job} != 2
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.process_time() - start, int(peak) / 1e3)
"""


def measure(job: str, name: str, frames: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](path := Path(folder, name), frames)
        environment = os.environ | {"TORCHDPP_CACHE": f"{folder}/cache", "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-c", SCRIPT.format(job=JOBS[job]), str(path)]
        printed = subprocess.check_output(command, env=environment, text=True)
    return list(map(float, printed.split()[-2:]))


def main() -> None:
    kinds = sys.argv[1:] or ["read", "select"]
    if "read" in kinds:
        print(RESULTS.row(("read with ASE", "md.dump", 2000), 1, measure))
        for name in WRITERS:
            for frames in (2000, 20_000):
                print(RESULTS.row(("read", name, frames), 1, measure))
    if "select" in kinds:
        for atoms in (2_000_000, 20_000_000):
            print(RESULTS.row(("select", "md.dump", atoms // ATOMS), Auto.version, measure))


if __name__ == "__main__":
    main()
