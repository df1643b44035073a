"""The variogram, and least-squares fits of a + b (1 − exp(−rate·lag)) to it."""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import exp, kernel, summing_kernel

_SCAN_RATIO = math.log(2.0)


@summing_kernel
def fill_variogram(values: Floats, first_lag: int, out: Floats) -> None:
    """The mean squared difference at consecutive lags."""
    for j in range(len(out)):
        later, total = values[first_lag + j :], 0.0
        for t in range(len(later)):
            total += (later[t] - values[t]) ** 2
        out[j] = total / len(later)


@summing_kernel
def _scan(centred: Floats, slowest: float, fastest: float) -> float:
    """The best of the log rates that double from `slowest`. Squaring doubles a decay's rate."""
    count, decay, rate = len(centred), np.empty(len(centred)), math.exp(slowest)
    for j in range(count):
        decay[j] = exp(-rate * j)
    best, best_score, at = slowest, -math.inf, slowest
    while at <= fastest:
        total = squares = cross = 0.0
        for j in range(count):
            value = decay[j]
            total += value
            squares += value * value
            cross += value * centred[j]
            decay[j] = max(value * value, 1e-100)
        score = -cross / math.sqrt(squares - total * total / count)
        if score > best_score:
            best, best_score = at, score
        at += _SCAN_RATIO
    return best


@summing_kernel
def _profile(centred: Floats, rate: float) -> tuple[float, float, float, float]:
    """With e = exp(−rate·j): the regression slope on −e, the mean of e, and two derivatives.

    They are those of −cov(e, V)/sd(e), which least squares maximises, by the log of the rate.
    """
    e0 = e1 = e2 = s0 = s1 = s2 = c0 = c1 = c2 = 0.0
    for j in range(len(centred)):
        x = rate * j
        e = exp(-min(x, 200.0))
        first, second = -x * e, x * (x - 1.0) * e
        e0 += e
        e1 += first
        e2 += second
        s0 += e * e
        s1 += e * first
        s2 += first * first + e * second
        c0 -= e * centred[j]
        c1 -= first * centred[j]
        c2 -= second * centred[j]
    count = len(centred)
    spread = s0 - e0 * e0 / count
    grow, curl = (s1 - e0 * e1 / count) / spread, (s2 - (e1 * e1 + e0 * e2) / count) / spread
    bend = c2 - 2.0 * c1 * grow + c0 * (3.0 * grow * grow - curl)
    return c0 / spread, e0 / count, c1 - c0 * grow, bend


@kernel
def fit_curve(
    values: Floats, first_lag: int, slowest: float, fastest: float
) -> tuple[float, float, float]:
    """(rate, a, b) for a variogram at consecutive lags, with b ≥ 0.

    a and b enter linearly, which leaves a search in one dimension: a scan, then Newton's method
    inside a shrinking bracket.
    """
    count, mean = len(values), 0.0
    for j in range(count):
        mean += values[j]
    mean /= count
    centred = np.empty(count)
    for j in range(count):
        centred[j] = values[j] - mean
    least, most = math.log(slowest), math.log(fastest)
    at = _scan(centred, least, most)
    low, high = max(at - _SCAN_RATIO, least), min(at + _SCAN_RATIO, most)
    height = level = 0.0
    for _ in range(60):
        height, level, slope, bend = _profile(centred, math.exp(at))
        low, high = (at, high) if slope > 0.0 else (low, at)
        aim = at - slope / bend if bend < 0.0 else math.nan
        if abs(aim - at) < 1e-7 or high - low < 1e-7:
            break
        at = aim if low < aim < high else 0.5 * (low + high)
    rate, height = math.exp(at), max(height, 0.0)
    b = height * math.exp(min(rate * first_lag, 200.0))
    return rate, mean + height * level - b, b
