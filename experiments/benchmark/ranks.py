"""Time ``torchdpp select`` on W-Be with one rank and with two, on one thread each.

    OMP_NUM_THREADS=1 python -m experiments.benchmark.ranks

The time is the CPU time of the slower rank, from its start and with reading. It leaves out any
waiting for the other rank, and so for the other work of a busy machine.
"""

import gzip
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.shared_data import REFERENCE, write_table

RANK = """
import sys, time
from torchdpp.cli.main import main
assert main(sys.argv[1:]) == 0
print("seconds", time.process_time())
"""


def seconds(ranks: int, pool: Path) -> float:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node {ranks} --no-python "
    launch += f"--master-addr 127.0.0.1 --master-port {port}"
    arguments = ["select", pool, "-k", "400", "-o", pool.with_name(f"{ranks}.extxyz")]
    command = [sys.executable, *launch.split(), sys.executable, "-c", RANK, *arguments]
    output = subprocess.check_output(command, env=os.environ | {"TORCHDPP_CACHE": "off"}, text=True)
    return max(float(line.split()[1]) for line in output.splitlines() if line.startswith("seconds"))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        pool = Path(folder, "wbe.extxyz")
        pool.write_bytes(gzip.decompress((REFERENCE / "wbe.extxyz.gz").read_bytes()))
        one, two = seconds(1, pool), seconds(2, pool)
    headings = ("job", "one_rank_seconds", "two_ranks_seconds", "share")
    write_table(
        Path(__file__).with_suffix(".csv"), headings, [["select -k 400", one, two, two / one]]
    )


if __name__ == "__main__":
    main()
