"""Fourier integrals of piecewise Legendre series, exact however fast they oscillate."""

import math

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Floats, Integers
from sweepfarm._numerics import inline, kernel

TERMS = 16
_FRACTION_DEPTH = 36


@inline
def _spherical_bessel(x: float, values: Floats) -> None:
    """jₙ(x) for n < TERMS: upward while n ≤ |x|, where that is stable, and then by ratios."""
    stable = int(min(abs(x), TERMS - 1.0))
    if stable < TERMS - 1:
        ratio = 0.0
        for n in range(_FRACTION_DEPTH, stable, -1):
            ratio = x / (2 * n + 1 - x * ratio)
            if n < TERMS:
                values[n] = ratio
    values[0] = math.sin(x) / x if x != 0.0 else 1.0
    before = math.cos(x) / x
    for n in range(1, stable + 1):
        values[n] = (2 * n - 1) / x * values[n - 1] - before
        before = values[n - 1]
    for n in range(stable + 1, TERMS):
        values[n] *= values[n - 1]


@kernel
def sum_panels(
    series: NDArray[np.complex128], panels: Floats, ranges: Integers, log_moneyness: Floats
) -> Floats:
    """Re ∫ f(u) exp(−iuk) du for each k, over its range of panels, as [row, option].

    A panel is (centre, half-width, ω). On it, with x from −1 to 1, f = exp(iωx) Σ cₙPₙ(x), and
    `series[panel, row, n]` is 2iⁿcₙ times the half-width, since ∫Pₙ exp(iωx) dx = 2iⁿ jₙ(ω).
    """
    rows = series.shape[1]
    totals = np.empty((rows, len(log_moneyness)))
    bessel = np.empty(TERMS)
    for i in range(len(log_moneyness)):
        k = log_moneyness[i]
        for row in range(rows):
            totals[row, i] = 0.0
        for panel in range(ranges[i, 0], ranges[i, 1]):
            _spherical_bessel(panels[panel, 2] - k * panels[panel, 1], bessel)
            cosine, sine = math.cos(k * panels[panel, 0]), math.sin(k * panels[panel, 0])
            for row in range(rows):
                real = imaginary = 0.0
                for n in range(TERMS):
                    real += series[panel, row, n].real * bessel[n]
                    imaginary += series[panel, row, n].imag * bessel[n]
                totals[row, i] += real * cosine + imaginary * sine
    return totals
