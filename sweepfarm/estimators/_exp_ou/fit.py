"""Fitting the exp-OU model to a price history, by any of its methods."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, Floats, InputError, unknown_name
from sweepfarm.estimators._exp_ou.evidence import SIGNIFICANCE, factor_p_value
from sweepfarm.estimators._exp_ou.likelihood import filtered_volatility, fit_likelihood
from sweepfarm.estimators._exp_ou.method_result import FASTEST, Curve, Found
from sweepfarm.estimators._exp_ou.moments import (
    fit_moments,
    fit_moments_line,
    mean_square_variance,
    mean_volatility,
    pattern_error,
)
from sweepfarm.estimators._exp_ou.spectrum import fit_spectrum, fit_whittle, spectrum_curve
from sweepfarm.estimators._exp_ou.spot_variance import fit_fourier_euler, fit_fourier_martingale
from sweepfarm.estimators._exp_ou.variogram import (
    fit_variogram,
    fit_variogram_plateau,
    variogram_curve,
)
from sweepfarm.estimators._fit import Fit, announced
from sweepfarm.estimators._returns.prepare import Returns, as_returns
from sweepfarm.models import ExpOU

METHODS: dict[str, Callable[..., Found]] = {
    "likelihood": fit_likelihood,
    "whittle": fit_whittle,
    "spectrum": fit_spectrum,
    "variogram": fit_variogram,
    "variogram-plateau": fit_variogram_plateau,
    "moments": fit_moments,
    "moments-line": fit_moments_line,
    "fourier-euler": fit_fourier_euler,
    "fourier-martingale": fit_fourier_martingale,
}
FEWEST_RETURNS = 50
NO_FACTOR = "There is no evidence of a volatility factor (p = {:.2g}): volatility may be constant."
_POSITIVE = ("sigma_bar", "alpha", "nu", "time_scale_days")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExpOUFit(Fit):
    """`parameters` has the model's, `time_scale_days` (1/α in trading days), and the method's own.

    `factor_p_value` tests constant volatility. `log_likelihood` is None for other methods.
    """

    model: ExpOU
    method: str
    factor_p_value: float
    log_likelihood: float | None
    _returns: Returns
    _found: Found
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
        own = self._found.volatility
        return filtered_volatility(self._returns, self.model) if own is None else own

    @cached_property
    def variogram(self) -> Curve:
        """The variogram of log|D| over lags in years, observed and fitted."""
        return self._found.variogram or variogram_curve(self._returns, self._factors)

    @cached_property
    def spectrum(self) -> Curve:
        """The spectrum of log D² over cycles a year, observed and fitted."""
        return spectrum_curve(self._returns, self._factors, self._window)

    @property
    def _factors(self) -> list[tuple[float, float]]:
        return [(self._found.rate, self._found.nu)]

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval, normal in the logarithm of the parameter, or in atanh ρ."""
        value, reach = self._value_and_reach(name, level)
        if not self.has_factor and name in ("alpha", "time_scale_days", "rho"):
            return (-1.0, 1.0) if name == "rho" else (0.0, math.inf)
        if math.isnan(reach):
            return math.nan, math.nan
        if name == "rho":
            centre, reach = math.atanh(value), reach / (1 - value**2)
            return math.tanh(centre - reach), math.tanh(centre + reach)
        factor = math.exp(min(reach / value, 700.0))
        return value / factor if self.has_factor or name != "nu" else 0.0, value * factor

    def _title(self) -> str:
        return f"exp-OU by {self.method}"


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
) -> ExpOUFit:
    """Estimate σ̄, α, ν and ρ of r = σ√dt ε, with log σ an Ornstein-Uhlenbeck process.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series with `dt`, the years between returns.
    method
        "likelihood" is the most precise. The others are "whittle", "spectrum", "variogram",
        "variogram-plateau", "moments", "moments-line", "fourier-euler" and "fourier-martingale".
    rho
        Hold the correlation at this value. Only the likelihood and the moments estimate it, and
        otherwise the model has ρ = 0.
    lags
        Variogram and moments: the last lag, in steps.
    median_filter, first_lag
        Variogram: the length of a running median over log|D|, and the first lag fitted, which is
        by default that length.
    window
        Spectrum: the length of the windows that are averaged, 512 by default.
    smoothing
        Fourier methods: λ, as in `spot_variance`.
    """
    given = {
        "lags": lags,
        "median_filter": median_filter,
        "first_lag": first_lag,
        "window": window,
        "smoothing": smoothing,
    }
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    check_method(method, options)
    if rho is not None and abs(FINITE.check("rho", rho)) >= 1:
        raise InputError(f"rho must lie strictly between -1 and 1, not {rho}.")
    returns = as_returns(log_returns, dt, FEWEST_RETURNS)
    p_value = factor_p_value(returns.log_returns)
    if "rho" in method_options(method):
        # Without a factor there is nothing to correlate with, and a search would run to ±1.
        options["rho"] = 0.0 if rho is None and p_value >= SIGNIFICANCE else rho
    return _assembled(returns, method, METHODS[method](returns, **options), p_value, rho, window)


@cache
def method_options(method: str) -> tuple[str, ...]:
    return tuple(inspect.signature(METHODS[method]).parameters)[1:]


def check_method(method: str, options: Mapping[str, Any]) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    for name in sorted(options.keys() - {"rho", *method_options(method)}):
        users = ", ".join(each for each in METHODS if name in method_options(each))
        raise InputError(f"{name} is not an option of the method {method!r}, only of {users}.")


def _assembled(
    returns: Returns,
    method: str,
    found: Found,
    p_value: float,
    rho: float | None,
    window: int | None,
) -> ExpOUFit:
    alpha = found.rate / returns.dt
    values = {"time_scale_days": returns.days_per_year / alpha, "alpha": alpha, "nu": found.nu}
    values |= {"sigma_bar": mean_volatility(returns), **found.others}
    errors = {"time_scale_days": found.errors.get("alpha", math.nan), **found.errors}
    if "sigma_bar" not in errors:
        spread = mean_square_variance(min(found.nu, 3.0), found.rate, len(returns))
        errors["sigma_bar"] = math.sqrt(spread) / 2
    errors["sigma_bar"] = math.hypot(errors["sigma_bar"], pattern_error(returns))
    if rho is not None:
        values["rho"] = float(rho)
    if p_value >= SIGNIFICANCE:
        remarks = [NO_FACTOR.format(p_value)]
    else:
        remarks = [*([] if found.converged else ["The search did not converge."]), *found.remarks]
        if found.rate > 0.999 * FASTEST:
            remarks.append("alpha is on its bound: the factor is too fast for this step.")
        elif found.rate < 1.001 * found.slowest:
            remarks.append("alpha is on its bound: the factor is too slow for this sample or lags.")
    return ExpOUFit(
        model=ExpOU(values["sigma_bar"], alpha, found.nu, values.get("rho", 0.0)),
        parameters=values,
        standard_errors={
            name: errors.get(name, math.nan) * (value if name in _POSITIVE else 1.0)
            for name, value in values.items()
        },
        method=method,
        factor_p_value=p_value,
        log_likelihood=found.log_likelihood,
        dt=returns.dt,
        returns_used=len(returns),
        converged=found.converged,
        message=announced(remarks),
        _returns=returns,
        _found=found,
        _window=window,
    )
