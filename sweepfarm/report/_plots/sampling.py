"""What replicates show: their distribution, and an estimator's bias and RMSE."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sweepfarm._core import normal_quantile
from sweepfarm.farm._internal import DONE, LEFT_OUT, REPLICATE, STATUS
from sweepfarm.report._plots.canvas import (
    COLOURS,
    GREY,
    INK,
    Canvas,
    Drawn,
    Target,
    label_axes,
    room_in,
)
from sweepfarm.report._plots.curves import arranged, coloured, curve, draw_curves, is_categorical
from sweepfarm.report._plots.declared import suiting
from sweepfarm.report._plots.outputs import MOST_VALUES, estimates_in, first_of, shared_first
from sweepfarm.report._plots.readings import reading_of
from sweepfarm.report._summary import Truth, summary_of, true_values
from sweepfarm.report._view import (
    DATE,
    PARAMETER,
    Names,
    Results,
    View,
    Where,
    checked_names,
    open_view,
)
from sweepfarm.report._words import counted

_MOST_HISTOGRAMS, _MOST_OVERLAID = 12, 4
_LINES = ("-", "--", "-.", ":")


def _is_asked(view: View, given: Names) -> bool:
    names = [given] if isinstance(given, str) else list(given or ())
    labels = view.data[PARAMETER].values.tolist() if PARAMETER in view.data.coords else []
    return len(view.stages) == 1 or set(names) <= {*view.numbers, *labels}


def _by_parameter(view: View, output: str, given: Names) -> list[str]:
    """The labels along `parameter` that `given` asks for; none if it names outputs."""
    if not view.has(output) or PARAMETER not in view.data[output].dims:
        return []
    known = [str(name) for name in view.data[PARAMETER].values]
    if given is None or given == output:
        return shared_first(view, output, known)
    names = checked_names("parameter or output", given, [*known, *view.numbers])
    return names if set(names) <= set(known) else []


def _original_fit(view: View, names: list[str]) -> xr.Dataset | None:
    """The cells that a bootstrap repeats."""
    fit = view.upstream.get(view.data.attrs.get("resamples", ""))
    return None if fit is None else view.aligned(fit, *names)


def _has_replicates(view: View, **options: object) -> bool:
    return REPLICATE in view.axes


def _has_stored_bias(view: View, **options: object) -> bool:
    return has_bias(view) and REPLICATE not in view.axes


@suiting(_has_replicates, rank=None)
def plot_distribution(
    results: Results,
    outputs: Names = None,
    *,
    stage: str | None = None,
    where: Where = None,
    truth: Truth = None,
    ax: Target = None,
) -> Drawn:
    """Histograms over `replicate`: a panel for each output, or each parameter of an estimate.

    A line marks `truth`, a stored true value, or the fit that a bootstrap repeats.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.
    outputs
        The names of the outputs, or of the parameters, to draw.
    truth
        As in `summarise`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """

    def suits(each: View) -> bool:
        return REPLICATE in each.axes and bool(each.numbers) and _is_asked(each, outputs)

    view = open_view(results, stage, where, suits, f"replicates of {outputs or 'a number'}")
    parameters = _by_parameter(view, "estimate", outputs)
    names = parameters or view.chosen(outputs)
    if outputs is None:
        names = [name for name in names if name != "converged"] or names
        view, names = first_of(view, names, room_in(ax, _MOST_HISTOGRAMS))
    stored, keep = (["estimate"], [PARAMETER]) if parameters else (names, [])
    truth = "true" if truth is None and view.has("true") else truth
    hue = next((dim for dim in reversed(view.free(stored[0], DATE, *keep))), None)
    view = view.at_most(hue, _MOST_OVERLAID).sliced(stored[0], REPLICATE, hue, *keep)
    view = view.within(stored[0], MOST_VALUES, view.free(stored[0]))
    true = None if truth is None else true_values(view, truth).compute()
    fit = _original_fit(view, stored) if true is None else None
    readings = [reading_of(view, name) for name in names]
    view = view.loaded(*stored)
    canvas = Canvas(ax, len(names), columns=2 if len(names) in (2, 4) else 3)
    lost = beyond = 0
    for panel, name, reading in zip(canvas.panels, names, readings, strict=True):
        at = {PARAMETER: name} if parameters else {}
        values = view.data["estimate" if parameters else name].sel(at).astype(float)
        lost = max(lost, int((~np.isfinite(values) & (view.data[STATUS] == DONE)).sum()))
        beyond = max(beyond, _draw_histograms(panel, reading.convert(values), hue))
        if true is not None:
            own = true.sel(at) if PARAMETER in true.dims else true
            _mark(panel, reading.convert(own), hue, "true")
        elif fit is not None:
            _mark(panel, reading.convert(fit[name].compute()), hue, "fit")
        label_axes(panel, reading.label)
    label_axes(canvas.panels[0], None, "replicates")
    asked, done = view.data.sizes[REPLICATE], (view.data[STATUS] == DONE).sum(REPLICATE)
    if (is_run := (view.data[STATUS] != LEFT_OUT).any(REPLICATE)).any():
        done = done.where(is_run)
    shares = " to ".join(f"{each:,}" for each in sorted({int(done.min()), int(done.max())}))
    view = view.noting(
        f"{shares} of " * bool(done.min() < asked) + f"{counted(asked, 'replicate')}.",
        f"Not finite: up to {counted(lost, 'finished value')} a panel." * bool(lost),
        f"Out of range: up to {counted(beyond, 'value')} a panel." * bool(beyond),
    )
    kind = "Bootstrap" if "resamples" in view.data.attrs else "Monte Carlo"
    return canvas.finish(f"{kind} distribution", view.caption(), legend=hue)


def _draw_histograms(ax: Axes, values: xr.DataArray, hue: str | None) -> int:
    """Returns the number of values left out, as a few far ones would squeeze all the rest."""
    finite = values.values[np.isfinite(values.values)]
    if not finite.size:
        return 0
    low, high = np.quantile(finite, [0.05, 0.95])
    reach = 1.5 * (high - low) if high > low else np.inf
    low, high = max(low - reach, finite.min()), min(high + reach, finite.max())
    if high - low <= 1e-12 * abs(high):  # Constant but for rounding.
        low, high = low - (abs(low) or 1) / 20, high + (abs(high) or 1) / 20
    count = int(np.clip(2 * (finite.size / values.sizes.get(hue, 1)) ** 0.4, 6, 60))
    edges = np.linspace(low, high, count + 1)
    if high - low < 60 and np.all(finite % 1 == 0) and np.ptp(finite) > 0:
        edges = np.arange(np.floor(low), np.ceil(high) + 2) - 0.5
    for index, label, each in coloured(values, hue):
        counts = np.histogram(each.values[np.isfinite(each.values)], edges)[0]
        ax.stairs(counts, edges, fill=True, color=COLOURS[index], alpha=0.15 if hue else 0.35)
        ax.stairs(counts, edges, color=COLOURS[index], linestyle=_LINES[index], lw=1.2, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(4 if high - low > abs(high) / 50 else 3))
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return int(np.count_nonzero((finite < edges[0]) | (finite > edges[-1])))


def _mark(ax: Axes, values: xr.DataArray, hue: str | None, label: str) -> None:
    values = values.mean(REPLICATE) if REPLICATE in values.dims else values
    varies = hue in values.dims and len(np.unique(values.values.round(12))) > 1
    for index, _, each in coloured(values, hue if varies else None):
        finite = each.values[np.isfinite(each.values)]
        if finite.size:
            ax.axvline(finite[0], color=COLOURS[index] if varies else INK, lw=1.1, label=label)


def has_bias(view: View) -> bool:
    if REPLICATE in view.axes:
        return estimates_in(view) == "estimate" and view.has("true")
    return view.has("bias", "rmse")


@suiting(_has_stored_bias, rank=110)
def plot_bias(
    results: Results,
    outputs: Names = None,
    *,
    stage: str | None = None,
    where: Where = None,
    truth: Truth = None,
    along: str | None = None,
    ax: Target = None,
) -> Drawn:
    """Bias and RMSE over a grid, with Monte Carlo intervals: two panels for each output.

    It takes a stage that holds them, or replicates and their `truth`. One Axes gets the RMSE alone.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.
    outputs
        The names of the outputs, or of the parameters, to draw.
    truth
        As in `summarise`.
    along
        The dimension to draw along; by default the date, or else the longest.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """

    def suits(each: View) -> bool:
        can = has_bias(each) if truth is None else REPLICATE in each.axes and bool(each.numbers)
        return can and _is_asked(each, outputs)

    view = open_view(results, stage, where, suits, "bias and rmse, or replicates and `truth`")
    is_summary = REPLICATE not in view.axes
    leading = "rmse" if is_summary else "estimate"
    parameters = _by_parameter(view, leading, outputs)
    names = parameters or ([""] if is_summary else view.chosen(outputs))
    figures = {"rmse": "RMSE"} if isinstance(ax, Axes) else {"bias": "bias", "rmse": "RMSE"}
    if outputs is None:
        view, names = first_of(view, names, max(room_in(ax, 10) // len(figures), 1))
    stored = leading if parameters or is_summary else names[0]
    view, along, hue = arranged(view, stored, along, REPLICATE, *[PARAMETER] * bool(parameters))
    view = view.within(stored, MOST_VALUES, view.free(stored))
    curves, lost = {}, 0
    for name in names:
        one = (
            replace(view, data=view.data.sel({PARAMETER: name}, drop=True)) if parameters else view
        )
        if is_summary:
            found = {str(key): each.compute() for key, each in one.data.data_vars.items()}
        else:
            true = "true" if truth is None else truth
            output = stored if parameters else name
            one = one.loaded(output, *([true] if isinstance(true, str) else []))
            found = summary_of(one, output, true)
        lost = max(lost, int(found["failures"].sum()) if "failures" in found else 0)
        for key, word in figures.items():
            margin = normal_quantile(0.95) * found.get(f"{key}_se", np.nan)
            low = found[key] - margin
            label = f"{word} of {view.label(name)}" if name else word
            curves[label] = curve(
                found[key], low.clip(0) if key == "rmse" else low, found[key] + margin
            )
    canvas = draw_curves(view, curves, along, hue, ax)
    for panel in canvas.panels[::2] if "bias" in figures else ():
        zero = panel.axvline if is_categorical(view, along) else panel.axhline
        zero(0, color=GREY, linewidth=0.8)
    view = view.noting(
        "95% Monte Carlo intervals.",
        f"Failed and left out: up to {counted(lost, 'trial')} a panel." * bool(lost),
    )
    title = " and ".join(figures.values()).replace("bias", "Bias")
    return canvas.finish(f"{title} by {along}" if along else title, view.caption(), legend=hue)
