"""Which plots a stage gets."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import xarray as xr
from matplotlib.figure import Figure

from sweepfarm._core import SweepfarmWarning, unknown_name
from sweepfarm.farm._internal import DONE, REPLICATE
from sweepfarm.report._cross_section import has_cross_section, key_to_show
from sweepfarm.report._plots import outputs, sampling
from sweepfarm.report._plots.canvas import GREY, SMALL, new_figure, plain
from sweepfarm.report._plots.cross_section import plot_cross_section
from sweepfarm.report._plots.curves import MOST_PANELS, is_categorical
from sweepfarm.report._plots.declared import (
    Plot,
    built_in_plots,
    declaration_of,
    loaded_plot,
    own_plots,
)
from sweepfarm.report._view import Results, View, Where, open_view, stages_of
from sweepfarm.report._words import label_of

_MOST_SHAPES = 3
_BOOKKEEPING = ("converged", "failures")


def _suited(plot: Plot, view: View, options: Mapping[str, object]) -> list[Plot]:
    declared = declaration_of(plot)
    if declared is None or not declared.suits(view, **options):
        return []
    return [partial(plot, **{**declared.options, **options})]


def _declared(view: View) -> list[tuple[str, dict[str, object]]]:
    return list(json.loads(view.data.attrs.get("plots", "[]")))


def missing_plots(view: View) -> list[str]:
    """Words for each plot that the study declares and that this process does not have."""
    return [
        f"The study declares the plot {name}, and a store runs no code. To draw it, pass "
        f"--plot {name}, or import it first."
        if ":" in name
        else str(unknown_name("plot, declared by the study:", name, built_in_plots()))
        for name, _ in _declared(view)
        if loaded_plot(name) is None
    ]


def plots_of(view: View, own: Sequence[Plot] = ()) -> list[Plot]:
    """Those that the study declares, or else those that suit; then the user's `own` that suit.

    Each takes the results, with `stage`, `where` and `ax`. A stage with many keys gets their
    cross-section, and then the plots of just one of them.
    """
    if not view.count(DONE):
        return []
    chosen = [(plot, options) for name, options in _declared(view) if (plot := loaded_plot(name))]
    extra = [e for plot in own if plot not in dict(chosen) for e in _suited(plot, view, {})]

    def suited(view: View) -> list[Plot]:
        found = [each for plot, options in chosen for each in _suited(plot, view, options)]
        return found or _undeclared(view)

    if (key := view.key) is None:
        return suited(view) + extra
    label, why = key_to_show(view)
    one = view.taking({key: view.data[key].values == label})
    of_one = [partial(_for_one_key, plot, key, label, why) for plot in suited(one)]
    of_all = [
        each
        for plot, options in chosen
        if (declared := declaration_of(plot)) and declared.over_keys
        for each in _suited(plot, view, options)
    ]
    return [*(of_all or [plot_cross_section] * has_cross_section(view)), *of_one, *extra]


def _for_one_key(
    plot: Plot,
    key: str,
    label: object,
    why: str,
    results: Results,
    *,
    stage: str,
    ax: Figure,
    where: Where = None,
) -> None:
    plot(results, stage=stage, where={**(where or {}), key: label}, ax=ax)
    words = plain(f"{label_of(label)}, which {why}")
    ax.text(0.992, 0.992, words, ha="right", va="top", fontsize=SMALL, color=GREY)


def warn_if_unsuited(own: Sequence[Plot], views: Sequence[View]) -> None:
    """Of each of the user's plots that none of these stages gets."""
    for plot in own:
        if not any(view.count(DONE) and _suited(plot, view, {}) for view in views):
            warnings.warn(
                f"the plot {plot.__name__} is not drawn, since no stage has results for all the "
                "outputs that it needs. Check the names in its plot_for.",
                SweepfarmWarning,
                stacklevel=3,
            )


def _undeclared(view: View) -> list[Plot]:
    if not view.numbers or view.has("ours", "paper"):
        return []
    ranked = (p for p in built_in_plots().values() if (its := declaration_of(p)) and its.rank)
    if found := [each for plot in ranked for each in _suited(plot, view, {})]:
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


def plot(
    results: Results,
    *,
    stage: str | None = None,
    where: Where = None,
    plots: Sequence[str | Plot] = (),
) -> list[Figure]:
    """Draw the plots that suit a stage, or every stage: those of the report.

    Parameters
    ----------
    results
        A store's path or URL, or what `run`, `sweep` or `open_results` returned.
    stage
        The stage to draw; by default all.
    where
        A value, or a list of them, by axis. It applies to the stages that have those axes.
    plots
        Plots of your own to add, made with `plot_for`, each as a function or as "module:function".

    Returns
    -------
    list[Figure]
        A matplotlib figure for each plot.
    """
    stages, own = stages_of(results), own_plots(plots)
    whole = stages[""] if "" in stages else xr.DataTree.from_dict(stages)
    names = list(stages) if stage is None else [stage]
    if stage is None and where:
        names = [name for name in names if set(where) <= set(stages[name].dims)] or names
    figures = []
    views = {name: open_view(whole, name, where, lambda _: True, "results") for name in names}
    warn_if_unsuited(own, list(views.values()))
    for name, view in views.items():
        for words in missing_plots(view):
            warnings.warn(words, SweepfarmWarning, stacklevel=2)
        for draw in plots_of(view, own):
            figures.append(new_figure())
            draw(whole, stage=name, where=where, ax=figures[-1])
    return figures
