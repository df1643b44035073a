"""The fast, slow and two-scale regressions, on each day or window of days."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm import calibration, models
from sweepfarm._core import POSITIVE, InputError
from sweepfarm.calibration import _internal as calibration_tools
from sweepfarm.farm import Output, study
from sweepfarm.inference import _internal as inference_tools
from sweepfarm.studies._gathered import DONE, in_doubt
from sweepfarm.studies._outputs import FIT_OUTPUTS, Outputs, fit_outputs, labelled, quietly
from sweepfarm.studies._quotes.calibrate import (
    QUOTE_OUTPUTS,
    SPREAD_OUTPUTS,
    quote_outputs,
    reads_no_prices,
    spread_outputs,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from sweepfarm.farm import Cell

_OUTPUTS: dict[str, Output | str] = {
    "v2": "The fast factor's correction to the level, as Fouque et al. define it",
    "v3": "The fast factor's skew",
    "sigma_bar": Output("The effective volatility, unless the job gives it", "decimal"),
    "rmse": Output("Root mean square error in implied volatility", "decimal"),
    "worst_relative_error": "The largest |model − market|/market, in price",
    "quotes_used": "Number of quotes in the regression",
    **SPREAD_OUTPUTS,
    **FIT_OUTPUTS,
    "model_name": Output("The fitted model, as `model_class` takes it", minor=True),
    "scales": Output("The study that made this fit", minor=True),
    **QUOTE_OUTPUTS,
}
_SLOW_OUTPUTS: dict[str, Output | str] = {
    "v0": "The slow factor's correction to the level",
    "v1": "The slow factor's skew",
    "a_delta": "Slope of implied volatility in log(K/S)",
    "b_delta": Output("Slope of implied volatility in time to expiry", "per year"),
}


def _check(scales: str, given: Mapping[str, object]) -> None:
    calibration_tools.FITTERS[scales].check(**given)
    for name in ("sigma_bar", "alpha", "nu"):
        if given.get(name) is not None:
            POSITIVE.check(name, given[name])
    if ("alpha" in given) != ("nu" in given):
        raise InputError("give both alpha and nu, from which rho and gamma follow, or neither.")


def _fit(
    scales: str,
    quotes: pd.DataFrame,
    prices: pd.Series | None,
    sigma_bar: float | None,
    **options: object,
) -> tuple[calibration.ScaleFit, Outputs]:
    if prices is not None and sigma_bar is not None:
        raise InputError("give sigma_bar, or the input `prices` to estimate it from; not both.")
    regress = calibration_tools.FITTERS[scales].function
    with quietly():
        fit = regress(quotes, sigma_bar=sigma_bar if prices is None else prices, **options)
    outputs = {
        **fit.parameters,
        **fit.coefficients,
        "rmse": fit.rmse,
        "worst_relative_error": abs(fit.relative_errors[fit.used]).max(),
        "quotes_used": fit.quotes_used,
        **spread_outputs(fit.inside_spread),
        **fit_outputs(fit),
        **{f"smile_{name}": values for name, values in fit.smiles.items()},
        "model_name": fit.model.name,
        "scales": scales,
        **quote_outputs(quotes, fit.model_price, fit.model_vol, fit.used),
    }
    if sigma_bar is not None:  # It may be an axis, whose name no output can take.
        del outputs["sigma_bar"]
    return fit, outputs


@study(
    name="fast-scale",
    plots=(
        "plot_parameters",
        ("plot_smiles", {"against": "lmmr"}),
        "plot_residuals",
        "plot_term_structure",
        "plot_forwards",
    ),
    outputs={
        **_OUTPUTS,
        "slope": Output("Of implied volatility in log(K/S)/τ: Fouque's a", "years"),
        "intercept": Output("Of that line: Fouque's b", "decimal"),
        "rho": "The exp-OU model's correlation, given alpha and nu",
        "gamma": "Its market price of volatility risk",
    },
    headline=("v2", "v3", "sigma_bar", "slope", "intercept", "rho", "gamma", "rmse", "quotes_used"),
    check=functools.partial(_check, "fast-scale"),
    version=3,
    still_valid=reads_no_prices,
)
def fast_scale(
    quotes: pd.DataFrame,
    prices: pd.Series | None = None,
    dynamics: Cell | None = None,
    sigma_bar: float | None = None,
    method: str = "iv",
    weights: str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
    alpha: float | None = None,
    nu: float | None = None,
    excess_return: float = 0.0,
    robust: bool = False,
) -> Outputs:
    """Fit V2 and V3 to a day's quotes, or to a window of days, by "iv", "ols" or "wrp".

    σ̄ is `sigma_bar`, or the daily volatility of the input `prices`, or else the mean
    at-the-money volatility. Standard errors are named `<name>_se`. ρ and γ need exp-OU's `alpha`
    (per year) and `nu`: as numbers, or from an earlier stage as the input `dynamics`.
    """
    options = {"method": method, "weights": weights, "moneyness": moneyness, "min_tau": min_tau}
    fit, outputs = _fit("fast-scale", quotes, prices, sigma_bar, robust=robust, **options)
    if dynamics is not None:
        if not {"alpha", "nu"} <= dynamics.keys():
            raise InputError("`dynamics` must be an exp-OU estimate, with alpha and nu.")
        alpha, nu = dynamics["alpha"], dynamics["nu"]
    if alpha is not None and nu is not None:
        assert isinstance(fit.model, models.FastScale)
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
    version=3,
    still_valid=reads_no_prices,
)
def slow_scale(
    quotes: pd.DataFrame,
    prices: pd.Series | None = None,
    sigma_bar: float | None = None,
    method: str = "iv",
    weights: str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
    robust: bool = False,
) -> Outputs:
    """Fit V0 and V1, the slow factor alone. σ̄ is fitted too, without `sigma_bar` or `prices`."""
    options = {"method": method, "weights": weights, "moneyness": moneyness, "min_tau": min_tau}
    return _fit("slow-scale", quotes, prices, sigma_bar, robust=robust, **options)[1]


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
    version=3,
    still_valid=reads_no_prices,
)
def two_scale(
    quotes: pd.DataFrame,
    prices: pd.Series | None = None,
    sigma_bar: float | None = None,
    method: str = "two-step",
    weights: str | None = None,
    moneyness: float | None = None,
    min_tau: float = 0.0,
    robust: bool = False,
) -> Outputs:
    """Fit V0 to V3 by Gómez's "two-step" regression, or jointly by "iv", "ols" or "wrp".

    σ̄ is found as in fast-scale.
    """
    options = {"method": method, "weights": weights, "moneyness": moneyness, "min_tau": min_tau}
    return _fit("two-scale", quotes, prices, sigma_bar, robust=robust, **options)[1]


@study(
    name="fit-stability",
    outputs={
        "mean": "Over the dates with a fit",
        "sd": "Standard deviation over those dates",
        "relative_sd": "sd/|mean|",
        "typical_change": "Root mean square change from one fit to the next",
        "autocorrelation": "Between one fit and the next. Overlapping windows raise it",
        "sound_mean": "The mean over the dates whose fit has no doubt",
        "sound_sd": "The standard deviation over those",
        "dates": "Number of dates with a fit",
        "dates_in_doubt": "Number of those whose fit has a doubt",
        "failures": "Number of dates without one",
    },
)
def fit_stability(fits: xr.Dataset) -> Outputs:
    """How much each fitted quantity moves over time. `fits` gathers a stage across date.

    The outputs run along `parameter`: every output that has a standard error.
    """
    if getattr(fits, "status", None) is None or fits.status.dims != ("date",):
        raise InputError('give `fits` as { from = "fit", across = ["date"] }.')
    done = fits.sortby("date").pipe(lambda each: each.isel(date=each.status.to_numpy() == DONE))
    names = [name for name in done.data_vars if f"{name}_se" in done]
    count = done.sizes["date"]
    if not count or not names:
        raise InputError("`fits` holds no finished fit with standard errors.")
    doubted = in_doubt(done).to_numpy()
    moves = inference_tools.stability(np.array([done[name].to_numpy() for name in names]), doubted)
    return {
        **labelled(moves, parameter=names),
        "dates": count,
        "dates_in_doubt": int(doubted.sum()),
        "failures": fits.sizes["date"] - count,
    }
