"""GPAW as an ASE calculator when it lives under another Python, as Debian's package does."""

import json
import subprocess
import tempfile
from pathlib import Path

import ase.io
from ase.calculators.calculator import Calculator, all_changes

SCRIPT = """
import sys, json, ase.io, gpaw
atoms = ase.io.read(sys.argv[1])
atoms.calc = gpaw.GPAW(txt=None, **json.loads(sys.argv[2]))
atoms.get_forces()
ase.io.write(sys.argv[1], atoms)
"""


class SystemGPAW(Calculator):
    implemented_properties = ("energy", "free_energy", "forces")

    def __init__(self, python: str = "/usr/bin/python3", **settings) -> None:
        super().__init__()
        self.python, self.settings = python, json.dumps(settings)

    def calculate(self, atoms=None, properties=("energy",), system_changes=all_changes) -> None:
        super().calculate(atoms, properties, system_changes)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "frame.extxyz")
            ase.io.write(path, self.atoms.copy())
            subprocess.run([self.python, "-c", SCRIPT, path, self.settings], check=True)
            self.results = dict(ase.io.read(path).calc.results)
