"""Smiles, surfaces, residuals and densities, from a stage that was fitted to option quotes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sweepfarm._core import Floats, Indices, InputError
from sweepfarm.report._plots.canvas import (
    COLOURS,
    INK,
    NORMAL,
    SMALL,
    Canvas,
    Drawn,
    Target,
    heat_map,
    label_axes,
    ordered_colours,
)
from sweepfarm.report._plots.days import NEEDS, chosen_days, has_quotes, in_days, own_day, quotes_of
from sweepfarm.report._plots.declared import suiting
from sweepfarm.report._view import DATE, Results, View, Where, checked_names, open_view, spaced
from sweepfarm.report._words import counted

_SCALES = {
    "moneyness": "strike / forward",
    "strike": "strike",
    "lmmr": "log(strike / forward) / maturity (per year)",
}
_MOST_QUOTES, _MOST_ROWS, _MOST_COLUMNS, _MOST_IN_A_ROW = 2**19, 14, 24, 4


def has_density(view: View, **options: object) -> bool:
    return view.has("density", "grid_strike", "expiry_tau", "expiry_forward")


def _checked_count(expiries: int) -> int:
    if not isinstance(expiries, int) or expiries < 1:
        raise InputError(f"expiries is how many to draw, such as 6; not {expiries!r}.")
    return expiries


@suiting(has_quotes, rank=30, worst=True)
def plot_smiles(
    results: Results,
    *,
    stage: str | None = None,
    where: Where = None,
    expiries: int = 6,
    against: str = "moneyness",
    worst: bool = False,
    ax: Target = None,
) -> Drawn:
    """One day's quoted implied volatilities, with bid-ask bars, and the fitted smiles.

    Each expiry has a panel; on one Axes, or against "lmmr", they are drawn together.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.
    expiries
        The most to draw.
    against
        "moneyness", "strike", or "lmmr", the log-moneyness-to-maturity ratio in which the
        fast-scale smile is one line.
    worst
        Add the day with the largest RMSE to the latest. Each then has a row of up to four panels,
        with its worst expiry among them.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    checked_names("scale", against, _SCALES)
    view, days = chosen_days(open_view(results, stage, where, has_quotes, NEEDS), worst)
    is_pair, together = len(days) > 1, against == "lmmr" or isinstance(ax, Axes)
    tables = [_along(day.view, against) for day in days]
    counts = [table["tau"].nunique() for table in tables]
    count = min(_checked_count(expiries), max(counts))
    count = min(count, _MOST_IN_A_ROW) if is_pair and not together else count
    each = 1 if together else count
    columns = 2 if together else each if is_pair else 3
    canvas = Canvas(ax, each * len(days), columns=columns, height=3.2 if together else None)
    for row, (day, quotes) in enumerate(zip(days, tables, strict=True)):
        panels = canvas.panels[row * each : (row + 1) * each]
        shown = _some_expiries(quotes, count, with_worst=is_pair)
        colours = ordered_colours(len(shown)) if together else [COLOURS[0]] * len(shown)
        for index, (tau, colour) in enumerate(zip(shown, colours, strict=True)):
            panel, label = panels[0 if together else index], f"{in_days(tau)} days"
            line = {"color": colour, "label": label} if together else {"color": COLOURS[1]}
            _draw_smile(panel, quotes[quotes["tau"] == tau], against, colour, line)
            if not together:
                panel.set_title(label, fontsize=NORMAL, color=INK)
            words = f"{day.label}\n" * is_pair + "implied volatility (%)"
            label_axes(panel, _SCALES[against], None if index % columns and not together else words)
        for unused in [] if together else panels[len(shown) :]:
            unused.set_axis_off()
        if together and is_pair:  # The days' maturities differ, so each has its own legend.
            panels[0].legend(fontsize=SMALL, frameon=False)
    has_spread = any("bid_vol" in table and table["bid_vol"].notna().any() for table in tables)
    of_all = " and ".join(dict.fromkeys(map(str, counts)))
    view = view.noting(
        *(day.in_words() for day in days if is_pair),
        f"Dots are quotes{', bars run from bid to ask,' * bool(has_spread)} and lines are the fit.",
        f"{count} of {of_all} maturities." * (count < max(counts)),
    )
    return canvas.finish("Smiles", view.caption(doubts=not is_pair))


def _along(view: View, scale: str) -> pd.DataFrame:
    """The days of a window share a line in "lmmr", and in no other scale."""
    quotes = quotes_of(view, "bid_vol", "ask_vol")
    quotes["moneyness"] = quotes["strike"] / quotes["forward"]
    # Of the forward, which unlike the spot is stored for each quote of a window of days.
    quotes["lmmr"] = np.log(quotes["moneyness"]) / quotes["tau"]
    return (quotes if scale == "lmmr" else own_day(quotes)).sort_values(scale)


def _some_expiries(quotes: pd.DataFrame, count: int, *, with_worst: bool) -> Floats:
    squares = ((quotes["model_vol"] - quotes["market_vol"]) ** 2).groupby(quotes["tau"]).sum()
    chosen = spaced(len(squares), count)
    if with_worst:
        chosen[np.argmin(abs(chosen - squares.argmax()))] = squares.argmax()
    return np.asarray(squares.index[chosen], dtype=float)


def _draw_smile(
    ax: Axes, smile: pd.DataFrame, against: str, colour: Any, line: Mapping[str, Any]
) -> None:
    x = smile[against]
    if {"bid_vol", "ask_vol"} <= set(smile):
        ax.vlines(x, 100 * smile["bid_vol"], 100 * smile["ask_vol"], color=colour, lw=0.9)
    size = 3.5 if len(smile) < 30 else 1.8
    ax.plot(x, 100 * smile["market_vol"], "o", color=colour, markersize=size)
    ax.plot(x, 100 * smile["model_vol"], "-" if len(smile) > 1 else "_", linewidth=1.2, **line)


def _bins(values: Floats, most: int) -> tuple[Indices, list[str]]:
    """Each maturity's row, and the rows' labels. Neighbours share a row if there are too many."""
    every, codes = np.unique(values, return_inverse=True)
    steps = np.arange(len(every))
    if len(every) > most:  # A smile changes fastest at short maturities.
        steps = np.digitize(every, np.geomspace(every[0], every[-1], most + 1)[1:-1])
    groups = np.split(np.arange(len(every)), np.flatnonzero(np.diff(steps)) + 1)
    rows = np.concatenate([np.full(len(group), row) for row, group in enumerate(groups)])
    ends = (dict.fromkeys(in_days(every[at]) for at in group[[0, -1]]) for group in groups)
    return rows[codes], ["–".join(each) for each in ends]


def _draw_binned(
    view: View, quotes: pd.DataFrame, values: pd.Series, label: str, target: Target, *, signed: bool
) -> tuple[Canvas, View]:
    """Scaled by √τ, every maturity's strikes span about the same range."""
    scaled = (np.log(quotes["strike"] / quotes["forward"]) / np.sqrt(quotes["tau"])).to_numpy()
    usable = np.isfinite(np.asarray(values)) & np.isfinite(scaled)
    rows, labels = _bins(quotes["tau"].to_numpy(), _MOST_ROWS)
    strikes = quotes.groupby(["tau", "forward"])["strike"].nunique().median()
    columns = int(np.clip(0.7 * strikes, 4, _MOST_COLUMNS))
    edges = np.histogram_bin_edges(scaled[np.isfinite(scaled)], columns)
    bins = (np.arange(len(labels) + 1) - 0.5, edges)
    total, count = (
        np.histogram2d(rows[usable], scaled[usable], bins, weights=weights)[0]
        for weights in (np.asarray(values)[usable], None)
    )
    canvas = Canvas(target)
    (ax,) = canvas.panels
    heat_map(ax, edges, bins[0], total / np.where(count, count, np.nan), label, signed=signed)
    ax.set_yticks(range(len(labels)), labels)
    label_axes(ax, "log(strike / forward) / √maturity (per √year)", "maturity (days)")
    lacking = int((~usable).sum())
    return canvas, view.noting(
        "Grey has no quote." * bool((count == 0).any()),
        f"No volatility for {counted(lacking, 'quote')}." * bool(lacking),
    )


def draw_vol_surface(view: View, target: Target) -> Drawn:
    view = view.sliced("model_vol", "quote")
    quotes = quotes_of(view)
    label = "fitted implied volatility (%)"
    canvas, view = _draw_binned(
        view, quotes, 100 * quotes["model_vol"], label, target, signed=False
    )
    return canvas.finish("Implied-volatility surface", view.caption())


@suiting(has_quotes, rank=40)
def plot_residuals(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """A heat map of fitted less quoted implied volatility, averaged over the dates.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, has_quotes, NEEDS)
    view = view.sliced("model_vol", "quote", DATE).within("model_vol", _MOST_QUOTES, ["quote"])
    quotes = quotes_of(view)
    errors = 100 * (quotes["model_vol"] - quotes["market_vol"])
    view = view.noting(f"Means over {counted(len(quotes), 'quote')}.")
    label = "fit − market (volatility points)"
    canvas, view = _draw_binned(view, quotes, errors, label, ax, signed=True)
    return canvas.finish("Residuals", view.caption())


@suiting(has_density, rank=60)
def plot_density(
    results: Results,
    *,
    stage: str | None = None,
    where: Where = None,
    expiries: int = 6,
    ax: Target = None,
) -> Drawn:
    """The risk-neutral density of each expiry, as the studies surface and kahale store it.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.
    expiries
        The most to draw.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, has_density, "the densities of a surface")
    view = view.sliced("density", "expiry", "point").loaded("density", "grid_strike", "expiry_tau")
    every = np.flatnonzero(view.data["expiry_tau"].notnull().values)
    shown = every[spaced(len(every), _checked_count(expiries))]
    canvas = Canvas(ax)
    (panel,) = canvas.panels
    for at, colour in zip(shown, ordered_colours(len(shown)), strict=True):
        each = view.data.isel(expiry=at)
        label = f"{in_days(float(each['expiry_tau']))} days"
        panel.plot(each["grid_strike"], each["density"], color=colour, linewidth=1.3, label=label)
    label_axes(panel, "price at expiry", "density (per unit of price)")
    view = view.noting(f"{len(shown)} of {len(every)} expiries." * (len(shown) < len(every)))
    return canvas.finish("Risk-neutral densities", view.caption())
