"""Payoffs integrated against the asymptotically corrected law of the log price.

With D = x∂/∂x, the fast correction to a European price P is −τ(V₂ + V₃D)(D² − D)P and the slow
one is −τ²(V₀ + V₁D)(D² − D)P, in Gómez's convention for V₂.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from sweepfarm._core import Floats, InputError
from sweepfarm.models._pricing.options import Options

_REACH = 12.0  # standard deviations
_POINTS, _WEIGHTS = legendre.leggauss(160)
# Lobatto's rule includes both ends, so that no jump in a payoff can hide near one.
_LOBATTO_POINTS = np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 90
_MOST_PANELS = 100_000


def expected_payoff(
    payoff: Callable[[float], float], forward: float, total_vol: float, second: float, third: float
) -> float:
    """E[payoff(S)] under (1 − (second + third·D)(D² − D)) applied to the lognormal law."""
    each = np.vectorize(payoff, otypes=[float])

    def integrals(low: Floats, width: float) -> Floats:
        z = low[:, None] + width * (1 + _LOBATTO_POINTS) / 2
        values = each(forward * np.exp(total_vol * (z - total_vol / 2)))
        if not np.isfinite(values).all():
            raise InputError("the payoff must be a finite number for every positive price.")
        d1, d2, d3 = z / total_vol, (z * z - 1) / total_vol**2, z * (z * z - 3) / total_vol**3
        density = np.exp(-z * z / 2) * (1 - second * (d2 - d1) - third * (d3 - d2))
        sums: Floats = (values * density * _LOBATTO_WEIGHTS).sum(axis=1)
        return sums * width / (2 * math.sqrt(2 * math.pi))

    if total_vol == 0:
        return float(each(forward))
    width = 1 / 16
    low = np.arange(-_REACH, _REACH + 3 * total_vol, width)
    whole = integrals(low, width)
    total, tolerance = 0.0, 1e-13 * np.abs(whole).sum()
    while len(low) and width > 1e-13:
        if len(low) > _MOST_PANELS:
            raise InputError("the payoff is too irregular to integrate; it must not be random.")
        width /= 2
        left, right = integrals(low, width), integrals(low + width, width)
        tolerance = max(tolerance, 1e-13 * (np.abs(left) + np.abs(right)).sum())
        done = np.abs(left + right - whole) <= tolerance
        total += (left + right)[done].sum()
        low = np.concatenate([low[~done], low[~done] + width])
        whole = np.concatenate([left[~done], right[~done]])
    return float(total + whole.sum())


def knock_out(
    options: Options,
    barrier: Floats,
    sigma: float,
    fast: tuple[float, float],
    slow: tuple[float, float],
) -> Floats:
    """Undiscounted prices of options that die at the barrier, which is away from the spot."""
    carry = options.rate - options.dividend
    start, strike = np.log(options.spot / barrier), np.log(options.strike / barrier)
    centre = start + (carry - sigma**2 / 2) * options.tau
    deviation = sigma * np.sqrt(options.tau)
    low = np.maximum(centre - _REACH * deviation, np.where(start > 0, 0.0, -np.inf))
    high = np.minimum(centre + (_REACH + deviation) * deviation, np.where(start > 0, np.inf, 0.0))
    low = np.where(options.is_call, np.maximum(low, strike), low)
    high = np.where(options.is_call, high, np.minimum(high, strike))
    half = np.maximum(high - low, 0.0) / 2
    # An empty range may lie beyond the barrier, where the density's formula does not hold.
    end = np.where(half > 0, low, start)[:, None] + half[:, None] * (1 + _POINTS)
    density = _surviving_density(
        start[:, None], end, options.tau[:, None], carry[:, None], sigma, fast, slow
    )
    payoff = np.abs(barrier[:, None] * np.exp(end) - options.strike[:, None])
    prices: Floats = half * (payoff * density * _WEIGHTS).sum(axis=1)
    return prices


def _surviving_density(
    z: Floats,
    end: Floats,
    tau: Floats,
    carry: Floats,
    sigma: float,
    fast: tuple[float, float],
    slow: tuple[float, float],
) -> Floats:
    """The corrected density of going from z to `end`, both log(S/barrier), without touching 0.

    Taking out the factor exp(c(z − end)) leaves the heat equation, with kernel n(z − end) less
    the image n(z + end), and turns D into ∂/∂z + c. The European correction of that kernel solves
    the right equation but is not zero on the barrier. Its value there is a combination of n(end)
    and its derivatives, so the same combination of images removes it.
    """
    from scipy.special import erfcx

    variance = sigma**2 * tau
    c = 0.5 - carry / sigma**2
    normal = np.exp(-((z - end - c * variance) ** 2) / (2 * variance)) / np.sqrt(
        2 * np.pi * variance
    )
    direct = _derivatives(z - end, variance, normal)
    image = _derivatives(z + end, variance, normal * np.exp(-2 * z * end / variance))
    kernel = [a - b for a, b in zip(direct, image, strict=True)]

    def operator(level: float, slope: float) -> list[Floats]:
        """The coefficients of (level + slope·D)(D² − D) in powers of ∂/∂z."""
        a, b0, b1 = level + slope * c, c * (c - 1), 2 * c - 1
        return [a * b0, a * b1 + slope * b0, a + slope * b1, np.full_like(c, slope)]

    f, s = operator(*fast), operator(*slow)
    density = kernel[0] - tau * sum((a + tau * b) * g for a, b, g in zip(f, s, kernel, strict=True))
    density += 2 * (f[1] * end * image[0] + f[3] * (2 * image[1] + end * image[2])) / sigma**2

    # The slow correction is driven by vega, which for a barrier also acts through c.
    through_c = 8 * carry * end / sigma**4
    level = slow[0] + slow[1] * c
    density -= through_c * tau * (level * image[0] + slow[1] * image[1])
    mills = np.sqrt(np.pi * variance / 2) * erfcx(np.abs(z + end) / np.sqrt(2 * variance))
    timed = (variance - np.abs(z) * mills) * image[0]  # a heat solution that is variance·n at z = 0
    density += through_c * (level * timed - slow[1] * end * image[0]) / sigma**2
    density += 2 * end * (s[1] * timed - s[3] * (3 * image[0] + end * image[1])) / sigma**4
    result: Floats = density
    return result


def _derivatives(x: Floats, variance: Floats, normal: Floats) -> list[Floats]:
    """A normal density and its first three derivatives, given the first."""
    ratio = x / variance
    factors = (1.0, -ratio, ratio**2 - 1 / variance, ratio * (3 / variance - ratio**2))
    return [factor * normal for factor in factors]
