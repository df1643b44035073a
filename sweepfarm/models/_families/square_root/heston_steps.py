"""Steps of Heston's variance, and Bates's jumps. See `_simulation.steps` for the arguments."""

import math

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import (
    clamp,
    fma,
    inline,
    kernel,
    log_positive,
    lowest_bit,
    next_bits,
    polynomial,
    select,
    to_bits,
    uniform,
)
from sweepfarm.models._simulation.scheme import EXTRA, RESIDUAL, SHIFT, VARIANCE
from sweepfarm.models._simulation.steps import decayed_time, write_record

# Andersen's switch from a squared normal to an exponential, in variance over squared mean.
_SWITCH = 1.5
# The Chebyshev interpolant of −log N(−z) in (z − 4)/5, within 1e-10. Below z = −1 the
# exponential branch always gives zero, and z passes 9 once in 1e19 draws.
_MINUS_LOG_TAIL = (
    10.36010148650629, 21.128035722437126, 11.916589526105625, 0.37200707182837345,
    -0.24756739003775002, 0.16283249345315115, -0.10266766722378337, 0.06031546129319121,
    -0.031650217436805544, 0.013274654105433516, -0.002323139566629015, -0.0025275866126119434,
    0.003110041482224933, -0.004557961598179415, 0.006893082472971094, -0.002140837523452647,
    -0.004840497391073906, 0.00028338575119060184, 0.006450067896869798, -0.0011298666643816057,
    -0.004762603622753831, 0.001895219647545423, 0.0011187570213770268, -0.0005900890124374888,
)  # fmt: skip
_PRODUCT = _UNFLOORED = EXTRA
_JUMPS = EXTRA + 1


@inline
def _switching_variance(decay: float, pull: float, slope: float, level: float) -> float:
    """The v below which 2(slope·v + level) exceeds _SWITCH × (decay·v + pull)²."""
    a, c = _SWITCH * decay * decay, 2.0 * level - _SWITCH * pull * pull
    half_b = slope - _SWITCH * decay * pull
    return (half_b + math.sqrt(half_b * half_b + a * c)) / a if c >= 0.0 and slope > 0.0 else 0.0


@kernel
def advance_qe(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Andersen's (2008) quadratic-exponential scheme, with his martingale correction.

    The shift is A·v' − log E[exp(A·v')]. Between records its logarithms are gathered into a
    product, and the rest is held multiplied by that product, so a step needs no logarithm and no
    division. Its two square roots are what limits the speed.
    """
    kappa, theta, xi, rho = parameters
    lanes = state.shape[1]
    low, work = np.empty(lanes, np.uint32), np.empty((2, lanes))
    centres, spreads = np.empty(lanes), np.empty(lanes)
    row, h = 0, -1.0
    decay = pull = slope = level = load = weight = threshold = 0.0
    for step in range(dt.size):
        if dt[step] != h:
            h = dt[step]
            span = decayed_time(kappa, h)
            # The next variance has mean decay·v + pull, and variance 2(slope·v + level).
            decay, pull = math.exp(-kappa * h), kappa * theta * span
            slope, level = 0.5 * xi * xi * span * decay, 0.25 * xi * xi * span * pull
            load = rho * ((1.0 + 0.5 * kappa * h) / xi - 0.25 * rho * h) if rho else 0.0
            weight = 0.5 * (1.0 - rho * rho) * h
            threshold = _switching_variance(decay, pull, slope, level)

        # The few lanes near zero are packed together, so that both branches fill their vectors.
        count = 0
        for first in range(0, lanes if threshold > 0.0 else 0, 64):
            are_low = 0
            for i in range(min(64, lanes - first)):
                are_low |= int(state[VARIANCE, np.uint64(first + i)] < threshold) << i
            while are_low:
                at, lane = np.uint64(count), np.uint64(first + lowest_bit(are_low))
                low[at] = lane
                work[0, at], work[1, at] = state[VARIANCE, lane], normals[step, 0, lane]
                are_low &= are_low - 1
                count += 1

        # v' = (√centre + √spread·z)². Each root has a pass of its own, or the second would wait.
        for i in range(lanes):
            v = state[VARIANCE, i]
            mean = select(v < threshold, 0.0, decay * v + pull)
            square = mean * mean - (slope * v + level)
            centre = math.sqrt(select(square > 0.0, square, 0.0))
            centres[i], spreads[i] = centre, mean - centre
        for i in range(lanes):
            v, z, centre, spread = state[VARIANCE, i], normals[step, 0, i], centres[i], spreads[i]
            new = abs(centre + z * (spread * z + 2.0 * math.sqrt(abs(centre * spread))))
            factor, product = 1.0 - 2.0 * load * spread, state[_PRODUCT, i]
            state[VARIANCE, i] = new
            state[SHIFT, i] = fma(state[SHIFT, i], factor, load * product * (new * factor - centre))
            state[RESIDUAL, i] += weight * (v + new)
            state[_PRODUCT, i] = product * factor

        for j in range(count):
            v, z = work[0, j], clamp(work[1, j], -1.0, 9.0)
            mean = decay * v + pull + 1e-300
            inverse = 1.0 / mean
            scale = fma(slope * v + level, inverse, 0.5 * mean)
            excess = polynomial(0.2 * z - 0.8, _MINUS_LOG_TAIL) - log_positive(scale * inverse)
            work[0, j] = select(excess > 0.0, scale * excess, 0.0)
            work[1, j] = (1.0 - load * scale) / (1.0 - load * (scale - mean))
        for j in range(count):
            lane, new, factor = low[j], work[0, j], work[1, j] * work[1, j]
            state[VARIANCE, lane] = new
            state[SHIFT, lane] = (state[SHIFT, lane] + load * new * state[_PRODUCT, lane]) * factor
            state[RESIDUAL, lane] += weight * new
            state[_PRODUCT, lane] *= factor

        if record[step]:
            for i in range(lanes):
                product = state[_PRODUCT, i]
                state[SHIFT, i] = state[SHIFT, i] / product + 0.5 * log_positive(product)
                state[_PRODUCT, i] = 1.0
            row = write_record(state, out, row)


@kernel
def advance_euler(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Euler steps with full truncation (Lord, Koekkoek and van Dijk 2010).

    The process may go negative; only its use, in the drift and the diffusions, is floored.
    """
    kappa, theta, xi, rho = parameters
    row = 0
    for step in range(dt.size):
        h = dt[step]
        for i in range(state.shape[1]):
            v = state[VARIANCE, i]
            shock = math.sqrt(v * h) * normals[step, 0, i]
            new = state[_UNFLOORED, i] + kappa * h * (theta - v) + xi * shock
            state[_UNFLOORED, i] = new
            state[VARIANCE, i] = select(new > 0.0, new, 0.0)
            state[SHIFT, i] += rho * (shock - 0.5 * rho * h * v)
            state[RESIDUAL, i] += (1.0 - rho * rho) * h * v
        if record[step]:
            row = write_record(state, out, row)


@kernel
def add_jumps(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Add compensated lognormal jumps to the shifts that a variance kernel has just recorded."""
    rate, mean, vol = parameters
    growth = math.expm1(mean + 0.5 * vol * vol)
    row = 0
    for step in range(dt.size):
        expected = rate * dt[step]
        # Inverting the Poisson law is safe only for a moderate mean, so a large one is split.
        parts = int(expected / 30.0) + 1
        none = math.exp(-expected / parts)
        for i in range(state.shape[1]):
            z, count = normals[step, 1, i], 0
            # A hash of a normal's bits is as good as an independent draw.
            bits = np.uint64(to_bits(z))
            for _ in range(parts):
                bits = next_bits(bits)
                left, mass, n = uniform(bits), none, 0
                while left > mass > 0.0:
                    left, n = left - mass, n + 1
                    mass *= expected / (parts * n)
                count += n
            state[_JUMPS, i] += count * mean + math.sqrt(count) * vol * z - expected * growth
        if record[step]:
            for i in range(state.shape[1]):
                out[row, SHIFT, i] += state[_JUMPS, i]
                state[_JUMPS, i] = 0.0
            row += 1
