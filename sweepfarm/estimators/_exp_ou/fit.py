"""Fitting the exp-OU model to a price history, by any of its methods."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, ON_BOUND, Floats, InputError, unknown_name
from sweepfarm.estimators._declaration import (
    NOT_NEGATIVE,
    UNBOUNDED,
    Options,
    Parameters,
    attributes,
    estimator,
)
from sweepfarm.estimators._exp_ou.evidence import SIGNIFICANCE, factor_p_value, no_factor
from sweepfarm.estimators._exp_ou.likelihood import GridState, filtered_volatility, fit_likelihood
from sweepfarm.estimators._exp_ou.method_result import FASTEST, Curve, MethodResult
from sweepfarm.estimators._exp_ou.moments import (
    fit_moments,
    mean_square_variance,
    mean_volatility,
    pattern_error,
)
from sweepfarm.estimators._exp_ou.spectrum import fit_spectrum, fit_whittle, spectrum_curve
from sweepfarm.estimators._exp_ou.spot_variance import fit_fourier
from sweepfarm.estimators._exp_ou.variogram import (
    fit_variogram,
    fit_variogram_plateau,
    residual_refit,
    variogram_curve,
)
from sweepfarm.estimators._factors.review import FactorReview, level_remarks, unit_remarks
from sweepfarm.estimators._factors.state import FactorFit
from sweepfarm.estimators._fit import UNFINISHED, Remark, warn_and_record
from sweepfarm.estimators._garch.fit import term_structure
from sweepfarm.estimators._returns.prepare import Returns, as_returns
from sweepfarm.estimators._returns.shocks import degrees_interval
from sweepfarm.models import ExpOU, Model
from sweepfarm.models._internal import GarchFamily

METHODS: dict[str, Callable[..., MethodResult]] = {
    "likelihood": fit_likelihood,
    "whittle": fit_whittle,
    "spectrum": fit_spectrum,
    "variogram": fit_variogram,
    "variogram-plateau": fit_variogram_plateau,
    "moments": partial(fit_moments, False),
    "moments-line": partial(fit_moments, True),
    "fourier-euler": partial(fit_fourier, False),
    "fourier-martingale": partial(fit_fourier, True),
}
METHOD_OPTIONS = ("lags", "median_filter", "first_lag", "window", "smoothing", "variance_floor")
SHOCKS = ("auto", "normal", "t")
# Fat tails bias these. The variograms and the windowed spectrum fit the noise's level freely.
_NEED_THEIR_SHOCKS = ("likelihood", "whittle", "moments", "moments-line")
FEWEST_RETURNS = 50
_POSITIVE = ("sigma_bar", "alpha", "nu", "time_scale_days")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExpOUFit(FactorFit):
    """The result of `fit_exp_ou`.

    Attributes
    ----------
    model
        The fitted `ExpOU`. Its shocks are normal, whichever were fitted.
    parameters
        The model's, `time_scale_days` (1/α in trading days), and the method's own. With t `shocks`
        it also has their `degrees` of freedom.
    method
        As given to `fit_exp_ou`.
    factor_p_value
        Of the test of constant volatility.
    log_likelihood
        None unless the method is "likelihood".
    """

    model: ExpOU
    method: str
    factor_p_value: float
    log_likelihood: float | None
    _result: MethodResult
    _window: int | None

    @property
    def has_factor(self) -> bool:
        """Whether constant volatility is rejected at the 1% level. If not, α and ρ mean nothing."""
        return self.factor_p_value < SIGNIFICANCE

    @cached_property
    def volatility(self) -> Floats:
        """Each bar's volatility per √year given the returns so far, without the daily pattern.

        The Fourier methods give their own estimate, which also draws on later returns.
        """
        own = self._result.volatility
        return filtered_volatility(self._returns, self.model, self._degrees) if own is None else own

    @cached_property
    def variogram(self) -> Curve:
        """The variogram of log|D| over lags in years, observed and fitted."""
        return self._result.variogram or variogram_curve(self._returns, self._factors)

    @cached_property
    def spectrum(self) -> Curve:
        """The spectrum of log D² over cycles a year, observed and fitted."""
        return spectrum_curve(self._returns, self._factors, self._window)

    @property
    def finding(self) -> str:
        """In words, the shocks that were fitted."""
        if self.shocks == "normal":
            return "The shocks are taken to be normal."
        return f"The shocks are Student's t, with {self._degrees:.3g} degrees of freedom."

    def _first_state(self) -> GridState:
        return GridState.first(self._returns, self.model, self._degrees)

    @property
    def _factors(self) -> list[tuple[float, float]]:
        return [(self._result.rate, self._result.nu)]

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval, normal in the logarithm of the parameter, atanh ρ or 1/degrees.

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
        if not self.has_factor and name in ("alpha", "time_scale_days", "rho"):
            return (-1.0, 1.0) if name == "rho" else (0.0, math.inf)
        if math.isnan(half_width):
            return math.nan, math.nan
        if name == "degrees":
            return degrees_interval(value, half_width)
        if name == "rho":
            centre, half_width = math.atanh(value), half_width / (1 - value**2)
            return math.tanh(centre - half_width), math.tanh(centre + half_width)
        factor = math.exp(min(half_width / value, 700.0))
        return value / factor if self.has_factor or name != "nu" else 0.0, value * factor

    def _title(self) -> str:
        return f"exp-OU by {self.method}, with {self.shocks} shocks"


def fit_exp_ou(
    log_returns: ArrayLike,
    *,
    dt: float | None = None,
    method: str = "likelihood",
    rho: float | None = None,
    lags: int | None = None,
    median_filter: int | None = None,
    first_lag: int | None = None,
    window: int | None = None,
    smoothing: float | None = None,
    variance_floor: float | None = None,
    shocks: str = "auto",
    review: bool = True,
) -> ExpOUFit:
    """Estimate σ̄, α, ν and ρ of r = σ√dt ε, with log σ an Ornstein-Uhlenbeck process.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    dt
        The years between returns. Prepared returns, and a Series on dates, give their own.
    method
        "likelihood" is the most precise. The others are "whittle", "spectrum", "variogram",
        "variogram-plateau", "moments", "moments-line", "fourier-euler" and "fourier-martingale".
    rho
        Fix the correlation at this value. Only the likelihood and the moments estimate it, and
        otherwise the model has ρ = 0.
    lags
        Variogram and moments: the last lag, in steps.
    median_filter, first_lag
        Variogram: the length of a running median over log|D|, and the first lag fitted, which is by
        default that length.
    window
        Spectrum: the length of the windows that are averaged, 512 by default.
    smoothing
        Fourier methods: λ, as in `spot_variance`.
    variance_floor
        Fourier methods: the share of the mean variance, 0.01 by default, to which lower spot
        variances are raised. Where many are, it sets α, and the fit says so.
    shocks
        The law of ε: "normal" as in the papers, or Student's "t", which only the likelihood fits.
        "auto" takes t if normal shocks are rejected at 1%, and `fit.shocks` says which.
    review
        Test the fit against several factors, fat tails and its residuals, and raise doubts. It
        costs a few microseconds a return, which is most of the time of the quicker methods.

    Returns
    -------
    ExpOUFit
        σ̄ per √year, α per year, ν and ρ, with their errors, forecasts and the path of volatility.

    Examples
    --------
    >>> from sweepfarm.estimators import fit_exp_ou, prepare_returns, simulate_history
    >>> truth = {"sigma_bar": 0.3, "alpha": 50.0, "nu": 0.4}
    >>> prices = simulate_history("exp-ou", parameters=truth, bars=3000, bars_per_day=1)
    >>> lower, upper = fit_exp_ou(prepare_returns(prices)).interval("alpha")
    >>> lower < 50 < upper
    True
    """
    options = {k: v for k, v in locals().items() if k in METHOD_OPTIONS and v is not None}
    _check_options({"method": method, "shocks": shocks, "review": review, **options})
    if rho is not None and abs(FINITE.check("rho", rho)) >= 1:
        raise InputError(f"rho must lie strictly between -1 and 1, not {rho}.")
    returns = as_returns(log_returns, dt, FEWEST_RETURNS)
    p_value = factor_p_value(returns.log_returns)
    if "rho" in _options_of(method):
        # Without a factor there is nothing to correlate with, and a search would run to ±1.
        options["rho"] = 0.0 if rho is None and p_value >= SIGNIFICANCE else rho
    evidence = FactorReview(returns)
    if method == "likelihood" and (shocks == "t" or (shocks == "auto" and evidence.has_fat_tails)):
        options["student"] = evidence.fitted
    result = METHODS[method](returns, **options)

    alpha = result.rate / returns.dt
    values = {"time_scale_days": returns.days_per_year / alpha, "alpha": alpha, "nu": result.nu}
    values |= {"sigma_bar": mean_volatility(returns), **result.others}
    errors = {"time_scale_days": result.errors.get("alpha", math.nan), **result.errors}
    if "sigma_bar" not in errors:
        spread = mean_square_variance(min(result.nu, 3.0), result.rate, len(returns))
        errors["sigma_bar"] = math.sqrt(spread) / 2
    errors["sigma_bar"] = math.hypot(errors["sigma_bar"], pattern_error(returns))
    if rho is not None:
        values["rho"] = float(rho)
    if p_value >= SIGNIFICANCE:
        remarks = [no_factor(p_value)]
    else:
        remarks = [*([] if result.converged else [UNFINISHED]), *result.remarks]
        if result.rate > 0.999 * FASTEST:
            text = "alpha is on its bound: the factor is too fast for this step."
            remarks.append(Remark(text, ON_BOUND, "Use a shorter step."))
        elif result.rate < 1.001 * result.slowest:
            text = "alpha is on its bound: the factor is too slow for this sample or lags."
            remarks.append(Remark(text, ON_BOUND, "Use more history, lags or window."))
        if review:
            remarks += evidence.against_one_factor()
            if method in _NEED_THEIR_SHOCKS and "degrees" not in values:
                remarks += evidence.against_normal_shocks()
    remarks += level_remarks(returns, values["sigma_bar"]) + unit_remarks(returns)
    return ExpOUFit(
        model=ExpOU(values["sigma_bar"], alpha, result.nu, values.get("rho", 0.0)),
        parameters=values,
        standard_errors={
            name: errors.get(name, math.nan) * (value if name in _POSITIVE else 1.0)
            for name, value in values.items()
        },
        method=method,
        factor_p_value=p_value,
        log_likelihood=result.log_likelihood,
        dt=returns.dt,
        returns_used=len(returns),
        converged=result.converged,
        **warn_and_record(remarks, log_returns),
        _returns=returns,
        _result=result,
        _window=window,
    )


@cache
def _options_of(method: str) -> tuple[str, ...]:
    arguments = inspect.signature(METHODS[method]).parameters
    return tuple(name for name in arguments if name in ("rho", *METHOD_OPTIONS))


def check_review(options: Options) -> None:
    if not isinstance(review := options.get("review", True), bool | np.bool_):
        raise InputError(f"review must be true or false, not {review!r}.")


def _check_options(options: Options) -> None:
    if not isinstance(method := options.get("method", "likelihood"), str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if (shocks := options.get("shocks", "auto")) not in SHOCKS:
        raise unknown_name("kind of shocks", shocks, SHOCKS)
    if shocks == "t" and method != "likelihood":
        raise InputError(f"only the method 'likelihood' fits t shocks, and not {method!r}.")
    check_review(options)
    for name in sorted(
        options.keys() - {"method", "rho", "shocks", "review", *_options_of(method)}
    ):
        users = ", ".join(each for each in METHODS if name in _options_of(each))
        raise InputError(f"{name} is not an option of the method {method!r}, only of {users}.")


def _again(options: Options, parameters: Parameters, _: np.random.Generator) -> Options:
    """Nobody reads a replicate's doubts, and a resample keeps the shocks that the data chose."""
    held = {"shocks": "t" if "degrees" in parameters else "normal"} if parameters else {}
    return {**options, **held, "review": False}


def true_values(true: Model, returns: Returns) -> Parameters:
    """With each rate's time scale in days. GARCH's alpha is another thing."""
    known = {} if isinstance(true, GarchFamily) else true.parameters
    rates = {"time_scale_days": known.get("alpha"), "slow_time_scale_days": known.get("delta")}
    return known | {name: returns.days_per_year / rate for name, rate in rates.items() if rate}


CURVES: dict[str, Callable[..., object]] = {
    "variogram": lambda fit, _: fit.variogram.observed,
    "variogram_fit": lambda fit, _: fit.variogram.fitted,
    "lag_days": lambda fit, returns: fit.variogram.x * returns.days_per_year,
    "frequency": lambda fit, _: fit.spectrum.x,
    "spectrum": lambda fit, _: fit.spectrum.observed,
    "spectrum_fit": lambda fit, _: fit.spectrum.fitted,
}
EXP_OU = estimator(
    name="exp-ou",
    check=_check_options,
    model=ExpOU,
    degrees="degrees",
    again=_again,
    ranges={
        "rho": (-1, 1),
        "degrees": (2, math.inf),
        "beta_rho": UNBOUNDED,
        "mean_log_vol": UNBOUNDED,
        "*": NOT_NEGATIVE,
    },
    in_logs=("time_scale_days", "alpha", "sigma_bar"),
    truth=true_values,
    outputs=attributes("factor_p_value", "has_factor", "log_likelihood", "shocks", "finding")
    | {"forecast": term_structure},
    curves=attributes("volatility") | CURVES,
    headline=("time_scale_days",),
)(fit_exp_ou)
EXP_OU = replace(EXP_OU, residual_refit=residual_refit)
