"""The atomic cluster expansion (Drautz, Phys. Rev. B 99, 014104, 2019)."""

from torchdpp.descriptors.ace.module import ACE

__all__ = ["ACE"]
