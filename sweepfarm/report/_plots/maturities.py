"""A fit to quotes by maturity: the level and skew at the money, and the forwards and rates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator

from sweepfarm._core import Floats
from sweepfarm.models import _internal as model_tools
from sweepfarm.report._plots.canvas import (
    COLOURS,
    MARKERS,
    Canvas,
    Drawn,
    Target,
    label_axes,
    log_scale,
)
from sweepfarm.report._plots.days import (
    DAYS_A_YEAR,
    NEEDS,
    chosen_days,
    has_quotes,
    own_day,
    quotes_of,
)
from sweepfarm.report._plots.declared import suiting
from sweepfarm.report._view import Results, View, Where, open_view
from sweepfarm.report._words import counted

_NEAR, _LEAST_STRIKES = 0.5, 4  # Standard deviations from the forward.
_USUAL_DAYS = (1, 3, 7, 14, 30, 90, 180, 365, 730, 1825)


def _at_the_money(k: Floats, vols: Floats, tau: float) -> Floats:
    """[level or slope in k, market or model], from a parabola; NaN unless k spans the forward."""
    usable = np.isfinite(vols).all(axis=1)
    k, vols = k[usable], vols[usable]
    distances = np.sort(abs(np.unique(k)))
    if len(distances) < 2 or not k.min() <= 0 <= k.max():
        return np.full((2, 2), np.nan)
    reach = _NEAR * vols[np.argmin(abs(k)), 0] * np.sqrt(tau)
    reach = max(reach, distances[:_LEAST_STRIKES][-1], -k[k <= 0].max(), k[k >= 0].min())
    near = abs(k) <= reach
    return np.polynomial.polynomial.polyfit(k[near], vols[near], min(len(distances) - 1, 2))[:2]


def _by_maturity(ax: Axes, label: str) -> None:
    label_axes(ax, "maturity (days)", label)
    days = ax.dataLim.intervalx
    if 0 < 8 * days[0] < days[1]:
        log_scale(ax, "x")
        ax.xaxis.set_major_locator(FixedLocator(_USUAL_DAYS))


@suiting(has_quotes, rank=33, worst=True)
def plot_term_structure(
    results: Results,
    *,
    stage: str | None = None,
    where: Where = None,
    worst: bool = False,
    ax: Target = None,
) -> Drawn:
    """Implied volatility at the forward, and its skew, by maturity: the market's and the fit's.

    Both come from a parabola in log(strike / forward) through the quotes within half a standard
    deviation, or the nearest four strikes. One Axes gets the volatility alone.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.
    worst
        Add the day with the largest RMSE to the latest.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view, days = chosen_days(open_view(results, stage, where, has_quotes, NEEDS), worst)
    canvas = Canvas(ax, 1 if isinstance(ax, Axes) else 2, columns=2, height=2.4)
    lacking = 0
    for day, colour, marker in zip(days, COLOURS, MARKERS, strict=False):
        quotes = own_day(quotes_of(day.view))
        k, tau = np.log(quotes["strike"] / quotes["forward"]).to_numpy(), quotes["tau"].to_numpy()
        vols, every = quotes[["market_vol", "model_vol"]].to_numpy(), np.unique(tau)
        found = np.array([_at_the_money(k[tau == t], vols[tau == t], t) for t in every])
        known = np.isfinite(found[:, 0, 0])
        lacking += int((~known).sum())
        x, label = DAYS_A_YEAR * every[known], day.label if len(days) > 1 else None
        for row, (panel, scale) in enumerate(zip(canvas.panels, (100, 1), strict=False)):
            market, model = scale * found[known, row].T
            panel.plot(x, market, marker, color=colour, markersize=3.5, label=label)
            panel.plot(x, model, "-" if len(x) > 1 else "_", color=colour, linewidth=1.2)
    labels = "implied volatility (%)", "skew (volatility points per 1% of strike)"
    for panel, label in zip(canvas.panels, labels, strict=False):
        _by_maturity(panel, label)
    view = view.noting(
        "Markers are the market, and lines the fit.",
        f"Left out: {counted(lacking, 'smile')} without quotes on both sides of the forward."
        * bool(lacking),
    )
    return canvas.finish("At the money", view.caption(doubts=len(days) == 1))


def _has_forwards(view: View, **options: object) -> bool:
    return has_quotes(view) and view.has("spot", "is_call", "market_price")


def _expiries(view: View) -> pd.DataFrame:
    """One day's quote nearest the forward at each maturity, with its interest rate."""
    quotes = own_day(quotes_of(view, "spot", "is_call", "market_price", "interest_rate"))
    quotes = quotes.assign(away=abs(np.log(quotes["strike"] / quotes["forward"])))
    each = quotes.sort_values("away").drop_duplicates("tau").sort_values("tau")
    if "interest_rate" not in each or each["interest_rate"].isna().all():
        # An earlier release stored none, but a price and its volatility give the discount factor.
        total_vol = each["market_vol"] * np.sqrt(each["tau"])
        terms = each["forward"], each["strike"], total_vol, each["is_call"] == 1
        undiscounted = model_tools.black_price(*(term.to_numpy() for term in terms))
        each["interest_rate"] = np.log(undiscounted / each["market_price"]) / each["tau"]
    return each


@suiting(_has_forwards, rank=36, worst=True)
def plot_forwards(
    results: Results,
    *,
    stage: str | None = None,
    where: Where = None,
    worst: bool = False,
    ax: Target = None,
) -> Drawn:
    """The forwards that a fit was given, and their interest rates and yields, by maturity.

    The yield is the rate less log(forward / spot) / maturity: dividends and the cost of borrowing.
    One Axes gets the forwards alone.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.
    worst
        Add the day with the largest RMSE to the latest.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view, days = chosen_days(open_view(results, stage, where, _has_forwards, NEEDS), worst)
    canvas = Canvas(ax, 1 if isinstance(ax, Axes) else 2, columns=2, height=2.4)
    for day, colour, marker in zip(days, COLOURS, MARKERS, strict=False):
        each = _expiries(day.view)
        x, rate = DAYS_A_YEAR * each["tau"], each["interest_rate"]
        growth, label = each["forward"] / each["spot"], day.label if len(days) > 1 else None
        style: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "markersize": 3,
            "linewidth": 1.2,
        }
        canvas.panels[0].plot(x, (100 * (growth - 1)).round(8), label=label, **style)
        for panel in canvas.panels[1:]:
            panel.plot(x, (100 * rate).round(6), **style)
            implied = (100 * (rate - np.log(growth) / each["tau"])).round(6)
            panel.plot(x, implied, linestyle=":", markerfacecolor="white", **style)
    labels = "forward above the spot (%)", "rate and yield (% a year)"
    for panel, label in zip(canvas.panels, labels, strict=False):
        _by_maturity(panel, label)
    view = view.noting(
        "Solid is the interest rate, and dotted the yield that the forward implies, both "
        "continuously compounded." * (len(canvas.panels) > 1)
    )
    return canvas.finish("Forwards and rates", view.caption(doubts=len(days) == 1))
