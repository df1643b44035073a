"""A fast and a slow factor from one variogram (Gómez 2010, 2.19)."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import NOT_IDENTIFIED, ON_BOUND, Floats
from sweepfarm._numerics import damped_newton
from sweepfarm.estimators._declaration import NOT_NEGATIVE, attributes, estimator
from sweepfarm.estimators._exp_ou.evidence import SIGNIFICANCE, factor_p_value, no_factor
from sweepfarm.estimators._exp_ou.fit import CURVES, check_review, true_values
from sweepfarm.estimators._exp_ou.method_result import FASTEST, Curve
from sweepfarm.estimators._exp_ou.moments import mean_volatility
from sweepfarm.estimators._exp_ou.spectrum import spectrum_curve
from sweepfarm.estimators._exp_ou.variogram import last_lag, observed_variogram
from sweepfarm.estimators._factors.review import FactorReview, unit_remarks
from sweepfarm.estimators._factors.state import FactorFit, FactorState
from sweepfarm.estimators._fit import UNFINISHED, Remark, warn_and_record
from sweepfarm.estimators._garch.fit import term_structure
from sweepfarm.estimators._returns.prepare import Returns, as_returns
from sweepfarm.models import TwoScaleExpOU

_BINS, _TRIAL_RATES = 60, 16
_LONGEST_DAYS = 504
_LEAST_SEPARATION, _LEAST_SHARE = 4.0, 0.05


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TwoScaleExpOUFit(FactorFit):
    """The correlations are not estimated, and are 0 in `model`. Curves are as in `ExpOUFit`."""

    model: TwoScaleExpOU
    factor_p_value: float
    variogram: Curve

    @cached_property
    def spectrum(self) -> Curve:
        factors = [(rate * self.dt, nu) for rate, nu in self.model.factors]
        return spectrum_curve(self._returns, factors, None)

    def _first_state(self) -> FactorState:
        model = self.model
        return FactorState.stationary(self._returns, model.sigma_bar, model.factors, math.inf)

    def _title(self) -> str:
        return "Two-scale exp-OU by variogram"


def fit_two_scale_exp_ou(
    log_returns: ArrayLike,
    *,
    dt: float | None = None,
    lags: int | None = None,
    median_filter: int = 1,
    first_lag: int | None = None,
    review: bool = True,
) -> TwoScaleExpOUFit:
    """Fit a fast and a slow factor to the variogram of log|D| (Gómez 2010, 2.19).

        variogram(s) = 2c² + 2ν²(1 − e^(−αs)) + 2 nu_slow² (1 − e^(−δs))

    Lags are pooled in bins even in log lag, so that the many long ones do not swamp the fast scale.
    For intervals, use `bootstrap_estimate`.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    dt
        The years between returns. Prepared returns, and a Series on dates, give their own.
    lags
        The last lag, in steps; by default two years, up to a quarter of the sample.
    median_filter, first_lag, review
        As in `fit_exp_ou`.

    Returns
    -------
    HistoryFit
        With α and δ per year, their time scales in trading days, `factor_p_value`, and the curves
        `variogram` and `spectrum`. The correlations are not estimated, and are 0 in `model`.
    """
    check_review({"review": review})
    returns = as_returns(log_returns, dt, least=200)
    steps, values, last = pooled_variogram(returns, lags, median_filter, first_lag)

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        curve, slopes = _curve(point, steps)
        return (
            float((curve - values) @ (curve - values)) / 2,
            slopes @ (curve - values),
            slopes @ slopes.T,
        )

    slowest, fastest = math.log(0.5 / last), math.log(FASTEST / steps[0])
    lower = np.array([0.0, 0.0, 0.0, slowest, slowest])
    upper = np.array([np.inf, np.inf, np.inf, fastest, fastest])
    start = _best_pair(steps, values, np.linspace(fastest, slowest, _TRIAL_RATES))
    best = damped_newton(objective, start, lower, upper, tolerance=1e-11, reach=1.0)
    pairs = zip(np.exp(best.point[3:]) / returns.dt, np.sqrt(best.point[1:3] / 2), strict=True)
    (delta, nu_slow), (alpha, nu) = sorted(pairs)
    model = TwoScaleExpOU(mean_volatility(returns), alpha, nu, delta, nu_slow)

    p_value, remarks = factor_p_value(returns.log_returns), []
    weaker = min(model.nu, model.nu_slow) ** 2
    if p_value >= SIGNIFICANCE:
        remarks.append(no_factor(p_value))
    elif alpha < _LEAST_SEPARATION * delta or weaker <= _LEAST_SHARE * (nu**2 + nu_slow**2):
        text = "The variogram does not show two separate scales; fit exp-ou instead."
        remarks.append(Remark(text, NOT_IDENTIFIED))
    elif best.point[3:].min() <= slowest or best.point[3:].max() >= fastest:
        text = "A time scale is on its bound: it lies outside the range of the lags."
        remarks.append(Remark(text, ON_BOUND, "Use more lags, or a shorter step."))
    if not best.converged:
        remarks.append(UNFINISHED)
    if review and p_value < SIGNIFICANCE:
        remarks += FactorReview(returns).against_two_factors()
    remarks += unit_remarks(returns)
    parameters = {
        "time_scale_days": returns.days_per_year / model.alpha,
        "slow_time_scale_days": returns.days_per_year / model.delta,
        **{name: model.parameters[name] for name in ("alpha", "nu", "delta", "nu_slow")},
        "sigma_bar": model.sigma_bar,
    }
    return TwoScaleExpOUFit(
        model=model,
        parameters=parameters,
        factor_p_value=p_value,
        variogram=Curve(steps * returns.dt, values, _curve(best.point, steps)[0]),
        dt=returns.dt,
        returns_used=len(returns),
        converged=best.converged,
        **warn_and_record(remarks, log_returns),
        _returns=returns,
    )


def pooled_variogram(
    returns: Returns, lags: int | None = None, median_filter: int = 1, first_lag: int | None = None
) -> tuple[Floats, Floats, int]:
    """Mean lags in steps and the variogram, in bins even in log lag; and the last lag."""
    last = last_lag(returns, lags, _LONGEST_DAYS)
    steps, values = observed_variogram(returns, last, median_filter, first_lag)
    edges = np.unique(np.geomspace(steps[0], last, _BINS, endpoint=False).round() - steps[0])
    starts = edges.astype(np.int64)
    sizes = np.diff(starts, append=len(steps))
    return np.add.reduceat(steps, starts) / sizes, np.add.reduceat(values, starts) / sizes, last


def _curve(point: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The variogram at (2c², two heights, two log rates), and its derivatives."""
    ages = np.outer(np.exp(point[3:]), steps)
    rises = -np.expm1(-ages)
    slopes = np.vstack([np.ones(len(steps)), rises, point[1:3, None] * ages * (1 - rises)])
    return point[0] + point[1:3] @ rises, slopes


def _best_pair(steps: Floats, values: Floats, log_rates: Floats) -> Floats:
    """A start: for each pair of rates the heights are a linear regression."""
    pairs = np.array(list(itertools.combinations(log_rates, 2)))
    rises = -np.expm1(-np.exp(pairs)[:, None, :] * steps[:, None])
    centred = rises - rises.mean(axis=1, keepdims=True)
    heights = np.maximum(np.linalg.pinv(centred) @ values, 1e-4)
    misses = values - np.einsum("psk,pk->ps", rises, heights)
    best = np.argmin(misses.var(axis=1))
    return np.array([misses[best].mean(), *heights[best], *pairs[best]])


TWO_SCALE = estimator(
    name="two-scale-exp-ou",
    check=check_review,
    model=TwoScaleExpOU,
    again=lambda options, *_: {**options, "review": False},
    ranges={"*": NOT_NEGATIVE},
    in_logs=("time_scale_days", "slow_time_scale_days", "alpha", "delta", "sigma_bar"),
    truth=true_values,
    outputs=attributes("factor_p_value") | {"forecast": term_structure},
    curves=CURVES,
    headline=("time_scale_days",),
)(fit_two_scale_exp_ou)
