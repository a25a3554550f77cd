import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.samples import alloys
from torchdpp import Pool, read


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = "-m torch.distributed.run --nproc-per-node 2 "
    launch += f"--master-addr 127.0.0.1 --master-port {port} -m"
    command = [sys.executable, *launch.split(), *map(str, arguments)]
    return subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=300
    )


@pytest.mark.parametrize("job", ["sharded", "ddp"])
def test_workers(job):
    result = torchrun("tests.distributed.workers", job)
    assert result.returncode == 0, result.stderr[-6000:]


@pytest.mark.parametrize(("frames", "k"), [(40, 9), (1, 1)], ids=["uneven", "empty shard"])
def test_select_command(frames, k, tmp_path):
    Pool(alloys(frames)).write(tmp_path / "pool.xyz")
    result = torchrun(
        "torchdpp",
        "select",
        tmp_path / "pool.xyz",
        "-k",
        k,
        "--method",
        "dpp",
        "--degree",
        4,
        "-o",
        tmp_path / "out.xyz",
    )
    assert result.stdout.count("Chose") == 1, result.stderr[-6000:]
    assert len({atoms.get_potential_energy() for atoms in read(tmp_path / "out.xyz")}) == k


def test_a_rank_that_fails_ends_the_job(tmp_path):
    frames = alloys(10)
    for atoms in frames[:-1]:
        atoms.info["x"] = 1.0
    Pool(frames).write(tmp_path / "pool.xyz")
    result = torchrun(
        "torchdpp",
        "select",
        tmp_path / "pool.xyz",
        "-k",
        2,
        "--features-key",
        "x",
        "-o",
        tmp_path / "out.xyz",
    )
    assert result.returncode != 0
    assert "frame 9" in result.stderr
    assert not (tmp_path / "out.xyz").exists()
