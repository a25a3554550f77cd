"""The large frames and the small given ones, from dynamics in LAMMPS with ASE's EMT.

EMT is an embedded-atom potential, so it is tabulated for `pair_style eam/fs`. TORCHDPP_LAMMPS
names the program, if it is not `lmp`. Each run is kept in work/, and is made only if it is missing.
"""

import os
import subprocess
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc111, make_supercell
from ase.calculators.emt import EMT, beta
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import atomic_masses, atomic_numbers
from ase.io import write
from scipy.spatial import KDTree

import torchdpp

WORK = Path(__file__).parent / "work"
TABLE_POINTS = 5000
COLUMNS = "id type element x y z fx fy fz"


def elements_of(atoms):
    return sorted(set(atoms.symbols), key=atomic_numbers.get)


def emt_commands(elements, folder):
    """Write the table, and return the commands that load it."""
    emt = EMT()
    emt.initialize(Atoms(elements))
    par = emt.par
    r, rho = np.linspace(0, emt.rc_list, TABLE_POINTS), np.linspace(0, 60, TABLE_POINTS)
    fade = 1 / (1 + np.exp(emt.acut * (r - emt.rc)))

    def density(of, at):
        return np.exp(-par["eta2"][of] * (r - beta * par["s0"][of])) * emt.chi[at, of] * fade

    def pair(of, at):
        overlap = np.exp(-par["kappa"][of] * (r / beta - par["s0"][of])) * emt.chi[at, of] * fade
        return par["neghalfv0overgamma2"][at] * overlap

    def embedding(at):
        s = -np.log(rho.clip(min=1e-9) * par["inv12gamma1"][at]) / (beta * par["eta2"][at])
        cohesion = par["E0"][at] * (
            (1 + par["lambda"][at] * s) * np.exp(-par["lambda"][at] * s) - 1
        )
        return cohesion + 6 * par["V0"][at] * np.exp(-par["kappa"][at] * s)

    types = range(len(elements))
    lines = ["EMT", "", "", f"{len(elements)} {' '.join(elements)}"]
    lines.append(f"{TABLE_POINTS} {rho[1]} {TABLE_POINTS} {r[1]} {emt.rc_list}")
    for of, element in enumerate(elements):
        number = atomic_numbers[element]
        lines += [f"{number} {atomic_masses[number]} 0 fcc", *embedding(of)]
        lines += [value for at in types for value in density(of, at)]
    for i in types:
        lines += [value for j in range(i + 1) for value in r * (pair(i, j) + pair(j, i))]
    (folder / "emt.eam.fs").write_text("\n".join(map(str, lines)) + "\n")
    return f"pair_style eam/fs\npair_coeff * * emt.eam.fs {' '.join(elements)}"


def simulate(name, atoms, commands, potential=None):
    """Run the commands, in which DUMP N dumps every N steps from then on. Returns the dump."""
    folder, elements = WORK / name, elements_of(atoms)
    if (folder / "run.dump").exists():
        return folder / "run.dump"
    folder.mkdir(parents=True, exist_ok=True)
    write(folder / "start.data", atoms, format="lammps-data", specorder=elements, masses=True)
    lines = ["units metal", "read_data start.data", potential or emt_commands(elements, folder)]
    lines += ["timestep 0.004", "neighbor 1.0 bin", "neigh_modify delay 0"]
    for line in commands:
        if line.startswith("DUMP"):
            every = int(line.split()[1])
            lines += ["reset_timestep 0", f"dump out all custom {every} unfinished.dump {COLUMNS}"]
            line = (
                f"dump_modify out units yes element {' '.join(elements)} delay {min(every - 1, 1)}"
            )
        lines.append(line)
    (folder / "in.lmp").write_text("\n".join(lines) + "\n")
    program = os.environ.get("TORCHDPP_LAMMPS", "lmp")
    subprocess.run([program, "-in", "in.lmp", "-screen", "none"], cwd=folder, check=True)
    return (folder / "unfinished.dump").rename(folder / "run.dump")


def heated(kelvin, group="all"):
    """Positions start at rest, so half of the first kinetic energy goes into them."""
    return [
        f"velocity {group} create {2 * kelvin} 1",
        f"fix move {group} nve",
        f"fix bath {group} langevin {kelvin} {kelvin} 0.3 2 zero yes",
    ]


def labelled(frames):
    """Copies with EMT's energy and forces, from ASE."""
    copies = []
    for frame in frames:
        atoms, emt = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=True), EMT()
        energy, forces = emt.get_potential_energy(atoms), emt.get_forces(atoms)
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces)
        copies.append(atoms)
    return copies


def true_forces(dump):
    """``[atoms, 3]``, through the frames. The dump's own forces include the thermostat's."""
    forces = []
    for number, atoms in enumerate(torchdpp.read(dump, units="metal")):
        name = dump.parent.relative_to(WORK) / f"frame-{number}"
        still = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
        forces.append(torchdpp.read(simulate(name, still, ["DUMP 1", "run 0"]))[0].get_forces())
    return np.concatenate(forces)


def cu3au():
    crystal = bulk("Cu", a=3.74, cubic=True)
    crystal.symbols[0] = "Au"
    return crystal


def with_void(crystal, repeats, radius):
    atoms = crystal.repeat(repeats)
    return atoms[np.linalg.norm(atoms.positions - atoms.cell.sum(axis=0) / 2, axis=1) > radius]


def irradiated(crystal, repeats, pairs):
    """Some atoms are moved to the octahedral holes of other cubic cells, and leave vacancies."""
    atoms, rng = crystal.repeat(repeats), np.random.default_rng(0)
    cells = np.column_stack(np.unravel_index(rng.permutation(repeats**3)[:pairs], [repeats] * 3))
    atoms.positions[rng.permutation(len(atoms))[:pairs]] = (cells + 0.5) @ crystal.cell
    return atoms


def bicrystal(crystal, repeats):
    """Two symmetric tilt boundaries, Σ5 (310) [001], normal to x."""
    grain = make_supercell(crystal, [[3, 1, 0], [-1, 3, 0], [0, 0, 1]])
    grain.rotate(grain.cell[0], "x", rotate_cell=True)
    grain.wrap(eps=1e-6)
    grain = grain.repeat(repeats)
    mirrored = grain.copy()
    mirrored.positions[:, 0] = 2 * grain.cell[0, 0] - grain.positions[:, 0]
    atoms = grain + mirrored
    atoms.cell = np.diag(grain.cell.lengths() * [2, 1, 1])
    lengths = atoms.cell.lengths()
    pairs = KDTree((atoms.positions + 0.1) % lengths, boxsize=lengths).query_pairs(1.8)
    del atoms[sorted({second for _, second in pairs})]
    return atoms


def melting(name, crystal, repeats, share, kelvin):
    """A layer is melted while the rest stands still, and then all of it is held at ``kelvin``."""
    atoms = crystal.repeat(repeats)
    commands = [f"region layer block 0 {share * atoms.cell[0, 0]} INF INF INF INF"]
    commands += ["group layer region layer", *heated(3 * kelvin, "layer"), "run 300"]
    commands += [
        "unfix move",
        "unfix bath",
        *heated(kelvin),
        "fix size all press/berendsen x 0 0 1",
    ]
    commands[-1] += " modulus 500000"
    return simulate(name, atoms, [*commands, "run 300", "DUMP 150", "run 300"])


def held_at(name, atoms, kelvin, first=()):
    return simulate(name, atoms, [*first, *heated(kelvin), "run 250", "DUMP 125", "run 250"])


def given_frames(name, crystal, kelvin):
    """Twelve frames of the perfect crystal at three volumes, a tenth hotter than the large run."""
    path = WORK / f"{name}-given.extxyz"
    if not path.exists():
        frames = []
        for scale in (0.99, 1.0, 1.01):
            atoms = crystal.repeat(3)
            atoms.set_cell(scale * atoms.cell, scale_atoms=True)
            commands = [*heated(1.1 * kelvin), "run 200", "DUMP 100", "run 400"]
            frames += labelled(torchdpp.read(simulate(f"{name}-{scale}", atoms, commands)))
        torchdpp.Pool(frames).write(path)
    return path


COPPER, ALUMINIUM = bulk("Cu", a=3.62, cubic=True), bulk("Al", a=4.08, cubic=True)
HOT_COPPER = bulk("Cu", a=3.66, cubic=True)
SETTLE = ["minimize 0 1e-3 40 80"]

# Each case gives its dump and its given frames.
CASES = {
    "void in Cu": lambda: (
        held_at("void", with_void(COPPER, 11, 8.0), 500),
        given_frames("copper", COPPER, 500),
    ),
    "grain boundary in Cu3Au": lambda: (
        held_at("boundary", bicrystal(cu3au(), (6, 2, 6)), 400, SETTLE),
        given_frames("cu3au", cu3au(), 400),
    ),
    "melting front in Al, a fifth molten": lambda: (
        melting("front", ALUMINIUM, (36, 6, 6), 0.2, 600),
        given_frames("aluminium", ALUMINIUM, 600),
    ),
    "melting front in Al, half molten": lambda: (
        melting("half", ALUMINIUM, (36, 6, 6), 0.5, 600),
        given_frames("aluminium", ALUMINIUM, 600),
    ),
    "melting front in Cu, a fifth molten": lambda: (
        melting("copper-front", HOT_COPPER, (36, 6, 6), 0.2, 1000),
        given_frames("hot-copper", HOT_COPPER, 1000),
    ),
    "vacancies and interstitials in Cu": lambda: (
        held_at("defects", irradiated(COPPER, 11, 4), 500, SETTLE),
        given_frames("copper", COPPER, 500),
    ),
    "surface of Cu": lambda: (
        held_at("surface", fcc111("Cu", (16, 16, 20), a=3.62, vacuum=8, orthogonal=True), 500),
        given_frames("copper", COPPER, 500),
    ),
}
