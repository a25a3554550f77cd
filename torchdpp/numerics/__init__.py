"""Factorisations, symmetric polynomials, seeds and row blocks."""
