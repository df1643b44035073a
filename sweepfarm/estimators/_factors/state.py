"""What is known of the volatility factors after the last return, and the forecasts from it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, check_size, whole_number
from sweepfarm.estimators._factors.likelihood import NOTHING
from sweepfarm.estimators._factors.search import rounding_noise
from sweepfarm.estimators._fit import HistoryFit
from sweepfarm.estimators._forecasts import checked_steps, last_time, later_returns, tail_chance
from sweepfarm.estimators._returns.prepare import Returns
from sweepfarm.estimators._returns.shocks import tail_scales
from sweepfarm.models._internal import warn_when_simulated

# Degrees of freedom that stand for normal shocks.
_NORMAL = 1e6
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_PATHS = 50_000


@dataclass(frozen=True, eq=False)
class FactorState:
    """Returns are `mean` + exp(`level` + Σ factors)·ε, and everything is per step.

    The next return's factors follow a mixture of normal laws, with `centres` [part, factor],
    `weights` and one covariance `spread`. `rho` is the first factor's leverage.
    """

    mean: float
    level: float
    rates: Floats
    nus: Floats
    degrees: float
    centres: Floats
    weights: Floats
    spread: Floats
    rho: float = 0.0

    @classmethod
    def stationary(
        cls, returns: Returns, sigma_bar: float, factors: ArrayLike, degrees: float
    ) -> Self:
        """Before any return. `factors` are pairs of a rate per year and a ν."""
        rates, nus = np.array(factors, dtype=np.float64).T
        nus = np.maximum(nus, 1e-6)
        level = math.log(sigma_bar * math.sqrt(returns.dt)) - float(nus @ nus)
        law = np.zeros((1, len(nus))), np.ones(1), np.diag(nus**2)
        return cls(float(returns.log_returns.mean()), level, rates * returns.dt, nus, degrees, *law)

    def after(self, values: Floats, noise: Floats) -> Self:
        """Filtered through further returns, each with the variance `noise` of rounding."""
        from sweepfarm.estimators._factors.filter_kernels import run_filter

        centres, spread = self.centres.copy(), self.spread.copy()
        run_filter(
            values - self.mean, noise, self.level, min(self.degrees, _NORMAL), self.rates,
            self.nus, centres[0], spread, NOTHING, NOTHING,
        )  # fmt: skip
        return replace(self, centres=centres, spread=spread)

    def variances(self, count: int) -> Floats:
        """The expected variance of each of the next `count` returns."""
        check_size(f"{count:,} steps", "Forecast fewer.", numbers=2 * count * len(self.weights))
        kept = np.exp(-np.outer(np.arange(count), self.rates))
        unknown = np.sum(kept @ self.spread * kept, axis=1) + (1 - kept**2) @ self.nus**2
        known = np.exp(2 * kept @ self.centres.T) @ self.weights
        return np.asarray(known * np.exp(2 * (self.level + unknown)))

    def next_quantile(self, chance: float) -> float:
        """Of the next return, by quadrature over its volatility."""
        from scipy.optimize import brentq
        from scipy.special import stdtr, stdtrit

        degrees, width = min(self.degrees, _NORMAL), math.sqrt(self.spread.sum())
        nodes, shares = (_NODES, _WEIGHTS / _WEIGHTS.sum()) if width else (np.zeros(1), np.ones(1))
        logs = self.level + self.centres.sum(axis=1)[:, None] + width * nodes
        scales = np.exp(logs) * math.sqrt(1 - 2 / degrees)

        def excess(size: float) -> float:
            return float(self.weights @ stdtr(degrees, size * unit / scales) @ shares) - chance

        unit = float(self.weights @ scales @ shares)
        lowest = (stdtrit(degrees, chance) - 1) * scales.max() / unit
        return self.mean + unit * float(brentq(excess, lowest, 1.0, xtol=1e-9))

    def simulated_quantile(self, chance: float, count: int) -> float:
        """Of the sum of the next `count` returns, on draws that are always the same."""
        check_size(f"{count:,} steps", "Use fewer.", numbers=_PATHS, steps=_PATHS * count)
        rng, size = np.random.default_rng(0), len(self.rates)
        factors = self.centres[rng.choice(len(self.weights), _PATHS, p=self.weights)]
        factors += rng.multivariate_normal(np.zeros(size), self.spread, _PATHS, method="eigh")
        kept, total = np.exp(-self.rates), np.zeros(_PATHS)
        for _ in range(count):
            shock, moves = rng.standard_normal(_PATHS), rng.standard_normal((_PATHS, size))
            vol = np.exp(self.level + factors.sum(axis=1))
            total += vol * shock * tail_scales(self.degrees, _PATHS, rng)
            moves[:, 0] = self.rho * shock + math.sqrt(1 - self.rho**2) * moves[:, 0]
            factors = kept * factors + self.nus * np.sqrt(1 - kept**2) * moves
        return count * self.mean + float(np.quantile(total, chance))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FactorFit(HistoryFit):
    """A fit whose log volatility is a sum of factors. Its paths are those of the fitted returns."""

    _returns: Returns
    _carried: tuple[FactorState, np.datetime64] | None = field(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model and self.shocks == "t":
            warn_when_simulated(
                self.model,
                "This model was fitted with t shocks, and its paths have normal ones. For the "
                f"fitted tails use simulate_history(model, degrees={self._degrees:.3g}); "
                "dataclasses.replace(model) gives the same model without this warning.",
            )

    @property
    def shocks(self) -> str:
        """The shocks' law: "t", with `degrees` among the parameters, or "normal"."""
        return "t" if "degrees" in self.parameters else "normal"

    @property
    def _degrees(self) -> float:
        return self.parameters.get("degrees", math.inf)

    def _first_state(self) -> FactorState:
        raise NotImplementedError

    @cached_property
    def _latest(self) -> tuple[FactorState, np.datetime64]:
        """The state after the last return seen, and that return's time."""
        if self._carried:
            return self._carried
        returns, noise = self._returns, rounding_noise(self._returns.resolution)
        return self._first_state().after(returns.log_returns, noise), last_time(returns)

    def __repr__(self) -> str:
        per_day = 1 / (self.dt * self._returns.days_per_year)
        covers = (
            f"\nVolatility, forecasts and value at risk count steps of {per_day:.4g} a day, and "
            "cover trading hours only: no nights, and no daily pattern."
        )
        return super().__repr__() + covers * (per_day > 1.5)

    def forecast(self, steps: ArrayLike) -> Floats:
        """Volatility per √year over the next `steps` returns, each one step of the fit.

        On intraday returns a step is a bar, and this is the volatility of trading hours alone:
        nights and the daily pattern are left out, so it is below that from close to close, which
        daily GARCH and HAR forecast. The job forecast-race scales it to that.

        Parameters
        ----------
        steps
            How many returns ahead: a whole number, or an array of them.

        Returns
        -------
        ndarray
            Volatility per √year, in the shape of `steps`.
        """
        counts = checked_steps(steps)
        totals = np.cumsum(self._latest[0].variances(int(counts.max(initial=1))))
        return np.sqrt(totals[counts - 1] / (counts * self.dt))

    def updated(self, log_returns: ArrayLike) -> Self:
        state, seen = self._latest
        values = later_returns(log_returns, self.dt, seen, self)
        ticks = log_returns.resolution if isinstance(log_returns, Returns) else 0 * values
        state = state.after(values, rounding_noise(ticks))
        return replace(self, _carried=(state, np.fmax(seen, last_time(log_returns))))

    def value_at_risk(self, level: float = 0.99, steps: int = 1) -> float:
        """The loss that is exceeded with chance 1 − `level`.

        One step is by quadrature. More take 50,000 paths, for an error of about 1% at 0.99.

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
        chance, state = tail_chance(level), self._latest[0]
        if whole_number("steps", steps, least=1) == 1:
            return -state.next_quantile(chance)
        return -state.simulated_quantile(chance, int(steps))
