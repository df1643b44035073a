"""A keyed stage's figures across its keys, such as underlyings."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sweepfarm.farm._internal import REPLICATE
from sweepfarm.report._view import DATE, PARAMETER, View

FIT_ERROR = "rmse"


def has_cross_section(view: View, **options: object) -> bool:
    return view.key is not None and REPLICATE not in view.axes and bool(figures_in(view))


def figures_in(view: View) -> list[str]:
    """Its parameters, or else those of its leading outputs that are one number a cell."""
    if _table_in(view):
        return [str(name) for name in view.data[PARAMETER].values]
    scalars = [name for name in view.numbers if not view.inner(name)]
    parameters = [name for name in scalars if view.has(f"{name}_se")]
    leading = parameters or [name for name in view.headline if name in scalars]
    return list(dict.fromkeys([*leading, *[FIT_ERROR] * (FIT_ERROR in scalars)]))


def _table_in(view: View) -> bool:
    return view.has("estimate") and view.inner("estimate") == (PARAMETER,)


def by_key_and_date(view: View, names: list[str]) -> tuple[View, dict[str, xr.DataArray]]:
    """The view with any other axis fixed, and each figure's values in its done cells."""
    tabled = [name for name in names if _table_in(view) and name in view.data[PARAMETER]]
    outputs = ["estimate" if name in tabled else name for name in names]
    view = view.sliced(outputs[0], view.key, DATE, PARAMETER).loaded(*outputs)
    figures = {}
    for name, output in zip(names, outputs, strict=True):
        values = view.data[output]
        values = values.sel({PARAMETER: name}, drop=True) if name in tabled else values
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
