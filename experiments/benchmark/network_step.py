"""Time a training step of the message-passing potential beside that of the first release.

    OMP_NUM_THREADS=1 python -m experiments.benchmark.network_step

Each trains in a process of its own, and they take turns, so that a busy machine slows them alike.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

RELEASE = "26eb4d4"
ROOT = Path(__file__).resolve().parents[2]
STEPS, TURN = 400, 20
# Each set's stride of frames, and the frames in a batch. The shipped config has two.
CASES = [("acac", 10, 2), ("si-train", 1, 2), ("wbe", 100, 2), ("wbe", 100, 8)]
HEADINGS = (
    *("set", "batch_size", "ms", "release_ms", "speed_ratio"),
    *("force_rmse", "release_force_rmse", "energy_rmse", "release_energy_rmse"),
)


def train(path: str, stride: int, batch_size: int) -> dict[str, float]:
    """The median CPU time from one step to the next, and the validation errors in meV."""
    from lightning import Trainer
    from lightning.pytorch.callbacks import LambdaCallback

    import torchdpp
    from torchdpp_models import MessagePassingPotential

    clock = []

    def after_step(*_: object) -> None:
        clock.append(time.process_time())
        if len(clock) % TURN == 0:
            print(flush=True)
            input()

    switches = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = Trainer(
        accelerator="cpu",
        max_steps=STEPS,
        check_val_every_n_epoch=STEPS,
        callbacks=[LambdaCallback(on_train_batch_end=after_step)],
        **dict.fromkeys(switches, False),
    )
    data = torchdpp.CurationDataModule(torchdpp.read(path)[::stride], batch_size=batch_size)
    model = MessagePassingPotential(decay_steps=STEPS)
    trainer.fit(model, datamodule=data)
    (errors,) = trainer.validate(model, datamodule=data, verbose=False)
    step = statistics.median(later - earlier for earlier, later in pairwise(clock))
    return {"ms": 1e3 * step} | {name: 1e3 * value for name, value in errors.items()}


def main() -> None:
    from experiments.shared_data import REFERENCE, write_table

    rows = []
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for name, stride, batch_size in CASES:
            arguments = json.dumps([str(REFERENCE / f"{name}.extxyz.gz"), stride, batch_size])
            runs = [
                subprocess.Popen(
                    [sys.executable, __file__, arguments],
                    env=os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{tree}/models"},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    bufsize=0,
                )
                for tree in (ROOT, release)
            ]
            for run in runs * (STEPS // TURN):
                run.stdin.write(b"\n")
                run.stdout.readline()
            ours, theirs = (json.loads(run.communicate(b"\n")[0].splitlines()[-1]) for run in runs)
            kinds = ("val/force_rmse", "val/energy_rmse")
            errors = [side[kind] for kind in kinds for side in (ours, theirs)]
            times = [ours["ms"], theirs["ms"], theirs["ms"] / ours["ms"]]
            rows.append([name, batch_size, *times, *errors])
    write_table(Path(__file__).with_suffix(".csv"), HEADINGS, rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        input()
        print(json.dumps(train(*json.loads(sys.argv[1]))))
    else:
        main()
