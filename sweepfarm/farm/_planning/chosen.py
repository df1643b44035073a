"""Stored labels that a user names, and the objects that a store could not keep for them."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm._cells.axes import Axis, Mask, show, show_some
from sweepfarm.farm._cells.labels import CODE, KEY, OBJECT, Labels, object_array
from sweepfarm.farm._cells.objects import ABSENT, Words, from_json
from sweepfarm.farm._planning.cases import Row
from sweepfarm.farm._planning.values import key_of

_FROM_TEXT: dict[str, Callable[..., object]] = {
    "numbers": float,
    "dates": lambda value: pd.Timestamp(value).to_datetime64(),
    "booleans": lambda value: {"true": True, "false": False}[str(value).lower()],
    "strings": Words(),
}


def _points(axis: Axis, given: object) -> list[Row]:
    """The values of coordinates that each thing named in `given` stands for."""
    if axis.columns and isinstance(given, pd.DataFrame):
        return list(given.astype(object).where(given.notna(), None).to_dict("records"))
    if axis.columns and isinstance(given, Mapping):
        if isinstance(named := given.get("cases"), Mapping):
            return [{axis.name: label, **row} for label, row in named.items()]
        return [given] if named is None else _points(axis, named)
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        return [{axis.name: given}]
    if isinstance(given, tuple) and _matches(axis.labels(), given).any():
        return [{axis.name: given}]
    return [v if axis.columns and isinstance(v, Mapping) else {axis.name: v} for v in given]


def _matches(labels: Labels, value: object) -> Mask:
    if labels.has_objects and (found := labels.marks[KEY] == key_of(value)).any():
        return np.asarray(found)
    try:
        return np.asarray(labels.values == _FROM_TEXT[labels.kind](value))
    except (ValueError, TypeError, KeyError):
        return np.zeros(len(labels.values), dtype=bool)


def choose(axis: Axis, given: object) -> tuple[Mask, Axis]:
    """Where one value or several are, and the axis with any objects among them.

    A value may also be given as its label, typed as on a command line, and a case by some or all
    of its columns.
    """
    mask = np.zeros(len(axis), dtype=bool)
    objects = {k: axis.labels(k).mark(OBJECT).copy() for k in axis.marks if KEY in axis.marks[k]}
    for point in _points(axis, given):
        found = np.ones(len(axis), dtype=bool)
        for name, value in point.items():
            if name not in axis.coordinates:
                raise unknown_name(f"column of {axis.name}:", name, axis.columns)
            found &= _matches(axis.labels(name), value)
        if not found.any():
            raise InputError(
                f"there is no {axis.name} {Words()(point.get(axis.name, point))}. There are: "
                f"{show_some(axis.values, 6)}."
            )
        for name in point.keys() & objects.keys():
            if not isinstance(point[name], str | int | float):  # Those may be mere labels.
                objects[name][found] = object_array([point[name]])
        mask |= found
    held = {name: axis.labels(name).holding(each) for name, each in objects.items()}
    return mask, axis.with_labels(held) if held else axis


def restored(axis: Axis, needed: Mask | None, stage: str) -> Axis:
    """The axis with the objects of the `needed` labels, or of all, imported by their names."""
    changed: dict[str, Labels] = {}
    for name in (name for name in axis.marks if axis.labels(name).has_objects):
        labels = axis.labels(name)
        objects = labels.mark(OBJECT).copy()
        for at in np.flatnonzero(labels.absent() & (True if needed is None else needed)):
            objects[at] = from_json(str(labels.marks[CODE][at]), imports=True)
            if objects[at] is ABSENT:
                raise InputError(
                    f"stage {stage}: a store holds no Python objects, and {name} "
                    f"{show(labels.values[at])} cannot be imported. Give the values of that axis "
                    f"again: sweepfarm.rerun(store, where={{{axis.name!r}: values}})."
                )
        changed[name] = labels.holding(objects)
    return axis.with_labels(changed) if changed else axis
