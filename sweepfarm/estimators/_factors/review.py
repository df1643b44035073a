"""Whether the returns bear out a fit's shocks and its number of factors.

The comparisons use the fast filter, without leverage, which does not change the tails of the
returns or the persistence of their sizes.
"""

import math
from functools import cached_property

import numpy as np

from sweepfarm._core import ON_BOUND, Floats, normal_quantile
from sweepfarm.estimators._factors.likelihood import FactorLikelihood, Maximum
from sweepfarm.estimators._factors.search import FATTEST
from sweepfarm.estimators._fit import Remark
from sweepfarm.estimators._returns.prepare import Returns

# Gains in log-likelihood that normal shocks give once in 100 samples, and once in 2,000.
_FAT, _CLEARLY_FAT = 2.7, 5.4
# One factor gives this gain to a second in under one sample in 1,000.
_CLEARLY_SEVERAL = 7.0
_TOLERANCE = 0.02
_FALSE_ALARMS, _NOTABLE_CORRELATION = 0.001, 0.05
_FEWEST_LAGS, _CAP = 10, 4.0
TOO_FAT = Remark(
    f"The shocks' degrees of freedom are on their bound of {1 / FATTEST:g}: sigma_bar is unsure.",
    ON_BOUND,
    "Look for bad or stale prices, or use a longer step.",
)


class OneFactorReview:
    """Each comparison is made when it is first needed."""

    def __init__(self, returns: Returns) -> None:
        self._returns = returns

    @cached_property
    def _likelihood(self) -> FactorLikelihood:
        return FactorLikelihood(self._returns)

    @cached_property
    def fitted(self) -> Maximum:
        """One factor, with t shocks."""
        return self._likelihood.one_factor(_TOLERANCE)

    @cached_property
    def _normal(self) -> Maximum:
        return self._likelihood.with_normal_shocks(self.fitted, _TOLERANCE)

    @property
    def _tail_gain(self) -> float:
        return self.fitted.log_likelihood - self._normal.log_likelihood

    @property
    def has_fat_tails(self) -> bool:
        """A factor that forgets within a step is fat tails by another name, so any gain will do."""
        return self._tail_gain > (0.0 if self._normal.rates[0] > 1 else _FAT)

    def against_normal_shocks(self) -> list[Remark]:
        if self._tail_gain < _CLEARLY_FAT:
            return []
        text = (
            f"The returns contradict normal shocks: Student's t gains {self._tail_gain:.0f} in "
            "log-likelihood. Fat tails read as strong, fast volatility."
        )
        remedy = "Use the likelihood with --shocks t, or --model multiscale."
        return [Remark(text, "poor-fit", remedy)]

    def against_one_factor(self) -> list[Remark]:
        returns = self._returns
        pair = self._likelihood.with_another_factor(self.fitted, _TOLERANCE)
        gain = pair.log_likelihood - self.fitted.log_likelihood
        if gain < max(_CLEARLY_SEVERAL, math.log(len(returns))):
            path = self._likelihood.path(self.fitted.point)
            return residual_remarks(returns, path[:, 0], "Or try --model multiscale.")
        fast, slow = returns.dt * returns.days_per_year / pair.rates
        text = (
            f"One factor does not describe these returns: two, of {fast:.3g} and {slow:.3g} days, "
            f"gain {gain:.0f} in log-likelihood. Expect this time scale to move with the step."
        )
        return [Remark(text, "several-scales", "Use --model multiscale (fit_multiscale).")]


def residual_remarks(returns: Returns, log_forecast: Floats, remedy: str = "") -> list[Remark]:
    """Whether the returns' sizes, over their forecasts, are still correlated at some lag.

    Lags run to two days, with Bonferroni's correction. Sizes are capped so that no pair of jumps
    decides, and a correlation too small to matter is let pass however long the sample.
    """
    sizes = np.abs(returns.fluctuations) * np.exp(-log_forecast)
    sizes = np.minimum(sizes, _CAP * sizes.mean())
    sizes -= sizes.mean()
    count, per_day = len(sizes), 1 / (returns.dt * returns.days_per_year)
    lags = min(max(round(2 * per_day), _FEWEST_LAGS), count // 5)
    power = np.abs(np.fft.rfft(sizes, 1 << (count + lags).bit_length())) ** 2
    products = np.fft.irfft(power)[: lags + 1]
    correlations = products[1:] / (products[0] + 1e-300)
    worst = int(np.abs(correlations).argmax())
    # Products of sizes are skewed, which lengthens the normal tail (Cornish and Fisher).
    skew = (np.mean(sizes**3) / (sizes.std() ** 3 + 1e-300)) ** 2 / math.sqrt(count)
    normal = normal_quantile(1 - _FALSE_ALARMS / lags)
    chance = (normal + skew * (normal**2 - 1) / 6) / math.sqrt(count)
    if abs(correlations[worst]) < max(chance, _NOTABLE_CORRELATION):
        return []
    text = (
        f"The residuals contradict the model: their sizes have a correlation of "
        f"{correlations[worst]:.2f} at a lag of {worst + 1}."
    )
    causes = "Look for a daily or weekly pattern left in the returns, or for bad prices."
    return [Remark(text, "poor-fit", f"{causes} {remedy}".strip())]
