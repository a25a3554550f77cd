"""pacemaker's linear fit, which runs in an environment of its own: see ``linear_fit.py``.

    python pacemaker_fit.py TRAIN TEST CUTOFF

It has about as many functions as linear_ace_forces, the same body order, and the same weights of
energies and forces. It prints its errors on the test frames in meV, as JSON.
"""

import json
import sys

import ase.io
import numpy as np
import pandas as pd
from pyace import create_multispecies_basis_config
from pyace.linearacefit import LinearACEDataset, LinearACEFit

ENERGY_WEIGHT = 200
FUNCTIONS = {
    "nradmax_by_orders": [15, 9, 6, 3],
    "lmax_by_orders": [0, 7, 4, 2],
}


def main(train: str, test: str, cutoff: str) -> None:
    frames = [ase.io.read(path, ":") for path in (train, test)]
    (element,) = set(frames[0][0].symbols)
    embedding = {"npot": "FinnisSinclairShiftedScaled", "fs_parameters": [1, 1], "ndensity": 1}
    bonds = {"radbase": "SBessel", "radparameters": [5.25], "rcut": float(cutoff), "dcut": 0.01}
    basis = create_multispecies_basis_config(
        {
            "deltaSplineBins": 0.001,
            "elements": [element],
            "embeddings": {"ALL": embedding},
            "bonds": {"ALL": bonds},
            "functions": {"ALL": FUNCTIONS},
        }
    )
    datasets = []
    for some in frames:
        energies = [atoms.get_potential_energy() for atoms in some]
        forces = [atoms.get_forces() for atoms in some]
        table = pd.DataFrame({"ase_atoms": some, "energy": energies, "forces": forces})
        datasets.append(LinearACEDataset(basis, table))
        datasets[-1].construct_design_matrix(max_workers=1)
    # The rows are weighted in place, since sample_weight would copy all rows.
    counts = np.array([len(atoms) for atoms in frames[0]])
    scales = np.sqrt(
        np.append(np.full(len(counts), ENERGY_WEIGHT), 1 / (3 * counts).repeat(3 * counts))
    )
    scales /= np.median(scales)
    datasets[0].design_matrix *= scales[:, None]
    datasets[0].target_vector = datasets[0].get_target_vector() * scales
    fit = LinearACEFit(train_dataset=datasets[0])
    fit.fit()
    errors = fit.compute_errors(datasets[1])
    found = {"force_rmse": errors["f_comp_rmse"], "energy_rmse": errors["epa_rmse"]}
    print(
        json.dumps(
            {name: 1e3 * value for name, value in found.items()} | {"size": datasets[0].nfunc}
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
