"""SVI's total variance, and exact tests for arbitrage over the whole line.

A slice is the row (a, left, right, m, σ). `left` and `right` are its wings' slopes, b(1 ∓ ρ), in
which the variance is linear.
"""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import inline, kernel

_FAR = 1e6  # in log-moneyness, where a slope is its limit to twelve digits
_DEGREE = 10


@inline
def variance_at(row: Floats, k: float) -> tuple[float, float, float, float]:
    """Total variance w and its first two derivatives in k; and √((k − m)² + σ²)."""
    x, b, tilt = k - row[3], (row[2] + row[1]) / 2, (row[2] - row[1]) / 2
    root = math.sqrt(x * x + row[4] * row[4])
    inverse = 1 / root
    bend = b * row[4] * row[4] * inverse * inverse * inverse
    return row[0] + tilt * x + b * root, tilt + b * x * inverse, bend, root


@kernel
def _add_product(total: Floats, factor: float, first: Floats, second: Floats) -> Floats:
    """Of polynomials, lowest power first."""
    for i in range(_DEGREE + 1):
        for j in range(_DEGREE + 1 - i):
            total[i + j] += factor * first[i] * second[j]
    return total


@kernel
def _density_polynomial(row: Floats, floor: float) -> Floats:
    """(g − floor) W² S³ in t, where k = m + σ(t − 1/t)/2, S = 1 + t², w = W/t and w′ = V/S."""
    a, left, right, m, sigma = row[0], row[1], row[2], row[3], row[4]
    parts = np.zeros((14, _DEGREE + 1))
    s, w, v, k, shifted = parts[0], parts[1], parts[2], parts[3], parts[4]
    s[0], s[2], v[0], v[2] = 1.0, 1.0, -left, right
    w[0], w[1], w[2] = sigma * left / 2, a, sigma * right / 2
    k[0], k[1], k[2] = -sigma / 2, m, sigma / 2
    shifted[0], shifted[1], shifted[2] = w[0] / 4, 1 + w[1] / 4, w[2] / 4
    parts[5, 3] = 2 * (left + right) / sigma
    ws = _add_product(parts[6], 1.0, w, s)
    skew = _add_product(_add_product(parts[7], 1.0, w, s), -0.5, k, v)
    inner = _add_product(_add_product(parts[8], 1.0, skew, skew), -floor, ws, ws)
    steep = _add_product(parts[9], 1.0, v, v), _add_product(parts[10], 1.0, w, shifted)
    _add_product(inner, -0.25, steep[0], steep[1])
    bent = _add_product(parts[11], 1.0, parts[5], _add_product(parts[12], 1.0, w, w))
    return _add_product(bent, 1.0, inner, s)


@inline
def _is_negative(coefficients: Floats, degree: int, t: float) -> bool:
    value = 0.0
    for power in range(degree, -1, -1):
        value = value * t + coefficients[power]
    return value < 0


@kernel
def butterflies(rows: Floats, floor: float) -> Floats:
    """The ranges of k in which g < `floor`, as [slice, range, end]; NaN for those not needed.

    They end at the roots of a polynomial of degree 10. Each derivative's roots part those of the
    one before, so none is missed. A range that runs on for ever ends at about 1e12 σ.
    """
    found = np.full((len(rows), _DEGREE // 2 + 1, 2), np.nan)
    derivatives, ends = np.zeros((_DEGREE, _DEGREE + 1)), np.empty(_DEGREE + 2)
    for index in range(len(rows)):
        polynomial = _density_polynomial(rows[index], floor)
        for power in range(_DEGREE + 1):
            derivatives[0, power] = polynomial[power]
        for order in range(1, _DEGREE):
            for power in range(_DEGREE):
                derivatives[order, power] = (power + 1) * derivatives[order - 1, power + 1]
        ends[0], ends[1], count = 1e-12, 1e12, 2
        for order in range(_DEGREE - 1, -1, -1):
            own, degree = derivatives[order], _DEGREE - order
            begins, kept = ends[0], 1
            for at in range(1, count):
                low, high, begins = begins, ends[at], ends[at]
                sign = _is_negative(own, degree, low)
                if sign != _is_negative(own, degree, high):
                    while high > low * (1 + 1e-7):
                        middle = math.sqrt(low * high)
                        is_before = _is_negative(own, degree, middle) == sign
                        low, high = (middle, high) if is_before else (low, middle)
                    ends[kept], kept = low, kept + 1
            ends[kept], count = 1e12, kept + 1
        first = 0 if _is_negative(polynomial, _DEGREE, ends[0]) else 1
        for at in range(first, count - 1, 2):
            for side in range(2):
                t = ends[at + side]
                found[index, at // 2, side] = rows[index, 3] + rows[index, 4] * (t - 1 / t) / 2
    return found


@kernel
def narrowest_gaps(rows: Floats) -> Floats:
    """Every local minimum of each slice's variance less the one before, as [pair, 3, (k, gap)].

    The gap's curvature changes sign only at the roots of a quadratic, so its slope is monotone on
    three ranges, with at most one zero in each. NaN stands for a range with no minimum.
    """
    found = np.full((len(rows) - 1, 3, 2), np.nan)
    for pair in range(len(rows) - 1):
        early, late = rows[pair], rows[pair + 1]
        first = (abs(early[1] + early[2]) * early[4] ** 2) ** (2 / 3)
        second = (abs(late[1] + late[2]) * late[4] ** 2) ** (2 / 3)
        half = second * early[3] - first * late[3]
        last = second * (early[3] ** 2 + early[4] ** 2) - first * (late[3] ** 2 + late[4] ** 2)
        square = half * half - (second - first) * last
        one = other = _FAR
        if square > 0:
            stable = half + math.copysign(math.sqrt(square), half)
            one = min(max(stable / (second - first), -_FAR), _FAR)
            other = min(max(last / stable, -_FAR), _FAR)
        ends = (-_FAR, min(one, other), max(one, other), _FAR)
        for at in range(3):
            low, high = ends[at], ends[at + 1]
            falls = variance_at(late, low)[1] < variance_at(early, low)[1]
            if falls and variance_at(late, high)[1] >= variance_at(early, high)[1]:
                while high - low > 1e-9 * (1 + abs(low)):
                    middle = (low + high) / 2
                    falls = variance_at(late, middle)[1] < variance_at(early, middle)[1]
                    low, high = (middle, high) if falls else (low, middle)
                found[pair, at, 0] = low
                found[pair, at, 1] = variance_at(late, low)[0] - variance_at(early, low)[0]
    return found
