"""Smiles, surfaces, residuals and densities, from a stage that was fitted to option quotes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sweepfarm._core import Floats, Indices, InputError
from sweepfarm.report._plots.canvas import (
    COLOURS,
    INK,
    NORMAL,
    Canvas,
    Drawn,
    Target,
    heat_map,
    label_axes,
    ordered_colours,
)
from sweepfarm.report._plots.declared import suiting
from sweepfarm.report._view import DATE, Results, View, Where, checked_names, open_view, spaced
from sweepfarm.report._words import counted

_COLUMNS = ("strike", "tau", "forward", "market_vol", "model_vol")
_NEEDS = "a fit to option quotes"
_SCALES = {
    "moneyness": "strike / forward",
    "strike": "strike",
    "lmmr": "log(strike / forward) / maturity (per year)",
}
_MOST_QUOTES, _MOST_ROWS, _MOST_COLUMNS = 2**19, 14, 24
_DAYS = 365


def has_quotes(view: View, **options: object) -> bool:
    return view.has(*_COLUMNS) and view.inner("model_vol") == ("quote",)


def has_density(view: View, **options: object) -> bool:
    return view.has("density", "grid_strike", "expiry_tau", "expiry_forward")


def _quotes(view: View) -> pd.DataFrame:
    names = [name for name in (*_COLUMNS, "bid_vol", "ask_vol") if view.has(name)]
    data = view.data[names].compute()
    columns = {name: data[name].broadcast_like(data["tau"]).values.ravel() for name in names}
    quotes = pd.DataFrame(columns).dropna(subset=["strike", "tau"])
    if quotes.empty:
        raise InputError(f"no fit has finished there. {view.progress()}".strip())
    return quotes


def _checked_count(expiries: int) -> int:
    if not isinstance(expiries, int) or expiries < 1:
        raise InputError(f"expiries is how many to draw, such as 6; not {expiries!r}.")
    return expiries


def _days(tau: float) -> str:
    return f"{tau * _DAYS:.0f}" if tau * _DAYS >= 9.5 else f"{tau * _DAYS:.2g}"


@suiting(has_quotes, rank=30)
def plot_smiles(
    results: Results,
    *,
    stage: str | None = None,
    where: Where = None,
    expiries: int = 6,
    against: str = "moneyness",
    ax: Target = None,
) -> Drawn:
    """One day's quoted implied volatilities, with bid-ask bars, and the fitted smiles.

    `against` is "moneyness", "strike", or "lmmr", the log-moneyness-to-maturity ratio in which
    the fast-scale smile is one line. Each expiry has a panel; on one Axes, or against "lmmr",
    they are drawn together.
    """
    checked_names("scale", against, _SCALES)
    view = open_view(results, stage, where, has_quotes, _NEEDS).sliced("model_vol", "quote")
    quotes = _quotes(view)
    quotes["moneyness"] = quotes["strike"] / quotes["forward"]
    # Of the forward, which unlike the spot is stored for each quote of a window of days.
    quotes["lmmr"] = np.log(quotes["moneyness"]) / quotes["tau"]
    quotes = quotes.sort_values(against)
    every = np.unique(quotes["tau"])
    shown = every[spaced(len(every), _checked_count(expiries))]
    together = against == "lmmr" or isinstance(ax, Axes)
    canvas = Canvas(ax, 1 if together else len(shown), columns=3)
    colours = ordered_colours(len(shown)) if together else [COLOURS[0]] * len(shown)
    for index, (tau, colour) in enumerate(zip(shown, colours, strict=True)):
        panel, smile = canvas.panels[0 if together else index], quotes[quotes["tau"] == tau]
        x, label = smile[against], f"{_days(tau)} days"
        if {"bid_vol", "ask_vol"} <= set(smile):
            panel.vlines(x, 100 * smile["bid_vol"], 100 * smile["ask_vol"], color=colour, lw=0.9)
        size = 3.5 if len(smile) < 30 else 1.8
        panel.plot(x, 100 * smile["market_vol"], "o", color=colour, markersize=size)
        line = {"color": colour, "label": label} if together else {"color": COLOURS[1]}
        panel.plot(x, 100 * smile["model_vol"], linewidth=1.2, **line)
        if not together:
            panel.set_title(label, fontsize=NORMAL, color=INK)
        starts_row = together or index % 3 == 0
        label_axes(panel, _SCALES[against], "implied volatility (%)" if starts_row else None)
    has_spread = "bid_vol" in quotes and quotes["bid_vol"].notna().any()
    view = view.noting(
        f"Dots are quotes{', bars run from bid to ask,' * bool(has_spread)} and lines are the fit.",
        f"{len(shown)} of {len(every)} maturities." * (len(shown) < len(every)),
    )
    return canvas.finish("Smiles", view.caption())


def _bins(values: Floats, most: int) -> tuple[Indices, list[str]]:
    """Each maturity's row, and the rows' labels. Neighbours share a row if there are too many."""
    every, codes = np.unique(values, return_inverse=True)
    steps = np.arange(len(every))
    if len(every) > most:  # A smile changes fastest at short maturities.
        steps = np.digitize(every, np.geomspace(every[0], every[-1], most + 1)[1:-1])
    groups = np.split(np.arange(len(every)), np.flatnonzero(np.diff(steps)) + 1)
    rows = np.concatenate([np.full(len(group), row) for row, group in enumerate(groups)])
    ends = (dict.fromkeys(_days(every[at]) for at in group[[0, -1]]) for group in groups)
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
    quotes = _quotes(view)
    label = "fitted implied volatility (%)"
    canvas, view = _draw_binned(
        view, quotes, 100 * quotes["model_vol"], label, target, signed=False
    )
    return canvas.finish("Implied-volatility surface", view.caption())


@suiting(has_quotes, rank=40)
def plot_residuals(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """A heat map of fitted less quoted implied volatility, averaged over the dates."""
    view = open_view(results, stage, where, has_quotes, _NEEDS)
    view = view.sliced("model_vol", "quote", DATE).within("model_vol", _MOST_QUOTES, ["quote"])
    quotes = _quotes(view)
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
    """The risk-neutral density of each expiry, as the study kahale stores it."""
    view = open_view(results, stage, where, has_density, "the densities of the study kahale")
    view = view.sliced("density", "expiry", "point").loaded("density", "grid_strike", "expiry_tau")
    every = np.flatnonzero(view.data["expiry_tau"].notnull().values)
    shown = every[spaced(len(every), _checked_count(expiries))]
    canvas = Canvas(ax)
    (panel,) = canvas.panels
    for at, colour in zip(shown, ordered_colours(len(shown)), strict=True):
        each = view.data.isel(expiry=at)
        label = f"{_days(float(each['expiry_tau']))} days"
        panel.plot(each["grid_strike"], each["density"], color=colour, linewidth=1.3, label=label)
    label_axes(panel, "price at expiry", "density (per unit of price)")
    view = view.noting(f"{len(shown)} of {len(every)} expiries." * (len(shown) < len(every)))
    return canvas.finish("Risk-neutral densities", view.caption())
