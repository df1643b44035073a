"""Races between forecasts of volatility, and backtests of value at risk."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from sweepfarm.report._plots.canvas import (
    COLOURS,
    GREY,
    INK,
    SMALL,
    Canvas,
    Drawn,
    Target,
    date_ticks,
    heat_map,
    label_axes,
    log_scale,
    plain,
    tick_labels,
)
from sweepfarm.report._plots.declared import suiting
from sweepfarm.report._view import Results, View, Where, open_view
from sweepfarm.report._words import counted, number

_SET_SIZE, _TEST_SIZE = 0.1, 0.05
_MOST_NAMED = 40
_RACE, _RISK = "a race between forecasts", "a backtest of value at risk"


def _with(output: str, *, many: bool = False) -> Callable[..., bool]:
    return lambda view, **_: view.has(output) and (not many or view.key is not None)


_has_race, _has_races = _with("daily_qlike"), _with("daily_qlike", many=True)
_has_risk, _has_risks = _with("breach_rate"), _with("breach_rate", many=True)


def _one_cell(view: View, *names: str) -> View:
    """These outputs of one underlying, on its own days, with its message as a note."""
    view = view.sliced(names[0], *view.inner(names[0])).loaded(*names, "message")
    if "day" in view.data.dims:
        has_day = view.data[names[0]].notnull().any(set(view.data[names[0]].dims) - {"day"})
        view = view.taking({"day": has_day.values})
    return view


def _colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def _line(ax: Axes, values: xr.DataArray, index: int, *, named: bool) -> None:
    name = plain(values["model"].item()) if named else None
    style = ("-", "--", ":")[index // len(COLOURS) % 3]
    ax.plot(values["day"], values, style, color=_colour(index), linewidth=1, label=name)


@suiting(_has_race, rank=None)
def plot_forecast_race(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """Each model's QLIKE at each horizon, the least first, and the model confidence set.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, _has_race, _RACE)
    view = _one_cell(view, "qlike", "qlike_set_p_value", "days_used")
    horizons = view.data["horizon"].values
    canvas = Canvas(ax, len(horizons), columns=3, height=1 + 0.3 * view.data.sizes["model"])
    for panel, horizon in zip(canvas.panels, horizons, strict=True):
        data = view.data.sel(horizon=horizon).sortby("qlike")
        inside = data["qlike_set_p_value"].values >= _SET_SIZE
        colours = np.where(inside, COLOURS[0], "#bdbdbd")
        bars = panel.barh(range(len(inside)), data["qlike"].fillna(0), 0.65, color=colours)
        words = [f"{each:.3f}" if np.isfinite(each) else "none" for each in data["qlike"].values]
        panel.bar_label(bars, words, padding=3, fontsize=SMALL, color=INK)
        panel.margins(x=0.3)
        panel.set_yticks(range(len(inside)), tick_labels(data["model"].values))
        panel.invert_yaxis()
        panel.grid(False, axis="y")
        label_axes(panel, "QLIKE")
        scored = counted(int(data["days_used"]), "forecast")
        canvas.name_panel(panel, f"{counted(int(horizon), 'day')}: {scored}")
    view = view.noting("Blue: the 90% model confidence set.", str(view.data["message"].item()))
    return canvas.finish("Forecast race", view.caption())


@suiting(_has_race, rank=None)
def plot_forecasts(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """The next day's forecasts beside what was measured, and when each model lost ground.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, _has_race, _RACE)
    view = _one_cell(view, "next_day_forecast", "measured_volatility", "daily_qlike")
    data, canvas = view.data.isel(horizon=0), Canvas(ax, 2, height=2.4)
    top, bottom = canvas.panels
    measured, forecasts = 100 * data["measured_volatility"], 100 * data["next_day_forecast"]
    top.plot(data["day"], measured, ".", color="#b0b0b0", markersize=2.5, label="measured")
    totals = data["daily_qlike"].cumsum("day").where(data["daily_qlike"].notnull())
    best = int(data["daily_qlike"].sum("day", min_count=1).fillna(np.inf).values.argmin())
    for index in range(data.sizes["model"]):
        _line(top, forecasts.isel(model=index), index, named=True)
        behind = totals.isel(model=index) - totals.isel(model=best, drop=True)
        _line(bottom, behind, index, named=False)
    log_scale(top, "y")
    top.set_ylim(bottom=max(float(forecasts.min()) / 3, top.get_ylim()[0]))
    label_axes(top, y="next day's volatility (% a year)")
    label_axes(bottom, y=f"summed QLIKE, less\nthat of {data['model'].values[best]}")
    for panel in canvas.panels:
        date_ticks(panel)
    horizon = counted(int(data["horizon"]), "day")
    view = view.noting(f"Below, at a horizon of {horizon}, a line rises while its model is worse.")
    return canvas.finish("Forecasts through time", view.caption())


@suiting(_has_risk, rank=None)
def plot_value_at_risk(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """Each model's value at risk at the highest level, with the returns that breached it.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, _has_risk, _RISK)
    view = _one_cell(view, "value_at_risk", "log_return", "breaches", "coverage_p_value")
    view = view.taking({"level": -1})
    returns = 100 * view.data["log_return"]
    canvas = Canvas(ax, view.data.sizes["model"], columns=2)
    for index, panel in enumerate(canvas.panels):
        data = view.data.isel(model=index)
        limit, name = -100 * data["value_at_risk"], data["model"].item()
        breached = returns.where(returns < limit)
        panel.plot(data["day"], returns, ".", color="#b0b0b0", markersize=2)
        panel.plot(data["day"], limit, color=COLOURS[0], linewidth=1)
        panel.plot(data["day"], breached, "v", color=COLOURS[1], markersize=4)
        found = f"{data['breaches'].item():.0f} breached, p = {data['coverage_p_value'].item():.2g}"
        canvas.name_panel(panel, f"{name}: {found if data['breaches'].notnull() else 'left out'}")
        if index:
            panel.sharey(canvas.panels[0])
        label_axes(panel, y="return (%)")
        date_ticks(panel)
    days, chance = int(returns.count()), 1 - float(view.data["level"])
    note = f"Of {counted(days, 'day')}, {number(chance * days)} should be breached."
    view = view.noting(note, "p is that of Christoffersen's conditional coverage.")
    return canvas.finish("Value at risk for the next day", view.caption())


def _field(
    view: View, ax: Target, values: xr.DataArray, marked: xr.DataArray, label: str, *, signed: bool
) -> Canvas:
    """Keys by models, with a panel for each horizon or level."""
    key, (dim,) = str(view.key), set(values.dims) - {view.key, "model"}
    keys, models = values[key].values, values["model"].values
    is_named = len(keys) <= _MOST_NAMED
    canvas = Canvas(ax, values.sizes[dim], columns=3, height=min(1.6 + 0.17 * len(keys), 8))
    for index, panel in enumerate(canvas.panels):
        table, marks = (e.isel({dim: index}).transpose(key, "model") for e in (values, marked))
        x, y = (np.arange(len(each) + 1) - 0.5 for each in (models, keys))
        is_last = index == len(canvas.panels) - 1
        heat_map(panel, x, y, table.values, label * is_last, signed=signed)
        if is_named:
            rows, columns = np.nonzero(marks.values)
            panel.plot(columns, rows, "o", color="white", markeredgecolor=GREY, markersize=4)
        counts = marks.sum(key).values
        names = [f"{name} ({count})" for name, count in zip(models, counts, strict=True)]
        panel.set_xticks(range(len(models)), tick_labels(names), rotation=90)
        shown = keys if is_named and not index else keys[:0]
        panel.set_yticks(range(len(shown)), tick_labels(shown))
        panel.invert_yaxis()
        canvas.name_panel(panel, f"{dim} {values[dim].values[index]:g}")
    return canvas


@suiting(_has_races, rank=None, over_keys=True)
def plot_forecast_field(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """On each of many underlyings, how far each model's QLIKE lies above the least.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, _has_races, f"{_RACE} on several underlyings")
    view = view.sliced("qlike", view.key, "horizon", "model").loaded("qlike", "qlike_set_p_value")
    excess = view.data["qlike"] - view.data["qlike"].min("model")
    excess = excess.clip(max=float(excess.quantile(0.95)))
    inside = view.data["qlike_set_p_value"] >= _SET_SIZE
    canvas = _field(view, ax, excess, inside, "QLIKE above the least", signed=False)
    view = view.noting(
        "Dots, counted in brackets: the 90% model confidence set. The worst 5% share a colour."
    )
    return canvas.finish(f"Forecast race by {view.key}", view.caption())


@suiting(_has_risks, rank=None, over_keys=True)
def plot_risk_field(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """On each of many underlyings, how much too often each model's value at risk is breached.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, _has_risks, f"{_RISK} on several underlyings")
    view = view.sliced("breach_rate", view.key, "level", "model")
    view = view.loaded("breach_rate", "coverage_p_value")
    excess = 100 * (view.data["breach_rate"] - (1 - view.data["level"]))
    rejected = view.data["coverage_p_value"] < _TEST_SIZE
    canvas = _field(view, ax, excess, rejected, "excess breaches (% of days)", signed=True)
    view = view.noting("Dots, counted in brackets: conditional coverage is rejected at 5%.")
    return canvas.finish(f"Value at risk by {view.key}", view.caption())
