"""Names for the kinds of array that users may pass."""

from collections.abc import Collection, Sequence

import numpy as np
from torch import Tensor

Matrix = Tensor | np.ndarray | Sequence[Sequence[float]]
Numbers = Tensor | np.ndarray | Sequence[float]
Indices = Tensor | np.ndarray | Collection[int]
Names = Tensor | np.ndarray | Sequence[str] | Sequence[int]
