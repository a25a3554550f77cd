"""Choose the structures worth labelling for a machine-learned interatomic potential."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchdpp.version import __version__

if TYPE_CHECKING:
    from torchdpp import selectors
    from torchdpp.descriptors.ace import ACE
    from torchdpp.descriptors.featurize import featurize
    from torchdpp.descriptors.latent import LatentFeatures
    from torchdpp.dpp.process import DPP
    from torchdpp.numerics.least_squares import LeastSquares
    from torchdpp.selectors.dispatch import select
    from torchdpp.storage.checkpoints import load_model
    from torchdpp.structures.edges import edge_vectors
    from torchdpp.structures.graphs import to_batch
    from torchdpp.structures.pool import Pool
    from torchdpp.structures.reading import read
    from torchdpp.study.comparison import compare
    from torchdpp.training.curation import select_frames
    from torchdpp.training.datamodule import CurationDataModule
    from torchdpp.training.learning import learn
    from torchdpp.warning_classes import ApproximationWarning, CacheWarning, DataWarning

# Lightning and PyG take seconds to load, so each name loads its module on first use.
_HOMES = {
    "ACE": "descriptors.ace",
    "ApproximationWarning": "warning_classes",
    "CacheWarning": "warning_classes",
    "DataWarning": "warning_classes",
    "CurationDataModule": "training.datamodule",
    "DPP": "dpp.process",
    "LatentFeatures": "descriptors.latent",
    "LeastSquares": "numerics.least_squares",
    "Pool": "structures.pool",
    "compare": "study.comparison",
    "edge_vectors": "structures.edges",
    "featurize": "descriptors.featurize",
    "learn": "training.learning",
    "load_model": "storage.checkpoints",
    "read": "structures.reading",
    "select": "selectors.dispatch",
    "select_frames": "training.curation",
    "to_batch": "structures.graphs",
}
__all__ = [
    "ACE",
    "DPP",
    "ApproximationWarning",
    "CacheWarning",
    "CurationDataModule",
    "DataWarning",
    "LatentFeatures",
    "LeastSquares",
    "Pool",
    "__version__",
    "compare",
    "edge_vectors",
    "featurize",
    "learn",
    "load_model",
    "read",
    "select",
    "select_frames",
    "selectors",
    "to_batch",
]


def __getattr__(name: str) -> Any:
    if name == "selectors":
        return import_module("torchdpp.selectors")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchdpp' has no attribute {name!r}")
    return getattr(import_module(f"torchdpp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
