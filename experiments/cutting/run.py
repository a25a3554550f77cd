"""How true the cells are to their frames, and what their labels teach a potential.

    TORCHDPP_LAMMPS=lmp python -m experiments.cutting.run

It fills cells.csv and refits.csv, and goes on where it stopped. EMT gives every label.
"""

import time
from functools import cache
from pathlib import Path

import numpy as np
import torch
from ase.geometry import find_mic
from lightning import Trainer
from vesin import ase_neighbor_list

import torchdpp
from experiments.cutting.simulations import CASES, labelled, true_forces
from experiments.trial_table import TrialTable
from torchdpp.candidates.centres import Centres
from torchdpp.candidates.cutting import cells_around
from torchdpp.descriptors.novelty import COVERED, fingerprints_of, novelty
from torchdpp_models import LinearACE

HERE, VERSION = Path(__file__).parent, 2
MAX_ATOMS, CELLS, CELLS_EXAMINED, SEEDS = 120, 6, 20, 3
FUNCTIONS, CUTOFF, BODY_ORDER = 300, 5.8, 5
CELL_FIGURES = (
    "median_force_gap",
    "largest_force_gap",
    "median_core",
    "least_core",
    "mean_atoms",
    "closest",
    "closest_in_frames",
    "largest_force",
    "largest_force_in_frames",
    "median_density",
    "least_local_density",
    "median_local_density",
    "largest_share_gap",
    "cpu_seconds_per_cell",
)
REFIT_FIGURES = ("unfamiliar_rmse", "familiar_rmse", "unfamiliar_share", "labelled_atoms")


@cache
def inputs(case):
    """The large frames, the given ones, the true forces, and which atoms are unfamiliar."""
    dump, given = CASES[case]()
    frames, given = torchdpp.read(dump, units="metal"), torchdpp.read(given)
    scores = novelty(fingerprints_of(frames), fingerprints_of(given)).atoms
    return frames, given, true_forces(dump), scores > COVERED


def fitted(frames):
    """The shipped linear_ace_forces, with a smaller basis."""
    model = LinearACE(
        body_order=BODY_ORDER,
        graded=True,
        basis_size=FUNCTIONS,
        cutoff=CUTOFF,
        energy_weight=200.0,
        forces_weight=1.0,
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=1, accelerator="cpu", enable_model_summary=False, **quiet)
    trainer.fit(model, datamodule=torchdpp.CurationDataModule(frames, val_fraction=0, batch_size=2))
    return model


def errors(model, frames, forces, is_unfamiliar):
    """The RMSE of force components in eV/Å, on the unfamiliar atoms and on the others."""
    calculator = torchdpp.Calculator(model)
    squares = (np.concatenate([calculator.get_forces(atoms) for atoms in frames]) - forces) ** 2
    return [np.sqrt(squares[among].mean()) for among in (is_unfamiliar, ~is_unfamiliar)]


def random_cells(frames, seed):
    """Made in the same way, around atoms that are drawn uniformly."""
    rng = np.random.default_rng(seed)
    drawn = rng.integers(len(frames), size=CELLS)
    centres = Centres(drawn, rng.integers(frames.atom_counts[drawn]), np.zeros(CELLS), 0)
    return cells_around(frames, centres, MAX_ATOMS, seed)


def refit(case, centres, seed):
    frames, given, forces, is_unfamiliar = inputs(case)
    cells = []
    if centres == "cut":
        cells = torchdpp.cut(frames, CELLS, given=given, max_atoms=MAX_ATOMS, seed=seed)
    elif centres == "random":
        cells = random_cells(frames, seed)
    model = fitted([*given, *labelled(cells)])
    found = errors(model, frames, forces, is_unfamiliar)
    return [*found, is_unfamiliar.mean(), sum(map(len, cells))]


def floor(case, centres, seed):
    """Least squares on the very forces that are scored. No choice of cells can do better.

    No pair in these frames is close enough for the model's repulsive core to act.
    """
    frames, given, forces, is_unfamiliar = inputs(case)
    ace = torchdpp.ACE(given.elements, CUTOFF, BODY_ORDER, graded_size=FUNCTIONS)
    batches = (torchdpp.to_batch(atoms, CUTOFF, labels=False) for atoms in frames)
    design = -torch.cat([ace.gradients(batch)[0] for batch in batches]).numpy()
    design /= np.linalg.norm(design, axis=(0, 1)).clip(min=1e-12)
    rows, targets = design[is_unfamiliar].reshape(-1, ace.size), forces[is_unfamiliar].ravel()
    squares = (design @ np.linalg.lstsq(rows, targets)[0] - forces) ** 2
    found = [np.sqrt(squares[among].mean()) for among in (is_unfamiliar, ~is_unfamiliar)]
    return [*found, is_unfamiliar.mean(), 0]


def local_density(cell, frame):
    """The cell's atoms over the frame's in the same space: the Wigner-Seitz cell of the centre.

    That of a slab ends at its lower face.
    """
    offsets = find_mic(frame.positions - frame.positions[cell.info["parent_atom"]], frame.cell)[0]
    offsets = offsets[np.linalg.norm(offsets, axis=1) < cell.cell.lengths().max()]
    is_slab = cell.info["config_type"] == "cut_surface"
    nearest_image = find_mic(offsets, cell.cell, [True, True, not is_slab])[1]
    is_inside = np.linalg.norm(offsets, axis=1) < nearest_image + 1e-9
    if is_slab:
        normal = cell.cell[2] / cell.cell.lengths()[2]
        heights = (cell.positions - cell.positions[0]) @ normal
        is_inside &= (heights.min() - 1 < offsets @ normal) & (offsets @ normal < heights.max() + 1)
    return len(cell) / is_inside.sum()


def closest(frames):
    return min(ase_neighbor_list("ijd", atoms, 3.5)[2].min() for atoms in frames)


def examine(case):
    frames, given, forces, _ = inputs(case)
    start = time.process_time()
    cells = torchdpp.cut(frames, CELLS_EXAMINED, given=given, max_atoms=MAX_ATOMS)
    seconds, frame = time.process_time() - start, frames[0]
    own = [atoms.get_forces() for atoms in labelled(cells)]
    rows = [len(frame) * cell.info["parent_frame"] + cell.info["parent_atom"] for cell in cells]
    gaps = np.linalg.norm([found[0] for found in own] - forces[rows], axis=1)
    cores = [cell.info["core_radius"] for cell in cells]
    densities = [len(cell) / cell.get_volume() * frame.get_volume() / len(frame) for cell in cells]
    local = [local_density(cell, frames[cell.info["parent_frame"]]) for cell in cells]
    lightest = frame.numbers.min()
    shares = np.array([np.mean(cell.numbers == lightest) for cell in cells])
    return [
        *(np.median(gaps), gaps.max(), np.median(cores), min(cores), cells.atom_counts.mean()),
        *(closest(cells), closest(frames)),
        *(np.linalg.norm(values, axis=1).max() for values in (np.concatenate(own), forces)),
        *(np.median(densities), min(local), np.median(local)),
        abs(shares - np.mean(frame.numbers == lightest)).max(),
        seconds / len(cells),
    ]


def refits(case):
    table = TrialTable(HERE / "refits.csv", ("case", "centres", "seed"), REFIT_FIGURES)
    print(table.row((case, "floor", 0), VERSION, floor), flush=True)
    trials = [(centres, seed) for seed in range(SEEDS) for centres in ("cut", "random")]
    for trial in [("none", 0), *trials]:
        print(table.row((case, *trial), VERSION, refit), flush=True)


def examined(case):
    table = TrialTable(HERE / "cells.csv", ("case",), CELL_FIGURES)
    print(table.row((case,), VERSION, examine), flush=True)


if __name__ == "__main__":
    for case in CASES:
        examined(case)
        refits(case)
