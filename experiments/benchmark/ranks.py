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

from experiments.shared_data import REFERENCE, write_table
from experiments.trajectories.files import ATOMS, WRITERS

DUMP_ATOMS, TURNS = 2_000_000, 3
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


def measure(job: str, pool: Path, *options: str) -> list:
    turns = [[seconds(ranks, pool, *options) for ranks in (1, 2)] for _ in range(TURNS)]
    one, two = map(statistics.median, zip(*turns, strict=True))
    return [job, one, two, two / one]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        wbe, dump = Path(folder, "wbe.extxyz"), Path(folder, "md.dump")
        wbe.write_bytes(gzip.decompress((REFERENCE / "wbe.extxyz.gz").read_bytes()))
        WRITERS[dump.name](dump, DUMP_ATOMS // ATOMS)
        rows = [
            measure("W-Be, 441,224 atoms", wbe),
            measure("a LAMMPS dump of 2 million atoms", dump, "--type-map", "Be", "W"),
        ]
    headings = ("job", "one_rank_seconds", "two_ranks_seconds", "share")
    write_table(Path(__file__).with_suffix(".csv"), headings, rows)


if __name__ == "__main__":
    main()
