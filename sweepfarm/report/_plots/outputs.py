"""Parameters through time, and any output along an axis or over two."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sweepfarm._core import InputError, normal_quantile
from sweepfarm.farm._internal import REPLICATE
from sweepfarm.report._plots.canvas import (
    COLOURS,
    Canvas,
    Drawn,
    Target,
    heat_map,
    label_axes,
    room_in,
    tick_labels,
)
from sweepfarm.report._plots.curves import MOST_PANELS, arranged, curve, draw_curves
from sweepfarm.report._plots.days import has_quotes
from sweepfarm.report._plots.declared import suiting
from sweepfarm.report._plots.older_fits import with_inside_spread, with_older_errors
from sweepfarm.report._plots.quotes import draw_vol_surface, has_density
from sweepfarm.report._plots.readings import QUALITY, reading_of
from sweepfarm.report._summary import summary_of
from sweepfarm.report._view import (
    DATE,
    PARAMETER,
    Names,
    Results,
    View,
    Where,
    checked_names,
    dims_of,
    having,
    open_view,
    spaced,
)
from sweepfarm.report._words import counted

MOST_VALUES = 2**22
_MOST_DOTS, _MOST_SQUARES, _MOST_TICKS = 4000, 300, 12


def estimates_in(view: View) -> str | None:
    """The output that holds estimates along `parameter`, if there is one."""
    names = [name for name in ("estimate", "recovered") if view.has(name)]
    return next((name for name in names if PARAMETER in view.data[name].dims), None)


def parameters_in(view: View) -> list[str]:
    if estimates_in(view):
        return [str(name) for name in view.data[PARAMETER].values]
    return [name for name in view.numbers if view.has(f"{name}_se") and not view.inner(name)]


def has_parameters(view: View) -> bool:
    return REPLICATE not in view.axes and bool(parameters_in(view))


def _parameters_move(view: View, **options: object) -> bool:
    table = estimates_in(view)
    if not has_parameters(view) or not (table or DATE in view.axes):
        return False
    return bool(view.free(table or parameters_in(view)[0], PARAMETER))


def _has_surface(view: View, output: str | None = None, **options: object) -> bool:
    return view.has(output) and len(view.free(output)) > 1 if output else has_density(view)


def _outputs_vary(view: View, outputs: Names = None, **options: object) -> bool:
    names = [outputs] if isinstance(outputs, str) else list(outputs or ())
    return not names or (view.has(*names) and bool(view.free(names[0])))


def first_of(view: View, names: list[str], room: int) -> tuple[View, list[str]]:
    note = f"The first {room} of {len(names)} are drawn." if len(names) > room > 1 else ""
    return view.noting(note), names[:room]


def shared_first(view: View, table: str, parameters: list[str]) -> list[str]:
    """Where cells differ in their parameters, those that most cells have come first."""
    values = view.within(table, 2**14, [PARAMETER]).data[table].compute()
    counts = values.count([dim for dim in values.dims if dim != PARAMETER])
    return sorted(parameters, key=lambda name: -int(counts.sel({PARAMETER: name})))


@suiting(_parameters_move, rank=20)
def plot_parameters(
    results: Results,
    parameters: Names = None,
    *,
    stage: str | None = None,
    where: Where = None,
    along: str | None = None,
    ax: Target = None,
) -> Drawn:
    """Estimates with their intervals, through time or `along` another axis; a panel for each.

    Intervals are the stage's own, or else ±1.96 standard errors. True values are drawn if known.
    A parameter that is declared a variance or a volatility is drawn as a volatility, in per cent.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.
    parameters
        Those to draw; by default as many as there is room for.
    along
        The dimension to draw along; by default the date, or else the longest.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, has_parameters, "parameters and their errors")
    table, known = estimates_in(view), parameters_in(view)
    names = known
    if parameters is not None:
        scalars = [] if table else [name for name in view.numbers if not view.inner(name)]
        names = checked_names("parameter", parameters, {*known, *scalars})
    view, along, hue = arranged(view, table or names[0], along, PARAMETER)
    if parameters is None:
        known = shared_first(view, table, known) if table else known
        view, names = first_of(view, _held(view, table, known), room_in(ax, MOST_PANELS))
    if parameters is None and not table:
        view = with_inside_spread(view)
        quality = [name for name in QUALITY if view.has(name) and not view.inner(name)]
        names = list(dict.fromkeys(names + quality))[: room_in(ax, MOST_PANELS + len(quality))]
    readings = [reading_of(view, name) for name in names]
    if table:
        view = view.loaded(table, "lower", "upper", "true")
        rows = {name: view.data.sel({PARAMETER: name}, drop=True) for name in names}
        curves = {
            name: curve(row[table], *(row.get(key, np.nan) for key in ("lower", "upper", "true")))
            for name, row in rows.items()
        }
        level = view.fixed.get("level", 0.95)
        share = "Their own" if "level" in view.data.coords else f"{100 * level:g}%"
        view = view.noting(f"{share} intervals, where there are any." * view.has("lower"))
    else:
        view, curves = _with_errors(view, names)
    drawn = {r.label: curves[n].map(r.convert) for n, r in zip(names, readings, strict=True)}
    canvas = draw_curves(view, drawn, along, hue, ax)
    for panel, reading in zip(canvas.panels, readings, strict=False):
        canvas.name_panel(panel, reading.title)
    title = "through time" if along == DATE else f"by {along}" if along else ""
    return canvas.finish(f"Parameters {title}", view.caption(), legend=hue)


def _held(view: View, table: str | None, names: list[str]) -> list[str]:
    """Those that the cells to be drawn have, which may be only some of a stage's models."""
    values = view.within(table or names[0], 2**14, [PARAMETER]).loaded(*[table] if table else names)
    data = values.data[table].to_dataset(PARAMETER) if table else values.data
    return [name for name in names if data[name].count()] or names


def _with_errors(view: View, names: list[str]) -> tuple[View, dict[str, xr.Dataset]]:
    """Means over replicates, or the outputs themselves, with 95% intervals where known."""
    if REPLICATE in view.axes:
        view = view.within(names[0], MOST_VALUES, view.free(names[0])).loaded(*names)
        found = {name: summary_of(view, name) for name in names}
        lost = max(int(each["failures"].sum()) for each in found.values())
        view = view.noting(
            "Means over replicates, with 95% Monte Carlo intervals.",
            f"Failed or not finite: up to {counted(lost, 'value')} a panel." * bool(lost),
        )
        ends = ("mean", "mean_lower", "mean_upper")
        return view, {name: curve(*(each[key] for key in ends)) for name, each in found.items()}
    view, older = with_older_errors(view)
    older *= any(view.has(f"{name}_se") for name in names)
    # A table's intervals stay inside each parameter's range, as ± errors need not.
    has_table = estimates_in(view) and view.has("lower", "upper")
    tabled = set(parameters_in(view)) & set(names) if has_table else set()
    own = (name + end for name in names for end in ("", "_se", "_lower", "_upper"))
    view, curves = view.loaded(*own, *(("lower", "upper") if tabled else ())), {}
    for name in names:
        if name in tabled:
            low, high = (view.data[k].sel({PARAMETER: name}, drop=True) for k in ("lower", "upper"))
            curves[name] = curve(view.data[name], low, high)
            view = view.noting("Intervals are the stage's own.")
            continue
        if view.has(*(ends := (name, f"{name}_lower", f"{name}_upper"))):
            curves[name] = curve(*(view.data[key] for key in ends))
            view = view.noting(f"The interval of {name} is the stage's own.")
            continue
        value, margin = view.data[name], normal_quantile(0.95) * view.data.get(f"{name}_se", np.nan)
        curves[name] = curve(value, value - margin, value + margin)
        view = view.noting("Intervals are ±1.96 standard errors." * bool(np.isfinite(margin).any()))
    return view.noting(older), curves


def design_columns(view: View, dim: str | None) -> list[str]:
    """The parameters that a Sobol, Latin-hypercube or Saltelli axis sets."""
    if dim not in view.axes or view.data[dim].dtype.kind not in "iu":
        return []
    coordinates = view.data.coords.items()
    return [
        str(k) for k, v in coordinates if k != dim and v.dims == (dim,) and v.dtype.kind in "fiu"
    ]


@suiting(_outputs_vary, rank=None)
def plot_output(
    results: Results,
    outputs: Names = None,
    *,
    stage: str | None = None,
    where: Where = None,
    along: str | None = None,
    ax: Target = None,
) -> Drawn:
    """Any numeric outputs along one dimension, with a colour for each value of a second.

    Replicates are averaged, with the mean's 95% interval. Along a sampled design, an output is
    scattered against each of the design's parameters.

    Parameters
    ----------
    results
        A store's path or URL, or what `run`, `sweep` or `open_results` returned.
    outputs
        Names of outputs that have one shape; by default the stage's headline.
    stage
        The stage to take; by default the first that suits.
    where
        A value, or a list of them, by axis. An axis that is neither chosen nor drawn is fixed at a
        value that has results, the date at the latest, and the caption says so.
    along
        The dimension to draw along; by default the date, or else the longest.
    ax
        A matplotlib Figure, or an Axes for each panel; by default a new figure.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, having(outputs), f"the output {outputs or 'to draw'}")
    names = view.chosen(outputs)
    if outputs is None:
        view, names = first_of(view, names, room_in(ax, MOST_PANELS))
    designs = [dim for dim in ([along] if along else view.axes) if design_columns(view, dim)]
    if designs:
        return _scatter(view, names if outputs else names[:1], designs[0], ax)
    view, along, hue = arranged(view, names[0], along, REPLICATE)
    view, curves = _with_errors(view, names)
    canvas = draw_curves(view, {view.label(k): v for k, v in curves.items()}, along, hue, ax)
    title = ", ".join(names) if len(names) < 4 else "Outputs"
    return canvas.finish(f"{title} by {along}" if along else title, view.caption(), legend=hue)


def _scatter(view: View, names: list[str], design: str, target: Target) -> Drawn:
    view, columns = first_of(view, design_columns(view, design), room_in(target, 12))
    view = view.sliced(names[0], design, REPLICATE).at_most(design, _MOST_DOTS)
    view = view.within(names[0], MOST_VALUES, [design])
    values = _means(view, names)
    canvas = Canvas(target, len(names) * len(columns), columns=3)
    for at, ax in enumerate(canvas.panels):
        name, column = names[at // len(columns)], columns[at % len(columns)]
        ax.plot(view.data[column], values[name], ".", color=COLOURS[0], markersize=3, alpha=0.4)
        label_axes(ax, view.label(column), view.label(name))
    view = view.noting("Means over replicates." * (REPLICATE in view.axes))
    return canvas.finish(f"{', '.join(names)} over the design", view.caption())


def _means(view: View, names: list[str]) -> xr.Dataset:
    values = view.data[names].compute().astype(float)
    values = values.where(np.isfinite(values))
    return values.mean(REPLICATE) if REPLICATE in view.axes else values


@suiting(_has_surface, rank=50)
def plot_surface(
    results: Results,
    output: str | None = None,
    *,
    stage: str | None = None,
    where: Where = None,
    x: str | None = None,
    y: str | None = None,
    ax: Target = None,
) -> Drawn:
    """A heat map of an output over two dimensions, by default its last two.

    Replicates are averaged. A fit to quotes gives its implied-volatility surface.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.
    output
        The name of the one to draw.
    x, y
        The dimensions across and up.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """

    def candidates(each: View) -> list[str]:
        names = [output] if output else [*each.headline, *each.numbers]
        return [name for name in names if name in each.numbers and len(each.free(name)) > 1]

    def suits(each: View) -> bool:
        return bool(candidates(each)) or (has_quotes(each) and output is None)

    view = open_view(results, stage, where, suits, f"{output or 'an output'} over two dimensions")
    if output is None and has_quotes(view):
        return draw_vol_surface(view, ax)
    if not candidates(view):
        raise InputError("`where` leaves fewer than two dimensions to draw; use plot_output.")
    name = candidates(view)[0]
    for given in filter(None, (x, y)):
        checked_names("dimension", given, set(dims_of(view.data[name])) - {REPLICATE})
    if x is not None and x == y:
        raise InputError(f"x and y must differ, but both are {x!r}.")
    x = x or view.free(name, y)[-1]
    y = y or view.free(name, x)[-1]
    view = view.sliced(name, x, y, REPLICATE).at_most(x, _MOST_SQUARES).at_most(y, _MOST_SQUARES)
    view = view.within(name, 4 * MOST_VALUES, [x, y])
    values = _means(view, [name])[name].transpose(y, x)
    values = values.sortby(
        [d for d in (x, y) if d in values.coords and values[d].dtype.kind == "f"]
    )
    canvas = Canvas(ax)
    (panel,) = canvas.panels
    across, up = (np.arange(values.sizes[dim] + 1) - 0.5 for dim in (x, y))
    signed = bool((values < 0).any() and (values > 0).any())
    heat_map(panel, across, up, values.values, view.label(name), signed=signed)
    for dim, set_ticks in ((x, panel.set_xticks), (y, panel.set_yticks)):
        at = spaced(values.sizes[dim], _MOST_TICKS if values.sizes[dim] <= _MOST_TICKS else 6)
        labels = values[dim].values[at]
        rounded = [float(f"{each:.4g}") for each in labels] if labels.dtype.kind == "f" else labels
        set_ticks(at, tick_labels(rounded))
    label_axes(panel, view.label(x), view.label(y))
    view = view.noting(
        "Means over replicates." * (REPLICATE in view.axes),
        "Grey has no value." * bool(values.isnull().any()),
    )
    return canvas.finish(f"{name} by {x} and {y}", view.caption())
