"""A quantity and its interval along one dimension, with a colour for each value of another."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sweepfarm._core import Flags, Floats
from sweepfarm.report._plots.canvas import (
    COLOURS,
    INK,
    MARKERS,
    Canvas,
    Target,
    date_ticks,
    label_axes,
    log_scale,
    tick_labels,
)
from sweepfarm.report._view import DATE, View, checked_names, dims_of

Numbers = xr.DataArray | float
Data = TypeVar("Data", xr.DataArray, xr.Dataset)

MOST_PANELS = 10
_MOST_POINTS, _MOST_CATEGORIES, _MOST_MARKED = 4000, 40, 24
_DOUBTED = "in doubt"


def curve(
    value: Numbers, low: Numbers = np.nan, high: Numbers = np.nan, true: Numbers = np.nan
) -> xr.Dataset:
    """The names are no identifiers, so that they cannot be those of a study's axes."""
    parts = {"the value": value, "low end": low, "high end": high, "the truth": true}
    arrays = xr.broadcast(*(xr.DataArray(each).astype(float) for each in parts.values()))
    return xr.Dataset({k: a.where(np.isfinite(a)) for k, a in zip(parts, arrays, strict=True)})


def is_categorical(view: View, dim: str | None) -> bool:
    return (
        dim is None
        or (dim == "segment" and view.is_built_in)
        or view.data[dim].dtype.kind not in "fiuM"
    )


def arranged(
    view: View, name: str, along: str | None, *keep: str
) -> tuple[View, str | None, str | None]:
    """Choose the dimensions for position and colour, and fix any others besides `keep`."""
    free = view.free(name, *keep)
    if along is not None:
        checked_names("dimension", along, [d for d in dims_of(view.data[name]) if d not in keep])
    elif free:
        along = DATE if DATE in free else max(free, key=view.data.sizes.__getitem__)
    hue = min((dim for dim in free if dim != along), key=view.data.sizes.__getitem__, default=None)
    view = view.at_most(hue, len(COLOURS)).sliced(name, along, hue, *keep)
    most = _MOST_CATEGORIES if is_categorical(view, along) else _MOST_POINTS
    return view.at_most(along, most), along, hue


def coloured(data: Data, hue: str | None) -> Iterator[tuple[int, str | None, Data]]:
    """The index, the legend's label and the data of each colour."""
    if hue is None:
        yield 0, None, data
        return
    for index, label in enumerate(tick_labels(data[hue].values)):
        yield index, f" {label}", data.isel({hue: index})  # A legend skips labels that start with _


def draw_curves(
    view: View,
    curves: Mapping[str, xr.Dataset],
    along: str | None,
    hue: str | None,
    target: Target,
    *,
    columns: int = 2,
) -> Canvas:
    """A panel for each curve, whose key is its label. Cells in doubt are crossed."""
    if is_categorical(view, along):
        rows = view.data.sizes.get(along, 1) * (1 + 0.35 * (view.data.sizes.get(hue, 1) - 1))
        canvas = Canvas(target, len(curves), columns=columns, height=min(0.8 + 0.2 * rows, 7))
    else:
        canvas = Canvas(target, len(curves), columns=columns)
    for ax, (label, each) in zip(canvas.panels, curves.items(), strict=True):
        if set(view.axes) <= set(each.dims) and view.doubted.any():
            each = each.assign_coords({_DOUBTED: view.doubted.broadcast_like(each).variable})
            canvas.remarks.append("Crosses mark what is in doubt.")
        if along is None or is_categorical(view, along):
            _draw_dots(ax, each, along, hue)
            label_axes(ax, label, along if along == "segment" else None)
        else:
            each = each.sortby(along) if along in each.coords else each
            _draw_lines(ax, each, along, hue)
            if _DOUBTED in each.coords and _mark_doubts(ax, each, along):
                canvas.remarks.append("Triangles are in doubt too, and off the scale.")
            label_axes(ax, None if along == DATE else view.label(along), label)
    return canvas


def _parts(data: xr.Dataset) -> list[Floats]:
    return [np.atleast_1d(each.values) for each in data.data_vars.values()]


def _doubted(data: xr.Dataset) -> Flags:
    """In the shape of `_parts`."""
    like = next(iter(data.data_vars.values()))
    found = (
        data[_DOUBTED].transpose(*like.dims) if _DOUBTED in data.coords else like.isnull() & False
    )
    return np.atleast_1d(found.values)


def _draw_dots(ax: Axes, data: xr.Dataset, along: str | None, hue: str | None) -> None:
    rows, count = np.arange(data.sizes.get(along, 1)), data.sizes.get(hue, 1)
    for index, label, each in coloured(data, hue):
        value, low, high, true = _parts(each)
        y = rows + (index - (count - 1) / 2) * min(0.16, 0.7 / count)
        ax.hlines(y, low, high, color=COLOURS[index], linewidth=1.4)
        ax.plot(value, y, MARKERS[index], color=COLOURS[index], markersize=4.5, label=label)
        if np.isfinite(true).any():
            ax.plot(true, y, "|", color=INK, markersize=11, label="true")
        if (doubted := _doubted(each)).any():
            ax.plot(value[doubted], y[doubted], "x", color=INK, markersize=7, markeredgewidth=0.9)
    ax.set_yticks(rows, tick_labels(data[along].values) if along else [""])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    if count > 1:  # Bands show which row a dot belongs to.
        ax.grid(False, axis="y")
        for row in rows[::2]:
            ax.axhspan(row - 0.5, row + 0.5, color="#f3f3f3", zorder=0)
    if _spans_decades(np.concatenate([each.ravel() for each in _parts(data)])):
        log_scale(ax, "x")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))


def _draw_lines(ax: Axes, data: xr.Dataset, along: str, hue: str | None) -> None:
    x = data[along].values
    for index, label, each in coloured(data, hue):
        value, low, high, true = _parts(each)
        colour = COLOURS[index]
        label = label or ("estimate" if np.isfinite(true).any() else None)
        if len(x) <= _MOST_MARKED:
            ax.vlines(x, low, high, color=colour, linewidth=1.4, alpha=0.7)
            marked = np.ones(len(x), dtype=bool)
        else:
            ax.fill_between(x, low, high, color=colour, alpha=0.22, linewidth=0)
            gaps = np.pad(np.isnan(value), 1, constant_values=True)
            marked = gaps[:-2] & gaps[2:]  # A line does not show a point between two gaps.
        style: dict[str, Any] = {
            "marker": MARKERS[index],
            "markevery": marked.tolist(),
            "markersize": 4,
        }
        ax.plot(x, value, color=colour, linewidth=1.2, label=label, **style)
        if np.isfinite(true).any():
            ax.plot(x, true, color=INK, linewidth=0.9, linestyle=(0, (4, 3)), label="true")
    if len(x) > _MOST_MARKED:
        _ignore_wild_intervals(ax, *_parts(data))
    if x.dtype.kind == "M":
        if len(x) > 1:  # Unfinished dates show as empty space.
            ax.set_xlim(x[0] - (x[-1] - x[0]) / 40, x[-1] + (x[-1] - x[0]) / 40)
        date_ticks(ax)
    elif _spans_decades(x) and x[1] / x[0] < 30 * x[-1] / x[-2] and x[-1] / x[-2] > 1.2:
        log_scale(ax, "x")
    elif x.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _mark_doubts(ax: Axes, data: xr.Dataset, along: str) -> bool:
    """Returns whether any is off the scale, which the sound values set if they are the most."""
    value, low, high, true = _parts(data)
    like = next(iter(data.data_vars.values()))
    x, known = data[along].broadcast_like(like).transpose(*like.dims).values, np.isfinite(value)
    doubted, sound = _doubted(data) & known, ~_doubted(data) & known
    if sound.sum() > max(doubted.sum(), 4) and (span := np.ptp(value[sound])) > 0:
        near = (value > value[sound].min() - span) & (value < value[sound].max() + span)
        shown = np.concatenate([value[near], np.ravel(true)])
        ends = np.concatenate([shown, low[sound], high[sound]])
        bottom = max(np.nanmin(ends), np.nanmin(shown) - span / 2)
        top = min(np.nanmax(ends), np.nanmax(shown) + span / 2)
        ax.set_ylim(bottom - (top - bottom) / 20, top + (top - bottom) / 20)
    bottom, top = ax.set_ylim(ax.get_ylim())
    size = 7 if len(data[along]) <= _MOST_MARKED else 4.5 if doubted.sum() < 100 else 2.5
    style: dict[str, Any] = {"color": INK, "markeredgewidth": 0.9, "clip_on": False, "zorder": 3}
    above, below = doubted & (value > top), doubted & (value < bottom)
    for marker, which in (("x", doubted & ~above & ~below), ("^", above), ("v", below)):
        if which.any():
            y = value[which].clip(bottom, top)
            ax.plot(x[which], y, marker, markersize=size if marker == "x" else 4, **style)
    return bool((above | below).any())


def _spans_decades(values: Floats) -> bool:
    finite = values[np.isfinite(values)]
    return bool(len(finite) > 2 and finite.min() > 0 and finite.max() >= 100 * finite.min())


def _ignore_wild_intervals(
    ax: Axes, value: Floats, low: Floats, high: Floats, true: Floats
) -> None:
    """One day without an identified parameter must not flatten every other day."""
    shown, widths = np.append(value, true), high - low
    if np.isfinite(widths).any() and np.isfinite(shown).any():
        reach = max(2 * np.nanmedian(widths), (np.nanmax(shown) - np.nanmin(shown)) / 2)
        bottom, top = ax.get_ylim()
        if reach > 0:
            ax.set_ylim(max(bottom, np.nanmin(shown) - reach), min(top, np.nanmax(shown) + reach))
