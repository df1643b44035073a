"""Whether volatility is persistent at all.

Under constant volatility α has no meaning, so a likelihood ratio has no standard law. This is a
score test at each of a few time scales, with Bonferroni's correction.
"""

import functools
import math

import numpy as np

from sweepfarm._core import NOT_IDENTIFIED, Floats
from sweepfarm.estimators._exp_ou.spectrum import frequencies, periodogram, sampled_shape
from sweepfarm.estimators._fit import Remark

SIGNIFICANCE = 0.01
_CAP = 5.0


@functools.lru_cache(maxsize=4)
def _weights(count: int) -> tuple[Floats, Floats]:
    """For each time scale, centred unit weights on the periodogram, and their skewness."""
    angles = frequencies(count)
    scales = 4.0 ** np.arange(max(math.log(count / 8, 4), 1))
    weights = np.array([sampled_shape(angles, 1 / scale) for scale in scales])
    weights -= weights.mean(axis=1, keepdims=True)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return weights, 2 * np.sum(weights**3, axis=1)


def factor_p_value(log_returns: Floats) -> float:
    """The chance of absolute returns this persistent, were the returns independent.

    Fat tails alone are not evidence. Absolute returns are used because rounding leaves their
    mean unchanged, and are capped so that no pair of jumps decides the test.
    """
    from scipy.special import gammaincc

    # A length with only small prime factors transforms several times faster, and loses under 3%.
    spare = max(len(log_returns).bit_length() - 6, 0)
    latest = log_returns[len(log_returns) % 2**spare :]
    sizes = np.abs(latest - np.median(latest))
    _, power = periodogram(np.minimum(sizes, _CAP * sizes.mean()), len(sizes))
    if not power.mean() > 1e-20 * sizes.mean() ** 2:
        return 1.0
    weights, skewness = _weights(len(sizes))
    # A weighted sum of exponential variables, matched to a gamma law by three moments.
    shape = 4 / skewness**2
    tails = gammaincc(
        shape, np.maximum(shape + np.sqrt(shape) * (weights @ power) / power.mean(), 0)
    )
    return min(float(len(tails) * tails.min()), 1.0)


def no_factor(p_value: float) -> Remark:
    return Remark(
        f"There is no evidence of a volatility factor (p = {p_value:.2g}): volatility may be "
        "constant.",
        NOT_IDENTIFIED,
        "Use a longer history or a shorter step, or else historical_volatility.",
    )
