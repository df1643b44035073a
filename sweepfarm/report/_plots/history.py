"""Variograms, spectra and volatility paths, from a stage that was fitted to a price history."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sweepfarm._core import Floats
from sweepfarm.report._plots.canvas import (
    COLOURS,
    GREY,
    INK,
    NORMAL,
    Canvas,
    Drawn,
    Target,
    date_ticks,
    label_axes,
    log_scale,
    plain,
    room_in,
    tick_labels,
)
from sweepfarm.report._plots.declared import suiting
from sweepfarm.report._view import PARAMETER, Results, View, Where, open_view
from sweepfarm.report._words import shortened

_MOST_FITS, _MOST_SEARCHED, _MOST_POINTS = 6, 500, 800
_PATHS = {
    "volatility": "filtered",
    "slow_volatility": "slow factor",
    "windowed": "windowed",
    "ewma": "EWMA",
}


def has_variogram(view: View, **options: object) -> bool:
    return view.has("lag_days", "variogram", "variogram_fit")


def has_spectrum(view: View, **options: object) -> bool:
    return view.has("frequency", "spectrum", "spectrum_fit")


def has_path(view: View, **options: object) -> bool:
    return view.has("time", "log_return")


def _widens(lags: Floats) -> bool:
    """Whether the lags were spaced for several time scales, and not evenly."""
    gaps = np.diff(lags).ravel()
    gaps = gaps[gaps > 0]
    return bool(len(gaps) and gaps.max() > 10 * gaps.min())


def _fitted_curves(view: View, x: str, y: str, target: Target) -> tuple[Canvas, View]:
    """Points and their fit, with a panel for each value of the first free dimension."""
    point = view.inner(y)[-1]
    across = next(iter(view.free(y, point)), None)
    view = view.sliced(y, point, across).at_most(across, _MOST_SEARCHED)
    if across is not None and (stored := view.data[y].notnull().any(point).values).any():
        view = view.taking({across: stored})
    view = view.at_most(across, room_in(target, _MOST_FITS))
    view = view.loaded(x, y, f"{y}_fit", f"simulated_{y}")
    count = view.data.sizes.get(across, 1)
    canvas = Canvas(target, count, columns=2 if count in (2, 4) else 3)
    for index, ax in enumerate(canvas.panels):
        data = view.data if across is None else view.data.isel({across: index})
        if across is not None:
            title = f"{plain(shortened(across, 20))} = {tick_labels([data[across].values])[0]}"
            ax.set_title(title, fontsize=NORMAL, color=INK)
        if view.has(simulated := f"simulated_{y}"):
            ax.plot(data[x], data[simulated], color="#b5b5b5", linewidth=0.7, label="simulated")
        ax.plot(data[x], data[y], ".", color=COLOURS[0], markersize=3, label="data")
        ax.plot(data[x], data[f"{y}_fit"], color=COLOURS[1], linewidth=1.6, label="fit")
    return canvas, view


@suiting(has_variogram, rank=80)
def plot_variogram(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """The variogram of log|D| and the fitted model's. D is the normalised return.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, has_variogram, "a variogram")
    canvas, view = _fitted_curves(view, "lag_days", "variogram", ax)
    for panel in canvas.panels:
        label_axes(panel, "lag (trading days)", "variogram of log|D|")
        if _widens(view.data["lag_days"].values):
            log_scale(panel, "x")
    return canvas.finish("Variogram", view.caption())


@suiting(has_spectrum, rank=90)
def plot_spectrum(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """The spectrum of log D², the fitted model's, and that of a simulated path where stored.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, has_spectrum, "a spectrum")
    canvas, view = _fitted_curves(view, "frequency", "spectrum", ax)
    for panel in canvas.panels:
        label_axes(panel, "frequency (cycles a year)", "spectrum of log D²")
        if (view.data["spectrum"] > 0).any():
            log_scale(panel, "x")
            log_scale(panel, "y")
    return canvas.finish("Spectrum", view.caption())


@suiting(has_path, rank=70)
def plot_volatility(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """Volatility through time, over each day's realised volatility, with any segments.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, has_path, "a path of returns")
    view = view.sliced("log_return", "observation")
    ends = ("segment_start", "segment_end", "estimate")
    view = view.loaded("time", "log_return", "dt", *_PATHS, *ends)
    names = [name for name in ("log_return", *_PATHS) if view.has(name)]
    path = pd.DataFrame({name: view.data[name].values for name in names}, view.data["time"].values)
    path = path[path.index.notna()]
    canvas = Canvas(ax)
    (panel,) = canvas.panels
    if len(path):
        view = view.noting(_draw_realised(panel, path["log_return"], view))
        block = np.arange(len(path)) // max(len(path) // _MOST_POINTS, 1)
        means = path.rename_axis("time").reset_index().groupby(block).mean()
        drawn = [name for name in names[1:] if means[name].notna().any()]
        for colour, name in zip(COLOURS, drawn, strict=False):
            panel.plot(means["time"], 100 * means[name], color=colour, lw=1, label=_PATHS[name])
        if drawn and len(means) < len(path):
            view = view.noting(f"Lines are means over {np.sum(block == 0)} returns.")
        if view.has(*ends):
            _draw_segments(panel, view)
        date_ticks(panel)
    panel.set_ylim(bottom=0)
    label_axes(panel, None, "volatility (% a year)")
    return canvas.finish("Volatility", view.caption())


def _draw_realised(ax: Axes, returns: pd.Series, view: View) -> str:
    """Returns the caption's words."""
    days = returns.index.normalize()
    if view.has("dt"):
        per_year = 1 / float(view.data["dt"])
    else:
        per_year = len(returns) / max((days[-1] - days[0]).days + 1, 1) * 365.25
    is_intraday = len(returns) >= 3 * days.nunique()
    groups = days if is_intraday else np.arange(len(returns)) // 5
    squares = (returns**2).rename_axis("time").reset_index().groupby(np.asarray(groups)).mean()
    realised = 100 * np.sqrt(per_year * squares["log_return"])
    ax.plot(squares["time"], realised, ".", color="#999999", markersize=2.5, label="realised")
    return f"Realised volatility is over {'each day' if is_intraday else 'five returns'}."


def _draw_segments(ax: Axes, view: View) -> None:
    data = view.data.dropna("segment", subset=["segment_start"])
    starts, ends = data["segment_start"].values, data["segment_end"].values
    for start in starts[1:]:
        ax.axvline(start, color=GREY, linewidth=0.9, linestyle="--", label="new segment")
    for name in [each for each in data[PARAMETER].values if view.units(each) == "per √year"][:1]:
        volatility = 100 * data["estimate"].sel({PARAMETER: name}).values
        ax.hlines(volatility, starts, ends, color=COLOURS[1], linewidth=2, label=name, zorder=3)
