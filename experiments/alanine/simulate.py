"""Langevin dynamics of alanine dipeptide at 300 K with ff99SB-ILDN, in OBC implicit water.

It writes the backbone angles to angles.csv.gz, and goes on from work/ if it is stopped.
"""

import gzip
import json
from pathlib import Path

import numpy as np
import openmm
from ase import Atoms
from openmm import app, unit

HERE = Path(__file__).resolve().parent
NANOSECONDS, TIMESTEP_FS, SAMPLE_PS = 10, 4, 2
RESIDUES = ("ACE", "ALA", "NME")


def dipeptide(field: app.ForceField) -> tuple[app.Topology, np.ndarray]:
    """Heavy atoms from internal coordinates, for the L enantiomer; OpenMM adds the hydrogens."""
    # residue, name, the three atoms that place it, and its bond (Å), angle and dihedral
    table = [
        (1, "CA", 2, 1, 0, 1.45, 122, 180),
        (0, "O", 1, 2, 3, 1.23, 123, 0),
        (1, "C", 3, 2, 1, 1.52, 111, -80),
        (1, "CB", 3, 2, 1, 1.53, 110, 158),
        (2, "N", 5, 3, 2, 1.33, 116, 150),
        (1, "O", 5, 3, 2, 1.23, 121, -30),
        (2, "C", 7, 5, 3, 1.45, 122, 180),
    ]
    names = [(0, "CH3"), (0, "C"), (1, "N")] + [row[:2] for row in table]
    points = [np.zeros(3), np.array([1.52, 0, 0]), np.array([2.10, 1.20, 0])]
    for _, _, a, b, c, bond, angle, dihedral in table:
        axis = (points[a] - points[b]) / np.linalg.norm(points[a] - points[b])
        normal = np.cross(points[b] - points[c], axis)
        normal /= np.linalg.norm(normal)
        theta, phi = np.radians([angle, dihedral])
        sideways = np.cos(phi) * np.cross(normal, axis) + np.sin(phi) * normal
        points.append(points[a] + bond * (np.sin(theta) * sideways - np.cos(theta) * axis))
    topology, positions = app.Topology(), []
    chain = topology.addChain()
    for number, name in enumerate(RESIDUES):
        residue = topology.addResidue(name, chain)
        for (owner, atom), point in zip(names, points, strict=True):
            if owner == number:
                topology.addAtom(atom, app.Element.getBySymbol(atom[0]), residue)
                positions.append(openmm.Vec3(*point / 10))
    topology.createStandardBonds()
    modeller = app.Modeller(topology, positions * unit.nanometer)
    modeller.addHydrogens(field)
    return modeller.topology, modeller.positions


def main() -> None:
    field = app.ForceField("amber99sbildn.xml", "amber99_obc.xml")
    topology, positions = dipeptide(field)
    system = field.createSystem(topology, constraints=app.HBonds, hydrogenMass=3 * unit.amu)
    integrator = openmm.LangevinMiddleIntegrator(300, 1.0, TIMESTEP_FS / 1000)
    integrator.setRandomNumberSeed(1)
    simulation = app.Simulation(
        topology, system, integrator, openmm.Platform.getPlatformByName("Reference")
    )
    index = {(atom.residue.index, atom.name): atom.index for atom in topology.atoms()}
    backbone = [index[key] for key in ((0, "C"), (1, "N"), (1, "CA"), (1, "C"), (2, "N"))]
    saved, angles = HERE / "work" / "state.json", []
    if saved.exists():
        state, angles = json.loads(saved.read_text())
        simulation.context.setState(openmm.XmlSerializer.deserialize(state))
    else:
        saved.parent.mkdir(exist_ok=True)
        simulation.context.setPositions(positions)
        simulation.minimizeEnergy()
        simulation.step(10_000)
    while len(angles) < 1000 * NANOSECONDS // SAMPLE_PS:
        simulation.step(1000 * SAMPLE_PS // TIMESTEP_FS)
        state = simulation.context.getState(getPositions=True, getVelocities=True)
        atoms = Atoms(positions=state.getPositions(asNumpy=True).value_in_unit(unit.angstrom))
        # N-C-CA-CB is near +120 degrees in an L amino acid.
        assert 0 < atoms.get_dihedral(*(index[1, name] for name in ("N", "C", "CA", "CB"))) < 180
        angles.append(
            [(atoms.get_dihedral(*backbone[at : at + 4]) + 180) % 360 - 180 for at in (0, 1)]
        )
        if len(angles) % 250 == 0:
            saved.with_suffix(".part").write_text(
                json.dumps([openmm.XmlSerializer.serialize(state), angles])
            )
            saved.with_suffix(".part").replace(saved)
    text = "phi,psi\n" + "".join(f"{phi:.1f},{psi:.1f}\n" for phi, psi in angles)
    (HERE / "angles.csv.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


if __name__ == "__main__":
    main()
