import json
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.samples import alloys
from torchdpp import Pool, read
from torchdpp_models import Calculator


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


@pytest.mark.parametrize(("frames", "k"), [(1, 1)], ids=["empty shard"])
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


def test_each_rank_reads_only_its_share(tmp_path):
    frames = Pool(alloys(41))
    for name, part in {"a.xyz": frames[:20], "b.xyz": frames[20:], "c.traj": frames[:5]}.items():
        part.write(tmp_path / name)
    with open(tmp_path / "a.xyz", "a") as file:
        file.write("1\nbroken\nCu 0 0 nan\n")
    runs = {
        "a.xyz b.xyz --skip-invalid --budget 30 --given c.traj": ({"skip_invalid": True}, 41),
        "b.xyz c.traj -k 26": ({}, 26),
        "b.xyz c.traj -k 7 --frames 1::2 --method dpp": ({"frames": "1::2"}, 12),
    }
    result = torchrun("tests.distributed.workers", "command", tmp_path, *runs)
    assert result.returncode == 0, result.stderr[-6000:]
    shares = [json.loads((tmp_path / f"read-{rank}.json").read_text()) for rank in (0, 1)]
    assert "Pool: 41 frames" in result.stdout
    assert result.stdout.count("Left out a.xyz, frame 20") == 1
    for number, (line, (options, size)) in enumerate(runs.items()):
        assert shares[0][number] + shares[1][number] == size
        whole = read([tmp_path / name for name in line.split()[:2]], **options)
        numbers = [int(word) for word in (tmp_path / f"{number}.txt").read_text().split()]
        whole[whole.frame_numbers.searchsorted(numbers)].write(tmp_path / "expected.xyz")
        assert (tmp_path / f"{number}.xyz").read_text() == (tmp_path / "expected.xyz").read_text()
        if number == 0:
            assert min(numbers) >= 5
            assert read(tmp_path / "0.xyz").atom_counts.sum() == 30


def test_a_teacher_judges_the_frames_of_every_rank(tmp_path):
    frames, teacher = Pool(alloys(20)), Path(__file__).parents[1] / "stored/linear.ckpt"
    frames[:10].write(tmp_path / "a.xyz")
    frames[10:].write(tmp_path / "b.xyz")
    shutil.copy(teacher, tmp_path)
    calculator = Calculator(teacher)
    peaks = np.array([np.linalg.norm(calculator.get_forces(a), axis=1).max() for a in frames])
    limit = np.median(peaks)
    line = f"a.xyz b.xyz -k 10 --teacher linear.ckpt --max-force {limit}"
    result = torchrun("tests.distributed.workers", "command", tmp_path, line)
    assert result.returncode == 0, result.stderr[-6000:]
    assert json.loads((tmp_path / "read-0.json").read_text()) == [10]
    assert result.stdout.count("the teacher predicts a force") == 10
    assert set(np.loadtxt(tmp_path / "0.txt")) == set(np.flatnonzero(peaks < limit))
