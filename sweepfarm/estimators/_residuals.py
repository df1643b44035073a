"""Whether a fit's shocks, its returns over their forecast volatility, contradict the model."""

import functools
import math

import numpy as np

from sweepfarm._core import Floats, normal_quantile
from sweepfarm.estimators._fit import Remark

FALSE_ALARMS, NOTABLE_CORRELATION = 0.001, 0.05
# An index answers a large return a day late, which gives about −0.06 and harms no estimate.
# GARCH only approximates a hidden factor, which can leave 0.08.
LARGE_CORRELATION = 0.1
_FEWEST_LAGS, _MOST_DIRECT_LAGS = 10, 200
# Student's t with five degrees of freedom breaches a normal 99% value at risk 1.5 times too often.
_TOO_OFTEN = 2.0
# At this kurtosis, errors that rest on normal shocks should be 1.4 times as large.
_HEAVY, _CLEARLY = 5.0, 6.0


def clustering_remarks(shocks: Floats, per_day: float, remedy: str, notable: float) -> list[Remark]:
    """Whether the sizes of the shocks, of which a day has `per_day`, are correlated at some lag.

    Lags run to two days, with Bonferroni's correction. Sizes are capped so that no pair of jumps
    decides, and a correlation under `notable` is let pass however long the sample.
    """
    from sweepfarm.estimators._residual_kernels import centred_sizes, lagged_products

    count = len(shocks)
    lags = min(max(round(2 * per_day), _FEWEST_LAGS), count // 5)
    sizes, products = np.empty(count), np.empty(lags + 1)
    skew = centred_sizes(shocks, sizes) ** 2 / math.sqrt(count)
    if lags <= _MOST_DIRECT_LAGS:
        lagged_products(sizes, products)
    else:
        power = np.abs(np.fft.rfft(sizes, 1 << (count + lags).bit_length())) ** 2
        products = np.fft.irfft(power)[: lags + 1]
    # Products of sizes are skewed, which lengthens the normal tail (Cornish and Fisher).
    normal = _normal_limit(lags)
    chance = (normal + skew * (normal**2 - 1) / 6) / math.sqrt(count)
    square, *lagged = products.tolist()
    low, high = -max(chance, notable, LARGE_CORRELATION) * square, max(chance, notable) * square
    if not (beyond := [each for each in lagged if each < low or each > high]):
        return []
    worst = max(beyond, key=abs)
    text = (
        f"The residuals contradict the model: their sizes have a correlation of "
        f"{worst / square:.2f} at a lag of {lagged.index(worst) + 1}."
    )
    return [Remark(text, "poor-fit", remedy)]


@functools.cache
def _normal_limit(lags: int) -> float:
    return normal_quantile(1 - FALSE_ALARMS / lags)


def breaches_in_words(shocks: Floats, quantile: float, chance: float) -> str:
    """Empty unless far more than the share `chance` of the shocks lie below its `quantile`."""
    from scipy.special import bdtrc

    count, breaches = len(shocks), int(np.count_nonzero(shocks < quantile))
    if breaches < _TOO_OFTEN * chance * count or bdtrc(breaches - 1, count, chance) > FALSE_ALARMS:
        return ""
    return (
        f"This value at risk is too low: {breaches:,} of the {count:,} fitted returns breached "
        f"theirs, where {chance * count:.3g} should."
    )


def heavy_tails_in_words(shocks: Floats) -> str:
    """Empty unless they spoil errors that rest on normal shocks (Bollerslev and Wooldridge)."""
    squares = shocks * shocks
    kurtosis = float(len(shocks) * (squares @ squares) / squares.sum() ** 2)
    if kurtosis < max(_HEAVY, 3 + _CLEARLY * math.sqrt(24 / len(shocks))):
        return ""
    return (
        f"The residuals have a kurtosis of {kurtosis:.1f}, so errors and intervals that rest on "
        "normal shocks are too narrow."
    )
