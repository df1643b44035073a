"""Bars: which parameter matters most, and which model does best."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from sweepfarm.report._plots.canvas import (
    COLOURS,
    INK,
    SMALL,
    Canvas,
    Drawn,
    Target,
    label_axes,
    tick_labels,
)
from sweepfarm.report._plots.declared import suiting
from sweepfarm.report._view import DATE, Results, View, Where, open_view
from sweepfarm.report._words import counted, number

_MODEL = "model"
# The outputs by which models are ranked unless one is named, with their scale and label.
_SCORES = {
    "overall_error": (100, "mean absolute price error (%)"),
    "price_rmse": (1, "out-of-sample RMSE (price)"),
    "vol_rmse": (100, "out-of-sample RMSE (volatility points)"),
    "hedge_rmse": (1, "RMSE of a delta hedge (price)"),
    "overall_absolute_error": (1, "mean absolute out-of-sample error (price)"),
    "absolute_error": (1, "mean absolute out-of-sample error (price)"),
    "rmse": (100, "RMSE (volatility points)"),
}


def has_sobol(view: View, **options: object) -> bool:
    return view.has("first_order", "total") and "factor" in view.data.dims


@suiting(has_sobol, rank=100)
def plot_sobol(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """First-order and total Sobol indices with their intervals, the largest first.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, has_sobol, "Sobol indices").sliced("total", "factor")
    kinds = {"first_order": "alone (first order)", "total": "with interactions (total)"}
    view = view.loaded("failures", *(key + end for key in kinds for end in ("", "_low", "_high")))
    data = view.data.isel(factor=np.argsort(-view.data["total"].values))
    rows = np.arange(data.sizes["factor"])
    canvas = Canvas(ax, height=min(1 + 0.4 * len(rows), 12))
    (panel,) = canvas.panels
    for index, (key, label) in enumerate(kinds.items()):
        y = rows + 0.38 * (index - 0.5)
        panel.barh(y, data[key], 0.36, color=COLOURS[(5, 0)[index]], label=label)
        if view.has(f"{key}_low", f"{key}_high"):
            panel.hlines(y, data[f"{key}_low"], data[f"{key}_high"], color=INK, linewidth=1)
    _name_rows(panel, data["factor"].values)
    label_axes(panel, f"share of the variance of {view.fixed.get('output', 'the output')}")
    lost = int(data["failures"].fillna(0).max()) if view.has("failures") else 0
    level = 100 * view.fixed.get("confidence", 0.95)
    view = view.noting(f"{level:g}% intervals.", f"{counted(lost, 'point')} failed." * bool(lost))
    return canvas.finish("Sobol indices", view.caption())


def _name_rows(ax: Axes, names: np.ndarray) -> None:
    ax.set_yticks(range(len(names)), tick_labels(names))
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.grid(False, axis="y")


def _score(view: View, output: str | None = None) -> str | None:
    names = [output] if output else _SCORES
    return next((n for n in names if n in view.numbers and _MODEL in view.free(n)), None)


def has_race(view: View, output: str | None = None, **options: object) -> bool:
    if output:
        return _score(view, output) is not None
    return view.is_built_in and _score(view) is not None and not view.has("bias")


@suiting(has_race, rank=10)
def plot_race(
    results: Results,
    output: str | None = None,
    *,
    stage: str | None = None,
    where: Where = None,
    ax: Target = None,
) -> Drawn:
    """Models ranked by an error, the least first.

    Over dates it is the mean on the days that every model finished, so that a model does not
    gain by failing on a hard day.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.
    output
        An error along the dimension `model`; by default the first of the built-in studies' errors
        that the stage has.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    needs = f"{output or 'an error'} along `model`"
    view = open_view(results, stage, where, lambda each: _score(each, output) is not None, needs)
    name = _score(view, output) or "rmse"
    scale, label = _SCORES[name] if name in _SCORES and view.is_built_in else (1, view.label(name))
    view = view.sliced(name, _MODEL, DATE if DATE in view.free(name) else None).loaded(name)
    errors = scale * view.data[name].where(np.isfinite(view.data[name]))
    if DATE in errors.dims:
        known = errors.notnull()
        shared = (known | ~known.any(DATE)).all(_MODEL) & known.any(_MODEL)
        days, lacking = counted(int(shared.sum()), "date"), int((~shared).sum())
        view = view.noting(
            f"Means over {days}.",
            f"Left out: {lacking:,} on which a model has none." * (lacking > 0),
        )
        errors = errors.where(shared).mean(DATE)
    errors = errors.isel({_MODEL: np.argsort(errors.values)})
    canvas = Canvas(ax, height=min(0.8 + 0.3 * len(errors), 12))
    (panel,) = canvas.panels
    bars = panel.barh(range(len(errors)), errors.fillna(0), 0.65, color=COLOURS[0])
    words = [number(each) if np.isfinite(each) else "no value" for each in errors.values]
    panel.bar_label(bars, words, padding=3, fontsize=SMALL, color=INK)
    panel.margins(x=0.1)
    _name_rows(panel, errors[_MODEL].values)
    label_axes(panel, label)
    return canvas.finish("Model race", view.caption())
