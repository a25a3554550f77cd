"""Each kind of run of pw.x, on two atoms: are its forces the gradient of its gathered energies?

    python -m experiments.cluster.espresso_kinds PW_X [PW_X ...] [--kinds NAME ...]

Each kind goes through ``write_jobs``, pw.x and ``gather``. A kind that torchdpp refuses is run all
the same, and the table shows how far the forces that it prints are out. Jobs are kept under
``work/``, so a stopped experiment goes on where it was. It needs Debian's quantum-espresso-data.
"""

import argparse
import os
import re
import shutil
import subprocess
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

import torchdpp
from experiments.shared_data import write_table
from torchdpp.storage.identity import digest
from torchdpp.structures.formats.espresso.output import Run

HERE = Path(__file__).resolve().parent
STEP = 0.01  # Å
STRAIN = 1e-4  # So small that no plane wave crosses the cutoff.
DIRECTION = np.array([[0.1, -0.2, -0.3], [0.3, 0.4, 0.78]])
SHAPE_OF_STRAIN = np.array([[1.0, 0.3, 0.0], [0.3, 0.5, -0.4], [0.0, -0.4, 0.8]])
TEMPLATE = """&control
  pseudo_dir = '/usr/share/espresso/pseudo', outdir = 'scratch', {control}
/
&system
  ecutwfc = {cutoff}, nosym = .true., {system}
/
&electrons
  conv_thr = 1e-10, {electrons}
/
&ions
/
&cell
/
ATOMIC_SPECIES
Si 28.086 Si.pz-vbc.UPF
Al 26.982 Al.pz-vbc.UPF
C 12.011 C.pz-rrkjus.UPF
H 1.008 H.pz-vbc.UPF
K_POINTS {k_points}
{cards}"""


def crystal(element: str = "Si", half: float = 2.7, **info: int) -> Atoms:
    positions = np.array([[0, 0, 0], [1.4, 1.3, 1.45]]) * half / 2.7
    return Atoms(2 * element, positions, cell=half * (1 - np.eye(3)), pbc=True, info=info)


def slab(level: float = -0.7, **info: int) -> Atoms:
    """About the origin, where no job shifts it. A shift would hide an error in the net force."""
    positions = [[0, 0, level], [1.4, 1.3, level + 1.45]]
    return Atoms("AlSi", positions, cell=[3, 3, 12], pbc=[True, True, False], info=info)


def molecule(moments: list | None = None, pbc: bool = False, **info: int) -> Atoms:
    """Hydrogen, stretched until its spins come apart."""
    positions = [[2, 2, 2], [3.1, 3.2, 3.0]]
    return Atoms("H2", positions, cell=[7, 7, 7], pbc=pbc, magmoms=moments, info=info)


class Kind(NamedTuple):
    """``forced`` is a text of the job and what replaces it, for what a template may not hold."""

    frame: Atoms
    system: str = ""
    control: str = ""
    electrons: str = ""
    cards: str = ""
    k_points: str = "gamma"
    cutoff: int = 10
    forced: tuple[str, str] | None = None


def forced(namelist: str, setting: str) -> tuple[str, str]:
    return f"&{namelist}", f"&{namelist}\n  {setting}"


SMEARING = "occupations = 'smearing', degauss = 0.05, "
MESH, POINT = "automatic\n3 3 3 0 0 0", "automatic\n1 1 1 0 0 0"
SAWTOOTH = SMEARING + "edir = 3, emaxpos = 0.45, eopreg = 0.1, "
ESM = SMEARING + "assume_isolated = 'esm', "
KINDS = {
    "plain": Kind(crystal()),
    "iprint": Kind(crystal(), control="iprint = 1, verbosity = 'high'"),
    "PBE0": Kind(crystal(), "input_dft = 'pbe0'", "tstress = .true."),
    "PBE0, 8 q-points": Kind(
        crystal(), "input_dft = 'pbe0'", "tstress = .true.", k_points="automatic\n2 2 2 0 0 0"
    ),
    "HSE": Kind(crystal(), "input_dft = 'hse'", "tstress = .true."),
    "PBE0, electron_maxstep = 2": Kind(
        crystal(), "input_dft = 'pbe0'", electrons="electron_maxstep = 2, scf_must_converge = F"
    ),
    "PBE0, exx_maxstep = 2": Kind(crystal(), "input_dft = 'pbe0'", electrons="exx_maxstep = 2"),
    "cold smearing": Kind(crystal("Al"), SMEARING + "smearing = 'cold'", k_points=MESH),
    "Fermi-Dirac": Kind(crystal("Al"), SMEARING + "smearing = 'fd'", k_points=MESH),
    "optimised tetrahedra": Kind(crystal("Al"), "occupations = 'tetrahedra_opt'", k_points=MESH),
    "tetrahedra": Kind(
        crystal("Al"), k_points=MESH, forced=forced("SYSTEM", "occupations = 'tetrahedra'")
    ),
    "D2": Kind(crystal(), "input_dft = 'pbe', vdw_corr = 'grimme-d2'"),
    "D3": Kind(crystal(), "input_dft = 'pbe', vdw_corr = 'grimme-d3'"),
    "U in &SYSTEM": Kind(
        crystal("C", 1.8), SMEARING + "lda_plus_u = T, hubbard_u = 0, 0, 3", k_points=MESH
    ),
    "HUBBARD card": Kind(crystal(), SMEARING, cards="HUBBARD atomic\nU Si-3p 3", k_points=POINT),
    "charged doublet": Kind(crystal(charge=1, multiplicity=2), SMEARING),
    "molecule": Kind(molecule(), cutoff=15),
    "triplet": Kind(molecule(multiplicity=3), cutoff=15),
    "antiferromagnet": Kind(molecule([1, -1]), cutoff=15),
    "noncollinear": Kind(molecule([[0, 0, 1], [0.1, 0, -1]], pbc=True), SMEARING),
    "Makov-Payne": Kind(
        molecule(pbc=True, charge=1),
        SMEARING,
        cutoff=15,
        forced=forced("SYSTEM", "assume_isolated = 'mp'"),
    ),
    "2D cutoff": Kind(slab(), SMEARING, cutoff=15),
    "2D cutoff at Gamma": Kind(slab(), SMEARING, cutoff=15, forced=(POINT, "gamma")),
    "ESM": Kind(slab(5), ESM + "esm_bc = 'bc1'", cutoff=15),
    "ESM electrodes": Kind(slab(), ESM + "esm_bc = 'bc3'", cutoff=15),
    "ESM field": Kind(slab(), ESM + "esm_bc = 'bc2', esm_efield = 0.01", cutoff=15),
    "dipole correction": Kind(slab(), SAWTOOTH + "eamp = 0", "tefield=T, dipfield=T", cutoff=15),
    "sawtooth field": Kind(slab(), SAWTOOTH + "eamp = 0.005", "tefield = T", cutoff=15),
    "charge in a field": Kind(
        slab(charge=1),
        SAWTOOTH + "eamp = 0.005",
        cutoff=15,
        forced=forced("CONTROL", "tefield = T"),
    ),
    "gate": Kind(
        slab(charge=1),
        SAWTOOTH + "eamp = 0, zgate = 0.3",
        cutoff=15,
        forced=forced("CONTROL", "gate = T, tefield = T, dipfield = T"),
    ),
    "Berry field": Kind(
        crystal(),
        control="lelfield = T",
        electrons="efield_cart(3) = 0.002",
        k_points="automatic\n2 2 2 0 0 0",
    ),
    "two chemical potentials": Kind(
        crystal(),
        SMEARING + "nbnd = 10, nbnd_cond = 6, nelec_cond = 0.2, degauss_cond = 0.05",
        "twochem = T",
    ),
    "constrained moments": Kind(
        crystal(),
        SMEARING + "nspin = 2, starting_magnetization = 0.5, lambda = 0.2",
        forced=forced("SYSTEM", "constrained_magnetization = 'atomic'"),
    ),
    "external forces": Kind(
        crystal(), forced=("K_POINTS", "ATOMIC_FORCES\nSi 0 0 0.1\nSi 0 0 -0.1\nK_POINTS")
    ),
    "relax": Kind(crystal(), control="calculation = 'relax', nstep = 3"),
    "md": Kind(crystal(), control="calculation = 'md', nstep = 3"),
    "vc-relax": Kind(crystal(), control="calculation = 'vc-relax', nstep = 3"),
}


def displaced(frame: Atoms, with_strain: bool) -> list[Atoms]:
    """The frame, a step each way along ``DIRECTION``, and a strain each way."""
    frames = [frame.copy() for _ in range(5 if with_strain else 3)]
    for sign, atoms in zip((1, -1), frames[1:3], strict=True):
        atoms.positions += sign * STEP * DIRECTION
    for sign, atoms in zip((1, -1), frames[3:], strict=False):
        atoms.set_cell(frame.cell @ (np.eye(3) + sign * STRAIN * SHAPE_OF_STRAIN), scale_atoms=True)
    return frames


def run_jobs(kind: Kind, program: str, folder: Path) -> Path:
    if not (folder / "finished").exists():
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "template").mkdir(parents=True)
        (folder / "template/pw.in").write_text(TEMPLATE.format(**kind._asdict()))
        frames = displaced(kind.frame, kind.frame.pbc.all() and kind.frame.get_volume() < 100)
        for job in torchdpp.write_jobs(frames, folder / "jobs", folder / "template"):
            if kind.forced:
                (job / "pw.in").write_text((job / "pw.in").read_text().replace(*kind.forced))
            with (job / "pw.out").open("w") as output:
                subprocess.run(
                    [program, "-in", "pw.in"],
                    cwd=job,
                    env=os.environ | {"OMP_NUM_THREADS": "1"},
                    stdout=output,
                    stderr=subprocess.DEVNULL,
                    check=False,
                )
        (folder / "finished").touch()
    return folder / "jobs"


def errors_of(results: list[dict], volume: float) -> tuple[float, float, float | str]:
    """The force along ``DIRECTION`` and its error in meV/Å, and that of the stress in meV/Å³."""
    energies = [result["energy"] for result in results]
    force = np.sum(results[0]["forces"] * DIRECTION)
    error = force + (energies[1] - energies[2]) / (2 * STEP)
    if len(results) < 5 or "stress" not in results[0]:
        return 1000 * force, 1000 * error, ""
    weights = SHAPE_OF_STRAIN[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] * [1, 1, 1, 2, 2, 2]
    slope = (energies[3] - energies[4]) / (2 * STRAIN * volume)
    return 1000 * force, 1000 * error, 1000 * (results[0]["stress"] @ weights - slope)


def row_of(name: str, program: str) -> list:
    kind = KINDS[name]
    key = digest([program, repr(kind[1:]), kind.frame.positions.tolist()])[:8]
    jobs = run_jobs(kind, program, HERE / "work" / f"{name.replace(' ', '-')}-{key}")
    gathered = torchdpp.gather(jobs)
    texts = [(job.folder / "pw.out").read_text() for job in gathered.jobs]
    version = re.findall(r"PWSCF v\.([\d.]+)", texts[0])[0]
    job = gathered.jobs[0]
    frames = list(gathered.frames)
    runs = [Run(1, text) for text in texts]
    if job.status == "failed" and all(run.steps for run in runs):  # What was printed all the same.
        frames = [run.steps[0].frame({}) for run in runs]
    errors: tuple = ("", "", "")
    if len(frames) == len(texts):
        errors = errors_of([atoms.calc.results for atoms in frames], kind.frame.get_volume())
    why = job.reason.removeprefix("pw.out: ").partition(': "')[0] or "; ".join(job.differences)
    return [name, version, job.status, *errors, why]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="+", metavar="PW_X")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchdpp.DataWarning)
    rows = []
    for program in arguments.programs:
        for name in arguments.kinds:
            rows.append(row_of(name, program))
            print(*rows[-1], flush=True)
    if arguments.kinds == list(KINDS):
        figures = ("force (meV/Å)", "force error (meV/Å)", "stress error (meV/Å³)")
        write_table(HERE / "espresso_kinds.csv", ("kind", "pw.x", "status", *figures, "why"), rows)


if __name__ == "__main__":
    main()
