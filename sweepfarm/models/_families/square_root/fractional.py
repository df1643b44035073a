"""Fractional calculus of order α in (1/2, 1]: weights on a graded mesh, and the kernel for paths.

The functions in question vanish at 0 and are smooth in t^α. With t^α = y³ on [0, 1], they are known
at y = 1/N, 2/N, ..., 1. Over each step, one is taken as y³ times the polynomial through that step's
end and the five points before it. At α = 1 this is a backward differentiation formula, which
damps stiff terms where the trapezoid rule would let them ring.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import rgamma

from sweepfarm._core import Floats, Integers

_GRADING, _STENCIL, _GAUSS = 3, 6, 8
_SLOWEST_RATE, _RATE_RATIO, _RATES = 0.01, 3.3, 18
_ROOTS, _WEIGHTS = legendre.leggauss(_GAUSS)
_WITHIN, _SHARES = (_ROOTS + 1) / 2, _WEIGHTS / 2
_FROM_MOMENTS = legendre.legvander(-_ROOTS, _GAUSS - 1) * (2 * np.arange(_GAUSS) + 1)


class Weights(NamedTuple):
    """To be multiplied by a function's values on the mesh."""

    derivative: Floats
    """Caputo's, of order α, as [at which point, from which point]; lower triangular."""
    integrals: Floats
    """Up to 1: a row for the order 1 − α, and one for the order 1."""


@functools.lru_cache(maxsize=16)
def weights(alpha: float, steps: int) -> Weights:
    """Each is a fractional integral of the function's slope: of order 1 − α, 2 − α and 2."""
    ends = np.arange(steps)
    integrals = [_integral_of_slope(order, ends[-1:], alpha, steps) for order in (2 - alpha, 2.0)]
    return Weights(_integral_of_slope(1 - alpha, ends, alpha, steps), np.vstack(integrals))


def _integral_of_slope(order: float, ends: Integers, alpha: float, steps: int) -> Floats:
    """∫ (t − s)^(order − 1) df(s) / Γ(order) up to each of the points `ends`, by Gauss's rule."""
    step, power = np.arange(steps), _GRADING / alpha
    times = ((ends + 1) / steps) ** power
    lags = times[:, None, None] - ((step[:, None] + _WITHIN) / steps) ** power
    kernel = np.power(lags, order - 1, out=np.zeros_like(lags), where=lags > 0) * rgamma(order)
    # The last step's kernel is singular, and has a rule of its own from Legendre's moments.
    degree = np.arange(1, _GAUSS)
    moments = np.cumprod([rgamma(1 + order), *(order - degree) / (order + degree)])
    last = np.arange(len(ends)), ends
    kernel[last] = (lags[last] / (1 - _WITHIN)) ** (order - 1) * (_FROM_MOMENTS * moments).sum(1)
    parts = np.einsum("niq,biq->bni", kernel, _slopes(steps))
    total: Floats = parts[0].copy()
    for back in range(1, _STENCIL):
        total[:, :-back] += parts[back, :, back:]
    return total


@functools.cache
def _slopes(steps: int) -> Floats:
    """Gauss's weight times the slope of each basis function, [points back, step, Gauss point]."""
    slopes = np.zeros((_STENCIL, steps, _GAUSS))
    for step in range(steps):
        points, at = np.arange(step + 1, 0, -1)[:_STENCIL], step + _WITHIN
        for back, point in enumerate(points):
            roots = np.append(np.zeros(_GRADING), points[points != point])[:, None]
            value = np.prod((at - roots) / (point - roots), axis=0)
            slopes[back, step] = _SHARES * value * np.sum(1 / (at - roots), axis=0)
    return slopes


def exponentials(alpha: float) -> tuple[Floats, Floats]:
    """Rates and masses with Σ mass·exp(−rate·t) within 0.1% of t^(α−1)/Γ(α), from 20 s to 30 years.

    That is ∫ exp(−xt) x^(−α) dx / (Γ(α)Γ(1 − α)), by the trapezoid rule in log x. The slower terms
    are gathered into one of their mass and mean rate, and the faster into one of their integral.
    """
    if alpha == 1:
        return np.zeros(1), np.ones(1)
    rates = _SLOWEST_RATE * _RATE_RATIO ** np.arange(_RATES)
    masses = np.log(_RATE_RATIO) * rates ** (1 - alpha) * rgamma(alpha) * rgamma(1 - alpha)

    def rest(power: float) -> float:
        return float(1 / np.expm1(power * np.log(_RATE_RATIO)))

    slow, fast = rates[0] * rest(2 - alpha) / rest(1 - alpha), rates[-1] * _RATE_RATIO
    gathered = masses[0] * rest(1 - alpha), masses[-1] * _RATE_RATIO * rest(alpha)
    return np.append(rates, [slow, fast]), np.append(masses, gathered)
