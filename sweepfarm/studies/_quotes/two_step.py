"""Heston in two steps: its dynamics from a window of prices, then v0 and λ from a day's quotes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepfarm import _core, calibration, estimators, farm, inference, models
from sweepfarm._core import InputError, doubt_outputs, normal_quantile, whole_number
from sweepfarm.calibration import _internal as calibration_tools
from sweepfarm.estimators import _internal as estimator_tools
from sweepfarm.farm import Output, study
from sweepfarm.inference import _internal as inference_tools
from sweepfarm.studies._gathered import DONE, in_doubt, require_outputs
from sweepfarm.studies._history.estimate import TABLE_OUTPUTS, table_columns
from sweepfarm.studies._outputs import Outputs, error_outputs, labelled, quietly
from sweepfarm.studies._quotes.calibrate import (
    MODEL_OUTPUTS,
    QUOTE_OUTPUTS,
    SEARCH_OUTPUTS,
    quote_outputs,
    spread_outputs,
    unlike_heston,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_DYNAMICS = ("kappa", "theta", "xi", "rho")
_MOMENTS = ("skewness", "kurtosis")
_PROFILE = ("profile",)


def _check_first_step(given: Mapping[str, Any]) -> None:
    fewest = estimator_tools.FEWEST_RETURNS
    count = whole_number("returns", given.get("returns", fewest), fewest)
    sizes = given.get("substeps", 10), given.get("simulations", 1), given.get("length")
    estimator_tools.checked_sizes(*sizes, count)
    normal_quantile(given.get("level", 0.95))
    estimator_tools.parse_step(given.get("step"))
    if given.get("hours") is not None:
        estimator_tools.parse_hours(given["hours"])


@study(
    name="indirect-inference",
    outputs={
        "mu": Output("The price's drift", "per year"),
        "kappa": Output("The variance's rate of reversion, under the physical measure", "per year"),
        "theta": Output("Its long-run level", "per year"),
        "xi": "Its volatility",
        "rho": "Its correlation with the price",
        "v0": Output("NAGARCH's variance after the last return", "per year"),
        **TABLE_OUTPUTS,
        "covariance": "Of the estimates",
        "auxiliary": "NAGARCH's estimates on the data, per return",
        "simulated": "Those on the fitted model's paths",
        "mismatch": "The distance between the two, in standard errors",
        "returns_used": "Number of returns",
        "window_start": "The end of the first return",
        "window_end": "The end of the last",
        "preparation": "What was done to the prices, a line for each step",
        **MODEL_OUTPUTS,
        "converged": "1 if the two match",
    },
    headline=("mu", *_DYNAMICS, "mismatch", "converged", "returns_used"),
    check=_check_first_step,
    version=2,
)
def indirect_inference(
    rng: np.random.Generator,
    prices: pd.Series,
    quotes: pd.DataFrame | None = None,
    returns: int | None = None,
    step: str = "auto",
    hours: str | None = None,
    pattern: bool = True,
    substeps: int = 10,
    simulations: int = 1,
    length: int | None = None,
    level: float = 0.95,
) -> Outputs:
    """Heston's physical parameters from a window of prices, by `fit_heston`.

    The input `quotes` only brings its dates; give `prices` a `lag` of 1 to end the day before.
    `returns` keeps that many of the window's latest. `step`, `hours` and `pattern` are
    `prepare_returns`' options. `common = ["date"]` keeps simulation noise out of daily changes.
    """
    window = estimators.prepare_returns(prices, step=step, hours=hours, pattern=pattern)
    if returns is not None:
        if len(window) < returns:
            raise InputError(
                f"the window has {len(window):,} returns, not {returns:,}; lengthen it."
            )
        window = window[-int(returns) :]
    with quietly():
        fit = estimators.fit_heston(
            window, seed=rng, substeps=substeps, simulations=simulations, length=length
        )
    names = list(fit.parameters)
    terms = {name: list(getattr(fit, name).values()) for name in ("auxiliary", "simulated")}
    return {
        **fit.parameters,
        "v0": fit.model.v0,
        **{f"{name}_se": error for name, error in fit.standard_errors.items()},
        **labelled(table_columns(fit, level), parameter=names),
        **labelled({"covariance": fit.covariance}, parameter=names, other=names),
        **labelled(terms, term=fit.auxiliary),
        "mismatch": fit.mismatch,
        "converged": fit.converged,
        "returns_used": fit.returns_used,
        "window_start": window.times[0],
        "window_end": window.times[-1],
        "message": fit.message,
        "preparation": "\n".join(window.notes),
        "model_name": fit.model.name,
        **doubt_outputs(fit.doubts),
    }


def _require_heston(**inputs: Mapping[str, object]) -> None:
    for name, fit in inputs.items():
        if unlike := [key for key, meaning in unlike_heston(fit).items() if meaning]:
            raise InputError(
                f"`{name}` is a fit of {fit['model_name']}, in which {', '.join(unlike)} do not "
                "mean what they do in Heston's model. Give a fit of Heston's."
            )


def _check_second_step(given: Mapping[str, Any]) -> None:
    calibration_tools.check_loss(given.get("loss", "price"))
    _core.FINITE.check("risk_premium", given.get("risk_premium", 0.0))
    _core.POSITIVE.check("moment_days", given.get("moment_days", 1))
    normal_quantile(given.get("level", 0.95))


@study(
    name="risk-premium",
    plots=(
        "plot_parameters",
        "plot_smiles",
        "plot_term_structure",
        "plot_forwards",
        "plot_residuals",
        ("plot_output", {"outputs": ["skewness", "kurtosis"]}),
    ),
    outputs={
        "v0": Output("The day's variance", "per year"),
        "risk_premium": Output("λ, unless the job gives it", "per year"),
        "risk_premium_se": "Its standard error, from both steps",
        "risk_premium_first_step_se": "The part of that which overlapping windows share",
        "risk_premium_lower": "The lower end of its interval",
        "risk_premium_upper": "The upper end",
        "identified": "0 if the quotes and the first step do not determine λ",
        "kappa": Output("κ + λ, the pricing measure's rate of reversion", "per year"),
        "theta": Output("κθ/(κ + λ), its long-run variance", "per year"),
        "physical_kappa": Output("κ, from the first step", "per year"),
        "physical_theta": Output("θ, from the first step", "per year"),
        "skewness": "Of the physical return over `moment_days`, given v0",
        "kurtosis": "Of the same return; 3 for a normal law",
        "unconditional_skewness": "The same, over the variance's stationary law",
        "unconditional_kurtosis": "The same, over the variance's stationary law",
        "profile_risk_premium": Output("A grid of λ", "per year", _PROFILE),
        "profile_v0": Output("The best v0 at each", "per year", _PROFILE),
        "profile_sse": Output("The loss there", dims=_PROFILE),
        **SEARCH_OUTPUTS,
        **MODEL_OUTPUTS,
        **QUOTE_OUTPUTS,
    },
    headline=("v0", "risk_premium", "risk_premium_se", "identified", *_MOMENTS, "rmse"),
    check=_check_second_step,
    version=2,
)
def risk_premium_day(
    quotes: pd.DataFrame,
    dynamics: Mapping[str, Any],
    risk_premium: float | None = None,
    loss: str = "price",
    weights: str | None = None,
    moment_days: float = 1.0,
    level: float = 0.95,
) -> Outputs:
    """Fit v0 and the volatility risk premium λ to a day's quotes, or v0 alone at a given λ.

    `dynamics` is an indirect-inference stage, or a fixed table of kappa, theta, xi and rho.
    `moment_days` is in trading days.
    """
    if not isinstance(dynamics, Mapping) or any(name not in dynamics for name in _DYNAMICS):
        raise InputError(
            "`dynamics` must be an indirect-inference stage, or a table of kappa, theta, xi, rho."
        )
    _require_heston(dynamics=dynamics)
    physical = models.Heston(v0=0.0, **{name: dynamics[name] for name in _DYNAMICS})
    covariance = dynamics.get("covariance")
    if covariance is not None and hasattr(covariance, "reindex"):
        covariance = covariance.reindex(parameter=list(_DYNAMICS), other=list(_DYNAMICS))
    with quietly():
        fit = calibration.fit_risk_premium(
            physical,
            quotes,
            risk_premium=risk_premium,
            loss=loss,
            weights=weights,
            covariance=covariance,
            level=level,
        )
    remark = "" if dynamics.get("converged", 1) else "; the first step did not converge"
    inherited = _core.doubts_in({"doubts": [dynamics.get("doubt_messages")]})
    if remark and not inherited:  # A stage of an earlier release has no doubts.
        inherited = (_core.Doubt(_core.NOT_CONVERGED, "it did not converge; see its message."),)
    outputs: Outputs = {
        **fit.model.parameters,
        **error_outputs(fit),
        **{f"{name}_first_step_se": error for name, error in fit.first_step_errors.items()},
        "physical_kappa": physical.kappa,
        "physical_theta": physical.theta,
        **{name: getattr(fit, name) for name in ("rmse", "sse", "converged", "quotes_used")},
        **spread_outputs(fit.inside_spread),
        "message": fit.message + remark,
        "model_name": fit.model.name,
        **doubt_outputs([*fit.doubts, *calibration_tools.first_step_doubts(inherited)]),
        **quote_outputs(quotes, fit.model_price, fit.model_vol),
    }
    for prefix, conditional in (("", True), ("unconditional_", False)):
        for name in _MOMENTS:
            moment = getattr(fit.physical, name)
            outputs[prefix + name] = moment(moment_days / 252, conditional=conditional)
    if risk_premium is None:  # Otherwise it may be an axis, whose name no output can take.
        outputs |= {"risk_premium": fit.risk_premium, "identified": fit.identified}
        outputs["risk_premium_lower"], outputs["risk_premium_upper"] = fit.interval
        outputs |= {f"profile_{name}": values for name, values in fit.profile.items()}
    return outputs


@study(
    name="two-step-recovery",
    outputs={
        "true": "The parameter that simulated the market",
        "recovered": "Its estimate: physical, but for v0 and λ",
        "error_in_se": "Recovered minus true, in stated standard errors",
    },
)
def two_step_recovery(quotes: pd.DataFrame, dynamics: farm.Cell, fit: farm.Cell) -> Outputs:
    """Set both steps' estimates beside the truth of a simulated market, along `parameter`."""
    _require_heston(dynamics=dynamics, fit=fit)
    cells = dict.fromkeys(_DYNAMICS, dynamics) | {"v0": fit, "risk_premium": fit}
    if any(f"true_{name}" not in quotes for name in cells):
        raise InputError("these quotes carry no true parameters; use simulated_market_quotes.")
    true = np.array([quotes[f"true_{name}"].iloc[0] for name in cells])
    recovered, errors = (
        np.array([cell.get(name + suffix, np.nan) for name, cell in cells.items()])
        for suffix in ("", "_se")
    )
    columns = {"true": true, "recovered": recovered, "error_in_se": (recovered - true) / errors}
    return labelled(columns, parameter=cells)


def _check_tests(given: Mapping[str, Any]) -> None:
    normal_quantile(given.get("level", 0.95))
    _core.FINITE.check("null", given.get("null", 0.0))
    whole_number("resamples", given.get("resamples", 2), least=2)
    whole_number("block", given.get("block", 1), least=1)


@study(
    name="series-tests",
    outputs={
        "statistic": "t, the count above `null`, or Jarque and Bera's statistic",
        "p_value": "Two-sided",
        "lower": "The lower end of the mean's interval",
        "upper": "The upper end",
        "autocorrelation": "Between one date's value and the next",
        "block": "The block bootstrap's block, in dates",
        "count": "Number of dates tested",
        "missing": "Number of dates left out: failed, or unidentified with `identified_only`",
        "unidentified": "Number of dates whose fit was not identified",
        "dates_in_doubt": "Number of the dates tested whose fit is in doubt",
    },
    headline=("statistic", "p_value", "lower", "upper"),
    check=_check_tests,
)
def series_tests(
    rng: np.random.Generator,
    fits: xr.Dataset,
    output: str = "risk_premium",
    null: float = 0.0,
    identified_only: bool = False,
    resamples: int = 9999,
    block: int | None = None,
    level: float = 0.95,
) -> Outputs:
    """Test whether an `output` of a stage, gathered across date, is centred on `null`.

    The outputs run along `test`. Its mean, median, sd, skewness and excess_kurtosis are stored too.
    After risk-premium, "two-step" adds the error that the first step gives to every date alike.
    """
    require_outputs(fits, output)
    if fits[output].dims != ("date",):
        raise InputError('give `fits` as { from = "fit", across = ["date"] }, and a scalar output.')
    fits = fits.sortby("date")
    doubtful = (fits.status == DONE) & (fits.get("identified", 1) == 0)
    values = fits[output].where(~doubtful) if identified_only else fits[output]
    found = inference.series_tests(
        values, seed=rng, null=null, level=level, replicates=resamples, block=block
    )
    tests = dict(found.tests)
    shared = fits.get(f"{output}_first_step_se")
    if shared is not None and (errors := shared.where(values.notnull())).notnull().any():
        own = (found.mean - null) / tests["block-bootstrap"].statistic
        error = float(np.hypot(own, errors.mean()))
        tests["two-step"] = inference_tools.student_test(
            found.mean, error, found.count - 1, null, level
        )
    names = ("statistic", "p_value", "lower", "upper")
    columns = {name: [getattr(each, name) for each in tests.values()] for name in names}
    return {
        **labelled(columns, test=tests),
        **{name: value for name, value in vars(found).items() if name != "tests"},
        "unidentified": int(doubtful.sum()),
        "dates_in_doubt": int((in_doubt(fits) & values.notnull()).sum()),
    }
