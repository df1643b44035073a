"""Whether the returns bear out a fit's shocks and its number of factors.

The comparisons use the fast filter, without leverage, which does not change the tails of the
returns or the persistence of their sizes.
"""

import math
from functools import cached_property

import numpy as np

from sweepfarm._core import ON_BOUND, Floats
from sweepfarm.estimators._factors.likelihood import FactorLikelihood, Maximum
from sweepfarm.estimators._factors.search import FATTEST
from sweepfarm.estimators._fit import Remark
from sweepfarm.estimators._residuals import FALSE_ALARMS, NOTABLE_CORRELATION, clustering_remarks
from sweepfarm.estimators._returns.calendar import trading_days, weekday_of
from sweepfarm.estimators._returns.prepare import Returns

# Gains in log-likelihood that normal shocks give once in 100 samples, and once in 2,000.
_FAT, _CLEARLY_FAT = 2.7, 5.4
# One factor gives this gain to a second in under one sample in 1,000.
_CLEARLY_SEVERAL = 7.0
_TOLERANCE = 0.02
_FEWEST_WEEKS, _NOTABLE_WEEK = 8, 1.4
# Fits to sound samples stay within this factor of the sample's volatility.
_FARTHEST_LEVEL = 2.0
_HIGHEST_VOL = 5.0
TOO_FAT = Remark(
    f"The shocks' degrees of freedom are on their bound of {1 / FATTEST:g}: sigma_bar is unsure.",
    ON_BOUND,
    "Look for bad or stale prices, or use a longer step.",
)


class FactorReview:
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

    def against_two_factors(self) -> list[Remark]:
        pair = self._likelihood.with_another_factor(self.fitted, _TOLERANCE)
        three = self._likelihood.with_another_factor(pair, _TOLERANCE)
        return self._against(pair, three, "Two factors do", "three", "these time scales")

    def against_one_factor(self) -> list[Remark]:
        pair = self._likelihood.with_another_factor(self.fitted, _TOLERANCE)
        return self._against(self.fitted, pair, "One factor does", "two", "this time scale")

    def _against(
        self, fitted: Maximum, richer: Maximum, subject: str, more: str, scales: str
    ) -> list[Remark]:
        returns, gain = self._returns, richer.log_likelihood - fitted.log_likelihood
        if gain < max(_CLEARLY_SEVERAL, math.log(len(returns))):
            path = self._likelihood.path(fitted.point)
            remedy = "Or try --model multiscale."
            return weekly_remarks(returns) or residual_remarks(returns, path[:, 0], remedy)
        *faster, slow = (
            f"{days:.3g}" for days in returns.dt * returns.days_per_year / richer.rates
        )
        text = (
            f"{subject} not describe these returns: {more}, of {', '.join(faster)} and {slow} "
            f"days, gain {gain:.0f} in log-likelihood. Expect {scales} to move with the step."
        )
        return [Remark(text, "several-scales", "Use --model multiscale (fit_multiscale).")]


def level_remarks(returns: Returns, sigma_bar: float) -> list[Remark]:
    """Whether σ̄ is far above the sample's volatility, as when it is fitted to a spike of zeros."""
    observed = float(returns.fluctuations.std())
    if sigma_bar < _FARTHEST_LEVEL * observed:
        return []
    text = (
        f"The returns contradict the fit: its sigma_bar is {sigma_bar:.3g}, and their volatility "
        f"{observed:.3g}. Do not use its forecasts."
    )
    zeros = np.mean(returns.log_returns == 0)
    cause = f"{zeros:.0%} of them are zero" if zeros > 0.05 else "Look for stale prices or a break"
    return [Remark(text, "poor-fit", f"{cause}; use a longer step, or garch with normal shocks.")]


def unit_remarks(returns: Returns) -> list[Remark]:
    """Those prepared from prices are decimals, however wild."""
    vol = float(returns.fluctuations.std())
    if vol <= _HIGHEST_VOL or returns._recipe is not None or returns._source is not None:
        return []
    units = "Returns must be decimals, not percent, and dt years."
    return [Remark(f"Volatility is {vol:.0%} a year. {units}", "wrong-units")]


def weekly_remarks(returns: Returns) -> list[Remark]:
    """Whether volatility follows the day of the week, which preparation leaves in.

    Each day's mean size is divided by that of the week around it, and the weekdays' means of that
    are compared by a chi-square test.
    """
    from scipy.special import chdtrc

    if np.isnat(returns.times).any() or (np.diff(returns.times) < np.timedelta64(0)).any():
        return []  # Undated, or resampled.
    days, day = np.unique(trading_days(returns.times.view(np.int64)), return_inverse=True)
    week = 7 if returns.days_per_year > 300 else 5
    if len(days) < _FEWEST_WEEKS * week or returns.dt * returns.days_per_year > 1.5:
        return []
    sizes = np.bincount(day, np.abs(returns.fluctuations)) / np.bincount(day)
    inner = slice(week // 2, -(week // 2))
    relative = sizes[inner] / (np.convolve(sizes, np.ones(week) / week, "valid") + 1e-300)
    weekday = weekday_of(days[inner])
    counts = np.bincount(weekday)
    usual = counts >= max(counts.max() / 2, 1)
    means, counts = np.bincount(weekday, relative)[usual] / counts[usual], counts[usual]
    # Sharing a week's mean makes its days' errors opposed, which widens their spread.
    statistic = counts @ (means - means.mean()) ** 2 / (relative.var() + 1e-300) * (1 - 1 / week)
    is_chance = not chdtrc(len(means) - 1, statistic) < FALSE_ALARMS
    if is_chance or means.max() < _NOTABLE_WEEK * means.min():
        return []
    text = (
        f"Volatility follows the day of the week, from {means.min():.2f} to {means.max():.2f} "
        "times its mean. That reads as a factor of about a day."
    )
    remedy = f'Trust only time scales well over a week, or use step="{week}d".'
    return [Remark(text, "poor-fit", remedy)]


def residual_remarks(
    returns: Returns, log_forecast: Floats, remedy: str = "", notable: float = NOTABLE_CORRELATION
) -> list[Remark]:
    """Whether the returns' sizes, over their forecasts, are still correlated at some lag."""
    shocks = returns.fluctuations * np.exp(-log_forecast)
    causes = "Look for a daily or weekly pattern left in the returns, or for bad prices."
    per_day = 1 / (returns.dt * returns.days_per_year)
    return clustering_remarks(shocks, per_day, f"{causes} {remedy}".strip(), notable)
