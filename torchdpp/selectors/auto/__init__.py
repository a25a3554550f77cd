"""The default method: greedy I-optimal design under a Gaussian process (docs/maths.md).

I-optimal means that each pick lowers the model's uncertainty, summed over the pool, as much as
any other could for its cost. frames.py does that for energies, and sites.py for forces.
"""

from torchdpp.selectors.auto.selector import Auto

__all__ = ["Auto"]
