"""The spread of each parameter across a stage's keys."""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from sweepfarm.farm._internal import LEFT_OUT, STATUS
from sweepfarm.report._cross_section import by_key_and_date, figures_in, has_cross_section
from sweepfarm.report._plots.canvas import (
    COLOURS,
    SMALL,
    Canvas,
    Drawn,
    Target,
    date_ticks,
    label_axes,
    room_in,
    tick_labels,
)
from sweepfarm.report._plots.curves import MOST_PANELS
from sweepfarm.report._plots.outputs import first_of
from sweepfarm.report._plots.readings import reading_of
from sweepfarm.report._view import DATE, Names, Results, Where, checked_names, open_view

_BANDS = {"5% to 95%": (0.05, 0.95, 0.15), "25% to 75%": (0.25, 0.75, 0.35)}
_MOST_NAMED = 24


def plot_cross_section(
    results: Results,
    parameters: Names = None,
    *,
    stage: str | None = None,
    where: Where = None,
    ax: Target = None,
) -> Drawn:
    """The spread of each parameter across underlyings, or any other key; a panel for each.

    With dates it is the median and two bands of quantiles through time. Without, it is every key's
    value, in order.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.
    parameters
        Those to draw, or any outputs that are one number a cell.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, has_cross_section, "several values of a key")
    known, key = list(figures_in(view)), str(view.key)
    if parameters is None:
        view, names = first_of(view, known, room_in(ax, MOST_PANELS))
    else:
        scalars = [name for name in view.numbers if not view.inner(name)]
        names = checked_names("parameter", parameters, {*known, *scalars})
    readings = [reading_of(view, name) for name in names]
    view, figures = by_key_and_date(view, names)
    is_dated = view.data.sizes.get(DATE, 0) > 1
    canvas = Canvas(ax, len(names), columns=2)
    for panel, values, reading in zip(canvas.panels, figures.values(), readings, strict=True):
        if is_dated:
            has_cell = view.data[STATUS].transpose(*values.dims).values != LEFT_OUT
            _draw_bands(panel, reading.convert(values), has_cell)
        else:
            _draw_in_order(panel, reading.convert(values), key)
        label_axes(panel, y=reading.label)
        canvas.name_panel(panel, reading.title)
    is_ragged = is_dated and view.count(LEFT_OUT) > 0
    view = view.noting(
        f"Over {view.data.sizes[key]:,} values of {key}.",
        "Between its own dates, each counts with its latest value." * is_ragged,
    )
    return canvas.finish(f"Cross-section by {key}{', through time' * is_dated}", view.caption())


def _draw_bands(ax: Axes, values: xr.DataArray, has_cell: np.ndarray) -> None:
    """Keys that are fitted on different days would otherwise never be seen together."""
    order = np.argsort(values[DATE].values)
    dates, table, has_cell = values[DATE].values[order], values.values[:, order], has_cell[:, order]
    latest = np.maximum.accumulate(np.where(has_cell, np.arange(len(dates)), 0), axis=1)
    has_later = np.logical_or.accumulate(has_cell[:, ::-1], axis=1)[:, ::-1]
    # A key that ends within its usual step of the last date has not left the cross-section.
    steps = np.diff(np.nonzero(has_cell)[1])
    step = int(np.median(steps[steps > 0])) if (steps > 0).any() else 1
    has_later |= latest[:, -1:] >= len(dates) - step
    table = np.where(has_later, np.take_along_axis(table, latest, 1), np.nan)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        for label, (low, high, alpha) in _BANDS.items():
            ends = np.nanquantile(table, [low, high], axis=0)
            ax.fill_between(dates, *ends, color=COLOURS[0], alpha=alpha, linewidth=0, label=label)
        ax.plot(dates, np.nanmedian(table, axis=0), color=COLOURS[0], linewidth=1.3, label="median")
    date_ticks(ax)


def _draw_in_order(ax: Axes, values: xr.DataArray, key: str) -> None:
    ordered = values.squeeze([dim for dim in values.dims if dim != key]).to_series().dropna()
    ordered = ordered.sort_values()
    ranks = np.arange(1, len(ordered) + 1)
    is_named = len(ordered) <= _MOST_NAMED
    ax.plot(ranks, ordered.to_numpy(), "o", color=COLOURS[0], markersize=4 if is_named else 2)
    if is_named:
        ax.set_xticks(ranks, tick_labels(ordered.index), rotation=90, fontsize=SMALL - 1.5)
    else:
        label_axes(ax, f"{key}, by rank")
