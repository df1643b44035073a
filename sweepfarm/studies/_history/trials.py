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
from sweepfarm.inference import _internal as resampling
from sweepfarm.studies._gathered import require_outputs
from sweepfarm.studies._history.bootstrap import check_resampling
from sweepfarm.studies._history.estimate import (
    TABLE_OUTPUTS,
    check_estimate,
    fit_options,
    table_columns,
)
from sweepfarm.studies._history.versions import FORMER_DEFAULTS, fitted_alike
from sweepfarm.studies._outputs import Outputs, labelled, quietly

if TYPE_CHECKING:
    import xarray as xr

_QUANTILES = {"low": 0.025, "median": 0.5, "high": 0.975}


def _true_model(given: Mapping[str, Any], truth: Mapping[str, float]) -> models.Model:
    per_day = whole_number("bars_per_day", given.get("bars_per_day", 14), least=1)
    estimator = history.find_estimator(given.get("model", "exp-ou"))
    if not (family := given.get("true_model") or estimator.model):
        raise InputError(f"{estimator.name} has no model to simulate; name one as `true_model`.")
    if "degrees" in models.model_class(family).declared_parameters() and given.get("degrees"):
        truth = {**truth, "degrees": given["degrees"]}
    return history.model_to_simulate(family, truth, 1 / (history.TRADING_DAYS * per_day))


def _added_degrees(true: models.Model, given: Mapping[str, Any]) -> float | None:
    """`degrees`, unless the true model has taken them as its own."""
    return None if "degrees" in true.parameters else given.get("degrees")


def _check(given: Mapping[str, Any]) -> None:
    check_estimate(given)
    check_resampling({**given, "scheme": given.get("bootstrap") or "parametric"})
    whole_number("bars", given.get("bars", 50), least=20)
    named = inspect.signature(estimator_trial).parameters
    true = _true_model(given, {name: value for name, value in given.items() if name not in named})
    history.added_degrees(true, _added_degrees(true, given))


def _simulated(
    rng: np.random.Generator, true: models.Model, given: Mapping[str, Any]
) -> estimators.Returns:
    degrees = _added_degrees(true, given)
    if (given["true_pattern"], given["tick"], given["step"]) == (1, 0, "auto"):
        dt = 1 / (history.TRADING_DAYS * given["bars_per_day"])
        bars = int(given["bars"])
        check_size(f"{show_count(bars)} bars", "Simulate fewer.", numbers=10 * bars)
        times = np.arange(bars + 1) * dt
        paths = models.simulate_paths(true, times, seed=rng, substeps=given["substeps"])
        moves = history.with_tails(paths.log_returns[0], history.added_degrees(true, degrees), rng)
        return history.as_returns(moves, dt, least=20)
    grid = {name: given[name] for name in ("bars", "bars_per_day", "tick", "substeps")}
    grid["degrees"] = degrees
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
    version=3,
    still_valid=fitted_alike,
    former_defaults=FORMER_DEFAULTS,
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
    shocks: str | None = None,
    degrees: float | None = None,
    **truth: float,
) -> Outputs:
    """Simulate a history, and estimate `model` from it.

    Any other parameter is one of the true model's, such as `alpha` (per year), `nu` or `rho`;
    exp-OU's default to Almeida and Dana's. With a `true_pattern`, a `tick` (the price starts at 25)
    or a `step`, prices are simulated and prepared. `bootstrap` names a scheme whose intervals
    replace the fit's own. With `degrees` of freedom the simulated shocks are Student's t, while
    `shocks` are those to fit. The rest is as in the study estimate.
    """
    given = dict(locals())
    estimator, true = history.find_estimator(model), _true_model(given, truth)
    returns = _simulated(rng, true, given)
    options = fit_options(given)
    with quietly():
        fit = estimator(returns, **estimator.replicate_options(options, {}, rng))
        if bootstrap is None:
            columns = table_columns(fit, level)
        else:
            same_fit = returns, estimator, options, fit.parameters, fit.model
            streams = resampling.replicate_streams(rng, resamples)
            drawn = resampling.run_bootstrap(
                fit, history.HistoryResampler(*same_fit, bootstrap), streams
            )
            intervals = drawn.intervals(interval, level=level).values()
            columns = {key: [getattr(each, key) for each in intervals] for key in TABLE_OUTPUTS}
    if not fit.converged:
        columns["estimate"] = [math.nan] * len(fit.parameters)
    known, has_factor = estimator.true_values(true, returns), estimator.outputs.get("has_factor")
    if degrees and estimator.degrees:
        known = {**known, estimator.degrees: degrees}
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
