"""Three checks beside the main table: SevenNet's own trainer, forgetting, and the student's speed.

    python -m experiments.finetuning.checks trainer [SET]
    python -m experiments.finetuning.checks forgetting [SET]
    python -m experiments.finetuning.checks speed LMP [SET...]

Each starts from the first seed's models of ``run.py``, and makes them if they are missing.
"""

import subprocess
import sys
import tempfile
from importlib.resources import files
from pathlib import Path

import ase.io
import torch
import yaml
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator

import torchdpp
from experiments.finetuning import run
from experiments.lammps.run import cost
from experiments.relabelling.run import pool_and_test
from experiments.selection.sets import at_most
from experiments.shared_data import REFERENCE, write_table
from torchdpp.comparison.judges import errors
from torchdpp.structures.supervision import labels_of

PROPERTIES = ("a", "c11", "c44")
STEPS, TEST_ATOMS, GENERAL_ATOMS = 100, 2000, 800


def trainer(name: str = "acac") -> None:
    """Its preset for fine-tuning, on the same frames and for as many passes.

    It is given labels without our reference energies, since it would keep its own.
    """
    checkpoint, seconds = run.teacher(name, 0)
    model, test = torchdpp.load_model(checkpoint), at_most(pool_and_test(name)[1], TEST_ATOMS)
    known = {atoms.positions.tobytes() for atoms in model.tuned_on()}
    labelled = torchdpp.read(checkpoint.with_name("train.extxyz"))
    frames = [atoms for atoms in labelled if atoms.positions.tobytes() in known]
    references = dict(zip(model.elements, model.reference_energies.tolist(), strict=True))
    for atoms in frames:
        energy = atoms.get_potential_energy() - sum(map(references.get, atoms.symbols))
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=atoms.get_forces())
    passes = torch.load(checkpoint)["global_step"] // len(frames)  # Our batch is one frame.
    config = yaml.safe_load((files("sevenn") / "presets/fine_tune.yaml").read_text())
    config["train"] |= {"epoch": passes, "per_epoch": passes, "is_train_stress": False}
    config["train"] |= {"device": "cpu", "error_record": [["Force", "RMSE"], ["TotalLoss", "None"]]}
    models: dict[tuple[str, int], tuple[Path | str, float]] = {
        ("torchdpp", 1): (checkpoint, seconds)
    }
    for batch in (config["data"]["batch_size"], 1):
        folder = run.WORK / f"sevenn-{name}-{batch}"
        folder.mkdir(exist_ok=True)
        ase.io.write(folder / "train.extxyz", frames)
        config["data"] = {"batch_size": batch, "load_trainset_path": ["train.extxyz"]}
        (folder / "input.yaml").write_text(yaml.safe_dump(config))
        start, program = run.cpu_seconds(), Path(sys.executable).with_name("sevenn")
        subprocess.run([program, "input.yaml"], cwd=folder, check=True)
        theirs = f"sevennet:{folder}/checkpoint_{passes}.pth"
        models["sevenn", batch] = theirs, run.cpu_seconds() - start
    rows = []
    for case, (tuned, time) in models.items():
        found = errors(run.predictions(tuned, test), labels_of(test))
        rows.append([name, *case, time, *(1e3 * found[metric] for metric in run.METRICS[:2])])
    headings = ("data", "program", "batch", "seconds", *run.METRICS[:2])
    write_table(run.HERE / "trainer.csv", headings, rows)


def forgetting(name: str = "acac") -> None:
    """Silicon and other crystals that the tuning never saw, without and with a replay of some."""
    checkpoint, _ = run.teacher(name, 0)
    labelled = torchdpp.read(checkpoint.with_name("train.extxyz"))
    general = torchdpp.read(REFERENCE / "mptrj_sample.extxyz.gz")
    general = general[general.atom_counts <= 40]
    replayed, unseen = general[0::2], at_most(general[1::2], GENERAL_ATOMS)
    replayed.write(run.WORK / "replay.extxyz")
    folder = run.WORK / f"replay-{name}"
    run.fitted(folder, "finetune", labelled, 0, f"--model.replay={run.WORK / 'replay.extxyz'}")
    models = {"As it comes": "sevennet", "Tuned": checkpoint, "With replay": folder / "last.ckpt"}
    rows = []
    for label, model in models.items():
        probed = torchdpp.probe(model, [bulk("Si")])
        maes = [
            1e3 * errors(run.predictions(model, test), labels_of(test))["force_mae"]
            for test in (at_most(pool_and_test(name)[1], TEST_ATOMS), unseen)
        ]
        print(label, *probed.verdict.lines(), sep="\n")
        (properties,) = probed.properties.values()
        values = [properties.get(key, "") for key in PROPERTIES]
        rows.append([label, *maes, len(probed.verdict.faults), *values])
    headings = ("model", "own_force_mae", "mptrj_force_mae", "faults", *PROPERTIES)
    write_table(run.HERE / "forgetting.csv", headings, rows)


def speed(program: str, *names: str) -> None:
    """The student in LAMMPS, beside its teacher in SevenNet's own calculator."""
    headings = ("data", "atoms", "teacher_microseconds", "student_microseconds", "ratio")
    rows = [speeds(program, name) for name in names or ("hfo", "wbe", "co2_ni100", "nbmotaw")]
    write_table(run.HERE / "speed.csv", headings, rows)


def speeds(program: str, name: str) -> list[object]:
    from sevenn.calculator import SevenNetCalculator

    pool = pool_and_test(name)[0]
    atoms = pool[int(pool.atom_counts.argmax())].copy()
    while len(atoms) < 100:
        atoms = atoms.repeat([1 + (axis == atoms.cell.lengths().argmin()) for axis in range(3)])
    with tempfile.TemporaryDirectory() as scratch:
        exported = torchdpp.export(run.teacher(name, 0)[0], Path(scratch, "teacher"))
        calculator = SevenNetCalculator(str(exported / "sevennet.pth"), device="cpu")
        times = []
        for _ in range(4):  # The first evaluations compile its code.
            start = run.cpu_seconds()
            calculator.calculate(atoms)
            times.append(run.cpu_seconds() - start)
        student = run.student_checkpoint(name, 0)[0]
        folder = torchdpp.export(student, Path(scratch, "student"), structure=[atoms])
        reading = "units metal\nread_data structure.lmp\ninclude pair.lmp\n"
        short, long = (cost(program, folder, f"{reading}run {steps}\n") for steps in (0, STEPS))
    slow, fast = (1e6 * time / len(atoms) for time in (min(times), (long - short) / STEPS))
    return [name, len(atoms), slow, fast, slow / fast]


if __name__ == "__main__":
    {"trainer": trainer, "forgetting": forgetting, "speed": speed}[sys.argv[1]](*sys.argv[2:])
