"""A stage of surfaces: its 30-day series, its grid, and a day's local volatility."""

from __future__ import annotations

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from sweepfarm import calibration
from sweepfarm._core import Flags, InputError, SweepfarmWarning
from sweepfarm.report._plots.canvas import (
    Canvas,
    Drawn,
    Target,
    heat_map,
    label_axes,
    log_scale,
    room_in,
)
from sweepfarm.report._plots.curves import arranged, curve, draw_curves
from sweepfarm.report._plots.days import DAYS_A_YEAR
from sweepfarm.report._plots.declared import suiting
from sweepfarm.report._plots.readings import OF_SURFACES, QUALITY
from sweepfarm.report._view import Results, View, Where, dims_of, open_view, spaced

_NEEDS = "the outputs of the study surface"
_TIMES, _STRIKES, _MOST_TICKS = 120, 161, 11


def _has_grid(view: View, **options: object) -> bool:
    return view.has("surface_method", "vol", "delta_vol")


def _has_series(view: View, **options: object) -> bool:
    return _has_grid(view) and bool(view.free("atm_vol"))


@suiting(_has_series, rank=None)
def plot_surface_series(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """The 30-day level, skew and variance swap through time, and how well each day was fitted.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = open_view(results, stage, where, _has_grid, _NEEDS)
    view, along, hue = arranged(view, "atm_vol", None)
    readings = {name: each for name, each in (OF_SURFACES | QUALITY).items() if view.has(name)}
    readings = dict(list(readings.items())[: room_in(ax, len(readings))])
    view = view.loaded(*readings, "atm_extrapolated")
    curves = {each.label: curve(each.convert(view.data[name])) for name, each in readings.items()}
    canvas = draw_curves(view, curves, along, hue, ax)
    for panel, reading in zip(canvas.panels, readings.values(), strict=True):
        canvas.name_panel(panel, reading.title)
    outside, done = int((view.data["atm_extrapolated"] == 1).sum()), int(view.done.sum())
    view = view.noting(f"30 days is extrapolated in {outside:,} of {done:,}." * bool(outside))
    return canvas.finish("The surface at 30 days", view.caption(), legend=hue)


@suiting(_has_grid, rank=None)
def plot_surface_grid(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """One day's implied volatilities as they are stored: by moneyness, and by delta.

    What is extrapolated is hatched. One Axes gets moneyness alone.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = _one_day(open_view(results, stage, where, _has_grid, _NEEDS))
    data = view.data[["vol", "extrapolated", "delta_vol", "delta_extrapolated"]].compute()
    # From low strikes to high: a put's delta is that of its call, less one.
    data = data.sortby(["maturity", "moneyness"]).sortby(-(data["delta"] % 1))
    canvas = Canvas(ax, room_in(ax, 2), columns=2, height=3.0)
    kinds = (
        ("", "moneyness", "strike / forward"),
        ("delta_", "delta", "delta (a put's is negative)"),
    )
    for panel, (prefix, dim, label) in zip(canvas.panels, kinds, strict=False):
        vol, outside = (
            data[prefix + name].transpose("maturity", dim).values
            for name in ("vol", "extrapolated")
        )
        up, across = (np.arange(size + 1) - 0.5 for size in vol.shape)
        heat_map(panel, across, up, 100 * vol, "implied volatility (%)", signed=False)
        _hatch(panel, outside == 1)
        for name, most, set_ticks in (
            (dim, 5, panel.set_xticks),
            ("maturity", 12, panel.set_yticks),
        ):
            at = spaced(data.sizes[name], most)
            set_ticks(at, [f"{each:g}" for each in data[name].values[at]])
        label_axes(panel, label, "maturity (days)")
    view = view.noting("Hatched cells are extrapolated beyond the quotes.")
    return canvas.finish("Implied-volatility surface", view.caption())


def _hatch(ax: Axes, marked: Flags) -> None:
    for row, column in np.argwhere(marked):
        corner = column - 0.5, row - 0.5
        ax.add_patch(Rectangle(corner, 1, 1, fill=False, hatch="////", edgecolor="white", lw=0))


@suiting(_has_grid, rank=None)
def plot_local_vol(
    results: Results, *, stage: str | None = None, where: Where = None, ax: Target = None
) -> Drawn:
    """One day's local volatility, over the strikes and maturities that are quoted.

    Parameters
    ----------
    results, stage, where, ax
        What to draw and where, as in `plot_output`.

    Returns
    -------
    Axes or ndarray
        The panel, or an array of them.
    """
    view = _one_day(open_view(results, stage, where, _has_grid, _NEEDS))
    cell = view.data.compute()
    surface = calibration.rebuild_surface({str(name): each.values for name, each in cell.items()})
    first, last = surface.expiries[[0, -1]]
    times = np.geomspace(min(first, last / 2), last, _TIMES + 1)
    tau = np.sqrt(times[1:] * times[:-1])[:, None]
    ends = np.log([cell["expiry_lowest"], cell["expiry_highest"]])
    ends /= np.sqrt(cell["expiry_tau"].values)
    edges = np.linspace(np.nanmin(ends) - 1e-3, np.nanmax(ends) + 1e-3, _STRIKES + 1)
    ratio = np.exp((edges[1:] + edges[:-1]) / 2 * np.sqrt(tau))
    quoted = np.maximum(tau, first)
    outside = surface.extrapolated(ratio * surface.forward(quoted), quoted)
    # The picture itself shows what is extrapolated, and any spike.
    with warnings.catch_warnings(action="ignore", category=SweepfarmWarning):
        vol = 100 * surface.local_vol(ratio * surface.forward(tau), tau)
    shown = vol[~outside & np.isfinite(vol)]
    top = np.quantile(shown, 0.99) if len(shown) else np.inf  # A few spikes must not set the scale.
    canvas = Canvas(ax)
    (panel,) = canvas.panels
    values = np.where(outside, np.nan, np.minimum(vol, top))
    heat_map(panel, edges, DAYS_A_YEAR * times, values, "local volatility (%)", signed=False)
    log_scale(panel, "y")
    label_axes(panel, "log(strike / forward) / √maturity (per √year)", "maturity (days)")
    arbitrage = ", or has an arbitrage" * bool(np.isnan(vol[~outside]).any())
    view = view.noting(
        f"Grey is beyond the quotes{arbitrage}.",
        f"The scale ends at the 99th percentile; the most is {shown.max(initial=0):.0f}%.",
    )
    return canvas.finish("Local volatility", view.caption())


def _one_day(view: View) -> View:
    """The latest."""
    view = view.sliced("atm_vol", *(dim for dim in dims_of(view.data) if dim not in view.axes))
    if not view.done.any():
        raise InputError(f"no surface has finished there. {view.progress()}".strip())
    return view
