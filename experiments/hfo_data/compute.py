"""Label the structures with GPAW, and pack them into the package's data files.

Run it under a Python that has GPAW. Each result is kept as it arrives, so a stopped run goes on
where it was. ``--pack`` only writes the data files from the results so far.
"""

import argparse
import gzip
import json
import time
from pathlib import Path

import ase.io
import gpaw
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from structures import MIXED, PURE, in_turn

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "work"
DATA = HERE.parents[1] / "torchdpp" / "data"
SETTINGS = {
    "mode": {"name": "pw", "ecut": 400},
    "xc": "PBE",
    "spinpol": False,
    "occupations": {"name": "marzari-vanderbilt", "width": 0.816},  # the paper's 0.06 Ry
    "nbands": -3,
    "mixer": {"beta": 0.5, "nmaxold": 5, "weight": 1},
    "convergence": {"energy": 5e-4, "density": 2e-3, "eigenstates": 1e-4},
    "maxiter": 40,
}
# One Monkhorst-Pack mesh for each parent crystal: a mesh that followed the cell would put steps
# into the energy surface.
MESHES = {
    "HfO2": (3, 3, 3),
    "HfO": (4, 4, 4),
    "Hf2": (4, 4, 2),
    "Hf": (4, 4, 4),
    "O2": (3, 3, 2),
    "O": (4, 4, 4),
    "gas": (1, 1, 1),
}


def label(atoms: Atoms) -> None:
    """Leave ``NAME.extxyz`` in the results, or ``NAME.failed`` with the reason."""
    stem = RESULTS / atoms.info["name"]
    parent, kind = atoms.info["config_type"].split("_", 1)
    atoms.calc = gpaw.GPAW(txt=None, kpts=MESHES.get(kind, MESHES[parent]), **SETTINGS)
    try:
        # The free energy is the one whose gradient the forces are.
        energy = atoms.get_potential_energy(force_consistent=True)
        labels = {"energy": energy, "forces": atoms.get_forces(), "stress": atoms.get_stress()}
    except (gpaw.ConvergenceError, RuntimeError) as error:
        stem.with_suffix(".failed").write_text(f"{type(error).__name__}: {error}")
        return
    finally:
        atoms.calc = None
    atoms.calc = SinglePointCalculator(atoms, **labels)
    ase.io.write(stem.with_suffix(".part"), atoms, format="extxyz")
    stem.with_suffix(".part").rename(stem.with_suffix(".extxyz"))


def pack(files: dict[str, list[Atoms]]) -> None:
    record = {"gpaw": gpaw.__version__, "settings": SETTINGS, "kpts": MESHES}
    DATA.mkdir(parents=True, exist_ok=True)
    for name, frames in files.items():
        paths = [RESULTS / f"{atoms.info['name']}.extxyz" for atoms in frames]
        texts = [path.read_bytes() for path in paths if path.exists()]
        if texts:
            (DATA / name).write_bytes(gzip.compress(b"".join(texts), mtime=0))
        record[name] = {"planned": len(frames), "converged": len(texts)}
    record["not_converged"] = {p.stem: p.read_text() for p in sorted(RESULTS.glob("*.failed"))}
    (HERE / "record.json").write_text(json.dumps(record, indent=1) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pack", action="store_true")
    parser.add_argument("--reverse", action="store_true", help="start at the end: a second worker")
    options = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    files = {"hfo.extxyz.gz": in_turn(MIXED), "hf-o-pure.extxyz.gz": in_turn(PURE)}
    queue = [] if options.pack else [atoms for frames in files.values() for atoms in frames]
    for atoms in reversed(queue) if options.reverse else queue:
        stem = RESULTS / atoms.info["name"]
        if not (stem.with_suffix(".extxyz").exists() or stem.with_suffix(".failed").exists()):
            start = time.perf_counter()
            label(atoms)
            print(f"{stem.name}: {time.perf_counter() - start:.1f} s", flush=True)
    pack(files)


if __name__ == "__main__":
    main()
