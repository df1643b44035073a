"""Black's formula in normalised form, and its inverse.

With x = log(F/K), s = σ√τ, h = |x|/s and t = s/2, the time value over discount × √(FK) is

    b = v·[R(h − t) − R(h + t)],    e^(−|x|/2) − b = v·[R(t − h) + R(t + h)],

where v = ∂b/∂s = exp(−(h² + t²)/2)/√(2π) and R(z) = N(−z)/n(z) is Mills's ratio. R is a
polynomial in (z − 6)/(z + 6), so the difference is a divided difference and never cancels.
Every array here is one-dimensional and contiguous, and the sign of x is ignored.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Floats
from sweepfarm._numerics import (
    exp,
    fma,
    inline,
    kernel,
    log_positive,
    polynomial_secant,
    select,
    use_wide_vectors,
)

# The Chebyshev interpolant of (z + 6) R(z) in (z − 6)/(z + 6), for z ≥ −0.75.
_MILLS = (
    1.9485319307624096, -1.7571690543441034, 1.4261935116084032, -1.0375024310762326,
    0.6717118214996332, -0.3827125866708323, 0.18842804927343015, -0.07766866793691132,
    0.025141032014882624, -0.005343142008209608, 8.239284565284637e-05, 0.0004546037935885481,
    -0.00016230874529683348, 2.693985866546577e-06, 1.7034211504867375e-05, -4.506932026630046e-06,
    -1.0724566517797958e-06, 7.733779902436948e-07, 1.269368378072484e-08, -1.0667094009460527e-07,
    1.0149730380417707e-08, 1.4181678365390476e-08, -2.1427751559200986e-09,
    -1.8263114785297335e-09, 2.4247005223093533e-10, 1.8968845252237684e-10,
    -1.0576189309841127e-11, -9.745398999456607e-12,
)  # fmt: skip
# The same with fewer terms, for a first step that another will follow.
_ROUGH_MILLS = (
    1.9485303000162117, -1.7571024227457708, 1.4262277897775233, -1.0383864334582205,
    0.6715980288110587, -0.3794964733929065, 0.18860556459622332, -0.08227193160776233,
    0.024991192720951207, -0.002681269985104649,
)  # fmt: skip
_PIVOT, _LOWEST = 6.0, -0.75
_ROOT_TWO_PI = math.sqrt(2.0 * math.pi)
# A fourth-order step this small, relative to s, leaves an error below rounding.
_CONVERGED = 5e-5
# A larger step means that the start was too far away to trust.
_WILD = 0.2
_BLOCK = 248

_INVALID, _EXPIRED, _BELOW_BOUND, _NO_TIME_VALUE, _ABOVE_BOUND = 1.0, 2.0, 3.0, 4.0, 5.0


@inline
def _over_vega(h: float, t: float, mills: tuple[float, ...]) -> tuple[float, bool]:
    """b/v and False; or, where b is near its upper bound, (bound − b)/v and True."""
    upper = h - t < _LOWEST
    near, far = select(upper, t - h, h - t), h + t
    both = 1.0 / ((near + _PIVOT) * (far + _PIVOT))
    u_near, u_far = (far + _PIVOT) * both, (near + _PIVOT) * both
    value, slope = polynomial_secant((near - _PIVOT) * u_near, (far - _PIVOT) * u_far, mills)
    difference = 2.0 * select(upper, h, t) * both * fma(-2.0 * _PIVOT * u_far, slope, value)
    return select(upper, fma(2.0 * u_near, value, -difference), difference), upper


@inline
def _vega(h: float, t: float) -> float:
    return (1.0 / _ROOT_TWO_PI) * exp(-0.5 * fma(h, h, t * t))


@inline
def _distance(x: float, s: float) -> float:
    """h, capped where the price is zero in any case, so that s = 0 needs no special path."""
    h = select(x == 0.0, 0.0, abs(x) / s)
    return select(h > 1e3, 1e3, h)


@kernel
def normalised_vega(x: Floats, s: Floats, out: Floats) -> None:
    """∂b/∂s."""
    use_wide_vectors()
    for i in range(out.size):
        out[i] = _vega(_distance(x[i], s[i]), 0.5 * s[i])


@kernel
def normalised_price(x: Floats, s: Floats, out: Floats) -> None:
    """b, for s ≥ 0."""
    use_wide_vectors()
    for i in range(out.size):
        h, t = _distance(x[i], s[i]), select(s[i] > 4e3, 2e3, 0.5 * s[i])
        ratio, upper = _over_vega(h, t, _MILLS)
        part = _vega(h, t) * ratio
        out[i] = select(upper, exp(-0.5 * abs(x[i])) - part, part)


@kernel
def _first_guess(x: Floats, b: Floats, bound: Floats, s: Floats, work: Floats) -> None:
    """s within about 2%, or NaN if b is not strictly inside its bounds.

    With c = b/bound, solving N(t − h) = c(c + e^|x|)/(2c + e^|x| − 1) for s is exact at the money
    and in both tails. A rational factor, fitted over the whole domain, repairs the middle.
    """
    use_wide_vectors()
    for i in range(s.size):
        c, m = b[i] / bound[i], bound[i] * bound[i]
        gap = select(abs(x[i]) < 1e-6, abs(x[i]), 1.0 - m)
        scale = 1.0 / fma(2.0 * c, m, gap)
        # For the probability p on the right, 2p − 1 and 4p(1 − p), neither by cancellation.
        work[0, i] = fma(2.0 * c * scale, c * m, (2.0 * c - 1.0) * gap * scale)
        s[i] = 4.0 * c * scale * fma(c, m, 1.0) * (1.0 - c) * (fma(c, m, gap) * scale)
    for i in range(s.size):
        s[i] = -log_positive(s[i] * 2.0**60) + 60.0 * math.log(2.0)
    for i in range(s.size):
        centred, q = work[0, i], s[i]
        square = q * fma(2.0, q, 4.5 * math.pi) / (q + 9.0)
        square = select(abs(centred) < 1e-3, 0.5 * math.pi * centred * centred, square)
        total = math.sqrt(fma(2.0, abs(x[i]), square)) + math.sqrt(square)
        s[i] = select(x[i] == 0.0, select(total < 1e-3, centred * _ROOT_TWO_PI, total), total)
    for i in range(s.size):
        total, above = s[i], work[0, i] > 0.0
        other = 2.0 * abs(x[i]) / total
        low, h = select(above, total, other), 0.5 * select(above, other, total)
        damping = fma(h, fma(0.1913 * h, h, 1.762), low * fma(0.99 * h, h, fma(0.057, low, 1.028)))
        s[i] = select((b[i] > 0.0) & (b[i] < bound[i]), fma(low, h / damping, low), math.nan)


@kernel
def _householder_step(
    x: Floats, b: Floats, bound: Floats, s: Floats, work: Floats, rough: np.bool_
) -> None:
    """Put in work[0] the relative change in s from a fourth-order step on log b or log(bound − b).

    The loops are short so that the processor can overlap their iterations.
    """
    use_wide_vectors()
    for i in range(s.size):
        work[1, i] = abs(x[i]) / s[i]
    if rough:
        for i in range(s.size):
            ratio, upper = _over_vega(work[1, i], 0.5 * s[i], _ROUGH_MILLS)
            work[0, i] = select(upper, -ratio, ratio)
    else:
        for i in range(s.size):
            ratio, upper = _over_vega(work[1, i], 0.5 * s[i], _MILLS)
            work[0, i] = select(upper, -ratio, ratio)
    for i in range(s.size):
        exponent = fma(0.5 * work[1, i], work[1, i], 0.125 * s[i] * s[i])
        target = select(work[0, i] < 0.0, bound[i] - b[i], b[i])
        # The quotient is about e^exponent, which can overflow in the far tail.
        remote = exponent > 450.0
        work[2, i] = abs(work[0, i]) / (
            target * select(remote, 2.0**200 * _ROOT_TWO_PI, _ROOT_TWO_PI)
        )
        work[3, i] = exponent - select(remote, 200.0 * math.log(2.0), 0.0)
        work[0, i] /= s[i]
    for i in range(s.size):
        work[3, i] -= log_positive(work[2, i])
    for i in range(s.size):
        miss, h2, t2 = work[3, i], work[1, i] * work[1, i], 0.25 * s[i] * s[i]
        newton = miss * work[0, i]
        # The second and third derivatives over the first, times newton and its square.
        second = fma(newton, h2 - t2, -miss)
        third = fma(second, second - miss, -newton * newton * fma(3.0, h2, t2))
        change = newton * fma(0.5, second, 1.0) / fma(third, 1.0 / 6.0, 1.0 + second)
        work[0, i] = select((abs(miss) < 100.0) & (abs(newton) < 2.0 * _WILD), change, math.nan)


@kernel
def _solve(x: Floats, b: Floats, s: Floats, warm: np.bool_) -> None:
    """Iterate each s to convergence, packing the unfinished ones so that vectors stay full.

    A start that proves too far away, or is NaN, gives NaN.
    """
    use_wide_vectors()
    size = min(s.size, _BLOCK)
    packed, work, rows = np.empty((4, size)), np.empty((4, size)), np.empty(size, np.uint64)
    xs, bs, bounds, roots, steps = packed[0], packed[1], packed[2], packed[3], work[0]
    for start in range(0, s.size, _BLOCK):
        count = min(_BLOCK, s.size - start)
        block_x, block_b, block_s = x[start:], b[start:], s[start:]
        for i in range(count):
            xs[i], bs[i] = block_x[i], block_b[i]
        for i in range(count):
            bounds[i], rows[i] = exp(-0.5 * abs(xs[i])), i
        if warm:
            for i in range(count):
                inside = (bs[i] > 0.0) & (bs[i] < bounds[i]) & (block_s[i] > 0.0)
                roots[i] = select(inside, block_s[i], math.nan)
        else:
            _first_guess(xs, bs, bounds, roots[:count], work)
            _householder_step(xs, bs, bounds, roots[:count], work, np.bool_(True))
            for i in range(count):
                roots[i] = fma(roots[i], steps[i], roots[i])
        for _ in range(8):
            _householder_step(xs, bs, bounds, roots[:count], work, np.bool_(False))
            for i in range(count):
                root = select(abs(steps[i]) < _WILD, fma(roots[i], steps[i], roots[i]), math.nan)
                roots[i] = select(bs[i] == 0.0, 0.0, root)
            left = 0
            for i in range(count):
                block_s[rows[i]] = root = roots[i]
                if _CONVERGED < abs(steps[i]) < _WILD:
                    xs[left], bs[left], bounds[left] = xs[i], bs[i], bounds[i]
                    roots[left], rows[left] = root, rows[i]
                    left += 1
            count = left
            if count == 0:
                break


# These two stay in Python: as kernels, each would compile the whole solver again.
def normalised_vol(x: Floats, b: Floats, out: Floats) -> None:
    """The s that gives b: 0 where b is 0, and NaN outside 0 ≤ b < e^(−|x|/2)."""
    _solve(x, b, out, np.False_)


def refine_vol(x: Floats, b: Floats, s: Floats, vega: Floats) -> None:
    """`normalised_vol`, starting from s and overwriting it; also ∂b/∂s at the answer.

    Any start is safe: one that is far away, or NaN, is replaced by the usual first guess.
    """
    _solve(x, b, s, np.True_)
    lost = np.isnan(s).nonzero()[0]
    if lost.size:
        again = np.empty(lost.size)
        normalised_vol(x[lost], b[lost], again)
        s[lost] = again
    normalised_vega(x, s, vega)


@kernel
def _discount(amount: Floats, rate: Floats, tau: Floats, out: Floats) -> None:
    accrues = False
    for i in range(out.size):
        out[i] = amount[i]
        accrues |= rate[i] * tau[i] != 0.0
    if accrues:
        for i in range(out.size):
            out[i] *= exp(-rate[i] * tau[i])


@kernel
def invert_quotes(
    price: Floats,
    strike: Floats,
    tau: Floats,
    spot: Floats,
    rate: Floats,
    dividend: Floats,
    is_call: NDArray[np.bool_],
    vol: Floats,
    reason: NDArray[np.uint8],
) -> None:
    """Each quote's volatility and 0; or NaN and the code of the reason that it has none."""
    use_wide_vectors()
    x, b, cash = np.empty(vol.size), np.empty(vol.size), np.empty(vol.size)
    _discount(spot, dividend, tau, x)
    _discount(strike, rate, tau, cash)
    for i in range(vol.size):
        asset = x[i]
        received, paid = select(is_call[i], asset, cash[i]), select(is_call[i], cash[i], asset)
        time_value = price[i] - select(received > paid, received - paid, 0.0)
        # In the money, the bound itself is known only to a few roundings.
        noise = select(received > paid, 1e-15 * received, 0.0)
        code = select(price[i] >= received, _ABOVE_BOUND, 0.0)
        code = select(time_value <= noise, _NO_TIME_VALUE, code)
        code = select(time_value < -noise, _BELOW_BOUND, code)
        code = select(tau[i] <= 0.0, _EXPIRED, code)
        valid = (asset > 0.0) & (cash[i] > 0.0) & (abs(asset + cash[i] + price[i]) < math.inf)
        vol[i] = select(valid, code, _INVALID)
        b[i] = time_value
    for i in range(vol.size):
        ratio = x[i] / cash[i]
        b[i] = select(vol[i] == 0.0, b[i] / (cash[i] * math.sqrt(ratio)), math.nan)
        x[i] = ratio
    for i in range(vol.size):
        x[i] = log_positive(x[i])
    _solve(x, b, cash, np.bool_(False))
    for i in range(vol.size):
        # Normalising can round a price that was only just inside a bound onto it.
        rounded = select(cash[i] == 0.0, _NO_TIME_VALUE, select(cash[i] > 0.0, 0.0, _ABOVE_BOUND))
        code = select(vol[i] == 0.0, rounded, vol[i])
        reason[i] = np.int32(code)
        vol[i] = select(code == 0.0, cash[i] / math.sqrt(tau[i]), math.nan)
