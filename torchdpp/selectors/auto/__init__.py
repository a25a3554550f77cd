"""The default method, which is the block DPP of dpp/blocks.py on a sample of the pool.

thinning.py reduces the pool to the frames that compete, and is the only part that knows of ranks.
selector.py gives those frames a kernel, and spends the budget on them.
"""

from torchdpp.selectors.auto.selector import Auto, ForceDPP

__all__ = ["Auto", "ForceDPP"]
