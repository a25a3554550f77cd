"""Other people's selectors, each as a function that gives k indices in order of choice."""

import contextlib
import io

import numpy as np
import torch


def skmatter_fps(X: torch.Tensor, k: int) -> list[int]:
    from skmatter.sample_selection import FPS

    first = int((X - X.mean(dim=0)).norm(dim=1).argmax())
    return FPS(n_to_select=k, initialize=first).fit(X.numpy()).selected_idx_.tolist()


def lcmd(features: torch.Tensor, k: int) -> list[int]:
    """bmdal-reg's, on the linear kernel of the standardised features, with nothing labelled."""
    from bmdal_reg.bmdal.feature_data import TensorFeatureData
    from bmdal_reg.bmdal.feature_maps import IdentityFeatureMap
    from bmdal_reg.bmdal.features import Features
    from bmdal_reg.bmdal.selection import LargestClusterMaxDistSelectionMethod

    np.Inf = np.inf  # bmdal-reg still uses this name, which NumPy 2 dropped
    spread = features.std(dim=0)
    X = (features - features.mean(dim=0)) / spread.where(spread > 1e-12, torch.inf)
    X = X / X.square().sum(dim=1).mean().sqrt()
    pool, train = (
        Features(IdentityFeatureMap(X.shape[1]), TensorFeatureData(x)) for x in (X, X[:0])
    )
    with contextlib.redirect_stdout(io.StringIO()):
        selector = LargestClusterMaxDistSelectionMethod(pool, train, sel_with_train=False)
        return selector.select(k).tolist()


def quests(frames: list, k: int) -> list[int]:
    """Minimum set cover on QUESTS's own descriptors, with its defaults."""
    species = sorted({symbol for atoms in frames for symbol in atoms.symbols})
    sites = torch.tensor([len(atoms) for atoms in frames])
    return quests_on_sites(torch.from_numpy(quests_descriptors(frames, species)), k, sites)


def quests_descriptors(frames: list, species: list[str]) -> np.ndarray:
    from quests.descriptor import get_descriptors, get_descriptors_multicomponent

    frames = [atoms.copy() for atoms in frames]
    for atoms in frames:
        if atoms.cell.rank == 0:  # For several elements, QUESTS needs a cell.
            atoms.center(vacuum=8.0)
    if len(species) > 1:
        return get_descriptors_multicomponent(frames, species=species)
    return get_descriptors(frames)


def quests_on_sites(features: torch.Tensor, k: int, sites: torch.Tensor) -> list[int]:
    from quests.compression.fps import msc
    from quests.entropy import entropy

    by_frame = [rows.numpy() for rows in features.split(sites.tolist())]
    return [int(at) for at in msc(by_frame, np.array([entropy(rows) for rows in by_frame]), k)]


def direct(X: torch.Tensor, k: int, seed: int) -> list[int]:
    """DIRECT (Qi et al., npj Comput. Mater. 10, 43, 2024) on our descriptors, in random order.

    Principal axes of variance above one are weighted by their variance, BIRCH finds k clusters,
    and each gives the frame nearest to its centre. Its package brings its own descriptors, which
    need weights that we cannot download, so these are its steps in scikit-learn.
    """
    from sklearn.cluster import Birch
    from sklearn.decomposition import PCA
    from sklearn.preprocessing import StandardScaler

    analysis = PCA(min(100, *X.shape), random_state=0)
    points = analysis.fit_transform(StandardScaler().fit_transform(X.numpy()))
    points = (points * analysis.explained_variance_ratio_)[:, analysis.explained_variance_ > 1]
    threshold = 0.5
    while len(Birch(threshold=threshold, n_clusters=None).fit(points).subcluster_centers_) < k:
        threshold /= 2
    labels = Birch(threshold=threshold, n_clusters=k).fit_predict(points)
    chosen = []
    for members in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        distances = np.linalg.norm(points[members] - points[members].mean(axis=0), axis=1)
        chosen.append(int(members[distances.argmin()]))
    return np.random.default_rng(seed).permutation(chosen).tolist()
