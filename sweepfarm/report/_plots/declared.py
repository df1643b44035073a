"""What a plot declares about itself, and finding a plot by its name."""

from __future__ import annotations

import functools
import importlib
import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from matplotlib.figure import Figure

from sweepfarm._core import InputError, import_reference
from sweepfarm.report._plots.canvas import new_figure
from sweepfarm.report._view import Results, View, Where, open_view

Plot = Callable[..., object]
Function = TypeVar("Function", bound=Plot)


@dataclass(frozen=True)
class PlotDeclaration:
    """`suits` takes a view and the plot's options.

    Where a study declares no plots, each one with a `rank` is drawn if it suits, the lowest first.
    A report gives it the `options`, unless the study gives others. Of a stage with many keys, a
    plot is given one key, unless it is drawn `over_keys`.
    """

    suits: Callable[..., bool]
    rank: int | None
    options: Mapping[str, object]
    over_keys: bool = False


def suiting(
    suits: Callable[..., bool], rank: int | None, *, over_keys: bool = False, **options: object
) -> Callable[[Function], Function]:
    """Declare a built-in plot, in any module of this folder."""

    def declare(function: Function) -> Function:
        function.__dict__["declaration"] = PlotDeclaration(suits, rank, options, over_keys)
        return function

    return declare


def plot_for(*outputs: str) -> Callable[[Plot], Plot]:
    """Make a plot out of `function(data, figure, **options)`, for any stage with these outputs.

    `data` is the stage's Dataset, and `figure` an empty matplotlib Figure to draw in. The plot
    takes results, `stage`, `where` and `ax` (a Figure) as the built-in ones do. Give it to `plot`
    or `write_report` in `plots`, or name it in a study's `plots`.

    Parameters
    ----------
    *outputs
        The names of those that the plot needs.

    Returns
    -------
    callable
        A decorator.
    """
    if not outputs or not all(isinstance(each, str) for each in outputs):
        raise InputError('plot_for takes the outputs that the plot needs, as @plot_for("price").')

    def suits(view: View, **options: object) -> bool:
        return view.has(*outputs)

    def declare(function: Plot) -> Plot:
        @functools.wraps(function)
        def plot(
            results: Results,
            *,
            stage: str | None = None,
            where: Where = None,
            ax: Figure | None = None,
            **options: object,
        ) -> Figure:
            view = open_view(results, stage, where, suits, f"the outputs {', '.join(outputs)}")
            figure = new_figure() if ax is None else ax
            function(view.data, figure, **options)
            return figure

        return suiting(suits, rank=None)(plot)

    return declare


def declaration_of(plot: object) -> PlotDeclaration | None:
    found = getattr(plot, "declaration", None)
    return found if isinstance(found, PlotDeclaration) else None


@functools.cache
def built_in_plots() -> dict[str, Plot]:
    """By name, in the order of their ranks."""
    package = sys.modules[str(__package__)]
    ranked = {
        (declared.rank or 0, name): member
        for module in pkgutil.iter_modules(package.__path__, f"{__package__}.")
        for name, member in vars(importlib.import_module(module.name)).items()
        if (declared := declaration_of(member))
    }
    return {name: ranked[rank, name] for rank, name in sorted(ranked)}


def own_plots(given: Sequence[str | Plot]) -> list[Plot]:
    """The user's plots, each from itself or from "module:function"."""
    found: list[Plot] = []
    for each in [given] if isinstance(given, str) or callable(given) else given:
        plot = import_reference(each) if isinstance(each, str) else each
        if not callable(plot) or declaration_of(plot) is None:
            raise InputError(f"{each!r} is not a plot. Decorate it with sweepfarm.report.plot_for.")
        found.append(plot)
    return found


def loaded_plot(name: str) -> Plot | None:
    """The plot that a store names. Nothing is imported for it, since a store must run no code."""
    module, _, function = name.partition(":")
    found = vars(sys.modules[module]).get(function) if module in sys.modules else None
    return found if declaration_of(found) else built_in_plots().get(name)
