"""The fast, slow and two-scale regressions, on each day or window of days."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError
from sweepfarm.farm import Output, study
from sweepfarm.studies._gathered import DONE
from sweepfarm.studies._outputs import quietly
from sweepfarm.studies._quotes.calibrate import QUOTE_OUTPUTS, quote_outputs

if TYPE_CHECKING:
    from sweepfarm.calibration import ScaleFit

_OUTPUTS: dict[str, Output | str] = {
    "v2": "The fast factor's correction to the level, as Fouque et al. define it",
    "v3": "The fast factor's skew",
    "sigma_bar": Output("The effective volatility, unless the job gives it", "decimal"),
    "rmse": Output("Root mean square error in implied volatility", "decimal"),
    "worst_relative_error": "The largest |model − market|/market, in price",
    "quotes_used": "Number of quotes in the regression",
    "message": "What to know about this fit",
    "model_name": "The fitted model, as `model_class` takes it",
    "scales": "The study that made this fit",
    **QUOTE_OUTPUTS,
}
_SLOW_OUTPUTS: dict[str, Output | str] = {
    "v0": "The slow factor's correction to the level",
    "v1": "The slow factor's skew",
    "a_delta": "Slope of implied volatility in log(K/S)",
    "b_delta": Output("Slope of implied volatility in time to expiry", "per year"),
}
_OPTIONS = ("method", "weights", "moneyness", "min_tau")


def _check(scales: str, given: Mapping[str, Any]) -> None:
    from sweepfarm._core import POSITIVE
    from sweepfarm.calibration._internal import METHODS, check_options

    method = given.get("method", METHODS[scales][0])
    check_options(scales, method, given.get("moneyness"), given.get("min_tau", 0.0))
    for name in ("sigma_bar", "alpha", "nu"):
        if given.get(name) is not None:
            POSITIVE.check(name, given[name])
    if ("alpha" in given) != ("nu" in given):
        raise InputError("give both alpha and nu, from which rho and gamma follow, or neither.")


def _fit(scales: str, quotes: Any, prices: Any, sigma_bar: Any, **options: Any) -> ScaleFit:
    from sweepfarm.calibration._internal import FITS

    if prices is not None and sigma_bar is not None:
        raise InputError("give sigma_bar, or the input `prices` to estimate it from; not both.")
    with quietly():
        return FITS[scales](quotes, sigma_bar=sigma_bar if prices is None else prices, **options)


def _outputs(scales: str, fit: ScaleFit, quotes: Any, sigma_bar: float | None) -> dict[str, Any]:
    parameters = fit.model.parameters
    if sigma_bar is not None:  # It may be an axis, whose name no output can take.
        del parameters["sigma_bar"]
    return {
        **parameters,
        **fit.coefficients,
        "rmse": fit.rmse,
        "worst_relative_error": abs(fit.relative_errors[fit.used]).max(),
        "quotes_used": fit.quotes_used,
        **{f"{name}_se": error for name, error in fit.standard_errors.items()},
        **{f"smile_{name}": values for name, values in fit.smiles.items()},
        "message": fit.message,
        "model_name": fit.model.name,
        "scales": scales,
        **quote_outputs(quotes, fit.model_price, fit.model_vol, fit.used),
    }


def repeated_fit(quotes: Any, fit: Mapping[str, Any]) -> ScaleFit:
    """The regression behind a stored cell."""
    import math

    was_fitted = not math.isnan(fit.get("sigma_bar_se", math.nan))
    options = {name: fit[name] for name in _OPTIONS if name in fit}
    return _fit(fit["scales"], quotes, None, None if was_fitted else fit["sigma_bar"], **options)


@study(
    name="fast-scale",
    outputs={
        **_OUTPUTS,
        "slope": Output("Of implied volatility in log(K/S)/τ: Fouque's a", "years"),
        "intercept": Output("Of that line: Fouque's b", "decimal"),
        "rho": "The exp-OU model's correlation, given alpha and nu",
        "gamma": "Its market price of volatility risk",
    },
    headline=("v2", "v3", "sigma_bar", "slope", "intercept", "rho", "gamma", "rmse", "quotes_used"),
    check=functools.partial(_check, "fast-scale"),
)
def fast_scale(
    quotes: Any,
    prices: Any = None,
    dynamics: Mapping[str, Any] | None = None,
    sigma_bar: float | None = None,
    method: str = "iv",
    weights: str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
    alpha: float | None = None,
    nu: float | None = None,
    excess_return: float = 0.0,
) -> dict[str, Any]:
    """Fit V2 and V3 to a day's quotes, or to a window of days, by "iv", "ols" or "wrp".

    σ̄ is `sigma_bar`, or the daily volatility of the input `prices`, or else the mean
    at-the-money volatility. Standard errors are named `<name>_se`. ρ and γ need exp-OU's `alpha`
    (per year) and `nu`: as numbers, or from an earlier stage as the input `dynamics`.
    """
    from sweepfarm.models import FastScale

    options = {"method": method, "weights": weights, "moneyness": moneyness, "min_tau": min_tau}
    fit = _fit("fast-scale", quotes, prices, sigma_bar, **options)
    outputs = _outputs("fast-scale", fit, quotes, sigma_bar)
    if dynamics is not None:
        if not {"alpha", "nu"} <= dynamics.keys():
            raise InputError("`dynamics` must be an exp-OU estimate, with alpha and nu.")
        alpha, nu = dynamics["alpha"], dynamics["nu"]
    if alpha is not None and nu is not None:
        assert isinstance(fit.model, FastScale)
        try:
            rho, gamma = fit.model.to_exp_ou(alpha=alpha, nu=nu, excess_return=excess_return)
        except InputError as error:  # The line itself still stands.
            rho = gamma = float("nan")
            outputs["message"] = "; ".join(filter(None, [fit.message, str(error)]))
        outputs |= {"rho": rho, "gamma": gamma}
    return outputs


@study(
    name="slow-scale",
    outputs={**_SLOW_OUTPUTS, **_OUTPUTS},
    headline=("v0", "v1", "sigma_bar", "a_delta", "b_delta", "rmse", "quotes_used"),
    check=functools.partial(_check, "slow-scale"),
)
def slow_scale(
    quotes: Any,
    prices: Any = None,
    sigma_bar: float | None = None,
    method: str = "iv",
    weights: str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
) -> dict[str, Any]:
    """Fit V0 and V1, the slow factor alone. σ̄ is fitted too, without `sigma_bar` or `prices`."""
    options = {"method": method, "weights": weights, "moneyness": moneyness, "min_tau": min_tau}
    fit = _fit("slow-scale", quotes, prices, sigma_bar, **options)
    return _outputs("slow-scale", fit, quotes, sigma_bar)


@study(
    name="two-scale",
    outputs={
        **_SLOW_OUTPUTS,
        **_OUTPUTS,
        "a_eps": Output("Slope of implied volatility in log(K/S)/τ", "years"),
        "b_eps": Output("The level of implied volatility, less σ̄", "decimal"),
        "smile_tau": Output("Each expiry of the first step", "years", ("smile",)),
        "smile_slope": Output("Its slope in log(K/S)/τ", "years", ("smile",)),
        "smile_intercept": Output("Its intercept", "decimal", ("smile",)),
    },
    headline=("v0", "v1", "v2", "v3", "sigma_bar", "rmse", "quotes_used"),
    check=functools.partial(_check, "two-scale"),
)
def two_scale(
    quotes: Any,
    prices: Any = None,
    sigma_bar: float | None = None,
    method: str = "two-step",
    weights: str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
) -> dict[str, Any]:
    """Fit V0 to V3 by Gómez's "two-step" regression, or jointly by "iv", "ols" or "wrp".

    σ̄ is found as in fast-scale.
    """
    options = {"method": method, "weights": weights, "moneyness": moneyness, "min_tau": min_tau}
    fit = _fit("two-scale", quotes, prices, sigma_bar, **options)
    return _outputs("two-scale", fit, quotes, sigma_bar)


@study(
    name="fit-stability",
    outputs={
        "mean": "Over the dates with a fit",
        "sd": "Standard deviation over those dates",
        "relative_sd": "sd/|mean|",
        "typical_change": "Root mean square change from one fit to the next",
        "autocorrelation": "Between one fit and the next. Overlapping windows raise it",
        "dates": "Number of dates with a fit",
        "failures": "Number of dates without one",
    },
)
def fit_stability(fits: Any) -> dict[str, Any]:
    """How much each fitted quantity moves over time. `fits` gathers a stage across date.

    The outputs run along `parameter`: every output that has a standard error.
    """
    import numpy as np

    if getattr(fits, "status", None) is None or fits.status.dims != ("date",):
        raise InputError('give `fits` as { from = "fit", across = ["date"] }.')
    done = fits.sortby("date").pipe(lambda each: each.isel(date=each.status.to_numpy() == DONE))
    names = [name for name in done.data_vars if f"{name}_se" in done]
    count = done.sizes["date"]
    if not count or not names:
        raise InputError("`fits` holds no finished fit with standard errors.")
    values = np.array([done[name].to_numpy() for name in names])
    mean = values.mean(axis=1)
    centred = values - mean[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):  # One date gives NaN.
        sd = np.sqrt((centred**2).sum(axis=1) / (count - 1))
        columns = {
            "mean": mean,
            "sd": sd,
            "relative_sd": sd / abs(mean),
            "typical_change": np.sqrt((np.diff(values) ** 2).sum(axis=1) / (count - 1)),
            "autocorrelation": (centred[:, 1:] * centred[:, :-1]).sum(1) / (centred**2).sum(1),
        }
    labelled = {key: ("parameter", each, {"parameter": names}) for key, each in columns.items()}
    return {**labelled, "dates": count, "failures": fits.sizes["date"] - count}
