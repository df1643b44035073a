"""From a list of values, of any types, to labels that stand for them."""

import datetime as dt
import enum
import json
import numbers
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Axis, as_labels
from sweepfarm.farm._cells.labels import (
    CLOCK,
    CODE,
    DATA,
    DAY,
    KEY,
    LARGEST_EXACT_INTEGER,
    OBJECT,
    OTHER,
    TIME,
    WHOLE,
    Array,
    Labels,
    are_whole,
    object_array,
    other_key,
    plain_key,
)
from sweepfarm.farm._cells.literals import zone_name
from sweepfarm.farm._cells.objects import ABSENT, Words, is_data, show, to_json
from sweepfarm.farm._code.fixed_values import comparable, encode

_LONGEST_LABEL = 240
_LEAST_COUNT = 1000  # From here on, people write whole numbers as 1e3.
_LONGEST_DAY = len("2019-05-06")


def read_values(given: Iterable[object]) -> Labels:
    if isinstance(given, range) and max(abs(given.start), abs(given.stop)) < 2**63:
        return Labels(as_labels(given))
    dtype = getattr(given, "dtype", None)
    if isinstance(dtype, np.dtype) and getattr(given, "ndim", 0) == 1 and dtype.kind in "iufbMU":
        values = as_labels(given)
        if dtype.kind != "M" or not Labels(values).is_timed().any():
            return Labels(values)
        return Labels(values, {CLOCK: np.full(len(values), TIME)})
    items: list[Any] = list(given)
    types = set(map(type, items))

    def are_all(kind: Any) -> bool:
        return all(issubclass(each, kind) for each in types)

    if items and are_all(dt.date | np.datetime64):
        return _dates(items, [_is_day(each) for each in items])
    if are_all(str) or types <= {bool, np.bool_}:
        plain = Labels(as_labels(items))
    elif bool not in types and are_all(int | float | np.integer | np.floating):
        if np.timedelta64 in types or (found := _numbers(items, types)) is None:
            return _objects(items)
        plain = found
    else:
        return _objects(items)
    if not any(issubclass(each, enum.Enum) for each in types):
        return plain
    # Members that are numbers or strings too are labelled, and seeded, as those.
    return Labels(plain.values, {KEY: plain.mark(KEY), **_held(items)})


def read_dates(given: Iterable[object]) -> Labels:
    """The values of the axis `date`, where text is read as dates."""
    labels = read_values(given)
    if labels.kind != "strings":
        return labels
    items = labels.given()
    try:
        if not all(isinstance(each, str | dt.date | np.datetime64) for each in items):
            raise ValueError
        stamps = [pd.to_datetime(v, format="ISO8601") if isinstance(v, str) else v for v in items]
    except ValueError:
        raise InputError("write dates as 2019-05-06, or give the axis another name.") from None
    return _dates(stamps, [_is_day(each) for each in items])


def _is_day(value: object) -> bool:
    """Whether it was written with no time at all."""
    if isinstance(value, np.datetime64):
        return np.datetime_data(value.dtype)[0] in "YMWD"
    if isinstance(value, str):
        return len(value) <= _LONGEST_DAY
    return not isinstance(value, dt.datetime)


def _dates(items: Sequence[Any], is_day: Sequence[bool]) -> Labels:
    values = as_labels(items)
    zones = [zone_name(each.tzinfo, each) for each in map(pd.Timestamp, items)]
    if any(zones) and not all(zones):
        raise InputError(
            f"{show(values[zones.index('')])} has no time zone, and other values have one. Give "
            "all of them a zone, or none."
        )
    if any(zones):
        return Labels(values, {CLOCK: np.array(zones)})
    if not Labels(values).is_timed().any():
        return Labels(values)
    return Labels(values, {CLOCK: np.where(is_day, DAY, TIME)})  # Among times, midnight is one.


def _numbers(items: list[Any], types: set[type]) -> Labels | None:
    """None if no array of numbers holds them exactly."""
    integers = {each for each in types if issubclass(each, numbers.Integral)}
    if not integers:
        return Labels(as_labels(items))
    if integers == types:
        fits = min(items) >= -(2**63) and max(items) < 2**63
        return Labels(np.array(items, dtype=np.int64)) if fits else None
    is_int = np.array([type(each) in integers for each in items])
    if any(type(each) in integers and abs(each) > LARGEST_EXACT_INTEGER for each in items):
        return None
    values = as_labels(items)
    is_exact = np.abs(values) <= LARGEST_EXACT_INTEGER
    if not are_whole(values[is_exact]):
        return Labels(values)
    is_int |= is_exact & (np.abs(values) >= _LEAST_COUNT)
    return Labels(values.astype(np.int64)) if is_int.all() else Labels(values, {WHOLE: is_int})


def _digest(value: object) -> str:
    return json.dumps(comparable(encode(value, {})))


def key_of(value: object) -> str:
    """Its identity: the same for equal values, in any process."""
    identity = Words(in_full=True, digest=_digest)
    return plain_key(value) or other_key(identity(value), DATA if is_data(value) else OTHER)


def _held(items: list[object]) -> dict[str, Array]:
    return {CODE: np.array([*map(to_json, items)], dtype=str), OBJECT: object_array(items)}


def _objects(items: list[object]) -> Labels:
    if any(each is pd.NaT or (isinstance(each, float) and np.isnan(each)) for each in items):
        raise InputError("a value is missing (NaN), so it cannot label a cell; use None.")
    keys = [key_of(each) for each in items]
    texts = told_apart([Words()(each) for each in items], keys, lambda i: Words(True)(items[i]))
    return Labels(texts, {KEY: np.array(keys, dtype=str), **_held(items)})


def told_apart(short: list[str], keys: Sequence[str], in_full: Callable[[int], str]) -> Array:
    """Labels, lengthened where values with different keys would share one."""

    def cut(text: str) -> str:
        text = text.encode(errors="replace").decode().replace("\0", "?")
        tail = other_key(text)[-12:] if len(text) > _LONGEST_LABEL else ""
        return text if len(text) <= _LONGEST_LABEL else f"{text[:_LONGEST_LABEL]}... #{tail}"

    def tagged(digits: int) -> Callable[[int], str]:
        return lambda i: f"{cut(short[i])} #{other_key(keys[i])[-digits:]}"

    texts = [*map(cut, short)]
    for longer in (lambda i: cut(in_full(i)), tagged(6), tagged(32)):
        meanings = defaultdict(set)
        for text, key in zip(texts, keys, strict=True):
            meanings[text].add(key)
        texts = [longer(i) if len(meanings[text]) > 1 else text for i, text in enumerate(texts)]
    first: dict[str, str] = {}  # Equal values, such as 1 and 1.0, share one label.
    return np.array([first.setdefault(k, text) for k, text in zip(keys, texts, strict=True)], str)


def named_objects(axes: Iterable[Axis]) -> dict[str, object]:
    """The values that involve code or hidden state, by names that say where they stand."""
    found = {}
    for axis in axes:
        for key in (key for key in axis.marks if axis.labels(key).has_objects):
            place = axis.name if key == axis.name else f"{key} at {axis.name}"
            for label, value in zip(axis.values, axis.labels(key).given(), strict=True):
                if value is not ABSENT and not is_data(value):
                    found[f"{place} {show(label)}"] = value
    return found
