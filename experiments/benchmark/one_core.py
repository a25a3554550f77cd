"""Time torchdpp and a peer in turns, on one thread and by CPU time, which suits a busy machine.

OMP_NUM_THREADS=1 RAYON_NUM_THREADS=1 python -m experiments.benchmark.one_core [CASE...]
"""

import csv
import os
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from experiments.benchmark.cases import CASES
from experiments.shared_data import write_table

PATH = Path(__file__).with_name("one_core.csv")
NAMES = [name for name in CASES if name in ("dpp from cold", "maxvol") or "featomic" in name]
HEADINGS = ("case", "seconds", "peer", "peer_seconds", "speed_ratio", "quality", "ours", "peers")
MIN_TURNS, MAX_TURNS, SECONDS = 3, 15, 25


def in_turns(calls: Sequence[Callable], least: int, most: int) -> tuple[list[list[float]], list]:
    """Each call's CPU time in each turn, and its last result."""
    if any(os.environ.get(f"{name}_NUM_THREADS") != "1" for name in ("OMP", "RAYON")):
        raise SystemExit("Set OMP_NUM_THREADS=1 and RAYON_NUM_THREADS=1.")
    seconds, results = [[] for _ in calls], [None] * len(calls)
    for turn in range(most):
        if turn >= least and sum(map(sum, seconds)) > SECONDS:
            break
        for side, call in enumerate(calls):
            start = time.process_time()
            results[side] = call()
            seconds[side].append(time.process_time() - start)
    return seconds, results


def measure(name: str) -> list[object]:
    """The times are medians over the turns."""
    case = CASES[name]
    calls, qualities = zip(case.ours("cpu"), case.peer("cpu"), strict=True)
    seconds, results = in_turns(calls, MIN_TURNS, MAX_TURNS)
    ours, peers = map(statistics.median, seconds)
    checked = ["", ""]
    if case.quality:
        checked = [quality(result) for quality, result in zip(qualities, results, strict=True)]
    return [name, ours, case.peer_name, peers, peers / ours, case.quality, *checked]


def main() -> None:
    stored = list(csv.reader(PATH.read_text().splitlines()))[1:] if PATH.exists() else []
    rows = {row[0]: row for row in stored}
    for name in sys.argv[1:] or NAMES:
        rows[name] = measure(name)
        write_table(PATH, HEADINGS, [rows[name] for name in CASES if name in rows])


if __name__ == "__main__":
    main()
