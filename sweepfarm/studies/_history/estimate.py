"""Estimating a model from a price history: all of it, a rolling window, or each segment."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError
from sweepfarm.farm import Output, study
from sweepfarm.studies._outputs import quietly

if TYPE_CHECKING:
    from sweepfarm.estimators import Returns
    from sweepfarm.estimators._internal import Fit

PREPARATION = ("step", "hours", "pattern", "average", "decimate", "days_per_year", "start", "end")
_FIT_OPTIONS = ("method", "lags", "median_filter", "first_lag", "window", "smoothing")
_HORIZONS = (1, 2, 5, 10, 21, 42, 63, 126, 252, 504)
_TIME, _LAG, _FREQUENCY = ("observation",), ("variogram_point",), ("spectrum_point",)

TABLE_OUTPUTS = {
    "estimate": "Each parameter's estimate; rates are per year",
    "lower": "The lower end of its interval, if the method gives one",
    "upper": "The upper end",
}
PATH_OUTPUTS = {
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
    return {**others, **{name: value for name, value in named.items() if value is not None}}


def check_estimate(given: Mapping[str, Any]) -> None:
    """Refuse unknown names and malformed steps before any data is read."""
    from sweepfarm.estimators._internal import check_fitter, normal_reach, parse_hours, parse_step

    check_fitter(given.get("model", "exp-ou"), fit_options(given))
    normal_reach(given.get("level", 0.95))
    parse_step(given.get("step"))
    if given.get("hours") is not None:
        parse_hours(given["hours"])
    _period(given)


def _period(given: Mapping[str, Any]) -> slice:
    import numpy as np

    try:
        first, last = (
            None if given.get(end) is None else str(np.datetime64(str(given[end])[:10], "D"))
            for end in ("start", "end")
        )
    except ValueError as error:
        raise InputError(f"start and end must be dates such as 2019-05-06: {error}.") from None
    return slice(first, last)


def prepared(prices: Any, given: Mapping[str, Any]) -> Returns:
    """The returns that a study's parameters ask for."""
    from sweepfarm.estimators import prepare_returns

    if (period := _period(given)) != slice(None) and (prices := prices.loc[period]).empty:
        raise InputError(f"there are no prices from start {period.start} to end {period.stop}.")
    return prepare_returns(
        prices, **{name: given[name] for name in PREPARATION[:-2] if name in given}
    )


def fitted(returns: Returns, given: Mapping[str, Any]) -> Fit:
    from sweepfarm.estimators._internal import FITTERS

    with quietly():
        return FITTERS[given["model"]](returns, **fit_options(given))


def along_parameter(columns: Mapping[str, Any], names: Any) -> dict[str, Any]:
    return {key: ("parameter", each, {"parameter": list(names)}) for key, each in columns.items()}


def table_columns(fit: Fit, level: float) -> dict[str, Any]:
    lower, upper = zip(*(fit.interval(name, level) for name in fit.parameters), strict=True)
    return {"estimate": list(fit.parameters.values()), "lower": lower, "upper": upper}


def spectrum_outputs(fit: Any) -> dict[str, Any]:
    curve = fit.spectrum
    return {"frequency": curve.x, "spectrum": curve.observed, "spectrum_fit": curve.fitted}


def _curves(fit: Any, returns: Returns) -> dict[str, Any]:
    outputs: dict[str, Any] = {"time": returns.times, "log_return": returns.log_returns}
    outputs["daily_pattern"] = returns.pattern
    if hasattr(fit, "volatility"):
        outputs["volatility"] = fit.volatility
    if hasattr(fit, "variogram"):
        curve = fit.variogram
        outputs |= {"variogram": curve.observed, "variogram_fit": curve.fitted}
        outputs |= {"lag_days": curve.x * returns.days_per_year, **spectrum_outputs(fit)}
    return outputs


@study(
    name="estimate",
    outputs={
        **TABLE_OUTPUTS,
        "time_scale_days": Output("1/alpha, in which volatility forgets", "trading days"),
        "factor_p_value": "Of the test that volatility is constant; above 0.01 it may be",
        "log_likelihood": "The maximised log-likelihood, if the method has one",
        "converged": "1 if the search converged",
        "returns_used": "Number of returns",
        "dt": Output("Trading time between returns", "years"),
        "message": "What to know about this fit",
        "preparation": "What was done to the prices, a line for each step",
        "settings": "All that is needed to repeat or simulate the fit, as JSON",
        "forecast": Output("GARCH volatility over the next `horizon` steps", "per √year"),
        **PATH_OUTPUTS,
        "daily_pattern": Output("Relative volatility of the return's time of day", dims=_TIME),
        "volatility": Output("Filtered volatility, without that pattern", "per √year", _TIME),
        "lag_days": Output("The variogram's lags", "trading days", _LAG),
        "variogram": Output("The variogram of log|D|", dims=_LAG),
        "variogram_fit": Output("The fitted model's variogram", dims=_LAG),
        **SPECTRUM_OUTPUTS,
    },
    headline=tuple(TABLE_OUTPUTS),
    check=check_estimate,
)
def estimate(
    prices: Any,
    choice: Mapping[str, Any] | None = None,
    model: str = "exp-ou",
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
    options: Mapping[str, Any] | None = None,
    level: float = 0.95,
    curves: bool | None = None,
    date: Any = None,
) -> dict[str, Any]:
    """Estimate volatility dynamics from a price history, or from a rolling window of one.

    `step` to `days_per_year` are `prepare_returns`' options, and `start` and `end` are dates.
    `method` and `hold_rho` to `smoothing` are `fit_exp_ou`'s; `options` has any other model's.
    `choice` is a choose-smoothing stage. Each parameter is an output, with `<name>_se`. Paths and
    `curves` are stored by default unless the stage has dates.
    """
    given = dict(locals())
    if choice is not None:
        if smoothing is not None or "best_smoothing" not in choice:
            raise InputError("`choice` must be a choose-smoothing stage, in place of `smoothing`.")
        given["smoothing"] = choice["best_smoothing"]
        check_estimate(given)
    returns = prepared(prices, given)
    fit: Any = fitted(returns, given)
    dynamics = getattr(fit, "model", None)
    settings = {
        "model": model,
        "options": fit_options(given),
        "preparation": {name: given[name] for name in PREPARATION},
        "parameters": fit.parameters,
        "dynamics": dynamics and dynamics.parameters,
    }
    outputs = {
        **fit.parameters,
        **{f"{name}_se": error for name, error in fit.standard_errors.items()},
        **along_parameter(table_columns(fit, level), fit.parameters),
        **{name: getattr(fit, name, None) for name in ("factor_p_value", "log_likelihood")},
        "converged": fit.converged,
        "returns_used": fit.returns_used,
        "dt": fit.dt,
        "message": " ".join(filter(None, [(choice or {}).get("message"), fit.message])),
        "preparation": "\n".join(returns.notes),
        "settings": json.dumps(settings, default=str),
    }
    if hasattr(fit, "forecast"):
        outputs["forecast"] = ("horizon", fit.forecast(_HORIZONS), {"horizon": _HORIZONS})
    return outputs | (_curves(fit, returns) if (date is None if curves is None else curves) else {})


@study(
    name="historical-volatility",
    outputs={
        "historical": Output("The standard deviation of all the returns", "per √year"),
        "latest_windowed": Output("The windowed volatility after the last return", "per √year"),
        "latest_ewma": Output("The EWMA volatility after the last return", "per √year"),
        "preparation": "What was done to the prices, a line for each step",
        **PATH_OUTPUTS,
        "windowed": Output("Root mean square of the last `window` returns", "per √year", _TIME),
        "ewma": Output("Exponentially weighted volatility", "per √year", _TIME),
    },
    headline=("historical", "latest_windowed", "latest_ewma"),
    check=lambda given: check_estimate({k: v for k, v in given.items() if k in PREPARATION}),
)
def historical(
    prices: Any,
    step: str = "1d",
    hours: str | None = None,
    start: str | None = None,
    end: str | None = None,
    window: int = 90,
    decay: float = 0.94,
    curves: bool | None = None,
    date: Any = None,
) -> dict[str, Any]:
    """Historical, windowed and EWMA volatility. `curves` is as in the study estimate."""
    from sweepfarm.estimators import ewma_volatility, historical_volatility, windowed_volatility

    returns = prepared(prices, {"step": step, "hours": hours, "start": start, "end": end})
    paths = {
        "windowed": windowed_volatility(returns, window=window),
        "ewma": ewma_volatility(returns, decay=decay),
    }
    outputs = {
        "historical": historical_volatility(returns),
        **{f"latest_{name}": path[-1] for name, path in paths.items()},
        "preparation": "\n".join(returns.notes),
    }
    if date is None if curves is None else curves:
        outputs |= {"time": returns.times, "log_return": returns.log_returns, **paths}
    return outputs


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
        "preparation": "What was done to the prices, a line for each step",
        **PATH_OUTPUTS,
        **{name: _by_segment(each) for name, each in SPECTRUM_OUTPUTS.items()},
        "simulated_spectrum": _by_segment(
            Output("That of one path of the fitted model, prepared alike", dims=_FREQUENCY)
        ),
    },
    headline=tuple(TABLE_OUTPUTS),
    check=check_estimate,
)
def estimate_segments(
    rng: Any,
    prices: Any,
    model: str = "exp-ou",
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
    options: Mapping[str, Any] | None = None,
    level: float = 0.95,
) -> dict[str, Any]:
    """Find segments of stationarity, and estimate within each (Fouque et al. 2000, 4.2 to 4.4).

    `depth`, `bands` and `penalty` are those of `stationary_segments`, and the rest as in the study
    estimate. Outputs run along `segment`.
    """
    given = dict(locals())
    import numpy as np

    from sweepfarm.estimators import stationary_segments

    returns = prepared(prices, given)
    found = stationary_segments(returns, depth=depth, bands=bands, penalty=penalty)
    parts = [returns[rows] for rows in found]
    fits = [fitted(part, given) for part in parts]
    tables = [table_columns(fit, level) for fit in fits]
    segments = {"segment": np.arange(1, len(parts) + 1)}
    labels = segments | {"parameter": list(fits[0].parameters)}
    columns = {
        "segment_start": [part.times[0] for part in parts],
        "segment_end": [part.times[-1] for part in parts],
        "returns_used": [len(part) for part in parts],
        "message": [fit.message for fit in fits],
    }
    outputs = {
        **{key: (tuple(labels), [each[key] for each in tables], labels) for key in tables[0]},
        **{key: ("segment", np.array(each), segments) for key, each in columns.items()},
        "segments": len(parts),
        "preparation": "\n".join(returns.notes),
        "time": returns.times,
        "log_return": returns.log_returns,
    }
    if hasattr(fits[0], "spectrum"):
        spectra = [_with_simulated(*each, rng) for each in zip(fits, parts, strict=True)]
        for key in spectra[0]:
            padded = np.full((len(parts), max(len(each[key]) for each in spectra)), np.nan)
            for row, each in zip(padded, spectra, strict=True):
                row[: len(each[key])] = each[key]
            outputs[key] = (("segment", *_FREQUENCY), padded, segments)
    return outputs


def _with_simulated(fit: Any, returns: Returns, rng: Any) -> dict[str, Any]:
    """The paper's check of the whole pipeline (4.4.3)."""
    from sweepfarm.estimators._internal import periodogram, resimulate

    outputs = spectrum_outputs(fit)
    window = round(1 / (outputs["frequency"][0] * returns.dt))
    simulated = resimulate(returns, fit.model, rng)
    return outputs | {"simulated_spectrum": periodogram(2 * simulated.log_sizes, window)[1]}
