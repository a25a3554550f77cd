"""Other people's selectors, each as a function that gives k indices in order of choice."""

import contextlib
import io

import numpy as np
import torch


def skmatter_fps(X: torch.Tensor, k: int) -> list[int]:
    from skmatter.sample_selection import FPS

    first = int((X - X.mean(dim=0)).norm(dim=1).argmax())
    return FPS(n_to_select=k, initialize=first).fit(X.numpy()).selected_idx_.tolist()


def skmatter_cur(X: torch.Tensor, k: int) -> list[int]:
    from skmatter.sample_selection import CUR

    return CUR(n_to_select=k).fit(X.numpy()).selected_idx_.tolist()


def bmdal(method: str, X: torch.Tensor, k: int) -> list[int]:
    """``method`` is "lcmd" or "maxdet", on the linear kernel with nothing labelled."""
    from bmdal_reg.bmdal.feature_data import TensorFeatureData
    from bmdal_reg.bmdal.feature_maps import IdentityFeatureMap
    from bmdal_reg.bmdal.features import Features
    from bmdal_reg.bmdal.selection import (
        LargestClusterMaxDistSelectionMethod,
        MaxDetSelectionMethod,
    )

    np.Inf = np.inf  # bmdal-reg still uses this name, which NumPy 2 dropped
    X = X / X.square().sum(dim=1).mean().sqrt()
    pool, train = (
        Features(IdentityFeatureMap(X.shape[1]), TensorFeatureData(x)) for x in (X, X[:0])
    )
    with contextlib.redirect_stdout(io.StringIO()):
        if method == "lcmd":
            selector = LargestClusterMaxDistSelectionMethod(pool, train, sel_with_train=False)
        else:
            selector = MaxDetSelectionMethod(pool, train, noise_sigma=1e-3, sel_with_train=False)
        return selector.select(k).tolist()


def quests(frames: list, k: int) -> list[int]:
    """Minimum set cover on QUESTS's own descriptors, with its defaults."""
    from quests.compression.fps import msc
    from quests.descriptor import get_descriptors, get_descriptors_multicomponent
    from quests.entropy import entropy

    species = sorted({symbol for atoms in frames for symbol in atoms.symbols})
    if len(species) > 1:
        sites = get_descriptors_multicomponent(frames, species=species)
    else:
        sites = get_descriptors(frames)
    sites = np.split(sites, np.cumsum([len(atoms) for atoms in frames])[:-1])
    return [int(at) for at in msc(sites, np.array([entropy(own) for own in sites]), k)]
