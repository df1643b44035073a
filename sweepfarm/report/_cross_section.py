"""A keyed stage's figures across its keys, such as underlyings."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sweepfarm.farm._internal import REPLICATE
from sweepfarm.report._view import DATE, PARAMETER, View
from sweepfarm.report._words import label_of

FIT_ERROR = "rmse"


def has_cross_section(view: View, **options: object) -> bool:
    return view.key is not None and REPLICATE not in view.axes and bool(figures_in(view))


def figures_in(view: View) -> dict[str, tuple[str, dict[str, object]]]:
    """Its parameters, or else its leading outputs, each as an output and a place within that."""

    def entries(output: str, prefix: str) -> dict[str, tuple[str, dict[str, object]]]:
        (dim,) = view.inner(output)
        return {prefix + label_of(each): (output, {dim: each}) for each in view.data[dim].values}

    if view.has("estimate") and view.inner("estimate") == (PARAMETER,):
        return entries("estimate", "")
    scalars = [name for name in view.numbers if not view.inner(name)]
    leading = [name for name in scalars if view.has(f"{name}_se")]
    leading = leading or [name for name in view.headline if name in scalars]
    for name in () if leading else (name for name in view.headline if name in view.numbers):
        dim, *others = view.inner(name)
        if not others and dim in view.data.coords and view.data[dim].dtype.kind in "OUT":
            return entries(name, f"{name}, ")
    return {name: (name, {}) for name in [*leading, *[FIT_ERROR] * (FIT_ERROR in scalars)]}


def by_key_and_date(view: View, names: list[str]) -> tuple[View, dict[str, xr.DataArray]]:
    """The view with any other axis fixed, and each figure's or output's values in done cells."""
    known = figures_in(view)
    places = {name: known.get(name, (name, {})) for name in names}
    outputs = [output for output, _ in places.values()]
    view = view.sliced(outputs[0], view.key, DATE, *view.inner(outputs[0])).loaded(*outputs)
    figures = {}
    for name, (output, place) in places.items():
        values = view.data[output].sel(place, drop=True)
        figures[name] = values.where(view.done & np.isfinite(values)).transpose(view.key, ...)
    return view, figures


def key_to_show(view: View) -> tuple[object, str]:
    """The one key for plots that can show no more, and words for why it is that one."""
    assert view.key is not None
    others = [dim for dim in view.axes if dim != view.key]
    if view.has(FIT_ERROR) and not view.inner(FIT_ERROR):
        scores = view.data[FIT_ERROR].where(view.done).fillna(-np.inf).max(others)
        why = "has the worst fit"
    elif view.doubted.any():
        scores, why = view.doubted.sum(others), "has the most cells in doubt"
    else:
        scores, why = view.done.sum(others), "is the first with the most results"
    return view.data[view.key].values[int(scores.values.argmax())], why
