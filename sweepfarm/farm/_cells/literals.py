"""Small Python values, exactly, as nested tuples of strings: hashable, JSON, and never code."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

# A kind, and then whatever that kind needs. JSON gives the tuples back as lists.
Node = tuple[Any, ...]


class OutputError(Exception):
    """A study returned something that cannot be stored."""


def zone_name(zone: dt.tzinfo | None, at: dt.datetime | None = None) -> str:
    """A name that pandas reads, or empty for none: the zone's own, or its offset `at` a moment.

    With no moment, a zone that has neither a name nor a fixed offset counts as UTC.
    """
    if zone is None:
        return ""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo's, or pytz's
        return str(name)
    _, found, name = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")  # dateutil's
    return name if found else str(dt.timezone(zone.utcoffset(at) or dt.timedelta()))


def named_zone(name: str) -> dt.tzinfo | str:
    """A store may also hold an offset as a number of seconds."""
    if name.lstrip("-").isdigit():
        return dt.timezone(dt.timedelta(seconds=int(name)))
    return name


def encode(value: object) -> Node:
    match value:
        case None:
            return ("none",)
        case _ if value is pd.NA or value is pd.NaT:
            return (str(value),)
        case str():
            return ("str", str.__str__(value))
        case bool() | np.bool_():
            return ("bool", "1" if value else "")
        case dt.timedelta() | np.timedelta64():
            return ("duration", str(pd.Timedelta(value)))
        case int() | np.integer():
            return ("int", str(int(value)))
        case float() | np.floating():
            return ("float", repr(float(value)))
        case complex() | np.complexfloating():
            return ("complex", repr(complex(value)))
        case dt.datetime() | np.datetime64():
            stamp = pd.Timestamp(value)
            return ("time", stamp.isoformat(), zone_name(stamp.tzinfo, stamp))
        case dt.date():
            return ("date", value.isoformat())
        case dt.time():
            return ("clock", value.isoformat())
        case pd.Period():
            return ("period", str(value.ordinal), value.freqstr)
        case pd.Interval():
            return ("interval", encode(value.left), encode(value.right), value.closed)
        case tuple() | list():
            return ("list" if isinstance(value, list) else "tuple", *map(encode, value))
        case Mapping():
            return ("dict", *map(encode, value.items()))
        case np.ndarray() if value.dtype.names is None:
            items = value.view(np.int64) if value.dtype.kind in "mM" else value
            return ("array", value.dtype.str, encode(value.shape), encode(items.ravel().tolist()))
    raise OutputError(f"a {type(value).__name__} is not a number, a string or a date")


def _time(text: str, zone: str) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(named_zone(zone)) if zone else pd.Timestamp(text)


def _array(dtype: str, shape: Node, items: Node) -> object:
    found = decode(items)
    return np.fromiter(found, np.dtype(dtype), len(found)).reshape(decode(shape))


_DECODERS: dict[str, Callable[..., object]] = {
    "none": lambda: None,
    "<NA>": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "str": str,
    "bool": bool,
    "duration": pd.Timedelta,
    "int": int,
    "float": float,
    "complex": complex,
    "time": _time,
    "date": dt.date.fromisoformat,
    "clock": dt.time.fromisoformat,
    "period": lambda ordinal, freq: pd.Period(ordinal=int(ordinal), freq=freq),
    "interval": lambda left, right, closed: pd.Interval(decode(left), decode(right), closed),
    "list": lambda *items: list(map(decode, items)),
    "tuple": lambda *items: tuple(map(decode, items)),
    "dict": lambda *items: dict(map(decode, items)),
    "array": _array,
}


def decode(node: Node) -> Any:
    return _DECODERS[node[0]](*node[1:])
