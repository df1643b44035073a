"""Stored labels that a user names, and the objects that a store could not keep for them."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Axis, Mask, show, show_some
from sweepfarm.farm._cells.labels import CODE, KEY, OBJECT, Labels, object_array
from sweepfarm.farm._cells.objects import ABSENT, Words, from_json
from sweepfarm.farm._planning.cases import is_rows
from sweepfarm.farm._planning.designs import build_axis
from sweepfarm.farm._planning.growth import adopted, with_objects_of
from sweepfarm.farm._planning.values import key_of

_FROM_TEXT: dict[str, Callable[..., object]] = {
    "numbers": float,
    "dates": lambda value: pd.Timestamp(value).to_datetime64(),
    "booleans": lambda value: {"true": True, "false": False}[str(value).lower()],
    "strings": Words(),
}


def choose(axis: Axis, given: object) -> tuple[Mask, Axis]:
    """Where one value or several are, and the axis with any objects among them.

    A value may also be given as its label, typed as on a command line.
    """
    if axis.columns and (isinstance(given, pd.DataFrame | Mapping) or is_rows(given)):
        rows = [given] if isinstance(given, Mapping) and "cases" not in given else given
        cases = build_axis(axis.name, rows if isinstance(rows, Mapping) else {"cases": rows}, 0)
        cases = adopted(cases, axis, [])
        if len(unknown := cases.values[~axis.holds(cases.values)]):
            raise _no_such(axis, unknown[0])
        return cases.holds(axis.values), with_objects_of(axis, cases)
    labels, mask = axis.labels(), np.zeros(len(axis), dtype=bool)
    objects = object_array(labels.given()) if labels.has_objects else None
    is_one = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
    if objects is not None and isinstance(given, tuple):
        is_one = key_of(given) in labels.marks[KEY]
    for value in given if isinstance(given, Iterable) and not is_one else [given]:
        found = np.zeros(len(axis), bool) if objects is None else labels.marks[KEY] == key_of(value)
        try:
            found = found if found.any() else axis.values == _FROM_TEXT[axis.kind](value)
        except (ValueError, TypeError, KeyError):
            raise _no_such(axis, value) from None
        if not found.any():
            raise _no_such(axis, value)
        if objects is not None and not isinstance(value, str | int | float):
            objects[int(found.argmax())] = value
        mask |= found
    if objects is None:
        return mask, axis
    return mask, axis.with_labels({axis.name: labels.holding(objects)})


def _no_such(axis: Axis, value: object) -> InputError:
    return InputError(
        f"there is no {axis.name} {Words()(value)}. There are: {show_some(axis.values, 6)}."
    )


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
