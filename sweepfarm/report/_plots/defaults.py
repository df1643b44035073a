"""Which plots a stage gets when nobody chooses."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from sweepfarm.farm._internal import DONE, REPLICATE
from sweepfarm.report._plots import history, outputs, quotes, ranking, sampling
from sweepfarm.report._plots.curves import MOST_PANELS, is_categorical
from sweepfarm.report._view import DATE, Results, View, Where, open_view, stages_of

Plot = Callable[..., Any]

_MOST_SHAPES = 3
_BOOKKEEPING = ("converged", "failures")
# The output whose heat map tells a built-in study's story.
_SURFACES = {"asymptotic-error": "vol_error", "pooled-surface": "implied_vol"}


def _has_moving_parameters(view: View) -> bool:
    table = outputs.estimates_in(view)
    if not outputs.has_parameters(view) or not (table or DATE in view.axes):
        return False
    return bool(view.free(table or outputs.parameters_in(view)[0], "parameter"))


def _is_line(view: View) -> bool:
    return view.study == "fast-scale" and quotes.has_quotes(view)


_SPECIAL: list[tuple[Callable[[View], bool], Plot]] = [
    (ranking.has_race, ranking.plot_race),
    (_has_moving_parameters, outputs.plot_parameters),
    (lambda view: quotes.has_quotes(view) and not _is_line(view), quotes.plot_smiles),
    (_is_line, partial(quotes.plot_smiles, against="lmmr")),
    (quotes.has_quotes, quotes.plot_residuals),
    (quotes.has_density, outputs.plot_surface),
    (quotes.has_density, quotes.plot_density),
    (history.has_path, history.plot_volatility),
    (history.has_variogram, history.plot_variogram),
    (history.has_spectrum, history.plot_spectrum),
    (ranking.has_sobol, ranking.plot_sobol),
    (lambda view: sampling.has_bias(view) and REPLICATE not in view.axes, sampling.plot_bias),
]


def default_plots(view: View) -> list[Plot]:
    """Each takes the results, with `stage`, `where` and `ax`."""
    if not view.count(DONE) or not view.numbers or view.has("ours", "paper"):
        return []
    found = [each for suits, each in _SPECIAL if suits(view)]
    name = _SURFACES.get(view.study, "")
    if view.has(name) and len(view.free(name)) > 1:
        found.append(partial(outputs.plot_surface, output=name))
    if view.study == "risk-premium" and view.has("skewness") and view.free("skewness"):
        found.append(partial(outputs.plot_output, outputs=["skewness", "kurtosis"]))
    if view.study == "model-race" and view.has("hedge_rmse") and view.free("hedge_rmse"):
        found.append(partial(ranking.plot_race, output="hedge_rmse"))
    if found:
        return found
    numbers = [name for name in view.headline if name in view.numbers]
    if view.is_built_in:
        numbers = [n for n in numbers if not n.endswith("_se") and n not in _BOOKKEEPING]
    shapes = view.by_shape(numbers)[: 1 if view.is_built_in else _MOST_SHAPES]
    return [each for names in shapes for each in _general_plots(view, names[:MOST_PANELS])]


def _general_plots(view: View, names: list[str]) -> list[Plot]:
    free, sizes = view.free(names[0]), view.data.sizes
    is_estimate = outputs.estimates_in(view) in names
    is_resample = view.is_built_in and (is_estimate or view.has("converged"))
    found: list[Plot] = []
    if sizes.get(REPLICATE, 0) >= 10 and (is_estimate or not view.inner(names[0])):
        found.append(partial(sampling.plot_distribution, outputs=None if is_estimate else names))
    if is_resample and (found or is_estimate):
        return found
    is_table = all(dim in view.inner(names[0]) and is_categorical(view, dim) for dim in free)
    if any(outputs.design_columns(view, dim) for dim in free):
        shown = names[-1:] if view.is_built_in else names[:_MOST_SHAPES]
        return [*found, *(partial(outputs.plot_output, outputs=name) for name in shown)]
    if free and not (is_table and view.is_built_in):
        found.append(partial(outputs.plot_output, outputs=names))
    if len(free) > 1 and all(sizes[dim] > 6 for dim in free[-2:]):
        found.append(partial(outputs.plot_surface, output=names[0]))
    return found


def plot(results: Results, *, stage: str | None = None, where: Where = None) -> list[Figure]:
    """Draw the plots that suit a stage, or every stage: those of the report.

    `where` applies to the stages that have those axes.
    """
    stages = stages_of(results)
    whole = stages[""] if "" in stages else xr.DataTree.from_dict(stages)
    names = list(stages) if stage is None else [stage]
    if stage is None and where:
        names = [name for name in names if set(where) <= set(stages[name].dims)] or names
    figures = []
    for name in names:
        view = open_view(whole, name, where, lambda _: True, "results")
        for draw in default_plots(view):
            drawn = draw(whole, stage=name, where=where)
            figures.append((drawn[0] if hasattr(drawn, "shape") else drawn).figure)
    return figures
