"""Estimating a model from a price history: all of it, a rolling window, or each segment."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepfarm import estimators
from sweepfarm._core import (
    DOUBT_OUTPUTS,
    NOT_IDENTIFIED,
    Doubt,
    Fit,
    Floats,
    InputError,
    doubt_outputs,
    normal_quantile,
    unknown_name,
)
from sweepfarm.estimators import _internal as history
from sweepfarm.farm import Output, study
from sweepfarm.studies._history.versions import (
    FORMER_DEFAULTS,
    WITNESSES,
    fitted_alike,
    sampled_alike,
)
from sweepfarm.studies._outputs import FIT_OUTPUTS, Outputs, fit_outputs, labelled, quietly

if TYPE_CHECKING:
    import pandas as pd

PREPARATION = (
    "step",
    "hours",
    "pattern",
    "average",
    "decimate",
    "days_per_year",
    "bad_ticks",
    "start",
    "end",
)
_FIT_OPTIONS = ("method", "lags", "median_filter", "first_lag", "window", "smoothing")
_TIME, _LAG, _FREQUENCY = ("observation",), ("variogram_point",), ("spectrum_point",)

TABLE_OUTPUTS = {
    "estimate": "Each parameter's estimate; rates are per year",
    "lower": "The lower end of its interval, if the method gives one",
    "upper": "The upper end",
}
_PATH_OUTPUTS: dict[str, Output | str] = {
    "preparation": "What was done to the prices, a line for each step",
    "time": Output("The end of each return", dims=_TIME),
    "log_return": Output("The return, divided by any daily pattern", dims=_TIME),
}
SPECTRUM_OUTPUTS = {
    "frequency": Output("The spectrum's frequencies", "cycles a year", _FREQUENCY),
    "spectrum": Output("The spectrum of log D², averaged over windows", dims=_FREQUENCY),
    "spectrum_fit": Output("The fitted model's spectrum", dims=_FREQUENCY),
}


def fit_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The fitting function's keywords, from a study's parameters."""
    others = given.get("options") or {}
    if not isinstance(others, Mapping):
        raise InputError("`options` must be a table, such as { order = 3 }.")
    named = {name: given.get(name) for name in _FIT_OPTIONS} | {"rho": given.get("hold_rho")}
    # An estimator with no choice of shocks has normal ones, so any model may be asked for them.
    estimator = history.find_estimator(given.get("model", "exp-ou"))
    if given.get("shocks") != "normal" or estimator.takes("shocks"):
        named["shocks"] = given.get("shocks")
    return {**others, **{name: value for name, value in named.items() if value is not None}}


def check_estimate(given: Mapping[str, Any]) -> None:
    """Refuse unknown names and malformed steps before any data is read."""
    history.find_estimator(given.get("model", "exp-ou")).check_options(fit_options(given))
    normal_quantile(given.get("level", 0.95))
    check_preparation(given)


def check_preparation(given: Mapping[str, object]) -> None:
    history.parse_step(given.get("step"))
    if given.get("hours") is not None:
        history.parse_hours(given["hours"])
    history.parse_period(given)
    if (treatment := given.get("bad_ticks", "name")) not in history.BAD_TICKS:
        raise unknown_name("treatment of bad ticks:", treatment, history.BAD_TICKS)


def returns_asked_for(prices: pd.Series, given: Mapping[str, Any]) -> estimators.Returns:
    """Prepared as a study's parameters say."""
    used = history.within(prices, history.parse_period(given))
    options = {name: given[name] for name in PREPARATION[:-2] if name in given}
    with quietly():
        returns = estimators.prepare_returns(used, **options)
    if given.get("date") is None or len(used) == len(prices):
        return returns
    cut = Doubt(
        "window-cut",
        f"`start` and `end` leave {len(used):,} of the {len(prices):,} prices that this date sees. "
        "Put them in the data entry instead, so that only whole windows are fitted.",
    )
    return replace(returns, doubts=(*returns.doubts, cut))


def table_columns(fit: Fit, level: float, names: Iterable[str] | None = None) -> Outputs:
    """For each of `names`, by default the fit's parameters; NaN for one that it lacks."""
    rows = {name: (value, *fit.interval(name, level)) for name, value in fit.parameters.items()}
    columns = zip(*(rows.get(name, (np.nan,) * 3) for name in names or rows), strict=True)
    return dict(zip(TABLE_OUTPUTS, map(list, columns), strict=True))


def _path_outputs(returns: estimators.Returns, curves: bool = True) -> Outputs:
    path = {"time": returns.times, "log_return": returns.log_returns} if curves else {}
    return {"preparation": "\n".join(returns.notes), **path}


@study(
    name="estimate",
    outputs={
        **TABLE_OUTPUTS,
        "time_scale_days": Output("1/alpha, in which volatility forgets", "trading days"),
        "slow_time_scale_days": Output("That of the slowest of several factors", "trading days"),
        "middle_time_scale_days": Output("That of multiscale's middle factor", "trading days"),
        "fast_time_scale_days": Output(
            "That of its fastest; it moves with the step", "trading days"
        ),
        "factors": "The number of multiscale's factors",
        "hurst": "The Hurst exponent, were the spectrum of log volatility a power law",
        "shocks": 'The law of the shocks that was fitted: "normal" or "t"',
        "degrees": "The degrees of freedom of t shocks",
        "finding": "In words: the shocks, and the time scales that the data fixes",
        "mu": "The mean return: per step for GARCH and ARCH, and per year for Heston",
        "factor_p_value": "Of the test that volatility is constant; above 0.01 it may be",
        "has_factor": "1 if constant volatility was rejected",
        "log_likelihood": "The maximised log-likelihood, if the method has one",
        **FIT_OUTPUTS,
        "returns_used": "Number of returns",
        "dt": Output("Trading time between returns", "years"),
        "settings": Output("All that is needed to repeat or simulate the fit, as JSON", minor=True),
        "forecast": Output(
            "Volatility forecast over the next `horizon` steps; intraday steps leave out nights "
            "and the daily pattern",
            "per √year",
        ),
        **_PATH_OUTPUTS,
        "daily_pattern": Output("Relative volatility of the return's time of day", dims=_TIME),
        "volatility": Output("Filtered volatility, without that pattern", "per √year", _TIME),
        "slow_volatility": Output("The same, from the slowest factor alone", "per √year", _TIME),
        "factor_paths": "Each factor's part of the filtered log volatility",
        "lag_days": Output("The variogram's lags", "trading days", _LAG),
        "variogram": Output("The variogram of log|D|", dims=_LAG),
        "variogram_fit": Output("The fitted model's variogram", dims=_LAG),
        **SPECTRUM_OUTPUTS,
    },
    headline=tuple(TABLE_OUTPUTS),
    check=check_estimate,
    version=2,
    still_valid=fitted_alike,
    former_defaults=FORMER_DEFAULTS,
    witnesses=WITNESSES,
)
def estimate(
    prices: pd.Series,
    choice: Mapping[str, object] | None = None,
    model: str | history.Fitter = "exp-ou",
    method: str | None = None,
    step: str = "auto",
    hours: str | None = None,
    pattern: bool = True,
    average: bool = False,
    decimate: int = 1,
    days_per_year: float | None = None,
    start: str | None = None,
    end: str | None = None,
    hold_rho: float | None = None,
    lags: int | None = None,
    median_filter: int | None = None,
    first_lag: int | None = None,
    window: int | None = None,
    smoothing: float | None = None,
    options: Mapping[str, object] | None = None,
    level: float = 0.95,
    curves: bool | None = None,
    date: object = None,
    shocks: str | None = None,
    bad_ticks: str = "name",
) -> Outputs:
    """Estimate volatility dynamics from a price history, or from a rolling window of one.

    `step` to `days_per_year`, and `bad_ticks`, are `prepare_returns`'; `start` and `end` are dates.
    `method` and `hold_rho` to `smoothing` are `fit_exp_ou`'s; `options` has any other model's.
    `shocks` is "normal" or "t"; by default exp-OU's likelihood lets the data choose.
    `model` is a built-in estimator, or your own as "module:function".
    `choice` is a choose-smoothing stage. Each parameter is an output, with `<name>_se`. Paths and
    `curves` are stored by default unless the stage has dates.
    """
    given = dict(locals())
    if choice is not None:
        if smoothing is not None or "best_smoothing" not in choice:
            raise InputError("`choice` must be a choose-smoothing stage, in place of `smoothing`.")
        given["smoothing"] = choice["best_smoothing"]
        check_estimate(given)
    returns, estimator = returns_asked_for(prices, given), history.find_estimator(model)
    with quietly():
        fit = estimator(returns, **fit_options(given))
    settings = {
        "model": history.stored_name(model),
        "options": fit_options(given),
        "preparation": {name: given[name] for name in PREPARATION},
        "parameters": {name: float(value) for name, value in fit.parameters.items()},
        "dynamics": fit.model and fit.model.parameters,
    }
    if caveat := history.parametric_caveat(fit):
        settings["parametric_caveat"] = caveat
    curves = date is None if curves is None else curves
    extras = {**estimator.outputs, **(estimator.curves if curves else {})}
    outputs = {
        **labelled(table_columns(fit, level), parameter=fit.parameters),
        "returns_used": fit.returns_used,
        "dt": fit.dt,
        "settings": json.dumps(settings, default=str),
        **_path_outputs(returns, curves),
        "daily_pattern": returns.pattern if curves else None,
    }
    for name in (fit.parameters.keys() | extras.keys()) & {*outputs, *FIT_OUTPUTS}:
        raise InputError(f"this study has its own {name!r}; rename that of {estimator.name}.")
    outputs = fit_outputs(fit) | outputs | {key: get(fit, returns) for key, get in extras.items()}
    doubts = [*returns.doubts, *fit.doubts]
    if choice is not None and choice.get("message"):
        outputs["message"] = f"{choice['message']} {fit.message}".strip()
        if not choice["determined"]:
            doubt = Doubt(NOT_IDENTIFIED, f"{choice['message']} Take alpha from the likelihood.")
            doubts.insert(0, doubt)
    return outputs | doubt_outputs(doubts)


@study(
    name="historical-volatility",
    outputs={
        "historical": Output("The standard deviation of all the returns", "per √year"),
        "latest_windowed": Output("The windowed volatility after the last return", "per √year"),
        "latest_ewma": Output("The EWMA volatility after the last return", "per √year"),
        **DOUBT_OUTPUTS,
        **_PATH_OUTPUTS,
        "windowed": Output("Root mean square of the last `window` returns", "per √year", _TIME),
        "ewma": Output("Exponentially weighted volatility", "per √year", _TIME),
    },
    headline=("historical", "latest_windowed", "latest_ewma"),
    check=check_preparation,
    version=2,
    still_valid=partial(sampled_alike, default_step="1d"),
    witnesses=("historical",),
)
def historical(
    prices: pd.Series,
    step: str = "1d",
    hours: str | None = None,
    start: str | None = None,
    end: str | None = None,
    window: int = 90,
    decay: float = 0.94,
    curves: bool | None = None,
    date: object = None,
    bad_ticks: str = "name",
) -> Outputs:
    """Historical, windowed and EWMA volatility. `curves` is as in the study estimate."""
    returns = returns_asked_for(prices, locals())
    paths = {
        "windowed": estimators.windowed_volatility(returns, window=window),
        "ewma": estimators.ewma_volatility(returns, decay=decay),
    }
    curves = date is None if curves is None else curves
    return {
        "historical": estimators.historical_volatility(returns),
        **{f"latest_{name}": path[-1] for name, path in paths.items()},
        **_path_outputs(returns, curves),
        **(paths if curves else {}),
        **doubt_outputs(returns.doubts),
    }


def _by_segment(output: Output) -> Output:
    return Output(output.description, output.units, ("segment", *output.dims))


@study(
    name="estimate-segments",
    outputs={
        **TABLE_OUTPUTS,
        "segments": "Number of segments",
        "segment_start": "The end of a segment's first return",
        "segment_end": "The end of its last",
        "returns_used": "Number of returns in it",
        "message": "What to know about its fit",
        **DOUBT_OUTPUTS,
        **_PATH_OUTPUTS,
        **{name: _by_segment(each) for name, each in SPECTRUM_OUTPUTS.items()},
        "simulated_spectrum": _by_segment(
            Output("That of one path of the fitted model, prepared alike", dims=_FREQUENCY)
        ),
    },
    headline=tuple(TABLE_OUTPUTS),
    check=check_estimate,
    version=2,
    still_valid=fitted_alike,
    former_defaults=FORMER_DEFAULTS,
    witnesses=WITNESSES,
)
def estimate_segments(
    rng: np.random.Generator,
    prices: pd.Series,
    model: str | history.Fitter = "exp-ou",
    method: str | None = None,
    step: str = "auto",
    hours: str | None = None,
    pattern: bool = True,
    decimate: int = 1,
    days_per_year: float | None = None,
    start: str | None = None,
    end: str | None = None,
    depth: int = 4,
    bands: int | None = 4,
    penalty: float = 1.0,
    hold_rho: float | None = None,
    options: Mapping[str, object] | None = None,
    level: float = 0.95,
    shocks: str | None = None,
    bad_ticks: str = "name",
) -> Outputs:
    """Find segments of stationarity, and estimate within each (Fouque et al. 2000, 4.2 to 4.4).

    `depth`, `bands` and `penalty` are those of `stationary_segments`, and the rest as in the study
    estimate. Outputs run along `segment`, but `doubts` are those of all the segments.
    """
    given = dict(locals())
    returns, estimator = returns_asked_for(prices, given), history.find_estimator(model)
    slices = estimators.stationary_segments(returns, depth=depth, bands=bands, penalty=penalty)
    parts, numbers = [returns[rows] for rows in slices], range(1, len(slices) + 1)
    with quietly():
        fits = [estimator(part, **fit_options(given)) for part in parts]
    # The data may choose other shocks or factors in each segment.
    names = list(dict.fromkeys(name for fit in fits for name in fit.parameters))
    tables = [table_columns(fit, level, names) for fit in fits]
    by_parameter = {key: [each[key] for each in tables] for key in TABLE_OUTPUTS}
    columns = {
        "segment_start": [part.times[0] for part in parts],
        "segment_end": [part.times[-1] for part in parts],
        "returns_used": [len(part) for part in parts],
        "message": [fit.message for fit in fits],
    }
    doubts = (
        Doubt(each.code, f"Segment {number}: {each.message}")
        for number, fit in zip(numbers, fits, strict=True)
        for each in fit.doubts
        if each not in returns.doubts
    )
    outputs = {
        **labelled(by_parameter, segment=numbers, parameter=names),
        **labelled(columns, segment=numbers),
        **doubt_outputs([*returns.doubts, *doubts]),
        "segments": len(parts),
        **_path_outputs(returns),
    }
    if SPECTRUM_OUTPUTS.keys() <= estimator.curves.keys():
        spectra = [_spectra(estimator, *each, rng) for each in zip(fits, parts, strict=True)]
        for key in spectra[0]:
            padded = np.full((len(parts), max(len(each[key]) for each in spectra)), np.nan)
            for row, each in zip(padded, spectra, strict=True):
                row[: len(each[key])] = each[key]
            outputs[key] = (("segment", *_FREQUENCY), padded, {"segment": list(numbers)})
    return outputs


def _spectra(
    estimator: history.Estimator,
    fit: estimators.HistoryFit,
    returns: estimators.Returns,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """With that of a simulated path, the paper's check of the whole pipeline (4.4.3)."""
    curves = {key: np.asarray(estimator.curves[key](fit, returns)) for key in SPECTRUM_OUTPUTS}
    if source := estimator.source(fit.parameters, fit.model):
        window = round(1 / (curves["frequency"][0] * returns.dt))
        simulated = history.resimulate(returns, source, rng)
        curves["simulated_spectrum"] = history.periodogram(2 * simulated.log_sizes, window)[1]
    return curves
