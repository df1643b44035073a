"""Heston's characteristic function and its derivatives, over split real and imaginary arrays.

With s = p + iu, m = s − s², β = κ − ρξs and d = √(β² + ξ²m),

    log E[(S/F)^s] = v0·D + κθ·A,    D = −mE / (2(1 + y)),    A = r(τ − E·log(1 + y)/y),

where E = (1 − exp(−dτ))/d, r = −m/(β + d) and y = ξ²rE/2. This is the form whose principal
logarithm is continuous, rearranged so that nothing is divided by ξ.
"""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import inline, kernel, use_wide_vectors, vecmath
from sweepfarm.models._families.square_root.complex_rows import (
    ROW,
    TILE,
    choose,
    get,
    inverse,
    norm,
    put,
    root,
    times,
)

# The work goes in short passes over a tile: one long loop body would wait on its own latency.
# Each name is the offset of a complex row in one buffer, so the rows provably do not overlap.
_S, _TAU, _ROOT, _E, _R, _Y, _LOG, _VALUE, _BY_V0, _BY_KAPPA, _BY_THETA, _BY_XI, _BY_RHO = (
    row * ROW for row in range(13)
)
_SERIES_BELOW = 1e-8  # of a squared modulus


@inline
def _values(
    work: Floats, count: int, v0: float, kappa: float, theta: float, xi: float, rho: float
) -> None:
    use_wide_vectors()
    # d² is expanded in s, because its leading terms cancel as |ρ| approaches 1.
    linear, quadratic = xi * (xi - 2.0 * kappa * rho), xi * xi * (1.0 - rho) * (1.0 + rho)
    for i in range(count):
        s = get(work, _S + i)
        d = root(kappa * kappa + s * (linear - times(quadratic, s)))
        put(work, _ROOT + i, d)
        put(work, _R + i, s * (s - 1.0) * inverse(kappa - times(rho * xi, s) + d))
    for i in range(count):
        work[_E + i] = vecmath.expm1(-work[_ROOT + i] * work[_TAU + i])
    for i in range(count):
        sine, cosine = vecmath.sincos(0.5 * work[_ROOT + TILE + i] * work[_TAU + i])
        shrink = work[_E + i]
        twice = 2.0 * (1.0 + shrink) * sine
        put(work, _E + i, complex(twice * sine - shrink, twice * cosine))
    for i in range(count):
        e = get(work, _E + i) * inverse(get(work, _ROOT + i))
        put(work, _E + i, e)
        put(work, _Y + i, times(0.5 * xi * xi, get(work, _R + i) * e))
    for i in range(count):
        work[_LOG + i] = 0.5 * vecmath.log1p(2.0 * work[_Y + i] + norm(get(work, _Y + i)))
    for i in range(count):
        work[_LOG + TILE + i] = vecmath.atan2(work[_Y + TILE + i], 1.0 + work[_Y + i])
    for i in range(count):
        # τ − E·log(1 + y)/y cancels for small dτ, so take its two small parts from series.
        y, e, tau = get(work, _Y + i), get(work, _E + i), work[_TAU + i]
        series = y * (0.5 + y * (times(0.25, y) - 1 / 3))
        rest = choose(norm(y) < _SERIES_BELOW, series, 1.0 - get(work, _LOG + i) * inverse(y))
        x = times(tau, get(work, _ROOT + i))
        series = times(tau, x * (0.5 + x * (times(1 / 24, x) - 1 / 6)))
        put(work, _VALUE + i, choose(norm(x) < _SERIES_BELOW, series, tau - e) + e * rest)
        put(work, _LOG + i, 1.0 - rest)
    for i in range(count):
        s, y, e = get(work, _S + i), get(work, _Y + i), get(work, _E + i)
        d_term = times(0.5, s * (s - 1.0) * e * inverse(1.0 + y))
        a_term = get(work, _R + i) * get(work, _VALUE + i)
        put(work, _BY_V0 + i, d_term)
        put(work, _BY_THETA + i, a_term)
        put(work, _VALUE + i, times(v0, d_term) + times(kappa * theta, a_term))


@inline
def _derivatives(
    work: Floats, count: int, v0: float, kappa: float, theta: float, xi: float, rho: float
) -> None:
    """Reverse differentiation of `_values`: `by_x` is the derivative of the exponent by x.

    Rows of the result hold intermediate values until their last pass.
    """
    use_wide_vectors()
    for i in range(count):
        y, ratio = get(work, _Y + i), get(work, _LOG + i)
        over_q = inverse(1.0 + y)
        series = y * (2 / 3 - times(0.75, y)) - 0.5
        slope = choose(norm(y) < _SERIES_BELOW, series, (over_q - ratio) * inverse(y))
        put(work, _BY_KAPPA + i, times(-kappa * theta, slope))
        put(work, _BY_RHO + i, times(-v0, over_q))
    for i in range(count):
        product = get(work, _R + i) * get(work, _E + i)
        by_y = get(work, _BY_V0 + i) * get(work, _BY_RHO + i)
        by_y += product * get(work, _BY_KAPPA + i)
        by_product = times(0.5 * xi * xi, by_y) - times(kappa * theta, get(work, _LOG + i))
        put(work, _LOG + i, by_product)
        put(work, _BY_XI + i, by_y * product)
    for i in range(count):
        s, d, e = get(work, _S + i), get(work, _ROOT + i), get(work, _E + i)
        r, by_product, tau = get(work, _R + i), get(work, _LOG + i), work[_TAU + i]
        by_e = by_product * r + times(0.5, s * (1.0 - s) * get(work, _BY_RHO + i))
        put(work, _Y + i, by_e * (times(tau, 1.0 - d * e) - e))
        put(work, _E + i, (by_product * e + kappa * theta * tau) * r)
    for i in range(count):
        s, over_d = get(work, _S + i), inverse(get(work, _ROOT + i))
        by_d, by_log_r = get(work, _Y + i) * over_d, get(work, _E + i)
        put(work, _BY_KAPPA + i, (by_d * (kappa - times(rho * xi, s)) - by_log_r) * over_d)
        put(work, _LOG + i, (by_d * s * (1.0 - s) + by_log_r * get(work, _R + i)) * over_d)
    for i in range(count):
        by_beta, a_term = get(work, _BY_KAPPA + i), get(work, _BY_THETA + i)
        twice_by_xi_squared = get(work, _BY_XI + i) + get(work, _LOG + i)
        by_leverage = -get(work, _S + i) * by_beta
        put(work, _BY_KAPPA + i, times(theta, a_term) + by_beta)
        put(work, _BY_THETA + i, times(kappa, a_term))
        put(work, _BY_XI + i, times(xi, twice_by_xi_squared) + times(rho, by_leverage))
        put(work, _BY_RHO + i, times(xi, by_leverage))


@kernel
def exponent(
    nodes: Floats, v0: float, kappa: float, theta: float, xi: float, rho: float, result: Floats
) -> None:
    """Write log φ at the nodes (p, u, tau) to `result`, as [row, real or imaginary, node].

    With six rows, the derivatives by v0, κ, θ, ξ and ρ follow the value.
    """
    use_wide_vectors()
    size, rows = nodes.shape[1], len(result)
    work = np.empty(_BY_RHO + 2 * TILE)
    kappa = max(kappa, 1e-30)  # κ = ξ = 0 is 0/0
    for base in range(0, size, TILE):
        count = min(TILE, size - base)
        for row in range(3):
            source, target = nodes[row, base:], work[_S + row * TILE :]
            for i in range(count):
                target[i] = source[i]
        _values(work, count, v0, kappa, theta, xi, rho)
        if rows > 1:
            _derivatives(work, count, v0, kappa, theta, xi, rho)
        for row in range(2 * rows):
            source, target = work[_VALUE + row * TILE :], result[row // 2, row % 2, base:]
            for i in range(count):
                target[i] = source[i]


@inline
def _log_moment(
    p: float, tau: float, v0: float, kappa: float, theta: float, xi: float, rho: float
) -> float:
    """log E[(S/F)^p], roughly; infinite once the moment has exploded."""
    m, beta = p * (1.0 - p), kappa - rho * xi * p
    square = beta * beta + xi * xi * m
    d = math.sqrt(abs(square)) + 1e-7
    half = 0.5 * d * tau
    if square >= 0.0:
        decay = math.exp(-2.0 * half)
        even, odd, growth = 0.5 * (1.0 + decay), 0.5 * (1.0 - decay) / d, half
    elif half < math.pi:
        even, odd, growth = math.cos(half), math.sin(half) / d, 0.0
    else:
        return math.inf
    q = even + beta * odd
    if q <= 0.0:
        return math.inf
    mean_part = kappa * theta / (xi * xi) * (beta * tau - 2.0 * (growth + math.log(q)))
    return mean_part - v0 * m * odd / q


@kernel
def windows(
    expiries: Floats,
    tolerance: float,
    diffusion: tuple[float, float, float, float, float],
    jumps: tuple[float, float, float],
) -> Floats:
    """For each expiry, the log-moneyness on either side beyond which prices are negligible.

    Chernoff's bound, b(k) ≲ E[(S/F)^p] exp(−|k|a)/(e·a) with a = |p − 1/2|, is tightened by a
    golden-section search in log a. `jumps` are the rate, mean and deviation of Bates's.
    """
    v0, kappa, theta, xi, rho = diffusion
    rate, mean, deviation = jumps
    xi = max(xi, 1e-2)
    drift = math.expm1(mean + 0.5 * deviation * deviation)
    # The bound is loose by more than this factor, and the integration checks the outcome.
    depth = -math.log(10.0 * math.e * tolerance)
    result = np.empty((len(expiries), 2))
    for e in range(len(expiries)):
        tau = expiries[e]
        variance = tau * (v0 + theta * kappa * tau) / (1.0 + kappa * tau) + 1e-14
        for side in range(2):
            sign = 2.0 * side - 1.0
            # `best` is the least so far, and lies between `near` and `far`.
            near = best = math.log(0.5)
            far = math.log(1.0 + 30.0 / math.sqrt(variance))
            reach = 2.0 * (depth + 1.0)
            for _ in range(9):
                if far - best < best - near:
                    near, far = far, near
                trial = best + 0.382 * (far - best)
                a = math.exp(trial)
                p = 0.5 + sign * a
                moment = _log_moment(p, tau, v0, kappa, theta, xi, rho)
                if rate > 0.0:
                    jump = math.expm1(p * (mean + 0.5 * p * deviation * deviation))
                    moment += rate * tau * (jump - p * drift)
                bound = (moment + depth - trial) / a
                if 0.0 < bound < reach:
                    near, best, reach = best, trial, bound
                else:
                    far = trial
                near, far = min(near, far), max(near, far)
            result[e, side] = sign * reach
    return result
