"""Fitted models of the conditional variance, and their forecasts."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, SweepfarmWarning, check_size, whole_number
from sweepfarm.estimators._declaration import NOT_NEGATIVE, UNBOUNDED
from sweepfarm.estimators._fit import HistoryFit
from sweepfarm.estimators._forecasts import checked_steps, last_time, later_returns, tail_chance
from sweepfarm.estimators._garch.search import FEWEST_DEGREES, MOST_DEGREES
from sweepfarm.estimators._residuals import breaches_in_words
from sweepfarm.models._internal import GarchFamily

RANGES: Mapping[str, tuple[float, float]] = {
    "mu": UNBOUNDED,
    "gamma": UNBOUNDED,
    "beta": (0.0, 1.0),
    "decay": (0.0, 1.0),
    "degrees": (FEWEST_DEGREES, MOST_DEGREES),
    "*": NOT_NEGATIVE,
}
# They give a 99% value at risk to about 1%.
RISK_PATHS = 40_000


def risk_steps(steps: int) -> int:
    steps = whole_number("steps", steps, least=1)
    check_size(f"{steps:,} steps of risk", "Use fewer.", numbers=2 * RISK_PATHS * steps)
    return steps


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VarianceFit(HistoryFit):
    """A model of the conditional variance, per period and in the units of the returns.

    `variance` is that of each fitted return given the earlier ones. `covariance` follows the order
    of `parameters`, and is NaN for one that is fixed or on a bound.
    """

    log_likelihood: float
    variance: Floats
    covariance: Floats
    _shocks: Floats = field(default_factory=lambda: np.empty(0))  # Over their volatility.
    _seen_until: np.datetime64 = last_time(None)  # noqa: RUF009

    @property
    def volatility(self) -> Floats:
        """Each return's conditional volatility, per √year."""
        return np.sqrt(self.variance / self.dt)

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The normal interval, cut to the parameter's range. That of `degrees` is normal in 1/ν.

        Parameters
        ----------
        name
            One of `parameters`.
        level
            The confidence level.

        Returns
        -------
        tuple[float, float]
            The lower and the upper end, in the parameter's units.
        """
        estimate, half_width = self._estimate_and_half_width(name, level)
        ends = np.array([estimate - half_width, estimate + half_width])
        if name == "degrees":
            ends = estimate**2 / np.maximum(ends[::-1], 1e-9)
        lower, upper = np.clip(ends, *RANGES.get(name, RANGES["*"])).tolist()
        return lower, upper

    def updated(self, log_returns: ArrayLike, /) -> Self:
        shocks = later_returns(log_returns, self.dt, self._seen_until, self) - self._mean
        if not len(shocks):
            return self
        return replace(self._after(shocks), _seen_until=last_time(log_returns))

    def value_at_risk(self, level: float = 0.99, steps: int = 1) -> float:
        """The loss in log return, over the next `steps`, that is exceeded with chance 1 − `level`.

        It is exact for one step, and otherwise from paths simulated with a fixed seed. For one
        step, it warns if the fitted returns breached theirs far too often, as under fat tails.

        Parameters
        ----------
        level
            Such as 0.99.
        steps
            How many returns ahead.

        Returns
        -------
        float
            A log return, positive for a loss.
        """
        from scipy.special import ndtri, stdtrit

        chance, steps = tail_chance(level), risk_steps(steps)
        if steps > 1:
            return -steps * self._mean - float(np.quantile(self._summed_shocks(steps), chance))
        nu = self.parameters.get("degrees")
        shock = stdtrit(nu, chance) * math.sqrt(1 - 2 / nu) if nu else ndtri(chance)
        if words := breaches_in_words(self._shocks, shock, chance):
            remedy = "fit_har, whose shocks are the sample's" if nu else 'fit_garch with shocks="t"'
            warnings.warn(f"{words} Use {remedy}.", SweepfarmWarning, stacklevel=2)
        return -self._mean - float(shock * self.forecast(1)) * math.sqrt(self.dt)

    @property
    def _mean(self) -> float:
        return self.parameters.get("mu", 0.0)

    def _after(self, shocks: Floats) -> Self:
        raise NotImplementedError

    def _summed_shocks(self, steps: int) -> Floats:
        """The sum of the next `steps` shocks, on each of `RISK_PATHS` paths."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GarchFit(VarianceFit):
    """A fitted GARCH model, per period and in the units of the returns.

    Attributes
    ----------
    model
        It starts from the variance of the period after the sample, ready to forecast.
    log_likelihood
        At the estimates.
    variance
        That of each fitted return, given the earlier ones.
    covariance
        Of the estimates, in the order of `parameters`; NaN for one that is fixed or on a bound.
    """

    model: GarchFamily

    def forecast(self, periods: ArrayLike) -> Floats:
        """The term structure: volatility per √year over the next `periods` (Lin 2002, 4.7).

        Parameters
        ----------
        periods
            How many returns ahead: a whole number, or an array of them.

        Returns
        -------
        ndarray
            Volatility per √year, in the shape of `periods`.
        """
        return np.sqrt(self.model.average_variance(checked_steps(periods)) / self.dt)

    def _after(self, shocks: Floats) -> Self:
        return replace(self, model=self.model.after(shocks))

    def _summed_shocks(self, steps: int) -> Floats:
        return np.asarray(self.model.simulate_returns(steps, seed=0, paths=RISK_PATHS).sum(axis=1))

    def _title(self) -> str:
        name = self.model.name.removesuffix("-t").upper()
        shocks = "t shocks and " * ("degrees" in self.parameters)
        return f"{name}(1,1) with {shocks}persistence {self.model.persistence:.4f}"
