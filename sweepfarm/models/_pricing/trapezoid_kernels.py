"""Lewis's integral by the trapezoid rule, with an estimate of its error.

With k = log(K/F), the out-of-the-money price over D√(FK) is

    b(k) = exp(−|k|/2) − (1/π) ∫₀^∞ Re[exp(−iuk) φ(u − i/2)] / (u² + 1/4) du.

By Poisson summation, a step of 2π/L turns each term into the sum of its translates by multiples
of L. The first term's sum is a geometric series, so the rule yields Σ b(k + mL) exactly. As b is
positive and falls away from the money, that sum at the end of a window of width L bounds the
error everywhere inside the window, and b itself outside. Even steps also make the sum over nodes
a trigonometric polynomial, which Clenshaw's recurrence evaluates with no strike factors at all.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Floats, Integers
from sweepfarm._numerics import fma, inline, kernel, use_wide_vectors, vecmath

# Counts are multiples of this, so that no node falls in the scalar tail of a vector loop, whose
# rounding might differ: a price must not depend on what else is priced with it.
_LANES = 8
_PROBES = 2 * _LANES
_PROBE_RATIO = 2.5
_MOST_NODES = 16384
_TILE = 128
_TWICE_COS, _COS_1, _COS_2, _SIN_1, _SIN_2, _SINE, _POLES = (row * _TILE for row in range(7))


@kernel
def group_expiries(tau: Floats, order: Integers) -> tuple[Floats, Integers]:
    """The distinct positive expiries, and the range of `order` that holds each one's options."""
    expiries = np.empty(len(order))
    ranges = np.empty((len(order), 2), np.int64)
    count = 0
    previous = 0.0
    for i in range(len(order)):
        if tau[order[i]] > previous:
            previous = expiries[count] = tau[order[i]]
            ranges[count, 0] = i
            count += 1
        if count:
            ranges[count - 1, 1] = i + 1
    return expiries[:count], ranges[:count]


@kernel
def probe_nodes(expiries: Floats) -> Floats:
    """Rows (p, u, tau) at which to see how fast each expiry's characteristic function decays."""
    nodes = np.empty((3, len(expiries) * _PROBES))
    for e in range(len(expiries)):
        u = 1.0
        for j in range(e * _PROBES, (e + 1) * _PROBES):
            nodes[0, j], nodes[1, j], nodes[2, j] = 0.5, u, expiries[e]
            u *= _PROBE_RATIO
    return nodes


@inline
def _cutoff(log_modulus: Floats, first: int, tolerance: float) -> float:
    """The u beyond which the integral's tail is within the tolerance.

    If −log|φ| grows like u^a, the tail is |φ|/(πu(1 − a log|φ|)); a is 1/2 for the slowest.
    """
    log_ratio = math.log(_PROBE_RATIO)
    needed = -math.log(5.0 * math.pi * tolerance)
    j = _PROBES - 1
    while j >= 0 and -log_modulus[first + j] >= needed - j * log_ratio:
        j -= 1
    if j == _PROBES - 1:
        return math.inf
    if j < 0:
        return 1.0
    # Between probes, −log|φ| is close to a power of u.
    short = math.log((needed - j * log_ratio) / -log_modulus[first + j])
    spare = math.log(-log_modulus[first + j + 1] / (needed - (j + 1) * log_ratio))
    share = short / (short + spare) if short + spare < math.inf else 1.0
    return math.exp((j + share) * log_ratio)


@kernel
def lay_nodes(
    expiries: Floats, windows: Floats, log_modulus: Floats, tolerance: float
) -> tuple[Floats, Integers]:
    """Rows (p, u, tau) of all the nodes, and where each expiry's begin.

    An expiry that would need too many gets none.
    """
    starts = np.empty(len(expiries) + 1, np.int64)
    starts[0] = 0
    for e in range(len(expiries)):
        width = windows[e, 1] - windows[e, 0]
        count = _cutoff(log_modulus, e * _PROBES, tolerance) * width / (2 * math.pi) + 1
        starts[e + 1] = starts[e] + (
            _LANES * (int(count / _LANES) + 1) if count < _MOST_NODES else 0
        )
    nodes = np.empty((3, starts[len(expiries)]))
    for e in range(len(expiries)):
        step = 2 * math.pi / (windows[e, 1] - windows[e, 0])
        for j in range(starts[e], starts[e + 1]):
            nodes[0, j], nodes[1, j], nodes[2, j] = 0.5, (j - starts[e]) * step, expiries[e]
    return nodes, starts


@kernel
def to_integrand(exponent: Floats, u: Floats) -> None:
    """In place, turn log φ and its derivatives into φ/(u² + 1/4) and its derivatives."""
    use_wide_vectors()
    real, imaginary = exponent[0, 0], exponent[0, 1]
    for j in range(len(u)):
        real[j] = vecmath.exp(real[j]) / fma(u[j], u[j], 0.25)
    for j in range(len(u)):
        sine, cosine = vecmath.sincos(imaginary[j])
        real[j], imaginary[j] = real[j] * cosine, real[j] * sine
    for row in range(1, len(exponent)):
        x, y = exponent[row, 0], exponent[row, 1]
        for j in range(len(u)):
            x[j], y[j] = (
                fma(x[j], real[j], -y[j] * imaginary[j]),
                fma(x[j], imaginary[j], y[j] * real[j]),
            )


@inline
def _recur(work: Floats, lanes: int, real: Floats, imaginary: Floats, first: int, end: int) -> None:
    """Clenshaw's recurrence down the nodes, four at a pass, for all the strikes in `work`."""
    use_wide_vectors()
    for i in range(lanes):
        work[_COS_1 + i] = work[_COS_2 + i] = work[_SIN_1 + i] = work[_SIN_2 + i] = 0.0
    for j in range(end - 4, first - 1, -4):
        a0, a1, a2, a3 = real[j], real[j + 1], real[j + 2], real[j + 3]
        b0, b1, b2, b3 = imaginary[j], imaginary[j + 1], imaginary[j + 2], imaginary[j + 3]
        for i in range(lanes):
            x = work[_TWICE_COS + i]
            c2 = fma(x, work[_COS_1 + i], a3 - work[_COS_2 + i])
            s2 = fma(x, work[_SIN_1 + i], b3 - work[_SIN_2 + i])
            c1, s1 = fma(x, c2, a2 - work[_COS_1 + i]), fma(x, s2, b2 - work[_SIN_1 + i])
            c2, s2 = fma(x, c1, a1 - c2), fma(x, s1, b1 - s2)
            work[_COS_1 + i], work[_SIN_1 + i] = fma(x, c2, a0 - c1), fma(x, s2, b0 - s1)
            work[_COS_2 + i], work[_SIN_2 + i] = c2, s2


@kernel
def sum_nodes(
    integrand: Floats,
    starts: Integers,
    windows: Floats,
    ranges: Integers,
    order: Integers,
    log_moneyness: Floats,
    values: Floats,
) -> Floats:
    """Write b and its derivatives to the rows of `values`; return each expiry's error estimate."""
    use_wide_vectors()
    errors = np.empty(len(windows))
    # One buffer with constant offsets: the compiler can see that its rows do not overlap.
    spare = np.empty(7 * _TILE + 7)
    work = spare[-np.int64(spare.ctypes.data) % 64 // 8 :]  # No wide store spans two cache lines.
    for e in range(len(windows)):
        errors[e] = math.inf
        first, end = starts[e], starts[e + 1]
        if first == end:
            continue
        low, high = windows[e, 0], windows[e, 1]
        step = 2 * math.pi / (high - low)
        translates = 1.0 / math.expm1((high - low) / 2)
        for base in range(ranges[e, 0], ranges[e, 1], _TILE - 1):
            count = min(_TILE - 1, ranges[e, 1] - base)
            # The spare lanes, of which there is at least one, measure the error.
            lanes = _LANES * (count // _LANES + 1)
            for i in range(lanes):
                work[_POLES + i] = log_moneyness[order[base + i]] if i < count else high
            for i in range(lanes):
                k = work[_POLES + i]
                work[_SINE + i], cosine = vecmath.sincos(step * k)
                work[_TWICE_COS + i] = 2.0 * cosine
                decay = vecmath.exp(-0.5 * abs(k))
                work[_POLES + i] = fma(decay + 1.0 / decay, translates, decay)
            for row in range(len(values)):
                _recur(work, lanes, integrand[row, 0], integrand[row, 1], first, end)
                half_first = 0.5 * integrand[row, 0, first]
                for i in range(count + 1):
                    total = fma(-0.5 * work[_TWICE_COS + i], work[_COS_2 + i], work[_COS_1 + i])
                    total = fma(work[_SINE + i], work[_SIN_2 + i], total - half_first)
                    value = fma(-step / math.pi, total, work[_POLES + i] if row == 0 else 0.0)
                    if i < count:
                        option = order[base + i]
                        values[row, option] = value if low < log_moneyness[option] < high else 0.0
                    elif row == 0:
                        errors[e] = abs(value)
    return errors


@kernel
def to_prices(
    values: Floats, strike: Floats, forward: Floats, discount: Floats, is_call: NDArray[np.bool_]
) -> Floats:
    """Prices from b, held inside the no-arbitrage bounds against rounding."""
    prices = np.empty(len(values))
    for i in range(len(values)):
        time_value = values[i] * math.sqrt(forward[i]) * math.sqrt(strike[i])
        payoff = forward[i] - strike[i] if is_call[i] else strike[i] - forward[i]
        price = max(payoff, 0.0) + (0.0 if time_value < 0.0 else time_value)
        ceiling = forward[i] if is_call[i] else strike[i]
        prices[i] = discount[i] * (ceiling if price > ceiling else price)
    return prices
