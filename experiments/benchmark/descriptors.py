"""Each frame's mean descriptor, of about 1,100 numbers, from ACE and from its peers."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from ase import Atoms

import torchdpp
from experiments.shared_data import REFERENCE

CUTOFF = 5.5
STRIDES = {"wbe": 10, "nbmotaw": 4}
# By the number of elements: the radial functions and the highest degree that give that length.
FEATOMIC_SHAPES = {2: (8, 5), 4: (5, 3)}


def describe(name: str, side: str, device: str) -> tuple[Callable, Callable]:
    pool = torchdpp.read(REFERENCE / f"{name}.extxyz.gz")[:: STRIDES[name]]
    frames, elements = list(pool), pool.elements
    if side in ("full", "graded"):
        shape = {"degree": 9} if side == "full" else {"graded_size": 1100}
        ace = torchdpp.ACE(elements, CUTOFF, **shape)
        call = partial(torchdpp.featurize, frames, ace, device=device)
        return lambda: call().cpu(), partial(fit_error, frames)
    peer = {"DScribe": with_dscribe, "featomic": with_featomic, "ace-jax": with_ace_jax}[side]
    return peer(frames, elements), partial(fit_error, frames)


def fit_error(frames: list[Atoms], means: np.ndarray | torch.Tensor) -> float:
    """On every fifth frame, of a ridge fit to the others, with a reference for each element."""
    elements = np.unique(np.concatenate([atoms.numbers for atoms in frames]))
    shares = np.array([(atoms.numbers[:, None] == elements).mean(axis=0) for atoms in frames])
    rows = torch.from_numpy(np.hstack([shares, np.asarray(means)]))
    energies = torch.tensor([atoms.get_potential_energy() / len(atoms) for atoms in frames])
    prior = torch.ones(rows.shape[1])
    prior[: len(elements)] = torch.inf
    is_test = torch.arange(len(frames)) % 5 == 0
    fit = torchdpp.LeastSquares(prior)
    fit.add(rows[~is_test], energies[~is_test])
    return 1e3 * float((rows @ fit.solve() - energies)[is_test].abs().mean())


def with_dscribe(frames: list[Atoms], elements: list[str]) -> Callable:
    from dscribe.descriptors import SOAP

    soap = SOAP(species=elements, r_cut=CUTOFF, n_max=8, l_max=7, periodic=True, average="outer")
    return lambda: soap.create(frames, n_jobs=torch.get_num_threads())


def with_featomic(frames: list[Atoms], elements: list[str]) -> Callable:
    import featomic
    import metatensor

    radials, degree = FEATOMIC_SHAPES[len(elements)]
    calculator = featomic.SoapPowerSpectrum(
        cutoff={"radius": CUTOFF, "smoothing": {"type": "ShiftedCosine", "width": 0.5}},
        density={"type": "Gaussian", "width": 0.3},
        basis={
            "type": "TensorProduct",
            "max_angular": degree,
            "radial": {"type": "Gto", "max_radial": radials - 1},
        },
    )
    counts = np.array([[len(atoms)] for atoms in frames])

    def call() -> np.ndarray:
        # Summing before the blocks are joined is the quicker order.
        sums = metatensor.sum_over_samples(calculator.compute(frames), "atom")
        sums = sums.keys_to_samples("center_type")
        sums = sums.keys_to_properties(["neighbor_1_type", "neighbor_2_type"])
        return metatensor.sum_over_samples(sums, "center_type").block().values / counts

    return call


def with_ace_jax(frames: list[Atoms], elements: list[str]) -> Callable:
    import jax

    jax.config.update("jax_enable_x64", True)
    from ace_jax import site_descriptors
    from ace_jax.basis.model import BasisSpec, build_basis

    spec = BasisSpec(order=3, max_degree=8, elements=tuple(elements), wL=1.0, rcut=CUTOFF)
    basis = build_basis(spec)

    def call() -> np.ndarray:
        sites = (
            site_descriptors(
                basis.model, a.positions, a.numbers, a.cell.array, a.pbc, meta=basis.meta
            )
            for a in frames
        )
        return np.array([np.asarray(own).mean(axis=0) for own in sites])

    call()  # compilation is not timed
    return call
