"""Long runs of 512 atoms of a rattled W-Be alloy, in each format that is streamed."""

from collections.abc import Iterator
from pathlib import Path

import ase.db
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.io.trajectory import Trajectory

ATOMS = 512
CRYSTAL = bulk("W", a=3.16, cubic=True).repeat((8, 8, 4))
CRYSTAL.symbols[::8] = "Be"
CRYSTAL = CRYSTAL[CRYSTAL.numbers.argsort(kind="stable")]
TYPES = np.where(CRYSTAL.numbers == 4, 1, 2)


def positions(frames: int) -> Iterator[np.ndarray]:
    """The run heats up as it goes."""
    rng = np.random.default_rng(0)
    for spread in np.linspace(0.03, 0.2, frames):
        yield CRYSTAL.positions + rng.normal(0, spread, (ATOMS, 3))


def frames_of(frames: int) -> Iterator[Atoms]:
    return (Atoms(CRYSTAL.numbers, at, cell=CRYSTAL.cell, pbc=True) for at in positions(frames))


def write_dump(path: Path, frames: int) -> None:
    box = "".join(f"0 {length}\n" for length in CRYSTAL.cell.lengths())
    lines = "".join(f"{at + 1} {kind}{' %g' * 6}\n" for at, kind in enumerate(TYPES))
    with path.open("w") as file:
        file.write("ITEM: UNITS\nmetal\n")
        for step, at in enumerate(positions(frames)):
            table = np.column_stack([at, 10 * (CRYSTAL.positions - at)])
            file.write(
                f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{ATOMS}\n"
                f"ITEM: BOX BOUNDS pp pp pp\n{box}ITEM: ATOMS id type x y z fx fy fz\n"
                + lines
                % tuple(table.ravel().tolist())
            )


def write_xdatcar(path: Path, frames: int) -> None:
    cell = "".join(" ".join(map(str, row)) + "\n" for row in CRYSTAL.cell.array)
    with path.open("w") as file:
        file.write(f"alloy\n1.0\n{cell}Be W\n{(TYPES == 1).sum()} {(TYPES == 2).sum()}\n")
        for step, at in enumerate(positions(frames), start=1):
            numbers = tuple((at / CRYSTAL.cell.lengths()).ravel().tolist())
            file.write(f"Direct configuration= {step}\n" + ("%.8f %.8f %.8f\n" * ATOMS) % numbers)


def write_trajectory(path: Path, frames: int) -> None:
    with Trajectory(path, "w") as trajectory:
        for atoms in frames_of(frames):
            trajectory.write(atoms)


def write_database(path: Path, frames: int) -> None:
    with ase.db.connect(path) as database:
        for atoms in frames_of(frames):
            database.write(atoms)


def write_deepmd(path: Path, frames: int) -> None:
    (path / "set.000").mkdir(parents=True)
    np.savetxt(path / "type.raw", TYPES - 1, "%d")
    np.save(path / "set.000/coord.npy", np.array(list(positions(frames))).reshape(frames, -1))
    np.save(path / "set.000/box.npy", np.tile(CRYSTAL.cell.array.ravel(), (frames, 1)))


WRITERS = {
    "md.dump": write_dump,
    "XDATCAR": write_xdatcar,
    "md.traj": write_trajectory,
    "md.db": write_database,
    "deepmd": write_deepmd,
}
