"""The quick judge: a small neural potential on fixed descriptors (docs/maths.md)."""
