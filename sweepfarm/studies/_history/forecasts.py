"""The race between forecasts of volatility: windows, each model's forecasts, and their scores."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepfarm._core import (
    DOUBT_OUTPUTS,
    Doubt,
    InputError,
    doubt_outputs,
    unknown_name,
    whole_number,
)
from sweepfarm.estimators import _internal as history
from sweepfarm.farm import Output, study
from sweepfarm.inference import _internal as inference_tools
from sweepfarm.studies._gathered import DONE, FAILED, in_doubt
from sweepfarm.studies._history.estimate import check_preparation
from sweepfarm.studies._outputs import Outputs, labelled, quietly

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_ROW = ("row",)
_BY_ROW = ("origin", "day", "measured", "log_return", "forecast", "value_at_risk")
_FORECAST_OUTPUTS: dict[str, Output | str] = {
    "next_day": Output("Volatility forecast at the last close, for the next day", "per √year"),
    "outlook": Output("The same over each horizon, in trading days", "per √year"),
    "scale": "The factor that takes the model's own variance to the measured one",
    "measure": 'How a day\'s variance is measured: "realised", "session", "range" or "squared"',
    **DOUBT_OUTPUTS,
    "origin": Output("The trading day at whose close the row's forecasts are made", dims=_ROW),
    "day": Output("The next trading day", dims=_ROW),
    "measured": Output("Its measured variance", "per year", _ROW),
    "log_return": Output("Its return", dims=_ROW),
    "forecast": Output("Volatility forecast over `horizon` days from it on", "per √year"),
    "value_at_risk": "The loss in its log return that is exceeded with chance 1 − `level`",
}
_ACCOUNTS = {
    "days_used": "Number of days compared, the same for every model",
    "days_missing": "Number of days for which the model has no forecast",
    "windows": "Number of refits",
    "windows_failed": "Number of them that failed",
    "windows_doubted": "Number whose fit or prices are in doubt; their forecasts are scored",
    "message": "The target, and the models that failed or were doubted",
    **DOUBT_OUTPUTS,
}
_TARGETS = {
    "realised": "realised variance, with nights",
    "session": "realised variance, without nights",
    "range": "the variance from daily ranges, with nights",
    "squared": "the squared return from close to close",
}
# A history's doubts. They spoil the target too, so the scores inherit them, unlike a model's own.
_OF_PRICES = (
    "split",
    "bad-tick",
    "close-off-range",
    "unchanged-prices",
    "price-limit",
    "returns-or-prices",
    "returns-assumed",
    "implausible-returns",
    "implausible-prices",
    "dates-assumed",
)


def _options_of(given: Mapping[str, Any]) -> Mapping[str, object]:
    tables = given.get("options") or {}
    if not isinstance(tables, Mapping) or not all(isinstance(e, Mapping) for e in tables.values()):
        raise InputError('`options` has a table for each model, as { garch = { shocks = "t" } }.')
    for name in tables:
        history.find_estimator(name)
    return dict(tables.get(history.stored_name(given.get("model", "garch")), {}))


def _check_forecasts(given: Mapping[str, Any]) -> None:
    history.find_estimator(given.get("model", "garch")).check_options(_options_of(given))
    check_preparation(given)
    whole_number("longest", given.get("longest", 1), least=1)
    if (measure := given.get("measure", "auto")) not in history.MEASURES:
        raise unknown_name("measure of variance", measure, history.MEASURES)
    if not isinstance(nights := given.get("nights", True), bool | np.bool_):
        raise InputError(f"nights must be true or false, not {nights!r}.")
    if not nights and measure not in ("auto", "realised"):
        raise InputError(
            f'nights = false is for realised variance; leave out measure = "{measure}".'
        )
    for level in _rising("levels", given.get("levels", [0.99]), "[0.95, 0.99]"):
        history.tail_chance(level)


def _check_race(given: Mapping[str, object]) -> None:
    for horizon in _rising("horizons", given.get("horizons", [1]), "[1, 5, 21]"):
        whole_number("each horizon", horizon, least=1)
    whole_number("resamples", given.get("resamples", 1000), least=100)


def _rising(name: str, given: object, example: str) -> list[float]:
    values = np.asarray(given)
    is_list = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not is_list or (np.diff(values) <= 0).any():
        raise InputError(f"{name} must be a rising list, such as {example}, not {given!r}.")
    return list(values.tolist())


@study(
    name="forecast-window",
    outputs={"first_date": "The window's first date", "last_date": "Its last"},
    headline=("first_date", "last_date"),
)
def forecast_window(prices: pd.Series) -> Outputs:
    """The dates of a window of prices, on which rolling-forecasts refits each model."""
    first, last = history.dated(prices).index[[0, -1]].tz_localize(None).normalize()
    return {"first_date": first, "last_date": last}


@study(
    name="rolling-forecasts",
    outputs=_FORECAST_OUTPUTS,
    headline=("next_day",),
    check=_check_forecasts,
)
def rolling_forecasts(
    prices: pd.Series,
    window: Mapping[str, object],
    model: str | history.Fitter = "garch",
    options: Mapping[str, Mapping[str, object]] | None = None,
    longest: int = 21,
    levels: Sequence[float] = (0.95, 0.99),
    measure: str = "auto",
    nights: bool = True,
    step: str = "auto",
    hours: str | None = None,
    pattern: bool = True,
    days_per_year: float | None = None,
    bad_ticks: str = "name",
) -> Outputs:
    """Fit a model on a window, and forecast at each close from then up to this date.

    `window` is a forecast-window stage with `lag = 1`. `model` is a built-in estimator, or your own
    as "module:function", and `options` has a table for each by name. Horizons run from 1 to
    `longest` days, and `levels` are those of the next day's value at risk. `measure` is as in
    `fit_har`; without `nights` it covers trading hours alone. The rest is as in `prepare_returns`,
    but models of daily returns ignore `step`.
    """
    return _forecasts(prices, window, locals())


@study(
    name="latest-forecasts",
    outputs=_FORECAST_OUTPUTS,
    headline=("next_day",),
    plots=(("plot_output", {"outputs": "outlook"}),),
)
def latest_forecasts(
    prices: pd.Series, windows: xr.Dataset, earlier: xr.Dataset, model: str | history.Fitter
) -> Outputs:
    """Carry a rolling-forecasts stage on from the last window to the end of the prices.

    Give `prices` whole, and gather both the `windows` and that `earlier` stage across date.
    """
    last = windows.sortby("date").isel(date=-1)
    window = {name: last[name].to_numpy() for name in ("first_date", "last_date")}
    return _forecasts(prices, window, {**earlier.attrs["fixed"], "model": model})


def _forecasts(prices: pd.Series, window: Mapping[str, Any], given: Mapping[str, Any]) -> Outputs:
    if "last_date" not in window:
        raise InputError('give `window` as { from = "a forecast-window stage", lag = 1 }.')
    dates = np.datetime64(window["first_date"], "D"), np.datetime64(window["last_date"], "D")
    rules = history.Rules(**{name: given[name] for name in history.Rules._fields if name in given})
    estimator = history.find_estimator(given["model"])
    with quietly():
        made = history.rolling_forecasts(prices, dates, estimator, _options_of(given), rules)
    horizons, levels = list(range(1, rules.longest + 1)), list(rules.levels)
    return {
        "next_day": np.sqrt(made.outlook[0]),
        **labelled({"outlook": np.sqrt(made.outlook)}, horizon=horizons),
        **{name: getattr(made, name) for name in ("scale", "measure", *_BY_ROW[:4])},
        "forecast": (("row", "horizon"), np.sqrt(made.expected), {"horizon": horizons}),
        "value_at_risk": (("row", "level"), made.value_at_risk, {"level": levels}),
        **doubt_outputs(made.doubts),
    }


def _gathered(
    forecasts: xr.Dataset, latest: xr.Dataset | None
) -> tuple[inference_tools.ForecastDays, Outputs, list[Doubt]]:
    """The days, an account of each model's windows, and a doubt of each kind about the prices."""
    import xarray as xr

    if set(getattr(getattr(forecasts, "status", None), "dims", ())) != {"date", "model"}:
        raise InputError('give `forecasts` as { from = "stage", across = ["date", "model"] }.')
    stages = [forecasts.transpose("model", "date", ...)]
    if latest is not None:
        stages.append(latest.sel(model=forecasts["model"]).expand_dims("date", axis=1))
    parts = [
        each[list(_BY_ROW)].rename(row="at").stack(row=("date", "at"), create_index=False)
        for each in stages
        if "day" in each and (each["status"] == DONE).any()
    ]
    if not parts:
        raise InputError("no model has forecast any window; `sweepfarm status` says why.")
    rows = xr.concat([each.reset_coords(drop=True) for each in parts], "row", join="exact")
    days = inference_tools.ForecastDays(rows)

    def by_window(name: str) -> np.ndarray:
        blank = (xr.full_like(each["status"], "", object) for each in stages)
        return np.hstack([e.get(name, b).fillna("") for e, b in zip(stages, blank, strict=True)])

    status, codes = by_window("status"), by_window("doubts")
    counts = {
        "windows": np.isin(status, (DONE, FAILED)).sum(axis=1),
        "windows_failed": (status == FAILED).sum(axis=1),
        "windows_doubted": np.hstack([in_doubt(each) for each in stages]).sum(axis=1),
        "days_missing": days.missing,
    }
    measures = [words for name, words in _TARGETS.items() if name in by_window("measure")]
    lines = [f"The target is {', or '.join(measures)}."]
    if lost := np.count_nonzero(~days.shared):
        lines.append(f"Days that are not scored, for want of a forecast: {lost:,}.")
    if len(resumed := days.after_gaps):
        lines.append(
            f"Gaps, as at a halt, across which nothing is scored: {len(resumed):,}. The first ends "
            f"on {resumed[0].astype('datetime64[D]')}."
        )
    for at, name in enumerate(days.models):
        total = counts["windows"][at]
        if failed := counts["windows_failed"][at]:
            lines.append(f"{name} failed on {failed} of {total} windows.")
        if doubted := counts["windows_doubted"][at]:
            kinds = Counter(code for each in codes[at] for code in each.split(",") if code)
            lines.append(f"{name} is doubted on {doubted} of {total} windows: {', '.join(kinds)}.")
    said = "\n".join(by_window("doubt_messages").flat).splitlines()
    messages = dict(line.partition(": ")[::2] for line in reversed(said))
    inherited = [Doubt(code, messages[code]) for code in _OF_PRICES if code in messages]
    return days, labelled(counts, model=days.models) | {"message": " ".join(lines)}, inherited


def _outputs(statistics: inference_tools.Statistics) -> Outputs:
    outputs: Outputs = {}
    for columns, labels in statistics:
        outputs |= labelled(columns, **labels) if labels else columns
    return outputs


@study(
    name="forecast-race",
    outputs={
        "qlike": "Mean of t/f − log(t/f) − 1, for measured variance t and its forecast f",
        "qlike_p_value": "Diebold and Mariano's, against the model with the least QLIKE",
        "qlike_set_p_value": "The 90% model confidence set holds the models with at least 0.1",
        "mse": "Mean of (t − f)², with variances per year",
        "mse_p_value": "As qlike_p_value, for the squared error",
        "mse_set_p_value": "As qlike_set_p_value, for the squared error",
        "bias": "Mean of t/f; above 1 the forecasts are too low",
        "dm_statistic": "Negative if the model's loss is less than the rival's",
        "dm_p_value": "Two-sided",
        "daily_qlike": "The QLIKE of the forecast whose first day this is",
        "next_day_forecast": Output("The day's volatility, forecast a day before", "per √year"),
        "measured_volatility": Output("The root of its measured variance", "per √year"),
        **_ACCOUNTS,
    },
    headline=("qlike", "qlike_p_value", "qlike_set_p_value", "mse", "mse_set_p_value", "bias"),
    plots=("plot_forecast_field", "plot_forecast_race", "plot_forecasts"),
    check=_check_race,
)
def forecast_race(
    rng: np.random.Generator,
    forecasts: xr.Dataset,
    latest: xr.Dataset | None = None,
    horizons: Sequence[int] = (1, 5, 21),
    resamples: int = 1000,
) -> Outputs:
    """Score forecasts of the mean variance over each of `horizons` trading days.

    Gather a rolling-forecasts stage across date and model, and its `latest` across model. Models
    are compared on the days that all forecast. One with under half as many as another is left out.
    """
    days, accounts, inherited = _gathered(forecasts, latest)
    horizons = [int(each) for each in horizons]
    scores = _outputs(inference_tools.variance_race(days, horizons, resamples, rng))
    return scores | accounts | doubt_outputs([*inherited, *days.doubts(horizons)])


@study(
    name="risk-backtest",
    outputs={
        "breaches": "Number of days whose loss exceeded the value at risk",
        "breach_rate": "Their share of the days, which should be 1 − level",
        "kupiec": "Kupiec's likelihood ratio, for that rate",
        "kupiec_p_value": "Small if the rate is wrong",
        "independence": "Christoffersen's likelihood ratio, for breaches on successive days",
        "independence_p_value": "Small if they come in runs",
        "coverage_p_value": "Christoffersen's conditional coverage: both tests at once",
        "quantile_loss": "The mean pinball loss, in log return; the true quantile has the least",
        "value_at_risk": "The day's, in log return, from the close before",
        "log_return": "The day's return, if it is compared",
        **_ACCOUNTS,
    },
    headline=(
        "breaches",
        "breach_rate",
        "kupiec_p_value",
        "independence_p_value",
        "coverage_p_value",
        "quantile_loss",
    ),
    plots=("plot_risk_field", "plot_value_at_risk"),
)
def risk_backtest(
    rng: np.random.Generator, forecasts: xr.Dataset, latest: xr.Dataset | None = None
) -> Outputs:
    """Backtest the next day's value at risk, on the inputs and the days of forecast-race."""
    days, accounts, inherited = _gathered(forecasts, latest)
    scores = _outputs(inference_tools.risk_race(days, rng))
    return scores | accounts | doubt_outputs([*inherited, *days.doubts()])
