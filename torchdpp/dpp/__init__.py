"""Determinantal point processes: kernels, ensembles, the projection sampler and conditioning."""
