"""Selection methods as modules. Each holds its options, and is called like ``torchdpp.select``."""

from torchdpp.selectors.auto import Auto, ForceDPP
from torchdpp.selectors.base import Selector
from torchdpp.selectors.conformance import check_selector
from torchdpp.selectors.determinantal import DPP, KDPP
from torchdpp.selectors.entropy import Entropy
from torchdpp.selectors.farthest import FPS
from torchdpp.selectors.greedy import Greedy
from torchdpp.selectors.kmeans import KMeans
from torchdpp.selectors.machinery.task import Task
from torchdpp.selectors.maxvol import MaxVol
from torchdpp.selectors.uniform import Random

__all__ = [
    "DPP",
    "FPS",
    "KDPP",
    "Auto",
    "Entropy",
    "ForceDPP",
    "Greedy",
    "KMeans",
    "MaxVol",
    "Random",
    "Selector",
    "Task",
    "check_selector",
]
