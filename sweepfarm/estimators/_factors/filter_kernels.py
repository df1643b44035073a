"""An assumed-density filter of independent volatility factors, with its exact scores.

    r = exp(level + Σ xᵢ) ε,    xᵢ' = φᵢxᵢ + νᵢ√(1 − φᵢ²) ηᵢ,    ε Student's t of unit variance

The factors keep a normal law, and are predicted as Kalman does. A return depends on them only
through their sum, whose new mean and variance come from Gauss-Hermite quadrature.
"""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import exp, inline, kernel, log_positive, summing_kernel

# Scores are by the level, the degrees, each log rate and each log ν, in this many slots.
SLOTS = 8
_COUNT = 8
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(_COUNT)
_WEIGHTS /= _WEIGHTS.sum()

Triple = tuple[float, float, float]


@inline
def _slopes(
    plain: float, first: float, second: float, total: float, mean: float, square: float
) -> Triple:
    """Those of the log density and the node's mean and variance, from Σ weight·slope·(1, x, x²)."""
    score = plain / total
    by_mean = first / total - mean * score
    return score, by_mean, second / total - square * score - 2.0 * mean * by_mean


@summing_kernel
def _observe(
    shock: float, noise: float, centre: float, width: float, degrees: float, work: Floats
) -> tuple[Triple, Triple, Triple, Triple]:
    """The log density, less its constant, and the mean and variance of the sum in `width`s.

    Then their derivatives by `centre`, `width` and `degrees`.
    """
    size, power = shock * shock / (degrees - 2.0), 0.5 * (degrees + 1.0)
    for j in range(_COUNT):
        variance = exp(2.0 * (centre + width * _NODES[j]))
        precision = 1.0 / (variance + noise)
        base = 1.0 + size * precision
        share, log_base = 1.0 - 1.0 / base, log_positive(base)
        work[j], work[_COUNT + j] = log_base, _WEIGHTS[j] * math.sqrt(precision)
        work[2 * _COUNT + j] = variance * precision * (2.0 * power * share - 1.0)
        work[3 * _COUNT + j] = power * share / (degrees - 2.0) - 0.5 * log_base
    least = work[_COUNT - 1]  # Taken out, so that no crash underflows.
    p0 = p1 = p2 = a0 = a1 = a2 = a3 = b0 = b1 = b2 = 0.0
    for j in range(_COUNT):
        x, p = _NODES[j], work[_COUNT + j] * exp(max(power * (least - work[j]), -200.0))
        a, b = p * work[2 * _COUNT + j], p * work[3 * _COUNT + j]
        p0, p1, p2 = p0 + p, p1 + p * x, p2 + p * x * x
        a0, a1, a2, a3 = a0 + a, a1 + a * x, a2 + a * x * x, a3 + a * x * x * x
        b0, b1, b2 = b0 + b, b1 + b * x, b2 + b * x * x
    mean, square = p1 / p0, p2 / p0
    return (
        (log_positive(p0) - power * least, mean, square - mean * mean),
        _slopes(a0, a1, a2, p0, mean, square),
        _slopes(a1, a2, a3, p0, mean, square),
        _slopes(b0, b1, b2, p0, mean, square),
    )


@kernel
def run_filter(
    returns: Floats, noise: Floats, level: float, degrees: float, rates: Floats, nus: Floats,
    means: Floats, spread: Floats, scores: Floats, path: Floats,
) -> float:  # fmt: skip
    """The log-likelihood, less the t density's constant. Everything is per step.

    `means` and the covariance `spread` are the factors' law, and are carried to the step after
    the last. `noise` is a variance added to each return's. Unless they are empty, `scores`
    [return, slot] gets the derivatives, for a stationary start; and each row of `path` gets log
    E[σ] before the return and after it, and then each factor's mean after it.
    """
    count, total = len(rates), 0.0
    kept, fresh = np.exp(-rates), -(nus**2) * np.expm1(-2.0 * rates)
    work, gain = np.empty(4 * _COUNT), np.empty(count)
    d_means, d_gain = np.zeros((count, SLOTS)), np.zeros((count, SLOTS))
    d_spread, d_sum = np.zeros((count, count, SLOTS)), np.zeros((4, SLOTS))
    for i in range(count):
        d_spread[i, i, 2 + count + i] = 2.0 * nus[i] ** 2
    for t in range(len(returns)):
        centre, variance = level, 0.0
        for i in range(count):
            row = 0.0
            for j in range(count):
                row += spread[i, j]
            gain[i], centre, variance = row, centre + means[i], variance + row
        width = math.sqrt(variance)
        inverse = 1.0 / width
        found, by_centre, by_width, by_degrees = _observe(
            returns[t], noise[t], centre, width, degrees, work
        )
        total, shift, change = total + found[0], found[1], found[2] - 1.0
        for i in range(count):
            gain[i] *= inverse
            means[i] += gain[i] * shift
        if len(path):
            path[t, 0] = centre + 0.5 * variance
            path[t, 1] = centre + width * shift + 0.5 * variance * found[2]
            for i in range(count):
                path[t, 2 + i] = means[i]
        for i in range(count):
            means[i] *= kept[i]
            for j in range(count):
                spread[i, j] = kept[i] * kept[j] * (spread[i, j] + gain[i] * gain[j] * change)
        if len(scores):
            # The same steps, differentiated. `d_sum` holds the centre, width, shift and change.
            for s in range(SLOTS):
                d_sum[0, s], d_sum[1, s] = 1.0 * (s == 0), 0.0
            for i in range(count):
                for s in range(SLOTS):
                    d_gain[i, s] = 0.0
                for j in range(count):
                    for s in range(SLOTS):
                        d_gain[i, s] += d_spread[i, j, s] * inverse
                for s in range(SLOTS):
                    d_sum[0, s] += d_means[i, s]
                    d_sum[1, s] += 0.5 * d_gain[i, s]
            for s in range(SLOTS):
                c, w, d = d_sum[0, s], d_sum[1, s], 1.0 * (s == 1)
                scores[t, s] = by_centre[0] * c + by_width[0] * w + by_degrees[0] * d
                d_sum[2, s] = by_centre[1] * c + by_width[1] * w + by_degrees[1] * d
                d_sum[3, s] = by_centre[2] * c + by_width[2] * w + by_degrees[2] * d
            for i in range(count):
                own, keep = gain[i], kept[i]
                for s in range(SLOTS):
                    slope = d_gain[i, s] - own * inverse * d_sum[1, s]
                    d_gain[i, s] = slope
                    d_means[i, s] = keep * (d_means[i, s] + slope * shift + own * d_sum[2, s])
                d_means[i, 2 + i] -= rates[i] * means[i]
            for i in range(count):
                for j in range(count):
                    own, other, keep = gain[i], gain[j], kept[i] * kept[j]
                    for s in range(SLOTS):
                        cross = (d_gain[i, s] * other + own * d_gain[j, s]) * change
                        d_spread[i, j, s] = keep * (
                            d_spread[i, j, s] + cross + own * other * d_sum[3, s]
                        )
                    d_spread[i, j, 2 + i] -= rates[i] * spread[i, j]
                    d_spread[i, j, 2 + j] -= rates[j] * spread[i, j]
                d_spread[i, i, 2 + i] += 2.0 * rates[i] * (kept[i] * nus[i]) ** 2
                d_spread[i, i, 2 + count + i] += 2.0 * fresh[i]
        for i in range(count):
            spread[i, i] += fresh[i]
    return total
