"""The work that is timed. A side sets up, and gives the call and a measure of its answer."""

import gzip
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchdpp
from experiments import peers
from experiments.benchmark.descriptors import describe
from experiments.shared_data import REFERENCE
from torchdpp.numerics.rows import as_rows
from torchdpp.selectors import KMeans, MaxVol

WBE = REFERENCE / "wbe.extxyz.gz"


class Case(NamedTuple):
    ours: Callable
    peer_name: str
    peer: Callable
    quality: str  # what both sides' measure is
    tolerance: float  # by which ours may be above the peer's, as a share; lower is better


def matrix(decades: float, rows: int = 30_000, columns: int = 1160) -> torch.Tensor:
    """Fifty overlapping clusters, with singular values that fall over so many decades."""
    generator = torch.Generator().manual_seed(0)
    draw = partial(torch.randn, generator=generator, dtype=torch.float64)
    X = draw(rows, columns).add_(
        draw(50, columns)[torch.randint(50, (rows,), generator=generator)], alpha=0.5
    )
    mixing = (
        torch.logspace(0, -decades, columns).double()[:, None]
        * torch.linalg.qr(draw(columns, columns)).Q
    )
    for block in X.split(2000):
        block.copy_(block @ mixing)
    return X


def draw(k: int, ours: bool, device: str):
    X = matrix(1)
    dpp = torchdpp.DPP(X.to(device) if ours else X, "linear")

    def quality(chosen) -> float:
        return -float(dpp.log_prob(chosen))

    if ours:
        return lambda: dpp.sample(k).cpu(), quality
    from dppy.finite_dpps import FiniteDPP

    # DPPy's polynomials overflow unless the eigenvalues are scaled for this k.
    logs = dpp._spectrum.logs
    eigenvalues = np.exp(logs - dpp._spectrum.mixture(k)[1] / k)
    peer = FiniteDPP("likelihood", L_eig_dec=(eigenvalues, dpp._ensemble.basis.matrix.numpy()))
    return lambda: peer.sample_exact_k_dpp(size=k), quality


def cold(method: str, k: int, device: str):
    X = matrix(12 if method == "dpp" else 3).to(device)
    return lambda: torchdpp.select(X, k, method).cpu(), partial(spread, X.cpu())


def gram(device: str):
    X = matrix(3).to(device)
    return lambda: (X.T @ X).cpu(), lambda result: np.nan


def spread(X: torch.Tensor, chosen, reduce=torch.mean) -> float:
    """The distance from a row to the nearest chosen one."""
    return float(
        reduce(torch.cat([torch.cdist(part, X[chosen]).amin(dim=1) for part in X.split(4000)]))
    )


def lcmd(device: str):
    X = matrix(3)
    return partial(peers.lcmd, X.to(device), 1000), partial(spread, X)


def maxvol(ours: bool, device: str):
    X = matrix(3, 10_000, 400)

    def quality(chosen) -> float:
        return max(float((X @ X[chosen].inverse()).abs().max()), 1.05)

    if ours:
        there = X.to(device)
        return lambda: torchdpp.select(there, 400, MaxVol(1.05)).cpu(), quality
    import teneva

    return lambda: teneva.maxvol(X.numpy(), 1.05, 10_000)[0], quality


def kmeans(clusters: int, ours: bool, device: str):
    X = matrix(3)

    def inertia(labels) -> float:
        labels = torch.as_tensor(labels).long().cpu()
        sums = torch.zeros(clusters, X.shape[1], dtype=X.dtype).index_add_(0, labels, X)
        return float(
            X.norm() ** 2
            - (sums.square().sum(dim=1) / labels.bincount(minlength=clusters).clamp(min=1)).sum()
        )

    if ours:
        rows = as_rows(X.to(device))
        return lambda: KMeans(clusters, "euclidean").clusterer(rows)(0).cpu(), inertia
    from sklearn import cluster

    return (
        lambda: cluster.KMeans(clusters, n_init=1, random_state=0).fit(X.numpy()).labels_,
        inertia,
    )


def fps(ours: bool, device: str):
    X = matrix(3)
    there = X.to(device)
    call = (
        (lambda: torchdpp.select(there, 400, "fps").cpu())
        if ours
        else partial(peers.skmatter_fps, X, 400)
    )
    return call, partial(spread, X, reduce=torch.max)


def read(side: str, device: str):
    """The measure is the number of frames, negated."""
    folder = tempfile.TemporaryDirectory()
    plain = Path(folder.name, "wbe.extxyz")
    plain.write_bytes(gzip.decompress(WBE.read_bytes()))
    import ase.io

    calls = {
        "plain": lambda: torchdpp.read(plain),
        "gzip": lambda: torchdpp.read(WBE),
        "atoms": lambda: list(torchdpp.read(plain)),
        "ase": lambda: ase.io.read(plain, ":"),
    }
    return calls[side], lambda frames, folder=folder: -len(frames)


def paired(function: Callable, *arguments, peer: str, quality: str, tolerance: float) -> Case:
    return Case(
        partial(function, *arguments, True),
        peer,
        partial(function, *arguments, False),
        quality,
        tolerance,
    )


def described(name: str, basis: str, peer: str) -> Case:
    ours, theirs = (partial(describe, name, side) for side in (basis, peer))
    return Case(ours, peer, theirs, "energy MAE of a linear fit in meV/atom", 0.1)


CASES = {
    **{
        f"draw {k}": paired(draw, k, peer="DPPy", quality="minus log probability", tolerance=0.03)
        for k in (100, 400, 1160)
    },
    "dpp from cold": Case(partial(cold, "dpp", 400), "X.T @ X", gram, "", 0),
    "auto 1000": Case(partial(cold, "auto", 1000), "X.T @ X", gram, "", 0),
    "auto 1000, LCMD": Case(
        partial(cold, "auto", 1000), "bmdal-reg", lcmd, "mean distance to a pick", 0.02
    ),
    "maxvol": paired(maxvol, peer="teneva", quality="largest coefficient", tolerance=1e-6),
    **{
        f"kmeans {n}": paired(kmeans, n, peer="scikit-learn", quality="inertia", tolerance=0.01)
        for n in (5, 400)
    },
    "fps": paired(fps, peer="scikit-matter", quality="covering radius", tolerance=1e-6),
    "ace, SOAP": described("wbe", "full", "DScribe"),
    "ace, ace-jax": described("wbe", "full", "ace-jax"),
    "ace, featomic": described("wbe", "full", "featomic"),
    "graded ace, featomic": described("wbe", "graded", "featomic"),
    "graded ace of four elements, featomic": described("nbmotaw", "graded", "featomic"),
    **{
        f"read {side}": Case(
            partial(read, side), "ASE, plain", partial(read, "ase"), "minus frames", 0
        )
        for side in ("plain", "gzip", "atoms")
    },
}
