"""From what a job says under `over` to an axis: lists, ranges and designs."""

import math
from collections.abc import Callable, Iterable, Mapping, Sized
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, unknown_name
from sweepfarm._numerics import bumped_points, saltelli_points, sobol_points
from sweepfarm.farm._cells.axes import DATE, Axis, as_labels, is_ascending, show
from sweepfarm.farm._cells.limits import check_cells
from sweepfarm.farm._cells.seeds import text_key

Spec = Mapping[str, object]


def build_axis(name: str, spec: object, seed: int) -> Axis:
    """`seed` scrambles the random designs."""
    if isinstance(spec, Mapping):
        axis = _from_table(name, spec, seed)
    elif isinstance(spec, str | bytes) or not isinstance(spec, Iterable):
        raise InputError(f"give a list, such as [{spec!r}], or move the value to `fixed`.")
    elif isinstance(spec, set | frozenset):
        axis = Axis(name, np.sort(as_labels(spec)))
    else:
        check_cells(len(spec) if isinstance(spec, Sized) else 0)
        axis = Axis(name, as_labels(spec))
    if len(axis) == 0:
        raise InputError("has no values; give at least one.")
    if name == DATE and axis.kind == "strings":
        try:
            axis = Axis(name, as_labels(pd.to_datetime(axis.values, format="ISO8601")))
        except ValueError:
            raise InputError("write dates as 2019-05-06, or give the axis another name.") from None
    if not is_ascending(axis.values):
        repeated = axis.values[pd.Index(axis.values).duplicated()]
        if len(repeated):
            raise InputError(
                f"{show(repeated[0])} is there twice; to repeat a cell, use `replicates`."
            )
    return axis


def _from_table(name: str, spec: Spec, seed: int) -> Axis:
    form = next((key for key in _FORMS if key in spec), None)
    every_key = {*_FORMS, *(key for _, *keys in _FORMS.values() for key in sum(keys, ()))}
    if form is None:
        for key in spec.keys() - every_key:
            raise unknown_name("key", key, every_key)
        raise InputError(f"needs one of the keys {', '.join(_FORMS)}.")
    build, required, optional = _FORMS[form]
    for key in sorted(spec.keys() - {form, *required, *optional}):
        raise unknown_name("key", key, {form, *required, *optional})
    for key in sorted(set(required) - spec.keys()):
        raise InputError(f"`{form}` needs `{key}` as well.")
    return build(name, spec, seed)


def _number(value: object, key: str) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        raise InputError(f"`{key}` must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise InputError(f"`{key}` must be finite.")
    return value


def _count(spec: Spec, key: str) -> int:
    count = _number(spec[key], key)
    if count < 1 or count != int(count):
        raise InputError(f"`{key}` must be a whole number, 1 or more.")
    check_cells(count)
    return int(count)


def _table(value: object, key: str, example: str) -> Spec:
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"`{key}` must be a table, such as {example}.")
    return value


def _stepped(name: str, spec: Spec, seed: int) -> Axis:
    start, stop, step = (_number(spec[key], key) for key in ("start", "stop", "step"))
    if step == 0:
        raise InputError("`step` cannot be 0.")
    # Decimal steps, so that 0.1 + 0.2 is the label 0.3 whichever range holds it.
    first, last, stride = (Decimal(str(each)) for each in (start, stop, step))
    count = max(math.floor((last - first) / stride) + 1, 0)
    check_cells(count)
    if isinstance(start, int) and isinstance(step, int):
        return Axis(name, start + step * np.arange(count))
    return Axis(name, np.array([float(first + stride * each) for each in range(count)]) + 0.0)


def _counted(name: str, spec: Spec, seed: int) -> Axis:
    start, stop = (_number(spec[key], key) for key in ("start", "stop"))
    if spec.get("log") and min(start, stop) <= 0:
        raise InputError("with `log`, `start` and `stop` must be positive.")
    count = _count(spec, "num")
    if spec.get("log"):
        values = np.geomspace(start, stop, count)
    else:
        values = np.linspace(start, stop, count)
        values[np.abs(values) < 1e-14 * abs(stop - start)] = 0.0
    return Axis(name, np.array([float(f"{value:.13g}") for value in values]))


def _bounds(spec: Spec) -> dict[str, tuple[float, float]]:
    bounds = {}
    for key, pair in _table(spec["bounds"], "bounds", "{ rho = [-0.9, 0] }").items():
        ends = pair if isinstance(pair, list | tuple) else ()
        if len(ends) != 2 or not _number(ends[0], key) < _number(ends[1], key):
            raise InputError(f"the bounds of `{key}` must be [low, high].")
        bounds[key] = (ends[0], ends[1])
    return bounds


def _sampled(name: str, spec: Spec, seed: int) -> Axis:
    """Points of the unit cube, stretched to the bounds."""
    bounds, rng = _bounds(spec), np.random.default_rng([seed, text_key(name)])
    size = len(bounds)
    if "sobol" in spec:
        unit = sobol_points(_count(spec, "sobol"), size, rng)
    elif "saltelli" in spec:
        check_cells((count := _count(spec, "saltelli")) * (size + 2))
        unit = saltelli_points(sobol_points(count, 2 * size, rng))
    else:
        from scipy.stats import qmc

        unit = qmc.LatinHypercube(size, rng=rng).random(_count(spec, "latin_hypercube"))
    columns = {
        key: low + (high - low) * unit[:, index]
        for index, (key, (low, high)) in enumerate(bounds.items())
    }
    return Axis(name, np.arange(len(unit)), columns)


def _cases(name: str, spec: Spec, seed: int) -> Axis:
    cases = _table(spec["cases"], "cases", "{ calm = { xi = 0.3 }, wild = { xi = 1.5 } }")
    rows = [_table(row, f"cases.{label}", "{ xi = 0.3 }") for label, row in cases.items()]
    if any(row.keys() != rows[0].keys() for row in rows):
        raise InputError(f"every case must set the same parameters: {', '.join(rows[0])}.")
    columns = {key: as_labels([row[key] for row in rows]) for key in rows[0]}
    return Axis(name, as_labels(cases), columns)


def _bumps(name: str, spec: Spec, seed: int) -> Axis:
    """The base point, each parameter scaled by 1 + bump alone, and all of them together."""
    given = _table(spec["base"], "base", "{ kappa = 2, xi = 0.5 }")
    base = {key: float(_number(value, key)) for key, value in given.items()}
    listed = spec["bump"] if isinstance(spec["bump"], list | tuple) else [spec["bump"]]
    bumps = [_number(bump, "bump") for bump in listed]
    labels = ["base", *(f"{key}{100 * bump:+g}%" for bump in bumps for key in (*base, "all"))]
    points = bumped_points(base, bumps, [*([key] for key in base), base])
    return _cases(name, {"cases": dict(zip(labels, points, strict=True))}, seed)


# The key that selects a form: its builder, and its other required and optional keys.
_FORMS: dict[str, tuple[Callable[[str, Spec, int], Axis], tuple[str, ...], tuple[str, ...]]] = {
    "step": (_stepped, ("start", "stop"), ()),
    "num": (_counted, ("start", "stop"), ("log",)),
    "sobol": (_sampled, ("bounds",), ()),
    "latin_hypercube": (_sampled, ("bounds",), ()),
    "saltelli": (_sampled, ("bounds",), ()),
    "bump": (_bumps, ("base",), ()),
    "cases": (_cases, (), ()),
}
