"""Real spherical harmonics as Cartesian polynomials, and their Clebsch-Gordan coefficients."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor


def spherical_harmonics(x: Tensor, y: Tensor, z: Tensor, degree: int) -> Tensor:
    """``[(degree + 1)^2, ...]`` for unit vectors, at row ``l * (l + 1) + m``. Each has RMS 1."""
    rows: list[Tensor] = [torch.ones_like(z)] * (degree + 1) ** 2
    cosine, sine = x, y  # the parts of (x + iy)^m
    corner = 1.0
    for m in range(degree + 1):
        if m:
            corner *= math.sqrt((2 * m + 1) / (2 * m)) * (math.sqrt(2) if m == 1 else 1)
        if m > 1:
            cosine, sine = x * cosine - y * sine, x * sine + y * cosine
        before: Tensor | float = 0.0
        legendre: Tensor | float = corner
        for ell in range(m, degree + 1):
            if ell > m:
                a = math.sqrt((4 * ell**2 - 1) / (ell**2 - m**2))
                b = (
                    math.sqrt(((ell - 1) ** 2 - m**2) / (4 * (ell - 1) ** 2 - 1))
                    if ell > m + 1
                    else 0
                )
                before, legendre = legendre, a * (z * legendre - b * before)
            if m:
                rows[ell * (ell + 1) + m] = legendre * cosine
                rows[ell * (ell + 1) - m] = legendre * sine
            elif isinstance(legendre, Tensor):
                rows[ell * (ell + 1)] = legendre
    return torch.stack(rows)


@cache
def clebsch_gordan(first: int, second: int, total: int) -> np.ndarray:
    """``[2 first + 1, 2 second + 1, 2 total + 1]``: couples two real harmonics to a third."""
    table = np.zeros((2 * first + 1, 2 * second + 1, 2 * total + 1))
    for m in range(-first, first + 1):
        for n in range(max(-second, -total - m), min(second, total - m) + 1):
            table[m + first, n + second, m + n + total] = _racah(first, m, second, n, total)
    changes = _to_real(first).conj(), _to_real(second).conj(), _to_real(total)
    real = np.einsum("ia,jb,kc,abc->ijk", *changes, table, optimize=True)
    # An odd sum of degrees comes out imaginary; the phase is free.
    values = real.imag if (first + second + total) % 2 else real.real
    return np.where(np.abs(values) > 1e-12, values, 0.0)


def _racah(a: int, m: int, b: int, n: int, c: int) -> float:
    f = math.factorial
    series = sum(
        (-1) ** k
        * math.comb(a + b - c, k)
        * math.comb(a - b + c, a - m - k)
        * math.comb(b - a + c, b + n - k)
        for k in range(min(a + b - c, a - m, b + n) + 1)
    )
    above = (2 * c + 1) * f(a + m) * f(a - m) * f(b + n) * f(b - n) * f(c + m + n) * f(c - m - n)
    below = f(a + b + c + 1) * f(a + b - c) * f(a - b + c) * f(b - a + c)
    return series * math.sqrt(above / below)


def _to_real(ell: int) -> np.ndarray:
    """The real harmonics in terms of the complex ones."""
    change = np.zeros((2 * ell + 1, 2 * ell + 1), dtype=complex)
    change[ell, ell] = math.sqrt(2)
    for m in range(1, ell + 1):
        change[ell + m, [ell - m, ell + m]] = 1, (-1) ** m
        change[ell - m, [ell - m, ell + m]] = 1j, -1j * (-1) ** m
    return change / math.sqrt(2)
