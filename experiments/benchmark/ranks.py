"""Time ``torchdpp select`` with one rank and with two, on one thread each.

    OMP_NUM_THREADS=1 python -m experiments.benchmark.ranks

The time is the CPU time of the slower rank, from its start and with reading. It leaves out any
waiting for the other rank, and so for the other work of a busy machine.
"""

import gzip
import os
import socket
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.shared_data import REFERENCE
from experiments.trajectories.files import ATOMS, WRITERS
from experiments.trial_table import TrialTable
from torchdpp.selectors.auto import Auto

RESULTS = TrialTable(
    Path(__file__).with_suffix(".csv"), ("job",), ("one_rank_seconds", "two_ranks_seconds", "share")
)
# Each pool's atoms, if it is made here, and how many times it is timed.
JOBS = {
    "W-Be, 441,224 atoms": (None, 3),
    "a LAMMPS dump of 2 million atoms": (2_000_000, 3),
    "a LAMMPS dump of 10 million atoms": (10_000_000, 1),
}
RANK = """
import sys, time
from torchdpp.cli.main import main
assert main(sys.argv[1:]) == 0
print("seconds", time.process_time())
"""


def seconds(ranks: int, pool: Path, *options: str) -> float:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node {ranks} --no-python "
    launch += f"--master-addr 127.0.0.1 --master-port {port}"
    arguments = ["select", pool, *options, "-k", "400", "-o", pool.with_name(f"{ranks}.extxyz")]
    command = [sys.executable, *launch.split(), sys.executable, "-c", RANK, *arguments]
    output = subprocess.check_output(command, env=os.environ | {"TORCHDPP_CACHE": "off"}, text=True)
    return max(float(line.split()[1]) for line in output.splitlines() if line.startswith("seconds"))


def measure(job: str) -> list[float]:
    atoms, turns = JOBS[job]
    with tempfile.TemporaryDirectory() as folder:
        if atoms is None:
            pool, options = Path(folder, "wbe.extxyz"), []
            pool.write_bytes(gzip.decompress((REFERENCE / "wbe.extxyz.gz").read_bytes()))
        else:
            pool, options = Path(folder, "md.dump"), ["--type-map", "Be", "W"]
            WRITERS[pool.name](pool, atoms // ATOMS)
        times = [[seconds(ranks, pool, *options) for ranks in (1, 2)] for _ in range(turns)]
    one, two = map(statistics.median, zip(*times, strict=True))
    return [one, two, two / one]


if __name__ == "__main__":
    for job in JOBS:
        print(RESULTS.row((job,), Auto.version, measure))
