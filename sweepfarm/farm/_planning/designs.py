"""From what a job says under `over` to an axis: lists, ranges and designs."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sized
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, check_size, unknown_name
from sweepfarm._numerics import bumped_points, saltelli_points, sobol_points
from sweepfarm.farm._cells.axes import DATE, Axis, is_ascending, show
from sweepfarm.farm._cells.limits import check_cells
from sweepfarm.farm._cells.seeds import text_key
from sweepfarm.farm._planning.cases import listed_cases, named_cases
from sweepfarm.farm._planning.values import read_dates, read_values

Spec = Mapping[str, object]

_MOST_YIELDED = 10**7  # An iterator has no length to check, and may have no end.


def axis_size(spec: object) -> int:
    """The number of values, found without making them. It is 1 for an iterator."""
    if isinstance(spec, Mapping):
        return _table_size(_form(spec), spec)
    if isinstance(spec, range):  # `len` stops at 64 bits.
        return max(-((spec.start - spec.stop) // spec.step), 0)
    return len(spec) if isinstance(spec, Sized) and not _is_scalar(spec) else 1


def _table_size(form: str, spec: Spec) -> int:
    if form == "step":
        first, last, stride = _decimal_range(spec)
        return max(math.floor((last - first) / stride) + 1, 0)
    if form == "cases":
        return len(cases) if isinstance(cases := spec[form], Sized) else 1
    if form == "bump":
        return 1 + len(_listed_bumps(spec)) * (len(_base(spec)) + 1)
    return _count(spec, form) * (len(_bounds(spec)) + 2 if form == "saltelli" else 1)


def build_axis(name: str, spec: object, seed: int) -> Axis:
    """`seed` scrambles the random designs."""
    check_cells(axis_size(spec))
    if isinstance(spec, Mapping):
        axis = _FORMS[_form(spec)][0](name, spec, seed)
    elif not isinstance(spec, Iterable) or _is_scalar(spec):
        raise InputError(f"give a list, such as [{spec!r}], or move the value to `fixed`.")
    else:
        values = spec if isinstance(spec, Sized) else _yielded(spec)
        axis = Axis.of(name, {name: (read_dates if name == DATE else read_values)(values)})
        if isinstance(spec, set | frozenset):
            axis = axis.take(np.argsort(axis.values))
    if len(axis) == 0:
        raise InputError("has no values; give at least one.")
    if not is_ascending(axis.values):
        repeated = axis.values[pd.Index(axis.values).duplicated()]
        if len(repeated):
            remedy = "to repeat a cell, use `replicates`."
            if axis.labels().has_objects:
                remedy += (
                    " If the objects differ in a way that Python cannot see, name them, as in "
                    '{"case": {"cases": {"flat": {"curve": a}, "steep": {"curve": b}}}}.'
                )
            raise InputError(f"{show(repeated[0])} is there twice; {remedy}")
    return axis


def _is_scalar(spec: object) -> bool:
    return isinstance(spec, str | bytes) or getattr(spec, "ndim", 1) == 0


def _yielded(values: Iterable[object]) -> list[object]:
    items = list(itertools.islice(values, _MOST_YIELDED + 1))
    if len(items) > _MOST_YIELDED:
        raise InputError(
            f"an iterator may yield up to the limit of {_MOST_YIELDED:,} values. Give a range or "
            "an array, or fewer values."
        )
    return items


def _form(spec: Spec) -> str:
    form = next((key for key in _FORMS if key in spec), None)
    every_key = {*_FORMS, *(key for _, *keys in _FORMS.values() for key in sum(keys, ()))}
    if form is None:
        for key in spec.keys() - every_key:
            raise unknown_name("key", key, every_key)
        raise InputError(f"needs one of the keys {', '.join(_FORMS)}.")
    _, required, optional = _FORMS[form]
    for key in sorted(spec.keys() - {form, *required, *optional}):
        raise unknown_name("key", key, {form, *required, *optional})
    for key in sorted(set(required) - spec.keys()):
        raise InputError(f"`{form}` needs `{key}` as well.")
    return form


def _number(value: object, key: str) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        raise InputError(f"`{key}` must be a number, not {value!r}.")
    if not isinstance(value, int) and not math.isfinite(value):
        raise InputError(f"`{key}` must be finite.")
    return value


def _count(spec: Spec, key: str) -> int:
    count = _number(spec[key], key)
    if count < 1 or count != int(count):
        raise InputError(f"`{key}` must be a whole number, 1 or more.")
    return int(count)


def _table(value: object, key: str, example: str) -> Spec:
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"`{key}` must be a table, such as {example}.")
    return value


def _decimal_range(spec: Spec) -> tuple[Decimal, Decimal, Decimal]:
    """Decimal steps, so that 0.1 + 0.2 is the label 0.3 whichever range holds it."""
    first, last, stride = (Decimal(str(_number(spec[k], k))) for k in ("start", "stop", "step"))
    if stride == 0:
        raise InputError("`step` cannot be 0.")
    return first, last, stride


def _stepped(name: str, spec: Spec, seed: int) -> Axis:
    (first, _, stride), count = _decimal_range(spec), axis_size(spec)
    start, step = spec["start"], spec["step"]
    if isinstance(start, int) and isinstance(step, int):
        return Axis.of(name, {name: read_values(range(start, start + step * count, step))})
    values = (float(first + stride * each) + 0.0 for each in range(count))
    return Axis(name, np.fromiter(values, float, count))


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
    return Axis(name, np.fromiter((float(f"{value:.13g}") for value in values), float, count))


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
    points = axis_size(spec)
    check_size(f"{points:,} points of {size} parameters", "Use fewer.", numbers=3 * points * size)
    if "sobol" in spec:
        unit = sobol_points(_count(spec, "sobol"), size, rng)
    elif "saltelli" in spec:
        unit = saltelli_points(sobol_points(_count(spec, "saltelli"), 2 * size, rng))
    else:
        from scipy.stats import qmc

        unit = qmc.LatinHypercube(size, rng=rng).random(_count(spec, "latin_hypercube"))
    columns = {
        key: low + (high - low) * unit[:, index]
        for index, (key, (low, high)) in enumerate(bounds.items())
    }
    return Axis(name, np.arange(len(unit)), columns)


def _cases(name: str, spec: Spec, seed: int) -> Axis:
    if isinstance(listed := spec["cases"], list | tuple | pd.DataFrame):
        return listed_cases(name, listed)
    cases = _table(listed, "cases", "{ calm = { xi = 0.3 }, wild = { xi = 1.5 } }")
    return named_cases(name, {k: _table(v, f"cases.{k}", "{ xi = 0.3 }") for k, v in cases.items()})


def _base(spec: Spec) -> dict[str, float]:
    given = _table(spec["base"], "base", "{ kappa = 2, xi = 0.5 }")
    return {key: float(_number(value, key)) for key, value in given.items()}


def _listed_bumps(spec: Spec) -> list[float]:
    listed = spec["bump"] if isinstance(spec["bump"], list | tuple) else [spec["bump"]]
    return [_number(bump, "bump") for bump in listed]


def _bumps(name: str, spec: Spec, seed: int) -> Axis:
    """The base point, each parameter scaled by 1 + bump alone, and all of them together."""
    base, bumps = _base(spec), _listed_bumps(spec)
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
