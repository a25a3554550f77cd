"""Time torchdpp beside each peer, on the same work and cores. Each side has a process to itself."""

import argparse
import csv
import json
import statistics
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil

from experiments.benchmark.cases import CASES
from experiments.shared_data import write_table

HERE = Path(__file__).resolve().parent
HEADINGS = (
    "case",
    "seconds",
    "peer",
    "peer_seconds",
    "speed_ratio",
    "mb",
    "peer_mb",
    "quality",
    "ours",
    "peers",
    "as_good",
)


def measure(setup, device: str) -> dict[str, float]:
    """The median of up to 21 calls in about four seconds, and the most memory that they added."""
    call, quality = setup(device)
    process, done = psutil.Process(), threading.Event()
    memory, seconds = [process.memory_info().rss], []

    def watch() -> None:
        while not done.wait(0.02):
            memory.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    while sum(seconds) < 4 and len(seconds) < 21:
        result, start = None, time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    done.set()
    return {
        "seconds": statistics.median(seconds),
        "mb": (max(memory) - memory[0]) / 1e6,
        "quality": float(quality(result)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="beginnings of names, from: " + "; ".join(CASES))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--side", choices=("ours", "peer"), help="time one side of one case, here")
    options = parser.parse_args()
    if options.side:
        print(json.dumps(measure(getattr(CASES[options.cases[0]], options.side), options.device)))
        return
    path = HERE / f"{options.device}.csv"
    rows = (
        {row[0]: row for row in list(csv.reader(path.read_text().splitlines()))[1:]}
        if path.exists()
        else {}
    )
    for name, case in CASES.items():
        if name.startswith(tuple(options.cases) or ""):
            command = [
                sys.executable,
                "-m",
                __spec__.name,
                name,
                "--device",
                options.device,
                "--side",
            ]
            ours, peer = (
                json.loads(subprocess.check_output([*command, side]).splitlines()[-1])
                for side in ("ours", "peer")
            )
            good = ours["quality"] <= peer["quality"] + case.tolerance * abs(peer["quality"])
            checked = (
                [case.quality, ours["quality"], peer["quality"], good] if case.quality else [""] * 4
            )
            rows[name] = [
                name,
                ours["seconds"],
                case.peer_name,
                peer["seconds"],
                peer["seconds"] / ours["seconds"],
                round(ours["mb"]),
                round(peer["mb"]),
                *checked,
            ]
            write_table(path, HEADINGS, [rows[name] for name in CASES if name in rows])
    if any(str(row[-1]) == "False" for row in rows.values()):
        raise SystemExit("An answer was not as good as the peer's.")


if __name__ == "__main__":
    main()
