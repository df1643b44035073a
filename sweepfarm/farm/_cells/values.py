"""One value as an array of a kind that a store holds, with a tag that says how to get it back.

Every number becomes a float64, so that an unfinished cell can read as NaN and a result never
depends on which cell happened to finish first. Durations become seconds, and times UTC.
"""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sweepfarm.farm._cells.axes import LARGEST_EXACT_INTEGER, Array
from sweepfarm.farm._cells.literals import Node, OutputError, decode, encode, named_zone, zone_name

AS_STORED: Node = ("stored",)
PLAIN_TAGS: dict[type, Node] = {
    float: AS_STORED,
    np.float64: AS_STORED,
    int: ("cast", "<i8"),
    np.int64: ("cast", "<i8"),
    bool: ("cast", "|b1"),
    np.bool_: ("cast", "|b1"),
}
_KINDS = {"f": "number", "c": "complex", "M": "date", "O": "text"}
_NUMBERS = (float, int, np.number, np.bool_)
_NANOSECONDS = np.dtype("datetime64[ns]")


@dataclass(frozen=True, eq=False)
class Values:
    """One output: an array, and the names of its dimensions apart from the cells'."""

    dims: tuple[str, ...]
    array: Array

    @property
    def kind(self) -> str:
        return _KINDS[self.array.dtype.kind]


def too_large(name: str) -> OutputError:
    return OutputError(f"output {name!r} is too large to store exactly; return it as text.")


def is_missing(item: object) -> bool:
    return item is None or item is pd.NA or item is pd.NaT or (type(item) is float and item != item)


def _text(name: str, items: list[Any], shape: tuple[int, ...]) -> Array:
    try:
        "".join(items).encode()
    except UnicodeEncodeError:
        raise OutputError(f"output {name!r} is not valid Unicode; clean the text.") from None
    return np.array(list(map(str.__str__, items)), dtype=object).reshape(shape)


def _unknown(name: str, given: object) -> OutputError:
    return OutputError(
        f"output {name!r} is a {type(given).__name__}; return numbers, strings, dates or arrays "
        "of them, or put those in a dictionary, a dataclass or a DataFrame."
    )


def exactly(name: str, value: object, given: object) -> Node:
    """The tag of what its stored array shows only roughly."""
    try:
        return ("exact", encode(value))
    except OutputError:
        raise _unknown(name, given) from None


def _from_objects(name: str, array: Array, given: object) -> tuple[Array, Node]:
    items = array.ravel().tolist()
    if all(isinstance(item, str) for item in items):
        return _text(name, items, array.shape), AS_STORED
    present = [item for item in items if not is_missing(item)]
    if all(isinstance(item, dt.date) for item in present or items):
        times = pd.to_datetime(items, utc=True).tz_localize(None).to_numpy()
        stored = to_stored(name, times.reshape(array.shape))[0]
        zones = {zone_name(getattr(item, "tzinfo", None)) for item in present}
        if any(zones):
            return stored, ("zone", zones.pop() if len(zones) == 1 else "UTC")
        is_day = not array.ndim and not isinstance(items[0], dt.datetime)
        return stored, ("day",) if is_day else AS_STORED
    if present and all(isinstance(item, dt.timedelta) for item in present):
        return to_stored(name, pd.to_timedelta(items).to_numpy().reshape(array.shape))
    if all(isinstance(item, _NUMBERS) for item in present):
        if any(isinstance(item, int) and abs(item) > LARGEST_EXACT_INTEGER for item in present):
            raise too_large(name)
        numbers = np.array([np.nan if is_missing(item) else item for item in items])
        return to_stored(name, numbers.reshape(array.shape))
    tag = exactly(name, array, given)
    if any(isinstance(item, dict | list | np.ndarray) for item in present):
        raise OutputError(
            f"output {name!r} holds dictionaries or lists; return a DataFrame of plain values."
        )
    texts = ["" if is_missing(item) else str(item) for item in items]
    return _text(name, texts, array.shape), tag


def to_stored(name: str, value: object) -> tuple[Array, Node]:
    """A copy, since a study may return the same buffer for every cell."""
    if type(value) is float:
        return np.array(value), AS_STORED
    if isinstance(value, str):
        return _text(name, [value], ()), AS_STORED
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
    except ValueError:
        raise OutputError(f"output {name!r} has rows of unequal length; pad them.") from None
    kind, cast = array.dtype.kind, ("cast", array.dtype.str)
    if kind in "biuf":
        if kind in "iu" and array.size and max(-int(array.min()), int(array.max())) > 2**53:
            raise too_large(name)
        return array.astype("f8"), AS_STORED if kind == "f" and array.itemsize >= 8 else cast
    if kind == "c":
        return array.astype("c16"), cast
    if kind == "M":
        stored = array.astype(_NANOSECONDS)
        if array.dtype == _NANOSECONDS:
            return stored, AS_STORED
        if not np.array_equal(stored.astype(array.dtype), array, equal_nan=True):
            raise OutputError(f"output {name!r} lies outside the years 1678 to 2261; return text.")
        return stored, cast
    if kind == "m":
        seconds = np.asarray(array / np.timedelta64(1, "s"))
        if np.array_equal(_durations(seconds, array.dtype.str), array, equal_nan=True):
            return seconds, ("seconds", array.dtype.str)
        return seconds, exactly(name, array, value)
    if kind == "U" and isinstance(value, np.ndarray):
        return _text(name, array.ravel().tolist(), array.shape), ("cast", "U")
    if kind in "UOT":  # Not from numpy's strings, which would make text of a list's numbers.
        return _from_objects(name, np.asarray(value, dtype=object), value)
    raise _unknown(name, value)


def _durations(seconds: Array, dtype: str) -> Array:
    per_second = np.timedelta64(1, "s") / np.ones((), dtype)
    return np.asarray(np.rint(seconds * per_second)).astype(dtype)


def from_stored(stored: Array, tag: Node) -> Any:
    """The inverse of `to_stored`: an array, or a Python value if it has no dimensions."""
    match tag:
        case ("cast", dtype):
            stored = stored.astype(dtype)
        case ("seconds", dtype):
            stored = _durations(stored, dtype)
        case ("exact", literal):
            stored = decode(literal)
        case ("day",):
            return pd.Timestamp(stored[()]).date()
        case ("zone", zone):
            times = pd.DatetimeIndex(stored.ravel(), tz="UTC").tz_convert(named_zone(zone))
            if stored.ndim == 1:
                return times
            stored = times.to_numpy(object).reshape(stored.shape)
    if stored.ndim:
        return stored
    if stored.dtype.kind in "Mm":
        return (pd.Timestamp if stored.dtype.kind == "M" else pd.Timedelta)(stored[()])
    return stored.item()
