"""ASE's trajectories and databases, one frame at a time."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ase import Atoms

from torchdpp.structures.formats.source import Entry, FileError

if TYPE_CHECKING:
    from ase.db.row import AtomsRow

PAGE_ROWS = 256


def read_trajectory(path: Path) -> Iterator[Entry]:
    from ase.io.trajectory import Trajectory

    with Trajectory(path) as trajectory:
        for index in range(len(trajectory)):
            yield Entry(partial(trajectory.__getitem__, index))


def read_database(path: Path, kind: str) -> Iterator[Entry]:
    """``kind`` is db, json or aselmdb."""
    import ase.db

    name = str(path.absolute())  # or ASE takes a name like postgres.db for a server
    if kind == "aselmdb":
        try:
            from ase_db_backends.aselmdb import LMDBDatabase
        except ImportError:
            raise FileError(
                "it is ASE's LMDB, which needs a package: pip install ase-db-backends"
            ) from None
        with LMDBDatabase(name, readonly=True, use_lock_file=False) as database:
            yield from (Entry(partial(_frame, row)) for row in database.select())
        return
    database, last = ase.db.connect(name, type=kind), 0
    if kind == "json":
        yield from (Entry(partial(_frame, row)) for row in database.select())
        return
    # A query holds all its rows in memory.
    while rows := list(database.select(f"id>{last}", sort="id", limit=PAGE_ROWS)):
        yield from (Entry(partial(_frame, row)) for row in rows)
        last = rows[-1].id


def _frame(row: "AtomsRow") -> Atoms:
    atoms = row.toatoms()
    atoms.info |= {**row.data, **row.key_value_pairs}
    return atoms
