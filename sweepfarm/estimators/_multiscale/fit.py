"""Fitting one to three volatility factors, with Student's t shocks."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import NOT_IDENTIFIED, ON_BOUND, Flags, Floats, InputError, whole_number
from sweepfarm.estimators._declaration import (
    NOT_NEGATIVE,
    Options,
    Parameters,
    attributes,
    estimator,
)
from sweepfarm.estimators._exp_ou.evidence import SIGNIFICANCE, factor_p_value, no_factor
from sweepfarm.estimators._exp_ou.fit import CURVES
from sweepfarm.estimators._exp_ou.method_result import Curve
from sweepfarm.estimators._exp_ou.moments import pattern_error
from sweepfarm.estimators._exp_ou.spectrum import spectrum_curve
from sweepfarm.estimators._exp_ou.two_scale import pooled_variogram
from sweepfarm.estimators._factors.likelihood import FactorLikelihood, Maximum
from sweepfarm.estimators._factors.review import (
    TOO_FAT,
    level_remarks,
    residual_remarks,
    unit_remarks,
    weekly_remarks,
)
from sweepfarm.estimators._factors.search import FATTEST
from sweepfarm.estimators._factors.state import FactorFit, FactorState
from sweepfarm.estimators._fit import UNFINISHED, Remark, warn_and_record
from sweepfarm.estimators._garch.fit import term_structure
from sweepfarm.estimators._multiscale.power_law import HIGHEST_HURST, LOWEST_HURST, fit_hurst
from sweepfarm.estimators._returns.prepare import Returns, as_returns
from sweepfarm.estimators._returns.shocks import degrees_interval
from sweepfarm.models import Model, Multiscale

# The factors' names, by their number.
SPEEDS = {1: ("slow",), 2: ("fast", "slow"), 3: ("fast", "middle", "slow")}
_TIME_SCALES = tuple(f"{speed}_time_scale_days" for speed in SPEEDS[3])
_FEWEST_RETURNS = 100
_TOLERANCE = 1e-3
# The gain in log-likelihood that a needless factor gives once in 100 samples. BIC asks for more,
# and so drops a factor at coarse steps, which moves the slow scale.
_WORTH_A_FACTOR = 4.6
# A time scale is determined if its error in the logarithm is less, and its neighbours this far.
_WIDEST_ERROR, _LEAST_SEPARATION = 0.75, 3.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultiscaleFit(FactorFit):
    """The result of `fit_multiscale`.

    Attributes
    ----------
    model
        The fitted `Multiscale`. Its shocks are normal.
    parameters
        `<speed>_time_scale_days` and `nu_<speed>` for each of `speeds`; `sigma_bar`; the shocks'
        `degrees` of freedom; and the rival account's `hurst`.
    speeds
        The factors' names, the fastest first, from "fast", "middle" and "slow".
    fixed_scales
        The speeds whose time scales the data fixes. The fastest is never one: it stands in for all
        that is faster, and for fat tails, and so it moves with the step.
    factor_p_value
        Of the test of constant volatility.
    log_likelihood
        The filter's, at the estimates.
    """

    model: Multiscale
    speeds: tuple[str, ...]
    fixed_scales: tuple[str, ...]
    factor_p_value: float
    log_likelihood: float
    _path: Floats

    @property
    def time_scales_days(self) -> Floats:
        """In trading days, ascending."""
        return np.array([self.parameters[f"{speed}_time_scale_days"] for speed in self.speeds])

    @property
    def hurst(self) -> float:
        """H, were the spectrum of log volatility the power law ω^−(1 + 2H) instead."""
        return self.parameters["hurst"]

    @cached_property
    def volatility(self) -> Floats:
        """Each bar's volatility per √year given the returns so far, without the daily pattern."""
        return np.asarray(np.exp(self._path[:, 1]) * self._returns.fluctuations.std())

    @property
    def factor_paths(self) -> Floats:
        """Each factor's part of log volatility given the returns so far, as [factor, return]."""
        return self._path[:, 2:].T

    @cached_property
    def variogram(self) -> Curve:
        """The variogram of log|D| over lags in years, observed and fitted."""
        lags, values, _ = pooled_variogram(self._returns)
        rise = np.sum([-2 * nu**2 * np.expm1(-rate * lags) for rate, nu in self._factors], axis=0)
        return Curve(lags * self.dt, values, rise + np.mean(values - rise))

    @cached_property
    def spectrum(self) -> Curve:
        """The spectrum of log D² over cycles a year, observed and fitted."""
        return spectrum_curve(self._returns, self._factors, None)

    @property
    def finding(self) -> str:
        """In words: the factors, which of their time scales are fixed, and the rival account."""
        scales = zip(self.speeds, self.time_scales_days, strict=True)
        fixed = [
            f"the {speed} time scale ({days:.3g} days)"
            for speed, days in scales
            if speed in self.fixed_scales
        ]
        return (
            f"{('One factor', 'Two factors', 'Three factors')[len(self.speeds) - 1]}, with "
            f"Student's t shocks. The data fixes {' and '.join(fixed) or 'no time scale'}; the "
            "fastest that is fitted may move with the step. The rival account, a power law with "
            f"no time scale, has a Hurst exponent of {self.hurst:.2f}."
        )

    @property
    def _factors(self) -> list[tuple[float, float]]:
        return [(rate * self.dt, nu) for rate, nu in self.model.factors]

    def _first_state(self) -> FactorState:
        model = self.model
        return FactorState.stationary(self._returns, model.sigma_bar, model.factors, self._degrees)

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval: normal in H, in 1/degrees, and in the logarithm of the rest.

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
        value, half_width = self._estimate_and_half_width(name, level)
        if name == "hurst":
            return value - half_width, value + half_width
        if name == "degrees":
            return degrees_interval(value, half_width)
        if name in _TIME_SCALES and self.factor_p_value >= SIGNIFICANCE:
            return 0.0, math.inf
        factor = math.exp(min(half_width / value, 700.0))
        return value / factor, value * factor

    def _title(self) -> str:
        return "Multiscale exp-OU"

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.finding}"


def fit_multiscale(
    log_returns: ArrayLike, *, dt: float | None = None, factors: int | None = None
) -> MultiscaleFit:
    """Fit r = σ√dt ε, where log σ is a sum of independent Ornstein-Uhlenbeck factors.

    ε is Student's t of unit variance, and there is no leverage. The likelihood is that of a filter
    which keeps a normal law for the factors, and the errors are its sandwich.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    dt
        The years between returns. Prepared returns, and a Series on dates, give their own.
    factors
        1, 2 or 3. By default, factors are added while each is significant at 1%.

    Returns
    -------
    MultiscaleFit
        Each factor's time scale in trading days and its size, with errors, forecasts and paths.
    """
    _check_options({"factors": factors})
    returns = as_returns(log_returns, dt, _FEWEST_RETURNS)
    likelihood, p_value = FactorLikelihood(returns), factor_p_value(returns.log_returns)
    best = likelihood.one_factor(_TOLERANCE)
    while len(best.rates) < (factors or 3):
        richer = likelihood.with_another_factor(best, _TOLERANCE)
        if not factors and richer.log_likelihood - best.log_likelihood < _WORTH_A_FACTOR:
            break
        best = richer

    count, path = len(best.rates), likelihood.path(best.point)
    speeds, spread = SPEEDS[count], likelihood.covariance(best)
    values, errors = _estimates(returns, best, spread, likelihood.scale)
    determined = _determined(best, spread) & (p_value < SIGNIFICANCE)
    if p_value >= SIGNIFICANCE:
        remarks = [no_factor(p_value)]
    else:
        remarks = _remarks(best, bool(determined[-1]))
        remarks += weekly_remarks(returns) or residual_remarks(returns, path[:, 0])
    remarks += level_remarks(returns, values["sigma_bar"]) + unit_remarks(returns)
    # A factor that is not fitted has no size, and the slow one's rate.
    dynamics = {f"alpha_{speed}": best.rates[-1] / returns.dt for speed in SPEEDS[3]}
    for speed, rate, nu in zip(speeds, best.rates, best.nus, strict=True):
        dynamics |= {f"alpha_{speed}": rate / returns.dt, f"nu_{speed}": nu}
    return MultiscaleFit(
        model=Multiscale(values["sigma_bar"], **dynamics),
        parameters=values,
        standard_errors=errors,
        speeds=speeds,
        fixed_scales=tuple(speeds[i] for i in range(1, count) if determined[i]),
        factor_p_value=p_value,
        log_likelihood=best.log_likelihood,
        dt=returns.dt,
        returns_used=len(returns),
        converged=best.converged,
        **warn_and_record(remarks, log_returns),
        _returns=returns,
        _path=path,
    )


def _estimates(
    returns: Returns, best: Maximum, spread: Floats, scale: float
) -> tuple[dict[str, float], dict[str, float]]:
    """The parameters and their standard errors, from the search's coordinates."""
    speeds, nus, errors = SPEEDS[len(best.rates)], best.nus, np.sqrt(spread.diagonal())
    names = [f"{each}_time_scale_days" for each in speeds] + [f"nu_{each}" for each in speeds]
    sizes = np.append(returns.dt * returns.days_per_year / best.rates, nus)
    found: dict[str, tuple[float, float]]
    found = dict(zip(names, zip(sizes, sizes * errors[2:], strict=True), strict=True))
    # log σ̄ = level + Σν²
    sigma_bar = math.exp(best.point[0] + nus @ nus) * scale / math.sqrt(returns.dt)
    slopes = np.concatenate([[1.0, 0.0], 0 * nus, 2 * nus**2])[best.free]
    variance = slopes @ spread[np.ix_(best.free, best.free)] @ slopes + pattern_error(returns) ** 2
    found["sigma_bar"] = sigma_bar, sigma_bar * math.sqrt(variance)
    found["degrees"] = 1 / best.point[1], errors[1] / best.point[1] ** 2
    found["hurst"] = fit_hurst(returns)
    return (
        {name: float(value) for name, (value, _) in found.items()},
        {name: float(error) for name, (_, error) in found.items()},
    )


def _determined(best: Maximum, spread: Floats) -> Flags:
    """For each factor, whether its time scale has a small error and is clear of the others."""
    errors = np.sqrt(spread.diagonal())[2 : 2 + len(best.rates)]
    apart = best.rates[:-1] > _LEAST_SEPARATION * best.rates[1:]
    return np.asarray((errors < _WIDEST_ERROR) & np.append(True, apart) & np.append(apart, True))


def _remarks(best: Maximum, is_slowest_determined: bool) -> list[Remark]:
    count, remarks = len(best.rates), [] if best.converged else [UNFINISHED]
    remedy = "Use more history" + (", or fewer factors." if count > 1 else ", or a shorter step.")
    if not best.free[1 + count]:
        remarks.append(Remark("The slow time scale is on a bound of the search.", ON_BOUND, remedy))
    elif not is_slowest_determined:
        text = "The data does not determine the slow time scale."
        remarks.append(Remark(text, NOT_IDENTIFIED, remedy))
    return remarks + [TOO_FAT] * bool(best.point[1] >= FATTEST)


def _check_options(options: Options) -> None:
    factors = options.get("factors")
    if factors is not None and whole_number("factors", factors, least=1) > 3:
        raise InputError(f"factors must be 1, 2 or 3, or left out to be chosen, not {factors}.")


def _again(options: Options, parameters: Parameters, _: np.random.Generator) -> Options:
    count = sum(name in parameters for name in _TIME_SCALES)
    return {**options, "factors": count} if count else options


def _true_values(true: Model, returns: Returns) -> Parameters:
    """Of any model that declares its `factors` of log volatility."""
    factors = sorted(getattr(true, "factors", ()), reverse=True)
    known = {"sigma_bar": true.parameters["sigma_bar"]} if "sigma_bar" in true.parameters else {}
    for speed, (rate, nu) in zip(SPEEDS.get(len(factors), ()), factors, strict=False):
        known |= {f"{speed}_time_scale_days": returns.days_per_year / rate, f"nu_{speed}": nu}
    return known


def _slow_volatility(fit: MultiscaleFit, _: Returns) -> Floats:
    """The volatility with the faster factors at their means."""
    return np.asarray(fit.volatility * np.exp(-fit.factor_paths[:-1].sum(axis=0)))


def _factor_paths(fit: MultiscaleFit, _: Returns) -> object:
    return ("factor", "observation"), fit.factor_paths, {"factor": list(fit.speeds)}


MULTISCALE = estimator(
    name="multiscale",
    check=_check_options,
    model=Multiscale,
    degrees="degrees",
    again=_again,
    ranges={"hurst": (LOWEST_HURST, HIGHEST_HURST), "degrees": (2, math.inf), "*": NOT_NEGATIVE},
    in_logs=(*_TIME_SCALES, "sigma_bar"),
    truth=_true_values,
    outputs=attributes("factor_p_value", "log_likelihood", "shocks", "finding")
    | {"factors": lambda fit, _: len(fit.speeds), "forecast": term_structure},
    curves=attributes("volatility")
    | {"slow_volatility": _slow_volatility, "factor_paths": _factor_paths}
    | CURVES,
    headline=("slow_time_scale_days", "hurst"),
)(fit_multiscale)
