"""Matching a job's labels with those that a store, or an earlier stage, already has."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from sweepfarm.farm._cells.axes import Axis, Mask
from sweepfarm.farm._cells.labels import KEY, OBJECT, Array, Labels, other_key

_EPSILON = float(np.finfo(float).eps)
_SHARE_OF_GAP = 1e-6  # Rounding is far smaller than the distance to any other value.


def adopted(axis: Axis, stored: Axis, notes: list[str]) -> Axis:
    """`axis`, with the labels that `stored` has for the same values. It is itself if they agree."""
    new, old = axis.labels(), stored.labels()
    if new.has_objects or old.has_objects:
        if new.kind == old.kind != "strings":
            return axis
        new, old = (each.as_objects() for each in (new, old))
        found = pd.Index(old.marks[KEY]).get_indexer(new.marks[KEY])
        values = np.where(found >= 0, old.values[found], new.values)
        # A new value may read like another, which the store has, and the job lists too.
        for at in np.flatnonzero(pd.Index(values).duplicated(keep=False) & (found < 0)):
            values = values.astype(object)
            values[at] = f"{values[at]} #{other_key(new.marks[KEY][at])[-6:]}"
        values = values.astype(str)
        if axis.labels().has_objects and axis.kind == "strings" and (values == axis.values).all():
            return axis
        return axis.with_labels({axis.name: Labels(values, new.marks)})
    if axis.values.dtype.kind != "f" or stored.kind != "numbers":
        return axis
    values = _without_rounding(axis.values, stored.values.astype(float))
    if not len(moved := np.flatnonzero(values != axis.values)):
        return axis
    notes.append(
        f"{len(moved):,} values of {axis.name} differ from stored ones only by rounding, and are "
        f"taken as those: {float(axis.values[moved[0]])!r} is {float(values[moved[0]])!r}."
    )
    marks = {name: mark & (values == axis.values) for name, mark in new.marks.items()}
    return axis.with_labels({axis.name: Labels(values, marks)})


def with_objects_of(axis: Axis, other: Axis) -> Axis:
    """`axis`, with the objects that `other` has under the same labels."""
    changed = {}
    for name in axis.marks.keys() & other.coordinates.keys():
        if (labels := axis.labels(name)).has_objects:
            objects, found = labels.mark(OBJECT).copy(), other.positions(axis.values)
            objects[found >= 0] = other.labels(name).take(found[found >= 0]).mark(OBJECT)
            changed[name] = labels.holding(objects)
    return axis.with_labels(changed) if changed else axis


def _rounding(ordered: Array) -> Array:
    """How far each value may be from the one meant. Along a grid, errors add up."""
    error = 2 * _EPSILON * np.abs(ordered)
    if len(ordered) < 3:
        return error
    if np.ptp(gaps := np.diff(ordered)) <= _SHARE_OF_GAP * gaps[0]:
        return np.full(len(ordered), error.max() * len(ordered))
    if (
        ordered[0] > 0
        and np.ptp(gaps := np.diff(logs := np.log(ordered))) <= _SHARE_OF_GAP * gaps[0]
    ):
        return np.asarray(error * (8 + 2 * np.abs(logs).max()))
    return error


def _room(ordered: Array) -> Array:
    gaps = np.concatenate([[np.inf], np.diff(ordered), [np.inf]])
    return np.asarray(_SHARE_OF_GAP * np.minimum(gaps[:-1], gaps[1:]))


def _without_rounding(values: Array, stored: Array) -> Array:
    """Each value, or the stored one that only rounding separates from it."""
    old, finite = np.sort(stored[np.isfinite(stored)]), np.flatnonzero(np.isfinite(values))
    if not len(old) or not len(finite) or np.array_equal(values, stored):
        return values
    order = finite[np.argsort(values[finite])]
    new = values[order]
    with np.errstate(over="ignore", invalid="ignore"):
        above = np.minimum(np.searchsorted(old, new), len(old) - 1)
        below = np.maximum(above - 1, 0)
        near = np.where(np.abs(old[below] - new) < np.abs(old[above] - new), below, above)
        distance = np.abs(old[near] - new)
        is_same = distance <= np.maximum(_rounding(new), _rounding(old)[near])
        is_same &= distance <= np.minimum(_room(new), _room(old)[near])
    is_same &= distance < 1  # Whole numbers are exact, however large.
    result = values.copy()
    result[order[is_same]] = old[near[is_same]]
    return result


def axis_forms(old: Mapping[str, Axis], new: Mapping[str, Axis]) -> list[dict[str, str]]:
    """Words for each stored and each planned axis. Only one that keeps its form can grow."""

    def form(axis: Axis, other: Axis | None) -> str:
        is_mixed = any(each is not None and each.labels().has_objects for each in (axis, other))
        return " ".join(["values" if is_mixed else axis.kind, *sorted(axis.columns)])

    pairs = (old, new), (new, old)
    return [{k: form(axis, other.get(k)) for k, axis in own.items()} for own, other in pairs]


def moved_points(old: Axis, new: Axis, passed: Collection[str]) -> Mask:
    """The stored labels that no longer stand for what they did.

    A date in another zone is the same moment, but another value to a study that is `passed` it.
    """
    moved = np.zeros(len(old), dtype=bool)
    if not (old.columns or old.marks or new.marks):
        return moved
    found = old.positions(new.values)
    at = found[found >= 0]
    for name in new.coordinates:
        before, now = old.labels(name).take(at), new.labels(name).take(found >= 0)
        moved[at] |= before.differs(now)
        if before.kind == now.kind == "dates" and name in passed:
            moved[at] |= before.wall_clock() != now.wall_clock()
    return moved
