"""How well an estimator does on simulated prices, whose true parameters are known."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepfarm import estimators, inference, models
from sweepfarm._core import InputError, check_size, show_count, unknown_name, whole_number
from sweepfarm.estimators import _internal as history
from sweepfarm.farm import study
from sweepfarm.studies._gathered import require_outputs
from sweepfarm.studies._history.bootstrap import check_resampling, has_no_heston_blocks
from sweepfarm.studies._history.estimate import (
    TABLE_OUTPUTS,
    check_estimate,
    fit_options,
    table_columns,
)
from sweepfarm.studies._outputs import Outputs, labelled, quietly

if TYPE_CHECKING:
    import xarray as xr

_QUANTILES = {"low": 0.025, "median": 0.5, "high": 0.975}


def _scored_alike(version: int, stored: Mapping[str, list[object]]) -> bool:
    """Version 1 also scored Heston's estimates against any model's parameters of the same name."""
    others = set(stored.get("true_model", [])) - {None, "heston", "bates"}
    is_crossed = bool(others) and "heston" in stored.get("model", [])
    return has_no_heston_blocks(version, stored) and not is_crossed


def _true_model(given: Mapping[str, Any], truth: Mapping[str, float]) -> models.Model:
    per_day = whole_number("bars_per_day", given.get("bars_per_day", 14), least=1)
    estimator = history.find_estimator(given.get("model", "exp-ou"))
    if not (family := given.get("true_model") or estimator.model):
        raise InputError(f"{estimator.name} has no model to simulate; name one as `true_model`.")
    return history.model_to_simulate(family, truth, 1 / (history.TRADING_DAYS * per_day))


def _check(given: Mapping[str, Any]) -> None:
    check_estimate(given)
    check_resampling({**given, "scheme": given.get("bootstrap") or "parametric"})
    whole_number("bars", given.get("bars", 50), least=20)
    named = inspect.signature(estimator_trial).parameters
    _true_model(given, {name: value for name, value in given.items() if name not in named})


def _simulated(
    rng: np.random.Generator, true: models.Model, given: Mapping[str, Any]
) -> estimators.Returns:
    if (given["true_pattern"], given["tick"], given["step"]) == (1, 0, "auto"):
        dt = 1 / (history.TRADING_DAYS * given["bars_per_day"])
        bars = int(given["bars"])
        check_size(f"{show_count(bars)} bars", "Simulate fewer.", numbers=10 * bars)
        times = np.arange(bars + 1) * dt
        paths = models.simulate_paths(true, times, seed=rng, substeps=given["substeps"])
        return history.as_returns(paths.log_returns[0], dt, least=20)
    grid = {name: given[name] for name in ("bars", "bars_per_day", "tick", "substeps")}
    prices = estimators.simulate_history(true, seed=rng, pattern=given["true_pattern"], **grid)
    return estimators.prepare_returns(prices, step=given["step"], pattern=given["pattern"])


@study(
    name="estimator-trial",
    outputs={
        **TABLE_OUTPUTS,
        "true": "The parameter that was simulated",
        "has_factor": "1 if constant volatility was rejected",
        "converged": "0 if the search failed; the estimates are then NaN",
    },
    headline=("estimate",),
    check=_check,
    version=2,
    still_valid=_scored_alike,
)
def estimator_trial(
    rng: np.random.Generator,
    model: str | history.Fitter = "exp-ou",
    method: str | None = None,
    bars: int = 4291,
    bars_per_day: int = 14,
    true_model: str | None = None,
    true_pattern: float = 1.0,
    tick: float = 0.0,
    substeps: int = 1,
    step: str = "auto",
    pattern: bool = True,
    hold_rho: float | None = None,
    lags: int | None = None,
    median_filter: int | None = None,
    first_lag: int | None = None,
    window: int | None = None,
    smoothing: float | None = None,
    options: Mapping[str, object] | None = None,
    bootstrap: str | None = None,
    resamples: int = 99,
    interval: str = "percentile",
    level: float = 0.95,
    **truth: float,
) -> Outputs:
    """Simulate a history, and estimate `model` from it.

    Any other parameter is one of the true model's, such as `alpha` (per year), `nu` or `rho`;
    exp-OU's default to Almeida and Dana's. With a `true_pattern`, a `tick` (the price starts at 25)
    or a `step`, prices are simulated and prepared. `bootstrap` names a scheme whose intervals
    replace the fit's own. The rest is as in the study estimate.
    """
    given = dict(locals())
    estimator, true = history.find_estimator(model), _true_model(given, truth)
    returns = _simulated(rng, true, given)
    with quietly():
        if bootstrap is None:
            fit = estimator(returns, **fit_options(given))
            columns = table_columns(fit, level)
        else:
            drawn = estimators.bootstrap_estimate(
                returns, seed=rng, model=estimator, scheme=bootstrap, replicates=resamples,
                **fit_options(given),
            )  # fmt: skip
            fit, intervals = drawn.fit, drawn.intervals(interval, level=level).values()
            columns = {key: [getattr(each, key) for each in intervals] for key in TABLE_OUTPUTS}
    if not fit.converged:
        columns["estimate"] = [math.nan] * len(fit.parameters)
    known, has_factor = estimator.true_values(true, returns), estimator.outputs.get("has_factor")
    columns["true"] = [known.get(name, math.nan) for name in fit.parameters]
    return {
        **labelled(columns, parameter=fit.parameters),
        "has_factor": has_factor and has_factor(fit, returns),
        "converged": fit.converged,
    }


def _with_error(name: str, description: str) -> dict[str, str]:
    return {name: description, f"{name}_se": "Its Monte Carlo standard error"}


@study(
    name="estimator-summary",
    outputs={
        "true": "The parameter that was simulated",
        **_with_error("mean", "The mean estimate"),
        **_with_error("sd", "The estimates' standard deviation"),
        **_with_error("bias", "Their mean error"),
        **_with_error("rmse", "Their root mean square error"),
        **_with_error("low", "Their 2.5% quantile"),
        **_with_error("median", "Their median"),
        **_with_error("high", "Their 97.5% quantile"),
        **_with_error("coverage", "Share of intervals that hold the truth; a missing one does not"),
        **_with_error("failure_rate", "Share of trials that failed or did not converge"),
        **_with_error("factor_rate", "Share of trials that found a volatility factor"),
        "failures": "Number of trials that failed or did not converge",
        "trials": "Number of trials, failed ones included",
    },
    headline=(
        "true",
        "median",
        "bias",
        "rmse",
        "rmse_se",
        "coverage",
        "coverage_se",
        "factor_rate",
        "failures",
    ),
)
def estimator_summary(runs: xr.Dataset, parameters: Sequence[str] | None = None) -> Outputs:
    """Bias, RMSE, quantiles, coverage and failures, along `parameter`.

    `runs` gathers an estimator-trial stage across replicate. `parameters` keeps only those named.
    """
    require_outputs(runs, "estimate", "true")
    if runs.status.dims != ("replicate",):
        raise InputError('gather `runs` with across = ["replicate"], and no other axis.')
    present = runs.estimate.notnull() | runs["true"].notnull()
    names = runs.parameter.to_numpy()[present.any("replicate").to_numpy()].tolist()
    if parameters is not None:
        wanted = [parameters] if isinstance(parameters, str) else list(parameters)
        if not set(wanted) & set(names):
            raise unknown_name("parameter", ", ".join(wanted), names)
        names = [name for name in wanted if name in names]
    chosen = runs.sel(parameter=names).transpose("parameter", "replicate")
    true = chosen["true"].max("replicate").to_numpy()
    summary = inference.summarise_replicates(
        chosen.estimate, truth=true, lower=chosen.lower, upper=chosen.upper,
        quantiles=tuple(_QUANTILES.values()),
    )  # fmt: skip
    keys = ("mean", "sd", "bias", "rmse", "coverage", "failure_rate")
    figures = {key: getattr(summary, key) for key in keys}
    figures |= {key: summary.quantiles[level] for key, level in _QUANTILES.items()}
    columns = {"true": true, "failures": summary.failures}
    for key, each in figures.items():
        columns |= {key: each.value, f"{key}_se": each.se}
    for key in ("coverage", "coverage_se"):  # A method without intervals has no coverage.
        columns[key] = np.where(chosen.lower.notnull().any("replicate"), columns[key], np.nan)
    if "has_factor" in runs and runs.has_factor.notnull().any():
        rate = inference.summarise_replicates(runs.has_factor).mean
        columns["factor_rate"] = np.full(len(names), rate.value)
        columns["factor_rate_se"] = np.full(len(names), rate.se)
    return {**labelled(columns, parameter=names), "trials": summary.replicates}
